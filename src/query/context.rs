//! What one query runs against: a snapshot of the schema, a time, and a deadline.

use super::request::CommonOptions;
use super::{Facet, Page, Partial, Stage};
use crate::index::{
    Column, Fetched, Grouping, Indexes, PostingsKey, SharedColumn, SharedPostings, SharedTimeline,
};
use crate::model::{Clock, Error, ItemOrd, KindSet, Load, Micros, Result, Timestamp, limits};
use crate::state::{ColumnKey, Layout, ReadGuard, Scope, State};
use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;
use xxhash_rust::xxh3::xxh3_64;

/// Steps of work between looks at the clock.
const STEPS: u32 = 256;
const CRITICAL_BUDGET: Duration = Duration::from_millis(10);

/// What the read path is given.
#[derive(Clone, Copy)]
pub(crate) struct QueryRunner<'a> {
    pub(crate) state: &'a State,
    pub(crate) indexes: &'a Indexes,
    pub(crate) clock: &'a dyn Clock,
    pub(crate) database: u64,
    pub(crate) load: Load,
    pub(crate) budget: Duration,
}

pub(super) struct QueryContext<'a> {
    pub(super) state: &'a State,
    pub(super) indexes: &'a Indexes,
    pub(super) layout: &'a Layout,
    pub(super) guard: &'a ReadGuard,
    pub(super) load: Load,
    pub(super) database: u64,
    /// The time of the query.
    pub(super) now: Timestamp,
    pub(super) scope: Scope,
    pub(super) limit: usize,
    pub(super) half_life: Option<Micros>,
    clock: &'a dyn Clock,
    /// When the budget started. It moves forward by any time spent building an index.
    started: Cell<Timestamp>,
    /// When the query did.
    asked: Timestamp,
    /// The windows that this query has counted from the history.
    pub(super) past_windows: RefCell<Vec<(ColumnKey, Rc<Column>)>>,
    budget: Micros,
    stage: Cell<Stage>,
    steps: Cell<u32>,
    expired: Cell<bool>,
    partial: RefCell<Vec<Partial>>,
    /// See [`Page::ignored`].
    pub(super) ignored: Cell<Vec<&'static str>>,
}

