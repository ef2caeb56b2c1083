//! Any text, and any edit of a true cursor, is refused as a cursor or gives the true next page.
#![no_main]

use ebbdb_fuzz::{Error, Retrieve, SHARED};

libfuzzer_sys::fuzz_target!(|input: (u8, u8, &str)| {
    let (db, query) = (&SHARED.0, Retrieve::profile("top").limit(5));
    let cursor = db.retrieve(query.clone()).unwrap().cursor.unwrap();
    let [kept, resumed] = [input.0, input.1].map(|at| usize::from(at) % (cursor.len() + 1));
    let edited = [&cursor[..kept], input.2, &cursor[resumed..]].concat();
    match db.retrieve(query.clone().cursor(edited)) {
        Ok(page) => assert_eq!(page.items, db.retrieve(query.cursor(cursor)).unwrap().items),
        Err(error) => assert!(
            matches!(error, Error::Cursor { .. } | Error::TooLarge { .. }),
            "{error}"
        ),
    }
});
