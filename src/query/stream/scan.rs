//! The best items of a mask, by one pass over it.
//!
//! The pass goes down the rank trees depth first, and compares sixteen bounds at a time with the
//! worst score that it is keeping, which is its floor. It puts off reading the items themselves,
//! and reads the most promising first. So it skips most of what a tree search would, without the
//! cost of keeping everything else in order, and at worst it reads each column once.

use super::Ranked;
use super::keeper::{Best, Keeper};
use super::shuffle::{Permutation, Shuffle};
use crate::index::{FANOUT, LaneMask, Side, items_under, root_level};
use crate::lockfree::{at_least, widest};
use crate::model::{ItemMask, ItemOrd, Ordinal, set_bits};
use crate::query::context::QueryContext;
use crate::query::evaluator::{Block, ScoreEvaluator};

/// Under a costly score, and a node of 256 items, this many or fewer are scored without a look at
/// the bounds.
const FEW_OF_256: u32 = 6;
/// Of sixteen neighbours, this many or fewer are scored together with others.
const FEW_OF_16: u32 = 4;
/// If more than this many of sixteen neighbouring nodes are promising, none is put off.
const MOST_PUT_OFF: u32 = 6;
/// How many bottom nodes have their cache misses overlapped.
const PREFETCHED: usize = 16;
/// What part of the waiting nodes is visited at once, while more are being found and afterwards.
const EARLY_DIVISOR: usize = 16;
const LATE_DIVISOR: usize = 3;
/// How many scattered items have their cache misses overlapped.
const GATHERED: usize = 2 * FANOUT;

/// A node of sixteen items, with a score that none of them is above.
#[derive(Clone, Copy)]
struct BottomNode {
    node: u32,
    bound: f64,
}

/// One pass.
struct Scan<'s, 'a, K> {
    context: &'a QueryContext<'a>,
    evaluator: &'s ScoreEvaluator<'a>,
    mask: &'s ItemMask,
    keeper: K,
    /// Whether the score is more than a column, so that it pays to score scattered items together.
    is_costly: bool,
    /// Whether the mask's items are awake, so that the bounds and the tie-breakers speak for them.
    are_awake: bool,
    /// Bottom nodes that have been put off. The floor may rise above them before their turn.
    waiting: Vec<BottomNode>,
    /// When there are this many of those, the most promising are visited.
    next_visits: usize,
    /// A ring of the bottom nodes that are on their way from memory, and the place of the oldest.
    loading: [Option<BottomNode>; PREFETCHED],
    next_loading: usize,
    /// Scattered items that wait to be scored together.
    gathered: Vec<ItemOrd>,
}

impl<K: Keeper> Scan<'_, '_, K> {
    /// Whether an item under an entry of `level` could be kept, if none scores above `bound`.
    #[inline]
    fn has_place_for(&self, bound: f64, level: u8, entry: u32) -> bool {
        let bar = self.keeper.bar();
        bar.is_in_reach(self.context, bound, level, entry)
    }

    /// Looks under a node whose children are of `level`.
    fn visit(&mut self, level: u8, node: u32) {
        match level {
            0 => self.visit_items(node),
            1 => widest(
                #[inline(always)]
                || self.visit_bottom_nodes(node),
            ),
            _ => self.visit_upper_nodes(level, node),
        }
    }

    fn visit_upper_nodes(&mut self, level: u8, node: u32) {
        if self.context.check_time() {
            return;
        }
        let bounds = self
            .evaluator
            .bounds(Block::Node { level, node }, Side::High);
        // Later items go first, since they are usually newer, and so win ties. Near the root, the
        // most promising do. Both raise the floor sooner.
        let mut lanes: [usize; FANOUT] = std::array::from_fn(|at| FANOUT - 1 - at);
        if level > 2 {
            lanes.sort_by(|&a, &b| bounds[b].total_cmp(&bounds[a]));
        } else {
            for lane in set_bits(at_least(&bounds, self.keeper.bar().floor).into()) {
                let child = node * FANOUT as u32 + lane;
                self.evaluator.prefetch_node(1, child);
                self.context.indexes.tie_breaks.prefetch_children(child);
            }
        }

        for lane in lanes {
            let child = node * FANOUT as u32 + lane as u32;
            if bounds[lane] >= self.keeper.bar().floor
                && self.mask.has_any_in(items_under(level - 1, child))
                && self.has_place_for(bounds[lane], level, child)
            {
                self.visit(level - 1, child);
            }
        }
    }

