//! What travels along the write path: requests to the WAL thread, and groups from it.

use super::EncodedRecord;
use crate::model::{Promise, Receipt, Result, Sequence};
use crate::state::{CheckpointTasks, Cut};

/// A record, and the way to answer its writer.
pub(crate) struct Write {
    pub(super) record: EncodedRecord,
    pub(super) promise: Promise<Receipt>,
}

/// An entry of the write queue.
pub(crate) enum Request {
    Write(Write),
    /// Answered once every earlier write is durable and applied.
    Barrier(Promise<()>),
    /// Starts a checkpoint at this point of the log.
    Cut {
        tasks: CheckpointTasks,
        promise: Promise<StartedCheckpoint>,
    },
}

/// The answer to [`Request::Cut`].
pub(crate) struct StartedCheckpoint {
    pub(crate) cut: Cut,
    /// The cost of the records that it covers. See [`EncodedRecord::cost`].
    pub(crate) cost: usize,
}

/// Writes that share a sync.
pub(super) struct CommitGroup {
    pub(super) writes: Vec<Write>,
    /// The barrier or cut that ended the group.
    pub(super) then: Option<Request>,
    /// The sequence number of the first write.
    pub(super) first: Sequence,
    /// Whether the writes reached the disk.
    pub(super) logged: Result<()>,
    /// The size of their records.
    pub(super) bytes: usize,
}

impl CommitGroup {
    pub(super) fn records(&self) -> impl Iterator<Item = &[u8]> {
        self.writes.iter().map(|write| &write.record.bytes[..])
    }
}
