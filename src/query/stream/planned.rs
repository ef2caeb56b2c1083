//! Carrying out a plan, and changing over to a scan when it is not paying.

use super::listed::Listed;
use super::newest::Newest;
use super::planner::{Among, Order, Request};
use super::scan::{best_by_score, best_by_shuffle};
use super::shuffle::{Permutation, Shuffle};
use super::tree::TreeSearch;
use super::{HeapEntry, Ranked, Step};

use crate::model::{ItemMask, ItemOrd, limits};
use crate::query::evaluator::ScoreEvaluator;
use crate::query::trace::Method;
use std::collections::BinaryHeap;

/// A pass that follows a used-up one finds this many times as many items, up to [`LARGEST_PASS`].
const GROWTH: usize = 4;
const LARGEST_PASS: usize = 1 << 15;
const LARGEST_PASS_UNDER_CAPS: usize = 1 << 11;
/// While a pass's items are given, filled groups are taken out once for this many of them.
const GROUPS_REMOVED_EVERY: usize = if cfg!(test) { 4 } else { 256 };

/// A plan is judged by its rate once it has taken this part of the steps that it may: a quarter.
const TRIAL_DIVISOR: u64 = 4;

/// Where the items come from.
enum Source<'s, 'a> {
    Tree(TreeSearch<'s, 'a>),
    Timeline(Newest<'s, 'a>),
    Shuffle(Shuffle),
    Bitmap(Listed<'a>),
    Scan(Passes<'a>),
}

/// A scan, which makes another pass whenever the items of the last have been taken.
struct Passes<'a> {
    /// The items that have yet to be given.
    remaining: ItemMask,
    /// What the last pass found, with the best last.
    found: Vec<Ranked>,
    /// The worst of those. No item that remains after them is ahead of it.
    last_found: Option<Ranked>,
    /// Where passes find only bounds, the items that have been scored and wait for their turn.
    scored: BinaryHeap<HeapEntry<'a>>,
    /// How many items the last pass looked for. Zero before the first.
    count: usize,
    /// Whether it found all that were left.
    is_finished: bool,
    /// How many filled groups have been taken out of `remaining`.
    groups_removed: usize,
    /// How many of those had been before the last pass.
    groups_before_pass: usize,
}

/// How any one item is ranked.
#[derive(Clone, Copy)]
pub(super) enum Keys<'k, 'a> {
    Score(&'k ScoreEvaluator<'a>),
    Shuffle(Permutation),
}

/// The items of a [`Request`], best first.
pub(in crate::query) struct Planned<'s, 'a> {
    request: Request<'s, 'a>,
    source: Source<'s, 'a>,
    /// How many steps the source has taken, and how many it may before a scan takes over.
    steps: u64,
    most_steps: u64,

    /// The items that have been given, which that scan must leave out.
    given: Vec<ItemOrd>,
}

impl<'a> Request<'_, 'a> {
    /// `None` if the order is a timeline's, and its column cannot be built.
    pub(super) fn with_keys<T>(&self, work: impl FnOnce(Keys<'_, 'a>) -> T) -> Option<T> {
        Some(match self.order {
            Order::Score(evaluator) => work(Keys::Score(evaluator)),
            Order::Shuffle(order) => work(Keys::Shuffle(order)),
            Order::Timeline(..) => {
                let by_creation = ScoreEvaluator::by_creation(self.filters.context).ok()?;
                work(Keys::Score(&by_creation))
            }
        })
    }

    /// False for most of the items that the request does not want, without reading them.
    #[inline]
    fn may_want(&self, item: ItemOrd) -> bool {
        let is_among = match self.among {
            Among::All | Among::Followed => true,
            Among::Bitmap(bitmap) => bitmap.contains(item),
            Among::Mask(mask) => mask.contains(item),
        };
        is_among && self.filters.may_allow(item)
    }

    /// The last word on an item that [`Self::may_want`] has passed.
    #[inline]
    fn wants(&self, item: ItemOrd) -> bool {
        self.filters.test(item)
            && (!matches!(self.among, Among::Followed) || self.filters.is_by_followed(item))
    }

    /// A scan of the wanted items other than those `given`. `None` as for [`Self::with_keys`].
    fn start_scan(&self, given: &[ItemOrd]) -> Option<Passes<'a>> {
        self.with_keys(|_| ())?;
        let filters = self.filters;
        let mut remaining = filters.mask().clone();
        match self.among {
            Among::All => {}
            Among::Followed => filters.keep_followed(&mut remaining),
            Among::Bitmap(bitmap) => remaining.intersect_bitmap(bitmap),
            Among::Mask(mask) => remaining.intersect(mask),
        }
        let served = self.exclusions.map(|exclusions| exclusions.served());
        for &item in served.as_deref().into_iter().flatten().chain(given) {
            remaining.remove(item);
        }
        filters.context.trace.uses(Method::Scan);
        Some(Passes {
            remaining,
            found: Vec::new(),
            last_found: None,
            scored: BinaryHeap::new(),
            count: 0,
            is_finished: false,
            groups_removed: 0,
            groups_before_pass: 0,
        })
    }
}

