//! The write path. In the order that a write passes through them:
//!
//! 1. `encode` checks the changes and makes a log `record`, on the caller's thread.
//! 2. `write_queue` holds the record, and makes callers wait when it is full.
//! 3. `wal_writer` appends a group of records to the log, with one sync.
//! 4. `lead_writer` has `apply` change the state and the indexes, and answers the callers.

mod apply;
mod encode;
mod health;
mod lead_writer;
mod record;
mod request;
mod schema_change;
mod wal_writer;
mod write_queue;

pub(crate) use apply::{Applier, ApplyPool, Backfill, PreparedBackfill, Stale};
pub(crate) use encode::{EncodedRecord, RecordBuilder};
pub(crate) use health::Health;
pub(crate) use lead_writer::LeadWriter;
pub(crate) use record::{Recount, check_record};
pub(crate) use request::{Request, StartedCheckpoint};
pub(crate) use schema_change::{HistoryState, schema_for};
pub(crate) use wal_writer::WalWriter;
pub(crate) use write_queue::{Alert, QueueLimits, WhenFull, WriteQueue};
