//! Long cursors, kept in memory for the queries that ask for short ones.

use parking_lot::Mutex;
use std::sync::Arc;
use xxhash_rust::xxh3::xxh3_128;

/// How many bytes of cursors each of the two generations holds.
const GENERATION_BYTES: usize = if cfg!(test) { 1 << 14 } else { 8 << 20 };

#[derive(Default)]
struct Generations {
    newer: foldhash::HashMap<u128, Arc<[u8]>>,
    older: foldhash::HashMap<u128, Arc<[u8]>>,
    /// The size of the cursors in `newer`.
    bytes: usize,
}

/// Cursors by their hashes. Once it is full, the older half is dropped.
#[derive(Default)]
pub(crate) struct CursorShelf(Mutex<Generations>);

impl CursorShelf {
    /// Returns the hash to find it by.
    pub(super) fn put(&self, cursor: &[u8]) -> u128 {
        let hash = xxh3_128(cursor);
        let generations = &mut *self.0.lock();
        if generations.bytes + cursor.len() > GENERATION_BYTES {
            generations.older = std::mem::take(&mut generations.newer);
            generations.bytes = 0;
        }
        if generations.newer.insert(hash, cursor.into()).is_none() {
            generations.bytes += cursor.len();
        }
        hash
    }

    pub(super) fn get(&self, hash: u128) -> Option<Arc<[u8]>> {
        let generations = self.0.lock();
        let found = generations.newer.get(&hash);
        found.or_else(|| generations.older.get(&hash)).cloned()
    }
}
