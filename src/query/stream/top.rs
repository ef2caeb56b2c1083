//! The exact top of any score, by best-first search of the rank trees.
//!
//! A frame holds bounds for the sixteen children of a node. The child with the greatest bound in
//! any frame is opened next, so an item comes out only once nothing unopened could beat it.

use super::{Ranked, ordered_by};
use crate::index::{Column, FANOUT, Lanes, Side, greatest, root_level};
use crate::model::{ItemBitmap, ItemOrd, Ordinal};
use crate::query::evaluator::{Block, ScoreEvaluator};
use crate::query::filters::HardFilters;
use crate::state::IdEntry;
use std::cmp::Ordering;
use std::collections::BinaryHeap;
use std::collections::binary_heap::PeekMut;

const TAKEN: f64 = f64::NEG_INFINITY;
/// Passing over an item in the trees costs about as much as scoring this many from a bitmap.
const TREE_COST: u64 = 40;
/// In frames.
const LONG_SEARCH: usize = 512;

struct Frame {
    bounds: Lanes,
    /// The level of the children, where 0 is items.
    level: u8,
    /// The lanes whose bound is known to be the item's score.
    scored: u16,
    /// Whether `node` is a place in [`TopKSearch::gathered`], not a node of the trees.
    gathered: bool,
    node: u32,
}

/// A frame in the heap, by its best lane.
struct BestLane<'a> {
    bound: f64,
    frame: u32,
    lane: u8,
    /// Who under that lane would win a tie. Looked up only when there is one; until then, the
    /// lead is ahead of any other with its bound.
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
    bounds.iter().enumerate().fold(0, |lanes, (lane, &value)| {
        lanes | u32::from(value == bound) << lane
    })
}

