//! The schema that the database will have, as an import's files add to it.

use super::records::Record;
use ebbdb::{Batch, Schema, Signal, Timestamp, Validator};
use std::time::SystemTime;

/// Refuses what the database would refuse at the time when the import started.
#[derive(Clone)]
pub(super) struct Checker {
    validator: Validator,
    now: Timestamp,
}

impl Checker {
    pub(super) fn new(schema: &Schema) -> ebbdb::Result<Self> {
        Ok(Self {
            validator: Validator::new(schema)?,
            now: SystemTime::now().into(),
        })
    }

    pub(super) fn schema(&self) -> Schema {
        self.validator.schema()
    }

    /// If the batch passes, what it defines holds for later checks.
    pub(super) fn check(&mut self, batch: &Batch) -> ebbdb::Result<()> {
        self.validator.check(batch, self.now)
    }

    pub(super) fn check_record(&mut self, record: Record) -> ebbdb::Result<()> {
        self.check(record.add_to(&mut Batch::new()))
    }

    pub(super) fn define(&mut self, schema: &Schema) -> ebbdb::Result<()> {
        self.check(Batch::new().define(schema.clone()))
    }

    #[inline]
    pub(super) fn check_signal(&self, signal: &Signal) -> ebbdb::Result<()> {
        self.validator.check_signal(signal, self.now)
    }
}
