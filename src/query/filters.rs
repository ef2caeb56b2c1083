//! The hard filters. No item reaches a page without passing [`HardFilters::allows`].
//!
//! Bitmaps and bounds only choose where to look. The last word is here, on the item as it is now,
//! so a delete or a hide holds at once, whatever any index says.
// A wildcard would give a new sort of condition some other sort's answer.
#![deny(clippy::wildcard_enum_match_arm)]

use super::context::QueryContext;
use super::evaluator::{Block, ScoreEvaluator};
use super::request::CommonOptions;
use crate::index::{FANOUT, Lanes, Side};
use crate::model::{
    CreatorOrd, EdgeKind, Error, FieldOwner, Formula, Interval, ItemBitmap, ItemOrd, ItemTest,
    Measure, Number, Ordinal, Predicate, Result, SECOND, Timestamp, UserOrd, parse_filter,
};
use crate::state::{EdgeTo, IdEntry, Metadata, Status, UserState};
use std::cell::OnceCell;
use std::sync::Arc;

/// What a kind of query asks of the sieve, beyond what its caller asks.
#[derive(Clone, Copy, Default)]
pub(super) struct FilterRules<'a> {
    /// Mutes hold in feeds, and not in search.
    pub(super) feed: bool,
    /// Leaves out what the user has seen or created.
    pub(super) personal: bool,
    pub(super) followed_only: bool,
    pub(super) filter: Option<&'a Predicate>,
    pub(super) candidates: Option<&'a [crate::model::Id]>,
    pub(super) except: Option<ItemOrd>,
}

