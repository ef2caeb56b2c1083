//! A column: one number for every item, under a tree of minima and maxima.

use super::cache::{self, CacheExtent, TopKCache, TopKCaches};
use super::dormancy::{Dormancy, LaneMask};
use crate::lockfree::{FloatBlock, Paged};
use crate::model::{Fields, ItemOrd, Ordinal, Predicate};
use crate::state::{Items, Metadata, ReadGuard};
use parking_lot::{Mutex, MutexGuard};
use std::ops::Range;
use std::sync::Arc;

/// How many children a node has.
pub(crate) const FANOUT: usize = 16;
/// Level 0 is the items. One entry of level `n` stands for 16^n of them, so 8 levels reach every
/// `u32`.
pub(super) const LEVELS: usize = 8;

/// A value for each child of a node.
pub(crate) type Lanes = [f64; FANOUT];

/// One of the two bounds on a set of values.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Side {
    Low,
    High,
}

impl Side {
    pub(super) const BOTH: [Self; 2] = [Self::Low, Self::High];

    #[inline(always)]
    pub(crate) fn opposite(self) -> Self {
        match self {
            Self::Low => Self::High,
            Self::High => Self::Low,
        }
    }

    /// The bound of an input that gives this bound of a function's result, if the function `rises`
    /// with its input, or else falls.
    #[inline(always)]
    pub(crate) fn of_input(self, rises: bool) -> Self {
        if rises { self } else { self.opposite() }
    }
}

/// The lowest level whose first node spans `items` items.
pub(crate) fn root_level(items: u32) -> u8 {
    let last_item = items.saturating_sub(1).max(1);
    (last_item.ilog2() / FANOUT.ilog2()) as u8
}

/// The ordinals under a node whose children are of `level`.
#[inline]
pub(crate) fn items_under(level: u8, node: u32) -> Range<u64> {
    let bits = (u32::from(level) + 1) * FANOUT.ilog2();
    u64::from(node) << bits..(u64::from(node) + 1) << bits
}

/// One level of a tree. Entry `n` is lane `n % FANOUT` of node `n / FANOUT`, and is zero until it
/// is set.
#[derive(Default)]
struct Level(Paged<FloatBlock, 128>);

impl Level {
    #[inline(always)]
    fn lanes(&self, node: u32) -> Lanes {
        match self.0.get(node) {
            Some(node) => node.get_all(),
            None => [0.0; FANOUT],
        }
    }

    #[inline]
    fn get(&self, entry: u32) -> f64 {
        self.0
            .get(entry / FANOUT as u32)
            .map_or(0.0, |node| node.get(entry as usize % FANOUT))
    }

    #[inline]
    fn prefetch(&self, entry: u32) {
        if let Some(node) = self.0.get(entry / FANOUT as u32) {
            node.prefetch(entry as usize % FANOUT);
        }
    }

    /// Says whether the entry changed. A page that stays zero is never made.
    #[inline]
    fn set(&self, entry: u32, value: f64) -> bool {
        let changed = self.get(entry) != value;
        if changed {
            let node = self.0.ensure(entry / FANOUT as u32);
            node.set(entry as usize % FANOUT, value);
        }
        changed
    }
}

/// Sets the lanes that have a bit in `mask`.
#[inline]
pub(crate) fn fill_lanes(lanes: &mut Lanes, mask: LaneMask, value: f64) {
    for (at, lane) in lanes.iter_mut().enumerate() {
        if mask & (1 << at) != 0 {
            *lane = value;
        }
    }
}

/// The greatest of the lanes, none of which is NaN.
#[inline]
pub(crate) fn greatest(lanes: &Lanes) -> f64 {
    fold(lanes, |a, b| if a > b { a } else { b })
}

/// The least of the lanes, none of which is NaN.
#[inline]
pub(crate) fn least(lanes: &Lanes) -> f64 {
    fold(lanes, |a, b| if a < b { a } else { b })
}

/// Halves the lanes again and again, which compiles to vector instructions.
#[inline(always)]
fn fold(lanes: &Lanes, pick: impl Fn(f64, f64) -> f64) -> f64 {
    let eight: [f64; 8] = std::array::from_fn(|at| pick(lanes[at], lanes[at + 8]));
    let four: [f64; 4] = std::array::from_fn(|at| pick(eight[at], eight[at + 4]));
    pick(pick(four[0], four[2]), pick(four[1], four[3]))
}

