//! Applying log records to the state. Live writes and replay both come through here.
//!
//! Whatever depends on order (ordinals, dedup, a user's sets) is done by one thread. The cells,
//! which are most of the work, are shared among the signal writers by item.

mod cells;
mod items;
mod pool;
mod retractions;
mod schema;
mod signals;
mod users;

use crate::model::Mutation;
pub(crate) use pool::ApplyPool;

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
const RUN: usize = 256;

type ApplyResult<T> = Result<T, RecordError>;

/// What is kept from one group to the next.
#[derive(Default)]
struct Scratch {
    /// For each record of the group, how many of its operations took effect.
    applied: Vec<usize>,
    updates: Vec<Update>,
    events: Vec<LearnerEvent>,
    items: Vec<Option<ItemOrd>>,
    users: Vec<Option<UserOrd>>,
    /// Whether the learner may have an example to come, which will read items' metadata.
    example_pending: bool,
}

pub(crate) struct Applier {
    state: Arc<State>,
    indexes: Arc<Indexes>,
    pool: ApplyPool,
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
}

/// The application of one group, under the gate.
struct GroupApplier<'a, 'r> {
    state: &'a State,
    indexes: &'a Indexes,
    pool: &'a mut ApplyPool,
    writer: &'a mut WriterState,
    scratch: &'a mut Scratch,
    guard: &'a ReadGuard,
    layout: Arc<Layout>,
    run: Vec<Queued<'r>>,
    items_changed: bool,
    /// Whether anything but signals has been applied, which may have vacated slots.
    has_vacated: bool,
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
            items_changed,
            scratch: Scratch::default(),
            broken: false,
        }
    }

    /// Applies consecutive records. When it returns, queries see them.
    pub(crate) fn apply(&mut self, first: Sequence, records: &[&[u8]]) -> ApplyResult<()> {
        if self.broken {
            let problem = "an earlier write was only partly applied";
            return Err(Error::invalid("state", problem).into());
        }
        self.broken = true;
        self.scratch.applied.clear();
        self.scratch.applied.resize(records.len(), 0);
        ReadGuard::try_scope(|guard| self.apply_under_gate(first, records, guard))?;
        self.state
            .personal
            .learner_queue
            .add(&mut self.scratch.events)?;
        self.broken = false;
        Ok(())
    }

    fn apply_under_gate(
        &mut self,
        first: Sequence,
        records: &[&[u8]],
        guard: &ReadGuard,
    ) -> ApplyResult<()> {
        let mut writer = self.state.lock_writer();
        let mut pass = GroupApplier {
            state: &self.state,
            indexes: &self.indexes,
            pool: &mut self.pool,
            writer: &mut writer,
            scratch: &mut self.scratch,
            guard,
            layout: self.state.layout.load_full(),
            run: Vec::new(),
            items_changed: false,
            has_vacated: false,
        };
        let applied = records
            .iter()
            .enumerate()
            .try_for_each(|(at, record)| pass.record(at, first.plus(at), record))
            .and_then(|()| pass.settle());
        // Even after a fault, no writer may go on once the gate is let go.
        let finished = pass.pool.finish();
        if pass.has_vacated {
            guard.flush();
        }
        if pass.items_changed {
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
    fn record(&mut self, at: usize, sequence: Sequence, bytes: &'r [u8]) -> ApplyResult<()> {
        let mut reader = Reader(bytes);
        let record = RecordHeader::decode(&mut reader)?;
        self.writer.sequence = sequence;
        if let Some((source, position)) = record.position {
            if self
                .writer
                .positions
                .get(source)
                .is_some_and(|&reached| reached >= position)
            {
                return Ok(());
            }
            self.writer.positions.insert(source.into(), position);
        }
        if !self.writer.is_far_ahead_of(record.arrival) {
            self.writer.clock_offset = Micros::ZERO;
        }
        let now = self
            .writer
            .log_time
            .max(self.writer.on_log_scale(record.arrival));
        self.writer.log_time = now;
        let expires = now.plus(Micros::from_millis(record.dedup_window));
        while !reader.is_empty() {
            match Op::decode(&mut reader, record.arrival)? {
                Op::Signal(signal) => {
                    if !signal.fits(&self.layout.registry) {
                        return Err(RecordError::Malformed);
                    }
                    if signal
                        .event_id
                        .is_none_or(|id| self.state.dedup.admit(id, now, expires))
                    {
                        self.run.push(Queued { signal, record: at });
                    }
                    if self.run.len() == RUN {
                        self.finish_run()?;
                    }
                }
                Op::Mutation(Mutation::RetractWithId { event_id, .. })
                    if !self.state.dedup.admit_retraction(event_id, now, expires) => {}
                other => {
                    self.scratch.applied[at] += usize::from(self.other(other, record.arrival)?);
                }
            }
        }
        Ok(())
    }

    /// Applies anything but a signal, and says whether it took effect.
    fn other(&mut self, op: Op<'_>, arrival: Timestamp) -> ApplyResult<bool> {
        self.settle()?;
        self.has_vacated = true;
        match op {
            Op::Signal(_) => Err(RecordError::Malformed),
            Op::Mutation(mutation) => self.mutate(mutation, arrival),
            Op::Recount(recount) => self.recount_all(recount),
            Op::Expire(horizon) => {
                self.state.history.raise_horizon(horizon);
                Ok(true)
            }
            Op::Rewind(time) => {
                self.writer.clock_offset = self.writer.log_time.since(time).max(Micros::ZERO);
                Ok(true)
            }
            Op::SetReplicaOf(source) => {
                self.state
                    .replica_of
                    .store(source.map(|source| Arc::new(source.into())));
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
            Mutation::ActOnItem { action, item } => self.act_on_item(action, item),
            Mutation::PutUser { user, attributes } => self.put_user(user, attributes),
            Mutation::EraseUser { user } => self.erase_user(user),
            Mutation::SetEdge { edge } if edge.present => {
                self.add_edge(edge.user, edge.kind, edge.target)
            }
            Mutation::SetEdge { edge } => self.remove_edge(edge.user, edge.kind, edge.target),
            Mutation::Define { schema } => self.redefine(*schema),
        }
    }

    /// Brings the state and the indexes up to every signal read so far.
    fn settle(&mut self) -> ApplyResult<()> {
        self.finish_run()?;
        self.update_cells()
    }

    fn publish(&mut self, layout: Layout) {
        self.layout = Arc::new(layout);
        self.state.layout.store(Arc::clone(&self.layout));
    }
}
