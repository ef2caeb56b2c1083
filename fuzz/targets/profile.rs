//! Any text is refused as a schema file or a score, or ranks with finite scores in falling order.
#![no_main]

use ebbdb_fuzz::{Batch, NOW, Profile, Retrieve, SHARED, Schema, Validator};

libfuzzer_sys::fuzz_target!(|text: &str| {
    if let Ok(validator) = Schema::from_toml(text).and_then(|schema| Validator::new(&schema)) {
        let written = validator.schema().to_toml();
        assert_eq!(Schema::from_toml(&written).unwrap().to_toml(), written);
    }
    let (db, mut batch) = (&SHARED.0, Batch::new());
    batch
        .define(Schema::new().profile(Profile::new("fuzzed", text)))
        .arrived_at(NOW);
    if db.write(&batch).is_ok() {
        let hits = db
            .retrieve(Retrieve::profile("fuzzed").limit(1000).explain())
            .unwrap()
            .items;
        assert!(
            hits.iter().all(|hit| hit.score.is_finite())
                && hits.is_sorted_by(|a, b| a.score >= b.score),
            "{hits:?}"
        );
    }
});
