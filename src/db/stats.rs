//! What the database says about itself.

use super::Db;
use crate::model::{Error, Load, Timestamp};
use crate::runtime::{Memory, Percentiles};
use crate::state::Tier;
use crate::state::personal::FEATURES;
use std::fmt::Write;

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
    /// About how many bytes of log a crash now would replay.
    pub checkpoint_lag: u64,
    /// The number of the last checkpoint, counted since the database was made. Any that were given
    /// up count too.
    pub checkpoints: u64,
    /// Syncs of the log since it was opened.
    pub syncs: u64,
    /// Event ids in the dedup window.
    pub event_ids: u64,
    /// Entries that are only on disk.
    pub cold_entries: u64,
    /// Memory in use.
    pub memory: Memory,
    /// Of feeds, searches and suggestions.
    pub query_latency: Percentiles,
    /// Of blocking writes.
    pub write_latency: Percentiles,
    /// The features of `for_you`, with their learned weights.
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
        if let Err(forked) = self.engine().process.check() {
            return Stats {
                failure: Some(forked),
                ..Stats::default()
            };
        }
        let engine = self.engine();
        let state = &self.engine().state;
        let weights = state.personal.weights();
        let layout = state.layout.load();
        Stats {
            items: state.item_count.get(),
            users: state.user_count.get(),
            signals: state.signal_count.get(),
            latest_event: state.latest(),
            load: engine.load(),
            failure: engine.health.check().err(),
            queued_writes: engine.write_queue.len(),
            queued_queries: engine
                .executors
                .read()
                .as_ref()
                .map_or(0, crossbeam_channel::Sender::len),
            learning_lag: state.personal.learner_queue.lag(),
            indexing_lag: engine
                .indexes
                .search_indexes()
                .into_iter()
                .map(|index| index.backlog(state).len())
                .sum(),
            checkpoint_lag: engine.write_queue.unsaved() as u64,
            checkpoints: u64::from(state.store.commit().generation).saturating_sub(1),
            syncs: engine.writer.syncs(),
            event_ids: state.dedup.len() as u64,
            cold_entries: state
                .tiers(&layout.tables)
                .chain(state.personal.tiers())
                .map(Tier::cold_entries)
                .sum::<usize>() as u64,
            memory: engine.memory(),
            query_latency: engine.query_latencies.snapshot().percentiles(),
            write_latency: engine.write_latencies.snapshot().percentiles(),
            weights: FEATURES
                .iter()
                .zip(weights.values)
                .map(|(feature, weight)| (feature.name.to_owned(), weight))
                .collect(),
            examples: weights.examples,
        }
    }
}

impl Stats {
    /// The statistics in Prometheus's text format.
    pub fn to_prometheus(&self) -> String {
        let mut out = String::new();
        let mut family = |name: &str, kind: &str, help: &str, samples: &[(String, f64)]| {
            let _infallible = writeln!(
                out,
                "# HELP ebbdb_{name} {help}\n# TYPE ebbdb_{name} {kind}"
            );
            out.extend(
                samples
                    .iter()
                    .map(|(suffix, value)| format!("ebbdb_{name}{suffix} {value}\n")),
            );
        };
        let plain = [
            ("items", "Items in the catalogue.", self.items),
            ("users", "Known users.", self.users),
            ("signals", "Signals that count.", self.signals),
            (
                "load",
                "The load ladder's step, from 0 (normal) to 3 (critical).",
                self.load as u64,
            ),
            (
                "failed",
                "1 if writes have stopped.",
                self.failure.is_some().into(),
            ),
            (
                "queued_writes",
                "Writes waiting for the log.",
                self.queued_writes as u64,
            ),
            (
                "queued_queries",
                "Queries waiting for an executor.",
                self.queued_queries as u64,
            ),
            (
                "learning_lag_signals",
                "Signals that personal feeds have yet to learn from.",
                self.learning_lag,
            ),
            (
                "indexing_lag_items",
                "Changes that the search indexes have yet to take in.",
                self.indexing_lag,
            ),
            (
                "checkpoint_lag_bytes",
                "Log that a crash would replay.",
                self.checkpoint_lag,
            ),
            (
                "event_ids",
                "Event ids in the dedup window.",
                self.event_ids,
            ),
            (
                "cold_entries",
                "Entries that are only on disk.",
                self.cold_entries,
            ),
            (
                "memory_budget_bytes",
                "The memory budget.",
                self.memory.budget as u64,
            ),
            ("checkpoints_total", "Checkpoints made.", self.checkpoints),
            ("syncs_total", "Syncs of the log.", self.syncs),
            (
                "examples_total",
                "Examples that for_you has learned from.",
                self.examples,
            ),
        ];
        let allocator = self.memory.allocator.map(|bytes| {
            (
                "allocator_bytes",
                "What the process has allocated from jemalloc.",
                bytes as u64,
            )
        });
        for (name, help, value) in plain.into_iter().chain(allocator) {
            family(
                name,
                if name.ends_with("_total") {
                    "counter"
                } else {
                    "gauge"
                },
                help,
                &[(String::new(), value as f64)],
            );
        }
        family(
            "memory_bytes",
            "gauge",
            "Memory in use.",
            &self
                .memory
                .parts()
                .map(|(part, bytes)| (format!("{{part=\"{part}\"}}"), bytes as f64)),
        );
        family(
            "weight",
            "gauge",
            "The weights of for_you.",
            &self
                .weights
                .iter()
                .map(|(name, weight)| (format!("{{feature=\"{name}\"}}"), *weight))
                .collect::<Vec<_>>(),
        );
        for (name, help, latency) in [
            ("query_seconds", "Latency of queries.", self.query_latency),
            (
                "write_seconds",
                "Latency of blocking writes.",
                self.write_latency,
            ),
        ] {
            let quantile = |(quantile, value): (&str, std::time::Duration)| {
                (format!("{{quantile=\"{quantile}\"}}"), value.as_secs_f64())
            };
            let samples = [
                ("0.5", latency.p50),
                ("0.99", latency.p99),
                ("0.999", latency.p999),
            ]
            .map(quantile);
            family(
                name,
                "summary",
                help,
                &[&samples[..], &[("_count".to_owned(), latency.count as f64)]].concat(),
            );
        }
        out
    }
}
