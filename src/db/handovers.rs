//! Taking large merges and purges to their end, in steps between which other writes go on.

use super::Db;
use super::engine::Engine;
use crate::model::{Batch, Error, Mutation, Result};
use crate::runtime::TaskOutcome;
use crate::state::{LOCK_TIMEOUT, PendingEvents};
use std::ops::Range;
use std::time::{Duration, Instant};

/// Steps wait for the learner if it is this far behind. If it is further, that is other writers'
/// doing, and waiting would only starve the steps.
const LEARNER_LAG: Range<u64> = 1024..8192;
/// How often a replica looks whether a step has come back from its stream.
const POLL: Duration = Duration::from_millis(1);

/// The handovers that had begun at some moment.
#[derive(Clone, Copy)]
struct HandoverMark(u64);

impl HandoverMark {
    const NONE: Self = Self(0);
}

impl Db {
    /// Runs `write`, which applies `batch`, and then waits for any merges and purges in it.
    pub(crate) fn with_handovers<T>(
        &self,
        batch: &Batch,
        write: impl FnOnce() -> Result<T>,
    ) -> Result<T> {
        let engine = self.engine();
        let mark = engine.handover_mark();
        let written = write()?;
        if engine.has_handovers() && batch.hands_over() {
            engine.finish_handovers_since(mark)?;
        }
        Ok(written)
    }
}

impl Engine {
    fn handover_mark(&self) -> HandoverMark {
        HandoverMark(self.state.handover_counts.begun.get())
    }

    pub(super) fn has_handovers(&self) -> bool {
        self.state.handover_counts.pending.get() > 0
    }

    /// Ends every handover that has begun.
    pub(super) fn finish_handovers(&self) -> Result<()> {
        let until = self.handover_mark();
        while self.step_handover(HandoverMark::NONE, until)? == TaskOutcome::More {}
        Ok(())
    }

    /// Ends those that have begun since `mark`, unless the database is shut down first. Their
    /// records are durable, so the next opening goes on with them.
    fn finish_handovers_since(&self, mark: HandoverMark) -> Result<()> {
        let until = self.handover_mark();
        loop {
            match self.step_handover(mark, until) {
                Ok(TaskOutcome::More) => {}
                Ok(_) | Err(Error::Closed) => return Ok(()),
                Err(error) => return Err(error),
            }
        }
    }

    /// Does a step for the background, which sees to the handovers that nobody waits for.
    pub(super) fn step_any_handover(&self) -> Result<TaskOutcome> {
        self.step_handover(HandoverMark::NONE, self.handover_mark())
    }

    /// Does a step toward the end of the oldest handover that began `after` one mark and by another.
    fn step_handover(&self, after: HandoverMark, until: HandoverMark) -> Result<TaskOutcome> {
        if after.0 == until.0 || !self.has_handovers() {
            return Ok(TaskOutcome::Done);
        }
        let Some(step) = self.prepare_step(after.0 + 1..until.0 + 1)? else {
            return Ok(TaskOutcome::Done);
        };
        self.write_step(&step)?;
        let learner_queue = &self.state.personal.learner_queue;
        if LEARNER_LAG.contains(&learner_queue.lag()) {
            learner_queue.wait()?;
        }
        Ok(TaskOutcome::More)
    }

    /// The next step for the oldest handover with one of these `numbers`. It first reads the events
    /// that the step needs, so that the writer does not have to.
    fn prepare_step(&self, numbers: Range<u64>) -> Result<Option<Batch>> {
        let state = &self.state;
        // Others wait for the events, instead of reading them too.
        let _reading = self.handover_lock.lock();
        let writer = state.try_lock_writer()?;
        let handovers = &writer.handovers;
        let Some(wanted) = handovers.iter().find(|it| numbers.contains(&it.number)) else {
            return Ok(None);
        };
        let due = handovers.first_due(wanted);
        let mut step = Batch::new();
        step.push_own(Mutation::StepHandover {
            person: state.people.serial(due.from),
            signals: due.step_size,
        });
        let unread = (!due.has_events()).then_some((due.number, due.from, due.heir));
        drop(writer);

        if let Some((number, from, heir)) = unread {
            let events = PendingEvents::read(state, from, heir)?;
            state.try_lock_writer()?.handovers.supply(number, events);
        }
        Ok(Some(step))
    }

    /// Returns once the step has been applied. A connected replica sends it through its stream, so
    /// that every replica takes it at the same point.
    fn write_step(&self, step: &Batch) -> Result<()> {
        let Some(publish) = self.publisher() else {
            return self.write_own_record(|builder| builder.changes(step));
        };
        let steps = &self.state.handover_counts.steps;
        let before = steps.get();
        publish(step)?;
        drop(publish);
        let started = Instant::now();
        while steps.get() == before && self.publisher().is_some() {
            self.write_queue.check()?;
            if started.elapsed() > LOCK_TIMEOUT {
                return Err(Error::TimedOut {
                    what: "a step of a merge or a purge to come back from the stream",
                });
            }
            std::thread::sleep(POLL);
        }
        Ok(())
    }
}
