//! With any bytes of the stores overwritten, the database gives the right answers or says that it
//! is damaged.
#![no_main]

use ebbdb_fuzz::{Error, SAMPLE, open};
use std::path::Path;

const MOST_HARMS: usize = 4;

libfuzzer_sys::fuzz_target!(
    // The engine catches its stores' panics, which the fuzzer's hook would abort on. One that
    // escapes still aborts.
    init: drop(std::panic::take_hook()),
    |input: &[u8]| check(input)
);

/// Overwrites up to 16 bytes of one file, starting at one that is not zero.
fn harm(dir: &Path, choices: [u8; 6]) {
    let [file, low, middle, high, len, value] = choices;
    let (name, bytes) = &SAMPLE.files[usize::from(file) % SAMPLE.files.len()];
    let written: Vec<usize> = (0..bytes.len()).filter(|&at| bytes[at] != 0).collect();
    if written.is_empty() {
        return;
    }
    let place = u32::from_le_bytes([low, middle, high, 0]) as usize;
    let start = written[place % written.len()];
    let end = bytes.len().min(start + usize::from(len % 16) + 1);
    let mut bytes = bytes.clone();
    bytes[start..end].fill(value);
    std::fs::write(dir.join(name), bytes).unwrap();
}

fn check(input: &[u8]) {
    let dir = SAMPLE.copy();
    let (harms, _) = input.as_chunks();
    for &choices in harms.iter().take(MOST_HARMS) {
        harm(dir.path(), choices);
    }
    let outcome = open(dir.path()).and_then(|db| SAMPLE.check(&db));
    assert!(
        matches!(outcome, Ok(()) | Err(Error::Damaged { .. })),
        "{outcome:?}"
    );
}
