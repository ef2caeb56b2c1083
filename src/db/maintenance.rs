//! What the background pools do.

use super::builder::Config;
use super::{Db, Engine};
use crate::index::SearchIndex;
use crate::ingest::{RecordBuilder, Request, StartedCheckpoint, WhenFull};
use crate::model::{DAY, Error, HOUR, Load, MINUTE, Micros, Result, SECOND, Ticket, Timestamp};
use crate::runtime::{self, Histogram, LoadLadder, Pressure, Task, TaskOutcome, TokenBucket};
use crate::state::{CheckpointTasks, Expiry};
use crate::storage::{FORMAT_VERSION, Wal};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

/// An index that no query has used for this many hours is dropped.
const IDLE_HOURS: u32 = 72;
/// Rollups are kept this many times as long as events.
const ROLLUP_RETENTION: i64 = 10;
/// With fewer queries than this in a second, one slow one would be their 99th percentile.
const FEWEST_QUERIES: u64 = 20;

pub(super) struct Checkpoints {
    tokens: TokenBucket,
    origin: Instant,
}

impl Checkpoints {
    pub(super) fn new(config: &Config) -> Self {
        Self {
            tokens: TokenBucket::new(config.background_io),
            origin: Instant::now(),
        }
    }
}

pub(super) struct Monitor {
    ladder: LoadLadder,
    /// When each periodic task was last asked for, in the order of [`Engine::periodic`].
    asked: [Timestamp; 4],
    /// When memory last called for idle indexes to be dropped.
    pub(super) aged: Timestamp,
    /// The queries up to the start of the current second, and the 99th percentile of the last.
    queries: (Histogram, Timestamp, Duration),
}

impl Monitor {
    pub(super) fn new(now: Timestamp) -> Self {
        // Retention is due soon after opening, or a process that never lives a day would never
        // apply it.
        Self {
            ladder: LoadLadder::default(),
            asked: [now, now, now, now.minus(DAY).plus(MINUTE)],
            aged: now,
            queries: (Histogram::default(), now, Duration::ZERO),
        }
    }
}

/// # Upkeep
impl Db {
    /// Saves everything so far into the stores and trims the log, so that the next open has nothing
    /// to replay.
    ///
    /// This happens by itself. Writers go on meanwhile. If the process has no file descriptors to
    /// spare, it is refused with [`Error::Io`], and can be tried again.
    pub fn checkpoint(&self) -> Result<()> {
        let engine = self.running()?;
        engine.barrier()?;
        engine.checkpoint(CheckpointTasks::default(), false)
    }

    /// Drops the events that [retention](crate::Builder::retention) no longer keeps, brings the
    /// rollups up to date, and gives back the disk space. This happens daily by itself, given a
    /// retention.
    pub fn compact(&self) -> Result<()> {
        let engine = self.running()?;
        engine.checkpoint(engine.expiry(), false)
    }
}

impl Engine {
    /// Runs a task. One that fails is tried again, unless its failure has stopped all writing.
    pub(super) fn perform(&self, task: Task) -> TaskOutcome {
        let work = || match task {
            Task::Checkpoint => {
                self.follow_clock_back();
                self.checkpoint(CheckpointTasks::default(), true)
                    .map(|()| false)
            }
            Task::Rollups => self
                .checkpoint(
                    CheckpointTasks {
                        roll_up: self.state.history.has_unrolled(),
                        expire: None,
                    },
                    true,
                )
                .map(|()| false),
            Task::Retention => self.checkpoint(self.expiry(), true).map(|()| false),
            Task::Expiry => self.health.watch(|| {
                self.expire();
                Ok(false)
            }),
            Task::Monitor => self.health.watch(|| self.watch()).map(|()| false),
            Task::Text => self.index("text"),
            Task::Vectors => self.index("vector"),
        };
        let outcome = catch_unwind(AssertUnwindSafe(work))
            .unwrap_or_else(|panic| self.health.watch(|| Err(Error::panicked(&*panic))));
        match outcome {
            Ok(false) => TaskOutcome::Done,
            Ok(true) => TaskOutcome::More,
            Err(cause) => {
                tracing::warn!(?task, %cause, "a background task failed");
                self.write_queue.resume();
                if matches!(cause, Error::Closed | Error::Poisoned { .. }) {
                    TaskOutcome::Done
                } else {
                    TaskOutcome::Retry
                }
            }
        }
    }

