//! How far a replica has got.

use crate::model::Error;
use std::time::Duration;

/// A replica's progress. Positions are the stream's sequence numbers, which start at 1.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Status {
    /// The last message that is applied, durable and visible here.
    pub applied: u64,
    /// The last message known to be in the stream.
    pub head: u64,
    /// How long after its publishing the last message was applied, by the two machines' clocks.
    pub delay: Duration,
    /// Whether the last request to the broker was answered.
    pub connected: bool,
    /// Batches passed over since the start, because an earlier message made them invalid. Every
    /// replica passes over the same.
    pub refused: u64,
    /// Why the replica has stopped, if it has. The database still answers queries.
    pub failure: Option<Error>,
}

impl Status {
    /// The number of messages that this replica is behind by.
    pub fn lag(&self) -> u64 {
        self.head.saturating_sub(self.applied)
    }
}

/// The status, for those who change it and those who wait on it.
pub(super) type Progress = tokio::sync::watch::Sender<Status>;

/// Stops the replica. Only the first failure is kept.
pub(super) fn fail(progress: &Progress, error: Error) {
    tracing::error!(%error, "the replica has stopped");
    progress.send_modify(|status| {
        status.failure.get_or_insert(error);
    });
}
