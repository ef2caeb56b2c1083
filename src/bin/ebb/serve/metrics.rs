//! Counting requests and their latencies. Every access is relaxed, since these are only statistics.

use schemars::JsonSchema;
use serde::Serialize;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

/// Where each bucket of latencies ends, in seconds. One more holds any that are longer.
const BOUNDS: [f64; 17] = [
    0.00005, 0.0001, 0.0002, 0.0005, 0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1.0,
    2.0, 5.0, 10.0,
];

#[derive(Default)]
pub(super) struct Counter(AtomicU64);

impl Counter {
    pub(super) fn add(&self, amount: u64) {
        self.0.fetch_add(amount, Ordering::Relaxed);
    }

    pub(super) fn subtract(&self, amount: u64) {
        self.0.fetch_sub(amount, Ordering::Relaxed);
    }

    fn get(&self) -> u64 {
        self.0.load(Ordering::Relaxed)
    }
}

#[derive(Default)]
pub(super) struct Histogram {
    buckets: [Counter; BOUNDS.len() + 1],
    micros: Counter,
}

impl Histogram {
    pub(super) fn record(&self, latency: Duration) {
        let seconds = latency.as_secs_f64();
        self.buckets[BOUNDS.partition_point(|&bound| bound < seconds)].add(1);
        self.micros.add(latency.as_micros() as u64);
    }

    fn snapshot(&self) -> Latencies {
        let buckets: Vec<u64> = self.buckets.iter().map(Counter::get).collect();
        Latencies {
            count: buckets.iter().sum(),
            seconds: Duration::from_micros(self.micros.get()).as_secs_f64(),
            buckets,
        }
    }
}

pub(super) struct Metrics {
    started: Instant,
    pub(super) connections: Counter,
    pub(super) overloaded: Counter,
    pub(super) bad_requests: Counter,
    pub(super) failures: Counter,
    pub(super) queries: Histogram,
    pub(super) writes: Histogram,
}

/// Requests that succeeded, each timed from when its body had arrived.
#[derive(Serialize, JsonSchema)]
struct Latencies {
    count: u64,
    /// Their sum.
    seconds: f64,
    /// How many were within each of the latency bounds and over the one before, and then how many
    /// were over the last.
    buckets: Vec<u64>,
}

/// What the server has done since it started.
#[derive(Serialize, JsonSchema)]
pub(super) struct Traffic {
    uptime_seconds: f64,
    /// Those that are open now.
    connections: u64,
    /// Requests answered with 429.
    overloaded: u64,
    /// Requests answered with any other status from 400 to 499.
    bad_requests: u64,
    /// Requests answered with a status from 500.
    failures: u64,
    latency_bounds_seconds: &'static [f64],
    queries: Latencies,
    writes: Latencies,
}

impl Metrics {
    pub(super) fn new() -> Self {
        Self {
            started: Instant::now(),
            connections: Counter::default(),
            overloaded: Counter::default(),
            bad_requests: Counter::default(),
            failures: Counter::default(),
            queries: Histogram::default(),
            writes: Histogram::default(),
        }
    }

    pub(super) fn snapshot(&self) -> Traffic {
        Traffic {
            uptime_seconds: self.started.elapsed().as_secs_f64(),
            connections: self.connections.get(),
            overloaded: self.overloaded.get(),
            bad_requests: self.bad_requests.get(),
            failures: self.failures.get(),
            latency_bounds_seconds: &BOUNDS,
            queries: self.queries.snapshot(),
            writes: self.writes.snapshot(),
        }
    }
}

fn heading(name: &str, metric_type: &str, help: &str) -> String {
    format!("# HELP ebbdb_{name} {help}\n# TYPE ebbdb_{name} {metric_type}\n")
}

/// A metric with one sample, in Prometheus's text format.
pub(super) fn metric(
    name: &str,
    metric_type: &str,
    help: &str,
    value: impl std::fmt::Display,
) -> String {
    format!("{}ebbdb_{name} {value}\n", heading(name, metric_type, help))
}

impl Latencies {
    fn to_prometheus(&self, name: &str, help: &str) -> String {
        let mut text = heading(name, "histogram", help);
        let bounds = BOUNDS.iter().map(f64::to_string).chain(["+Inf".to_owned()]);
        let mut so_far = 0;
        for (bound, count) in bounds.zip(&self.buckets) {
            so_far += count;
            text += &format!("ebbdb_{name}_bucket{{le=\"{bound}\"}} {so_far}\n");
        }
        text += &format!("ebbdb_{name}_sum {}\n", self.seconds);
        text + &format!("ebbdb_{name}_count {}\n", self.count)
    }
}

impl Traffic {
    pub(super) fn to_prometheus(&self) -> String {
        let counter = |name, help, value| metric(name, "counter", help, value);
        [
            metric(
                "http_connections",
                "gauge",
                "Open connections.",
                self.connections,
            ),
            counter(
                "http_overloaded_total",
                "Answers with 429.",
                self.overloaded,
            ),
            counter(
                "http_bad_requests_total",
                "Other 4xx answers.",
                self.bad_requests,
            ),
            counter("http_failures_total", "5xx answers.", self.failures),
            self.queries
                .to_prometheus("http_query_seconds", "Latency of queries."),
            self.writes
                .to_prometheus("http_write_seconds", "Latency of writes."),
        ]
        .concat()
    }
}
