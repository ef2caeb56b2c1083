//! The steps of a shutdown, and how long each may take.

use std::time::Duration;

/// One step of a shutdown. `db/shutdown.rs` carries them out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ShutdownStep {
    RefuseWrites,
    DrainLog,
    EndQueries,
    /// This comes before the checkpoint, which then records how far the indexes have got.
    SaveSearchIndexes,
    Checkpoint,
    CloseStores,
}

impl ShutdownStep {
    /// Every step, in the order in which they run.
    pub(crate) const ALL: [Self; 6] = [
        Self::RefuseWrites,
        Self::DrainLog,
        Self::EndQueries,
        Self::SaveSearchIndexes,
        Self::Checkpoint,
        Self::CloseStores,
    ];

    /// The words that follow "timed out waiting for" in an error.
    pub(crate) fn waits_for(self) -> &'static str {
        match self {
            Self::RefuseWrites => "writes to be refused",
            Self::DrainLog => "the log to drain",
            Self::EndQueries => "queries to end",
            Self::SaveSearchIndexes => "the search indexes to be saved",
            Self::Checkpoint => "the last checkpoint",
            Self::CloseStores => "the stores to close",
        }
    }

    pub(crate) fn usual_timeout(self) -> Duration {
        match self {
            Self::RefuseWrites | Self::EndQueries => Duration::from_secs(5),
            Self::DrainLog | Self::CloseStores => Duration::from_secs(10),
            Self::SaveSearchIndexes | Self::Checkpoint => Duration::from_secs(30),
        }
    }
}
