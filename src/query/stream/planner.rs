//! Choosing how to find the best allowed items of an order.
//!
//! There are three plans, which give the same items:
//!
//! - A **walk** follows the order from its top, by a rank tree, a timeline or a permutation, and
//!   tests each item that it meets. It is the quickest by far when most of those are allowed.
//! - A **bitmap** of few items is scored whole.
//! - A **scan** applies the filters to all items at once, and picks the best of what is left. Its
//!   cost depends little on the query.
//!
//! The plan with the least estimated cost goes first. If that is not a scan, it may spend as long
//! as a scan would take, and then gives way to one. So no query costs much more than two scans.

use super::newest::Groups;
use super::planned::Planned;
use super::shuffle::Permutation;
use crate::index::Timeline;
use crate::model::{EdgeKind, ItemBitmap, ItemMask, ItemOrd};
use crate::query::evaluator::ScoreEvaluator;
use crate::query::exclusions::Exclusions;
use crate::query::filters::HardFilters;
use crate::query::trace::Method;

// Costs, in about nanoseconds. Only their ratios matter.
/// A scan, for each item that there is, and again for applying a filter to it.
const SCAN_COST: f64 = 0.08;
/// A scan, for each item that it is to find.
const SCAN_COST_PER_FOUND: f64 = 500.0;
/// Finding the items of one followed creator, for a scan.
const SCAN_COST_PER_FOLLOWED: f64 = 100.0;
/// Scoring and sorting one item of a bitmap.
const BITMAP_COST: f64 = 25.0;
/// Deciding whether an item of a bitmap goes on a shortlist.
const SHORTLIST_COST: f64 = 4.0;
/// One step of each sort of walk.
const TREE_STEP_COST: f64 = 60.0;
const TIMELINE_STEP_COST: f64 = 200.0;
const MERGE_STEP_COST: f64 = 2000.0;
const SHUFFLE_STEP_COST: f64 = 40.0;
/// Taking an item of a bitmap from its heap, and testing it.
const BITMAP_STEP_COST: f64 = 120.0;
/// Reading an item, only for a cap to refuse it.
const REFUSAL_COST: f64 = 150.0;
/// How many steps a tree search takes for each item that it meets.
const TREE_STEPS_PER_ITEM: f64 = 2.5;
/// A plan may always spend this much, however few items there are.
const LEAST_ALLOWANCE: f64 = 15_000.0;

/// It may also take this many steps for each item that is wanted.
const STEPS_PER_WANTED: u64 = 4;

/// The first pass of a scan finds one spare item for this many wanted, in case some are refused.
const SPARE_DIVISOR: usize = 8;

