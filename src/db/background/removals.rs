//! Deleting the items that expired long enough ago, and forgetting idle users, if the settings ask
//! for that.
//!
//! Each removal is a change in the log, which checks its condition again when it is applied. So an
//! item that is renewed meanwhile stays, and it does no harm if several replicas publish the same
//! one.

use crate::db::engine::Engine;
use crate::model::{AsGiven, Batch, Micros, Mutation, Ordinal, Result};
use crate::runtime::TaskOutcome;
use crate::state::{IdTable, ReadGuard};

/// Removals in one record. Other writers get their turn between two.
const BATCH: usize = if cfg!(test) { 3 } else { 256 };
/// Ordinals that are looked at in one step.
const SLICE: u32 = 1 << 16;

/// Sends a batch to the stream that this database is a replica of.
pub(crate) type Publish = dyn Fn(&Batch) -> Result<()> + Send + Sync;

/// How far the present round has got.
#[derive(Clone, Copy, Default)]
pub(in crate::db) struct Round {
    next_item: u32,
    next_user: u32,
}

/// Adds to `batch` the `removal` of each ordinal from `next` on that has one, until a slice has
/// been looked at or the batch is full. False if no ordinal was left.
fn find_removals<O: Ordinal>(
    ids: &IdTable<O>,
    next: &mut u32,
    batch: &mut Batch,
    removal: impl Fn(O) -> Option<Mutation<AsGiven>>,
) -> bool {
    let end = next.saturating_add(SLICE).min(ids.len());
    let has_more = *next < end;
    while *next < end && batch.len() < BATCH {
        if let Some(mutation) = removal(O::new(*next)) {
            batch.push_own(mutation);
        }
        *next += 1;
    }
    has_more
}

impl Engine {
    /// Does a step of the background's round.
    pub(super) fn remove_some(&self) -> Result<TaskOutcome> {
        let mut round = self.removals.lock();
        if self.remove_next(&mut round)? {
            return Ok(TaskOutcome::More);
        }
        *round = Round::default();
        Ok(TaskOutcome::Done)
    }

    /// Does a whole round.
    pub(super) fn remove_all(&self) -> Result<()> {
        let mut round = Round::default();
        while self.remove_next(&mut round)? {}
        Ok(())
    }

    /// Finds and writes a batch of removals, and says whether the round goes on.
    fn remove_next(&self, round: &mut Round) -> Result<bool> {
        let mut batch = Batch::new();
        let mut next = *round;
        let goes_on = ReadGuard::scope(|guard| {
            let has_items = self.find_expired(&mut next.next_item, &mut batch, guard);
            Ok(has_items || self.find_idle(&mut next.next_user, &mut batch, guard))
        })?;
        let is_written = batch.is_empty() || self.write_removals(&batch)?;
        *round = next;
        Ok(goes_on && is_written)
    }

    /// False if no item was left to look at.
    fn find_expired(&self, next: &mut u32, batch: &mut Batch, guard: &ReadGuard) -> bool {
        let Some(delay) = self.config.delete_expired_after else {
            return false;
        };
        let items = &self.state.items;
        let before = self.now().minus(Micros::of(delay));
        find_removals(&items.ids, next, batch, |ordinal| {
            // The metadata may be on disk, so it is read only if the item may have expired.
            let is_due = self.indexes.dormancy.may_have_expired(ordinal, before)
                && items.expired_before(ordinal, before, guard);
            if !is_due {
                return None;
            }
            let item = items.ids.id(ordinal, guard)?;
            Some(Mutation::DeleteExpired { item, before })
        })
    }

    /// False if no user was left to look at.
    fn find_idle(&self, next: &mut u32, batch: &mut Batch, guard: &ReadGuard) -> bool {
        let Some(idle) = self.config.forget_users_after else {
            return false;
        };
        let people = &self.state.people;
        // Acts are dated by the log, which is never behind the clock. So a clock that has jumped
        // either way and been put right only makes users stay longer.
        let before = self.now().minus(Micros::of(idle));
        find_removals(&people.ids, next, batch, |ordinal| {
            if !people.is_idle_since(ordinal, before) {
                return None;
            }
            let user = people.ids.id(ordinal, guard)?;
            Some(Mutation::ForgetIdle { user, before })
        })
    }

    /// False if this is a replica with no way to publish them.
    fn write_removals(&self, batch: &Batch) -> Result<bool> {
        self.write_queue.check()?;
        if !self.is_replica() {
            let record = self.own_record(|builder| builder.changes(batch))?;
            // The thread that would end a wait for room may be this one.
            self.write_for_checkpoint(record)?;
            return Ok(true);
        }
        let Some(publish) = self.publisher() else {
            tracing::warn!(
                "expired items and idle users stay, since this replica is not connected to a NATS stream"
            );
            return Ok(false);
        };
        publish(batch).map(|()| true)
    }
}
