//! Which background task runs next, and on which pool.

use crate::model::Load;
use parking_lot::{Condvar, Mutex};
use std::time::{Duration, Instant};

/// A task gains one rank of priority for each wait this long, so none starves.
const AGEING: Duration = Duration::from_secs(1);
/// The longest that load may put a task off.
const LONGEST_DEFERRAL: Duration = Duration::from_secs(60);
/// The pause before a failed task runs again. It doubles with each failure in a row, up to the
/// second.
const FIRST_RETRY: Duration = Duration::from_millis(100);
const LONGEST_RETRY: Duration = Duration::from_secs(10);

/// How one run of a task ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum TaskOutcome {
    Done,
    /// It did a share of its work.
    More,
    /// It failed in a way that may pass.
    Retry,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Pool {
    Materializers,
    Indexers,
    Migration,
}

/// From the most urgent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Task {
    Checkpoint,
    /// Frees expired buckets and idle indexes.
    Expiry,
    Vectors,
    Text,
    Rollups,
    Retention,
    /// Looks at the clock, the load and the memory, and moves entries between tiers.
    Monitor,
}

impl Task {
    const ALL: [Self; 7] = [
        Self::Checkpoint,
        Self::Expiry,
        Self::Vectors,
        Self::Text,
        Self::Rollups,
        Self::Retention,
        Self::Monitor,
    ];

    fn pool(self) -> Pool {
        match self {
            Self::Checkpoint | Self::Expiry | Self::Rollups | Self::Retention => {
                Pool::Materializers
            }
            Self::Vectors | Self::Text => Pool::Indexers,
            Self::Monitor => Pool::Migration,
        }
    }

    fn is_put_off_by(self, load: Load) -> bool {
        match self {
            Self::Checkpoint | Self::Monitor => false,
            Self::Expiry | Self::Vectors | Self::Text => load >= Load::Degraded,
            Self::Rollups | Self::Retention => load >= Load::Elevated,
        }
    }

    /// The pause after a run that left nothing to do. A text commit costs several syncs, so changes
    /// are let gather.
    fn rest(self, load: Load) -> Duration {
        Duration::from_millis(if self != Self::Text {
            0
        } else if load == Load::Normal {
            50
        } else {
            500
        })
    }
}

#[derive(Clone, Copy, Default)]
struct Slot {
    /// When it was asked for. Asking again adds nothing, which is what bounds the queue.
    wanted: Option<Duration>,
    running: bool,
    not_before: Duration,
    /// The pause after the last run, if that failed.
    backoff: Option<Duration>,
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
    fn waiting(&self, pool: Pool) -> impl Iterator<Item = (Task, Duration, Duration)> {
        Task::ALL
            .into_iter()
            .zip(self.slots)
            .filter(move |(task, slot)| task.pool() == pool && !slot.running)
            .filter_map(|(task, slot)| {
                let deferred = if task.is_put_off_by(self.load) {
                    slot.wanted? + LONGEST_DEFERRAL
                } else {
                    Duration::ZERO
                };
                Some((task, slot.wanted?, slot.not_before.max(deferred)))
            })
    }

    /// Starts the pool's next task, or says when one may be ready.
    fn start(&mut self, pool: Pool, now: Duration) -> Result<Task, Option<Duration>> {
        let ready = self
            .waiting(pool)
            .filter(|(.., start)| *start <= now)
            .min_by_key(|&(task, wanted, _)| wanted + AGEING * task as u32);
        let (task, ..) = ready.ok_or_else(|| self.waiting(pool).map(|(.., start)| start).min())?;
        let slot = &mut self.slots[task as usize];
        *slot = Slot {
            running: true,
            backoff: slot.backoff,
            ..Slot::default()
        };
        Ok(task)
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

pub(crate) struct Scheduler {
    queue: Mutex<TaskQueue>,
    /// One for each pool.
    changed: [Condvar; 3],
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
                (Ok(task), _) => {
                    let outcome = parking_lot::MutexGuard::unlocked(&mut queue, || run(task));
                    queue.finish(task, outcome, self.origin.elapsed());
                }
                (Err(Some(ready)), _) => {
                    changed.wait_until(&mut queue, self.origin + ready);
                }
                (Err(None), Some(tick)) => {
                    if changed.wait_for(&mut queue, tick).timed_out() {
                        queue.request(Task::Monitor, self.origin.elapsed());
                    }
                }
                (Err(None), None) => changed.wait(&mut queue),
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
        let order: Vec<_> =
            std::iter::from_fn(|| queue.start(Pool::Materializers, seconds(0)).ok()).collect();
        assert_eq!(
            order,
            [
                Task::Checkpoint,
                Task::Expiry,
                Task::Rollups,
                Task::Retention
            ]
        );
        queue.request(Task::Checkpoint, seconds(1));
        assert_eq!(queue.start(Pool::Materializers, seconds(1)), Err(None));
        queue.finish(Task::Checkpoint, TaskOutcome::Done, seconds(2));
        assert_eq!(
            queue.start(Pool::Materializers, seconds(2)),
            Ok(Task::Checkpoint)
        );
    }

    #[test]
    fn no_task_starves_behind_endless_checkpoints_under_any_load() {
        for (load, longest) in [(Load::Normal, 6), (Load::Critical, 61)] {
            let mut queue = TaskQueue {
                load,
                ..TaskQueue::default()
            };
            queue.request(Task::Retention, seconds(0));
            let ran = (0..100).find(|&now| {
                queue.request(Task::Checkpoint, seconds(now));
                let task = queue.start(Pool::Materializers, seconds(now)).unwrap();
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
            assert_eq!(queue.start(Pool::Indexers, now), Ok(Task::Vectors));
            queue.finish(Task::Vectors, outcome, now);
            let next = queue.start(Pool::Indexers, now).unwrap_err()?;
            Some((next - std::mem::replace(&mut now, next)).as_millis())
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
        assert_eq!(queue.start(Pool::Indexers, seconds(0)), Ok(Task::Vectors));
        queue.request(Task::Text, seconds(0));
        queue.finish(Task::Vectors, TaskOutcome::More, Duration::from_millis(30));
        assert_eq!(
            queue.start(Pool::Indexers, Duration::from_millis(30)),
            Ok(Task::Text)
        );
    }
}
