//! A table of entries by ordinal, each of them in memory (hot) or only in the checkpoint (cold).
//!
//! Readers get the same answer from either tier. Writers, including eviction and promotion, hold
//! the writer lock of the table's owner, and no two work on one page at once.

mod page;
mod tier;
mod warm;

pub(crate) use tier::{Sweep, Tier};

use super::{DirtyPages, ReadGuard};
use crate::lockfree::{CACHE_LINE, Guard, Paged, SlotTable, prefetch};
use crate::model::codec::{Decoded, Malformed, Reader};
use crate::model::{Error, Ordinal, Result};
use crate::storage::{CheckpointStore, PageKey, Table};
use crossbeam_queue::ArrayQueue;
use page::{PageReader, PageWriter};
use std::borrow::Cow;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicUsize, Ordering};

// What the directory holds when it does not hold a handle, which is odd.
const ABSENT: u32 = 0;
const COLD: u32 = 2;
const DIRECTORY_PAGE: usize = 1024;
/// Cold entries that readers have asked to have promoted.
const WANTED: usize = 1024;
/// Stands for the generation of the last change of an entry that has had none since it was loaded.
const NEVER_CHANGED: u32 = 0;
const NO_SLOT: Error = Error::Overloaded {
    what: "a table of state",
    remedy: "lower the memory budget",
};

/// What a [`Tiered`] table holds. It changes through `&self`, in a way that readers tolerate.
pub(crate) trait Entry: Send + Sync + Sized + 'static {
    /// What the table is indexed by.
    type Key: Ordinal;

    /// Entries in a checkpoint page: at most 64.
    const PER_PAGE: u32 = 64;

    /// Writes at least one byte.
    fn encode(&self, out: &mut Vec<u8>, guard: &Guard);
    fn decode(reader: &mut Reader<'_>, guard: &Guard) -> Decoded<Self>;
    /// Memory held beyond the entry itself. Quick, as it is asked around every change.
    fn heap_bytes(&self, guard: &Guard) -> usize;
}

/// An entry in memory. The value comes first, so that it starts on a cache line.
#[repr(C)]
struct HotEntry<T> {
    value: T,
    /// The generation of its last change. Relaxed: only holders of the writer lock use it.
    written: AtomicU32,
}

/// A table of entries by ordinal. See the module's description.
pub(crate) struct Tiered<T> {
    table: Table,
    part: u32,
    store: Arc<CheckpointStore>,
    /// For each ordinal, the handle of its slot, or else [`COLD`] or [`ABSENT`].
    directory: Paged<AtomicU32, DIRECTORY_PAGE>,
    slots: SlotTable<HotEntry<T>>,
    dirty_pages: DirtyPages,
    /// No checkpoint before this one has any of its entries. Relaxed: the writer lock orders it.
    first_generation: AtomicU32,
    // The counts and positions below are relaxed. A late rise of `end` hides only writes that are
    // not yet acknowledged, and the rest are estimates and hints.
    /// Past the highest ordinal ever held.
    end: AtomicU32,
    /// Where the next sweep starts.
    sweep_position: AtomicU32,
    /// The ordinals from here to `warm_end` have not been warmed since the database was opened.
    warm_position: AtomicU32,
    warm_end: AtomicU32,
    hot_entries: AtomicUsize,
    /// What the hot entries hold beyond their slots.
    heap_bytes: AtomicUsize,
    cold_entries: AtomicUsize,
    /// Cold entries that have been read lately.
    wanted: ArrayQueue<u32>,
}

#[inline(always)]
fn is_handle(word: u32) -> bool {
    word & 1 == 1
}

impl<T: Entry> Tiered<T> {
    /// A slot has a word of its own beside the entry, and fills whole cache lines.
    const SLOT_BYTES: usize = (size_of::<HotEntry<T>>() + 8).next_multiple_of(CACHE_LINE);

    pub(crate) fn new(
        store: &Arc<CheckpointStore>,
        table: Table,
        part: u32,
        generation: u32,
    ) -> Self {
        Self {
            table,
            part,
            store: Arc::clone(store),
            directory: Paged::default(),
            slots: SlotTable::default(),
            dirty_pages: DirtyPages::new(generation),
            first_generation: AtomicU32::new(0),
            end: AtomicU32::new(0),
            sweep_position: AtomicU32::new(0),
            warm_position: AtomicU32::new(0),
            warm_end: AtomicU32::new(0),
            hot_entries: AtomicUsize::new(0),
            heap_bytes: AtomicUsize::new(0),
            cold_entries: AtomicUsize::new(0),
            wanted: ArrayQueue::new(WANTED),
        }
    }