/// One number for every item, and bounds on those numbers for every node of a tree over the items.
///
/// There is one writer at a time. A reader beside it may find a bound behind an unacknowledged
/// write, and never behind any other, since a bound is always stored whole from its children.
///
/// The bounds leave out the items that are dormant, whose values are kept all the same.
pub(crate) struct Column {
    dormancy: Arc<Dormancy>,
    /// Whether it has minima. If not, they must not be asked for.
    keeps_lows: bool,
    values: Level,
    /// The minima and the maxima, for levels 1 and up.
    lows: [Level; LEVELS - 1],
    highs: [Level; LEVELS - 1],
    pub(crate) caches: TopKCaches,
    /// Held to change values or to register a top-k cache, so that a cache misses no change.
    writing: Mutex<()>,
}

impl Column {
    pub(super) fn empty(dormancy: &Arc<Dormancy>, sides: &[Side]) -> Self {
        Self {
            keeps_lows: sides.contains(&Side::Low),
            dormancy: Arc::clone(dormancy),
            values: Level::default(),
            lows: Default::default(),
            highs: Default::default(),
            caches: TopKCaches::default(),
            writing: Mutex::default(),
        }
    }

    /// A column with these values, by ordinal. Nothing keeps it up, so its bounds leave no item
    /// out.
    pub(crate) fn of(values: &[f64]) -> Self {
        let column = Self::empty(&Arc::default(), &Side::BOTH);
        for (node, values) in (0..).zip(values.chunks(FANOUT)) {
            if values.iter().any(|&value| value != 0.0) {
                let lanes = std::array::from_fn(|lane| values.get(lane).copied().unwrap_or(0.0));
                column.set_node(node, &lanes);
            }
        }
        column
    }

    #[inline]
    pub(crate) fn value(&self, item: ItemOrd) -> f64 {
        self.values.get(item.get())
    }

    #[inline]
    pub(crate) fn prefetch(&self, item: ItemOrd) {
        self.values.prefetch(item.get());
    }

    /// The greatest value in the item's node. These take a sixteenth of the room, so they are
    /// likelier to be in cache.
    #[inline]
    pub(crate) fn ceiling(&self, item: ItemOrd) -> f64 {
        self.highs[0].get(item.get() / FANOUT as u32)
    }

    /// Starts loading all that [`Self::set`] usually reads.
    #[inline]
    pub(crate) fn prefetch_for_set(&self, item: ItemOrd) {
        self.prefetch(item);
        if self.keeps_lows {
            // A node spans two cache lines. This is the other.
            self.values.prefetch(item.get() ^ (FANOUT as u32 / 2));
            self.lows[0].prefetch(item.get() / FANOUT as u32);
        }
        self.highs[0].prefetch(item.get() / FANOUT as u32);
    }

    #[inline]
    fn level(&self, level: usize, side: Side) -> &Level {
        match level.checked_sub(1) {
            None => &self.values,
            Some(above_items) => &self.bound_levels(side)[above_items],
        }
    }

    #[inline]
    fn bound_levels(&self, side: Side) -> &[Level; LEVELS - 1] {
        match side {
            Side::Low => &self.lows,
            Side::High => &self.highs,
        }
    }

    /// The maxima, or minima, of the children of one node.
    #[inline(always)]
    pub(crate) fn bounds(&self, level: u8, node: u32, side: Side) -> Lanes {
        debug_assert!(self.keeps(side));
        self.level(level.into(), side).lanes(node)
    }

    #[inline]
    pub(crate) fn prefetch_bounds(&self, level: u8, node: u32, side: Side) {
        if let Some(node) = self.level(level.into(), side).0.get(node) {
            node.prefetch(0);
            node.prefetch(FANOUT / 2);
        }
    }

