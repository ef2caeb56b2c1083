//! The exact top of any score, by best-first search of the rank trees.
//!
//! A frame holds bounds for the sixteen children of a node. The child with the greatest bound in
//! any frame is opened next, so an item comes out only once nothing unopened could beat it.

use super::{Ranked, ordered_by};
use crate::index::{Column, FANOUT, Lanes, Side, fill_lanes, greatest, root_level};
use crate::model::{ItemBitmap, ItemOrd, Ordinal, limits};
use crate::query::evaluator::{Block, ScoreEvaluator};
use crate::query::filters::HardFilters;
use crate::state::IdEntry;
use std::cmp::Ordering;
use std::collections::BinaryHeap;
use std::collections::binary_heap::PeekMut;

/// The bound of a lane that has been opened, or that has nothing under it.
const TAKEN: f64 = f64::NEG_INFINITY;
/// Passing over an item in the trees costs about as much as scoring this many from a bitmap.
const TREE_COST: u64 = 40;
/// A search with more frames than this has probably left the processor's cache.
const LONG_SEARCH: usize = 512;
/// How many items of a large bitmap are scored at first, for each that is wanted. An item shares
/// its ceiling with fifteen others, so about that many are read for each one found.
const SHORTLISTED_PER_WANTED: usize = if cfg!(test) { 1 } else { FANOUT * 3 / 2 };

/// A shortlist is never sized for more items than this.
const MOST_WANTED: usize = 1 << 20;
/// About how many frames are opened for each item that is found.
const FRAMES_PER_WANTED: usize = 3;

/// Sixteen nodes or items that the search has reached, with an upper bound on the score under each.
struct Frame {
    bounds: Lanes,
    /// The level of the children, where 0 is items.
    level: u8,
    /// One bit for each lane whose bound is known to be the item's score.
    scored: u16,
    /// Whether `node` is a place in [`TopKSearch::gathered`], not a node of the trees.
    is_gathered: bool,
    node: u32,
}

/// One lane of one frame.
#[derive(Clone, Copy)]
struct LaneAt {
    frame: usize,
    lane: usize,
}

/// What [`TopKSearch::choose`] found.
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

/// The allowed items in order of score, found only as they are asked for.
///
/// The trees leave out dormant items. If the query may return those, it scores each of them.
///
/// It works in one of three ways:
///
/// - With no bitmap, or a large one, it descends the columns' trees.
/// - With a small bitmap, it "gathers" the items into frames of their own and scores them all. It
///   also starts over in this way if the trees give too many items that the bitmap lacks.
/// - When it gathers many items under one column, it scores only a shortlist of the likeliest. The
///   rest are set aside until the shortlist has nothing left that is sure to beat them.
pub(in crate::query) struct TopKSearch<'s, 'a> {
    filters: &'s HardFilters<'a>,
    evaluator: &'s ScoreEvaluator<'a>,
    /// While the trees are searched, the bitmap that items must be in.
    within: Option<&'s ItemBitmap>,
    /// How many more items may be passed over before the bitmap is scored instead.
    misses_left: u64,
    /// How many of a large bitmap's items are scored at first.
    shortlist: usize,
    set_aside: Option<SetAside>,
    /// How many ordinals there were when the search began.
    items: u32,
    frames: Vec<Frame>,
    gathered: Vec<[ItemOrd; FANOUT]>,
    /// One entry for each frame that has a lane left.
    best_lanes: BinaryHeap<BestLane<'a>>,
}

/// The items of a bitmap that did not make the shortlist.
struct SetAside {
    items: Vec<ItemOrd>,
    /// None of them scores above this.
    ceiling: f64,
}

impl<'s, 'a> TopKSearch<'s, 'a> {
    fn empty(
        filters: &'s HardFilters<'a>,
        evaluator: &'s ScoreEvaluator<'a>,
        frames: usize,
    ) -> Self {
        let items = filters.context.state.items.ids.len();
        Self {
            filters,
            evaluator,
            within: None,
            misses_left: 0,
            shortlist: usize::MAX / 2,
            set_aside: None,
            items,
            frames: Vec::with_capacity(frames),
            gathered: Vec::new(),
            best_lanes: BinaryHeap::with_capacity(frames),
        }
    }

    /// Every allowed item. About `wanted` will be taken. An item may come twice.
    pub(in crate::query) fn new(
        filters: &'s HardFilters<'a>,
        evaluator: &'s ScoreEvaluator<'a>,
        wanted: usize,
    ) -> Self {
        Self::within(filters, evaluator, wanted, filters.within())
    }

