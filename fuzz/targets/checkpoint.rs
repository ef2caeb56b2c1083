//! With any bytes of the stores overwritten, the database gives the right answers or says that it is damaged.
#![no_main]

use ebbdb_fuzz::{Error, SAMPLE, open};

libfuzzer_sys::fuzz_target!(
    // The engine catches its stores' panics, which the fuzzer's hook would abort on. One that escapes still aborts.
    init: drop(std::panic::take_hook()),
    |input: &[u8]| {
        let dir = SAMPLE.copy();
        for harm in input.chunks_exact(6).take(4) {
            let (name, bytes) = &SAMPLE.files[usize::from(harm[0]) % SAMPLE.files.len()];
            let written: Vec<usize> = (0..bytes.len()).filter(|&at| bytes[at] != 0).collect();
            let place = u32::from_le_bytes([harm[1], harm[2], harm[3], 0]) as usize;
            let Some(at) = place.checked_rem(written.len()).map(|place| written[place]) else { continue };
            let mut bytes = bytes.clone();
            bytes[at..].iter_mut().take(usize::from(harm[4] % 16) + 1).for_each(|byte| *byte = harm[5]);
            std::fs::write(dir.path().join(name), bytes).unwrap();
        }
        let outcome = open(dir.path()).and_then(|db| SAMPLE.check(&db));
        assert!(matches!(outcome, Ok(()) | Err(Error::Damaged { .. })), "{outcome:?}");
    }
);
