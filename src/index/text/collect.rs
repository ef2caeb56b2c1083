//! Keeping the best matches of a text query, as the caller judges them.

use super::layout::ITEM_NAME;
use crate::model::{ItemOrd, Ordinal};
use std::cmp::Reverse;
use std::collections::BinaryHeap;
use tantivy::query::Weight;
use tantivy::{DocId, Searcher};

/// How many matches have their cache misses overlapped.
const STRIDE: usize = 8;
/// The most matches that room is made for in advance.
const MAX_RESERVED: usize = 4096;

/// How the caller judges matches. They are chosen by their score times their `lift`, from those
/// that are `wanted`.
#[derive(Clone, Copy)]
pub(crate) struct MatchSelector<'j> {
    pub(crate) lift: &'j dyn Fn(ItemOrd) -> f32,
    /// No lift is greater.
    pub(crate) most_lift: f32,
    /// It is asked only about a match that would otherwise be kept.
    pub(crate) wanted: &'j dyn Fn(ItemOrd) -> bool,
    /// Starts loading what the other two will read.
    pub(crate) prefetch: &'j dyn Fn(ItemOrd),
}

/// A match that is among the best so far. Scores are positive, so their bits order as they do.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Kept {
    lifted_bits: u32,
    item: ItemOrd,
    score_bits: u32,
}

/// The best `count` matches so far.
struct Best<'j> {
    selector: MatchSelector<'j>,
    count: usize,
    /// The worst is on top.
    kept: BinaryHeap<Reverse<Kept>>,
    /// The lifted score to beat.
    bar: f32,
    /// Matches and their scores, whose data is being prefetched.
    waiting: Vec<(ItemOrd, f32)>,
}

impl Best<'_> {
    /// A match with no more than this for its own score cannot be kept.
    fn threshold(&self) -> f32 {
        self.bar / self.selector.most_lift
    }

    fn select_waiting(&mut self) {
        for (item, score) in self.waiting.drain(..) {
            let lifted = score * (self.selector.lift)(item);
            if lifted > self.bar && (self.selector.wanted)(item) {
                let entry = Reverse(Kept {
                    lifted_bits: lifted.to_bits(),
                    item,
                    score_bits: score.to_bits(),
                });
                if self.kept.len() < self.count {
                    self.kept.push(entry);
                } else if let Some(mut worst) = self.kept.peek_mut() {
                    *worst = entry;
                }
                if self.kept.len() == self.count
                    && let Some(Reverse(worst)) = self.kept.peek()
                {
                    self.bar = f32::from_bits(worst.lifted_bits);
                }
            }
        }
    }
}

/// The `count` best items with their own scores, in no order.
pub(super) fn collect(
    searcher: &Searcher,
    weight: &dyn Weight,
    count: usize,
    selector: MatchSelector<'_>,
) -> tantivy::Result<Vec<(ItemOrd, f64)>> {
    let mut best = Best {
        selector,
        count,
        kept: BinaryHeap::with_capacity(count.min(MAX_RESERVED)),
        bar: 0.0,
        waiting: Vec::with_capacity(STRIDE),
    };
    for segment in searcher.segment_readers() {
        let items = segment.fast_fields().u64(ITEM_NAME)?;
        let threshold = best.threshold();
        let mut offer = |document: DocId, score: f32| {
            if !segment.is_deleted(document)
                && let Some(number) = items.first(document)
            {
                let item = ItemOrd::new(number as u32);
                (selector.prefetch)(item);
                best.waiting.push((item, score));
            }
            if best.waiting.len() == STRIDE {
                best.select_waiting();
            }
            best.threshold()
        };
        weight.for_each_pruning(threshold, segment, &mut offer)?;
    }
    best.select_waiting();
    let scored = |Reverse(kept): Reverse<Kept>| (kept.item, f32::from_bits(kept.score_bits).into());
    Ok(best.kept.into_iter().map(scored).collect())
}
