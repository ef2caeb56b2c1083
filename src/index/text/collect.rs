//! Keeping the best matches of a text query, as the caller judges them.

use super::layout::ITEM_NAME;
use crate::model::{ItemOrd, Ordinal};
use std::cmp::Reverse;
use std::collections::BinaryHeap;
use tantivy::Searcher;
use tantivy::query::Weight;

/// Matches whose cache misses are overlapped.
const STRIDE: usize = 8;

/// Matches are chosen by their score times their `lift`, from those that are `wanted`.
#[derive(Clone, Copy)]
pub(crate) struct MatchSelector<'j> {
    pub(crate) lift: &'j dyn Fn(ItemOrd) -> f32,
    /// No lift is greater.
    pub(crate) most_lift: f32,
    /// Asked last.
    pub(crate) wanted: &'j dyn Fn(ItemOrd) -> bool,
    /// Starts loading what the other two will read.
    pub(crate) prefetch: &'j dyn Fn(ItemOrd),
}

struct Best<'j> {
    selector: MatchSelector<'j>,
    count: usize,
    /// The lifted score, the item and the score. Scores are positive, so their bits order as they
    /// do.
    kept: BinaryHeap<Reverse<(u32, ItemOrd, u32)>>,
    /// The lifted score to beat.
    bar: f32,
    waiting: Vec<(ItemOrd, f32)>,
}

impl Best<'_> {
    fn select_waiting(&mut self) {
        for (item, score) in self.waiting.drain(..) {
            let lifted = score * (self.selector.lift)(item);
            if lifted > self.bar && (self.selector.wanted)(item) {
                let entry = Reverse((lifted.to_bits(), item, score.to_bits()));
                if self.kept.len() < self.count {
                    self.kept.push(entry);
                } else if let Some(mut worst) = self.kept.peek_mut() {
                    *worst = entry;
                }
                let worst = self.kept.peek().filter(|_| self.kept.len() == self.count);
                self.bar = worst.map_or(0.0, |Reverse((lifted, ..))| f32::from_bits(*lifted));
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
        kept: BinaryHeap::with_capacity(count.min(4096)),
        bar: 0.0,
        waiting: Vec::with_capacity(STRIDE),
    };
    for segment in searcher.segment_readers() {
        let items = segment.fast_fields().u64(ITEM_NAME)?;
        weight.for_each_pruning(
            best.bar / selector.most_lift,
            segment,
            &mut |document, score| {
                if let Some(item) = items
                    .first(document)
                    .filter(|_| !segment.is_deleted(document))
                {
                    (selector.prefetch)(ItemOrd::new(item as u32));
                    best.waiting.push((ItemOrd::new(item as u32), score));
                }
                if best.waiting.len() == STRIDE {
                    best.select_waiting();
                }
                best.bar / selector.most_lift
            },
        )?;
    }
    best.select_waiting();
    Ok(best
        .kept
        .into_iter()
        .map(|Reverse((_, item, score))| (item, f32::from_bits(score).into()))
        .collect())
}
