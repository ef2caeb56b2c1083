//! Keeping the best matches of a text query, as the caller judges them.

use super::snapshot::{Segment, Snapshot};
use super::union::{Union, Window};
use crate::model::{ItemMask, ItemOrd};
use std::cmp::Reverse;
use std::collections::BinaryHeap;
use tantivy::DocId;

/// How many matches have their cache misses overlapped.
const STRIDE: usize = 32;
/// How many matches are offered between two looks at the clock.
const OFFERS_PER_LOOK: u32 = 256;
/// The most matches that room is made for in advance.
const MAX_RESERVED: usize = 4096;

/// How the caller judges matches. They are chosen by their score times their lift, from those
/// that are `wanted`.
#[derive(Clone, Copy)]
pub(crate) struct MatchSelector<'j> {
    /// An item's lift, if that is above some number.
    pub(crate) lift_above: &'j dyn Fn(ItemOrd, f32) -> Option<f32>,
    /// No lift is greater.
    pub(crate) most_lift: f32,
    /// It is asked only about a match that would otherwise be kept.
    pub(crate) wanted: &'j dyn Fn(ItemOrd) -> bool,
    /// If given, every wanted item is in it.
    pub(crate) within: Option<&'j ItemMask>,
    /// A quick first test of every match. For one that passes, it starts loading what the lift reads.
    pub(crate) may_be_wanted: &'j dyn Fn(ItemOrd) -> bool,
    /// Starts loading what `wanted` reads.
    pub(crate) prefetch_wanted: &'j dyn Fn(ItemOrd),
    /// Whether to stop. It is asked every so often.
    pub(crate) out_of_time: &'j dyn Fn() -> bool,
}

#[derive(Clone, Copy)]
pub(super) struct Match {
    pub(super) item: ItemOrd,
    pub(super) score: f32,
    pub(super) lift: f32,
    /// The number of the segment that has its document.
    pub(super) segment: usize,
    pub(super) document: DocId,
}

impl Match {
    #[inline]
    pub(super) fn lifted(&self) -> f32 {
        self.score * self.lift
    }
}

/// A match that is among the best so far. Scores are positive, so their bits order as they do.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Kept {
    lifted_bits: u32,
    item: ItemOrd,
    /// Its place in [`Best::matches`].
    place: usize,
}

/// The best `count` matches so far.
struct Best<'j> {
    selector: MatchSelector<'j>,
    count: usize,
    /// The worst is on top.
    kept: BinaryHeap<Reverse<Kept>>,
    matches: Vec<Match>,
    /// The lifted score to beat.
    bar: f32,
    /// Matches whose data is being prefetched. Their lifts are not yet known.
    waiting: Vec<Match>,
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
            self.waiting.push(Match {
                item,
                score,
                lift: 1.0,
                segment: segment.number,
                document,
            });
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
        for mut found in self.waiting.drain(..) {
            let Some(lift) = (self.selector.lift_above)(found.item, self.bar / found.score) else {
                continue;
            };
            found.lift = lift;
            if found.lifted() <= self.bar || !(self.selector.wanted)(found.item) {
                continue;
            }
            let at = |place: usize| {
                Reverse(Kept {
                    lifted_bits: found.lifted().to_bits(),
                    item: found.item,
                    place,
                })
            };
            if self.kept.len() < self.count {
                self.kept.push(at(self.matches.len()));
                self.matches.push(found);
            } else if let Some(mut worst) = self.kept.peek_mut() {
                self.matches[worst.0.place] = found;
                *worst = at(worst.0.place);
            }
            if self.kept.len() == self.count
                && let Some(Reverse(worst)) = self.kept.peek()
            {
                self.bar = f32::from_bits(worst.lifted_bits);
            }
        }
    }
}

/// The `count` best matches whose lifted scores are above `bar`, in no order.
pub(super) fn collect(
    snapshot: &Snapshot,
    union: &Union,
    count: usize,
    bar: f32,
    selector: MatchSelector<'_>,
) -> tantivy::Result<Vec<Match>> {
    let mut best = Best {
        selector,
        count,
        kept: BinaryHeap::with_capacity(count.min(MAX_RESERVED)),
        matches: Vec::with_capacity(count.min(MAX_RESERVED)),
        bar,
        waiting: Vec::with_capacity(STRIDE),
        offered: 0,
        is_late: false,
    };
    let mut window = Window::default();
    for segment in snapshot.segments() {
        let threshold = best.threshold();
        let offer = |document: DocId, score: f32| best.offer(segment, document, score);
        union.score(segment, selector.within, &mut window, threshold, offer)?;
    }
    best.select_waiting();
    Ok(best.matches)
}
