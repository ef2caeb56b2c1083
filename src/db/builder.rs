//! The settings of one opening. What must outlast it is in the schema.

use super::Db;
use super::shutdown::TIMEOUTS;
use crate::model::{Clock, Error, Result, SystemClock};
use crate::runtime::{MemoryBudget, Threads};
use crate::storage::{Disk, OsFileSystem};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

const MIN_BUDGET: usize = 512 << 20;
const MAX_THREADS: usize = 256;
const MAX_QUEUED: usize = 1 << 20;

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
    pub(super) checkpoint_interval: Duration,
    pub(super) budget: MemoryBudget,
    pub(super) background_io: u64,
    pub(super) query_budget: Duration,
    pub(super) load_shedding: bool,
    // Only tests change the rest.
    pub(super) disk: Disk,
    pub(super) segment_bytes: u64,
    /// Whether background tasks run by themselves.
    pub(super) background: bool,
    pub(super) shutdown_timeouts: [Duration; TIMEOUTS.len()],
}

/// Settings for [`Db::builder`]. They last until the database is closed.
///
/// ```
/// # use std::time::Duration;
/// # let dir = tempfile::tempdir().unwrap();
/// let db = ebbdb::Db::builder(dir.path())
///     .memory_budget(1 << 30)
///     .retention(Duration::from_secs(90 * 86_400))
///     .open()?;
/// # Ok::<(), ebbdb::Error>(())
/// ```
#[derive(Clone)]
#[must_use]
pub struct Builder {
    pub(super) path: PathBuf,
    pub(super) config: Config,
    /// Only one that was asked for is held to the least.
    given_budget: Option<usize>,
}

impl Builder {
    pub(super) fn new(path: &Path) -> Self {
        let cores = num_cpus::get();
        let config = Config {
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
            dedup_window: Duration::from_secs(24 * 3600),
            retention: None,
            checkpoint_interval: Duration::from_secs(60),
            budget: MemoryBudget::for_this_machine(),
            background_io: 100 << 20,
            query_budget: Duration::from_millis(50),
            load_shedding: true,
            disk: Disk(Arc::new(OsFileSystem)),
            segment_bytes: 32 << 20,
            background: true,
            shutdown_timeouts: TIMEOUTS.map(|(_, timeout)| timeout),
        };
        Self {
            path: path.to_owned(),
            config,
            given_budget: None,
        }
    }

    /// Opens the database.
    pub fn open(self) -> Result<Db> {
        if let Some(bytes) = self.given_budget.filter(|&bytes| bytes < MIN_BUDGET) {
            return Err(Error::invalid(
                "memory budget",
                format!("{bytes} bytes is under the least, 512 MiB"),
            ));
        }
        self.config.check()?;
        super::open::open(&self.path, self.config)
    }

    fn with(mut self, change: impl FnOnce(&mut Config)) -> Self {
        change(&mut self.config);
        self
    }

    /// Whether to create the database if there is none. On by default.
    pub fn create(self, create: bool) -> Self {
        self.with(|config| config.create = create)
    }

    /// The source of the current time: the system's by default.
    pub fn clock(self, clock: impl Clock) -> Self {
        self.with(|config| config.clock = Arc::new(clock))
    }

    /// The bytes of memory to stay within, at least 512 MiB.
    ///
    /// The default is 4 GiB. On Linux it is less where that is over two thirds of the machine's
    /// memory or of the container's limit.
    pub fn memory_budget(mut self, bytes: usize) -> Self {
        self.given_budget = Some(bytes);
        self.with(|config| config.budget = MemoryBudget(bytes))
    }

    /// How long events are kept, by their own time: for good by default.
    ///
    /// Scores and counts outlive their events, and daily rollups last ten times as long. Only a
    /// kept event can be retracted or exported, or count toward a cohort defined later.
    /// A user's signal of a [once-per-user](crate::SignalKind::once_per_user) kind is kept for as
    /// long as it stands.
    pub fn retention(self, retention: Duration) -> Self {
        self.with(|config| config.retention = Some(retention))
    }

