//! What one query runs against: a snapshot of the schema, a time, and a deadline.

use super::cursor::CursorShelf;
use super::facets::Counts;
use super::request::CommonOptions;
use super::trace::Trace;
use super::{Page, Partial, Stage};
use crate::index::{
    Borrowed, Column, FieldKey, Followers, Grouping, Index, Indexes, NumberIndex, OnDemand,
    Postings, Sleepers, TermColumn, Timeline,
};

use crate::model::{Clock, Error, ItemOrd, KindSet, Load, Micros, Result, Timestamp, limits};
use crate::state::{ColumnKey, Layout, ReadGuard, Scope, Serial, State};
use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;
use xxhash_rust::xxh3::xxh3_64;

/// How many steps of work pass between looks at the clock.
const STEPS: u32 = 256;
/// The most that a query may take under critical load.
const CRITICAL_BUDGET: Duration = Duration::from_millis(10);
const DEFAULT_LIMIT: usize = 10;

/// What the read path is given.
#[derive(Clone, Copy)]
pub(crate) struct QueryRunner<'a> {
    pub(crate) state: &'a State,
    pub(crate) indexes: &'a Indexes,
    pub(crate) cursors: &'a CursorShelf,
    pub(crate) clock: &'a dyn Clock,
    pub(crate) database: u64,
    pub(crate) load: Load,
    /// The time that a query may take, unless it sets its own.
    pub(crate) budget: Duration,
}

/// What every step of one query shares.
pub(super) struct QueryContext<'a> {
    pub(super) state: &'a State,
    pub(super) indexes: &'a Indexes,
    pub(super) cursors: &'a CursorShelf,
    pub(super) layout: &'a Layout,
    pub(super) guard: &'a ReadGuard,
    pub(super) load: Load,
    /// What ties a cursor to this database and its replicas.
    pub(super) database: u64,
    /// The time of the query.
    pub(super) now: Timestamp,
    /// Whose signals count: everyone's, or one cohort's.
    pub(super) scope: Scope,
    /// Items from here on are newer than the query, and are refused. One could be the second life
    /// of an item that it has served, or have the ordinal of one that it has looked up.
    pub(super) end: Serial,
    /// Whether the query is about so early a time that it may return an item which is dormant by
    /// now.
    pub(super) sees_dormant: bool,
    pub(super) limit: usize,
    pub(super) half_life: Option<Micros>,
    pub(super) trace: Trace,
    columns: Borrowed<Column>,
    postings: Borrowed<Postings>,
    numbers: Borrowed<NumberIndex>,
    term_columns: Borrowed<TermColumn>,
    timelines: Borrowed<Timeline>,
    followers: Borrowed<Followers>,
    clock: &'a dyn Clock,
    /// When the budget started. It moves forward by any time spent building an index.
    budget_start: Cell<Timestamp>,
    asked_at: Timestamp,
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
        query: impl Fn(&QueryContext<'_>) -> Result<T>,
    ) -> Result<T> {
        /// Sweeps come a second apart, so a query that meets this many is longer than they are.
        const ATTEMPTS: usize = 3;
        let mut attempts = 0;
        loop {
            let sleepers = self.indexes.dormancy.sleepers();
            let (answer, time) =
                ReadGuard::scope(|guard| self.run_guarded(common, sleepers, guard, &query))?;
            // An item that was put to sleep meanwhile may have been missed.
            let since = self.indexes.dormancy.sleepers();
            attempts += 1;
            if since == sleepers || !since.matter_at(time) || attempts == ATTEMPTS {
                return Ok(answer);
            }
        }
    }

    /// Returns the time of the query too.
    fn run_guarded<T>(
        self,
        common: &CommonOptions,
        sleepers: Sleepers,
        guard: &ReadGuard,
        query: impl FnOnce(&QueryContext<'_>) -> Result<T>,
    ) -> Result<(T, Timestamp)> {
        let layout = self.state.layout.load();
        let started = self.clock.now();
        let mut budget = common.budget.unwrap_or(self.budget);
        if self.load == Load::Critical {
            budget = budget.min(CRITICAL_BUDGET);
        }
        let half_life = common.half_life.map(Micros::of);
        if let Some(half_life) = half_life {
            layout.registry.check_half_life(KindSet::Net, half_life)?;
        }
        let now = common.at.unwrap_or(started).check("query time")?;
        let scope = match &common.cohort {
            Some(name) => Scope::cohort(layout.registry.cohort_id(name)?),
            None => Scope::ALL,
        };
        // Replicas of one log give items the same ordinals, so they take each other's cursors.
        let database = match self.state.replica_of.load().as_deref() {
            Some(log) => xxh3_64(log.as_bytes()),
            None => self.database,
        };
        let limit = common.limit.unwrap_or(DEFAULT_LIMIT);

        let context = QueryContext {
            state: self.state,
            indexes: self.indexes,
            cursors: self.cursors,
            layout: &layout,
            guard,
            load: self.load,
            database,
            now,
            scope,
            end: self.state.items.numbering.end(),
            sees_dormant: sleepers.matter_at(now),
            limit: limit.min(limits::PAGE),
            half_life,
            trace: Trace::default(),
            columns: Borrowed::default(),
            postings: Borrowed::default(),
            numbers: Borrowed::default(),
            term_columns: Borrowed::default(),
            timelines: Borrowed::default(),
            followers: Borrowed::default(),
            clock: self.clock,
            budget_start: Cell::new(started),
            asked_at: started,
            past_windows: RefCell::default(),
            budget: Micros::of(budget),
            stage: Cell::new(Stage::Candidates),
            steps: Cell::new(0),
            expired: Cell::new(false),
            partial: RefCell::default(),
            ignored: Cell::default(),
        };
        if limit > limits::PAGE {
            context.note(Partial::LimitClamped);
        }
        if self.load >= Load::Degraded {
            context.note(Partial::Load);
        }
        Ok((query(&context)?, now))
    }
}

