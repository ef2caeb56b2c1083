//! Any record, in a frame with true checksums, and any bytes after it, are replayed or refused.
#![no_main]

use ebbdb_fuzz::{Error, Retrieve, SAMPLE, open};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Some((&tail, rest)) = input.split_first() else {
        return;
    };
    let (record, tail) = rest.split_at(rest.len().saturating_sub(usize::from(tail / 4)).min(127));
    let payload = [&[record.len() as u8], record].concat();

    let dir = SAMPLE.copy();
    let (name, segment) = SAMPLE
        .files
        .iter()
        .rfind(|(name, _)| name.starts_with("wal"))
        .unwrap();
    let (header, offset) = (&segment[..32], 32_u64.to_le_bytes());
    let (database, first) = (&header[12..20], &header[20..28]);
    let fields = [
        &(payload.len() as u32).to_le_bytes(),
        &crc32fast::hash(&payload).to_le_bytes(),
        first,
    ]
    .concat();
    let checksum = crc32fast::hash(&[database, &offset, &fields].concat()).to_le_bytes();
    std::fs::write(
        dir.path().join(name),
        [header, &fields, &checksum, &payload, tail].concat(),
    )
    .unwrap();

    let outcome = open(dir.path()).and_then(|db| {
        db.retrieve(Retrieve::profile("for_you").user("user-1"))?;
        db.shutdown()
    });
    assert!(
        matches!(outcome, Ok(()) | Err(Error::Damaged { .. })),
        "{outcome:?}"
    );
});
