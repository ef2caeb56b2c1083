//! Checking changes without writing them.

use crate::ingest::Encoder;
use crate::model::{Batch, Registry, Result, Schema, Signal, Timestamp};
use std::borrow::Cow;
use std::time::Duration;

/// Refuses what a database with some schema would refuse, and writes nothing.
///
/// Use it to vet a whole file before importing any of it, or a message before publishing it.
#[derive(Clone, Debug)]
pub struct Validator(Registry);

impl Validator {
    /// For a database that has `schema`: [`Db::schema`](crate::Db::schema), or for a new one, an empty schema.
    pub fn new(schema: &Schema) -> Result<Self> {
        let mut registry = Registry::default();
        registry.extend(schema).map(|()| Self(registry))
    }

    /// Checks a batch as if it were written at `now`. If it passes, what it defines holds for later checks.
    pub fn check(&mut self, batch: &Batch, now: Timestamp) -> Result<()> {
        let registry = Encoder::schema_for(batch, &self.0, true)?;
        let mut encoder = Encoder::new(
            &registry,
            batch.arrival.unwrap_or(now).check("time of arrival")?,
            Duration::ZERO,
            None,
            batch.len(),
        );
        if matches!(registry, Cow::Owned(_)) {
            encoder.schema()?;
        }
        batch.changes.iter().try_for_each(|change| encoder.change(change))?;
        if let Cow::Owned(registry) = registry {
            self.0 = registry;
        }
        Ok(())
    }

    /// Checks one signal as if it were written at `now`.
    pub fn check_signal(&self, signal: &Signal, now: Timestamp) -> Result<()> {
        self.0.kind_id(signal.kind()).and_then(|_| signal.check(now)).map(drop)
    }

    /// The schema, with all that checked batches have defined.
    pub fn schema(&self) -> Schema {
        self.0.to_schema()
    }
}