impl<'a> Passes<'a> {
    fn next(&mut self, request: &Request<'_, 'a>) -> Option<Ranked> {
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

    fn pass(&mut self, request: &Request<'_, '_>) -> Option<()> {
        let filters = request.filters;
        let context = filters.context;
        self.remove_filled(request);
        // If the last pass ended among the items of a filled group, so may a far larger one.
        let has_new_groups = self.groups_removed > self.groups_before_pass;
        self.groups_before_pass = self.groups_removed;
        let count = match self.count {
            0 => request.first_pass(),
            count if has_new_groups => count.max(LARGEST_PASS_UNDER_CAPS.min(2 * count)),
            count => count * GROWTH,
        };

        self.count = count.min(LARGEST_PASS);

        self.found = request.with_keys(|keys| match keys {
            Keys::Score(evaluator) => {
                best_by_score(context, evaluator, &self.remaining, self.count)
            }
            Keys::Shuffle(order) => best_by_shuffle(context, order, &self.remaining, self.count),
        })?;
        // A pass that was cut short may have missed better items than those that it found.
        if context.has_expired() {
            self.found.clear();
            return None;
        }
        self.last_found = self.found.first().copied();
        self.is_finished = self.found.len() < self.count;
        filters.prefetch(self.found.iter().map(|ranked| ranked.item));

        Some(())
    }
}

impl<'s, 'a> Planned<'s, 'a> {
    /// Starts with `method`, which may take `steps`. A walk stands in for one that cannot start.
    pub(super) fn start(request: Request<'s, 'a>, method: Method, steps: u64) -> Self {
        let filters = request.filters;
        let trace = &filters.context.trace;
        let chosen = match method {
            Method::Scan => request.start_scan(&[]).map(Source::Scan),
            Method::Bitmap => request.bitmap().and_then(|bitmap| {
                trace.uses(Method::Bitmap);
                Listed::new(&request, bitmap).map(Source::Bitmap)
            }),
            _ => None,
        };
        let source = chosen.unwrap_or_else(|| match request.order {
            Order::Score(evaluator) => {
                trace.uses(Method::Tree);
                Source::Tree(TreeSearch::new(filters, evaluator, request.wanted))
            }
            Order::Timeline(timeline, groups) => {
                trace.uses(Method::Timeline);
                Source::Timeline(Newest::new(filters, timeline, groups))
            }
            Order::Shuffle(order) => {
                trace.uses(Method::Shuffle);
                Source::Shuffle(Shuffle::new(order))
            }
        });
        Self {
            request,
            source,
            steps: 0,
            most_steps: steps,
            given: Vec::with_capacity(request.wanted.min(limits::PAGE)),
        }
    }

    pub(in crate::query) fn is_scanning(&self) -> bool {
        matches!(self.source, Source::Scan(_))
    }

    /// Whether the source, at its rate so far, will give all that is wanted in the steps allowed.
    #[inline]
    fn is_paying(&self) -> bool {
        let wanted = self.request.wanted.max(1);
        let given = (self.given.len() + 1).min(wanted) as u64;
        self.steps.saturating_mul(wanted as u64) <= self.most_steps.saturating_mul(given)
    }

    #[cold]
    fn change_over(&mut self) {
        self.most_steps = u64::MAX;
        if !self.is_scanning()
            && let Some(passes) = self.request.start_scan(&self.given)
        {
            self.source = Source::Scan(passes);
        }
    }
}

impl Iterator for Planned<'_, '_> {
    type Item = Ranked;

    fn next(&mut self) -> Option<Ranked> {
        let context = self.request.filters.context;
        loop {
            self.steps += 1;
            if self.steps > self.most_steps / TRIAL_DIVISOR && !self.is_paying() {
                self.change_over();
            }

            let step = match &mut self.source {
                Source::Scan(passes) => return passes.next(&self.request),
                _ if context.out_of_time() => Step::End,
                Source::Tree(tree) => tree.step(),
                Source::Timeline(newest) => newest.step(),
                Source::Shuffle(shuffle) => {
                    context.trace.examine(1);
                    shuffle.next().map_or(Step::End, Step::Found)
                }
                Source::Bitmap(listed) => listed.step(&self.request),
            };
            match step {
                Step::Found(ranked)
                    if self.request.may_want(ranked.item) && self.request.wants(ranked.item) =>
                {
                    self.given.push(ranked.item);
                    return Some(ranked);
                }
                Step::Found(_) | Step::NotYet => {}
                Step::End => return None,
            }
        }
    }
}
