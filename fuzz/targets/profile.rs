//! Any text is refused as a schema file or a score, or ranks with finite scores in falling order.
#![no_main]

use ebbdb_fuzz::{Batch, NOW, Profile, Retrieve, Schema, Validator, shared};

libfuzzer_sys::fuzz_target!(|text: &str| {
    check_as_schema(text);
    check_as_score(text);
});

/// A schema that is accepted is written in a form that reads back as itself.
fn check_as_schema(text: &str) {
    if let Ok(validator) = Schema::from_toml(text).and_then(|schema| Validator::new(&schema)) {
        let written = validator.schema().to_toml();
        assert_eq!(Schema::from_toml(&written).unwrap().to_toml(), written);
    }
}

fn check_as_score(text: &str) {
    let db = shared();
    let schema = Schema::new().profile(Profile::new("fuzzed", text));
    if db
        .write(Batch::new().define(schema).arrived_at(NOW))
        .is_err()
    {
        return;
    }
    let query = Retrieve::profile("fuzzed").limit(1000).explain();
    let hits = db.retrieve(query).unwrap().items;
    assert!(hits.iter().all(|hit| hit.score.is_finite()), "{hits:?}");
    assert!(hits.is_sorted_by(|a, b| a.score >= b.score), "{hits:?}");
}