pub(super) struct HardFilters<'a> {
    pub(super) context: &'a QueryContext<'a>,
    pub(super) user: Option<UserOrd>,
    /// A copy of the user's state, taken before scoring.
    pub(super) viewer: UserState,
    rules: FilterRules<'a>,
    unseen: bool,
    /// Sorted.
    excluded: Vec<ItemOrd>,
    /// The caller's own candidates.
    listed: Option<ItemBitmap>,
    pub(super) filter: Option<Predicate>,
    /// The filter's conditions on signals, bound.
    thresholds: Vec<(Formula, ScoreEvaluator<'a>)>,
    /// Conditions that every item must meet, and that bounds can rule out a whole node by.
    range_checks: Vec<(ScoreEvaluator<'a>, Interval)>,
    /// Made on first use, since a page that comes from a list of leaders needs none.
    within: OnceCell<Option<Arc<ItemBitmap>>>,
    /// Items that expire at or before this are refused.
    now: Timestamp,
    /// Ordinals from here on are newer than the query, and are refused. One could be the second
    /// life of an item that it has served.
    end: u32,
    pub(super) reads_metadata: bool,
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
            None if common.unseen || rules.followed_only => {
                return Err(Error::invalid(
                    "query",
                    "`unseen` and `following` need a user; name one",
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
            .chain(rules.except)
            .collect();
        excluded.sort_unstable();
        let asked = common
            .filter
            .as_ref()
            .map(|filter| parse_filter(filter.as_str(), &context.layout.registry, FieldOwner::Item))
            .transpose()?;
        let filter = match (asked, rules.filter) {
            (Some(asked), Some(stored)) => Some(Predicate::All(vec![asked, stored.clone()])),
            (asked, stored) => asked.or(stored.cloned()),
        };
        let has_edges = [EdgeKind::Block, EdgeKind::Mute]
            .iter()
            .any(|&kind| viewer.may_have_edges(kind));
        let mut filters = Self {
            user,
            rules,
            unseen: common.unseen || rules.personal,
            excluded,
            listed: rules
                .candidates
                .map(|ids| {
                    context
                        .find_items("the candidate list's length", ids)
                        .map(Iterator::collect)
                })
                .transpose()?,
            reads_metadata: has_edges
                || filter.is_some()
                || rules.followed_only
                || rules.personal && user.is_some(),
            viewer,
            ..Self::open(context)
        };
        if let Some(filter) = &filter {
            filters.bind(filter, true)?;
        }
        filters.filter = filter;
        if let Some(listed) = filters.listed.clone() {
            filters.confine(listed);
        }
        Ok(filters)
    }

    /// Allows every live item that passes a filter on fields, for anyone at any time.
    pub(super) fn of_fields(context: &'a QueryContext<'a>, filter: &Predicate) -> Self {
        let reads_metadata = *filter != Predicate::All(Vec::new());
        Self {
            filter: Some(filter.clone()),
            reads_metadata,
            now: Timestamp::BEFORE_ALL,
            ..Self::open(context)
        }
    }

    fn open(context: &'a QueryContext<'a>) -> Self {
        Self {
            context,
            user: None,
            viewer: UserState::default(),
            rules: FilterRules::default(),
            unseen: false,
            excluded: Vec::new(),
            listed: None,
            filter: None,
            thresholds: Vec::new(),
            range_checks: Vec::new(),
            within: OnceCell::new(),
            now: context.now,
            end: context.state.items.settled_len(),
            reads_metadata: false,
        }
    }

    /// A bitmap that has every allowed item, if a small one is to be had.
    #[inline]
    pub(super) fn within(&self) -> Option<&ItemBitmap> {
        // An index that cannot be built only leaves more items to be tested.
        let narrow = || self.context.passing(self.filter.as_ref()?).ok()?;
        self.within.get_or_init(narrow).as_deref()
    }

    /// Whether it keeps to the caller's candidates, or to followed creators.
    pub(super) fn is_confined(&self) -> bool {
        self.listed.is_some() || self.rules.followed_only
    }

    fn confine(&mut self, items: ItemBitmap) {
        self.within = Some(Arc::new(if let Some(within) = self.within() {
            &items & within
        } else {
            items
        }))
        .into();
    }

    /// Narrows [`Self::within`] to the followed creators' items.
    pub(super) fn confine_to_followed(&mut self) -> Result<()> {
        let of_followed = || {
            let parts = self.context.of_creators(self.followed())?;
            Ok(Some(Arc::new(ItemBitmap::union(
                parts.iter().map(|part| &**part),
            ))))
        };
        if let Some(items) = self.context.despite_edits(of_followed)? {
            self.confine(Arc::unwrap_or_clone(items));
        }
        Ok(())
    }

    pub(super) fn followed(&self) -> impl Iterator<Item = CreatorOrd> {
        self.viewer.followed()
    }

    /// Prepares the conditions that read columns. `required` says that every allowed item meets
    /// this one.
    fn bind(&mut self, predicate: &Predicate, required: bool) -> Result<()> {
        match predicate {
            Predicate::All(parts) => parts.iter().try_for_each(|part| self.bind(part, required)),
            Predicate::Any(parts) => parts
                .iter()
                .try_for_each(|part| self.bind(part, required && parts.len() == 1)),
            Predicate::Not(inner) => self.bind(inner, false),
            Predicate::Item(test) => self.bind_test(test, required),
            Predicate::Field(..) => Ok(()),
        }
    }

    fn bind_test(&mut self, test: &ItemTest, required: bool) -> Result<()> {
        let context = self.context;
        let (formula, interval) = match test {
            ItemTest::Signal(formula, interval) => {
                self.thresholds.push((
                    formula.clone(),
                    ScoreEvaluator::new(context, formula, context.scope)?,
                ));
                (formula, *interval)
            }
            ItemTest::Created(comparison) => {
                (&Formula::Leaf(Measure::StatedCreation), comparison.cover())
            }
            ItemTest::Age(age) => (
                &Formula::Leaf(Measure::Created),
                context.created_within(*age),
            ),
            ItemTest::HasCreator | ItemTest::Creator(_) | ItemTest::Id(_) => return Ok(()),
        };
        if required {
            self.range_checks.push((
                ScoreEvaluator::new(context, formula, context.scope)?,
                interval,
            ));
        }
        Ok(())
    }

    /// Whether the filter has a condition on signals.
    pub(super) fn reads_signals(&self) -> bool {
        self.thresholds
            .iter()
            .any(|(formula, _)| formula.reads_signals())
    }

    pub(super) fn has_range_checks(&self) -> bool {
        !self.range_checks.is_empty()
    }

    /// Rules out the lanes under which no item can pass.
    #[inline]
    pub(super) fn prune(&self, block: Block<'_>, lanes: &mut Lanes) {
        for (evaluator, interval) in &self.range_checks {
            let low = evaluator.bounds(block, Side::Low);
            let high = evaluator.bounds(block, Side::High);
            for lane in
                (0..FANOUT).filter(|&lane| high[lane] < interval.low || low[lane] > interval.high)
            {
                lanes[lane] = f64::NEG_INFINITY;
            }
        }
    }

    #[inline]
    pub(super) fn allows(&self, item: ItemOrd) -> bool {
        let items = &self.context.state.items;
        let Some(row) = items.ids.entry(item) else {
            return false;
        };
        let header = row.header();
        if header.status != Status::Live
            || item.get() >= self.end
            || self.excluded.binary_search(&item).is_ok()
            || self.viewer.has_edge(EdgeTo::Hide(item))
            || self.unseen && self.viewer.has_seen(item)
            || self
                .listed
                .as_ref()
                .is_some_and(|listed| !listed.contains(item))
        {
            return false;
        }
        if !self.reads_metadata && !header.expires {
            return true;
        }
        items
            .metadata(item, self.context.guard, |metadata| {
                self.accepts(item, row, metadata)
            })
            .unwrap_or_else(|| self.accepts(item, row, &Metadata::default()))
    }

    /// As [`Self::allows`], for an item that did not come from [`Self::within`], which is quicker
    /// to ask.
    #[inline]
    pub(super) fn allows_via_bitmap(&self, item: ItemOrd) -> bool {
        self.within().is_none_or(|within| within.contains(item)) && self.allows(item)
    }

    /// The `count` allowed items whose vectors are nearest, with their similarities.
    #[cfg(feature = "vector")]
    pub(super) fn nearest(&self, vector: &[f32], count: usize) -> Result<Vec<(ItemOrd, f64)>> {
        self.context
            .indexes
            .vectors
            .nearest(&crate::index::vector::VectorQuery {
                vector,
                count,
                within: self.within(),
                wanted: &|item| self.allows_via_bitmap(item),
                most_are_wanted: self.filter.is_none() && !self.is_confined(),
                out_of_time: &|| self.context.out_of_time(),
            })
    }

    fn accepts(&self, item: ItemOrd, row: &IdEntry, metadata: &Metadata) -> bool {
        let tie = |edge_to: fn(CreatorOrd) -> EdgeTo| {
            metadata
                .creator
                .is_some_and(|creator| self.viewer.has_edge(edge_to(creator)))
        };
        let refused = metadata
            .expires
            .get()
            .is_some_and(|expires| expires <= self.now)
            || tie(EdgeTo::Block)
            || self.rules.feed && tie(EdgeTo::Mute)
            || self.rules.followed_only && !tie(EdgeTo::Follow)
            || self.rules.personal
                && self.user.is_some()
                && metadata.creator == self.user.map(UserOrd::as_creator);
        !refused
            && self.filter.as_ref().is_none_or(|filter| {
                filter.holds(metadata.fields(), &|condition| {
                    self.meets(condition, item, row, metadata)
                })
            })
    }

    /// A condition that is not on a field.
    fn meets(
        &self,
        condition: &ItemTest,
        item: ItemOrd,
        row: &IdEntry,
        metadata: &Metadata,
    ) -> bool {
        let creator = || self.context.state.people.creator_id(metadata.creator?);
        let created = row.header().created;
        match condition {
            ItemTest::HasCreator => creator().is_some(),
            ItemTest::Creator(ids) => {
                creator().is_some_and(|id| Predicate::lists(ids, id.as_str().as_bytes()))
            }
            ItemTest::Id(ids) => Predicate::lists(ids, row.id.as_str().as_bytes()),
            ItemTest::Created(comparison) => metadata
                .stated_creation(row.header())
                .is_some_and(|stated| comparison.holds(Number::time(stated))),
            ItemTest::Age(interval) => created.is_some_and(|created| {
                interval.contains(self.context.now.since(created).in_units_of(SECOND))
            }),
            ItemTest::Signal(formula, interval) => self
                .thresholds
                .iter()
                .find(|(bound, _)| bound == formula)
                .is_some_and(|(_, evaluator)| interval.contains(evaluator.score(item))),
        }
    }
}
