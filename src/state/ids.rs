//! Outside ids, and the dense ordinals that the rest of the engine knows them by.

use super::ALLOCATION_OVERHEAD;
use super::pages::{DirtyPages, PageSink};
use crate::lockfree::{
    AppendList, AtomicText, Guard, INLINE_TEXT_BYTES, RadixIndex, pin, prefetch,
};
use crate::model::codec::{Decoded, Encode, Malformed, Reader};
use crate::model::{Error, Id, Ordinal, Result};
use crate::storage::Table;
use std::hash::BuildHasher;
use std::sync::atomic::{AtomicI64, Ordering};

pub(super) const IDS_PER_PAGE: u32 = 512;
/// An entry and its share of the index. That share is the average, as counting it is slow.
const BYTES_PER_ID: usize = size_of::<IdEntry>() + 16;
/// Ids whose lookups are overlapped while a page is loaded.
const LOAD_STRIDE: usize = 16;
/// Set in the word of an entry that its id no longer leads to.
pub(super) const ERASED: i64 = 1;

/// An id, and one word whose meaning is up to the table's owner.
pub(crate) struct IdEntry {
    pub(super) text: AtomicText,
    word: AtomicI64,
}

impl IdEntry {
    #[inline]
    pub(super) fn word(&self) -> i64 {
        // Acquire: pairs with `set_word`, so the metadata stored before it is visible.
        self.word.load(Ordering::Acquire)
    }

    #[inline]
    fn is(&self, id: &[u8], guard: &Guard) -> bool {
        self.text.is(id, guard) && self.word() & ERASED == 0
    }

    /// Whoever reads it without the writer lock must make sure afterwards that the ordinal has not
    /// passed to another.
    #[inline]
    pub(crate) fn id(&self, guard: &Guard) -> Id {
        // The first is quicker, and fails only for a read that overlapped a replacement.
        self.with_id(guard, |id| match str::from_utf8(id) {
            Ok(id) => Id::from(id),
            Err(_) => Id::from(&*String::from_utf8_lossy(id)),
        })
    }

    #[inline]
    pub(crate) fn with_id<R>(&self, guard: &Guard, read: impl FnOnce(&[u8]) -> R) -> R {
        self.text.read(guard, read)
    }
}

/// The memory that an id of this length takes outside its entry.
fn heap_bytes(len: usize) -> i64 {
    if len > INLINE_TEXT_BYTES {
        (len + ALLOCATION_OVERHEAD) as i64
    } else {
        0
    }
}

/// Maps ids to ordinals and back. Only the holder of the writer lock changes it.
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

    /// The entry, unless its id has been erased.
    #[inline]
    pub(crate) fn named(&self, ordinal: O) -> Option<&IdEntry> {
        self.entry(ordinal)
            .filter(|entry| entry.word() & ERASED == 0)
    }

    /// The id, unless it has been erased.
    pub(crate) fn id(&self, ordinal: O, guard: &Guard) -> Option<Id> {
        let id = self.named(ordinal)?.id(guard);
        self.named(ordinal).and(Some(id))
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
            if self.entry(ordinal).is_some_and(|entry| entry.is(id, guard)) {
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
            if !entry.is_some_and(|entry| entry.is(id.as_bytes(), guard)) {
                *ordinal = None;
            }
        }
    }

    /// Gives `id`, which must be new, an entry with `word`. It takes the place of `vacant`, if
    /// there is one, or else a new ordinal. [`Self::index`] must follow.
    pub(super) fn place(&self, id: &str, word: i64, vacant: Option<O>, guard: &Guard) -> Result<O> {
        if let Some(ordinal) = vacant {
            self.set_text(ordinal, id, guard);
            self.set_word(ordinal, word);
            return Ok(ordinal);
        }
        self.touch(O::new(self.len()));
        self.push(id, word).ok_or(Error::Overloaded {
            what: "the table of ids",
            remedy: "delete items or erase users",
        })
    }

    /// Has `id` lead to the ordinal that [`Self::place`] gave it.
    pub(super) fn index(&self, id: &str, ordinal: O, guard: &Guard) {
        if let Err(key) = self.probe(id.as_bytes(), guard) {
            self.index.insert(key, ordinal, guard);
        }
    }

    /// Gives an entry a `word` that has [`ERASED`], and frees its place in the index.
    pub(super) fn release(&self, ordinal: O, word: i64, guard: &Guard) {
        self.set_word(ordinal, word);
        let Some(entry) = self.entry(ordinal) else {
            return;
        };
        let mut key = entry.with_id(guard, |id| self.fingerprint(id));
        while let Some(&found) = self.index.get(&key, guard) {
            let next = key.wrapping_add(1);
            // If another id may have had to pass this key, it stays as a stepping stone.
            if found == ordinal && self.index.get(&next, guard).is_none() {
                self.index.remove(&key, guard);
            }
            key = next;
        }
    }

    /// Drops the id of an entry that has been released.
    pub(super) fn vacate(&self, ordinal: O, guard: &Guard) {
        self.set_text(ordinal, "", guard);
    }

    fn set_text(&self, ordinal: O, id: &str, guard: &Guard) {
        if let Some(entry) = self.entry(ordinal) {
            self.touch(ordinal);
            let grown = heap_bytes(id.len()) - heap_bytes(entry.with_id(guard, <[u8]>::len));
            self.long_ids.fetch_add(grown, Ordering::Relaxed);
            entry.text.replace(id.as_bytes(), guard);
        }
    }

    fn push(&self, id: &str, word: i64) -> Option<O> {
        if heap_bytes(id.len()) > 0 {
            self.long_ids
                .fetch_add(heap_bytes(id.len()), Ordering::Relaxed);
        }
        let entry = IdEntry {
            text: AtomicText::new(id.as_bytes()),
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
        let guard = &pin();
        let mut bytes = Vec::new();
        for entry in
            (0..IDS_PER_PAGE).map_while(|place| self.entries.get(page * IDS_PER_PAGE + place))
        {
            bytes.put_signed(entry.word());
            entry.with_id(guard, |id| bytes.put_bytes(id));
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
        if self.len() == 0 {
            self.index.reserve(end as usize, &pin());
        }
        self.pad(first);
        let mut reader = Reader(bytes);
        let mut entries = Vec::with_capacity(IDS_PER_PAGE as usize);
        let guard = &pin();
        while !reader.is_empty() {
            entries.push((reader.signed()?, reader.str()?));
        }
        for entries in entries.chunks(LOAD_STRIDE) {
            for (_, id) in entries {
                let key = self.fingerprint(id.as_bytes());
                self.index.prefetch_for_insert(&key, guard);
            }
            for &(word, id) in entries {
                let ordinal = self.push(id, word).ok_or(Malformed)?;
                if word & ERASED == 0 {
                    let key = self.probe(id.as_bytes(), guard).err().ok_or(Malformed)?;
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
