//! [`Engine`]: the parts of an open database, shared by its handles and its threads.

use super::background::{CheckpointPacer, Monitor, Publish, Round};
use super::config::Config;
use crate::index::Indexes;
use crate::ingest::{Health, LeadWriter, PreparedBackfill, WriteQueue};
use crate::model::{Clock, Error, Load, Process, Result, Timestamp};
use crate::query::CursorShelf;
use crate::runtime::{Latencies, Scheduler, Threads};
use crate::state::State;
use crate::state::personal::Relearning;
use crate::storage::Directory;
use parking_lot::{Mutex, ReentrantMutex, RwLock};
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicUsize, Ordering};
use std::sync::{Arc, Weak};

/// A query for the executor pool.
pub(super) type Job = Box<dyn FnOnce(&Engine) + Send>;

/// The database's threads, in the groups that a shutdown ends together.
#[derive(Default)]
pub(super) struct ThreadGroups {
    /// They run async and batch queries.
    pub(super) executors: Threads,
    /// They run the scheduler's tasks.
    pub(super) background: Threads,
    /// The WAL thread, the signal writers and the learner.
    pub(super) write_path: Threads,
}

/// The other files of this folder add its methods, each for its own subject.
pub(super) struct Engine {
    pub(super) config: Config,
    /// The process that opened the database. It is checked before any lock is taken for a caller.
    pub(super) process: Process,
    pub(super) directory: Arc<Directory>,
    pub(super) state: Arc<State>,
    pub(super) indexes: Arc<Indexes>,
    pub(super) health: Arc<Health>,
    pub(super) write_queue: Arc<WriteQueue>,
    pub(super) writer: Arc<LeadWriter>,
    pub(super) scheduler: Arc<Scheduler>,
    /// The queue of the executor pool. A shutdown takes it away, which ends the executors.
    pub(super) query_queue: RwLock<Option<crossbeam_channel::Sender<Job>>>,
    /// Held for the whole of a backfill or a scrub, neither of which can run beside another.
    pub(super) upkeep_lock: ReentrantMutex<()>,
    /// How many callers wait for that lock. Relaxed: a scrub that misses one sees it a step later.
    pub(super) upkeep_waiters: AtomicUsize,
    pub(super) prepared_backfill: Arc<PreparedBackfill>,
    /// The memory of the tables that a backfill is counting. Relaxed: an estimate.
    pub(super) backfill_bytes: AtomicUsize,
    pub(super) relearning: Mutex<Option<Relearning>>,
    /// The memory that it holds. Relaxed: an estimate.
    pub(super) relearning_bytes: AtomicUsize,
    /// Held from working out a new schema until it is in force.
    pub(super) schema_lock: Mutex<()>,
    /// Held for the whole of a checkpoint or a backup, and for each step of a scrub.
    pub(super) checkpoint_lock: Mutex<CheckpointPacer>,
    /// Held while the events of a merge or a purge are read.
    pub(super) handover_lock: Mutex<()>,
    pub(super) monitor: Mutex<Monitor>,
    pub(super) removals: Mutex<Round>,
    /// How a replica sends its own changes to its stream, for as long as it is connected.
    pub(super) publish: Mutex<Option<Weak<Publish>>>,
    // Relaxed, all three: each stands alone, and a call that just misses a change acts as if it
    // came before.
    pub(super) load: AtomicU8,
    /// Set while memory is too full for new items and users.
    pub(super) is_memory_full: AtomicBool,
    pub(super) is_closed: AtomicBool,
    pub(super) cursors: CursorShelf,
    pub(super) query_latencies: Latencies,
    pub(super) write_latencies: Latencies,
    pub(super) threads: ThreadGroups,
    /// How the shutdown ended, once it has.
    pub(super) shutdown_outcome: Mutex<Option<Result<()>>>,
}

impl Engine {
    #[inline]
    pub(super) fn now(&self) -> Timestamp {
        Clock::now(&*self.config.clock)
    }

    #[inline]
    pub(super) fn load(&self) -> Load {
        Load::ALL[usize::from(self.load.load(Ordering::Relaxed))]
    }

    /// Refuses a call after a shutdown, or in a forked child.
    #[inline]
    pub(super) fn check_open(&self) -> Result<()> {
        self.process.check()?;
        if self.is_closed.load(Ordering::Relaxed) {
            return Err(Error::Closed);
        }
        Ok(())
    }

    /// The way to its stream, if this is a replica that is connected to one.
    pub(super) fn publisher(&self) -> Option<Arc<Publish>> {
        let publish = self.publish.lock().as_ref().and_then(Weak::upgrade);
        publish.filter(|_| self.is_replica())
    }

    /// Whether this database takes its writes from an outside log.
    pub(super) fn is_replica(&self) -> bool {
        self.state.replica_of.load().is_some()
    }
}
