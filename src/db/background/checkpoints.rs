//! Taking a checkpoint: when there is anything to save, and how fast it is written.

use crate::db::Db;
use crate::db::config::Config;
use crate::db::engine::Engine;
use crate::ingest::{EncodedRecord, RecordBuilder, Request, StartedCheckpoint, WhenFull};
use crate::model::{Load, Micros, Result, Ticket, Timestamp};
use crate::runtime::{Task, TokenBucket};
use crate::state::{CheckpointTasks, Cut, Expiry};
use crate::storage::{FORMAT_VERSION, Wal};
use parking_lot::MutexGuard;
use std::time::{Duration, Instant};

/// Rollups are kept this many times as long as events.
const ROLLUP_RETENTION: i64 = 10;
/// Shorter waits are left to add up, since a sleep has a cost of its own.
const SHORTEST_SLEEP: Duration = Duration::from_millis(5);

/// How fast a checkpoint may write.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::db) enum Pace {
    /// At the rate set for background I/O, since nobody is waiting for it.
    Throttled,
    FullSpeed,
}

/// Held by whoever writes to the stores.
pub(in crate::db) type CheckpointLock<'a> = MutexGuard<'a, CheckpointPacer>;

/// Holds background checkpoints to their rate.
pub(in crate::db) struct CheckpointPacer {
    tokens: TokenBucket,
    origin: Instant,
}

impl CheckpointPacer {
    pub(in crate::db) fn new(config: &Config) -> Self {
        Self {
            tokens: TokenBucket::new(config.background_io),
            origin: Instant::now(),
        }
    }

    /// Sleeps for as long as the rate requires after `bytes` have been written.
    fn wait_after(&mut self, bytes: usize, load: Load) {
        let wait = self.tokens.spend(bytes, self.origin.elapsed(), load);
        if wait >= SHORTEST_SLEEP {
            std::thread::sleep(wait);
        }
    }
}

/// # Upkeep
impl Db {
    /// Saves everything so far into the stores and trims the log, so that the next open has nothing
    /// to replay.
    ///
    /// This happens by itself. Writers go on meanwhile. If the process has no file descriptors to
    /// spare, it is refused with [`Error::Io`](crate::Error::Io), and can be tried again.
    pub fn checkpoint(&self) -> Result<()> {
        let engine = self.running()?;
        engine.barrier()?;
        let _upkeep_lock = engine.lock_upkeep_for_erasures()?;
        engine.checkpoint(CheckpointTasks::default(), Pace::FullSpeed)
    }

    /// Drops what the settings no longer keep: [old events](crate::Builder::retention),
    /// [expired items](crate::Builder::delete_expired_after) and
    /// [idle users](crate::Builder::forget_users_after). It then clears what is left of deleted
    /// items out of the files, and gives back disk space and memory. This happens daily by itself.
    pub fn compact(&self) -> Result<()> {
        let engine = self.running()?;
        engine.finish_handovers()?;
        engine.remove_all()?;
        let _upkeep_lock = engine.lock_upkeep();
        let tasks = CheckpointTasks {
            purge: true,
            ..engine.retention_tasks()
        };
        engine.checkpoint(tasks, Pace::FullSpeed)?;
        crate::lockfree::collect();
        crate::lockfree::trim_heap();
        Ok(())
    }
}

impl Engine {
    pub(in crate::db) fn checkpoint(&self, tasks: CheckpointTasks, pace: Pace) -> Result<()> {
        self.checkpoint_with(&mut self.checkpoint_lock.lock(), tasks, pace)
    }

    /// As [`Self::checkpoint`], for a caller who holds the checkpoint lock. A scrub lets go of that
    /// between its steps.
    pub(in crate::db) fn checkpoint_with(
        &self,
        pacer: &mut CheckpointLock<'_>,
        tasks: CheckpointTasks,
        pace: Pace,
    ) -> Result<()> {
        let outcome = self
            .health
            .guard_allowing_shortage(|| self.run_checkpoint(pacer, tasks, pace));
        if outcome.is_err() {
            // Writers who are waiting for this checkpoint must hear that it failed.
            self.write_queue.wake();
        }
        outcome
    }

    fn run_checkpoint(
        &self,
        pacer: &mut CheckpointLock<'_>,
        mut tasks: CheckpointTasks,
        pace: Pace,
    ) -> Result<()> {
        // Writers need checkpoints during a backfill too, so those go without a scrub.
        let upkeep_lock = self.upkeep_lock.try_lock();
        if upkeep_lock.is_none() {
            tasks.expire = None;
        }
        self.expire_event_ids()?;
        if let Some(expiry) = tasks.expire {
            self.expire_events(expiry.events_before)?;
        }
        if !tasks.roll_up && !self.has_unsaved() {
            return Ok(());
        }
        let needs_lock = tasks.expire.is_some() || !self.state.lock_writer().erased.is_empty();
        let upkeep_lock = upkeep_lock.filter(|_| needs_lock);
        let cut = self.save(tasks, pacer, pace)?;
        if cut.needs_scrub() && upkeep_lock.is_some() {
            let is_complete = self.scrub(&cut, pacer, pace)?;
            if !is_complete && tasks.expire.is_some() {
                self.scheduler.request(Task::Retention);
            }
        }
        drop(upkeep_lock);
        if self.is_unhurried(pace) && self.load() < Load::Degraded {
            self.state.store.compact()?;
        }
        Ok(())
    }

