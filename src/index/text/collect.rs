//! Keeping the best matches of a text query, as the caller judges them.

use super::snapshot::{Segment, Snapshot};
use super::union::{Union, Window};
use crate::model::{ItemMask, ItemOrd};
use std::cmp::Reverse;
use std::collections::BinaryHeap;
use tantivy::DocId;

/// How many matches are lifted at once, so that their cache misses overlap.
const STRIDE: usize = 64;
/// How many times that is done between two looks at the clock.
const STRIDES_PER_LOOK: u32 = 4;
/// The most matches that room is made for in advance.
const MAX_RESERVED: usize = 4096;

/// How the caller judges matches. They are chosen by their score times their lift, from those
/// that are `wanted`.
#[derive(Clone, Copy)]
pub(crate) struct MatchSelector<'j> {
    /// Gives some matches their lifts, and drops those that it can tell are not wanted or not lifted
    /// above a bar.
    pub(crate) lift: &'j dyn Fn(&mut Vec<Match>, f32),
    /// No lift is greater.
    pub(crate) most_lift: f32,
    /// It is asked only about a match that would otherwise be kept.
    pub(crate) wanted: &'j dyn Fn(ItemOrd) -> bool,
    /// If given, every wanted item is in it.
    pub(crate) within: Option<&'j ItemMask>,
    /// Whether to stop. It is asked every so often.
    pub(crate) out_of_time: &'j dyn Fn() -> bool,
}

#[derive(Clone, Copy)]
pub(crate) struct Match {
    pub(crate) item: ItemOrd,
    pub(crate) score: f32,
    pub(crate) lift: f32,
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
    /// Matches whose lifts are not yet known.
    waiting: Vec<Match>,
    strides: u32,
    /// A match with no more than this for its own score cannot be kept.
    threshold: f32,
}

impl Best<'_> {
    /// Takes in a match, and returns the new threshold.
    #[inline(always)]
    fn offer(&mut self, segment: Segment<'_>, document: DocId, score: f32) -> f32 {
        if let Some(item) = segment.item(document) {
            self.waiting.push(Match {
                item,
                score,
                lift: 1.0,
                segment: segment.number,
                document,
            });
            if self.waiting.len() == STRIDE {
                self.end_stride();
            }
        }
        self.threshold
    }

    #[inline(never)]
    fn end_stride(&mut self) {
        self.select_waiting();
        self.threshold = self.bar / self.selector.most_lift;
        self.strides += 1;
        if self.strides.is_multiple_of(STRIDES_PER_LOOK) && (self.selector.out_of_time)() {
            self.threshold = f32::INFINITY;
        }
    }

    fn select_waiting(&mut self) {
        (self.selector.lift)(&mut self.waiting, self.bar);
        for found in self.waiting.drain(..) {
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
        strides: 0,
        threshold: bar / selector.most_lift,
    };
    let mut window = Window::default();
    for segment in snapshot.segments() {
        let threshold = best.threshold;
        let offer = |document: DocId, score: f32| best.offer(segment, document, score);
        union.score(segment, selector.within, &mut window, threshold, offer)?;
    }
    best.select_waiting();
    Ok(best.matches)
}
