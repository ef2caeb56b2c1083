//! The exact top of any score, by best-first search of the rank trees.
//!
//! A frame holds bounds for the sixteen children of a node. The child with the greatest bound in
//! any frame is opened next, so an item comes out only once nothing unopened could beat it.

use super::{Ranked, Step, ordered_by};
use crate::index::{FANOUT, Lanes, Side, fill_lanes, greatest, root_level};
use crate::model::{ItemOrd, Ordinal, limits};
use crate::query::evaluator::{Block, ScoreEvaluator};
use crate::query::filters::HardFilters;
use crate::state::IdEntry;
use std::cmp::Ordering;
use std::collections::BinaryHeap;
use std::collections::binary_heap::PeekMut;

/// The bound of a lane that has been opened, or that has nothing under it.
const TAKEN: f64 = f64::NEG_INFINITY;
/// A search with more frames than this has probably left the processor's cache.
const LONG_SEARCH: usize = 512;
/// About how many frames are opened for each item that is found.
const FRAMES_PER_WANTED: usize = 3;

/// Sixteen nodes or items that the search has reached, with an upper bound on the score under each.
struct Frame {
    bounds: Lanes,
    /// The level of the children, where 0 is items.
    level: u8,
    /// One bit for each lane whose bound is known to be the item's score.
    scored: u16,
    node: u32,
}

impl Frame {
    /// The item, or the node of the level below, that a lane stands for.
    #[inline]
    fn child(&self, lane: usize) -> u32 {
        self.node * FANOUT as u32 + lane as u32
    }
}

/// One lane of one frame.
#[derive(Clone, Copy)]
struct LaneAt {
    frame: usize,
    lane: usize,
}

/// What [`TreeSearch::choose`] found.
enum Choice {
    Lane(LaneAt),
    /// It looked into a tie, which may have put another frame first, so it must be asked again.
    HeapChanged,
}

/// A frame in the heap, by its best lane.
struct BestLane<'a> {
    bound: f64,
    frame: u32,
    /// Which lane it is. This is only known once `tie_winner` is.
    lane: u8,
    /// The item under that lane that would win a tie. It is looked up only when there is a tie.
    /// Until then, this is ahead of any other entry with its bound.
    tie_winner: Option<&'a IdEntry>,
}

impl BestLane<'_> {
    #[inline]
    fn compare(&self, other: &Self) -> Ordering {
        // Ties are rare and can be predicted. Which is greater cannot, and this way needs no branch
        // for it.
        if self.bound == other.bound {
            return self.break_tie(other);
        }
        if self.bound < other.bound {
            Ordering::Less
        } else {
            Ordering::Greater
        }
    }

    #[cold]
    fn break_tie(&self, other: &Self) -> Ordering {
        match (self.tie_winner, other.tie_winner) {
            (Some(ours), Some(theirs)) => ours.precedence(theirs),
            (ours, theirs) => theirs.is_some().cmp(&ours.is_some()),
        }
    }
}

ordered_by!(impl<'a> BestLane<'a>, BestLane::compare);

/// One bit for each lane that has `bound`.
#[inline]
fn lanes_at(bounds: &Lanes, bound: f64) -> u32 {
    let mut lanes = 0;
    for (lane, &value) in bounds.iter().enumerate() {
        lanes |= u32::from(value == bound) << lane;
    }
    lanes
}

/// The items that are awake, in order of score, found only as they are asked for.
pub(super) struct TreeSearch<'s, 'a> {
    filters: &'s HardFilters<'a>,
    evaluator: &'s ScoreEvaluator<'a>,
    frames: Vec<Frame>,
    /// One entry for each frame that has a lane left.
    best_lanes: BinaryHeap<BestLane<'a>>,
}

impl<'s, 'a> TreeSearch<'s, 'a> {
    /// About `wanted` items will be taken.
    pub(super) fn new(
        filters: &'s HardFilters<'a>,
        evaluator: &'s ScoreEvaluator<'a>,
        wanted: usize,
    ) -> Self {
        let frames = FANOUT + FRAMES_PER_WANTED * wanted.min(limits::PAGE);
        let mut search = Self {
            filters,
            evaluator,
            frames: Vec::with_capacity(frames),
            best_lanes: BinaryHeap::with_capacity(frames),
        };
        search.open(root_level(filters.items), 0);
        search
    }