    /// A checkpoint that writers are waiting for is never slowed down.
    fn is_unhurried(&self, pace: Pace) -> bool {
        pace == Pace::Throttled && !self.write_queue.is_pressed()
    }

    /// Waits for as long as `pace` asks, after `bytes` have been read or written.
    pub(super) fn keep_pace(&self, bytes: usize, pacer: &mut CheckpointPacer, pace: Pace) {
        if self.is_unhurried(pace) {
            pacer.wait_after(bytes, self.load());
        }
    }

    /// Makes a cut, commits it and trims the log.
    pub(super) fn save(
        &self,
        tasks: CheckpointTasks,
        pacer: &mut CheckpointPacer,
        pace: Pace,
    ) -> Result<Cut> {
        self.directory.check_in_place()?;
        let started = Instant::now();
        let (promise, ticket) = Ticket::new();
        self.write_queue
            .send(Request::Cut { tasks, promise }, WhenFull::Wait)?;
        let StartedCheckpoint { cut, cost } = ticket.wait()?;
        let mut written = 0;
        self.state.write_checkpoint(&cut, &mut |bytes| {
            written += bytes;
            self.keep_pace(bytes, pacer, pace);
        })?;
        self.write_queue.subtract_unsaved(cost);
        Wal::trim(&self.directory, cut.sequence)?;
        for ids in self.state.id_sets() {
            ids.fit_filters()?;
        }
        let elapsed = started.elapsed();
        tracing::debug!(
            sequence = cut.sequence.0,
            bytes = written,
            ?elapsed,
            "checkpointed"
        );
        Ok(cut)
    }

    /// Whether a checkpoint would change anything on disk.
    fn has_unsaved(&self) -> bool {
        let state = &self.state;
        let writer = state.lock_writer();
        let commit = state.store.commit();
        writer.sequence > commit.sequence
            || state.has_abandoned_cut(&writer)
            || commit.version < FORMAT_VERSION
            || !writer.erased.is_empty()
            || state.personal.has_relearned()
            || state.text_backlog.has_advanced()
            || state.vector_backlog.has_advanced()
            || state.event_ids.has_expired(writer.log_time)
            || state.id_sets().iter().any(|ids| ids.has_obsolete_pages())
    }

    /// The tasks of a checkpoint that applies the retention setting as of now.
    pub(super) fn retention_tasks(&self) -> CheckpointTasks {
        let expiry = match self.config.retention.map(Micros::of) {
            Some(length) => Expiry {
                events_before: self.now().minus(length),
                rollups_before: self.now().minus(length.times(ROLLUP_RETENTION)),
            },
            None => Expiry {
                events_before: Timestamp::BEFORE_ALL,
                rollups_before: Timestamp::BEFORE_ALL,
            },
        };
        CheckpointTasks {
            roll_up: true,
            expire: Some(expiry),
            purge: self.config.retention.is_some(),
        }
    }

    /// Moves the log's time back if the clock was far ahead and has been corrected. Otherwise no
    /// event id would expire until the clock got there again.
    pub(super) fn follow_clock_back(&self) {
        let now = self.now();
        let writer = self.state.lock_writer();
        let is_stuck = !self.is_replica() && writer.is_far_ahead_of(writer.on_log_scale(now));
        drop(writer);
        if is_stuck {
            tracing::warn!(%now, "the clock has gone back by more than a day");
            let record = self.own_record(|builder| builder.rewind(now));
            let _tried_again_next_time =
                record.and_then(|record| self.write_queue.submit(record, WhenFull::Refuse));
        }
    }

    /// Brings the log's time up to the clock's if that lets event ids expire. It takes a record, so
    /// that replay forgets the same ids.
    fn expire_event_ids(&self) -> Result<()> {
        let now = self.now();
        let on_log_scale = self.state.lock_writer().on_log_scale(now);
        // A replica's time comes only from its stream, so that every replica dedups alike.
        if self.is_replica() || !self.state.event_ids.has_expired(on_log_scale) {
            return Ok(());
        }
        let layout = self.state.layout.load_full();
        let builder = RecordBuilder::new(&layout.registry, now, self.config.dedup_window, None, 0);
        self.write_for_checkpoint(builder.finish())
    }

    /// Moves the history's horizon up. It takes a record, so that replay finds the same signals too
    /// old to retract.
    fn expire_events(&self, horizon: Timestamp) -> Result<()> {
        if horizon <= self.state.history.horizon() {
            return Ok(());
        }
        let record = self.own_record(|builder| builder.expire(horizon))?;
        self.write_for_checkpoint(record)
    }

    /// Writes a record even while other writers are waiting for this very checkpoint.
    pub(super) fn write_for_checkpoint(&self, record: EncodedRecord) -> Result<()> {
        self.write_queue
            .submit_unchecked(record, WhenFull::Wait)?
            .wait()?;
        Ok(())
    }
}
