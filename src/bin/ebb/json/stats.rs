//! The database's statistics.

use ebbdb::Db;
use indexmap::IndexMap;
use serde::Serialize;

#[derive(Serialize)]
#[cfg_attr(feature = "serve", derive(schemars::JsonSchema))]
pub(crate) struct Stats {
    /// Archived and expired ones are included.
    items: u64,
    users: u64,
    signals: u64,
    /// Those in the dedup window.
    event_ids: u64,
    checkpoints: u64,
    /// Changes that search has yet to take in.
    indexing_lag: u64,
    unlinked_vectors: u64,
    /// Entries that are only on disk.
    cold_entries: u64,
    memory_bytes: usize,
    /// The examples that for_you has learned from.
    examples: u64,
    latest_event: Option<String>,
    /// The log that the database follows.
    replica_of: Option<String>,
    /// What for_you has learned, by feature.
    weights: IndexMap<String, f64>,
    /// Bytes, by part.
    memory: IndexMap<&'static str, usize>,
    memory_budget_bytes: usize,
}

impl Stats {
    pub(crate) fn new(stats: &ebbdb::Stats, db: &Db) -> Self {
        Self {
            items: stats.items,
            users: stats.users,
            signals: stats.signals,
            event_ids: stats.event_ids,
            checkpoints: stats.checkpoints,
            indexing_lag: stats.indexing_lag,
            unlinked_vectors: stats.unlinked_vectors,
            cold_entries: stats.cold_entries,
            memory_bytes: stats.memory.total(),
            examples: stats.examples,
            latest_event: stats.latest_event.map(|time| time.to_string()),
            replica_of: db.replica_of(),
            weights: stats.weights.iter().cloned().collect(),
            memory: stats.memory.parts().collect(),
            memory_budget_bytes: stats.memory.budget,
        }
    }
}
