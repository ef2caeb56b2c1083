//! The tasks that the background pools run. `runtime/scheduler.rs` decides when.

mod checkpoints;
mod memory;
mod monitor;
mod relearning;
mod removals;
mod scrubs;
mod warm_up;

pub(super) use checkpoints::{CheckpointPacer, Pace};
pub(super) use monitor::Monitor;
pub(crate) use removals::Publish;
pub(super) use removals::Round;

use super::engine::Engine;
use crate::index::SearchKind;
use crate::model::{Error, Result};
use crate::runtime::{self, Task, TaskOutcome};
use crate::state::CheckpointTasks;
use std::panic::{AssertUnwindSafe, catch_unwind};

/// An on-demand index that no query has used for this many hours is dropped.
const IDLE_HOURS: u32 = 72;

impl Engine {
    /// Runs a task. One that fails is tried again, unless its failure has stopped all writing.
    pub(in crate::db) fn perform(&self, task: Task) -> TaskOutcome {
        let outcome = match catch_unwind(AssertUnwindSafe(|| self.run_task(task))) {
            Ok(outcome) => outcome,
            // A panic stops all writing, whichever task it is in.
            Err(panic) => self.health.watch(|| Err(Error::panicked(&*panic))),
        };
        outcome.unwrap_or_else(|cause| {
            tracing::warn!(?task, %cause, "a background task failed");
            self.write_queue.resume();
            match cause {
                Error::Closed | Error::Poisoned { .. } => TaskOutcome::Done,
                _ => TaskOutcome::Retry,
            }
        })
    }

    fn run_task(&self, task: Task) -> Result<TaskOutcome> {
        match task {
            Task::Checkpoint => {
                self.follow_clock_back();
                self.remember_indexes();
                self.checkpoint(CheckpointTasks::default(), Pace::Throttled)?;
            }
            Task::Rollups => {
                let tasks = CheckpointTasks {
                    roll_up: self.state.history.has_unrolled(),
                    ..CheckpointTasks::default()
                };
                self.checkpoint(tasks, Pace::Throttled)?;
            }
            Task::Retention => {
                // Dropping events would end every handover at once.
                let upkeep_lock = self.upkeep_lock.try_lock();
                let Some(_upkeep_lock) = upkeep_lock.filter(|_| !self.has_handovers()) else {
                    return Ok(TaskOutcome::Retry);
                };
                self.checkpoint(self.retention_tasks(), Pace::Throttled)?;
            }
            Task::Expiry => self.health.watch(|| {
                self.free_expired();
                Ok(())
            })?,
            Task::Monitor => self.health.watch(|| {
                self.run_monitor();
                Ok(())
            })?,
            Task::Removals => return self.remove_some(),
            Task::Handovers => return self.step_any_handover(),
            Task::Warm => return self.warm_up(),
            Task::Relearn => return self.relearn_some(),
            Task::Text => return self.advance_search_index(SearchKind::Text),
            Task::Vectors => {
                let outcome = self.advance_search_index(SearchKind::Vector)?;
                #[cfg(feature = "vector")]
                if self.indexes.vectors.needs_linking() {
                    self.scheduler.request(Task::Link);
                }
                return Ok(outcome);
            }
            Task::Link => {
                #[cfg(feature = "vector")]
                return self.link_vectors();
            }
        }
        Ok(TaskOutcome::Done)
    }

    /// Has a search index take in a share of the items that have changed.
    fn advance_search_index(&self, kind: SearchKind) -> Result<TaskOutcome> {
        self.health.watch(|| self.directory.check_in_place())?;
        let Some(index) = self.indexes.search_index(kind) else {
            return Ok(TaskOutcome::Done);
        };
        let has_more = index.step(&self.state, &self.directory)?;
        Ok(if has_more {
            TaskOutcome::More
        } else {
            TaskOutcome::Done
        })
    }

    #[cfg(feature = "vector")]
    fn link_vectors(&self) -> Result<TaskOutcome> {
        if self.indexes.vectors.link(&self.state)? {
            return Ok(TaskOutcome::More);
        }
        // The graph is saved by that task, which also refills an index that has started over.
        if self.state.vector_backlog.len() > 0 || !self.indexes.vectors.needs_linking() {
            self.scheduler.request(Task::Vectors);
        }
        Ok(TaskOutcome::Done)
    }

    /// Frees the buckets that have left every window, and the indexes that no query uses.
    fn free_expired(&self) {
        runtime::expire_buckets(&self.state);
        let _writer = self.state.lock_writer();
        self.indexes.expire_windows();
        self.indexes.age(IDLE_HOURS);
    }
}
