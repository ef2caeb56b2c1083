//! Which background task runs next, and on which pool.

use crate::model::Load;
use parking_lot::{Condvar, Mutex};
use std::time::{Duration, Instant};

/// A task gains one rank of priority for each wait this long, so none starves.
const AGEING: Duration = Duration::from_secs(1);
/// The longest that load may put a task off.
const LONGEST_DEFERRAL: Duration = Duration::from_secs(60);
/// The pause before a failed task runs again. It doubles with each failure in a row, up to
/// [`LONGEST_RETRY`].
const FIRST_RETRY: Duration = Duration::from_millis(100);
const LONGEST_RETRY: Duration = Duration::from_secs(10);

/// How long changes to text gather after one commit of the text index, before the next.
const TEXT_PAUSE: Duration = Duration::from_millis(50);
const TEXT_PAUSE_UNDER_LOAD: Duration = Duration::from_millis(500);

/// How one run of a task ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum TaskOutcome {
    Done,
    /// It did a share of its work.
    More,
    /// It failed in a way that may pass.
    Retry,
}

/// A set of background threads.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Pool {
    /// Checkpoints, rollups and expiry. Its threads are named `ebb-material-N`.
    Checkpointers,
    /// The search indexes, merges and purges, warming up and relearning.
    Indexers,
    /// The monitor, which also migrates entries between tiers. Its thread is `ebb-migrate-0`.
    Monitor,
}

impl Pool {
    const COUNT: usize = 3;
}

/// A kind of background work, from the most urgent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Task {
    Checkpoint,
    /// Frees expired buckets and idle indexes.
    Expiry,
    /// Takes a large merge or purge further.
    Handovers,
    Vectors,
    Text,
    Rollups,
    /// Deletes expired items and forgets idle users.
    Removals,
    Retention,
    /// Brings tables into memory after an opening, and builds the indexes that were in use.
    Warm,
    /// Learns from the history of a database that an earlier release wrote.
    Relearn,
    /// Builds the graph of vectors. Any number of threads can run it at once.
    Link,
    /// Looks at the clock, the load and the memory, and moves entries between tiers.
    Monitor,
}

impl Task {
    const ALL: [Self; 12] = [
        Self::Checkpoint,
        Self::Expiry,
        Self::Handovers,
        Self::Vectors,
        Self::Text,
        Self::Rollups,
        Self::Removals,
        Self::Retention,
        Self::Warm,
        Self::Relearn,
        Self::Link,
        Self::Monitor,
    ];

    fn pool(self) -> Pool {
        match self {
            Self::Checkpoint | Self::Expiry | Self::Rollups | Self::Removals | Self::Retention => {
                Pool::Checkpointers
            }
            Self::Handovers
            | Self::Vectors
            | Self::Text
            | Self::Warm
            | Self::Relearn
            | Self::Link => Pool::Indexers,
            Self::Monitor => Pool::Monitor,
        }
    }

    fn is_put_off_by(self, load: Load) -> bool {
        match self {
            Self::Checkpoint | Self::Handovers | Self::Warm | Self::Monitor => false,
            Self::Expiry | Self::Vectors | Self::Text => load >= Load::Degraded,
            // Searches scan what is not linked, so putting this off can be what keeps the load up.
            Self::Link => load == Load::Critical,
            // No weights are learned until it is over.
            Self::Relearn => load == Load::Critical,
            Self::Rollups | Self::Removals | Self::Retention => load >= Load::Elevated,
        }
    }

    /// The pause after a run that left nothing to do. A text commit costs several syncs, so it
    /// waits for more changes.
    fn rest(self, load: Load) -> Duration {
        match (self, load) {
            (Self::Text, Load::Normal) => TEXT_PAUSE,
            (Self::Text, _) => TEXT_PAUSE_UNDER_LOAD,
            _ => Duration::ZERO,
        }
    }
}

/// The state of one task. Its times are measured from when the scheduler was made.
#[derive(Clone, Copy, Default)]
struct Slot {
    /// When it was asked for. Asking again adds nothing, which is what bounds the queue.
    wanted: Option<Duration>,
    running: bool,
    /// Whether it can run on many threads, and its last run left more to do.
    is_spreading: bool,
    not_before: Duration,
    /// The pause after the last run, if that failed.
    backoff: Option<Duration>,
}

/// A task that has been asked for and is not running.
struct Waiting {
    task: Task,
    asked_at: Duration,
    ready_at: Duration,
}

/// What a thread of a pool is to do next.
#[derive(Debug, PartialEq, Eq)]
enum Next {
    Run(Task),
    WaitUntil(Duration),
    /// No task has been asked for.
    Idle,
}

