//! A column: one number for every item, under a tree of minima and maxima.

use crate::lockfree::{AtomicF64, Paged, prefetch};

/// Children of a node.
pub(crate) const FANOUT: usize = 16;
/// Level 0 is the items. One entry of level `n` stands for 16^n of them, so 8 levels reach every `u32`.
pub(super) const LEVELS: usize = 8;

/// A value for each child of a node.
pub(crate) type Lanes = [f64; FANOUT];

/// The lowest level whose first node spans `items` items.
pub(crate) fn root_level(items: u32) -> u8 {
    (items.saturating_sub(1).max(1).ilog2() / FANOUT.ilog2()) as u8
}

#[derive(Default)]
#[repr(align(64))]
struct Node([AtomicF64; FANOUT]);

#[derive(Default)]
struct Level(Paged<Node, 128>);

impl Level {
    #[inline]
    fn lanes(&self, node: u32) -> Lanes {
        self.0.get(node).map_or([0.0; FANOUT], |node| std::array::from_fn(|lane| node.0[lane].get()))
    }

    #[inline]
    fn get(&self, entry: u32) -> f64 {
        self.0.get(entry / FANOUT as u32).map_or(0.0, |node| node.0[entry as usize % FANOUT].get())
    }

    #[inline]
    fn prefetch(&self, entry: u32) {
        self.0.get(entry / FANOUT as u32).into_iter().for_each(|node| prefetch(&node.0[entry as usize % FANOUT]));
    }

    /// Says whether the entry changed. A page that stays zero is never made.
    #[inline]
    fn set(&self, entry: u32, value: f64) -> bool {
        let changed = self.get(entry) != value;
        if changed {
            self.0.ensure(entry / FANOUT as u32).0[entry as usize % FANOUT].set(value);
        }
        changed
    }
}

/// The greatest of the lanes, none of which is NaN.
#[inline]
pub(crate) fn greatest(lanes: &Lanes) -> f64 {
    fold(lanes, |a, b| if a > b { a } else { b })
}

/// Halves the lanes again and again, which compiles to vector instructions.
#[inline(always)]
fn fold(lanes: &Lanes, pick: impl Fn(f64, f64) -> f64) -> f64 {
    let eight: [f64; 8] = std::array::from_fn(|at| pick(lanes[at], lanes[at + 8]));
    let four: [f64; 4] = std::array::from_fn(|at| pick(eight[at], eight[at + 4]));
    pick(pick(four[0], four[2]), pick(four[1], four[3]))
}

/// One writer at a time. A reader beside it may find a bound behind an unacknowledged write, and
/// never behind any other, since a bound is always stored whole from its children.
#[derive(Default)]
pub(crate) struct Column {
    values: Level,
    /// For levels 1 and up.
    lows: [Level; LEVELS - 1],
    highs: [Level; LEVELS - 1],
}

impl Column {
    #[inline]
    pub(crate) fn value(&self, item: u32) -> f64 {
        self.values.get(item)
    }

    #[inline]
    pub(crate) fn prefetch(&self, item: u32) {
        self.values.prefetch(item);
    }

    /// The greatest value in the item's node. These take a sixteenth of the room, so they are likelier to be in cache.
    #[inline]
    pub(crate) fn ceiling(&self, item: u32) -> f64 {
        self.highs[0].get(item / FANOUT as u32)
    }

    /// Starts loading all that [`Self::set`] usually reads.
    #[inline]
    pub(crate) fn prefetch_for_set(&self, item: u32) {
        self.prefetch(item);
        self.lows[0].prefetch(item / FANOUT as u32);
        self.highs[0].prefetch(item / FANOUT as u32);
    }

    #[inline]
    fn level(&self, level: usize, high: bool) -> &Level {
        level.checked_sub(1).map_or(&self.values, |above| if high { &self.highs[above] } else { &self.lows[above] })
    }

    /// The maxima, or minima, of the children of one node.
    #[inline]
    pub(crate) fn bounds(&self, level: u8, node: u32, high: bool) -> Lanes {
        self.level(level.into(), high).lanes(node)
    }

    #[inline]
    pub(crate) fn set(&self, item: u32, value: f64) {
        let old = self.values.get(item);
        if !self.values.set(item, value) {
            return;
        }
        let node = item / FANOUT as u32;
        for high in [false, true] {
            let (bound, toward) = (self.level(1, high).get(node), if high { 1.0 } else { -1.0 });
            // The bound moves only if the new value passes it, or the old value was it.
            if (value - bound) * toward > 0.0 || old == bound {
                self.climb(node, high);
            }
        }
    }

    /// Sets the values of one bottom node.
    pub(super) fn set_node(&self, node: u32, values: &Lanes) {
        let changes = (node * FANOUT as u32..).zip(values).filter(|&(item, &value)| self.values.set(item, value));
        if changes.count() > 0 {
            self.climb(node, false);
            self.climb(node, true);
        }
    }

    /// Works out the bounds above a bottom node, until one is unchanged.
    fn climb(&self, mut node: u32, high: bool) {
        for level in 1..LEVELS {
            let children = self.level(level - 1, high).lanes(node);
            let bound = if high { greatest(&children) } else { fold(&children, |a, b| if a < b { a } else { b }) };
            if !self.level(level, high).set(node, bound) {
                return;
            }
            node /= FANOUT as u32;
        }
    }

    pub(crate) fn bytes(&self) -> usize {
        std::iter::once(&self.values).chain(&self.lows).chain(&self.highs).map(|level| level.0.bytes()).sum()
    }
}