    /// How long after its arrival an event id is remembered: 24 hours by default.
    pub fn dedup_window(self, window: Duration) -> Self {
        self.with(|config| config.dedup_window = window)
    }

    /// How soon an [`Eventual`](crate::Durability::Eventual) signal is durable and visible, on a
    /// disk that syncs in half that time: 10 ms by default, and at most a minute.
    pub fn max_delay(self, delay: Duration) -> Self {
        self.with(|config| config.max_delay = delay)
    }

    /// How many writes may be queued before the next one waits: 8,192 by default.
    pub fn queue_capacity(self, writes: usize) -> Self {
        self.with(|config| config.queue_capacity = writes)
    }

    /// How often changes are checkpointed: each minute by default, and sooner when the log grows
    /// fast.
    pub fn checkpoint_interval(self, interval: Duration) -> Self {
        self.with(|config| config.checkpoint_interval = interval)
    }

    /// The bytes a second that background checkpoints may write: 100 MiB by default.
    pub fn background_io(self, bytes_per_second: u64) -> Self {
        self.with(|config| config.background_io = bytes_per_second)
    }

    /// How long a query may take before it returns what it has: 50 ms by default.
    pub fn query_budget(self, budget: Duration) -> Self {
        self.with(|config| config.query_budget = budget)
    }

    /// Whether to shed work under [load](crate::Load). On by default; a batch job may prefer full
    /// answers.
    pub fn load_shedding(self, on: bool) -> Self {
        self.with(|config| config.load_shedding = on)
    }

    /// Threads that apply signals: one for every four cores by default, from 2 to 4, or 1 on one
    /// core.
    pub fn signal_writers(self, threads: usize) -> Self {
        self.with(|config| config.signal_writers = threads)
    }

    /// Threads that run async and batch queries: one for every two cores by default, from 1 to 16.
    pub fn query_executors(self, threads: usize) -> Self {
        self.with(|config| config.query_executors = threads)
    }

    /// Threads for checkpoints, rollups and expiry: 1 by default, or 2 from 16 cores.
    pub fn materializers(self, threads: usize) -> Self {
        self.with(|config| config.materializers = threads)
    }

    /// Threads that keep the search indexes: 1 by default, or 2 from 16 cores.
    pub fn indexers(self, threads: usize) -> Self {
        self.with(|config| config.indexers = threads)
    }

    /// Pins the thread that writes the log to a core.
    pub fn wal_core(self, core: usize) -> Self {
        self.with(|config| config.wal_core = Some(core))
    }

    /// Pins the signal writers to these cores, in turn.
    pub fn writer_cores(self, cores: impl IntoIterator<Item = usize>) -> Self {
        self.with(|config| config.writer_cores = cores.into_iter().collect())
    }
}

impl Config {
    fn check(&self) -> Result<()> {
        let threads = [
            self.signal_writers,
            self.query_executors,
            self.materializers,
            self.indexers,
        ];
        let rules = [
            (
                "number of threads",
                threads
                    .iter()
                    .all(|count| (1..=MAX_THREADS).contains(count)),
                "give each pool from 1 to 256",
            ),
            (
                "queue capacity",
                (1..=MAX_QUEUED).contains(&self.queue_capacity),
                "give from 1 to 1,048,576",
            ),
            (
                "max delay",
                self.max_delay <= Duration::from_secs(60),
                "give at most a minute",
            ),
            (
                "dedup window",
                self.dedup_window >= Duration::from_millis(1),
                "give at least a millisecond",
            ),
            (
                "background I/O rate",
                self.background_io >= 1 << 20,
                "give at least 1 MiB a second",
            ),
        ];
        rules.into_iter().try_for_each(|(what, holds, problem)| {
            if holds {
                Ok(())
            } else {
                Err(Error::invalid(what, problem))
            }
        })?;
        for &core in self.wal_core.iter().chain(&self.writer_cores) {
            Threads::check_core(core)?;
        }
        Ok(())
    }
}

impl std::fmt::Debug for Builder {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.debug_struct("Builder")
            .field("path", &self.path)
            .finish_non_exhaustive()
    }
}
