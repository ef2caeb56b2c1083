//! Applying a condition on signals to a mask, by the bounds in the rank trees.

use super::Cover;
use crate::index::{FANOUT, LaneMask, Lanes, Side, items_under, root_level};
use crate::lockfree::{at_least, widest};
use crate::model::{Interval, ItemMask, set_bits};
use crate::query::evaluator::{Block, ScoreEvaluator};

/// How far ahead of its use a bottom node starts loading.
const NODES_AHEAD: u32 = 32;

/// A condition that a score is in an interval.
pub(super) struct Threshold<'e, 'a> {
    evaluator: &'e ScoreEvaluator<'a>,
    least: f64,
    past_greatest: f64,
    cover: Cover,
    /// Whether a node's bounds hold for all of its items. They say nothing of a dormant one.
    trusts_nodes: bool,
}

impl<'e, 'a> Threshold<'e, 'a> {
    pub(super) fn new(
        evaluator: &'e ScoreEvaluator<'a>,
        interval: Interval,
        cover: Cover,
        trusts_nodes: bool,
    ) -> Self {
        Self {
            evaluator,
            least: interval.low,
            past_greatest: interval.high.next_up(),
            cover,
            trusts_nodes,
        }
    }

    /// Keeps the items that meet the condition.
    pub(super) fn apply(&self, mask: &mut ItemMask) {
        self.restrict(mask, root_level(mask.capacity()), 0);
    }

    /// Applies it to the items under one node of the rank trees, deciding whole children at a time.
    fn restrict(&self, mask: &mut ItemMask, level: u8, node: u32) {
        match level {
            0 => self.restrict_items(mask, node),
            _ if mask.has_any_in(items_under(level, node)) => widest(
                #[inline(always)]
                || self.restrict_children(mask, level, node),
            ),
            _ => {}
        }
    }

    #[inline(always)]
    fn restrict_children(&self, mask: &mut ItemMask, level: u8, node: u32) {
        let first = node * FANOUT as u32;
        let (outside, inside) = self.decide(level, node);
        if level == 1 {
            return self.restrict_bottom_nodes(mask, first, outside, inside);
        }
        for lane in set_bits((!inside).into()) {
            if outside & (1 << lane) != 0 {
                mask.remove_run(items_under(level - 1, first + lane));
            } else {
                self.restrict(mask, level - 1, first + lane);
            }
        }
    }

    #[inline(always)]
    fn restrict_bottom_nodes(
        &self,
        mask: &mut ItemMask,
        first: u32,
        outside: LaneMask,
        inside: LaneMask,
    ) {
        for lane in set_bits(outside.into()) {
            mask.remove_of_sixteen(first + lane, LaneMask::MAX);
        }
        for lane in set_bits((!inside & !outside).into()) {
            let later = first + lane + NODES_AHEAD;
            if mask.sixteen(later) != 0 {
                self.evaluator.prefetch_node(0, later);
            }
            self.restrict_items(mask, first + lane);
        }
    }

    #[inline(always)]
    fn restrict_items(&self, mask: &mut ItemMask, node: u32) {
        if mask.sixteen(node) == 0 {
            return;
        }
        let block = Block::Node { level: 0, node };
        let kept = if self.evaluator.has_exact_bounds {
            let scores = self.evaluator.bounds(block, Side::High);
            self.inside(&scores, &scores)
        } else {
            let low = self.evaluator.bounds(block, Side::Low);
            let high = self.evaluator.bounds(block, Side::High);
            match self.cover {
                Cover::Superset => self.overlapping(&low, &high),
                Cover::Subset => self.inside(&low, &high),
            }
        };
        mask.remove_of_sixteen(node, !kept);
    }

    /// The children that are wholly outside the interval, and those that are wholly inside.
    #[inline(always)]
    fn decide(&self, level: u8, node: u32) -> (LaneMask, LaneMask) {
        if !self.trusts_nodes {
            return (0, 0);
        }
        let block = Block::Node { level, node };
        let low = self.evaluator.bounds(block, Side::Low);
        let high = self.evaluator.bounds(block, Side::High);
        (!self.overlapping(&low, &high), self.inside(&low, &high))
    }

    #[inline(always)]
    fn inside(&self, low: &Lanes, high: &Lanes) -> LaneMask {
        at_least(low, self.least) & !at_least(high, self.past_greatest)
    }

    #[inline(always)]
    fn overlapping(&self, low: &Lanes, high: &Lanes) -> LaneMask {
        at_least(high, self.least) & !at_least(low, self.past_greatest)
    }
}