    fn follower(&self, name: &str) -> Option<&dyn SearchIndex> {
        self.indexes
            .search_indexes()
            .into_iter()
            .find(|index| index.name() == name)
    }

    fn index(&self, name: &str) -> Result<bool> {
        self.health.watch(|| self.directory.check_in_place())?;
        self.follower(name)
            .map_or(Ok(false), |index| index.step(&self.state, &self.directory))
    }

    fn expire(&self) {
        runtime::expire_buckets(&self.state);
        let _gate = self.state.lock_writer();
        self.indexes.expire_windows();
        self.indexes.age(IDLE_HOURS);
    }

    fn expiry(&self) -> CheckpointTasks {
        let before = |length: Micros| self.now().minus(length);
        let horizons = self.config.retention.map(Micros::of).map(|length| Expiry {
            events_before: before(length),
            rollups_before: before(length.times(ROLLUP_RETENTION)),
        });
        CheckpointTasks {
            roll_up: true,
            expire: Some(horizons.unwrap_or(Expiry {
                events_before: Timestamp::BEFORE_ALL,
                rollups_before: Timestamp::BEFORE_ALL,
            })),
        }
    }

    /// After a clock that was far ahead is put back, no event id would expire until it got there
    /// again.
    fn follow_clock_back(&self) {
        let now = self.now();
        let writer = self.state.lock_writer();
        let stuck = self.state.replica_of.load().is_none()
            && writer.is_far_ahead_of(writer.on_log_scale(now));
        drop(writer);
        if stuck {
            tracing::warn!(%now, "the clock has gone back by more than a day");
            let record = self.own_record(|builder| builder.rewind(now));
            let _tried_again_next_time =
                record.and_then(|record| self.write_queue.admit(record, WhenFull::Refuse));
        }
    }

    /// Brings the log's time up to the clock's if that lets event ids expire. It takes a record, so
    /// that replay forgets the same ids.
    fn expire_event_ids(&self) -> Result<()> {
        let now = self.now();
        let on_log_scale = self.state.lock_writer().on_log_scale(now);
        // A replica's time comes only from its stream, so that every replica dedups alike.
        if self.state.replica_of.load().is_some() || !self.state.dedup.has_expired(on_log_scale) {
            return Ok(());
        }
        let layout = self.state.layout.load_full();
        let empty =
            RecordBuilder::new(&layout.registry, now, self.config.dedup_window, None, 0).finish();
        self.write_queue
            .enqueue(empty, WhenFull::Wait)?
            .wait()
            .map(drop)
    }

    /// Moves the history's horizon up. It takes a record, so that replay finds the same signals too
    /// old to retract.
    fn expire_events(&self, horizon: Timestamp) -> Result<()> {
        if horizon <= self.state.history.horizon() {
            return Ok(());
        }
        let record = self.own_record(|builder| builder.expire(horizon))?;
        self.write_queue
            .enqueue(record, WhenFull::Wait)?
            .wait()
            .map(drop)
    }

    fn has_unsaved(&self) -> bool {
        let state = &self.state;
        let writer = self.state.lock_writer();
        let advanced = state.text_backlog.has_advanced() || state.vector_backlog.has_advanced();
        let commit = state.store.commit();
        writer.sequence > commit.sequence
            || state.has_abandoned_cut(&writer)
            || commit.version < FORMAT_VERSION
            || !writer.erased.is_empty()
            || advanced
            || state.dedup.has_expired(writer.log_time)
    }

    pub(super) fn checkpoint(&self, tasks: CheckpointTasks, paced: bool) -> Result<()> {
        self.checkpoint_with(&mut self.checkpointing.lock(), tasks, paced)
    }