    fn key(&self, page: u32) -> PageKey {
        PageKey {
            table: self.table,
            part: self.part,
            page,
        }
    }

    pub(crate) fn end(&self) -> u32 {
        self.end.load(Ordering::Relaxed)
    }

    #[inline(always)]
    fn word(&self, ordinal: u32) -> u32 {
        // Acquire: pairs with `publish`, so the slot's generation is at least the handle's.
        self.directory
            .get(ordinal)
            .map_or(ABSENT, |word| word.load(Ordering::Acquire))
    }

    /// Those of `ordinals` whose entries are hot, for the holder of the writer lock. When memory is
    /// short they are few, so this passes over the others quickly.
    fn hot_among(&self, ordinals: Range<u32>) -> Vec<u32> {
        let mut hot = Vec::new();
        let page_start = ordinals.start - ordinals.start % DIRECTORY_PAGE as u32;
        for first in (page_start..ordinals.end).step_by(DIRECTORY_PAGE) {
            let Some(words) = self.directory.page_of(first) else {
                continue;
            };
            for (place, word) in words.iter().enumerate() {
                // Relaxed: the writer lock orders it.
                if is_handle(word.load(Ordering::Relaxed)) {
                    hot.push(first + place as u32);
                }
            }
        }
        hot.retain(|ordinal| ordinals.contains(ordinal));
        hot
    }

    fn publish(&self, ordinal: u32, word: u32) {
        // Release: publishes the slot.
        self.directory
            .ensure(ordinal)
            .store(word, Ordering::Release);
        if ordinal >= self.end() {
            self.end
                .fetch_max(ordinal.saturating_add(1), Ordering::Relaxed);
        }
    }

    /// The entry if it is hot; otherwise whether it is [`COLD`] or [`ABSENT`].
    #[inline(always)]
    fn hot<'g>(&'g self, ordinal: u32, guard: &'g Guard) -> Result<&'g HotEntry<T>, u32> {
        loop {
            let word = self.word(ordinal);
            if !is_handle(word) {
                return Err(word);
            }
            // A stale handle means that the entry has just moved: the directory says where.
            match self.slots.find(word, guard) {
                Some((_, resident)) => return Ok(resident),
                None => std::hint::spin_loop(),
            }
        }
    }

    #[inline]
    pub(crate) fn read<R>(
        &self,
        key: T::Key,
        guard: &ReadGuard,
        read: impl FnOnce(&T) -> R,
    ) -> Option<R> {
        let ordinal = key.get();
        match self.hot(ordinal, guard) {
            Ok(resident) => Some(read(&resident.value)),
            Err(COLD) => self.fetch_wanted(ordinal, guard).as_ref().map(read),
            Err(_) => None,
        }
    }

    /// As [`Self::read`], for housekeeping, whose reads are no reason to promote an entry.
    pub(crate) fn inspect<R>(
        &self,
        key: T::Key,
        guard: &ReadGuard,
        read: impl FnOnce(&T) -> R,
    ) -> Option<R> {
        match self.hot(key.get(), guard) {
            Ok(resident) => Some(read(&resident.value)),
            Err(COLD) => self.fetch(key.get(), guard).as_ref().map(read),
            Err(_) => None,
        }
    }

    /// The entry, for as long as the guard. Only for entries that are replaced and never changed.
    #[inline]
    pub(crate) fn get<'g>(&'g self, key: T::Key, guard: &'g ReadGuard) -> Option<Cow<'g, T>>
    where
        T: Clone,
    {
        let ordinal = key.get();
        match self.hot(ordinal, guard) {
            Ok(resident) => Some(Cow::Borrowed(&resident.value)),
            Err(COLD) => self.fetch_wanted(ordinal, guard).map(Cow::Owned),
            Err(_) => None,
        }
    }

    #[cold]
    fn fetch_wanted(&self, ordinal: u32, guard: &ReadGuard) -> Option<T> {
        let _full_is_fine = self.wanted.push(ordinal);
        self.fetch(ordinal, guard)
    }

