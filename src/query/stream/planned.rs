//! Carrying out a plan, and changing over to a scan when it is not paying.

use super::listed::Listed;
use super::newest::Newest;
use super::passes::Passes;
use super::planner::{Among, Order, Request};
use super::shuffle::{Permutation, Shuffle};
use super::tree::TreeSearch;
use super::{Ranked, Step};
use crate::model::{ItemOrd, limits};
use crate::query::evaluator::ScoreEvaluator;
use crate::query::exclusions::Exclusions;
use crate::query::trace::Method;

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
    /// How many of the given items a cap has refused, and how many steps each of them counts for.
    refused: usize,
    steps_per_refusal: u64,
    /// How many refusals the query had had when the last item was given.
    refusals_before: Option<usize>,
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
    pub(super) fn wants(&self, item: ItemOrd) -> bool {
        self.filters.test(item)
            && (!matches!(self.among, Among::Followed) || self.filters.is_by_followed(item))
    }
}

impl<'s, 'a> Planned<'s, 'a> {
    /// Starts with `method`, which may take `steps`. A walk stands in for one that cannot start.
    pub(super) fn start(request: Request<'s, 'a>, method: Method, steps: u64) -> Self {
        let filters = request.filters;
        let trace = &filters.context.trace;
        let chosen = match method {
            Method::Scan => Passes::start(&request, &[]).map(Source::Scan),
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
            refused: 0,
            steps_per_refusal: request.steps_per_refusal(method),
            refusals_before: None,
            given: Vec::with_capacity(request.wanted.min(limits::PAGE)),
        }
    }

    pub(in crate::query) fn is_scanning(&self) -> bool {
        matches!(self.source, Source::Scan(_))
    }

    /// Whether the source is still on trial, or at its rate so far will give all that is wanted in
    /// the steps allowed.
    #[inline]
    fn is_paying(&self) -> bool {
        let steps = self.steps + self.refused as u64 * self.steps_per_refusal;
        if steps <= self.most_steps / TRIAL_DIVISOR {
            return true;
        }
        let wanted = self.request.wanted.max(1);
        let taken = self.given.len() - self.refused;
        let progress = (taken + 1).min(wanted) as u64;
        steps.saturating_mul(wanted as u64) <= self.most_steps.saturating_mul(progress)
    }

    #[cold]
    fn change_over(&mut self) {
        self.most_steps = u64::MAX;
        if !self.is_scanning()
            && let Some(passes) = Passes::start(&self.request, &self.given)
        {
            self.source = Source::Scan(passes);
        }
    }
}

impl Iterator for Planned<'_, '_> {
    type Item = Ranked;

    fn next(&mut self) -> Option<Ranked> {
        let context = self.request.filters.context;
        let refusals = self.request.exclusions.map_or(0, Exclusions::refusals);
        if let Some(before) = self.refusals_before.take() {
            self.refused += usize::from(refusals > before);
        }
        loop {
            self.steps += 1;
            if !self.is_paying() {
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
                    self.refusals_before = Some(refusals);
                    return Some(ranked);
                }
                Step::Found(_) | Step::NotYet => {}
                Step::End => return None,
            }
        }
    }
}