    /// The allowed items in `within`.
    pub(in crate::query) fn within(
        filters: &'s HardFilters<'a>,
        evaluator: &'s ScoreEvaluator<'a>,
        wanted: usize,
        within: Option<&'s ItemBitmap>,
    ) -> Self {
        let expected_frames = FANOUT + FRAMES_PER_WANTED * wanted.min(limits::PAGE);
        let mut search = Self::empty(filters, evaluator, expected_frames);
        search.shortlist = wanted.clamp(1, MOST_WANTED) * SHORTLISTED_PER_WANTED;
        if let Some(bitmap) = within {
            let len = bitmap.len();
            // The trees would pass over all / len items for each one found.
            if len.saturating_mul(len) <= TREE_COST * wanted as u64 * u64::from(search.items) {
                search.gather(bitmap.iter());
                return search;
            }
            search.within = within;
            search.misses_left = len / TREE_COST;
        }
        search.open(root_level(search.items), 0);
        if filters.context.sees_dormant {
            let dormancy = &filters.context.indexes.dormancy;
            let expired = dormancy.expired_after(filters.context.now, search.items);
            let wanted = expired.filter(|&item| within.is_none_or(|bitmap| bitmap.contains(item)));
            search.add_frames(wanted.collect());
        }
        search
    }

    /// The `count` best allowed items in `within`.
    pub(in crate::query) fn best(
        filters: &'s HardFilters<'a>,
        evaluator: &'s ScoreEvaluator<'a>,
        count: usize,
        within: Option<&'s ItemBitmap>,
    ) -> impl Iterator<Item = ItemOrd> {
        let search = Self::within(filters, evaluator, count, within);
        search.take(count).map(|ranked| ranked.item)
    }

    /// The allowed ones among `items`.
    #[cfg(feature = "text")]
    pub(in crate::query) fn among(
        filters: &'s HardFilters<'a>,
        evaluator: &'s ScoreEvaluator<'a>,
        items: impl Iterator<Item = ItemOrd>,
    ) -> Self {
        let mut search = Self::empty(filters, evaluator, 0);
        search.gather(items);
        search
    }

    /// Keeps the `items` whose nodes have the greatest ceilings, and sets the rest aside unread.
    fn shortlist(&mut self, column: &Column, items: &mut Vec<ItemOrd>) {
        let mut sample: Vec<f64> = items
            .iter()
            .step_by(FANOUT)
            .map(|&item| column.ceiling(item))
            .collect();
        let (_, &mut floor, _) =
            sample.select_nth_unstable_by(self.shortlist / FANOUT, |a, b| b.total_cmp(a));
        let mut rest = vec![ItemOrd::default(); items.len()];
        let mut kept = 0;
        // Each item is written to both lists, since a branch here could not be predicted.
        for at in 0..items.len() {
            let item = items[at];
            items[kept] = item;
            rest[at - kept] = item;
            kept += usize::from(column.ceiling(item) > floor);
        }
        rest.truncate(items.len() - kept);
        items.truncate(kept);
        self.set_aside = Some(SetAside {
            items: rest,
            ceiling: floor,
        });
    }

    /// Starts over, with a frame for every sixteen of `items`.
    fn gather(&mut self, source: impl Iterator<Item = ItemOrd>) {
        let mut items = Vec::with_capacity(source.size_hint().0 + FANOUT);
        // A bitmap is much quicker to fold than to step through, as a `for` loop would.
        source.for_each(|item| items.push(item));
        let context = self.filters.context;
        let dormancy = &context.indexes.dormancy;
        if !context.sees_dormant && dormancy.has_any() {
            items.retain(|&item| !dormancy.has(item));
        }
        // A ceiling says nothing of a dormant item.
        if let Some(column) = self.evaluator.as_column()
            && !context.sees_dormant
            && items.len() > 2 * self.shortlist
        {
            self.shortlist(column, &mut items);
        }
        self.within = None;
        self.frames.clear();
        self.add_frames(items);
    }

