//! The hard filters. No item reaches a page without passing [`HardFilters::allows`], or
//! [`HardFilters::allows_copy`] if a cache has a current copy of it.
//!
//! Bitmaps, masks and bounds only choose where to look. The last word is here, on the item as it is
//! now, so a delete or a hide holds at once, whatever any index says.
// A wildcard would give a new sort of condition some other sort's answer.
#![deny(clippy::wildcard_enum_match_arm)]

mod decided;
mod estimate;
mod ignoring;
mod mask;
mod narrow;
mod numbers;
mod threshold;

pub(super) use mask::Cover;

use super::context::QueryContext;
use super::evaluator::{Block, ScoreEvaluator, Tightness};
use super::request::CommonOptions;
use crate::index::{CachedItem, FANOUT, FieldKey, Lanes, Side, boolean_term};
use crate::model::{
    CreatorOrd, EdgeKind, Error, FieldId, FieldOwner, FieldTest, FieldType, Formula, Id, Interval,
    ItemBitmap, ItemMask, ItemOrd, ItemTest, KindId, Measure, Number, Predicate, Result, SECOND,
    Timestamp, UserOrd, parse_filter,
};
use crate::state::{EdgeTo, IdEntry, Metadata, Serial, Status, UserState};
use smallvec::SmallVec;
use std::cell::{Cell, OnceCell, RefCell};
use std::rc::Rc;
use std::sync::Arc;

// Costs, in about nanoseconds.
const BITMAP_LOOKUP_COST: u32 = 20;
const TEST_COST: u32 = 120;
/// A mask takes a nanosecond for this many items, and never less than the next.
const ITEMS_MASKED_PER_COST: u32 = 6;
const LEAST_MASK_COST: u32 = 10_000;

/// A personal score ranks all of a user's own items up to this many, and past that, its usual
/// candidates among them.
const SHORT_LIST: u64 = 1000;

/// The filter that every item passes.
pub(super) static NO_FILTER: Predicate = Predicate::All(Vec::new());

/// Whether every allowed item meets a part of the filter.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Need {
    Required,
    /// The part is negated, or is one of several alternatives.
    Optional,
}

/// What a kind of query leaves out, beyond what its caller asks.
#[derive(Clone, Copy, Default)]
pub(super) struct FilterRules<'a> {
    /// Mutes hold in feeds, and not in search.
    pub(super) honours_mutes: bool,
    /// Leaves out what the user has created, and unless repeats are allowed, what they have done
    /// more with than be shown.
    pub(super) is_personal: bool,
    pub(super) allows_repeats: bool,
    pub(super) followed_only: bool,
    /// The filter of a custom profile.
    pub(super) filter: Option<&'a Predicate>,
    /// The only items that may be returned.
    pub(super) candidates: Option<&'a [Id]>,
    /// The items that `related` is about.
    pub(super) except: &'a [Id],
    /// A field on which the query's own filter is to have no conditions.
    pub(super) ignored_field: Option<FieldKey>,
}

