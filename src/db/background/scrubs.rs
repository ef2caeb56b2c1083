//! Running a scrub, which may take long, so that nothing else waits for its end.

use super::checkpoints::{CheckpointLock, Pace};
use crate::db::engine::Engine;
use crate::model::{CreatorOrd, Error, Result, UserOrd};
use crate::runtime::{self, Task};
use crate::state::{CheckpointTasks, Cut};
use parking_lot::{MutexGuard, ReentrantMutexGuard};
use std::sync::atomic::Ordering;

pub(in crate::db) type UpkeepLock<'a> = ReentrantMutexGuard<'a, ()>;

impl Engine {
    /// Waits for the upkeep lock. A scrub in the background gives it up at its next step.
    pub(in crate::db) fn lock_upkeep(&self) -> UpkeepLock<'_> {
        // Relaxed: see the field.
        self.upkeep_waiters.fetch_add(1, Ordering::Relaxed);
        let lock = self.upkeep_lock.lock();
        self.upkeep_waiters.fetch_sub(1, Ordering::Relaxed);
        lock
    }

    /// Takes the upkeep lock if the next checkpoint needs it to clear erased users out of the
    /// files.
    pub(in crate::db) fn lock_upkeep_for_erasures(&self) -> Result<Option<UpkeepLock<'_>>> {
        let has_erasures = !self.state.try_lock_writer()?.erased.is_empty();
        Ok(has_erasures.then(|| self.lock_upkeep()))
    }

    /// Does the scrub that `cut` asks for. False if it gave way to a caller or a shutdown. What it
    /// was to clear out is then still on record, for the next.
    pub(super) fn scrub(
        &self,
        cut: &Cut,
        lock: &mut CheckpointLock<'_>,
        pace: Pace,
    ) -> Result<bool> {
        let mut has_given_way = false;
        let mut between = |bytes: usize, lock: &mut CheckpointLock<'_>| {
            self.keep_pace(bytes, lock, pace);
            self.let_others_go_on(lock, pace)?;
            let is_in_the_way = self.upkeep_waiters.load(Ordering::Relaxed) > 0
                || self.write_queue.check().is_err();
            has_given_way = pace == Pace::Throttled && is_in_the_way;
            if has_given_way {
                return Err(Error::Closed);
            }
            Ok(())
        };
        let erased = self.erase_from_search_indexes(&self.erased_creators()?, |step| {
            let has_more = MutexGuard::unlocked_fair(lock, step)?;
            // A step may leave the text index with items to take in.
            self.scheduler.request(Task::Text);
            if has_more {
                between(0, lock)?;
            }
            Ok(has_more)
        });
        let outcome =
            erased.and_then(|()| self.state.scrub(cut, &mut |bytes| between(bytes, lock)));
        if has_given_way {
            return Ok(false);
        }
        outcome?;
        // The ordinals and the room that it has freed are in no record of the log.
        if cut.frees_state() {
            self.save(CheckpointTasks::default(), lock, pace)?;
        }
        Ok(true)
    }

    /// The creators who have been erased, and are yet to be scrubbed.
    pub(in crate::db) fn erased_creators(&self) -> Result<Vec<CreatorOrd>> {
        let mut erased = self.state.try_lock_writer()?.erased.clone();
        erased.retain(|&person| self.state.people.is_creator(person));
        Ok(erased.into_iter().map(UserOrd::as_creator).collect())
    }

    /// Clears `creators` out of the search indexes. `run` does each step, and passes on whether more
    /// are needed.
    pub(in crate::db) fn erase_from_search_indexes(
        &self,
        creators: &[CreatorOrd],
        mut run: impl FnMut(&dyn Fn() -> Result<bool>) -> Result<bool>,
    ) -> Result<()> {
        if creators.is_empty() {
            return Ok(());
        }
        for index in self.indexes.search_indexes() {
            while run(&|| index.erase_creators(creators, &self.state, &self.directory))? {}
        }
        Ok(())
    }

    /// What comes between two steps.
    fn let_others_go_on(&self, lock: &mut CheckpointLock<'_>, pace: Pace) -> Result<()> {
        MutexGuard::unlocked_fair(lock, || {
            #[cfg(test)]
            (self.config.between_steps)();
        });
        self.health.check()?;
        // The thread that takes checkpoints may be this one. And a sweep brings entries into
        // memory, which cannot leave it again until they are saved.
        let is_short_of_memory = self.needs_saving_for_memory();
        if is_short_of_memory || self.write_queue.is_checkpoint_due() {
            self.save(CheckpointTasks::default(), lock, pace)?;
        }
        if is_short_of_memory {
            runtime::evict(&self.state, self.memory().excess(), || ());
        }
        Ok(())
    }
}
