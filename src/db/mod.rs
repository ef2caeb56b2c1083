//! [`Db`]: opening, the public methods, background work and shutdown.

mod backup;
mod builder;
mod export;
mod maintenance;
mod open;
mod read;
mod readings;
mod relations;
mod repair;
mod room;
mod shutdown;
mod stats;
#[cfg(test)]
mod tests;
mod validator;
mod verify;
mod write;

pub use builder::Builder;
pub use export::Exported;
pub use readings::{Readings, Step};
pub use repair::Loss;
pub use stats::Stats;
pub use validator::Validator;

use crate::index::Indexes;
use crate::ingest::{Health, LeadWriter, WriteQueue};
use crate::model::{Clock, Error, Load, Process, Result, Timestamp};
use crate::runtime::{Latencies, Scheduler, Threads};
use crate::state::State;
use crate::storage::Directory;
use builder::Config;
use parking_lot::{Mutex, RwLock};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU8, Ordering};

/// A handle to an open database. Clones share it, and dropping the last shuts it down.
///
/// ```
/// use ebbdb::{Db, Retrieve, Signal};
///
/// # let dir = tempfile::tempdir().unwrap();
/// let db = Db::open(dir.path().join("feed.ebb"))?;
/// db.signal(Signal::new("like", "post-1").user("bo"))?;
/// let page = db.retrieve(Retrieve::profile("trending"))?;
/// assert_eq!(page.items[0].id, "post-1");
/// # Ok::<(), ebbdb::Error>(())
/// ```
#[derive(Clone)]
pub struct Db(Arc<Handle>);

/// Only callers hold this. The database's threads hold the engine, so they do not keep it open.
struct Handle(Arc<Engine>);

/// A query for the executor pool.
type Job = Box<dyn FnOnce(&Engine) + Send>;

struct Engine {
    config: Config,
    /// Checked before any lock is taken for a caller.
    process: Process,
    directory: Arc<Directory>,
    state: Arc<State>,
    indexes: Arc<Indexes>,
    health: Arc<Health>,
    write_queue: Arc<WriteQueue>,
    writer: Arc<LeadWriter>,
    scheduler: Arc<Scheduler>,
    /// Taken away to end the executors.
    executors: RwLock<Option<crossbeam_channel::Sender<Job>>>,
    /// Held from working out a new schema until it is in force.
    schema_lock: Mutex<()>,
    /// Held for the whole of a checkpoint or a backup.
    checkpointing: Mutex<maintenance::Checkpoints>,
    monitor: Mutex<maintenance::Monitor>,
    // Relaxed, all three: each stands alone, and a call that just misses a change acts as if it
    // came before.
    load: AtomicU8,
    /// Set while memory is too full for new items and users.
    frozen: AtomicBool,
    closed: AtomicBool,
    query_latencies: Latencies,
    write_latencies: Latencies,
    /// The executors; the pools that the scheduler serves; the write path and the learner.
    threads: [Threads; 3],
    /// How the shutdown ended, once it has.
    shutdown: Mutex<Option<Result<()>>>,
}

impl Db {
    /// Opens the database in the directory `path`, creating it if there is none.
    ///
    /// After a crash, this recovers every acknowledged write. One process at a time may have a
    /// database open. The path is resolved once, so the working directory may change afterwards.
    /// In a child that is forked later, every call gives [`Error::Forked`].
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        Self::builder(path).open()
    }

    /// Starts opening a database with other settings than the defaults.
    pub fn builder(path: impl AsRef<Path>) -> Builder {
        Builder::new(path.as_ref())
    }

    /// The time on the database's clock.
    pub fn now(&self) -> Timestamp {
        self.engine().now()
    }

    #[inline]
    fn engine(&self) -> &Engine {
        &self.0.0
    }

    /// The engine, unless it has been shut down.
    #[inline]
    fn running(&self) -> Result<&Engine> {
        self.engine().check_open().map(|()| self.engine())
    }
}

impl Engine {
    #[inline]
    fn now(&self) -> Timestamp {
        Clock::now(&*self.config.clock)
    }

    #[inline]
    fn load(&self) -> Load {
        Load::ALL[usize::from(self.load.load(Ordering::Relaxed))]
    }

    #[inline]
    fn check_open(&self) -> Result<()> {
        self.process.check()?;
        if self.closed.load(Ordering::Relaxed) {
            Err(Error::Closed)
        } else {
            Ok(())
        }
    }
}

impl std::fmt::Debug for Db {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.debug_tuple("Db")
            .field(&self.engine().directory.path)
            .finish()
    }
}