/// The scheduling rules, with time given from outside.
#[derive(Default)]
struct TaskQueue {
    slots: [Slot; Task::ALL.len()],
    load: Load,
    closed: bool,
}

impl TaskQueue {
    fn request(&mut self, task: Task, now: Duration) {
        self.slots[task as usize].wanted.get_or_insert(now);
    }

    /// Each task that `pool` has been asked for, with when it was and when it may start.
    fn waiting(&self, pool: Pool) -> impl Iterator<Item = Waiting> {
        let tasks = Task::ALL
            .into_iter()
            .filter(move |task| task.pool() == pool);
        tasks.filter_map(|task| {
            let slot = &self.slots[task as usize];
            let asked_at = slot.wanted.filter(|_| !slot.running)?;
            let mut ready_at = slot.not_before;
            if task.is_put_off_by(self.load) {
                ready_at = ready_at.max(asked_at + LONGEST_DEFERRAL);
            }
            Some(Waiting {
                task,
                asked_at,
                ready_at,
            })
        })
    }

    /// Starts the pool's next task, or says when one may be ready.
    fn start(&mut self, pool: Pool, now: Duration) -> Next {
        let ready = self.waiting(pool).filter(|waiting| waiting.ready_at <= now);
        let most_urgent =
            ready.min_by_key(|waiting| waiting.asked_at + AGEING * waiting.task as u32);
        let Some(Waiting { task, .. }) = most_urgent else {
            let soonest = self.waiting(pool).map(|waiting| waiting.ready_at).min();
            return soonest.map_or(Next::Idle, Next::WaitUntil);
        };
        let slot = &mut self.slots[task as usize];
        slot.not_before = Duration::ZERO;
        // One that is spreading goes on waiting, for the pool's other threads.
        if !slot.is_spreading {
            slot.running = true;
            slot.wanted = None;
        }
        Next::Run(task)
    }

    fn finish(&mut self, task: Task, outcome: TaskOutcome, now: Duration) {
        let slot = &mut self.slots[task as usize];
        let backoff = slot
            .backoff
            .map_or(FIRST_RETRY, |last| LONGEST_RETRY.min(last * 2));
        let pause = match outcome {
            TaskOutcome::Done => task.rest(self.load),
            TaskOutcome::More => Duration::ZERO,
            TaskOutcome::Retry => backoff,
        };
        slot.running = false;
        slot.is_spreading = task == Task::Link && outcome == TaskOutcome::More;
        slot.not_before = now + pause;
        slot.backoff = (outcome == TaskOutcome::Retry).then_some(backoff);
        // With more to do it goes to the back, but a long job must not be put off anew at each
        // step.
        if outcome != TaskOutcome::Done {
            slot.wanted = Some(if task.is_put_off_by(self.load) {
                now.saturating_sub(LONGEST_DEFERRAL - AGEING)
            } else {
                now + AGEING
            });
        }
    }
}

/// Hands background tasks to the threads of their pools.
pub(crate) struct Scheduler {
    queue: Mutex<TaskQueue>,
    /// One for each pool.
    changed: [Condvar; Pool::COUNT],
    origin: Instant,
}

impl Default for Scheduler {
    fn default() -> Self {
        Self {
            queue: Mutex::default(),
            changed: Default::default(),
            origin: Instant::now(),
        }
    }
}

impl Scheduler {
    pub(crate) fn request(&self, task: Task) {
        self.queue.lock().request(task, self.origin.elapsed());
        self.changed[task.pool() as usize].notify_one();
    }

    fn change(&self, change: impl FnOnce(&mut TaskQueue)) {
        change(&mut self.queue.lock());
        for pool in &self.changed {
            pool.notify_all();
        }
    }

    pub(crate) fn set_load(&self, load: Load) {
        self.change(|queue| queue.load = load);
    }

    pub(crate) fn close(&self) {
        self.change(|queue| queue.closed = true);
    }

