//! Warming a table: bringing its entries into memory a slice at a time, after an opening.

use super::page::PageReader;
use super::{COLD, Entry, HotEntry, NEVER_CHANGED, NO_SLOT, Tiered};
use crate::lockfree::{Guard, Handle, pin};
use crate::model::Result;
use crate::model::codec::Malformed;
use std::sync::atomic::{AtomicU32, Ordering};

/// Ordinals that are warmed together. It is a whole number of any table's pages.
const SLICE: u32 = if cfg!(test) { 64 } else { 8192 };

/// An entry that has a slot, which the directory does not lead to yet.
struct Loaded {
    ordinal: u32,
    handle: Handle,
    heap_bytes: usize,
}

impl<T: Entry> Tiered<T> {
    /// See [`Tier::warm_slice`](super::Tier::warm_slice).
    pub(super) fn warm_next(
        &self,
        with_lock: &dyn Fn(&mut dyn FnMut()) -> Result<()>,
    ) -> Result<()> {
        let end = self.warm_end.load(Ordering::Relaxed);
        let advance = |first: u32| (first < end).then(|| first.saturating_add(SLICE));
        let claimed =
            self.warm_position
                .fetch_update(Ordering::Relaxed, Ordering::Relaxed, advance);
        let Ok(first) = claimed else {
            return Ok(());
        };
        let guard = &pin();
        let mut loaded = Vec::new();
        let generation = self.store.commit().generation;
        let first_page = first / T::PER_PAGE;
        let mut pages = first_page..first_page + SLICE / T::PER_PAGE;
        let outcome = pages
            .try_for_each(|page| self.load_cold_entries(page, &mut loaded, guard))
            .and_then(|()| with_lock(&mut || self.adopt(&mut loaded, generation)));
        for unused in loaded {
            self.slots.remove(unused.handle, guard);
        }
        outcome
    }

    fn load_cold_entries(&self, page: u32, loaded: &mut Vec<Loaded>, guard: &Guard) -> Result<()> {
        let first = page * T::PER_PAGE;
        if !(0..T::PER_PAGE).any(|place| self.word(first + place) == COLD) {
            return Ok(());
        }
        let key = self.key(page);
        let malformed = |Malformed| self.store.malformed(key);
        let Some(bytes) = self.store.read(key)? else {
            return Ok(());
        };
        let mut reader = PageReader::new(&bytes).map_err(malformed)?;
        while let Some((place, entry)) = reader.next_entry().map_err(malformed)? {
            let ordinal = first | place;
            if place >= T::PER_PAGE || self.word(ordinal) != COLD {
                continue;
            }
            let value = Self::decode_entry(entry, guard).map_err(malformed)?;
            let heap_bytes = value.heap_bytes(guard);
            let written = AtomicU32::new(NEVER_CHANGED);
            let handle = self.slots.insert(HotEntry { value, written });
            loaded.push(Loaded {
                ordinal,
                handle: handle.ok_or(NO_SLOT)?,
                heap_bytes,
            });
        }
        Ok(())
    }

    /// Makes hot those of `loaded` that are still as the checkpoint of `generation` had them, and
    /// leaves the others in the list.
    fn adopt(&self, loaded: &mut Vec<Loaded>, generation: u32) {
        // After another checkpoint, a cold entry may have been changed and evicted again.
        if self.store.commit().generation != generation {
            let first = loaded
                .first()
                .map_or(u32::MAX, |entry| entry.ordinal / SLICE * SLICE);
            self.warm_position.fetch_min(first, Ordering::Relaxed);
            return;
        }
        let mut adopted = 0;
        let mut heap_bytes = 0;
        for entry in loaded.extract_if(.., |entry| self.word(entry.ordinal) == COLD) {
            self.publish(entry.ordinal, entry.handle.shorten());
            adopted += 1;
            heap_bytes += entry.heap_bytes;
        }
        self.cold_entries.fetch_sub(adopted, Ordering::Relaxed);
        self.hot_entries.fetch_add(adopted, Ordering::Relaxed);
        self.heap_bytes.fetch_add(heap_bytes, Ordering::Relaxed);
    }
}
