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
        registry.extend(schema)?;
        Ok(Self(registry))
    }

    /// Checks a batch as if it were written at `now`. If it passes, what it defines holds for later
    /// checks.
    pub fn check(&mut self, batch: &Batch, now: Timestamp) -> Result<()> {
        let checked = check_batch(&self.0, batch, now, HistoryState::CanRecount)?;
        if let Cow::Owned(registry) = checked.registry {
            self.0 = registry;
        }
        Ok(())
    }

    /// Checks one signal as if it were written at `now`.
    pub fn check_signal(&self, signal: &Signal, now: Timestamp) -> Result<()> {
        self.0.kind_id(signal.kind())?;
        signal.check(now)?;
        Ok(())
    }

    /// The schema, with all that checked batches have defined.
    pub fn schema(&self) -> Schema {
        self.0.to_schema()
    }
}

/// What checking a batch has worked out.
pub(super) struct CheckedBatch<'a> {
    /// The schema that would follow it.
    pub(super) registry: Cow<'a, Registry>,
    #[cfg_attr(not(feature = "nats"), expect(dead_code))]
    pub(super) arrival: Timestamp,
}

pub(super) fn check_batch<'a>(
    current: &'a Registry,
    batch: &Batch,
    now: Timestamp,
    history: HistoryState,
) -> Result<CheckedBatch<'a>> {
    let registry = schema_for(batch, current, history)?;
    let arrival = batch.arrival_by(now)?;
    let mut builder = RecordBuilder::new(&registry, arrival, Duration::ZERO, None, batch.len());
    if matches!(registry, Cow::Owned(_)) {
        builder.schema()?;
    }
    builder.changes(batch)?;
    Ok(CheckedBatch { registry, arrival })
}
