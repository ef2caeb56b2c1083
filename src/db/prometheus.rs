//! The statistics in Prometheus's text format.

use super::stats::Stats;
use crate::runtime::Percentiles;

/// The text of a page of metrics. Each metric's name gets the prefix `ebbdb_`.
#[derive(Default)]
struct Exposition(String);

impl Exposition {
    /// Starts a metric of one of Prometheus's types.
    fn describe(&mut self, name: &str, metric_type: &str, help: &str) {
        self.0 += &format!("# HELP ebbdb_{name} {help}\n");
        self.0 += &format!("# TYPE ebbdb_{name} {metric_type}\n");
    }

    fn sample(&mut self, name: &str, value: f64) {
        self.0 += &format!("ebbdb_{name} {value}\n");
    }

    fn labelled_sample(&mut self, name: &str, label: &str, label_value: &str, value: f64) {
        self.sample(&format!("{name}{{{label}=\"{label_value}\"}}"), value);
    }

    fn gauge(&mut self, name: &str, help: &str, value: u64) {
        self.describe(name, "gauge", help);
        self.sample(name, value as f64);
    }

    fn counter(&mut self, name: &str, help: &str, value: u64) {
        self.describe(name, "counter", help);
        self.sample(name, value as f64);
    }

    fn summary(&mut self, name: &str, help: &str, latency: Percentiles) {
        self.describe(name, "summary", help);
        for (quantile, value) in [
            ("0.5", latency.p50),
            ("0.99", latency.p99),
            ("0.999", latency.p999),
        ] {
            self.labelled_sample(name, "quantile", quantile, value.as_secs_f64());
        }
        self.sample(&format!("{name}_count"), latency.count as f64);
    }
}

impl Stats {
    /// The statistics in Prometheus's text format.
    pub fn to_prometheus(&self) -> String {
        let mut out = Exposition::default();
        out.gauge("items", "Items in the catalogue.", self.items);
        out.gauge("users", "Known users.", self.users);
        out.gauge("signals", "Signals that count.", self.signals);
        out.gauge(
            "load",
            "The load ladder's step, from 0 (normal) to 3 (critical).",
            self.load as u64,
        );
        out.gauge(
            "failed",
            "1 if writes have stopped.",
            self.failure.is_some().into(),
        );
        out.gauge(
            "queued_writes",
            "Writes waiting for the log.",
            self.queued_writes as u64,
        );
        out.gauge(
            "queued_queries",
            "Queries waiting for an executor.",
            self.queued_queries as u64,
        );
        out.gauge(
            "learning_lag_signals",
            "Signals that personal feeds have yet to learn from.",
            self.learning_lag,
        );
        out.gauge(
            "indexing_lag_items",
            "Changes that the search indexes have yet to take in.",
            self.indexing_lag,
        );
        out.gauge(
            "unlinked_vectors",
            "Vectors that wait to be linked into the graph.",
            self.unlinked_vectors,
        );
        out.gauge(
            "pending_merges_and_purges",
            "Merges and purges that have begun and not ended.",
            self.pending_merges_and_purges,
        );
        out.gauge(
            "checkpoint_lag_bytes",
            "Log that a crash would replay.",
            self.checkpoint_lag,
        );
        out.gauge(
            "event_ids",
            "Event ids in the dedup window.",
            self.event_ids,
        );
        out.gauge(
            "cold_entries",
            "Entries that are only on disk.",
            self.cold_entries,
        );
        out.gauge(
            "memory_budget_bytes",
            "The memory budget.",
            self.memory.budget as u64,
        );

        out.counter("checkpoints_total", "Checkpoints made.", self.checkpoints);
        out.counter("syncs_total", "Syncs of the log.", self.syncs);
        out.counter(
            "examples_total",
            "Examples that for_you has learned from.",
            self.examples,
        );

        if let Some(bytes) = self.memory.allocator {
            out.gauge(
                "allocator_bytes",
                "What the process has allocated from jemalloc.",
                bytes as u64,
            );
        }
        out.describe("memory_bytes", "gauge", "Memory in use.");
        for (part, bytes) in self.memory.parts() {
            out.labelled_sample("memory_bytes", "part", part, bytes as f64);
        }
        out.describe("weight", "gauge", "The weights of for_you.");
        for (feature, weight) in &self.weights {
            out.labelled_sample("weight", "feature", feature, *weight);
        }

        out.summary("query_seconds", "Latency of queries.", self.query_latency);
        out.summary(
            "write_seconds",
            "Latency of blocking writes.",
            self.write_latency,
        );
        out.0
    }
}
