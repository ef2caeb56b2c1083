//! The settings of one opening, with their defaults and limits. What must outlast the opening is in
//! the schema.

use crate::model::{Clock, Error, Result, SystemClock};
use crate::runtime::{MemoryBudget, ShutdownStep, Threads};
use crate::storage::{Disk, OsFileSystem};
use std::sync::Arc;
use std::time::Duration;

const MIB: u64 = 1 << 20;
const MAX_THREADS: usize = 256;
const MAX_QUEUE_CAPACITY: usize = 1 << 20;
const LONGEST_DELAY: Duration = Duration::from_secs(60);
const SHORTEST_DEDUP_WINDOW: Duration = Duration::from_millis(1);
const SLOWEST_BACKGROUND_IO: u64 = MIB;

/// Most fields have a method of [`Builder`](crate::Builder) that describes them.
#[derive(Clone)]
pub(super) struct Config {
    pub(super) clock: Arc<dyn Clock>,
    pub(super) create: bool,
    pub(super) signal_writers: usize,
    pub(super) query_executors: usize,
    pub(super) materializers: usize,
    pub(super) indexers: usize,
    pub(super) wal_core: Option<usize>,
    pub(super) writer_cores: Vec<usize>,
    pub(super) queue_capacity: usize,
    pub(super) max_delay: Duration,
    pub(super) dedup_window: Duration,
    pub(super) retention: Option<Duration>,
    pub(super) delete_expired_after: Option<Duration>,
    pub(super) forget_users_after: Option<Duration>,
    pub(super) checkpoint_interval: Duration,
    pub(super) budget: MemoryBudget,
    pub(super) background_io: u64,
    pub(super) query_budget: Duration,
    pub(super) load_shedding: bool,

    // Only tests change the rest.
    pub(super) disk: Disk,
    /// The size at which the log starts a new segment file.
    pub(super) segment_bytes: u64,
    /// Whether background tasks run by themselves.
    pub(super) background: bool,
    /// Called between the steps of a backfill or a scrub.
    #[cfg(test)]
    pub(super) between_steps: Arc<dyn Fn() + Send + Sync>,
    /// How long to wait for each step of a shutdown.
    pub(super) shutdown_timeout: Arc<dyn Fn(ShutdownStep) -> Duration + Send + Sync>,
}

impl Default for Config {
    fn default() -> Self {
        let cores = num_cpus::get();
        Self {
            clock: Arc::new(SystemClock),
            create: true,
            signal_writers: (cores / 4).clamp(2, 4).min(cores),
            query_executors: (cores / 2).clamp(1, 16),
            materializers: (cores / 8).clamp(1, 2),
            indexers: (cores / 8).clamp(1, 2),
            wal_core: None,
            writer_cores: Vec::new(),
            queue_capacity: 8192,
            max_delay: Duration::from_millis(10),
            dedup_window: Duration::from_hours(24),
            retention: None,
            delete_expired_after: None,
            forget_users_after: None,
            checkpoint_interval: Duration::from_secs(60),
            budget: MemoryBudget::for_this_machine(),
            background_io: 100 * MIB,
            query_budget: Duration::from_millis(50),
            load_shedding: true,
            disk: Disk(Arc::new(OsFileSystem)),
            segment_bytes: 32 * MIB,
            background: true,
            #[cfg(test)]
            between_steps: Arc::new(|| ()),
            shutdown_timeout: Arc::new(ShutdownStep::usual_timeout),
        }
    }
}

impl Config {
    /// Refuses a setting that is out of range.
    pub(super) fn check(&self) -> Result<()> {
        let pool_sizes = [
            self.signal_writers,
            self.query_executors,
            self.materializers,
            self.indexers,
        ];
        if !pool_sizes
            .iter()
            .all(|size| (1..=MAX_THREADS).contains(size))
        {
            return Err(Error::invalid(
                "number of threads",
                "give each pool from 1 to 256",
            ));
        }
        if !(1..=MAX_QUEUE_CAPACITY).contains(&self.queue_capacity) {
            return Err(Error::invalid("queue capacity", "give from 1 to 1,048,576"));
        }
        if self.max_delay > LONGEST_DELAY {
            return Err(Error::invalid("max delay", "give at most a minute"));
        }
        if self.dedup_window < SHORTEST_DEDUP_WINDOW {
            return Err(Error::invalid(
                "dedup window",
                "give at least a millisecond",
            ));
        }
        if self.background_io < SLOWEST_BACKGROUND_IO {
            return Err(Error::invalid(
                "background I/O rate",
                "give at least 1 MiB a second",
            ));
        }
        for &core in self.wal_core.iter().chain(&self.writer_cores) {
            Threads::check_core(core)?;
        }
        Ok(())
    }

    /// The core to pin a signal writer to. The lead writer is number 0.
    pub(super) fn core_of_writer(&self, number: usize) -> Option<usize> {
        self.writer_cores.iter().cycle().nth(number).copied()
    }
}
