//! What the NATS replica needs to know of a database, beyond its public methods.

use super::validator::check_batch;
use super::{Db, Publish};
use crate::ingest::HistoryState;
use crate::model::{Batch, Registry, Result, Timestamp};
use std::sync::Arc;

impl Db {
    /// Refuses a database that is shut down, or that is another process's.
    pub(crate) fn check_running(&self) -> Result<()> {
        self.engine().check_open()
    }

    /// Checks a batch that is to be published, and returns its time of arrival.
    pub(crate) fn check_for_publishing(&self, batch: &Batch) -> Result<Timestamp> {
        let engine = self.engine();
        let layout = engine.state.layout.load();
        let checked = check_batch(
            &layout.registry,
            batch,
            engine.now(),
            engine.history_state(),
        )?;
        Ok(checked.arrival)
    }

    /// Whether the schema alone refuses a batch from the stream, as it then does on every replica.
    pub(crate) fn schema_refuses(&self, batch: &Batch) -> bool {
        let layout = self.engine().state.layout.load();
        check_batch(
            &layout.registry,
            batch,
            self.now(),
            HistoryState::CanRecount,
        )
        .is_err()
    }

    /// Has the database send its own changes through `publish`, until that is dropped.
    pub(crate) fn publish_own_changes_with(&self, publish: &Arc<Publish>) {
        *self.engine().publish.lock() = Some(Arc::downgrade(publish));
    }

    /// Whether this is as good as a new database.
    pub(crate) fn is_blank(&self) -> bool {
        let stats = self.stats();
        let built_in = Registry::default().to_schema();
        stats.items == 0 && stats.users == 0 && self.schema().to_toml() == built_in.to_toml()
    }
}
