//! Applying log records to the state. Live writes and replay both come through here.
//!
//! Whatever depends on order (ordinals, dedup, a user's sets) is done by one thread. The cells,
//! which are most of the work, are shared among the signal writers by item.

mod backfill;
mod cells;
mod handovers;
mod items;
mod learning;
mod ordinals;
mod pool;
mod retractions;
mod retries;
mod schema;
mod signals;
mod updates;
mod users;

use crate::model::{Mutation, Text};
pub(crate) use backfill::{Backfill, Stale};
use parking_lot::Mutex;
pub(crate) use pool::ApplyPool;
use retries::DedupWindow;

use super::record::{Logged, Op, RecordHeader, SignalOp};
use crate::index::Indexes;
use crate::model::codec::Reader;
use crate::model::{Error, ItemOrd, Micros, Result, Sequence, Timestamp, UserOrd};
use crate::state::personal::LearnerEvent;
use crate::state::{CheckpointTasks, Cut, Layout, ReadGuard, State, WriterState};
use crate::storage::RecordError;
use cells::Update;
use std::sync::Arc;

/// Signals whose lookups are overlapped.
const SIGNALS_PER_RUN: usize = 256;

/// Where a caller leaves a backfill for the record that needs it.
pub(crate) type PreparedBackfill = Mutex<Option<Backfill>>;

type ApplyResult<T> = Result<T, RecordError>;

/// Buffers and flags that are kept from one group to the next.
#[derive(Default)]
struct Scratch {
    /// The [extra cost](SignalOp::extra_cost) of the group's operations, whether or not they counted.
    extra_cost: usize,
    /// For each record of the group, how many of its operations took effect.
    applied: Vec<usize>,
    /// Not yet handed to the pool.
    updates: Vec<Update>,
    /// Not yet handed to the learner.
    events: Vec<LearnerEvent>,
    /// The ordinals that have passed to new items, which the history's tap has yet to hear of.
    reused: Vec<ItemOrd>,
    /// The ordinals found for the items of a run of signals.
    items: Vec<Option<ItemOrd>>,
    /// The same for the users of those signals that have one.
    users: Vec<Option<UserOrd>>,
    /// Whether the learner may have an example to come, which will read items' metadata.
    example_pending: bool,
}

/// Applies groups of records to the state and the indexes.
pub(crate) struct Applier {
    state: Arc<State>,
    indexes: Arc<Indexes>,
    pool: ApplyPool,
    prepared: Arc<PreparedBackfill>,
    /// Called after a group that gave the search indexes work.
    items_changed: Box<dyn Fn() + Send>,
    scratch: Scratch,
    /// Set while a group is half applied, and for good if it never finishes.
    broken: bool,
}

/// A signal waiting for the rest of its run.
struct Queued<'r> {
    signal: SignalOp<'r>,
    /// The place of its record in the group.
    record: usize,
    window: DedupWindow,
}

/// The application of one group, under the writer lock.
struct GroupApplier<'a, 'r> {
    state: &'a State,
    indexes: &'a Indexes,
    pool: &'a mut ApplyPool,
    prepared: &'a PreparedBackfill,
    writer: &'a mut WriterState,
    scratch: &'a mut Scratch,
    guard: &'a ReadGuard,
    layout: Arc<Layout>,
    /// Signals that have been read and not yet applied.
    run: Vec<Queued<'r>>,
    /// Whether the search indexes have been given work.
    items_changed: bool,
    /// Whether anything but signals has been applied, which may have freed entries.
    may_have_freed_slots: bool,
    /// How many more signals this record's merges and purges may deal with at once.
    handover_allowance: usize,
}

impl Applier {
    pub(crate) fn new(
        state: Arc<State>,
        indexes: Arc<Indexes>,
        pool: ApplyPool,
        items_changed: Box<dyn Fn() + Send>,
    ) -> Self {
        Self {
            state,
            indexes,
            pool,
            prepared: Arc::default(),
            items_changed,
            scratch: Scratch::default(),
            broken: false,
        }
    }

