//! The monitor, which asks for periodic tasks when they are due and sets the load.

use crate::db::config::Config;
use crate::db::engine::Engine;
use crate::model::{DAY, HOUR, Load, MINUTE, Micros, SECOND, Timestamp};
use crate::runtime::{Histogram, Latencies, LoadLadder, Pressure, Task};
use std::sync::atomic::Ordering;
use std::time::Duration;

/// With fewer queries than this, one slow one would be their 99th percentile.
const FEWEST_QUERIES: u64 = 20;
/// How many seconds to wait for that many queries.
const LONGEST_SAMPLE_SECONDS: i64 = 5;

/// What the monitor remembers between its runs.
pub(in crate::db) struct Monitor {
    ladder: LoadLadder,
    periodic: Vec<PeriodicTask>,
    query_latency: RecentLatency,
    /// When a lack of memory last caused idle indexes to be dropped.
    pub(super) indexes_dropped_at: Timestamp,
    /// What its last run saw.
    activity: Activity,
    /// The most unsaved log that there has been since the heap was last trimmed.
    most_unsaved: usize,
    /// The same for the vectors that wait to be linked. Linking frees the first copy of each.
    most_unlinked: usize,
}

/// Figures that stay the same while nobody uses the database.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
struct Activity {
    /// The log that no checkpoint covers.
    unsaved: usize,
    queries: u64,
}

struct PeriodicTask {
    task: Task,
    period: Micros,
    last_requested: Timestamp,
}

/// The 99th percentile of recent queries, measured about once a second.
struct RecentLatency {
    /// The latencies of every query before the current sample.
    earlier: Histogram,
    sample_start: Timestamp,
    /// That of the last complete sample. It is zero if the sample was too small.
    p99: Duration,
}

impl Monitor {
    pub(in crate::db) fn new(config: &Config) -> Self {
        let now = config.clock.now();
        let every = |period: Micros, task: Task| PeriodicTask {
            task,
            period,
            last_requested: now,
        };
        let mut periodic = vec![
            every(Micros::of(config.checkpoint_interval), Task::Checkpoint),
            every(HOUR, Task::Expiry),
            every(HOUR, Task::Rollups),
        ];
        // What a setting asks for is due a minute after opening, or a process that never lives for
        // a whole period would never do it.
        let soon = |period: Micros, task: Task| PeriodicTask {
            task,
            period,
            last_requested: now.minus(period).plus(MINUTE),
        };
        let has_removals =
            config.delete_expired_after.is_some() || config.forget_users_after.is_some();
        if has_removals {
            periodic.push(soon(HOUR, Task::Removals));
        }
        if has_removals || config.retention.is_some() {
            periodic.push(soon(DAY, Task::Retention));
        } else {
            periodic.push(every(DAY, Task::Retention));
        }

        let query_latency = RecentLatency {
            earlier: Histogram::default(),
            sample_start: now,
            p99: Duration::ZERO,
        };
        Self {
            ladder: LoadLadder::default(),
            periodic,
            query_latency,
            indexes_dropped_at: now,
            activity: Activity::default(),
            most_unsaved: 0,
            most_unlinked: 0,
        }
    }
}

impl RecentLatency {
    /// Ends the current sample if it is complete, and starts the next.
    fn update(&mut self, latencies: &Latencies, now: Timestamp) {
        let length = now.distance(self.sample_start);
        if length < SECOND {
            return;
        }
        let all = latencies.snapshot();
        let sample = all.since(&self.earlier).percentiles();
        let is_enough = sample.count >= FEWEST_QUERIES;
        if is_enough || sample.count == 0 || length >= SECOND.times(LONGEST_SAMPLE_SECONDS) {
            self.earlier = all;
            self.sample_start = now;
            self.p99 = if is_enough {
                sample.p99
            } else {
                Duration::ZERO
            };
        }
    }
}

impl Engine {
    pub(super) fn run_monitor(&self) {
        for task in self.take_due_tasks() {
            self.scheduler.request(task);
        }
        if self.has_handovers() {
            self.scheduler.request(Task::Handovers);
        }
        if let Err(cause) = self.indexes.sweep_expired(&self.state, self.now()) {
            tracing::warn!(%cause, "expired items stay in the indexes for now");
        }
        crate::lockfree::collect();
        let memory = self.make_room();
        self.trim_heap_if_quiet();

        let now = self.now();
        let mut monitor = self.monitor.lock();
        monitor.query_latency.update(&self.query_latencies, now);
        if self.write_queue.in_flight() == 0 {
            monitor.ladder.drained();
        }
        let pressure = Pressure {
            queue: self.write_queue.share_in_use(),
            query_p99: monitor.query_latency.p99,
            memory: memory.share(),
        };
        self.set_load(monitor.ladder.observe(pressure, now));
    }

    /// Gives back the buffers that a burst of writes, its checkpoints and the linking of its vectors
    /// have freed. That holds up whoever allocates, for longer than a query's budget, so it waits
    /// until nothing is being written or asked.
    fn trim_heap_if_quiet(&self) {
        /// Vectors of a usual size take some tens of megabytes for this many.
        const LINKED_PER_TRIM: usize = 32_768;
        let activity = Activity {
            unsaved: self.write_queue.unsaved(),
            queries: self.query_latencies.activity(),
        };
        let unlinked = self.indexes.unlinked_vectors();
        let mut monitor = self.monitor.lock();
        let earlier = std::mem::replace(&mut monitor.activity, activity);
        let is_quiet = activity == earlier
            && self.write_queue.in_flight() == 0
            && !self.checkpoint_lock.is_locked();
        monitor.most_unsaved = monitor.most_unsaved.max(activity.unsaved);
        let has_had_burst = monitor.most_unsaved >= self.config.budget.checkpoint();
        monitor.most_unlinked = monitor.most_unlinked.max(unlinked);
        let has_linked_many = monitor.most_unlinked - unlinked >= LINKED_PER_TRIM;
        if is_quiet && (has_had_burst || has_linked_many) {
            monitor.most_unsaved = 0;
            monitor.most_unlinked = 0;
            drop(monitor);
            crate::lockfree::trim_heap();
        }
    }

    /// The periodic tasks that have come due. Their next period starts now.
    pub(in crate::db) fn take_due_tasks(&self) -> Vec<Task> {
        let now = self.now();
        let mut due = Vec::new();
        for periodic in &mut self.monitor.lock().periodic {
            if now.distance(periodic.last_requested) >= periodic.period {
                periodic.last_requested = now;
                due.push(periodic.task);
            }
        }
        due
    }

    pub(in crate::db) fn set_load(&self, load: Load) {
        let load = if self.config.load_shedding {
            load
        } else {
            Load::Normal
        };
        // Relaxed: see the field.
        let previous = self.load.swap(load as u8, Ordering::Relaxed);
        if previous != load as u8 {
            tracing::info!(%load, "the load changed");
            self.scheduler.set_load(load);
            self.state
                .personal
                .learner_queue
                .defer(load >= Load::Degraded);
        }
    }

    /// Takes back the load that a full write queue caused, now that the queue has been flushed.
    pub(in crate::db) fn note_flushed(&self) {
        let mut monitor = self.monitor.lock();
        self.set_load(monitor.ladder.drained());
    }
}
