//! Keeping the best matches of a text query, as the caller judges them.

use super::snapshot::{Segment, Snapshot};
use super::union::{Union, Window};
use crate::model::{ItemMask, ItemOrd};
use std::cmp::Reverse;
use std::collections::BinaryHeap;
use tantivy::DocId;
use tantivy::query::Weight;

/// How many matches have their cache misses overlapped.
const STRIDE: usize = 32;
/// How many matches are offered between two looks at the clock.
const OFFERS_PER_LOOK: u32 = 256;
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
    /// If given, every wanted item is in it.
    pub(crate) within: Option<&'j ItemMask>,
    /// A quick first test of every match. For one that passes, it starts loading what `lift` reads.
    pub(crate) may_be_wanted: &'j dyn Fn(ItemOrd) -> bool,
    /// Starts loading what `wanted` reads.
    pub(crate) prefetch_wanted: &'j dyn Fn(ItemOrd),
    /// Whether to stop. It is asked every so often.
    pub(crate) out_of_time: &'j dyn Fn() -> bool,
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
    offered: u32,
    is_late: bool,
}

impl Best<'_> {
    /// A match with no more than this for its own score cannot be kept.
    fn threshold(&self) -> f32 {
        if self.is_late {
            f32::INFINITY
        } else {
            self.bar / self.selector.most_lift
        }
    }

    /// Takes in a match, and returns the new threshold.
    #[inline]
    fn offer(&mut self, segment: Segment<'_>, document: DocId, score: f32) -> f32 {
        if let Some(item) = segment.item(document)
            && (self.selector.may_be_wanted)(item)
        {
            // Few matches are lifted by much, so the others are seldom asked about.
            if score > self.bar {
                (self.selector.prefetch_wanted)(item);
            }
            self.waiting.push((item, score));
            if self.waiting.len() == STRIDE {
                self.select_waiting();
            }
        }
        self.offered += 1;
        if self.offered.is_multiple_of(OFFERS_PER_LOOK) {
            self.is_late = (self.selector.out_of_time)();
        }
        self.threshold()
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

/// What finds and scores a query's matches.
pub(super) enum Matcher {
    /// For a query that only asks for any of some stems.
    Union(Union),
    Tantivy(Box<dyn Weight>),
}

/// The `count` best items with their own scores, in no order.
pub(super) fn collect(
    snapshot: &Snapshot,
    matcher: &Matcher,
    count: usize,
    selector: MatchSelector<'_>,
) -> tantivy::Result<Vec<(ItemOrd, f64)>> {
    let mut best = Best {
        selector,
        count,
        kept: BinaryHeap::with_capacity(count.min(MAX_RESERVED)),
        bar: 0.0,
        waiting: Vec::with_capacity(STRIDE),
        offered: 0,
        is_late: false,
    };
    let mut window = Window::default();
    for segment in snapshot.segments() {
        let threshold = best.threshold();
        let mut offer = |document: DocId, score: f32| best.offer(segment, document, score);
        match matcher {
            Matcher::Union(union) => {
                union.score(segment, selector.within, &mut window, threshold, offer)?;
            }
            Matcher::Tantivy(weight) => {
                weight.for_each_pruning(threshold, segment.reader, &mut offer)?;
            }
        }
    }

    best.select_waiting();
    let scored = |Reverse(kept): Reverse<Kept>| (kept.item, f32::from_bits(kept.score_bits).into());
    Ok(best.kept.into_iter().map(scored).collect())
}
