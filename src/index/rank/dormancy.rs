//! Which items are **dormant**: archived, deleted or expired. The rank trees and the timelines
//! leave them out, so however many there are, a query passes over none.
//!
//! An item that expires is put to sleep shortly afterwards. A query about an earlier time may still
//! return it, and then looks one by one at the items that have expired since.

use super::column::{FANOUT, LEVELS};
use crate::lockfree::Paged;
use crate::model::{ItemMask, ItemOrd, Ordinal, Timestamp, set_bits};
use crate::state::{ItemHeader, Status};
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU16, AtomicU64, Ordering};

/// One bit for each child of a node.
pub(crate) type LaneMask = u16;
/// Items that share a time at which to look at them next.
const BLOCK: u32 = u64::BITS;

/// The items of one block that may have a time of expiry. Relaxed, unless it says otherwise:
/// each stands alone.
struct Expiring {
    /// One bit for each.
    items: AtomicU64,
    /// No item that is awake expires before this.
    soonest: AtomicI64,
    /// No item that is dormant expired after this.
    latest: AtomicI64,
}

impl Default for Expiring {
    fn default() -> Self {
        Self {
            items: AtomicU64::new(0),
            soonest: AtomicI64::new(i64::MAX),
            latest: AtomicI64::new(i64::MIN),
        }
    }
}

/// The state of the sweeps at one moment.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Sleepers {
    /// The latest expiry of any item that is dormant for having expired.
    expired_by: Timestamp,
    /// How many items have been put to sleep for that.
    count: u64,
}

impl Sleepers {
    /// Whether a query at this time may return an item that is dormant.
    #[inline]
    pub(crate) fn matter_at(self, time: Timestamp) -> bool {
        time < self.expired_by
    }
}

/// Only the holder of the writer lock changes it.
pub(crate) struct Dormancy {
    /// For each node of each level, the children that have nothing awake under them.
    masks: [Paged<AtomicU16, 2048>; LEVELS],
    /// Relaxed: it only spares work.
    has_any: AtomicBool,
    expiring: Paged<Expiring, 256>,
    /// The least of the blocks' times. Relaxed: only a hint.
    soonest: AtomicI64,
    // See `Sleepers`. Relaxed: they rise before a mask changes, which publishes them.
    expired_by: AtomicI64,
    expired: AtomicU64,
}

impl Default for Dormancy {
    fn default() -> Self {
        Self {
            masks: Default::default(),
            has_any: AtomicBool::new(false),
            expiring: Paged::default(),
            soonest: AtomicI64::new(i64::MAX),
            expired_by: AtomicI64::new(Timestamp::BEFORE_ALL.0),
            expired: AtomicU64::new(0),
        }
    }
}

impl Dormancy {
    /// The dormant children of a node. Those of level 0 are items.
    #[inline(always)]
    pub(crate) fn mask(&self, level: usize, node: u32) -> LaneMask {
        // Acquire: pairs with `set`.
        self.masks[level]
            .get(node)
            .map_or(0, |mask| mask.load(Ordering::Acquire))
    }

    #[inline(always)]
    pub(crate) fn has(&self, item: ItemOrd) -> bool {
        let lane = item.get() % FANOUT as u32;
        self.mask(0, item.get() / FANOUT as u32) & (1 << lane) != 0
    }

    /// False only if no item has been dormant since the opening.
    #[inline]
    pub(crate) fn has_any(&self) -> bool {
        self.has_any.load(Ordering::Relaxed)
    }

    /// Returns how many levels' masks this has changed.
    pub(in crate::index) fn set(&self, item: ItemOrd, mut is_dormant: bool) -> usize {
        if is_dormant && !self.has_any() {
            self.has_any.store(true, Ordering::Relaxed);
        }
        let mut child = item.get();
        for (level, masks) in self.masks.iter().enumerate() {
            let node = child / FANOUT as u32;
            let bit = 1 << (child % FANOUT as u32);
            let old = self.mask(level, node);
            let new = if is_dormant { old | bit } else { old & !bit };
            if new == old {
                return level;
            }
            // Release: whoever finds an item asleep sees the sweep counted.
            masks.ensure(node).store(new, Ordering::Release);
            is_dormant = new == LaneMask::MAX;
            child = node;
        }
        LEVELS
    }

    #[inline]
    pub(crate) fn sleepers(&self) -> Sleepers {
        Sleepers {
            expired_by: Timestamp(self.expired_by.load(Ordering::Relaxed)),
            count: self.expired.load(Ordering::Relaxed),
        }
    }

    /// Notes that an item with this time of expiry is about to be put to sleep.
    pub(in crate::index) fn count_expired(&self, item: ItemOrd, expires: Timestamp) {
        let expiring = self.expiring.ensure(item.get() / BLOCK);
        expiring.latest.fetch_max(expires.0, Ordering::Relaxed);
        self.expired_by.fetch_max(expires.0, Ordering::Relaxed);
        self.expired.fetch_add(1, Ordering::Relaxed);
    }