/// Everything that decides whether one query may return an item.
pub(super) struct HardFilters<'a> {
    pub(super) context: &'a QueryContext<'a>,
    pub(super) user: Option<UserOrd>,
    /// A copy of the user's state, taken before scoring.
    pub(super) viewer: UserState,
    rules: FilterRules<'a>,
    /// Whether the items that the user has seen are left out.
    unseen: bool,
    /// A kind of signal that does not make an item seen.
    overlooked_kind: Option<KindId>,
    /// The items that were excluded by id, sorted.
    excluded: Vec<ItemOrd>,
    /// See [`listed_items`].
    listed: Option<Arc<ItemBitmap>>,
    pub(super) filter: Option<Predicate>,
    /// The formula of each of the filter's conditions on signals, with its evaluator.
    thresholds: Vec<(Formula, Rc<ScoreEvaluator<'a>>)>,
    /// Conditions that every item must meet, and that bounds can rule out a whole node by.
    range_checks: Vec<(Rc<ScoreEvaluator<'a>>, Interval)>,
    /// See [`Self::within`]. It is made on first use, since a page that comes from a top-k cache
    /// needs none.
    within: OnceCell<Option<Arc<ItemBitmap>>>,
    /// See [`Self::few_of_followed`].
    few_of_followed: OnceCell<Option<Arc<ItemBitmap>>>,
    /// See [`Self::filter_share`].
    filter_share: OnceCell<f64>,
    first_pass: OnceCell<mask::FirstPass>,
    /// See [`Self::mask`].
    mask: OnceCell<RefCell<ItemMask>>,
    mask_share: OnceCell<f64>,
    /// See [`Self::note_waste`].
    waste: Cell<u32>,
    /// How many ordinals there are, as far as this query goes.
    pub(super) items: u32,
    /// Items that expire at or before this are refused.
    now: Timestamp,
    /// So are those that are published after this.
    published_by: Timestamp,
    /// See [`QueryContext::end`].
    end: Serial,
    /// Whether an item's header is not enough to decide.
    pub(super) reads_metadata: bool,
    /// Whether an item's creator can keep it out, whatever the filter.
    reads_creator: bool,
    /// Whether the filter has a condition on the items' dates.
    reads_dates: bool,
}

impl<'a> HardFilters<'a> {
    pub(super) fn new(
        context: &'a QueryContext<'a>,
        common: &CommonOptions,
        rules: FilterRules<'a>,
    ) -> Result<Self> {
        let state = context.state;
        let guard = context.guard;
        match &common.user {
            Some(id) => id.check("user id")?,
            None if common.unseen || common.with_signal.is_some() || rules.followed_only => {
                return Err(Error::invalid(
                    "query",
                    "`unseen`, `with_signal` and `following` need a user; name one",
                ));
            }
            None => {}
        }
        let user = common
            .user
            .as_ref()
            .and_then(|id| state.people.ids.find(id, guard));
        let viewer = user
            .and_then(|user| state.people.read(user, guard, UserState::clone))
            .unwrap_or_default();
        let mut excluded: Vec<ItemOrd> = context
            .find_items("the exclude list's length", &common.exclude)?
            .chain(context.find_items("the number of items", rules.except)?)
            .collect();
        excluded.sort_unstable();
        let filter = combined_filter(context, common, rules)?;
        let listed = listed_items(context, common, rules, &viewer)?.map(Arc::new);
        let rules = FilterRules {
            allows_repeats: rules.allows_repeats || common.with_signal.is_some(),
            ..rules
        };
        let reads_creator = viewer.may_have_edges(EdgeKind::Block)
            || viewer.may_have_edges(EdgeKind::Mute)
            || rules.followed_only
            || (rules.is_personal && user.is_some());

        let mut filters = Self {
            user,
            viewer,
            rules,
            unseen: common.unseen || (rules.is_personal && !rules.allows_repeats),
            overlooked_kind: context
                .layout
                .registry
                .showing_kind()
                .filter(|_| !common.unseen),
            excluded,
            listed,
            reads_metadata: reads_creator || filter.is_some(),
            reads_creator,
            ..Self::allowing_live(context)
        };
        if let Some(filter) = &filter {
            filters.bind(filter, Need::Required)?;
        }
        filters.filter = filter;
        Ok(filters)
    }

    /// Allows every live item that passes a filter on fields, for anyone at any time.
    pub(super) fn of_fields(context: &'a QueryContext<'a>, filter: &Predicate) -> Self {
        let reads_metadata = *filter != NO_FILTER;
        let end = context.state.items.numbering.end();
        Self {
            filter: reads_metadata.then(|| filter.clone()),
            reads_metadata,
            now: Timestamp::BEFORE_ALL,
            published_by: Timestamp::MAX,
            end,
            ..Self::allowing_live(context)
        }
    }

    /// Exactly the live items that meet the `condition` of a formula.
    pub(super) fn meeting(
        context: &'a QueryContext<'a>,
        condition: &Predicate,
    ) -> Result<ItemMask> {
        let mut filters = Self {
            filter: Some(condition.clone()),
            reads_metadata: true,
            ..Self::allowing_live(context)
        };
        filters.bind(condition, Need::Optional)?;
        Ok(filters.allowed())
    }

    /// Allows every item that is live, and published and unexpired at the query's time.
    pub(super) fn allowing_live(context: &'a QueryContext<'a>) -> Self {
        Self {
            context,
            user: None,
            viewer: UserState::default(),
            rules: FilterRules::default(),
            unseen: false,
            overlooked_kind: None,
            excluded: Vec::new(),
            listed: None,
            filter: None,
            thresholds: Vec::new(),
            range_checks: Vec::new(),
            within: OnceCell::new(),
            few_of_followed: OnceCell::new(),
            filter_share: OnceCell::new(),
            first_pass: OnceCell::new(),
            mask: OnceCell::new(),
            mask_share: OnceCell::new(),
            waste: Cell::new(0),
            items: context.state.items.ids.len(),
            now: context.now,
            published_by: context.now,
            end: context.end,
            reads_metadata: false,
            reads_creator: false,
            reads_dates: false,
        }
    }

    /// Whether it keeps to a list of items, or to followed creators.
    pub(super) fn is_confined(&self) -> bool {
        self.listed.is_some() || self.rules.followed_only
    }

    /// Whether it keeps to a list that a personal score is to rank all of.
    pub(super) fn has_short_list(&self) -> bool {
        let is_short = |listed: &Arc<ItemBitmap>| listed.len() <= SHORT_LIST;
        self.rules.candidates.is_some() || self.listed.as_ref().is_some_and(is_short)
    }

    /// Whether a personal score is to take items that the user has had as repeats.
    pub(super) fn allows_repeats(&self) -> bool {
        self.rules.allows_repeats && !self.unseen
    }

    pub(super) fn keeps_to_followed(&self) -> bool {
        self.rules.followed_only
    }

    pub(super) fn followed(&self) -> impl Iterator<Item = CreatorOrd> {
        self.viewer.followed()
    }

    pub(super) fn is_by_followed(&self, item: ItemOrd) -> bool {
        let items = &self.context.state.items;
        let creator = items.metadata(item, self.context.guard, |metadata| metadata.creator);
        creator
            .flatten()
            .is_some_and(|creator| self.viewer.has_edge(EdgeTo::Follow(creator)))
    }

    /// Prepares the conditions that read columns.
    fn bind(&mut self, predicate: &Predicate, need: Need) -> Result<()> {
        match predicate {
            Predicate::All(parts) => self.bind_each(parts, need),
            Predicate::Any(parts) if parts.len() == 1 => self.bind_each(parts, need),
            Predicate::Any(parts) => self.bind_each(parts, Need::Optional),
            Predicate::Not(inner) => self.bind(inner, Need::Optional),
            Predicate::Item(test) => self.bind_test(test, need),
            Predicate::Field(..) => Ok(()),
        }
    }

    fn bind_each(&mut self, parts: &[Predicate], need: Need) -> Result<()> {
        for part in parts {
            self.bind(part, need)?;
        }
        Ok(())
    }

    fn bind_test(&mut self, test: &ItemTest, need: Need) -> Result<()> {
        let context = self.context;
        self.reads_dates |= matches!(test, ItemTest::Created(_) | ItemTest::Age(_));
        let (measure, interval) = match test {
            ItemTest::Signal(formula, interval) => {
                return self.bind_threshold(formula, *interval, need);
            }
            ItemTest::Created(comparison) => (Measure::StatedCreation, comparison.cover()),
            ItemTest::Age(age) => (
                Measure::Created,
                numbers::created_within(*age, context.now, Cover::Superset),
            ),
            ItemTest::HasCreator | ItemTest::Creator(_) | ItemTest::Id(_) => return Ok(()),
        };
        if need == Need::Required {
            let dates = ScoreEvaluator::new(context, &Formula::Leaf(measure), Tightness::Loose)?;
            self.range_checks.push((Rc::new(dates), interval));
        }
        Ok(())
    }

    fn bind_threshold(&mut self, formula: &Formula, interval: Interval, need: Need) -> Result<()> {
        let tightness = if need == Need::Optional || interval.high < f64::INFINITY {
            Tightness::Tight
        } else {
            Tightness::Loose
        };
        let evaluator = Rc::new(ScoreEvaluator::new(self.context, formula, tightness)?);
        if need == Need::Required {
            self.range_checks.push((Rc::clone(&evaluator), interval));
        }
        self.thresholds.push((formula.clone(), evaluator));
        Ok(())
    }

    /// Whether the filter has a condition on signals.
    pub(super) fn reads_signals(&self) -> bool {
        self.filter.as_ref().is_some_and(Predicate::reads_signals)
    }

    /// The terms that a field must have one of, if the postings can decide the test.
    fn terms<'t>(&self, field: FieldId, test: &'t FieldTest) -> Option<SmallVec<[&'t [u8]; 4]>> {
        match test {
            FieldTest::Keywords(words) => Some(words.iter().map(|word| word.as_bytes()).collect()),
            FieldTest::Numbers(numbers) if self.field_type(field) == Some(FieldType::Boolean) => {
                let is_listed = |&flag: &bool| Number::float(flag.into()).is_among(numbers);
                Some(
                    [false, true]
                        .into_iter()
                        .filter(is_listed)
                        .map(|flag| -> &[u8] { boolean_term(flag) })
                        .collect(),
                )
            }
            FieldTest::Numbers(_) | FieldTest::Exists | FieldTest::Compare(_) => None,
        }
    }

    pub(super) fn field_type(&self, field: FieldId) -> Option<FieldType> {
        let (_, field_type) = self
            .context
            .layout
            .registry
            .fields
            .get(usize::from(field))?;
        Some(*field_type)
    }

    /// The evaluator of one of the filter's conditions on signals.
    fn threshold(&self, formula: &Formula) -> Option<&ScoreEvaluator<'a>> {
        let (_, evaluator) = self.thresholds.iter().find(|(bound, _)| bound == formula)?;
        Some(evaluator)
    }

    /// Rules out the lanes under which no item can pass.
    #[inline]
    pub(super) fn prune(&self, block: Block<'_>, lanes: &mut Lanes) {
        for (evaluator, interval) in &self.range_checks {
            let low = evaluator.bounds(block, Side::Low);
            let high = evaluator.bounds(block, Side::High);
            for lane in 0..FANOUT {
                if high[lane] < interval.low || low[lane] > interval.high {
                    lanes[lane] = f64::NEG_INFINITY;
                }
            }
        }
    }

    /// Starts loading what [`Self::allows`] will read of `items`.
    #[inline]
    pub(super) fn prefetch(&self, items: impl Iterator<Item = ItemOrd> + Clone) {
        let table = &self.context.state.items;
        if self.reads_metadata {
            return table.prefetch_with_metadata(items);
        }
        for item in items {
            table.prefetch(item);
        }
    }

    /// Whether the query may return `item`.
    #[inline]
    pub(super) fn allows(&self, item: ItemOrd) -> bool {
        let items = &self.context.state.items;
        let Some(entry) = items.ids.entry(item) else {
            return false;
        };
        let header = entry.header();
        if header.status != Status::Live
            || items.numbering.is_newer(item, self.end)
            || self.leaves_out(item)
        {
            return false;
        }
        if !self.reads_metadata && !header.is_timed {
            return true;
        }
        let allows = |metadata: &Metadata| self.allows_metadata(item, entry, metadata);
        let test = || {
            items
                .metadata(item, self.context.guard, allows)
                .unwrap_or_else(|| allows(&Metadata::default()))
        };
        if self.reads_dates {
            items.read_dated(test)
        } else {
            test()
        }
    }

    /// As [`Self::allows`], given a current copy from a cache of this query's filter.
    #[inline]
    pub(super) fn allows_copy(&self, copy: &CachedItem) -> bool {
        copy.serial < self.end
            && copy
                .published
                .is_none_or(|published| published <= self.published_by)
            && copy.expires.is_none_or(|expires| expires > self.now)
            && !self.leaves_out(copy.item)
            && self.allows_creator(copy.creator)
    }

    /// Whether one of the query's or the user's lists keeps the item out.
    #[inline]
    fn leaves_out(&self, item: ItemOrd) -> bool {
        self.excluded.binary_search(&item).is_ok()
            || self.viewer.has_edge(EdgeTo::Hide(item))
            || (self.unseen && self.viewer.has_seen(item, self.overlooked_kind))
            || self
                .listed
                .as_ref()
                .is_some_and(|listed| !listed.contains(item))
    }

    /// False if the mask or the bitmap rules the item out, which is quicker than testing it.
    #[inline]
    pub(super) fn may_allow(&self, item: ItemOrd) -> bool {
        if let Some(mask) = self.made_mask() {
            return mask.contains(item);
        }
        let is_within = self.within().is_none_or(|within| within.contains(item));
        if !is_within {
            self.note_waste(BITMAP_LOOKUP_COST);
        }
        is_within
    }

    /// As [`Self::allows`], and a refusal is remembered. It is for an item that has passed
    /// [`Self::may_allow`].
    #[inline]
    pub(super) fn test(&self, item: ItemOrd) -> bool {
        let is_allowed = self.allows(item);
        if !is_allowed {
            match self.mask.get() {
                Some(mask) => mask.borrow_mut().remove(item),
                None => self.note_waste(TEST_COST),
            }
        }
        is_allowed
    }

    /// Counts time spent on an item that the mask would have ruled out, and makes the mask once
    /// that comes to what it costs.
    fn note_waste(&self, cost: u32) {
        self.waste.set(self.waste.get().saturating_add(cost));
        if self.waste.get() > (self.items / ITEMS_MASKED_PER_COST).max(LEAST_MASK_COST) {
            self.mask();
        }
    }

    /// [`Self::may_allow`] and then [`Self::test`], for an item that came from neither the mask nor
    /// the bitmap.
    #[inline]
    pub(super) fn screen_and_test(&self, item: ItemOrd) -> bool {
        self.may_allow(item) && self.test(item)
    }

    /// The `count` allowed items whose vectors are nearest, with their similarities. They are
    /// `among` some items if those are given.
    #[cfg(feature = "vector")]
    pub(super) fn nearest(
        &self,
        vector: &[f32],
        count: usize,
        among: Option<&ItemMask>,
    ) -> Result<Vec<(ItemOrd, f64)>> {
        let misleading = self.context.state.vector_backlog.misleading();
        let mask = (self.filter.is_some() || self.is_confined()).then(|| self.mask());
        let query = crate::index::vector::VectorQuery {
            vector,
            count,
            within: among.or(mask.as_deref()),
            wanted: &|item| !misleading.contains(item) && self.allows(item),
            prefetch: &|items| self.prefetch(items.iter().copied()),
            out_of_time: &|| self.context.check_time(),
        };
        let nearest = self.context.indexes.vectors.nearest(&query)?;
        let trace = &self.context.trace;
        if nearest.has_walked {
            trace.uses(super::trace::Method::VectorGraph);
            trace.examine(nearest.items.len());
        }
        if nearest.scanned > 0 {
            trace.uses(super::trace::Method::VectorScan);
            trace.examine(nearest.scanned);
        }
        Ok(nearest.items)
    }

    /// The part of [`Self::allows`] that needs the item's metadata.
    fn allows_metadata(&self, item: ItemOrd, entry: &IdEntry, metadata: &Metadata) -> bool {
        let has_expired = metadata
            .expires
            .get()
            .is_some_and(|expires| expires <= self.now);
        if has_expired || self.is_unpublished(metadata) || !self.allows_creator(metadata.creator) {
            return false;
        }
        let Some(filter) = &self.filter else {
            return true;
        };
        filter.holds(metadata.fields(), &|condition| {
            self.meets(condition, item, entry, metadata)
        })
    }

    /// False if every item has been published.
    #[inline]
    fn may_meet_unpublished(&self) -> bool {
        self.context.state.items.last_publication() > self.published_by
    }

    #[inline]
    fn is_unpublished(&self, metadata: &Metadata) -> bool {
        let published = || metadata.fields().publish_at();
        self.may_meet_unpublished() && published().is_some_and(|time| time > self.published_by)
    }

    #[inline]
    fn allows_creator(&self, creator: Option<CreatorOrd>) -> bool {
        let Some(creator) = creator else {
            return !self.rules.followed_only;
        };
        let has = |edge: EdgeTo| self.viewer.has_edge(edge);
        let is_refused = has(EdgeTo::Block(creator))
            || (self.rules.honours_mutes && has(EdgeTo::Mute(creator)))
            || (self.rules.followed_only && !has(EdgeTo::Follow(creator)))
            || (self.rules.is_personal && self.user == Some(creator.as_user()));
        !is_refused
    }

    /// Whether the item meets a condition that is not on a field.
    fn meets(
        &self,
        condition: &ItemTest,
        item: ItemOrd,
        entry: &IdEntry,
        metadata: &Metadata,
    ) -> bool {
        let creator = || self.context.state.people.creator_entry(metadata.creator?);
        let is_among = |entry: &IdEntry, ids| {
            entry.with_id(self.context.guard, |id| Predicate::lists(ids, id))
        };
        let created = entry.header().created;
        match condition {
            ItemTest::HasCreator => creator().is_some(),
            ItemTest::Creator(ids) => creator().is_some_and(|creator| is_among(creator, ids)),
            ItemTest::Id(ids) => is_among(entry, ids),
            ItemTest::Created(comparison) => metadata
                .stated_creation(entry.header())
                .is_some_and(|stated| comparison.holds(Number::time(stated))),
            ItemTest::Age(interval) => created.is_some_and(|created| {
                interval.contains(self.context.now.since(created).in_units_of(SECOND))
            }),
            ItemTest::Signal(formula, interval) => self
                .threshold(formula)
                .is_some_and(|evaluator| interval.contains(evaluator.score(item))),
        }
    }
}

