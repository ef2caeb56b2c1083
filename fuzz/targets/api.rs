//! Any sequence of writes, checkpoints and reopenings gives the model's answers.
#![no_main]

libfuzzer_sys::fuzz_target!(|choices: &[u8]| ebbdb_fuzz::run_against_model(choices));
