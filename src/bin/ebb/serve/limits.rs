//! The server's bounds. `docs/limits.md` lists them.

/// A request's line and headers.
pub(super) const HEADER_BYTES: usize = 16 << 10;
/// The body of a write.
pub(super) const WRITE_BYTES: usize = 32 << 20;
/// Any other body. It has room for the longest list of ids that a query may exclude.
pub(super) const QUERY_BYTES: usize = 4 << 20;
pub(super) const ANSWER_BYTES: usize = 64 << 20;
/// The bodies and answers of all clients together.
pub(super) const BUFFERED_BYTES: usize = 256 << 20;
/// How deep arrays and objects may be in a body.
pub(super) const NESTING: usize = 16;
/// The elements of one write.
pub(super) const CHANGES: usize = 100_000;
/// One of those, as for a row that import reads.
pub(super) const CHANGE_BYTES: usize = crate::input::RECORD_BYTES;
/// The values in one of those, or in any other body.
pub(super) const VALUES: usize = 250_000;
/// The values of one option, unless they are ids or a vector. The library has lower limits, but
/// checks them only once a query has been put together.
pub(super) const OPTION_VALUES: usize = 1024;
/// The library's limits, which are checked early, and with the field's name.
pub(super) const FIELDS: usize = 1024;
pub(super) const KEYWORD_BYTES: usize = 4096;
/// The keys that one answer lists as ignored, and as read for other names.
pub(super) const REMARKS: usize = 32;
/// How much of a key is repeated in an answer.
const SHOWN_BYTES: usize = 128;

/// How many requests of each sort may wait for a thread.
pub(super) const WAITING_QUERIES: usize = 1024;
pub(super) const WAITING_WRITES: usize = 256;
pub(super) const WAITING_UPKEEP: usize = 64;
pub(super) const WAITING_STATUS: usize = 64;

/// How many clients past the limit on connections are being told so. Any more are just dropped.
pub(super) const REFUSALS: usize = 64;

/// As much of `key` as an answer repeats.
pub(super) fn shown(key: &str) -> &str {
    &key[..key.floor_char_boundary(SHOWN_BYTES)]
}
