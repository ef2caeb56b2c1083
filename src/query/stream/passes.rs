//! A scan, as a series of passes over the items that have yet to be given.

use super::keeper::Best;
use super::planned::Keys;
use super::planner::{Among, Order, Request};
use super::quota::{GroupIndex, Quota, Witnesses};
use super::scan::{best_by_shuffle, offer_by_score};
use super::{HeapEntry, Ranked};
use crate::model::{ItemMask, ItemOrd};
use crate::query::exclusions::{Exclusions, Group, GroupLimit};
use crate::query::trace::Method;
use std::collections::BinaryHeap;

/// A pass that follows a used-up one finds this many times as many items, up to [`LARGEST_PASS`].
/// A quota that proves too small grows by as much.
const GROWTH: usize = 4;
const LARGEST_PASS: usize = 1 << 15;
const LARGEST_PASS_UNDER_CAPS: usize = 1 << 11;
/// While a pass's items are given, filled groups are taken out once for this many of them.
const GROUPS_REMOVED_EVERY: usize = if cfg!(test) { 4 } else { 256 };
/// A pass is crowded if it had this many items for each place that it filled under a cap, though
/// what remained could have made [`MANY_GROUPS`] groups of that size.
const CROWDED: usize = if cfg!(test) { 2 } else { 16 };
const MANY_GROUPS: u64 = if cfg!(test) { 2 } else { 8 };
/// A quota is this much above its cap: one item in case another is refused, and the witness.
const QUOTA_MARGIN: usize = 2;

/// A scan, which makes another pass whenever the items of the last have been taken.
pub(super) struct Passes<'a> {
    /// The items that have yet to be given.
    remaining: ItemMask,
    /// What the last pass found, with the best last.
    found: Vec<Ranked>,
    /// Where that pass ends. No item that it did not find, and that is wanted, is ahead of this.
    last_found: Option<Ranked>,
    /// Where passes find only bounds, the items that have been scored and wait for their turn.
    scored: BinaryHeap<HeapEntry<'a>>,
    /// How many items the last pass looked for. Zero before the first.
    count: usize,
    /// Whether it found all that are wanted, provided that its witnesses' groups get filled.
    is_finished: bool,
    /// How many filled groups have been taken out of `remaining`.
    groups_removed: usize,
    /// How many of those had been before the last pass.
    groups_before_pass: usize,
    /// How many items remained before it, if a cap had refused any by then.
    items_before_pass: Option<u64>,
    /// Once a pass has been crowded, the most items of one group that a pass keeps.
    per_group: Option<usize>,
    /// Those of the last pass that have yet to be met, and whether it had any.
    witnesses: Witnesses,
    had_witnesses: bool,
}

impl<'a> Passes<'a> {
    /// A scan of the wanted items other than those `given`. `None` as for [`Request::with_keys`].
    pub(super) fn start(request: &Request<'_, 'a>, given: &[ItemOrd]) -> Option<Self> {
        request.with_keys(|_| ())?;
        let filters = request.filters;
        let mut remaining = filters.mask().clone();
        match request.among {
            Among::All => {}
            Among::Followed => filters.keep_followed(&mut remaining),
            Among::Bitmap(bitmap) => remaining.intersect_bitmap(bitmap),
            Among::Mask(mask) => remaining.intersect(mask),
        }
        let served = request.exclusions.map(|exclusions| exclusions.served());
        for &item in served.as_deref().into_iter().flatten().chain(given) {
            remaining.remove(item);
        }
        filters.context.trace.uses(Method::Scan);
        Some(Self {
            remaining,
            found: Vec::new(),
            last_found: None,
            scored: BinaryHeap::new(),
            count: 0,
            is_finished: false,
            groups_removed: 0,
            groups_before_pass: 0,
            items_before_pass: None,
            per_group: None,
            witnesses: Witnesses::default(),
            had_witnesses: false,
        })
    }

