//! The event ids of the dedup window, held exactly.

use super::pages::PageSink;
use super::text_heap_bytes;
use crate::lockfree::{ShardedCache, Verdict};
use crate::model::codec::{Decoded, Encode, Reader};
use crate::model::{Result, Text, Timestamp};
use crate::storage::Table;
use parking_lot::Mutex;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

const SHARDS: usize = 64;
const PAGE_BYTES: usize = 64 << 10;
/// A slot of a hash table that is between half and seven-eighths full.
const ENTRY_BYTES: usize = 48;

/// A run of `(id, expiry)`, written once and removed when all of it has expired.
struct Page {
    number: u32,
    bytes: Vec<u8>,
    expires: Timestamp,
    /// What its ids cost in memory.
    cost: usize,
}

#[derive(Default)]
struct Pages {
    last_number: u32,
    unsaved: Vec<Page>,
    /// Without their bytes.
    saved: Vec<Page>,
    /// What the last cut changes, until it has committed.
    cut: DedupCut,
}

impl Page {
    fn new(number: u32) -> Self {
        Self {
            number,
            bytes: Vec::new(),
            expires: Timestamp::BEFORE_ALL,
            cost: 0,
        }
    }
}

impl Pages {
    /// The last unsaved page, or a new one if that is full.
    fn take_page_with_room(&mut self) -> Page {
        if let Some(page) = self.unsaved.pop_if(|page| page.bytes.len() < PAGE_BYTES) {
            return page;
        }
        self.last_number = self.last_number.wrapping_add(1);
        Page::new(self.last_number)
    }
}

/// The event ids that have been seen and have not expired.
pub(crate) struct Dedup {
    /// Each id with the time at which it expires.
    ids: ShardedCache<Text, (), Timestamp>,
    pages: Mutex<Pages>,
    /// Relaxed: an estimate.
    bytes: AtomicUsize,
}

impl Default for Dedup {
    fn default() -> Self {
        Self {
            ids: ShardedCache::new(SHARDS),
            pages: Mutex::default(),
            bytes: AtomicUsize::new(0),
        }
    }
}

/// The pages that a checkpoint must write or, where they are empty, remove.
#[derive(Clone, Default)]
pub(super) struct DedupCut(Arc<BTreeMap<u32, Vec<u8>>>);

impl Dedup {
    /// Remembers `id` until `expires`, unless it is remembered at `now`. True if it is new.
    pub(crate) fn admit(&self, id: &str, now: Timestamp, expires: Timestamp) -> bool {
        let unless_expired = |&expiry: &Timestamp| {
            if expiry > now {
                Verdict::Accept
            } else {
                Verdict::Invalidate
            }
        };
        if self.ids.get(id, unless_expired).is_some() {
            return false;
        }
        let mut pages = self.pages.lock();
        let mut page = pages.take_page_with_room();
        page.bytes.put_str(id);
        page.bytes.put_time(expires);
        self.remember(&mut page, id, expires);
        pages.unsaved.push(page);
        true
    }

    /// As [`Self::admit`], for the id of a retraction. A prefix keeps it apart from the same id on
    /// a signal.
    pub(crate) fn admit_retraction(&self, id: &str, now: Timestamp, expires: Timestamp) -> bool {
        self.admit(&format!("\0retraction\0{id}"), now, expires)
    }

    fn remember(&self, page: &mut Page, id: &str, expires: Timestamp) {
        self.ids.put(id.into(), (), expires);
        let cost = ENTRY_BYTES + text_heap_bytes(id.len());
        self.bytes.fetch_add(cost, Ordering::Relaxed);
        page.cost += cost;
        page.expires = page.expires.max(expires);
    }

    pub(crate) fn bytes(&self) -> usize {
        self.bytes.load(Ordering::Relaxed)
    }

    pub(crate) fn len(&self) -> usize {
        self.ids.len()
    }

    /// Whether a checkpoint at `now` would free anything.
    pub(crate) fn has_expired(&self, now: Timestamp) -> bool {
        let pages = self.pages.lock();
        let oldest = pages.saved.first().or(pages.unsaved.first());
        oldest.is_some_and(|page| page.expires <= now)
    }

    pub(super) fn cut(&self, now: Timestamp) -> DedupCut {
        let Pages {
            unsaved,
            saved,
            cut,
            ..
        } = &mut *self.pages.lock();
        // Empty, unless the last checkpoint was given up.
        let changes = Arc::make_mut(&mut cut.0);
        for page in unsaved.iter_mut().filter(|page| page.expires > now) {
            changes.insert(page.number, std::mem::take(&mut page.bytes));
        }
        saved.append(unsaved);
        for page in saved.extract_if(.., |page| page.expires <= now) {
            self.bytes.fetch_sub(page.cost, Ordering::Relaxed);
            changes.insert(page.number, Vec::new());
        }
        cut.clone()
    }

    /// Drops the ids that expired by `now`, one shard at a time, if the cut found any.
    pub(super) fn committed(&self, now: Timestamp) {
        let cut = std::mem::take(&mut self.pages.lock().cut);
        if cut.0.values().any(Vec::is_empty) {
            for _ in 0..self.ids.shard_count() {
                self.ids.clean_next(|&expiry| expiry <= now);
            }
        }
    }

    pub(super) fn load(&self, number: u32, bytes: &[u8], now: Timestamp) -> Decoded<()> {
        let mut reader = Reader(bytes);
        let mut page = Page::new(number);
        while !reader.is_empty() {
            let id = reader.str()?;
            let expires = reader.time()?;
            if expires > now {
                self.remember(&mut page, id, expires);
            }
        }
        let mut pages = self.pages.lock();
        pages.last_number = number;
        pages.saved.push(page);
        Ok(())
    }
}

impl DedupCut {
    pub(super) fn write_pages(&self, put: &mut PageSink<'_>) -> Result<()> {
        for (number, bytes) in self.0.iter() {
            put(Table::Dedup.page(*number), bytes)?;
        }
        Ok(())
    }
}