    /// A frame's entry in the heap. `None` if all its lanes are taken.
    #[inline]
    fn best_lane_of(&self, frame: usize) -> Option<BestLane<'a>> {
        let bound = greatest(&self.frames[frame].bounds);
        (bound != TAKEN).then_some(BestLane {
            bound,
            frame: frame as u32,
            lane: 0,
            tie_winner: None,
        })
    }

    /// Adds the frame of a node.
    #[inline]
    fn open(&mut self, level: u8, node: u32) {
        let context = self.filters.context;
        let items_per_entry = 1 << (u32::from(level) * FANOUT.ilog2());
        let entries_in_level = u64::from(self.filters.items).div_ceil(items_per_entry);
        let children = entries_in_level.saturating_sub(u64::from(node) * FANOUT as u64);
        let children = FANOUT.min(children as usize);
        if level == 0 {
            context.trace.examine(children);
        }

        let block = Block::Node { level, node };
        let mut bounds = self.evaluator.bounds(block, Side::High);
        bounds[children..].fill(TAKEN);
        self.filters.prune(block, &mut bounds);
        let dormant = context.indexes.dormancy.mask(level.into(), node);
        if dormant != 0 {
            fill_lanes(&mut bounds, dormant, TAKEN);
        }
        let scored = if self.evaluator.has_exact_bounds {
            u16::MAX
        } else {
            0
        };
        self.frames.push(Frame {
            bounds,
            level,
            scored,
            node,
        });
        self.best_lanes
            .extend(self.best_lane_of(self.frames.len() - 1));
    }

    /// The best lane of all. The heap must not be empty.
    #[inline]
    fn choose(&mut self) -> Choice {
        let heap = self.best_lanes.as_slice();
        let best = &heap[0];
        let at = |lane: usize| {
            Choice::Lane(LaneAt {
                frame: best.frame as usize,
                lane,
            })
        };
        if best.tie_winner.is_some() {
            return at(best.lane.into());
        }
        let frame = &self.frames[best.frame as usize];
        let lanes = lanes_at(&frame.bounds, best.bound);
        let first_lane = lanes.trailing_zeros() as usize;

        // Opening a node early does no harm, but among many equal ones it would open them all. The
        // runner-up of a binary heap is one of the root's two children.
        let mut runners_up = heap[1..].iter().take(2);
        if lanes.is_power_of_two() && runners_up.all(|rival| rival.bound < best.bound) {
            return at(first_lane);
        }
        let Some((lane, winner)) = self.tie_winner(frame, lanes) else {
            return at(first_lane);
        };
        if let Some(mut best) = self.best_lanes.peek_mut() {
            best.lane = lane;
            best.tie_winner = Some(winner);
        }
        Choice::HeapChanged
    }

    /// Among `lanes`, which has a bit for each, the one with the item that wins a tie, and that
    /// item.
    fn tie_winner(&self, frame: &Frame, lanes: u32) -> Option<(u8, &'a IdEntry)> {
        let context = self.filters.context;
        let ids = &context.state.items.ids;
        let winner_under = |lane: usize| {
            let winner =
                context
                    .indexes
                    .tie_breaks
                    .winning_id(ids, frame.level, frame.child(lane))?;
            Some((lane as u8, winner))
        };
        let tied = (0..FANOUT).filter(|lane| lanes & (1 << lane) != 0);
        tied.filter_map(winner_under)
            .max_by(|(_, a), (_, b)| a.precedence(b))
    }

    /// In a search long enough to have left the cache, starts loading the node that is likely to be
    /// opened next.
    #[inline]
    fn prefetch_next(&self) {
        if self.frames.len() <= LONG_SEARCH {
            return;
        }
        let Some(best) = self.best_lanes.peek() else {
            return;
        };
        let frame = &self.frames[best.frame as usize];
        let lane = lanes_at(&frame.bounds, best.bound).trailing_zeros() as usize % FANOUT;
        if let Some(level) = frame.level.checked_sub(1) {
            self.evaluator.prefetch_node(level, frame.child(lane));
        }
    }

    /// Sets a lane of the best frame, and puts the frame back in its place.
    #[inline]
    fn set_bound(&mut self, at: LaneAt, bound: f64) {
        self.frames[at.frame].bounds[at.lane] = bound;
        match (self.best_lane_of(at.frame), self.best_lanes.peek_mut()) {
            (Some(next), Some(mut entry)) => *entry = next,
            (None, Some(entry)) => {
                PeekMut::pop(entry);
            }
            (_, None) => {}
        }
    }

    #[inline]
    pub(super) fn step(&mut self) -> Step {
        if self.best_lanes.is_empty() {
            return Step::End;
        }
        let Choice::Lane(at) = self.choose() else {
            return Step::NotYet;
        };
        let frame = &self.frames[at.frame];
        let child = frame.child(at.lane);
        if let Some(level_below) = frame.level.checked_sub(1) {
            self.set_bound(at, TAKEN);
            self.prefetch_next();
            self.open(level_below, child);
            return Step::NotYet;
        }

        let item = ItemOrd::new(child);
        let lane_bit = 1 << at.lane;
        if frame.scored & lane_bit == 0 {
            // The bound gives way to the score, with which the item competes again.
            self.frames[at.frame].scored |= lane_bit;
            let may_be_allowed = self.filters.may_allow(item);
            self.set_bound(
                at,
                if may_be_allowed {
                    self.evaluator.score(item)
                } else {
                    TAKEN
                },
            );
            return Step::NotYet;
        }
        let key = frame.bounds[at.lane];
        self.set_bound(at, TAKEN);
        Step::Found(Ranked { item, key })
    }
}