    pub(super) fn checkpoint_with(
        &self,
        checkpoints: &mut Checkpoints,
        tasks: CheckpointTasks,
        paced: bool,
    ) -> Result<()> {
        let run = || {
            self.expire_event_ids()?;
            if let Some(expiry) = tasks.expire {
                self.expire_events(expiry.events_before)?;
            }
            if !(tasks.roll_up || self.has_unsaved()) {
                return Ok(());
            }
            self.directory.check_in_place()?;
            let started = Instant::now();
            let (promise, ticket) = Ticket::new();
            self.write_queue
                .send(Request::Cut { tasks, promise }, WhenFull::Wait)?;
            let StartedCheckpoint { cut, cost } = ticket.wait()?;
            let mut written = 0;
            let mut pace = |bytes: usize| {
                written += bytes;
                if paced && !self.write_queue.is_pressed() {
                    let wait =
                        checkpoints
                            .tokens
                            .spend(bytes, checkpoints.origin.elapsed(), self.load());
                    // Short waits are let add up, since a sleep has a cost of its own.
                    std::thread::sleep(if wait < Duration::from_millis(5) {
                        Duration::ZERO
                    } else {
                        wait
                    });
                }
            };
            self.state.write_checkpoint(&cut, &mut pace)?;
            self.write_queue.saved(cost);
            Wal::trim(&self.directory, cut.sequence)?;
            if cut.needs_scrub() {
                self.state.scrub(&cut, &mut pace)?;
            }
            if paced && self.load() < Load::Degraded && !self.write_queue.is_pressed() {
                self.state.store.compact()?;
            }
            tracing::debug!(sequence = cut.sequence.0, bytes = written, elapsed = ?started.elapsed(), "checkpointed");
            Ok(())
        };
        // Writers who are waiting for this checkpoint must hear if it failed.
        self.health
            .guard_unless_short(run)
            .inspect_err(|_| self.write_queue.wake())
    }

    /// Each periodic task with its period, if it has one.
    fn periodic(&self) -> [(Task, Option<Micros>); 4] {
        [
            (
                Task::Checkpoint,
                Some(Micros::of(self.config.checkpoint_interval)),
            ),
            (Task::Expiry, Some(HOUR)),
            (Task::Rollups, Some(HOUR)),
            (Task::Retention, self.config.retention.map(|_| DAY)),
        ]
    }

    /// The periodic tasks that have come due.
    pub(super) fn due(&self) -> Vec<Task> {
        let now = self.now();
        let mut monitor = self.monitor.lock();
        let tasks =
            self.periodic()
                .into_iter()
                .zip(&mut monitor.asked)
                .filter(|((_, period), asked)| {
                    period.is_some_and(|period| now.distance(**asked) >= period)
                });
        tasks
            .map(|((task, _), asked)| {
                *asked = now;
                task
            })
            .collect()
    }

    fn watch(&self) -> Result<()> {
        for task in self.due() {
            self.scheduler.request(task);
        }
        crate::lockfree::collect();
        let memory = self.make_room();
        let now = self.now();
        let mut monitor = self.monitor.lock();
        if now.distance(monitor.queries.1) >= SECOND {
            let all = self.query_latencies.snapshot();
            let recent = all.since(&monitor.queries.0).percentiles();
            if recent.count >= FEWEST_QUERIES
                || recent.count == 0
                || now.distance(monitor.queries.1) >= SECOND.times(5)
            {
                monitor.queries = (
                    all,
                    now,
                    if recent.count >= FEWEST_QUERIES {
                        recent.p99
                    } else {
                        Duration::ZERO
                    },
                );
            }
        }
        if self.write_queue.in_flight() == 0 {
            monitor.ladder.drained();
        }
        let pressure = Pressure {
            queue: self.write_queue.share_in_use(),
            query_p99: monitor.queries.2,
            memory: memory.share(),
        };
        self.set_load(monitor.ladder.observe(pressure, now));
        Ok(())
    }

    pub(super) fn set_load(&self, load: Load) {
        let load = if self.config.load_shedding {
            load
        } else {
            Load::Normal
        };
        if self.load.swap(load as u8, Ordering::Relaxed) != load as u8 {
            tracing::info!(%load, "the load changed");
            self.scheduler.set_load(load);
            self.state
                .personal
                .learner_queue
                .defer(load >= Load::Degraded);
        }
    }

    pub(super) fn flushed(&self) {
        let mut monitor = self.monitor.lock();
        self.set_load(monitor.ladder.drained());
    }
}
