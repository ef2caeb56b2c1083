//! The write path: validate and encode, queue, log, apply, acknowledge.

mod apply;
mod encode;
mod health;
mod lead_writer;
mod record;
mod schema_change;
mod wal_writer;
mod write_queue;

pub(crate) use apply::{Applier, ApplyPool};
pub(crate) use encode::{EncodedRecord, RecordBuilder};
pub(crate) use health::Health;
pub(crate) use lead_writer::LeadWriter;
pub(crate) use record::{Recount, check_record};
pub(crate) use schema_change::{HistoryState, schema_for};
pub(crate) use wal_writer::{Request, WalWriter};
pub(crate) use write_queue::{Alert, WhenFull, WriteQueue};
