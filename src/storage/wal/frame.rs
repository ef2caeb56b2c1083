//! Frames: what one sync adds to a log segment.

use crate::model::Sequence;
use crate::model::codec::{Decoded, Reader};

/// Payload length (4), payload CRC-32 (4), first sequence number (8), header CRC-32 (4).
pub(super) const HEADER_LEN: usize = 20;
/// The part of a header that comes before its checksum.
const FIELDS_LEN: usize = 16;

/// Covers the database's id and the frame's offset too, so that neither bytes inside a record
/// nor a frame from elsewhere can pass for a frame here.
fn header_checksum(fields: &[u8], database: u64, offset: u64) -> u32 {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(&database.to_le_bytes());
    hasher.update(&offset.to_le_bytes());
    hasher.update(fields);
    hasher.finalize()
}

/// The header of a frame at `offset`. With an empty payload it is a seal, which marks the log's
/// end.
pub(super) fn header(
    database: u64,
    offset: u64,
    first: Sequence,
    payload: &[u8],
) -> [u8; HEADER_LEN] {
    let mut header = [0; HEADER_LEN];
    header[..4].copy_from_slice(&(payload.len() as u32).to_le_bytes());
    header[4..8].copy_from_slice(&crc32fast::hash(payload).to_le_bytes());
    header[8..16].copy_from_slice(&first.0.to_le_bytes());
    let checksum = header_checksum(&header[..FIELDS_LEN], database, offset);
    header[FIELDS_LEN..].copy_from_slice(&checksum.to_le_bytes());
    header
}

/// A frame whose header is whole.
pub(super) struct Frame<'a> {
    pub(super) first: Sequence,
    /// `None` if it is cut short or fails its checksum.
    pub(super) payload: Option<&'a [u8]>,
}

/// The frame at `offset`, if a header with a sequence number that `plausible` accepts is there.
pub(super) fn read(
    segment: &[u8],
    database: u64,
    offset: usize,
    plausible: impl Fn(Sequence) -> bool,
) -> Option<Frame<'_>> {
    let mut reader = Reader(segment.get(offset..)?);
    let len = reader.fixed_u32().ok()? as usize;
    let payload_checksum = reader.fixed_u32().ok()?;
    let first = Sequence(reader.fixed_u64().ok()?);
    // This comes before the checksum, because a search for the next frame tries every offset.
    if !plausible(first) {
        return None;
    }
    let fields = &segment[offset..offset + FIELDS_LEN];
    if reader.fixed_u32().ok()? != header_checksum(fields, database, offset as u64) {
        return None;
    }
    let payload = reader.0.get(..len);
    Some(Frame {
        first,
        payload: payload.filter(|payload| crc32fast::hash(payload) == payload_checksum),
    })
}

/// The length-prefixed records of a payload.
pub(super) fn records(payload: &[u8]) -> Decoded<Vec<&[u8]>> {
    let mut reader = Reader(payload);
    let mut records = Vec::new();
    while !reader.is_empty() {
        records.push(reader.bytes()?);
    }
    Ok(records)
}
