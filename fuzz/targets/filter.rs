//! Any text is refused as a filter, or it and its negation split the catalogue in two.
#![no_main]

use ebbdb_fuzz::{Error, Filter, Result, Retrieve, shared};

libfuzzer_sys::fuzz_target!(|text: &str| check(text));

fn count(filter: Filter) -> Result<usize> {
    let query = Retrieve::profile("top").limit(1000).filter(filter);
    Ok(shared().retrieve(query)?.items.len())
}

fn check(text: &str) {
    let Ok(filter) = Filter::parse(text) else {
        return;
    };
    match (count(filter.clone()), count(!filter)) {
        (Ok(passing), Ok(failing)) => {
            let all = count(Filter::field("id").exists()).unwrap();
            assert_eq!(passing + failing, all);
        }
        (Err(error), _) | (_, Err(error)) => {
            assert!(!matches!(error, Error::Panicked { .. }), "{error}");
        }
    }
}