    /// Keeps every other writer of values out.
    pub(super) fn lock(&self) -> MutexGuard<'_, ()> {
        self.writing.lock()
    }

    /// Gives items their new values, here and in the top-k caches.
    pub(crate) fn update(
        &self,
        values: impl Iterator<Item = (ItemOrd, f64)>,
        items: &Items,
        guard: &ReadGuard,
    ) {
        let _writing = self.writing.lock();
        let caches = self.caches.registered.load();
        for (item, value) in values {
            let old = self.set(item, value);
            let crossed = cache::crossed(&caches, old, value);
            if crossed.clone().next().is_some() {
                let metadata = items.get_metadata(item, guard);
                let fields = metadata.as_deref().map(Metadata::fields);
                cache::admit(crossed, item, fields.unwrap_or_default());
            }
        }
    }

    /// Takes in an item that has become live, or has new fields.
    pub(crate) fn review(&self, item: ItemOrd, fields: Fields<'_>) {
        let _writing = self.writing.lock();
        let caches = self.caches.registered.load();
        // Reading the item's value would be a cache miss for each column.
        if caches.is_empty() {
            return;
        }
        let below_item = cache::crossed(&caches, f64::NEG_INFINITY, self.value(item));
        cache::admit(below_item, item, fields);
    }

    /// Starts a top-k cache, unless that would mean waiting or there is no room.
    pub(crate) fn register(
        &self,
        filter: &Predicate,
        digest: u64,
        extent: CacheExtent,
    ) -> Option<Arc<TopKCache>> {
        let _writing = self.writing.try_lock()?;
        self.caches.register(filter, digest, extent)
    }

    /// Sets an item's value, and returns the old one. It passes the top-k caches by, so a column
    /// that may have any needs [`Self::update`].
    #[inline]
    fn set(&self, item: ItemOrd, value: f64) -> f64 {
        let old = self.values.get(item.get());
        if self.values.set(item.get(), value) && !self.dormancy.has(item) {
            let node = item.get() / FANOUT as u32;
            // The bound that the value moved toward can only be passed. The other moves only if the
            // old value was it.
            let toward = if value > old { Side::High } else { Side::Low };
            if self.keeps(toward) {
                self.widen_bounds(node, toward, value);
            }
            if self.keeps(toward.opposite()) && old == self.level(1, toward.opposite()).get(node) {
                self.recompute_bounds(node, toward.opposite(), 0);
            }
        }
        old
    }

    #[inline(always)]
    fn keeps(&self, side: Side) -> bool {
        side == Side::High || self.keeps_lows
    }

    /// Widens the bounds above a bottom node to take in `value`.
    #[inline]
    fn widen_bounds(&self, mut node: u32, side: Side, value: f64) {
        for level in self.bound_levels(side) {
            let bound = level.get(node);
            let is_within = match side {
                Side::Low => value >= bound,
                Side::High => value <= bound,
            };
            if is_within {
                return;
            }
            level.set(node, value);
            node /= FANOUT as u32;
        }
    }

    /// Sets the values of one bottom node.
    pub(super) fn set_node(&self, node: u32, values: &Lanes) {
        // A page that stays zero is never made.
        let has_changed = self.values.lanes(node) != *values;
        if has_changed {
            let stored = self.values.0.ensure(node);
            for (lane, &value) in values.iter().enumerate() {
                stored.set(lane, value);
            }
            self.recompute_bounds(node, Side::Low, 0);
            self.recompute_bounds(node, Side::High, 0);
        }
    }

    /// Takes in that an item has fallen asleep or woken, which changed the masks of so many
    /// `levels`.
    pub(in crate::index) fn follow_dormancy(&self, item: ItemOrd, levels: usize) {
        let _writing = self.writing.lock();
        for side in [Side::Low, Side::High] {
            self.recompute_bounds(item.get() / FANOUT as u32, side, levels);
        }
    }

    /// Works out the bounds above a bottom node, until one is unchanged that is at least `levels`
    /// up.
    fn recompute_bounds(&self, mut node: u32, side: Side, levels: usize) {
        if !self.keeps(side) {
            return;
        }
        for level in 1..LEVELS {
            let mut children = self.level(level - 1, side).lanes(node);
            let dormant = self.dormancy.mask(level - 1, node);
            // A node with nothing awake is left out of its parent, so any number will do for it.
            if dormant != 0 && dormant != LaneMask::MAX {
                let neutral = match side {
                    Side::Low => f64::INFINITY,
                    Side::High => f64::NEG_INFINITY,
                };
                fill_lanes(&mut children, dormant, neutral);
            }
            let bound = match side {
                Side::Low => least(&children),
                Side::High => greatest(&children),
            };
            if !self.level(level, side).set(node, bound) && level >= levels {
                return;
            }
            node /= FANOUT as u32;
        }
    }

    pub(crate) fn bytes(&self) -> usize {
        let levels = std::iter::once(&self.values)
            .chain(&self.lows)
            .chain(&self.highs);
        levels.map(|level| level.0.bytes()).sum::<usize>() + self.caches.bytes()
    }
}
