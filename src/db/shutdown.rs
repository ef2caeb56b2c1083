//! The ordered shutdown.
//!
//! The steps run on a thread of their own, so that the caller can stop waiting for one that is
//! stuck. The directory stays locked until they have all run, however long that takes.

use super::{Db, Engine, Handle};
use crate::model::{Error, Result};
use crate::state::CheckpointTasks;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

/// What each step waits for, and for how long.
pub(super) const TIMEOUTS: [(&str, Duration); 6] = [
    ("writes to be refused", Duration::from_secs(5)),
    ("the log to drain", Duration::from_secs(10)),
    ("queries to end", Duration::from_secs(5)),
    ("the search indexes to be saved", Duration::from_secs(30)),
    ("the last checkpoint", Duration::from_secs(30)),
    ("the stores to close", Duration::from_secs(10)),
];

/// # Shutting down
impl Db {
    /// Finishes queued writes, saves everything and unlocks the directory, for every clone of this
    /// handle.
    ///
    /// Calls that race with it finish, or get [`Error::Closed`]. If it fails, no acknowledged write
    /// is lost: the next open replays the log. Dropping the last handle does the same, but can only
    /// log an error.
    pub fn shutdown(&self) -> Result<()> {
        shut_down(&self.0.0)
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        if !self.0.process.is_current() {
            // The files and their lock are still the parent's, so a forked child must not close
            // anything.
            std::mem::forget(Arc::clone(&self.0));
        } else if self.0.shutdown.lock().is_none()
            && let Err(cause) = shut_down(&self.0)
        {
            tracing::error!(%cause, "the shutdown was not clean");
        }
    }
}

fn shut_down(engine: &Arc<Engine>) -> Result<()> {
    engine.process.check()?;
    let mut outcome = engine.shutdown.lock();
    outcome.get_or_insert_with(|| supervise(engine)).clone()
}

fn supervise(engine: &Arc<Engine>) -> Result<()> {
    let (report, reports) = crossbeam_channel::bounded(TIMEOUTS.len());
    let late = Arc::new(AtomicBool::new(false));
    let run = {
        let engine = Arc::clone(engine);
        let late = Arc::clone(&late);
        // Relaxed: a step that misses it only does more than it had to.
        move || {
            for step in 0..TIMEOUTS.len() {
                drop(report.send(engine.shutdown_step(step, late.load(Ordering::Relaxed))));
            }
        }
    };
    if std::thread::Builder::new()
        .name("ebb-shutdown".into())
        .spawn(run.clone())
        .is_err()
    {
        run();
    }
    let mut outcome = Ok(());
    for ((what, _), timeout) in TIMEOUTS.into_iter().zip(engine.config.shutdown_timeouts) {
        let Ok(done) = reports.recv_timeout(timeout) else {
            late.store(true, Ordering::Relaxed);
            tracing::warn!(waiting_for = what, "a step of the shutdown timed out");
            return outcome.and(Err(Error::TimedOut { what }));
        };
        outcome = outcome.and(done);
    }
    outcome
}

impl Engine {
    /// Each step runs whether or not the earlier ones succeeded. Once `late`, what the next open
    /// can redo is skipped.
    fn shutdown_step(&self, step: usize, late: bool) -> Result<()> {
        let [executors, background, writers] = &self.threads;
        match step {
            0 => {
                self.write_queue.refuse();
                self.scheduler.close();
                Ok(())
            }
            1 => self.barrier().and_then(|()| self.health.check()),
            2 => {
                self.closed.store(true, Ordering::Relaxed);
                *self.executors.write() = None;
                executors.join()
            }
            // Before the checkpoint, which then records how far they have got.
            3 => {
                let joined = background.join();
                let in_place = self.directory.check_in_place();
                let save = !late && in_place.is_ok();
                self.indexes
                    .search_indexes()
                    .into_iter()
                    .map(|index| index.close(&self.state, &self.directory, save))
                    .fold(joined.and(in_place), Result::and)
            }
            4 if late => Ok(()),
            4 => self.checkpoint(CheckpointTasks::default(), false),
            _ => {
                self.write_queue.close();
                // A caller's own checkpoint or backup may still be running.
                let _last = self.checkpointing.lock();
                self.writer.wait_until_closed();
                self.state.personal.learner_queue.close(Error::Closed);
                let joined = writers.join();
                self.state.store.close();
                self.directory.unlock();
                joined
            }
        }
    }
}
