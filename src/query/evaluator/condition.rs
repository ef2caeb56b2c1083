//! The condition of an `if` in a score.
//!
//! It is decided for all items when the query starts. A node whose items all meet it, or all fail
//! it, then has the bounds of one branch alone, so even a large boost for a few items is found
//! without a scan.

use super::{Block, larger, smaller};
use crate::index::{FANOUT, LaneMask, Lanes, Side, items_under};
use crate::model::{ItemMask, ItemOrd, Predicate, Result};
use crate::query::context::QueryContext;
use crate::query::filters::HardFilters;

/// The live items that meet a condition.
pub(super) struct Condition(ItemMask);

/// For each of sixteen lanes, whether some item under it meets a condition, and whether all do.
#[derive(Clone, Copy, Default)]
pub(super) struct Outcomes {
    some: LaneMask,
    all: LaneMask,
}

impl Condition {
    pub(super) fn new(context: &QueryContext<'_>, predicate: &Predicate) -> Result<Self> {
        HardFilters::meeting(context, predicate).map(Self)
    }

    #[inline]
    pub(super) fn is_met_by(&self, item: ItemOrd) -> bool {
        self.0.contains(item)
    }

    #[inline]
    pub(super) fn outcomes(&self, block: Block<'_>) -> Outcomes {
        let mask = &self.0;
        let mut outcomes = Outcomes::default();
        match block {
            Block::Items(items) => {
                for (lane, &item) in items.iter().enumerate() {
                    let is_met = mask.contains(item);
                    outcomes.set(lane, is_met, is_met);
                }
            }
            Block::Node { level: 0, node } => {
                outcomes.some = mask.sixteen(node);
                outcomes.all = outcomes.some;
            }
            Block::Node { level: 1, node } => {
                for (lane, met) in mask.sixteens(node).into_iter().enumerate() {
                    outcomes.set(lane, met != 0, met == LaneMask::MAX);
                }
            }
            Block::Node { level, node } => {
                for lane in 0..FANOUT {
                    let items = items_under(level - 1, node * FANOUT as u32 + lane as u32);
                    outcomes.set(lane, mask.has_any_in(items.clone()), mask.has_all_in(items));
                }
            }
        }
        outcomes
    }
}

impl Outcomes {
    #[inline]
    fn set(&mut self, lane: usize, some: bool, all: bool) {
        self.some |= LaneMask::from(some) << lane;
        self.all |= LaneMask::from(all) << lane;
    }

    pub(super) fn is_always_met(self) -> bool {
        self.all == LaneMask::MAX
    }

    pub(super) fn is_never_met(self) -> bool {
        self.some == 0
    }

    /// Each lane's bound, given those of the two branches.
    #[inline(always)]
    pub(super) fn choose(self, mut if_met: Lanes, otherwise: &Lanes, side: Side) -> Lanes {
        for (lane, bound) in if_met.iter_mut().enumerate() {
            let other = otherwise[lane];
            let if_any = if self.some & (1 << lane) != 0 {
                *bound
            } else {
                other
            };
            let if_all = if self.all & (1 << lane) != 0 {
                *bound
            } else {
                other
            };
            *bound = match side {
                Side::Low => smaller(if_any, if_all),
                Side::High => larger(if_any, if_all),
            };
        }
        if_met
    }
}