    #[inline(always)]
    fn visit_bottom_nodes(&mut self, node: u32) {
        let first = node * FANOUT as u32;
        let of_children = self.mask.sixteens(node);
        let mut occupied: LaneMask = 0;
        for (lane, &of_child) in of_children.iter().enumerate() {
            occupied |= LaneMask::from(of_child != 0) << lane;
        }
        let items = || -> u32 { of_children.iter().map(|bits| bits.count_ones()).sum() };
        if self.is_costly && items() <= FEW_OF_256 {
            for lane in set_bits(occupied.into()) {
                self.gather(first + lane);
            }
            return;
        }

        let bounds = self
            .evaluator
            .bounds(Block::Node { level: 1, node }, Side::High);
        let promising = occupied & at_least(&bounds, self.keeper.bar().floor);
        // Where the bounds rule out little, memory is quickest read in order.
        let is_dense = promising.count_ones() > MOST_PUT_OFF;
        for lane in set_bits(promising.into()) {
            let node = first + lane;
            let bound = bounds[lane as usize];
            if !self.has_place_for(bound, 1, node) {
                continue;
            }
            if is_dense {
                self.visit_soon(BottomNode { node, bound });
            } else {
                self.waiting.push(BottomNode { node, bound });
            }
        }
        if self.waiting.len() >= self.next_visits {
            self.visit_waiting(self.keeper.count().max(self.waiting.len() / EARLY_DIVISOR));
        }
    }

    /// Visits the `most` waiting nodes that have the greatest bounds, and drops those of the others
    /// that have lost their chance by then.
    fn visit_waiting(&mut self, most: usize) {
        let mut waiting = std::mem::take(&mut self.waiting);
        let first = waiting.len().saturating_sub(most);
        if first > 0 {
            waiting.select_nth_unstable_by(first, |a, b| a.bound.total_cmp(&b.bound));
        }
        for next in &waiting[first..] {
            if self.context.out_of_time() {
                break;
            }
            if self.has_place_for(next.bound, 1, next.node) {
                self.visit_soon(*next);
            }
        }
        self.catch_up();
        waiting.truncate(first);
        waiting.retain(|next| self.has_place_for(next.bound, 1, next.node));
        self.next_visits = 2 * waiting.len().max(self.keeper.count());
        self.waiting = waiting;
    }

    /// Starts loading a bottom node, and visits one that should have arrived by now.
    #[inline(always)]
    fn visit_soon(&mut self, next: BottomNode) {
        self.evaluator.prefetch_node(0, next.node);
        if let Some(arrived) = self.loading[self.next_loading].replace(next) {
            self.visit_arrived(arrived);
        }
        self.next_loading = (self.next_loading + 1) % PREFETCHED;
    }

    #[inline(always)]
    fn visit_arrived(&mut self, arrived: BottomNode) {
        // The floor may have risen meanwhile.
        if arrived.bound >= self.keeper.bar().floor {
            self.visit_items(arrived.node);
        }
    }

    /// Offers the items of all nodes that have been chosen for a visit.
    fn catch_up(&mut self) {
        for arrived in std::mem::take(&mut self.loading).into_iter().flatten() {
            self.visit_arrived(arrived);
        }
        self.score_gathered();
    }

    #[inline(always)]
    fn visit_items(&mut self, node: u32) {
        let lanes = self.mask.sixteen(node);
        if lanes == 0 || (self.is_costly && lanes.count_ones() <= FEW_OF_16) {
            return self.gather(node);
        }
        let bounds = self
            .evaluator
            .bounds(Block::Node { level: 0, node }, Side::High);
        self.context.trace.examine(lanes.count_ones() as usize);
        let floor = self.keeper.bar().floor;
        let mut promising = lanes & at_least(&bounds, floor);
        if promising == 0 {
            return;
        }
        // One look at the node's tie-breaker usually settles all of its ties.
        if self.are_awake && !self.has_place_for(floor, 1, node) {
            promising &= at_least(&bounds, floor.next_up());
        }
        for lane in set_bits(promising.into()) {
            let item = ItemOrd::new(node * FANOUT as u32 + lane);
            self.keeper.offer(item, bounds[lane as usize]);
        }
    }

