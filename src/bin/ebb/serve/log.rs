//! Where writes go: into the database, or into the stream that it is a replica of.

use super::limits::{self, REMARKS};
use ebbdb::{Batch, Db};
use schemars::JsonSchema;
use serde::Serialize;
use std::collections::BTreeMap;
use std::pin::Pin;

/// Work that another thread is doing.
pub(super) type Pending<T> = Pin<Box<dyn Future<Output = ebbdb::Result<T>> + Send>>;

/// What a write did. It is durable.
#[derive(Default, Serialize, JsonSchema)]
pub(super) struct Applied {
    /// How many changes took effect. Retries of an event id do not, nor do removals of what was not
    /// there.
    pub(super) applied: usize,
    #[serde(flatten)]
    pub(super) remarks: Remarks,
    /// On a replica, the write's place in the stream. Send it as Ebb-Min-Position with any request
    /// that must see the write.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) position: Option<u64>,
}

/// The keys of a write that were not read as they might seem to be.
#[derive(Default, Serialize, JsonSchema)]
pub(super) struct Remarks {
    /// The keys that had no effect.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    ignored: Vec<String>,
    /// The keys that were taken for one of an item's built-in parts, each with that part.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    read_as: BTreeMap<String, &'static str>,
}

impl Remarks {
    pub(super) fn ignore(&mut self, key: &str) {
        let shown = limits::shown(key);
        if self.ignored.len() < REMARKS && !self.ignored.iter().any(|known| known == shown) {
            self.ignored.push(shown.to_owned());
        }
    }

    pub(super) fn read_as(&mut self, key: &str, part: &'static str) {
        if self.read_as.len() < REMARKS {
            let shown = limits::shown(key);
            self.read_as.insert(shown.to_owned(), part);
        }
    }
}

/// How far a replica has got in its stream.
#[derive(Serialize, JsonSchema)]
pub(super) struct ReplicaStatus {
    /// The position of the last message that it has applied.
    pub(super) position: u64,
    /// How many messages it is behind.
    pub(super) lag: u64,
    /// How long the last one took to arrive.
    pub(super) delay_seconds: f64,
    pub(super) connected: bool,
    /// Batches passed over, because an earlier one made them invalid.
    pub(super) refused: u64,
    /// Why it has stopped, if it has.
    pub(super) failure: Option<String>,
}

pub(super) trait Log: Send + Sync {
    /// Queues a batch, or refuses it if there is no room. It blocks only if the batch changes the
    /// schema, as a new field does.
    fn submit(&self, batch: &Batch) -> ebbdb::Result<Pending<Applied>>;

    /// Waits until queries see the write that was answered with `position`.
    fn reach(&self, position: u64) -> ebbdb::Result<Pending<()>>;

    fn replica_status(&self) -> Option<ReplicaStatus>;
}

impl Log for Db {
    fn submit(&self, batch: &Batch) -> ebbdb::Result<Pending<Applied>> {
        let ticket = self.try_submit_batch(batch)?;
        Ok(Box::pin(async {
            Ok(Applied {
                applied: ticket.await?.applied,
                ..Applied::default()
            })
        }))
    }

    /// Queries see every write that this server has answered, and there is no other server.
    fn reach(&self, _position: u64) -> ebbdb::Result<Pending<()>> {
        Ok(Box::pin(async { Ok(()) }))
    }

    fn replica_status(&self) -> Option<ReplicaStatus> {
        None
    }
}
