//! [`Builder`], the public way to change the settings of an opening.

use super::Db;
use super::config::Config;
use crate::model::{Clock, Error, Result};
use crate::runtime::MemoryBudget;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

const MIN_BUDGET: usize = 512 << 20;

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
    /// The memory budget, if the caller set one. The default may be under [`MIN_BUDGET`].
    given_budget: Option<usize>,
}

impl Builder {
    pub(super) fn new(path: &Path) -> Self {
        Self {
            path: path.to_owned(),
            config: Config::default(),
            given_budget: None,
        }
    }

    /// Opens the database.
    pub fn open(self) -> Result<Db> {
        if let Some(bytes) = self.given_budget
            && bytes < MIN_BUDGET
        {
            let problem = format!("{bytes} bytes is under the least, 512 MiB");
            return Err(Error::invalid("memory budget", problem));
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

    /// Deletes each item this long after it [expires](crate::Item::expires_at), as
    /// [`Db::delete_item`] does. By default an expired item is only left out of results.
    ///
    /// The database looks for such items each hour, and in [`Db::compact`]. A
    /// [replica](Db::set_replica_of) publishes the deletions to its NATS stream, and one of any
    /// other log can only warn of them.
    pub fn delete_expired_after(self, delay: Duration) -> Self {
        self.with(|config| config.delete_expired_after = Some(delay))
    }

    /// Forgets each user who has done nothing for this long, as [`Db::erase_user`] does, so their
    /// blocks and hides go too. By default users are kept for good.
    ///
    /// A signal, a retraction, a change of an edge and being put all count as doing something, by
    /// the hour in which they arrive. Anyone who has been an item's creator or the target of an
    /// edge is kept. It is done as [`Self::delete_expired_after`] is, and the files follow within a
    /// day.
    pub fn forget_users_after(self, idle: Duration) -> Self {
        self.with(|config| config.forget_users_after = Some(idle))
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

    /// Threads that keep the search indexes: 1 by default, or 2 from 16 cores. All of them help to
    /// build the graph of vectors.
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

impl std::fmt::Debug for Builder {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.debug_struct("Builder")
            .field("path", &self.path)
            .finish_non_exhaustive()
    }
}