/// What items are ranked by.
#[derive(Clone, Copy)]
pub(in crate::query) enum Order<'s, 'a> {
    Score(&'s ScoreEvaluator<'a>),
    /// From newest to oldest. A timeline has no dormant item.
    Timeline(&'s Timeline, Groups),
    Shuffle(Permutation),
}

/// The items that a search keeps to, besides what the hard filters ask.
#[derive(Clone, Copy)]
pub(in crate::query) enum Among<'s> {
    All,
    /// Those of the creators whom the user follows.
    Followed,
    Bitmap(&'s ItemBitmap),
    Mask(&'s ItemMask),
}

/// A search for the best allowed items of an order.
#[derive(Clone, Copy)]
pub(in crate::query) struct Request<'s, 'a> {
    pub(in crate::query) filters: &'s HardFilters<'a>,
    pub(in crate::query) order: Order<'s, 'a>,
    pub(in crate::query) among: Among<'s>,
    /// About how many items will be taken, with any that are excluded for having been served.
    pub(in crate::query) wanted: usize,
    /// A scan finds at least this many at once, for a caller who then takes more.
    pub(in crate::query) per_pass: usize,
    /// Items that may be left out.
    pub(in crate::query) exclusions: Option<&'s Exclusions>,
}

impl<'s, 'a> Request<'s, 'a> {
    /// For about `wanted` of all the allowed items, by a score.
    pub(in crate::query) fn top(
        filters: &'s HardFilters<'a>,
        evaluator: &'s ScoreEvaluator<'a>,
        wanted: usize,
    ) -> Self {
        Self::new(filters, Order::Score(evaluator), wanted)
    }

    pub(in crate::query) fn new(
        filters: &'s HardFilters<'a>,
        order: Order<'s, 'a>,
        wanted: usize,
    ) -> Self {
        Self {
            filters,
            order,
            among: Among::All,
            wanted,
            per_pass: 0,
            exclusions: None,
        }
    }

    pub(in crate::query) fn among(self, among: Among<'s>) -> Self {
        Self { among, ..self }
    }

    pub(in crate::query) fn without(self, exclusions: &'s Exclusions) -> Self {
        Self {
            exclusions: Some(exclusions),
            ..self
        }
    }

    /// The best `wanted` items.
    pub(in crate::query) fn best(self) -> impl Iterator<Item = ItemOrd> {
        self.stream().take(self.wanted).map(|ranked| ranked.item)
    }

    /// All the items, best first. One that is edited meanwhile may come twice.
    pub(in crate::query) fn stream(self) -> Planned<'s, 'a> {
        #[cfg(test)]
        if let Some(forced) = forcing::forced(&self) {
            return Planned::start(self, forced.method, forced.steps);
        }
        let method = self.choose();
        let steps = (self.scan_cost().max(LEAST_ALLOWANCE) / self.step_cost(method)) as u64;
        let if_all_pass = STEPS_PER_WANTED.saturating_mul(self.wanted as u64);
        Planned::start(self, method, steps.max(if_all_pass))
    }

    /// The sort of walk that suits the order. `None` if no walk would meet every item.
    fn walk(&self) -> Option<Method> {
        match self.order {
            // The trees have no dormant item.
            Order::Score(_) if self.filters.context.sees_dormant => None,
            Order::Score(_) => Some(Method::Tree),
            Order::Timeline(..) => Some(Method::Timeline),
            Order::Shuffle(_) => Some(Method::Shuffle),
        }
    }

    /// About what share of the items that `walk` meets will be allowed.
    fn share_kept(&self, walk: Method) -> f64 {
        let filters = self.filters;
        let by_filters = if filters.keeps_to_followed() && walk != Method::Timeline {
            filters.filter_share() * filters.followed_share()
        } else {
            filters.filter_share()
        };

        let by_bitmap = filters
            .within()
            .map_or(1.0, |within| filters.share_of(within.len()));
        let by_request = match self.among {
            Among::All | Among::Followed => 1.0,
            Among::Bitmap(bitmap) => filters.share_of(bitmap.len()),
            Among::Mask(mask) => filters.share_of(mask.len()),
        };
        by_filters.min(by_bitmap) * by_request
    }

    fn walk_cost(&self, walk: Method) -> f64 {
        let steps_per_item = if walk == Method::Tree {
            TREE_STEPS_PER_ITEM
        } else {
            1.0
        };
        let met = (self.wanted as f64 / self.share_kept(walk)).min(self.filters.items.into());
        met * steps_per_item * self.step_cost(walk)
    }

    /// About how many of a bitmap's `len` items will be tested, to find those that are wanted.
    pub(super) fn met_in_bitmap(&self, len: usize) -> usize {
        let filters = self.filters;
        // With the mask, the items that it lacks are taken out first.
        if filters.made_mask().is_some() {
            return self.wanted.min(len);
        }
        let kept = self.share_kept(Method::Bitmap) / filters.share_of(len as u64);
        (self.wanted as f64 / kept.min(1.0)).min(len as f64) as usize
    }

    fn bitmap_cost(&self, len: usize) -> f64 {
        let share_left = self.filters.mask_share().unwrap_or(1.0);
        let left = (len as f64 * share_left).ceil() as usize;
        let scored = self
            .shortlist(left)
            .map_or(left, |(_, shortlisted)| shortlisted);
        let refused = self.met_in_bitmap(len).saturating_sub(self.wanted);
        len as f64 * SHORTLIST_COST
            + scored as f64 * BITMAP_COST
            + refused as f64 * BITMAP_STEP_COST
    }

    fn scan_cost(&self) -> f64 {
        let filters = self.filters;
        let must_filter = filters.made_mask().is_none() && filters.filter.is_some();
        let passes = if must_filter { 2.0 } else { 1.0 };
        let per_item = passes * SCAN_COST * f64::from(filters.items);
        let is_of_followed = filters.keeps_to_followed() || matches!(self.among, Among::Followed);
        let followed = if is_of_followed {
            filters.viewer.edge_count(EdgeKind::Follow)
        } else {
            0
        };
        per_item
            + SCAN_COST_PER_FOUND * self.needed() as f64
            + SCAN_COST_PER_FOLLOWED * followed as f64
    }

    /// How many items the first pass of a scan is to find.
    pub(super) fn first_pass(&self) -> usize {
        self.needed().max(self.per_pass)
    }

    /// How many items a scan must find, for enough of them to be allowed.
    fn needed(&self) -> usize {
        let served = self
            .exclusions
            .map_or(0, |exclusions| exclusions.served().len());
        let wanted = self.wanted.saturating_sub(served);
        let spare = match self.order {
            // Some will score less than their bounds.
            Order::Score(evaluator) if evaluator.has_loose_bounds => wanted,
            _ => wanted / SPARE_DIVISOR,
        };
        wanted.saturating_add(spare + 1)
    }

    /// The smallest bitmap that has every item.
    pub(super) fn bitmap(&self) -> Option<&'s ItemBitmap> {
        let filters = self.filters;
        let own = match (self.among, self.order) {
            (Among::Bitmap(bitmap), _) => Some(bitmap),
            (_, Order::Score(_)) if filters.keeps_to_followed() => filters.few_of_followed(),
            _ => None,
        };
        let both = filters.within().into_iter().chain(own);
        both.min_by_key(|bitmap| bitmap.len())
    }

    /// The plan with the least estimated cost.
    fn choose(&self) -> Method {
        let mut cheapest = (Method::Scan, self.scan_cost());
        let mut consider = |method: Method, cost: f64| {
            if cost < cheapest.1 {
                cheapest = (method, cost);
            }
        };
        // The mask is made when walks have not been paying.
        let is_promising =
            |&walk: &Method| walk != Method::Tree || self.filters.made_mask().is_none();
        if let Some(walk) = self.walk().filter(is_promising) {
            consider(walk, self.walk_cost(walk));
        }
        if let Some(bitmap) = self.bitmap() {
            consider(Method::Bitmap, self.bitmap_cost(bitmap.len() as usize));
        }
        cheapest.0
    }

    pub(super) fn steps_per_refusal(&self, method: Method) -> u64 {
        (REFUSAL_COST / self.step_cost(method)).round() as u64
    }

    fn step_cost(&self, method: Method) -> f64 {
        match (method, self.order) {
            (Method::Bitmap, _) => BITMAP_STEP_COST,
            (_, Order::Score(_)) => TREE_STEP_COST,
            (_, Order::Timeline(_, Groups::Everyone)) => TIMELINE_STEP_COST,
            (_, Order::Timeline(_, Groups::Followed)) => MERGE_STEP_COST,
            (_, Order::Shuffle(_)) => SHUFFLE_STEP_COST,
        }
    }
}

/// Lets a test choose the plan of every query on its own thread.
#[cfg(test)]
pub(super) mod forcing {
    use super::{Method, Request};
    use std::cell::Cell;

    #[derive(Clone, Copy, Debug)]
    pub(crate) enum Forced {
        /// A walk, which gives way to a scan after this many steps.
        Walk(u64),
        /// The same for the bitmap, where there is one.
        Bitmap(u64),
        Scan,
    }

    pub(super) struct Start {
        pub(super) method: Method,
        pub(super) steps: u64,
    }

    thread_local! {
        static FORCED: Cell<Option<Forced>> = const { Cell::new(None) };
    }

    pub(crate) fn with_plan<T>(forced: Option<Forced>, run: impl FnOnce() -> T) -> T {
        let before = FORCED.replace(forced);
        let outcome = run();
        FORCED.set(before);
        outcome
    }

    pub(in crate::query) fn is_forced() -> bool {
        FORCED.get().is_some()
    }

    pub(super) fn forced(request: &Request<'_, '_>) -> Option<Start> {
        let (method, steps) = match FORCED.get()? {
            Forced::Walk(steps) => (request.walk()?, steps),
            Forced::Bitmap(steps) => (request.bitmap().and(Some(Method::Bitmap))?, steps),
            Forced::Scan => (Method::Scan, 0),
        };
        Some(Start { method, steps })
    }
}
