//! When each block of items last changed, so that a copy of an item can be known to be current.

use crate::lockfree::Paged;
use crate::model::{ItemOrd, Ordinal};
use std::sync::atomic::{AtomicU64, Ordering};

/// How many consecutive items share a stamp. So few stamps stay in the processor's cache.
const BLOCK: u32 = if cfg!(test) { 4 } else { 256 };

/// A number of changes to items.
#[derive(Clone, Copy)]
pub(crate) struct Stamp(u64);

#[derive(Default)]
pub(crate) struct Stamps {
    changes: AtomicU64,
    /// The value of `changes` after each block's last. Relaxed: a write is acknowledged only after
    /// it is stamped, and a query need not see any other.
    blocks: Paged<AtomicU64, 512>,
}

impl Stamps {
    /// Notes a change that has been made to the item itself. It needs the writer lock.
    pub(super) fn note_change(&self, item: ItemOrd) {
        // Relaxed: only the writer changes it.
        let changes = self.changes.load(Ordering::Relaxed) + 1;
        self.blocks
            .ensure(item.get() / BLOCK)
            .store(changes, Ordering::Relaxed);
        // Release: publishes the change to whoever takes a stamp that counts it.
        self.changes.store(changes, Ordering::Release);
    }

    /// The stamp for copies that are about to be made.
    pub(crate) fn now(&self) -> Stamp {
        // Acquire: pairs with `note_change`.
        Stamp(self.changes.load(Ordering::Acquire))
    }

    /// False if the item may have changed since `stamp`.
    #[inline]
    pub(crate) fn is_unchanged(&self, item: ItemOrd, stamp: Stamp) -> bool {
        let block = self.blocks.get(item.get() / BLOCK);
        block.is_none_or(|changed| changed.load(Ordering::Relaxed) <= stamp.0)
    }

    pub(super) fn bytes(&self) -> usize {
        self.blocks.bytes()
    }
}