    fn add_frames(&mut self, mut items: Vec<ItemOrd>) {
        let count = items.len();
        items.resize(count.next_multiple_of(FANOUT), ItemOrd::default());
        let first = self.gathered.len();
        self.gathered.extend(items.as_chunks::<FANOUT>().0);
        self.frames.reserve(self.gathered.len() - first);
        for (node, items) in self.gathered.iter().enumerate().skip(first) {
            for &item in self.gathered.get(node + 2).into_iter().flatten() {
                self.evaluator.prefetch(item);
            }
            let items_left = count - (node - first) * FANOUT;
            self.frames
                .push(self.frame(Block::Items(items), items_left, node as u32));
        }
        self.best_lanes = (0..self.frames.len())
            .filter_map(|frame| self.best_lane_of(frame))
            .collect();
    }

    /// The frame of a block in which only the first `children` lanes are in use.
    #[inline]
    fn frame(&self, block: Block<'_>, children: usize, node: u32) -> Frame {
        let mut bounds = self.evaluator.bounds(block, Side::High);
        bounds[children.min(FANOUT)..].fill(TAKEN);
        self.filters.prune(block, &mut bounds);
        let level = match block {
            Block::Node { level, node } => {
                let dormant = self
                    .filters
                    .context
                    .indexes
                    .dormancy
                    .mask(level.into(), node);
                if dormant != 0 {
                    fill_lanes(&mut bounds, dormant, TAKEN);
                }
                level
            }
            Block::Items(_) => 0,
        };
        Frame {
            bounds,
            level,
            scored: if self.evaluator.has_exact_bounds {
                u16::MAX
            } else {
                0
            },
            is_gathered: matches!(block, Block::Items(_)),
            node,
        }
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

    /// Adds the frame of a node of the trees.
    #[inline]
    fn open(&mut self, level: u8, node: u32) {
        let items_per_entry = 1 << (u32::from(level) * FANOUT.ilog2());
        let entries_in_level = u64::from(self.items).div_ceil(items_per_entry);
        let children = entries_in_level.saturating_sub(u64::from(node) * FANOUT as u64);
        self.frames
            .push(self.frame(Block::Node { level, node }, children as usize, node));
        self.best_lanes
            .extend(self.best_lane_of(self.frames.len() - 1));
    }

    /// The item, or the node of the level below, that a lane stands for.
    #[inline]
    fn child(&self, frame: &Frame, lane: usize) -> u32 {
        if frame.is_gathered {
            self.gathered[frame.node as usize][lane].get()
        } else {
            frame.node * FANOUT as u32 + lane as u32
        }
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
                    .winning_id(ids, frame.level, self.child(frame, lane))?;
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
            self.evaluator.prefetch_node(level, self.child(frame, lane));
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

    /// Notes that the trees gave an item that `bitmap` lacks. After too many, the filter must be at
    /// odds with the score, so the search starts over from the bitmap.
    #[inline]
    fn note_miss(&mut self, bitmap: &ItemBitmap) {
        match self.misses_left.checked_sub(1) {
            Some(misses_left) => self.misses_left = misses_left,
            None => self.gather(bitmap.iter()),
        }
    }
}

impl Iterator for TopKSearch<'_, '_> {
    type Item = Ranked;

    fn next(&mut self) -> Option<Ranked> {
        while !self.filters.context.out_of_time() {
            let best_bound = self.best_lanes.peek().map_or(TAKEN, |best| best.bound);
            if let Some(set_aside) = self
                .set_aside
                .take_if(|set_aside| best_bound <= set_aside.ceiling)
            {
                self.add_frames(set_aside.items);
            }
            if self.best_lanes.is_empty() {
                break;
            }
            let Choice::Lane(at) = self.choose() else {
                continue;
            };
            let frame = &self.frames[at.frame];
            let child = self.child(frame, at.lane);

            if let Some(level_below) = frame.level.checked_sub(1) {
                self.set_bound(at, TAKEN);
                self.prefetch_next();
                self.open(level_below, child);
                continue;
            }
            let item = ItemOrd::new(child);
            let lane_bit = 1 << at.lane;
            if frame.scored & lane_bit == 0 {
                // The bound gives way to the score, with which the item competes again.
                self.frames[at.frame].scored |= lane_bit;
                self.set_bound(at, self.evaluator.score(item));
                continue;
            }
            let key = frame.bounds[at.lane];
            self.set_bound(at, TAKEN);
            if let Some(bitmap) = self.within
                && !bitmap.contains(item)
            {
                self.note_miss(bitmap);
            } else if self.filters.allows(item) {
                return Some(Ranked { item, key });
            }
        }
        None
    }
}
