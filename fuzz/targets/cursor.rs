//! Any text, and any edit of a true cursor, is refused as a cursor or gives the true next page.
#![no_main]

use ebbdb_fuzz::{Error, Retrieve, shared};

libfuzzer_sys::fuzz_target!(|input: (u8, u8, &str)| {
    let (from, to, text) = input;
    check(from, to, text);
});

/// Puts `text` in place of the part of a true cursor between `from` and `to`.
fn check(from: u8, to: u8, text: &str) {
    let db = shared();
    let query = Retrieve::profile("top").limit(5);
    let cursor = db.retrieve(query.clone()).unwrap().cursor.unwrap();
    let place = |at: u8| usize::from(at) % (cursor.len() + 1);
    let edited = [&cursor[..place(from)], text, &cursor[place(to)..]].concat();
    match db.retrieve(query.clone().cursor(edited)) {
        Ok(page) => assert_eq!(page.items, db.retrieve(query.cursor(cursor)).unwrap().items),
        Err(Error::Cursor { .. } | Error::TooLarge { .. }) => {}
        Err(error) => panic!("{error}"),
    }
}
