//! The ordered shutdown.
//!
//! The steps run on a thread of their own, so that the caller can stop waiting for one that is
//! stuck. The directory stays locked until they have all run, however long that takes.

use super::background::Pace;
use super::engine::Engine;
use super::{Db, Handle};
use crate::index::OnClose;
use crate::model::{Error, Result};
use crate::runtime::ShutdownStep;
use crate::state::CheckpointTasks;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

/// # Shutting down
impl Db {
    /// Finishes queued writes, saves everything and unlocks the directory, for every clone of this
    /// handle.
    ///
    /// Calls that race with it finish, or get [`Error::Closed`]. If it fails, no acknowledged write
    /// is lost: the next open replays the log. Dropping the last handle does the same, but can only
    /// log an error.
    pub fn shutdown(&self) -> Result<()> {
        shut_down(&self.0.engine)
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        if !self.engine.process.is_current() {
            // The files and their lock are still the parent's, so a forked child must not close
            // anything.
            std::mem::forget(Arc::clone(&self.engine));
            return;
        }
        let has_shut_down = self.engine.shutdown_outcome.lock().is_some();
        if !has_shut_down && let Err(cause) = shut_down(&self.engine) {
            tracing::error!(%cause, "the shutdown was not clean");
        }
    }
}

/// Whether the caller of the shutdown is still waiting for it.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Timing {
    OnTime,
    /// A step has timed out. Work that the next open can redo is skipped.
    Late,
}

fn shut_down(engine: &Arc<Engine>) -> Result<()> {
    engine.process.check()?;
    let mut outcome = engine.shutdown_outcome.lock();
    outcome.get_or_insert_with(|| supervise(engine)).clone()
}

/// Starts the steps, and waits for each in turn until its timeout.
fn supervise(engine: &Arc<Engine>) -> Result<()> {
    let (report, reports) = crossbeam_channel::bounded(ShutdownStep::ALL.len());
    // Relaxed: a step that misses the change only does more than it had to.
    let is_late = Arc::new(AtomicBool::new(false));
    let run_steps = {
        let engine = Arc::clone(engine);
        let is_late = Arc::clone(&is_late);
        move || {
            for step in ShutdownStep::ALL {
                let timing = if is_late.load(Ordering::Relaxed) {
                    Timing::Late
                } else {
                    Timing::OnTime
                };
                let _the_caller_may_have_left = report.send(engine.run_shutdown_step(step, timing));
            }
        }
    };
    let thread = std::thread::Builder::new().name("ebb-shutdown".into());
    if thread.spawn(run_steps.clone()).is_err() {
        run_steps();
    }

    let mut outcome = Ok(());
    for step in ShutdownStep::ALL {
        let timeout = (engine.config.shutdown_timeout)(step);
        let Ok(done) = reports.recv_timeout(timeout) else {
            is_late.store(true, Ordering::Relaxed);
            let what = step.waits_for();
            tracing::warn!(waiting_for = what, "a step of the shutdown timed out");
            return outcome.and(Err(Error::TimedOut { what }));
        };
        outcome = outcome.and(done);
    }
    outcome
}

impl Engine {
    /// Each step runs whether or not the earlier ones succeeded.
    fn run_shutdown_step(&self, step: ShutdownStep, timing: Timing) -> Result<()> {
        match step {
            ShutdownStep::RefuseWrites => {
                self.write_queue.refuse();
                self.scheduler.close();
                Ok(())
            }
            ShutdownStep::DrainLog => {
                self.barrier()?;
                self.health.check()
            }
            ShutdownStep::EndQueries => {
                self.is_closed.store(true, Ordering::Relaxed);
                *self.query_queue.write() = None;
                self.threads.executors.join()
            }
            ShutdownStep::SaveSearchIndexes => self.close_search_indexes(timing),
            ShutdownStep::Checkpoint if timing == Timing::Late => Ok(()),
            ShutdownStep::Checkpoint => {
                self.checkpoint(CheckpointTasks::default(), Pace::FullSpeed)?;
                self.remember_indexes();
                Ok(())
            }
            ShutdownStep::CloseStores => self.close_stores(),
        }
    }

    fn close_search_indexes(&self, timing: Timing) -> Result<()> {
        let joined = self.threads.background.join();
        let in_place = self.directory.check_in_place();
        let on_close = if timing == Timing::OnTime && in_place.is_ok() {
            OnClose::Save
        } else {
            OnClose::Discard
        };
        let mut outcome = joined.and(in_place);
        if on_close == OnClose::Save {
            // The last checkpoint's scrub comes too late for the search indexes.
            let creators = self.erased_creators().unwrap_or_default();
            outcome = outcome.and(self.erase_from_search_indexes(&creators, |step| step()));
        }
        for index in self.indexes.search_indexes() {
            let closed = index.close(&self.state, &self.directory, on_close);
            outcome = outcome.and(closed);
        }
        outcome
    }

    fn close_stores(&self) -> Result<()> {
        self.write_queue.close();
        // A caller's own checkpoint or backup may still be running.
        let _no_checkpoint_runs = self.checkpoint_lock.lock();
        self.writer.wait_until_closed();
        self.state.personal.learner_queue.close(Error::Closed);
        let joined = self.threads.write_path.join();
        self.state.store.close();
        self.directory.unlock();
        joined
    }
}
