//! Outside ids, and the dense ordinals that the rest of the engine knows them by.

use super::pages::{DirtyPages, PageSink};
use super::text_heap_bytes;
use crate::lockfree::{AppendList, Guard, RadixIndex, pin, prefetch};
use crate::model::codec::{Decoded, Encode, Malformed, Reader};
use crate::model::{Error, Id, Ordinal, Result};
use crate::storage::Table;
use std::hash::BuildHasher;
use std::sync::atomic::{AtomicI64, Ordering};

pub(super) const IDS_PER_PAGE: u32 = 512;
/// An entry and its share of the index. That share is the average, as counting it is slow.
pub(super) const BYTES_PER_ID: usize = size_of::<IdEntry>() + 16;
/// Ids whose lookups are overlapped while a page is loaded.
const LOAD_STRIDE: usize = 16;
/// Set in the word of an entry whose id has been erased.
pub(super) const ERASED: i64 = 1;

/// An id, and one word whose meaning is up to the table's owner.
pub(crate) struct IdEntry {
    pub(crate) id: Id,
    word: AtomicI64,
}

impl IdEntry {
    #[inline]
    pub(super) fn word(&self) -> i64 {
        // Acquire: pairs with `set_word`, so the metadata stored before it is visible.
        self.word.load(Ordering::Acquire)
    }

    #[inline]
    fn is(&self, id: &[u8]) -> bool {
        self.id.as_str().as_bytes() == id && self.word() & ERASED == 0
    }
}

/// Maps ids to ordinals and back. Ordinals are given in log order and never reused. Only the holder
/// of the writer lock adds to it.
pub(crate) struct IdTable<O> {
    table: Table,
    entries: AppendList<IdEntry>,
    /// From a keyed 32-bit hash of the id, or the next free number after it. Storing each id
    /// once, in its entry, keeps the index at 8 bytes a slot.
    index: RadixIndex<u32, O>,
    hasher: foldhash::quality::RandomState,
    pub(super) dirty_pages: DirtyPages,
    /// Memory held by ids too long to be inline. Relaxed: an estimate.
    long_ids: AtomicI64,
}

impl<O: Ordinal> IdTable<O> {
    pub(super) fn new(table: Table, generation: u32) -> Self {
        Self {
            table,
            entries: AppendList::default(),
            index: RadixIndex::default(),
            hasher: Default::default(),
            dirty_pages: DirtyPages::new(generation),
            long_ids: AtomicI64::new(0),
        }
    }

    #[inline]
    pub(crate) fn len(&self) -> u32 {
        self.entries.len()
    }

    #[inline]
    pub(crate) fn entry(&self, ordinal: O) -> Option<&IdEntry> {
        self.entries.get(ordinal.get())
    }

    /// Every ordinal that has been given so far.
    pub(crate) fn ordinals(&self) -> impl Iterator<Item = O> + use<O> {
        (0..self.len()).map(O::new)
    }

    /// The id, unless it has been erased.
    pub(crate) fn id(&self, ordinal: O) -> Option<&Id> {
        self.entry(ordinal)
            .filter(|entry| entry.word() & ERASED == 0)
            .map(|entry| &entry.id)
    }

    #[inline]
    fn fingerprint(&self, id: &[u8]) -> u32 {
        self.hasher.hash_one(id) as u32
    }

    /// The ordinal of `id`, or the free key at which it belongs.
    #[inline]
    fn probe(&self, id: &[u8], guard: &Guard) -> Result<O, u32> {
        let mut key = self.fingerprint(id);
        loop {
            let ordinal = *self.index.get(&key, guard).ok_or(key)?;
            if self.entry(ordinal).is_some_and(|entry| entry.is(id)) {
                return Ok(ordinal);
            }
            key = key.wrapping_add(1);
        }
    }

    #[inline]
    pub(crate) fn find(&self, id: impl AsRef<str>, guard: &Guard) -> Option<O> {
        self.probe(id.as_ref().as_bytes(), guard).ok()
    }

