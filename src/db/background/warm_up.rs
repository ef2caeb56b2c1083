//! Warming up after an opening: the indexes that were in use, and then the tables.

use super::IDLE_HOURS;
use crate::db::engine::Engine;
use crate::model::{Error, Result};
use crate::runtime::{MemoryLevel, TaskOutcome};
use crate::state::Warmth;
use std::cell::Cell;

/// How many slices of work are done before the search indexes get a turn, and a shutdown its
/// chance.
const SLICES_PER_STEP: u32 = 16;

impl Engine {
    pub(super) fn warm_up(&self) -> Result<TaskOutcome> {
        let slices = Cell::new(0);
        let goes_on = || {
            slices.set(slices.get() + 1);
            slices.get() <= SLICES_PER_STEP
        };
        let step = || {
            if self.memory().level() == MemoryLevel::Roomy {
                self.indexes
                    .build_remembered(&self.state, self.now(), &goes_on)?;
            }
            self.state.warm(Warmth::Everything, goes_on)?;
            self.state
                .id_sets()
                .iter()
                .try_for_each(|ids| ids.fit_filters())
        };
        match step() {
            // This is the first reading of most pages. No checkpoint may build on damaged ones.
            Err(damage @ Error::Damaged { .. }) => self.health.watch(|| Err(damage)),
            Err(other) => Err(other),
            Ok(()) if goes_on() => Ok(TaskOutcome::Done),
            Ok(()) => Ok(TaskOutcome::More),
        }
    }

    /// Reads which indexes were in use before the opening.
    pub(in crate::db) fn recall_indexes(&self) {
        let bytes = self.directory.read_hints();
        self.indexes.recall(&bytes, self.now(), IDLE_HOURS);
    }

    /// Saves which indexes are in use, if that has changed. A failure only slows the next opening.
    pub(in crate::db) fn remember_indexes(&self) {
        let save = |bytes: &[u8]| self.directory.write_hints(bytes);
        if let Err(cause) = self.indexes.remember(self.now(), save) {
            tracing::warn!(%cause, "the list of indexes in use was not saved");
        }
    }
}