    pub(super) fn next(&mut self, request: &Request<'_, 'a>) -> Option<Ranked> {
        let context = request.filters.context;
        let in_heap = |ranked: Ranked| HeapEntry::of(context, ranked);
        while !context.out_of_time() {
            let has_ended = self.found.is_empty() && self.is_finished;
            let rival = self.found.last().copied().or(self.last_found);
            let is_ahead = |best: &HeapEntry<'_>| {
                has_ended || rival.and_then(in_heap).is_none_or(|rival| *best > rival)
            };
            if self.scored.peek().is_some_and(is_ahead) {
                return self.scored.pop().map(|best| best.ranked);
            }
            let Some(ranked) = self.found.pop() else {
                if has_ended || context.check_time() {
                    break;
                }
                self.pass(request)?;
                continue;
            };
            if let Some(group) = self.witnesses.remove(&ranked.item) {
                self.meet_witness(ranked, &group, request);
                continue;
            }
            if !self.take(ranked.item, request) {
                continue;
            }
            match request.order {
                Order::Score(evaluator) if !evaluator.has_exact_bounds => {
                    let key = evaluator.score(ranked.item);
                    self.scored.extend(in_heap(Ranked { key, ..ranked }));
                }
                _ => return Some(ranked),
            }
        }
        None
    }

    /// If the witness's group is filled, it is dropped with the items that the quota left out. If
    /// not, the pass ends here, and they all remain for the next.
    fn meet_witness(&mut self, witness: Ranked, group: &Group, request: &Request<'_, '_>) {
        if request.exclusions.is_some_and(|it| it.is_filled(group)) {
            return;
        }
        self.found.clear();
        self.last_found = Some(witness);
        self.is_finished = false;
        self.per_group = self.per_group.map(|most| most.saturating_mul(GROWTH));
    }

    /// Takes an item that a pass found out of those that remain, and says whether it is wanted.
    fn take(&mut self, item: ItemOrd, request: &Request<'_, '_>) -> bool {
        // The page builder may be refusing item after item of one group.
        if self.found.len() % GROUPS_REMOVED_EVERY == GROUPS_REMOVED_EVERY - 1 {
            self.remove_filled(request);
        }
        let is_left = self.remaining.contains(item);
        self.remaining.remove(item);
        is_left && request.wants(item)
    }

    /// Takes out the groups that have been filled since the last call.
    fn remove_filled(&mut self, request: &Request<'_, '_>) {
        if let Some(exclusions) = request.exclusions {
            exclusions.remove_filled(request.filters, self.groups_removed, &mut self.remaining);
            self.groups_removed = exclusions.filled_groups();
        }
    }

    /// Whether the last pass was spent on a few groups among many, which shows that the order
    /// follows the capped field. `left` items remain after it.
    fn was_crowded(&self, cap: GroupLimit, new_groups: usize, left: u64) -> bool {
        let Some(before) = self.items_before_pass.filter(|_| new_groups > 0) else {
            return false;
        };
        let group_size = (before - left) / new_groups as u64;
        let places = new_groups.saturating_mul(cap.most);
        self.count / CROWDED >= places && before >= MANY_GROUPS * group_size
    }

    /// Sets the size and the quota of the next pass, from how the last one went.
    fn prepare(&mut self, request: &Request<'_, '_>, cap: Option<GroupLimit>) {
        self.remove_filled(request);
        let new_groups = self.groups_removed - self.groups_before_pass;
        let left = cap.map(|_| self.remaining.len());
        let count = if self.count == 0 {
            request.first_pass()
        } else if new_groups == 0 || self.had_witnesses {
            self.count * GROWTH
        } else if self.per_group.is_none()
            && let Some((cap, left)) = cap.zip(left)
            && self.was_crowded(cap, new_groups, left)
        {
            let per_group = cap.most + QUOTA_MARGIN;
            self.per_group = Some(per_group);
            request.first_pass() * per_group.div_ceil(cap.most)
        } else {
            // If the last pass ended among the items of a filled group, so may a far larger one.
            self.count.max(LARGEST_PASS_UNDER_CAPS.min(2 * self.count))
        };
        self.count = count.min(LARGEST_PASS);
        self.groups_before_pass = self.groups_removed;
        self.items_before_pass = left;
    }

    fn pass(&mut self, request: &Request<'_, 'a>) -> Option<()> {
        let filters = request.filters;
        let context = filters.context;
        let cap = request.exclusions.and_then(Exclusions::last_refusal);
        self.prepare(request, cap);

        let count = self.count;
        let remaining = &self.remaining;
        let quota = || {
            let per_group = self.per_group?;
            let index = GroupIndex::of(filters, cap?.key)?;
            Some(Quota::new(context, index, count, per_group))
        };
        (self.found, self.witnesses) = request.with_keys(|keys| match keys {
            Keys::Score(evaluator) if let Some(quota) = quota() => {
                offer_by_score(context, evaluator, remaining, quota).finish()
            }
            Keys::Score(evaluator) => {
                let best = offer_by_score(context, evaluator, remaining, Best::new(context, count));
                (best.into_worst_first(), Witnesses::default())
            }
            Keys::Shuffle(order) => {
                let found = best_by_shuffle(context, order, remaining, count);
                (found, Witnesses::default())
            }
        })?;
        // A pass that was cut short may have missed better items than those that it found.
        if context.has_expired() {
            self.found.clear();
            return None;
        }
        self.had_witnesses = !self.witnesses.is_empty();
        self.last_found = self.found.first().copied();
        self.is_finished = self.found.len() < self.count;
        let found = self.found.iter().map(|ranked| ranked.item);
        if cap.is_some() {
            context.state.items.prefetch_with_metadata(found);
        } else {
            filters.prefetch(found);
        }
        Some(())
    }
}