    /// Puts the items of a bottom node with those that wait.
    #[inline]
    fn gather(&mut self, node: u32) {
        for lane in set_bits(self.mask.sixteen(node).into()) {
            self.add_gathered(ItemOrd::new(node * FANOUT as u32 + lane));
        }
    }

    #[inline]
    fn add_gathered(&mut self, item: ItemOrd) {
        self.evaluator.prefetch(item);
        self.gathered.push(item);
        if self.gathered.len() == GATHERED {
            self.score_gathered();
        }
    }

    fn score_gathered(&mut self) {
        let mut gathered = std::mem::take(&mut self.gathered);
        for some in gathered.chunks(FANOUT) {
            let mut items = [some[0]; FANOUT];
            items[..some.len()].copy_from_slice(some);
            let bounds = self.evaluator.bounds(Block::Items(&items), Side::High);
            self.context.trace.examine(some.len());
            let lanes = (LaneMask::MAX >> (FANOUT - some.len()))
                & at_least(&bounds, self.keeper.bar().floor);
            for lane in set_bits(lanes.into()) {
                let item = items[lane as usize];
                let bound = bounds[lane as usize];
                // The node's tie-breaker is likelier to be in cache than the item.
                if !self.are_awake || self.has_place_for(bound, 1, item.get() / FANOUT as u32) {
                    self.keeper.offer(item, bound);
                }
            }
        }
        gathered.clear();
        self.gathered = gathered;
    }
}

/// Offers `keeper` every item of `mask` that it could keep, with its upper bound. For most formulas
/// that is its score. It stops once time is out.
pub(super) fn offer_by_score<'a, K: Keeper>(
    context: &'a QueryContext<'a>,
    evaluator: &ScoreEvaluator<'a>,
    mask: &ItemMask,
    keeper: K,
) -> K {
    let count = keeper.count();
    let mut scan = Scan {
        context,
        evaluator,
        mask,
        keeper,
        is_costly: evaluator.as_column().is_none(),
        are_awake: true,
        waiting: Vec::new(),
        next_visits: 2 * count,
        loading: [None; PREFETCHED],
        next_loading: 0,
        gathered: Vec::with_capacity(GATHERED),
    };
    let mut awake;
    let mut dormant = None;
    if context.sees_dormant {
        awake = mask.clone();
        context.indexes.dormancy.remove_from(&mut awake);
        dormant.insert(mask.clone()).subtract(&awake);
        scan.mask = &awake;
    }
    scan.visit(root_level(mask.capacity()), 0);
    while !scan.waiting.is_empty() && !context.has_expired() {
        scan.visit_waiting(count.max(scan.waiting.len() / LATE_DIVISOR));
    }
    scan.catch_up();
    if let Some(dormant) = &dormant {
        scan.mask = dormant;
        scan.are_awake = false;
        let nodes = 0..mask.capacity().div_ceil(FANOUT as u32);
        for node in nodes.take_while(|_| !context.out_of_time()) {
            scan.visit_items(node);
        }
    }
    scan.score_gathered();
    scan.keeper
}

/// The first `count` items of `mask` in the order of a permutation, with the first last.
pub(super) fn best_by_shuffle<'a>(
    context: &'a QueryContext<'a>,
    order: Permutation,
    mask: &ItemMask,
    count: usize,
) -> Vec<Ranked> {
    let mut best = Best::new(context, count);
    let items = mask.len();
    // A walk passes size / items places for each item that it finds.
    if items.saturating_mul(items) <= order.size().saturating_mul(count as u64) {
        context.trace.examine(items as usize);
        for item in mask.iter().take_while(|_| !context.out_of_time()) {
            best.offer(item, order.key(item));
        }
    } else {
        let in_time = Shuffle::new(order).take_while(|_| !context.out_of_time());
        for ranked in in_time
            .filter(|ranked| mask.contains(ranked.item))
            .take(count)
        {
            context.trace.examine(1);
            best.offer(ranked.item, ranked.key);
        }
    }
    best.into_worst_first()
}
