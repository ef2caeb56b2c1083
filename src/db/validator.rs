//! Checking changes without writing them.

use crate::ingest::{HistoryState, RecordBuilder, schema_for};
use crate::model::{Batch, Registry, Result, Schema, Signal, Timestamp};
use std::borrow::Cow;
use std::time::Duration;

/// Refuses what a database with some schema would refuse, and writes nothing.
///
/// Use it to vet a whole file before importing any of it, or a message before publishing it.
#[derive(Clone, Debug)]
pub struct Validator(Registry);

impl Validator {
    /// For a database that has `schema`: [`Db::schema`](crate::Db::schema), or for a new one, an
    /// empty schema.
    pub fn new(schema: &Schema) -> Result<Self> {
        let mut registry = Registry::default();
        registry.extend(schema).map(|()| Self(registry))
    }

    /// Checks a batch as if it were written at `now`. If it passes, what it defines holds for later
    /// checks.
    pub fn check(&mut self, batch: &Batch, now: Timestamp) -> Result<()> {
        if let Cow::Owned(registry) = check(&self.0, batch, now, HistoryState::CanRecount)? {
            self.0 = registry;
        }
        Ok(())
    }

    /// Checks one signal as if it were written at `now`.
    pub fn check_signal(&self, signal: &Signal, now: Timestamp) -> Result<()> {
        self.0
            .kind_id(signal.kind())
            .and_then(|_| signal.check(now))
            .map(drop)
    }

    /// The schema, with all that checked batches have defined.
    pub fn schema(&self) -> Schema {
        self.0.to_schema()
    }
}

/// Checks a batch, and returns the schema that would follow it.
fn check<'a>(
    current: &'a Registry,
    batch: &Batch,
    now: Timestamp,
    history: HistoryState,
) -> Result<Cow<'a, Registry>> {
    let registry = schema_for(batch, current, history)?;
    let now = batch.arrival_by(now)?;
    let mut builder = RecordBuilder::new(&registry, now, Duration::ZERO, None, batch.len());
    if matches!(registry, Cow::Owned(_)) {
        builder.schema()?;
    }
    for change in &batch.changes {
        builder.change(change)?;
    }
    Ok(registry)
}

#[cfg(feature = "nats")]
impl super::Db {
    /// Refuses a database that is shut down, or that is another process's.
    pub(crate) fn check_running(&self) -> Result<()> {
        self.running().map(drop)
    }

    /// Checks a batch that is to be published, and returns the time that it was checked at.
    pub(crate) fn check_for_publishing(&self, batch: &Batch) -> Result<Timestamp> {
        let state = &self.engine().state;
        let now = self.now();
        let history = if state.history.is_whole() {
            HistoryState::CanRecount
        } else {
            HistoryState::HasDroppedEvents
        };
        check(&state.layout.load().registry, batch, now, history)?;
        batch.arrival_by(now)
    }

    /// Whether the schema alone refuses a batch from the stream, as it then does on every replica.
    pub(crate) fn schema_refuses(&self, batch: &Batch) -> bool {
        let layout = self.engine().state.layout.load();
        check(
            &layout.registry,
            batch,
            self.now(),
            HistoryState::CanRecount,
        )
        .is_err()
    }

    /// Whether this is as good as a new database.
    pub(crate) fn is_blank(&self) -> bool {
        let stats = self.stats();
        stats.items + stats.users == 0
            && self.schema().to_toml() == Registry::default().to_schema().to_toml()
    }
}