/// The only items that may be returned: the caller's candidates, and those with the user's signal.
fn listed_items(
    context: &QueryContext<'_>,
    common: &CommonOptions,
    rules: FilterRules<'_>,
    viewer: &UserState,
) -> Result<Option<ItemBitmap>> {
    let registry = &context.layout.registry;
    let kind = common
        .with_signal
        .as_deref()
        .map(|name| registry.kind_id(name))
        .transpose()?;
    let Some(ids) = rules.candidates else {
        return Ok(kind.map(|kind| viewer.bitmap_of(kind)));
    };
    let candidates = context.find_items("the candidate list's length", ids)?;
    let has_signal = |&item: &ItemOrd| kind.is_none_or(|kind| viewer.has_signal(kind, item));
    Ok(Some(candidates.filter(has_signal).collect()))
}

/// The query's own filter together with that of its profile.
fn combined_filter(
    context: &QueryContext<'_>,
    common: &CommonOptions,
    rules: FilterRules<'_>,
) -> Result<Option<Predicate>> {
    let of_profile = rules.filter.cloned();
    let Some(text) = &common.filter else {
        return Ok(of_profile);
    };
    let mut own = parse_filter(text.as_str(), &context.layout.registry, FieldOwner::Item)?;
    if let Some(key) = rules.ignored_field {
        own = ignoring::without_conditions_on(key, own);
    }
    Ok(Some(match of_profile {
        Some(of_profile) => Predicate::All(vec![own, of_profile]),
        None => own,
    }))
}
