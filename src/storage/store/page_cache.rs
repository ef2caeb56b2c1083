//! The cache of the pages that were read for cold entries.

use crate::lockfree::{ShardedCache, Verdict};
use crate::storage::key::PageKey;
use std::cmp::Ordering::{Equal, Greater, Less};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

const SHARDS: usize = 32;
/// What an entry takes beside its page.
const ENTRY_OVERHEAD: usize = 64;

pub(super) struct PageCache {
    /// Each page with the generation at which it was read.
    pages: ShardedCache<PageKey, Arc<[u8]>, u32>,
    /// Bytes added since a shard was last emptied. Accesses are relaxed, since it is only an
    /// estimate.
    added: AtomicUsize,
    capacity: usize,
}

impl PageCache {
    pub(super) fn new(capacity: usize) -> Self {
        Self {
            pages: ShardedCache::new(SHARDS),
            added: AtomicUsize::new(0),
            capacity,
        }
    }

    /// The page, if it was read at this `generation`.
    pub(super) fn get(&self, key: PageKey, generation: u32) -> Option<Arc<[u8]>> {
        self.pages
            .get(&key, |cached| match cached.cmp(&generation) {
                Less => Verdict::Invalidate,
                Equal => Verdict::Accept,
                Greater => Verdict::Reject,
            })
    }

    pub(super) fn put(&self, key: PageKey, generation: u32, page: Arc<[u8]>) {
        let bytes = page.len() + ENTRY_OVERHEAD;
        self.pages.put(key, page, generation);
        // Emptying one shard for each shard's worth added keeps the cache within its size.
        let added = self.added.fetch_add(bytes, Ordering::Relaxed);
        if added > self.capacity / self.pages.shard_count() {
            self.added.store(0, Ordering::Relaxed);
            self.pages.clean_next(|_| true);
        }
    }
}
