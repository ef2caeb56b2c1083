//! Eras, which let a deleted item's ordinal pass to a new item without a search for all that
//! refers to the old one.
//!
//! Ordinals are freed in batches, each of which begins an era. Whatever holds items' ordinals, such
//! as a user's sets or a chunk of the history, records the era that it was written in. An ordinal
//! that has been freed since then is dropped when the holder is next read or changed.

use crate::lockfree::Paged;
use crate::model::codec::{Decoded, Encode, Reader};
use crate::model::{ItemBitmap, ItemOrd, Ordinal};
use std::sync::atomic::{AtomicU32, Ordering};

/// The number of times that ordinals have been freed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Era(pub(in crate::state) u32);

impl Era {
    /// Ends an entry with its era. Format 1 had none, and nor does an entry of the first era.
    pub(super) fn put_last(self, out: &mut Vec<u8>) {
        if self != Self::default() {
            out.put_varint(self.0.into());
        }
    }

    pub(super) fn read_last(reader: &mut Reader<'_>) -> Decoded<Self> {
        let stored = reader.only_if(!reader.is_empty(), Reader::int)?;
        Ok(Self(stored.unwrap_or(0)))
    }
}

/// The current era, and the one that each ordinal was last freed for.
#[derive(Default)]
pub(crate) struct Eras {
    current: AtomicU32,
    /// Relaxed: a reader who needs a change has acquired the era, or the header of the new item.
    freed_for: Paged<AtomicU32, 1024>,
}

impl Eras {
    #[inline]
    pub(crate) fn current(&self) -> Era {
        // Acquire: pairs with `begin_next`.
        Era(self.current.load(Ordering::Acquire))
    }

    #[inline]
    pub(super) fn freed_for(&self, item: ItemOrd) -> Era {
        let era = self.freed_for.get(item.get());
        Era(era.map_or(0, |era| era.load(Ordering::Relaxed)))
    }

    /// Whether an ordinal that was written down in `era` still means the same item.
    #[inline]
    pub(crate) fn holds(&self, item: ItemOrd, era: Era) -> bool {
        self.freed_for(item) <= era
    }

    /// Frees these ordinals. `touch` must come before the change to each.
    pub(super) fn begin_next(&self, freed: &ItemBitmap, touch: impl Fn(ItemOrd)) {
        let next = Era(self.current().0.saturating_add(1));
        for item in freed.iter() {
            touch(item);
            self.load(item, next);
        }
        self.set_current(next);
    }

    pub(super) fn set_current(&self, era: Era) {
        // Release: publishes the ordinals that were freed for it.
        self.current.store(era.0, Ordering::Release);
    }

    pub(super) fn load(&self, item: ItemOrd, freed_for: Era) {
        self.freed_for
            .ensure(item.get())
            .store(freed_for.0, Ordering::Relaxed);
    }

    pub(super) fn bytes(&self) -> usize {
        self.freed_for.bytes()
    }
}