impl QueryRunner<'_> {
    /// Runs a query, and returns its answer only if every read behind it succeeded.
    pub(super) fn run<T>(
        self,
        common: &CommonOptions,
        query: impl FnOnce(&QueryContext<'_>) -> Result<T>,
    ) -> Result<T> {
        ReadGuard::scope(|guard| self.run_guarded(common, guard, query))
    }

    fn run_guarded<T>(
        self,
        common: &CommonOptions,
        guard: &ReadGuard,
        query: impl FnOnce(&QueryContext<'_>) -> Result<T>,
    ) -> Result<T> {
        let layout = self.state.layout.load();
        let started = self.clock.now();
        let budget = common.budget.unwrap_or(self.budget);
        let half_life = common.half_life.map(Micros::of);
        half_life.map_or(Ok(()), |half_life| {
            layout.registry.check_half_life(KindSet::Net, half_life)
        })?;
        let context = QueryContext {
            state: self.state,
            indexes: self.indexes,
            layout: &layout,
            guard,
            load: self.load,
            // Replicas of one log give items the same ordinals, so they take each other's cursors.
            database: self
                .state
                .replica_of
                .load()
                .as_deref()
                .map_or(self.database, |log| xxh3_64(log.as_bytes())),
            now: common.at.unwrap_or(started).check("query time")?,
            scope: common.cohort.as_ref().map_or(Ok(Scope::ALL), |name| {
                layout.registry.cohort_id(name).map(Scope::cohort)
            })?,
            limit: common.limit.unwrap_or(10).min(limits::PAGE),
            half_life,
            clock: self.clock,
            started: Cell::new(started),
            asked: started,
            past_windows: RefCell::default(),
            budget: Micros::of(if self.load == Load::Critical {
                budget.min(CRITICAL_BUDGET)
            } else {
                budget
            }),
            stage: Cell::new(Stage::Candidates),
            steps: Cell::new(0),
            expired: Cell::new(false),
            partial: RefCell::default(),
            ignored: Cell::default(),
        };
        if common.limit.is_some_and(|limit| limit > limits::PAGE) {
            context.note(Partial::LimitClamped);
        }
        if self.load >= Load::Degraded {
            context.note(Partial::Load);
        }
        query(&context)
    }
}

impl QueryContext<'_> {
    pub(super) fn note(&self, reason: Partial) {
        let mut partial = self.partial.borrow_mut();
        if !partial.contains(&reason) {
            partial.push(reason);
        }
    }

    /// The query's time, or that of the last event if it is earlier. A quiet spell says nothing
    /// about any item, so personal feeds stop their clock there.
    pub(super) fn time_of_last_event(&self) -> Timestamp {
        self.state
            .latest()
            .map_or(self.now, |latest| latest.min(self.now))
    }

    /// `wanted` candidates, or as many as the load allows.
    pub(super) fn limit_for_load(&self, wanted: usize) -> usize {
        let allowed = [usize::MAX, 300, 100, 50][self.load as usize];
        if wanted > allowed {
            self.note(Partial::Load);
        }
        wanted.min(allowed)
    }

    /// Starts a stage, which has its own share of the budget.
    pub(super) fn begin(&self, stage: Stage) {
        self.stage.set(stage);
        self.expired.set(false);
    }

    /// Counts a step of work, and says whether the stage must stop.
    #[inline]
    pub(super) fn out_of_time(&self) -> bool {
        self.steps.set(self.steps.get().wrapping_add(1));
        if self.steps.get().is_multiple_of(STEPS) {
            self.check_time()
        } else {
            self.expired.get()
        }
    }

    /// Looks at the clock, and says whether the stage must stop.
    pub(super) fn check_time(&self) -> bool {
        let tenths = [4, 7, 9][self.stage.get() as usize];
        if self.clock.now().since(self.started.get()) > Micros(self.budget.0 / 10).times(tenths) {
            self.expired.set(true);
            self.note(Partial::OutOfTime(self.stage.get()));
        }
        self.expired.get()
    }

    /// Whether the current stage has been stopped.
    pub(super) fn has_expired(&self) -> bool {
        self.expired.get()
    }

    /// Withdraws the note that the current stage was stopped, when that cost the page nothing.
    pub(super) fn clear_timeout(&self) {
        self.partial
            .borrow_mut()
            .retain(|reason| *reason != Partial::OutOfTime(self.stage.get()));
    }

    /// Restarts the budget after work that only the first query of its kind has to do.
    pub(super) fn restart_budget(&self) {
        self.started.set(self.clock.now());
    }

    fn take_index<T>(&self, fetched: Fetched<T>) -> T {
        if fetched.was_built {
            self.restart_budget();
        }
        fetched.index
    }

    pub(super) fn column(&self, column_key: ColumnKey) -> Result<SharedColumn> {
        Ok(self.take_index(self.indexes.column(column_key, self.state)?))
    }

    pub(super) fn postings(&self, key: PostingsKey) -> Result<SharedPostings> {
        Ok(self.take_index(self.indexes.postings(key, self.state)?))
    }

    pub(super) fn timeline(&self, grouping: Grouping) -> Result<SharedTimeline> {
        Ok(self.take_index(self.indexes.timeline(grouping, self.state)?))
    }

    /// The ordinals of those `ids` that are items.
    pub(super) fn find_items(
        &self,
        what: &'static str,
        ids: &[crate::model::Id],
    ) -> Result<impl Iterator<Item = ItemOrd>> {
        Error::bound(what, ids.len(), limits::ID_LIST)?;
        Ok(ids
            .iter()
            .filter_map(|id| self.state.items.find(id, self.guard)))
    }

    pub(super) fn page<T>(
        &self,
        items: Vec<T>,
        cursor: Option<String>,
        facets: Vec<Facet>,
    ) -> Page<T> {
        let now = self.clock.now();
        let [elapsed, budgeted] =
            [self.asked, self.started.get()].map(|since| now.since(since).to_duration());
        Page {
            items,
            cursor,
            partial: self.partial.take(),
            ignored: self.ignored.take(),
            facets,
            elapsed,
            budgeted,
            load: self.load,
        }
    }
}
