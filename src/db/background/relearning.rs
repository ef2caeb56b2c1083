//! Running the relearning that follows an upgrade from format 1.

use crate::db::engine::Engine;
use crate::model::Result;
use crate::runtime::{Task, TaskOutcome};
use crate::state::personal::Relearning;
use std::sync::atomic::Ordering;

impl Engine {
    /// Does one step, if a relearning is due. After a failure, the next step starts it over.
    pub(in crate::db) fn relearn_some(&self) -> Result<TaskOutcome> {
        let mut under_way = self.relearning.lock();
        if !self.state.personal.awaits_relearning() {
            return Ok(TaskOutcome::Done);
        }
        self.check_open()?;
        let start = || Relearning::new(&self.state, self.config.budget.relearned_events());
        let outcome = under_way.take().unwrap_or_else(start).step(&self.state);
        let rest = outcome.as_ref().ok().and_then(Option::as_ref);
        let bytes = rest.map_or(0, Relearning::bytes);
        self.relearning_bytes.store(bytes, Ordering::Relaxed);
        *under_way = outcome?;
        if under_way.is_some() {
            return Ok(TaskOutcome::More);
        }
        tracing::info!("relearned from the history");
        self.scheduler.request(Task::Checkpoint);
        Ok(TaskOutcome::Done)
    }
}