impl QueryContext<'_> {
    /// Records a way in which the page is less than what was asked for.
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
        let allowed = match self.load {
            Load::Normal => usize::MAX,
            Load::Elevated => 300,
            Load::Degraded => 100,
            Load::Critical => 50,
        };
        if wanted > allowed {
            self.note(Partial::Load);
        }
        wanted.min(allowed)
    }

    /// Starts a stage, which has its own share of the budget.
    pub(super) fn begin(&self, stage: Stage) {
        self.stage.set(stage);
        self.trace.reach(stage);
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
        let tenths_of_budget = match self.stage.get() {
            Stage::Candidates => 4,
            Stage::Facets => 6,
            Stage::Scoring => 7,
            Stage::Diversity => 9,
        };
        let allowed = Micros(self.budget.0 / 10).times(tenths_of_budget);
        if self.clock.now().since(self.budget_start.get()) > allowed {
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
        let timeout = Partial::OutOfTime(self.stage.get());
        self.partial
            .borrow_mut()
            .retain(|reason| *reason != timeout);
    }

    /// Restarts the budget after work that only the first query of its kind has to do.
    pub(super) fn restart_budget(&self) {
        self.budget_start.set(self.clock.now());
    }

    /// The index for `key`, which is built if there is none.
    #[inline]
    fn index<'i, T: Index>(
        &self,
        borrowed: &'i Borrowed<T>,
        source: &OnDemand<T>,
        key: T::Key,
    ) -> Result<&'i T> {
        if let Some(index) = borrowed.ready(source, key) {
            return Ok(index);
        }
        let index = borrowed.build(source, &[key], self.state)?[0];
        self.restart_budget();
        Ok(index)
    }

    pub(super) fn column(&self, column_key: ColumnKey) -> Result<&Column> {
        self.index(&self.columns, &self.indexes.columns, column_key)
    }

    /// Builds those of the columns that are missing, which is quicker than one by one.
    pub(super) fn prepare_columns(&self, column_keys: &[ColumnKey]) -> Result<()> {
        let source = &self.indexes.columns;
        let is_missing = |&key: &ColumnKey| self.columns.ready(source, key).is_none();
        if column_keys.iter().any(is_missing) {
            self.columns.build(source, column_keys, self.state)?;
            self.restart_budget();
        }
        Ok(())
    }

    pub(super) fn postings(&self, key: FieldKey) -> Result<&Postings> {
        self.index(&self.postings, &self.indexes.postings, key)
    }

    pub(super) fn numbers(&self, key: FieldKey) -> Result<&NumberIndex> {
        self.index(&self.numbers, &self.indexes.numbers, key)
    }

    pub(super) fn term_column(&self, key: FieldKey) -> Result<&TermColumn> {
        self.index(&self.term_columns, &self.indexes.term_columns, key)
    }

    pub(super) fn timeline(&self, grouping: Grouping) -> Result<&Timeline> {
        self.index(&self.timelines, &self.indexes.timelines, grouping)
    }

    pub(super) fn followers(&self) -> Result<&Followers> {
        self.index(&self.followers, &self.indexes.followers, ())
    }

    /// An item's vector, if the index has it.
    #[cfg(feature = "vector")]
    pub(super) fn vector_of(&self, item: ItemOrd) -> Result<Option<Vec<f32>>> {
        if self.state.vector_backlog.misleading().contains(item) {
            return Ok(None);
        }
        self.indexes.vectors.vector(item)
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

    pub(super) fn page<T>(&self, items: Vec<T>, cursor: Option<String>, counts: Counts) -> Page<T> {
        let now = self.clock.now();
        Page {
            items,
            cursor,
            partial: self.partial.take(),
            ignored: self.ignored.take(),
            plan: None,
            stages: self.trace.stages(),
            facets: counts.facets,
            total: counts.total,
            elapsed: now.since(self.asked_at).to_duration(),
            budgeted: now.since(self.budget_start.get()).to_duration(),
            load: self.load,
        }
    }
}