    #[cold]
    fn fetch(&self, ordinal: u32, guard: &ReadGuard) -> Option<T> {
        let key = self.key(ordinal / T::PER_PAGE);
        let page = guard.record(self.store.read_cached(key))??;
        let decode = || {
            let entry = PageReader::new(&page)?.seek(ordinal % T::PER_PAGE)?;
            entry
                .map(|bytes| Self::decode_entry(bytes, guard))
                .transpose()
        };
        guard.record(decode().map_err(|Malformed| self.store.malformed(key)))?
    }

    fn decode_entry(bytes: &[u8], guard: &Guard) -> Decoded<T> {
        Reader::whole(bytes, |reader| T::decode(reader, guard))
    }

    /// Starts loading the directory's word. The first of two steps ahead of a use.
    #[inline]
    pub(crate) fn prefetch_word(&self, key: T::Key) {
        let ordinal = key.get();
        if let Some(word) = self.directory.get(ordinal) {
            prefetch(word);
        }
    }

    /// Starts loading the entry.
    #[inline]
    pub(crate) fn prefetch(&self, key: T::Key) {
        self.prefetch_part(key, 0);
    }

    /// Starts loading the line `offset` bytes into the entry.
    #[inline]
    pub(crate) fn prefetch_part(&self, key: T::Key, offset: usize) {
        let word = self.word(key.get());
        if is_handle(word) {
            self.slots.prefetch(word, offset);
        }
    }