    /// Finds many ids at once, overlapping the cache misses. `None` only means "not found yet".
    pub(crate) fn find_each<'i>(
        &self,
        ids: impl Iterator<Item = &'i str> + Clone,
        guard: &Guard,
        found: &mut Vec<Option<O>>,
    ) {
        let keys: smallvec::SmallVec<[u32; 256]> = ids
            .clone()
            .map(|id| self.fingerprint(id.as_bytes()))
            .collect();
        found.clear();
        self.index.get_each(&keys, guard, |ordinal| {
            if let Some(entry) = ordinal.and_then(|&ordinal| self.entry(ordinal)) {
                prefetch(entry);
            }
            found.push(ordinal.copied());
        });
        for (id, ordinal) in ids.zip(found) {
            // The hash may have led to another id.
            let entry = ordinal.and_then(|ordinal| self.entry(ordinal));
            if !entry.is_some_and(|entry| entry.is(id.as_bytes())) {
                *ordinal = None;
            }
        }
    }

    /// The ordinal of `id`, and whether this call added it with `word`.
    pub(super) fn intern(&self, id: &str, word: i64, guard: &Guard) -> Result<(O, bool)> {
        let key = match self.probe(id.as_bytes(), guard) {
            Ok(ordinal) => return Ok((ordinal, false)),
            Err(key) => key,
        };
        self.touch(O::new(self.len()));
        let ordinal = self.push(id, word).ok_or(Error::Overloaded {
            what: "the table of ids",
            remedy: "export and import again to drop deleted ids",
        })?;
        self.index.insert(key, ordinal, guard);
        Ok((ordinal, true))
    }

    fn push(&self, id: &str, word: i64) -> Option<O> {
        let heap_bytes = text_heap_bytes(id.len());
        if heap_bytes > 0 {
            self.long_ids
                .fetch_add(heap_bytes as i64, Ordering::Relaxed);
        }
        let entry = IdEntry {
            id: id.into(),
            word: AtomicI64::new(word),
        };
        self.entries.push(entry).map(O::new)
    }

    fn touch(&self, ordinal: O) {
        let page = ordinal.get() / IDS_PER_PAGE;
        self.dirty_pages.touch(page, || self.encode_page(page));
    }

    pub(super) fn set_word(&self, ordinal: O, word: i64) {
        if let Some(entry) = self.entry(ordinal).filter(|entry| entry.word() != word) {
            self.touch(ordinal);
            // Release: publishes what was stored for this entry before it.
            entry.word.store(word, Ordering::Release);
        }
    }

    fn encode_page(&self, page: u32) -> Vec<u8> {
        let mut bytes = Vec::new();
        for entry in
            (0..IDS_PER_PAGE).map_while(|place| self.entries.get(page * IDS_PER_PAGE + place))
        {
            bytes.put_signed(entry.word());
            // A person's erased id must leave the files. A deleted item keeps its id, so that a
            // cursor can find the item that takes its place.
            let is_kept = entry.word() & ERASED == 0 || self.table == Table::Items;
            bytes.put_str(if is_kept { entry.id.as_str() } else { "" });
        }
        bytes
    }

    /// Hands over the pages that the last cut needs, in order.
    pub(super) fn write_pages(&self, put: &mut PageSink<'_>) -> Result<()> {
        while let Some((page, bytes)) = self.dirty_pages.take(|page| self.encode_page(page)) {
            put(self.table.page(page), &bytes)?;
        }
        Ok(())
    }

    /// Adds erased entries up to `len`, in place of those that a repair could not save.
    pub(super) fn pad(&self, len: u32) {
        while self.len() < len && self.push("", ERASED).is_some() {}
    }

    /// Takes in the next checkpoint page of a table of `end` entries.
    pub(super) fn load(&self, page: u32, bytes: &[u8], end: u32) -> Decoded<()> {
        let first = page.checked_mul(IDS_PER_PAGE).ok_or(Malformed)?;
        if !(self.len()..end).contains(&first) {
            return Err(Malformed);
        }
        self.pad(first);
        let mut reader = Reader(bytes);
        let mut entries = Vec::with_capacity(IDS_PER_PAGE as usize);
        let guard = &pin();
        while !reader.is_empty() {
            entries.push((reader.signed()?, reader.str()?));
        }
        for entries in entries.chunks(LOAD_STRIDE) {
            // Only warms the buckets that the inserts are about to need.
            self.find_each(entries.iter().map(|(_, id)| *id), guard, &mut Vec::new());
            for &(word, id) in entries {
                let key = self.probe(id.as_bytes(), guard).err().ok_or(Malformed)?;
                let ordinal = self.push(id, word).ok_or(Malformed)?;
                if word & ERASED == 0 {
                    self.index.insert(key, ordinal, guard);
                }
            }
        }
        Ok(())
    }

    /// Close to the memory held.
    pub(super) fn bytes(&self) -> usize {
        self.len() as usize * BYTES_PER_ID + self.long_ids.load(Ordering::Relaxed) as usize
    }
}