    /// Notes an item's new header, and says whether the item is to be dormant. `expires` is its
    /// time of expiry, if it has one and that is known.
    pub(in crate::index) fn review(
        &self,
        item: ItemOrd,
        header: ItemHeader,
        expires: Option<Timestamp>,
    ) -> bool {
        let block = item.get() / BLOCK;
        let bit = 1 << (item.get() % BLOCK);
        if header.status != Status::Live || !header.is_timed {
            if let Some(expiring) = self.expiring.get(block) {
                expiring.items.fetch_and(!bit, Ordering::Relaxed);
            }
            // An unborn item is about to be live, or else is one of a few.
            return !matches!(header.status, Status::Live | Status::Unborn);
        }
        self.expiring
            .ensure(block)
            .items
            .fetch_or(bit, Ordering::Relaxed);
        match expires {
            Some(expires) if expires <= self.sleepers().expired_by => {
                self.count_expired(item, expires);
                true
            }
            _ => {
                self.look_again(block, expires.unwrap_or(Timestamp::BEFORE_ALL));
                false
            }
        }
    }

    /// Has a sweep look at the block once `time` has passed.
    fn look_again(&self, block: u32, time: Timestamp) {
        self.expiring
            .ensure(block)
            .soonest
            .fetch_min(time.0, Ordering::Relaxed);
        self.soonest.fetch_min(time.0, Ordering::Relaxed);
    }

    /// The blocks in which an item that is awake may have expired by `time`. The writer lock must
    /// be held.
    pub(in crate::index) fn due_blocks(&self, items: u32, time: Timestamp) -> Vec<u32> {
        let mut due = Vec::new();
        let mut soonest = i64::MAX;
        for block in 0..items.div_ceil(BLOCK) {
            let expiring = self.expiring.get(block);
            let next = expiring.map_or(i64::MAX, |expiring| {
                expiring.soonest.load(Ordering::Relaxed)
            });
            soonest = soonest.min(next);
            if next <= time.0 {
                due.push(block);
            }
        }
        self.soonest.store(soonest, Ordering::Relaxed);
        due
    }

    /// False if the item surely has not expired by `time`.
    pub(crate) fn may_have_expired(&self, item: ItemOrd, time: Timestamp) -> bool {
        let expiring = self.expiring.get(item.get() / BLOCK);
        self.has(item)
            || expiring.is_some_and(|expiring| expiring.soonest.load(Ordering::Relaxed) <= time.0)
    }

    pub(in crate::index) fn is_any_due(&self, time: Timestamp) -> bool {
        self.soonest.load(Ordering::Relaxed) <= time.0
    }

    /// The block's items that expire and are awake.
    pub(in crate::index) fn awake_in(&self, block: u32) -> Vec<ItemOrd> {
        self.expiring_in(std::iter::once(block))
            .filter(|&item| !self.has(item))
            .collect()
    }

    /// Notes that a sweep has left nothing awake in the block that expires before `soonest`.
    pub(in crate::index) fn finish_block(&self, block: u32, soonest: Option<Timestamp>) {
        let soonest = soonest.map_or(i64::MAX, |time| time.0);
        // Release: whoever sees the later time sees the items that were put to sleep.
        self.expiring
            .ensure(block)
            .soonest
            .store(soonest, Ordering::Release);
    }

    fn expiring_in(&self, blocks: impl Iterator<Item = u32>) -> impl Iterator<Item = ItemOrd> {
        blocks.flat_map(|block| {
            let expiring = self.expiring.get(block);
            let items = expiring.map_or(0, |expiring| expiring.items.load(Ordering::Relaxed));
            set_bits(items).map(move |place| ItemOrd::new(block * BLOCK + place))
        })
    }

    /// Those of this many `items` that are dormant for having expired, less most of those that had
    /// by `time`.
    pub(crate) fn expired_after(
        &self,
        time: Timestamp,
        items: u32,
    ) -> impl Iterator<Item = ItemOrd> {
        let has_later = move |&block: &u32| {
            let expiring = self.expiring.get(block);
            expiring.is_some_and(|expiring| expiring.latest.load(Ordering::Relaxed) >= time.0)
        };
        self.expiring_in((0..items.div_ceil(BLOCK)).filter(has_later))
            .filter(|&item| self.has(item))
    }

    /// Removes the dormant items from `mask`.
    pub(crate) fn remove_from(&self, mask: &mut ItemMask) {
        if self.has_any() {
            for node in 0..mask.capacity().div_ceil(FANOUT as u32) {
                mask.remove_of_sixteen(node, self.mask(0, node));
            }
        }
    }

    /// Those of this many `items` that may have expired by `time`. Any other that has is dormant
    /// for whoever looks afterwards.
    pub(crate) fn expiring_by(&self, time: Timestamp, items: u32) -> impl Iterator<Item = ItemOrd> {
        let is_due = move |&block: &u32| {
            let expiring = self.expiring.get(block);
            // Acquire: pairs with `finish_block`.
            expiring.is_some_and(|expiring| expiring.soonest.load(Ordering::Acquire) <= time.0)
        };
        self.expiring_in((0..items.div_ceil(BLOCK)).filter(is_due))
    }

    pub(in crate::index) fn bytes(&self) -> usize {
        self.masks.iter().map(Paged::bytes).sum::<usize>() + self.expiring.bytes()
    }
}
