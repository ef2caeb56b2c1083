//! Checkpointing a tiered table, and moving its entries between the tiers.

use super::{COLD, Entry, Tiered, WANTED};
use crate::lockfree::pin;
use crate::model::Result;
use crate::state::ReadGuard;
use crate::state::pages::{LastCut, PageSink};
use std::ops::Range;
use std::sync::atomic::Ordering;

/// One step of eviction.
#[derive(Clone, Copy)]
pub(crate) struct Sweep {
    /// Ordinals to look at.
    pub(crate) length: u32,
    /// Evicts entries that have not changed since this generation, which must be committed.
    pub(crate) idle_since: u32,
}

/// What checkpoints and tier migration need from a table, whatever it holds.
pub(crate) trait Tier: Send + Sync {
    fn cut(&self, last: LastCut);
    /// Hands over the pages that the last cut needs, in order.
    fn write_pages(&self, put: &mut PageSink<'_>) -> Result<()>;
    /// Evicts from where the last sweep stopped.
    fn evict(&self, sweep: Sweep);
    /// Gives back the free slots at the end of the table.
    fn shrink(&self);
    /// Moves those of `ordinals` that keep the table from shrinking into its lowest free slots.
    fn pack(&self, ordinals: Range<u32>, guard: &ReadGuard);
    /// Promotes the cold entries that have been read lately.
    fn promote_wanted(&self, guard: &ReadGuard);
    /// Reads the next slice of the entries that have been cold since the database was opened, and
    /// makes them hot inside `with_lock`, which takes the table's writer lock.
    fn warm_slice(&self, with_lock: &dyn Fn(&mut dyn FnMut()) -> Result<()>) -> Result<()>;
    /// Whether such a slice is left.
    fn is_unwarmed(&self) -> bool;
    fn is_wanted(&self) -> bool;
    fn ordinals(&self) -> u32;
    /// Memory that eviction could free.
    fn hot_bytes(&self) -> usize;
    /// Memory in free slots, which only this table can use again.
    fn spare_bytes(&self) -> usize;
    /// Memory that is never freed.
    fn fixed_bytes(&self) -> usize;
    fn cold_entries(&self) -> usize;
}

impl<T: Entry> Tier for Tiered<T> {
    fn cut(&self, last: LastCut) {
        self.dirty_pages.cut(last);
    }

    fn write_pages(&self, put: &mut PageSink<'_>) -> Result<()> {
        while let Some((page, bytes)) = self.dirty_pages.take(|page| self.encode_page(page, &pin()))
        {
            let key = self.key(page);
            put(key, &self.complete(key, bytes)?)?;
        }
        Ok(())
    }

    fn evict(&self, sweep: Sweep) {
        if sweep.idle_since < self.first_generation.load(Ordering::Relaxed) {
            return;
        }
        let start = self.sweep_position.load(Ordering::Relaxed);
        let stop = start.saturating_add(sweep.length).min(self.end());
        let guard = &pin();
        for ordinal in self.hot_among(start..stop) {
            if let Ok(resident) = self.hot(ordinal, guard)
                && resident.written.load(Ordering::Relaxed) <= sweep.idle_since
            {
                self.replace_word(ordinal, COLD, guard);
            }
        }
        let next_start = if stop == self.end() { 0 } else { stop };
        self.sweep_position.store(next_start, Ordering::Relaxed);
    }

    fn shrink(&self) {
        self.slots.shrink();
    }

    fn pack(&self, ordinals: Range<u32>, guard: &ReadGuard) {
        let needed = self.hot_entries.load(Ordering::Relaxed);
        let mut bytes = Vec::new();
        for ordinal in self.hot_among(ordinals) {
            let Some((handle, resident)) = self.slots.find(self.word(ordinal), guard) else {
                continue;
            };
            if handle.index() < needed {
                continue;
            }
            // Entries cannot be cloned, so the copy is made through their bytes.
            bytes.clear();
            resident.value.encode(&mut bytes, guard);
            if let Ok(copy) = Self::decode_entry(&bytes, guard) {
                let written = resident.written.load(Ordering::Relaxed);
                self.install(ordinal, copy, written, guard);
            }
        }
    }

    fn promote_wanted(&self, guard: &ReadGuard) {
        for ordinal in std::iter::from_fn(|| self.wanted.pop()).take(WANTED) {
            if self.word(ordinal) == COLD
                && let Some(value) = self.fetch(ordinal, guard)
            {
                self.install(ordinal, value, self.store.commit().generation, guard);
            }
        }
    }

    fn warm_slice(&self, with_lock: &dyn Fn(&mut dyn FnMut()) -> Result<()>) -> Result<()> {
        self.warm_next(with_lock)
    }

    fn is_unwarmed(&self) -> bool {
        self.warm_position.load(Ordering::Relaxed) < self.warm_end.load(Ordering::Relaxed)
    }

    fn is_wanted(&self) -> bool {
        !self.wanted.is_empty()
    }

    fn ordinals(&self) -> u32 {
        self.end()
    }

    fn hot_bytes(&self) -> usize {
        self.hot_entries.load(Ordering::Relaxed) * Self::SLOT_BYTES
            + self.heap_bytes.load(Ordering::Relaxed)
    }

    fn spare_bytes(&self) -> usize {
        self.slots.spare(self.hot_entries.load(Ordering::Relaxed)) * Self::SLOT_BYTES
    }

    fn fixed_bytes(&self) -> usize {
        self.directory.bytes() + self.slots.residue_bytes()
    }

    fn cold_entries(&self) -> usize {
        self.cold_entries.load(Ordering::Relaxed)
    }
}
