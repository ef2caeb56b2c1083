//! Any record, in a frame with true checksums, and any bytes after it, are replayed or refused.
#![no_main]

use ebbdb_fuzz::{Error, Retrieve, SAMPLE, open};
use std::ops::Range;

// The parts of a segment's header, as `specs/storage.md` gives them.
const HEADER_LEN: usize = 32;
const DATABASE_ID: Range<usize> = 12..20;
const FIRST_SEQUENCE: Range<usize> = 20..28;
/// The longest record whose length takes one byte.
const LONGEST_RECORD: usize = 127;

libfuzzer_sys::fuzz_target!(|input: &[u8]| check(input));

/// The frame that would follow `header` if it held `record` alone.
fn frame(header: &[u8], record: &[u8]) -> Vec<u8> {
    let payload = [&[record.len() as u8], record].concat();
    let len = (payload.len() as u32).to_le_bytes();
    let payload_checksum = crc32fast::hash(&payload).to_le_bytes();
    let fields = [&len, &payload_checksum, &header[FIRST_SEQUENCE]].concat();
    let offset = (HEADER_LEN as u64).to_le_bytes();
    let checksum = crc32fast::hash(&[&header[DATABASE_ID], &offset, &fields].concat());
    [&fields[..], &checksum.to_le_bytes(), &payload].concat()
}

/// The first byte says how much of the rest comes after the frame.
fn check(input: &[u8]) {
    let Some((&choice, rest)) = input.split_first() else {
        return;
    };
    let record_len = rest.len().saturating_sub(usize::from(choice / 4));
    let (record, tail) = rest.split_at(record_len.min(LONGEST_RECORD));

    let dir = SAMPLE.copy();
    let (name, segment) = SAMPLE
        .files
        .iter()
        .rfind(|(name, _)| name.starts_with("wal"))
        .unwrap();
    let header = &segment[..HEADER_LEN];
    let bytes = [header, &frame(header, record), tail].concat();
    std::fs::write(dir.path().join(name), bytes).unwrap();

    let outcome = open(dir.path()).and_then(|db| {
        db.retrieve(Retrieve::profile("for_you").user("user-1"))?;
        db.shutdown()
    });
    assert!(
        matches!(outcome, Ok(()) | Err(Error::Damaged { .. })),
        "{outcome:?}"
    );
}