    /// The entry or its absence, if that is known without reading the disk.
    #[inline(always)]
    pub(crate) fn unless_cold<'g>(
        &'g self,
        key: T::Key,
        guard: &'g Guard,
    ) -> Option<Option<&'g T>> {
        match self.hot(key.get(), guard) {
            Ok(resident) => Some(Some(&resident.value)),
            Err(COLD) => None,
            Err(_) => Some(None),
        }
    }

    /// Looks at the entry only if it is hot.
    #[inline]
    pub(crate) fn peek(&self, key: T::Key, guard: &Guard, look: impl FnOnce(&T)) {
        let ordinal = key.get();
        if let Ok(resident) = self.hot(ordinal, guard) {
            look(&resident.value);
        }
    }

    #[inline]
    fn touch(&self, ordinal: u32, guard: &Guard) {
        let page = ordinal / T::PER_PAGE;
        self.dirty_pages
            .touch(page, || self.encode_page(page, guard));
    }

    /// Changes the entry, first promoting it, or making it with `new`.
    #[inline]
    pub(crate) fn update<R>(
        &self,
        key: T::Key,
        guard: &ReadGuard,
        new: impl FnOnce() -> T,
        change: impl FnOnce(&T) -> R,
    ) -> Option<R> {
        let entry = self.for_change(key, guard, new)?;
        let before = entry.heap_bytes(guard);
        let result = change(entry);
        self.note_growth(before, entry.heap_bytes(guard));
        Some(result)
    }

    /// Counts a change in the memory that an entry holds beyond itself.
    #[inline]
    pub(crate) fn note_growth(&self, before: usize, after: usize) {
        if after != before {
            // This wraps around if the entry has shrunk, and then so does the sum.
            self.heap_bytes
                .fetch_add(after.wrapping_sub(before), Ordering::Relaxed);
        }
    }

    /// The entry of [`Self::update`], for a caller who has a quicker way to
    /// [measure](Self::note_growth) its change.
    #[inline]
    pub(crate) fn for_change<'g>(
        &'g self,
        key: T::Key,
        guard: &'g ReadGuard,
        new: impl FnOnce() -> T,
    ) -> Option<&'g T> {
        let ordinal = key.get();
        self.touch(ordinal, guard);
        let resident = match self.hot(ordinal, guard) {
            Ok(resident) => resident,
            Err(COLD) => {
                self.install(ordinal, self.fetch(ordinal, guard)?, NEVER_CHANGED, guard)?
            }
            Err(_) => self.install(ordinal, new(), NEVER_CHANGED, guard)?,
        };
        resident
            .written
            .store(self.dirty_pages.generation(), Ordering::Relaxed);
        Some(&resident.value)
    }

    /// As [`Self::update`], if there is such an entry.
    pub(crate) fn update_existing(&self, key: T::Key, guard: &ReadGuard, change: impl FnOnce(&T)) {
        if self.word(key.get()) != ABSENT {
            self.update(
                key,
                guard,
                || unreachable!("the writer lock keeps it there"),
                change,
            );
        }
    }

    /// Puts `value` in the entry's place. Readers may go on with the old one.
    pub(crate) fn replace(&self, key: T::Key, value: T, guard: &ReadGuard) {
        let ordinal = key.get();
        self.touch(ordinal, guard);
        self.install(ordinal, value, self.dirty_pages.generation(), guard);
    }

    fn install<'g>(
        &'g self,
        ordinal: u32,
        value: T,
        written: u32,
        guard: &'g ReadGuard,
    ) -> Option<&'g HotEntry<T>> {
        self.hot_entries.fetch_add(1, Ordering::Relaxed);
        self.heap_bytes
            .fetch_add(value.heap_bytes(guard), Ordering::Relaxed);
        let handle = self.slots.insert(HotEntry {
            value,
            written: AtomicU32::new(written),
        });
        let handle = guard.record(handle.ok_or(NO_SLOT))?;
        self.replace_word(ordinal, handle.shorten(), guard);
        self.slots.get(handle, guard)
    }

    /// Changes the directory and then frees the old slot, so that a reader always has somewhere to
    /// go.
    fn replace_word(&self, ordinal: u32, word: u32, guard: &Guard) {
        let old = self.word(ordinal);
        self.publish(ordinal, word);
        if word == COLD && old != COLD {
            self.cold_entries.fetch_add(1, Ordering::Relaxed);
        } else if word != COLD && old == COLD {
            self.cold_entries.fetch_sub(1, Ordering::Relaxed);
        }
        if let Some((handle, resident)) = self.slots.find(old, guard) {
            self.hot_entries.fetch_sub(1, Ordering::Relaxed);
            self.heap_bytes
                .fetch_sub(resident.value.heap_bytes(guard), Ordering::Relaxed);
            self.slots.remove(handle, guard);
        }
    }

    pub(crate) fn remove(&self, key: T::Key, guard: &Guard) {
        let ordinal = key.get();
        if self.word(ordinal) != ABSENT {
            self.touch(ordinal, guard);
            self.replace_word(ordinal, ABSENT, guard);
        }
    }

    /// Makes a table that was filled beside the log a part of the state, as of `generation`. The
    /// next checkpoint writes all of it, and overwrites every page of the `old` table that it
    /// replaces.
    pub(crate) fn take_place_of(&self, old: Option<&Self>, generation: u32) {
        self.dirty_pages.skip_to(generation);
        self.first_generation.store(generation, Ordering::Relaxed);
        let Some(old) = old else { return };
        // The old table may itself have replaced a larger one, whose pages are still on disk.
        let pages = (0..old.end().div_ceil(T::PER_PAGE)).chain(old.dirty_pages.unsaved());
        for page in pages {
            self.dirty_pages.touch(page, Vec::new);
        }
    }

    /// Cold entries are left empty, since the caller may hold locks that a read from disk must not.
    fn encode_page(&self, page: u32, guard: &Guard) -> Vec<u8> {
        let first = page * T::PER_PAGE;
        for place in 0..T::PER_PAGE {
            self.prefetch(T::Key::new(first + place));
        }
        let mut writer = PageWriter::new();
        let mut entry = Vec::new();
        for place in 0..T::PER_PAGE {
            entry.clear();
            match self.hot(first + place, guard) {
                Ok(resident) => resident.value.encode(&mut entry, guard),
                Err(COLD) => {}
                Err(_) => continue,
            }
            writer.push(place, &entry);
        }
        writer.finish()
    }

    /// Gives a page's cold entries their bytes from its last checkpointed version.
    fn complete(&self, key: PageKey, bytes: Vec<u8>) -> Result<Vec<u8>> {
        if !page::has_cold_entries(&bytes) {
            return Ok(bytes);
        }
        let stored = self.store.read(key)?.unwrap_or_default();
        page::fill_cold_entries(&bytes, &stored).map_err(|Malformed| self.store.malformed(key))
    }

    /// Notes the entries of a checkpoint page as cold ones. `present` has a bit for each, and only
    /// ordinals below `end` may be among them.
    pub(crate) fn note_page(&self, page: u32, mut present: u64, end: u32) -> Decoded<()> {
        let first = page.checked_mul(T::PER_PAGE).ok_or(Malformed)?;
        self.cold_entries
            .fetch_add(present.count_ones() as usize, Ordering::Relaxed);
        while present != 0 {
            let place = present.trailing_zeros();
            present &= present - 1;
            if first | place >= end || place >= T::PER_PAGE {
                return Err(Malformed);
            }
            self.publish(first | place, COLD);
        }
        self.warm_end.store(self.end(), Ordering::Relaxed);
        Ok(())
    }
}