    pub(crate) fn prepared_backfill(&self) -> Arc<PreparedBackfill> {
        Arc::clone(&self.prepared)
    }

    /// Applies consecutive records. When it returns, queries see them.
    pub(crate) fn apply(&mut self, first: Sequence, records: &[&[u8]]) -> ApplyResult<()> {
        if self.broken {
            let problem = "an earlier write was only partly applied";
            return Err(Error::invalid("state", problem).into());
        }
        self.broken = true;
        self.scratch.extra_cost = 0;
        self.scratch.applied.clear();
        self.scratch.applied.resize(records.len(), 0);
        ReadGuard::try_scope(|guard| self.apply_under_lock(first, records, guard))?;
        self.state
            .personal
            .learner_queue
            .add(&mut self.scratch.events)?;
        self.broken = false;
        Ok(())
    }

    /// Applies records from the log, and returns the cost that they had when they were written.
    pub(crate) fn replay(&mut self, first: Sequence, records: &[&[u8]]) -> ApplyResult<usize> {
        self.apply(first, records)?;
        let bytes: usize = records.iter().map(|record| record.len()).sum();
        Ok(bytes + self.scratch.extra_cost)
    }

    fn apply_under_lock(
        &mut self,
        first: Sequence,
        records: &[&[u8]],
        guard: &ReadGuard,
    ) -> ApplyResult<()> {
        let mut writer = self.state.lock_writer();
        let mut group_applier = GroupApplier {
            state: &self.state,
            indexes: &self.indexes,
            pool: &mut self.pool,
            prepared: &self.prepared,
            writer: &mut writer,
            scratch: &mut self.scratch,
            guard,
            layout: self.state.layout.load_full(),
            run: Vec::new(),
            items_changed: false,
            may_have_freed_slots: false,
            handover_allowance: 0,
        };
        let applied = group_applier.apply_all(first, records);
        // Even after a fault, no other signal writer may go on once the lock is released.
        let finished = group_applier.pool.finish();
        if group_applier.may_have_freed_slots {
            // This lets the slots be reused soon, and not when this thread next has garbage.
            guard.flush();
        }
        if group_applier.items_changed {
            (self.items_changed)();
        }
        applied?;
        Ok(finished?)
    }

    /// How many operations of the last group's record `at` took effect.
    pub(super) fn applied(&self, at: usize) -> usize {
        self.scratch.applied.get(at).copied().unwrap_or(0)
    }

    pub(crate) fn cut(&mut self, tasks: CheckpointTasks) -> Result<Cut> {
        self.state.cut(&mut self.state.lock_writer(), tasks)
    }
}

