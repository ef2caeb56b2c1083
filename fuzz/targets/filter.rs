//! Any text is refused as a filter, or it and its negation split the catalogue in two.
#![no_main]

use ebbdb_fuzz::{Error, Filter, Retrieve, SHARED};

libfuzzer_sys::fuzz_target!(|text: &str| {
    let Ok(filter) = Filter::parse(text) else {
        return;
    };
    let count = |filter: Filter| {
        SHARED
            .0
            .retrieve(Retrieve::profile("top").limit(1000).filter(filter))
            .map(|page| page.items.len())
    };
    match (count(filter.clone()), count(!filter)) {
        (Ok(passing), Ok(failing)) => assert_eq!(
            passing + failing,
            count(Filter::field("id").exists()).unwrap()
        ),
        (Err(error), _) | (_, Err(error)) => {
            assert!(!matches!(error, Error::Panicked { .. }), "{error}")
        }
    }
});