    /// Runs `pool`'s tasks on this thread until the scheduler closes. With a `tick`,
    /// [`Task::Monitor`] is asked for whenever nothing has been for that long.
    pub(crate) fn serve(
        &self,
        pool: Pool,
        tick: Option<Duration>,
        run: impl Fn(Task) -> TaskOutcome,
    ) {
        let mut queue = self.queue.lock();
        while !queue.closed {
            let changed = &self.changed[pool as usize];
            match (queue.start(pool, self.origin.elapsed()), tick) {
                (Next::Run(task), _) => {
                    let outcome = parking_lot::MutexGuard::unlocked(&mut queue, || run(task));
                    queue.finish(task, outcome, self.origin.elapsed());
                    if queue.slots[task as usize].is_spreading {
                        changed.notify_all();
                    }
                }
                (Next::WaitUntil(ready), _) => {
                    changed.wait_until(&mut queue, self.origin + ready);
                }
                (Next::Idle, Some(tick)) => {
                    if changed.wait_for(&mut queue, tick).timed_out() {
                        queue.request(Task::Monitor, self.origin.elapsed());
                    }
                }
                (Next::Idle, None) => changed.wait(&mut queue),
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const fn seconds(count: u64) -> Duration {
        Duration::from_secs(count)
    }

    #[test]
    fn tasks_run_by_priority_on_their_own_pool_and_never_twice_at_once() {
        let mut queue = TaskQueue::default();
        for task in Task::ALL.into_iter().rev() {
            queue.request(task, seconds(0));
        }
        for expected in [
            Task::Checkpoint,
            Task::Expiry,
            Task::Rollups,
            Task::Removals,
            Task::Retention,
        ] {
            assert_eq!(
                queue.start(Pool::Checkpointers, seconds(0)),
                Next::Run(expected)
            );
        }
        queue.request(Task::Checkpoint, seconds(1));
        assert_eq!(queue.start(Pool::Checkpointers, seconds(1)), Next::Idle);
        queue.finish(Task::Checkpoint, TaskOutcome::Done, seconds(2));
        assert_eq!(
            queue.start(Pool::Checkpointers, seconds(2)),
            Next::Run(Task::Checkpoint)
        );
    }

    #[test]
    fn no_task_starves_behind_endless_checkpoints_under_any_load() {
        for (load, longest) in [(Load::Normal, 8), (Load::Critical, 61)] {
            let mut queue = TaskQueue {
                load,
                ..TaskQueue::default()
            };
            queue.request(Task::Retention, seconds(0));
            let ran = (0..100).find(|&now| {
                queue.request(Task::Checkpoint, seconds(now));
                let Next::Run(task) = queue.start(Pool::Checkpointers, seconds(now)) else {
                    panic!("a checkpoint is always ready");
                };
                queue.finish(task, TaskOutcome::Done, seconds(now));
                task == Task::Retention
            });
            assert!(
                (longest - 1..=longest).contains(&ran.unwrap()),
                "{load}: {ran:?}"
            );
        }
    }

    #[test]
    fn a_failed_task_is_tried_again_after_pauses_that_grow_until_it_succeeds() {
        let mut queue = TaskQueue::default();
        let mut now = Duration::ZERO;
        let mut run = |outcome: TaskOutcome| {
            queue.request(Task::Vectors, now);
            assert_eq!(queue.start(Pool::Indexers, now), Next::Run(Task::Vectors));
            queue.finish(Task::Vectors, outcome, now);
            let Next::WaitUntil(ready) = queue.start(Pool::Indexers, now) else {
                return None;
            };
            let pause = ready - now;
            now = ready;
            Some(pause.as_millis())
        };
        let pauses = [TaskOutcome::Retry; 9].map(&mut run);
        assert_eq!(
            pauses,
            [100, 200, 400, 800, 1600, 3200, 6400, 10_000, 10_000].map(Some)
        );
        assert_eq!(
            [TaskOutcome::Done, TaskOutcome::Retry].map(run),
            [None, Some(100)]
        );
    }

    #[test]
    fn a_long_vector_job_takes_turns_with_text() {
        let mut queue = TaskQueue::default();
        queue.request(Task::Vectors, seconds(0));
        assert_eq!(
            queue.start(Pool::Indexers, seconds(0)),
            Next::Run(Task::Vectors)
        );
        queue.request(Task::Text, seconds(0));
        queue.finish(Task::Vectors, TaskOutcome::More, Duration::from_millis(30));
        assert_eq!(
            queue.start(Pool::Indexers, Duration::from_millis(30)),
            Next::Run(Task::Text)
        );
    }

    #[test]
    fn linking_spreads_to_every_idle_indexer_and_other_tasks_do_not() {
        let now = seconds(0);
        for (task, threads) in [(Task::Link, 3), (Task::Vectors, 1)] {
            let mut queue = TaskQueue::default();
            queue.request(task, now);
            assert_eq!(queue.start(Pool::Indexers, now), Next::Run(task));
            queue.finish(task, TaskOutcome::More, now);
            let started = (0..3).filter(|_| queue.start(Pool::Indexers, now) == Next::Run(task));
            assert_eq!(started.count(), threads);

            for _ in 0..threads {
                queue.finish(task, TaskOutcome::Done, now);
            }
            if queue.start(Pool::Indexers, now) == Next::Run(task) {
                queue.finish(task, TaskOutcome::Done, now);
            }
            assert_eq!(queue.start(Pool::Indexers, now), Next::Idle);
        }
    }
}
