//! What the database says about itself.

use super::Db;
use crate::model::{Error, Load, Timestamp};
use crate::runtime::{Memory, Percentiles};
use crate::state::Tier;
use crossbeam_channel::Sender;

/// Sizes, queues, lags and latencies, from [`Db::stats`].
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Stats {
    /// Items, archived and expired ones included.
    pub items: u64,
    /// People who have been put, sent a signal or made an edge.
    pub users: u64,
    /// Signals that count.
    pub signals: u64,
    /// The time of the newest event.
    pub latest_event: Option<Timestamp>,
    /// The step of the load ladder.
    pub load: Load,
    /// Why writes have stopped, if they have.
    pub failure: Option<Error>,
    /// Writes waiting for the log.
    pub queued_writes: usize,
    /// Async and batch queries waiting for an executor.
    pub queued_queries: usize,
    /// Signals that personal feeds have yet to learn from.
    pub learning_lag: u64,
    /// Changes that the search indexes have yet to take in.
    pub indexing_lag: u64,
    /// Vectors that wait to be linked into the graph. Searches find them meanwhile, but take
    /// longer.
    pub unlinked_vectors: u64,
    /// Merges and purges that have begun and not ended. [`Db::flush`] waits for them.
    pub pending_merges_and_purges: u64,
    /// About how many bytes of log a crash now would replay.
    pub checkpoint_lag: u64,
    /// The number of the last checkpoint, counted since the database was made. Any that were given
    /// up count too.
    pub checkpoints: u64,
    /// Syncs of the log since it was opened.
    pub syncs: u64,
    /// Event ids in the dedup window. Those that have expired leave this count in slices, up to a
    /// quarter of the window later.
    pub event_ids: u64,
    /// Entries that are only on disk.
    pub cold_entries: u64,
    /// Memory in use.
    pub memory: Memory,
    /// The latency of feeds, searches and suggestions.
    pub query_latency: Percentiles,
    /// The latency of blocking writes.
    pub write_latency: Percentiles,
    /// The features of `for_you`, with their learned weights for a user who comes back. The names
    /// of the other sets of weights start with `live.`, `newcomer.`, `repeats.` and
    /// `live_repeats.`. After them, a name such as `kind.like` has the logarithm of how much that
    /// kind says about a taste.
    pub weights: Vec<(String, f64)>,
    /// The examples that those were learned from.
    pub examples: u64,
}

/// # Statistics
impl Db {
    /// A snapshot of the statistics. It works after a failure and after a shutdown too.
    ///
    /// In a forked child, it has nothing but the [`failure`](Stats::failure).
    pub fn stats(&self) -> Stats {
        let engine = self.engine();
        if let Err(forked) = engine.process.check() {
            return Stats {
                failure: Some(forked),
                ..Stats::default()
            };
        }
        let state = &engine.state;
        let weights = state.personal.weights();
        let layout = state.layout.load();
        let queued_queries = engine.query_queue.read().as_ref().map(Sender::len);
        let search_indexes = engine.indexes.search_indexes();
        let backlogs = search_indexes
            .iter()
            .map(|index| index.backlog(state).len());
        let tiers = state.tiers(&layout.tables).chain(state.personal.tiers());
        // Creating a database writes its first generation, which is no checkpoint.
        let checkpoints = u64::from(state.store.commit().generation).saturating_sub(1);
        Stats {
            items: state.item_count.get(),
            users: state.user_count.get(),
            signals: state.signal_count.get(),
            latest_event: state.latest(),
            load: engine.load(),
            failure: engine.health.check().err(),
            queued_writes: engine.write_queue.len(),
            queued_queries: queued_queries.unwrap_or(0),
            learning_lag: state.personal.learner_queue.lag(),
            indexing_lag: backlogs.sum(),
            unlinked_vectors: engine.indexes.unlinked_vectors() as u64,
            pending_merges_and_purges: state.handover_counts.pending.get(),
            checkpoint_lag: engine.write_queue.unsaved() as u64,
            checkpoints,
            syncs: engine.writer.syncs(),
            event_ids: state.event_ids.len(),
            cold_entries: tiers.map(Tier::cold_entries).sum::<usize>() as u64,
            memory: engine.memory(),
            query_latency: engine.query_latencies.snapshot().percentiles(),
            write_latency: engine.write_latencies.snapshot().percentiles(),
            weights: weights.named(&layout.registry),
            examples: weights.examples,
        }
    }
}