impl<'r> GroupApplier<'_, 'r> {
    fn apply_all(&mut self, first: Sequence, records: &[&'r [u8]]) -> ApplyResult<()> {
        for (at, record) in records.iter().enumerate() {
            self.writer.sequence = first.plus(at);
            self.apply_record(at, record)?;
        }
        self.finish_signals()
    }

    /// Applies the record at the place `at` in its group. Its signals may still be queued
    /// afterwards.
    fn apply_record(&mut self, at: usize, bytes: &'r [u8]) -> ApplyResult<()> {
        let mut reader = Reader(bytes);
        let header = RecordHeader::decode(&mut reader)?;
        if let Some((source, position)) = header.position
            && !self.writer.advance_position(source, position)
        {
            return Ok(());
        }
        let now = self.writer.advance_log_time(header.arrival);
        let window = DedupWindow {
            now,
            expires: now.plus(Micros::from_millis(header.dedup_window)),
        };
        self.handover_allowance = handovers::ALLOWANCE;
        while !reader.is_empty() {
            match Op::decode(&mut reader, header.arrival)? {
                Op::Signal(signal) => {
                    self.scratch.extra_cost += signal.extra_cost();
                    if !signal.fits(&self.layout.registry) {
                        return Err(RecordError::Malformed);
                    }
                    if !self.writer.handovers.is_empty()
                        && let Some(user) = signal.user
                    {
                        self.settle_signals(user, signal.item)?;
                    }
                    self.run.push(Queued {
                        signal,
                        record: at,
                        window,
                    });

                    if self.run.len() == SIGNALS_PER_RUN {
                        self.apply_queued_signals()?;
                    }
                }
                other => {
                    if let Op::Mutation(Mutation::RetractWithId { event_id, .. }) = other
                        && self.is_retried_retraction(event_id, window)?
                    {
                        continue;
                    }

                    let took_effect = self.apply_other(other, header.arrival)?;
                    if !self.scratch.reused.is_empty() {
                        self.tap_reused(&mut self.state.history.appender());
                    }
                    self.scratch.applied[at] += usize::from(took_effect);
                }
            }
        }
        Ok(())
    }

    /// Applies anything but a signal, and says whether it took effect.
    fn apply_other(&mut self, op: Op<'_>, arrival: Timestamp) -> ApplyResult<bool> {
        self.finish_signals()?;
        self.may_have_freed_slots = true;
        match op {
            Op::Signal(_) => Err(RecordError::Malformed),
            Op::Mutation(mutation) => {
                self.scratch.extra_cost += mutation.extra_cost();
                self.settle_before(&mutation)?;
                self.mutate(mutation, arrival)
            }
            Op::Recount(recount) => self.recount_all(recount),
            Op::Expire(horizon) => {
                self.settle_all()?;
                self.state.history.raise_horizon(horizon);
                Ok(true)
            }
            Op::Rewind(time) => {
                self.writer.clock_offset = self.writer.log_time.since(time).max(Micros::ZERO);
                Ok(true)
            }
            Op::SetReplicaOf(source) => {
                let source = source.map(Text::from);
                self.state.replica_of.store(source.map(Arc::new));
                Ok(true)
            }
        }
    }

    /// Applies a mutation, and says whether it took effect.
    fn mutate(&mut self, mutation: Mutation<Logged<'_>>, arrival: Timestamp) -> ApplyResult<bool> {
        match mutation {
            Mutation::Retract { kind, item, user }
            | Mutation::RetractWithId {
                kind, item, user, ..
            } => self.retract(kind.into(), item, user),
            Mutation::PutItem { item } => self.put_item(&item, arrival),
            Mutation::UpdateItem { update } => self.update_item(&update, arrival),
            Mutation::ActOnItem { action, item } => self.act_on_item(action, item),
            Mutation::PutUser { user, attributes } => self.put_user(user, attributes),
            Mutation::EraseUser { user } => self.erase_user(user),
            Mutation::MergeUsers { from, into } => self.merge_users(from, into),
            Mutation::PurgeUser { user } => self.purge_user(user),
            Mutation::StepHandover { person, signals } => self.step_handover(person, signals),
            Mutation::SetEdge { edge } if edge.present => {
                self.add_edge(edge.user, edge.kind, edge.target)
            }
            Mutation::SetEdge { edge } => self.remove_edge(edge.user, edge.kind, edge.target),
            Mutation::Define { schema } => self.redefine(*schema),
            Mutation::Undefine { .. } => Err(RecordError::Malformed),
            Mutation::DeleteExpired { item, before } => self.delete_expired(item, before),
            Mutation::ForgetIdle { user, before } => self.forget_idle(user, before),
        }
    }

    /// Brings the state and the indexes up to every signal read so far.
    fn finish_signals(&mut self) -> ApplyResult<()> {
        self.apply_queued_signals()?;
        self.update_cells()
    }

    fn publish(&mut self, layout: Layout) {
        self.layout = Arc::new(layout);
        self.state.layout.store(Arc::clone(&self.layout));
    }
}