pub(in crate::query) struct TopKSearch<'s, 'a> {
    filters: &'s HardFilters<'a>,
    evaluator: &'s ScoreEvaluator<'a>,
    /// While the trees are searched, the bitmap that items must be in.
    within: Option<&'s ItemBitmap>,
    /// How many more items may be passed over before the bitmap is scored instead.
    patience: u64,
    /// How many of a large bitmap's items are scored at first.
    shortlist: usize,
    /// The others, and a score that none of them is above.
    set_aside: Option<(f64, Vec<ItemOrd>)>,
    items: u32,
    frames: Vec<Frame>,
    gathered: Vec<[ItemOrd; FANOUT]>,
    best_lanes: BinaryHeap<BestLane<'a>>,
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
            patience: 0,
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
        let mut top = Self::empty(filters, evaluator, 16 + 3 * wanted.min(1024));
        // An item shares its ceiling with fifteen others, so about that many are read for each one
        // found.
        top.shortlist = wanted.clamp(1, 1 << 20) * if cfg!(test) { 1 } else { FANOUT * 3 / 2 };
        match within.map(|bitmap| (bitmap, bitmap.len())) {
            // The trees would pass over all/len items for each one found.
            Some((bitmap, len))
                if len.saturating_mul(len) <= TREE_COST * wanted as u64 * u64::from(top.items) =>
            {
                top.gather(bitmap.iter());
            }
            sized => {
                top.within = within;
                top.patience = sized.map_or(0, |(_, len)| len / TREE_COST);
                top.open(root_level(top.items), 0);
            }
        }
        top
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
        let mut top = Self::empty(filters, evaluator, 0);
        top.gather(items);
        top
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
        self.set_aside = Some((floor, rest));
    }

    /// Starts over, with a frame for every sixteen of `items`.
    fn gather(&mut self, source: impl Iterator<Item = ItemOrd>) {
        // A bitmap is much quicker to fold than to step through.
        let mut items = Vec::with_capacity(source.size_hint().0 + FANOUT);
        for item in source {
            items.push(item);
        }
        if let Some(column) = self
            .evaluator
            .as_column()
            .filter(|_| items.len() > 2 * self.shortlist)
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
            self.frames.push(self.frame(
                Block::Items(items),
                count - (node - first) * FANOUT,
                node as u32,
            ));
        }
        self.best_lanes = (0..self.frames.len())
            .filter_map(|frame| self.lead(frame))
            .collect();
    }

    #[inline]
    fn frame(&self, place: Block<'_>, children: usize, node: u32) -> Frame {
        let mut bounds = self.evaluator.bounds(place, Side::High);
        bounds[children.min(FANOUT)..].fill(TAKEN);
        self.filters.prune(place, &mut bounds);
        let (level, gathered) = if let Block::Node { level, .. } = place {
            (level, false)
        } else {
            (0, true)
        };
        Frame {
            bounds,
            level,
            scored: if self.evaluator.has_exact_bounds {
                u16::MAX
            } else {
                0
            },
            gathered,
            node,
        }
    }

    #[inline]
    fn lead(&self, frame: usize) -> Option<BestLane<'a>> {
        let bound = greatest(&self.frames[frame].bounds);
        (bound != TAKEN).then_some(BestLane {
            bound,
            frame: frame as u32,
            lane: 0,
            tie_winner: None,
        })
    }

    #[inline]
    fn open(&mut self, level: u8, node: u32) {
        let entries = u64::from(self.items).div_ceil(1 << (u32::from(level) * FANOUT.ilog2()));
        self.frames.push(self.frame(
            Block::Node { level, node },
            entries.saturating_sub(u64::from(node) * FANOUT as u64) as usize,
            node,
        ));
        self.best_lanes.extend(self.lead(self.frames.len() - 1));
    }

    /// The item, or the node of the level below, that a lane stands for.
    #[inline]
    fn child(&self, frame: &Frame, lane: usize) -> u32 {
        if frame.gathered {
            self.gathered[frame.node as usize][lane].get()
        } else {
            frame.node * FANOUT as u32 + lane as u32
        }
    }

    /// The best frame and lane, or `None` if a tie had to be looked into first.
    #[inline]
    fn choose(&mut self) -> Option<(usize, usize)> {
        let best_lanes = self.best_lanes.as_slice();
        let lead = &best_lanes[0];
        let frame = &self.frames[best_lanes[0].frame as usize];
        if lead.tie_winner.is_some() {
            return Some((lead.frame as usize, lead.lane.into()));
        }
        let lanes = lanes_at(&frame.bounds, lead.bound);
        // Opening a node early does no harm, but among many equal ones it would open them all.
        if lanes.is_power_of_two()
            && best_lanes[1..]
                .iter()
                .take(2)
                .all(|rival| rival.bound < lead.bound)
        {
            return Some((lead.frame as usize, lanes.trailing_zeros() as usize));
        }
        let context = self.filters.context;
        let tie_winner = |lane: usize| {
            Some((
                lane as u8,
                context.indexes.tie_breaks.winning_id(
                    &context.state.items.ids,
                    frame.level,
                    self.child(frame, lane),
                )?,
            ))
        };
        let best = (0..FANOUT)
            .filter(|lane| lanes >> lane & 1 == 1)
            .filter_map(tie_winner)
            .max_by(|a, b| a.1.precedence(b.1));
        let Some((lane, row)) = best else {
            return Some((lead.frame as usize, lanes.trailing_zeros() as usize));
        };
        let mut lead = self.best_lanes.peek_mut()?;
        lead.lane = lane;
        lead.tie_winner = Some(row);
        None
    }

    /// In a search long enough to have left the cache, starts loading the node that is likely to be
    /// opened next.
    #[inline]
    fn prefetch_next(&self) {
        let Some(lead) = self
            .best_lanes
            .peek()
            .filter(|_| self.frames.len() > LONG_SEARCH)
        else {
            return;
        };
        let frame = &self.frames[lead.frame as usize];
        let lane = lanes_at(&frame.bounds, lead.bound).trailing_zeros() as usize % FANOUT;
        if let Some(level) = frame.level.checked_sub(1) {
            self.evaluator.prefetch_node(level, self.child(frame, lane));
        }
    }

    /// Sets a lane of the best frame, and puts the frame back in its place.
    #[inline]
    fn settle(&mut self, frame: usize, lane: usize, bound: f64) {
        self.frames[frame].bounds[lane] = bound;
        match (self.lead(frame), self.best_lanes.peek_mut()) {
            (Some(lead), Some(mut best)) => *best = lead,
            (None, Some(best)) => drop(PeekMut::pop(best)),
            (_, None) => {}
        }
    }
}

impl Iterator for TopKSearch<'_, '_> {
    type Item = Ranked;

    fn next(&mut self) -> Option<Ranked> {
        while !self.filters.context.out_of_time() {
            let best = self.best_lanes.peek().map_or(TAKEN, |lead| lead.bound);
            if let Some((_, rest)) = self.set_aside.take_if(|(floor, _)| best <= *floor) {
                self.add_frames(rest);
            }
            if self.best_lanes.is_empty() {
                break;
            }
            let Some((at, lane)) = self.choose() else {
                continue;
            };
            let frame = &self.frames[at];
            let child = self.child(frame, lane);
            let key = frame.bounds[lane];
            let level = frame.level;
            if level == 0 && frame.scored >> lane & 1 == 0 {
                self.frames[at].scored |= 1 << lane;
                self.settle(at, lane, self.evaluator.score(ItemOrd::new(child)));
                continue;
            }
            self.settle(at, lane, TAKEN);
            match self.within {
                _ if level > 0 => {
                    self.prefetch_next();
                    self.open(level - 1, child);
                }
                // The filter is at odds with the score, and keeps mostly low items.
                Some(bitmap) if !bitmap.contains(ItemOrd::new(child)) => {
                    match self.patience.checked_sub(1) {
                        Some(patience) => self.patience = patience,
                        None => self.gather(bitmap.iter()),
                    }
                }
                _ if self.filters.allows(ItemOrd::new(child)) => {
                    return Some(Ranked {
                        item: ItemOrd::new(child),
                        key,
                    });
                }
                _ => {}
            }
        }
        None
    }
}
