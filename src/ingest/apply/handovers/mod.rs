//! Applying merges and purges. `specs/handovers.md` describes them.
//!
//! This file begins them, takes them further and ends them.

mod settle;
mod signals;

use super::{ApplyResult, GroupApplier};
use crate::model::{Ordinal, UserOrd};
use crate::state::personal::LearnerEvent;
use crate::state::{Event, Handover, PendingEvent, PendingEvents, Scope, UserState};
use std::time::Instant;

/// The merges and purges of one record deal with up to this many signals at once. Larger ones go on
/// in steps. Replay depends on it, and on the next three, so none may change within a format version.
pub(super) const ALLOWANCE: usize = if cfg!(test) { 6 } else { 256 };
/// Reading a user's events counts as this many signals.
const READING_COST: usize = if cfg!(test) { 1 } else { 16 };
/// Counting this many of an item's events again counts as one signal.
const RECOUNTED_PER_SIGNAL: u64 = if cfg!(test) { 8 } else { 256 };
/// With more handovers than this under way, the oldest is ended at once.
const MOST_PENDING: usize = if cfg!(test) { 4 } else { 65_536 };

/// Whether a handover has more to do.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Progress {
    Ended,
    GoesOn,
}

impl GroupApplier<'_, '_> {
    pub(super) fn merge_users(&mut self, from: &str, into: &str) -> ApplyResult<bool> {
        let people = &self.state.people;
        let known = people.ids.find(from, self.guard);
        let Some(user) = known.filter(|&user| people.is_user(user) && from != into) else {
            return Ok(false);
        };
        let heir = self.intern_user(into)?;
        let ties = self.retire_user(user);
        people.update(heir, self.guard, |known| {
            known.add_ties(&ties, heir.as_creator());
            self.indexes.edges_changed(heir, known, ties.creators());
        });
        // Items and others' edges may name a creator, who therefore keeps their id.
        if !people.is_creator(user) {
            people.forget_id(user, self.guard);
        }
        self.scratch.events.push(LearnerEvent::Merged {
            from: user,
            into: heir,
        });
        self.begin_handover(Handover::new(user, Some(heir)))?;
        Ok(true)
    }

    pub(super) fn purge_user(&mut self, id: &str) -> ApplyResult<bool> {
        let Some(user) = self.state.people.ids.find(id, self.guard) else {
            return self.erase_user(id);
        };
        self.retire_user(user);
        self.state.people.forget_id(user, self.guard);
        self.note_erasure(user);
        self.begin_handover(Handover::new(user, None))?;
        Ok(true)
    }

    /// Does all of a small handover, and queues any other.
    fn begin_handover(&mut self, handover: Handover) -> ApplyResult<()> {
        let Handover { from, heir, .. } = handover;
        let handovers = &self.writer.handovers;
        let must_wait = heir.is_some_and(|heir| handovers.involving(heir).next().is_some());
        if !must_wait && self.do_if_small(from, heir)? {
            return Ok(());
        }
        self.writer.handovers.push(handover);
        let handovers = &self.writer.handovers;
        let oldest = handovers.iter().next().map(|oldest| oldest.number);
        if let Some(oldest) = oldest.filter(|_| handovers.len() > MOST_PENDING) {
            self.advance_pending(oldest, usize::MAX)?;
        }
        Ok(())
    }

    /// Does all of a handover if the record's allowance covers it, and says whether it did.
    fn do_if_small(&mut self, from: UserOrd, heir: Option<UserOrd>) -> ApplyResult<bool> {
        let Some(most) = self.handover_allowance.checked_sub(READING_COST) else {
            return Ok(false);
        };
        let count_groups = |known: &UserState| known.signals().take(most + 1).count();
        let groups = self
            .state
            .people
            .read(from, self.guard, count_groups)
            .unwrap_or(0);
        if groups > most {
            return Ok(false);
        }
        self.handover_allowance = most;
        let Some(mut events) = PendingEvents::read_few(self.state, from, heir, most)? else {
            return Ok(false);
        };
        self.handover_allowance -= events.len().max(groups);
        let all: Vec<_> = std::iter::from_fn(|| events.take_next()).collect();
        self.advance(from, heir, &all, usize::MAX)?;
        Ok(true)
    }

    /// Takes the handover of the person with this serial number so many `signals` further. If
    /// that ends it, those behind it in the queue follow for as long as they are small.
    pub(super) fn step_handover(&mut self, person: u32, signals: u32) -> ApplyResult<bool> {
        self.state.handover_counts.steps.add(1);
        let handovers = &self.writer.handovers;
        let is_named = |handover: &&Handover| self.state.people.serial(handover.from) == person;
        // Several replicas may have asked for the last step.
        let Some(named) = handovers.iter().find(is_named) else {
            return Ok(false);
        };
        let number = handovers.first_due(named).number;
        let started = Instant::now();
        self.advance_pending(number, signals as usize)?;
        if let Some(handover) = self.writer.handovers.get_mut(number) {
            handover.pace(started.elapsed());
            return Ok(true);
        }
        while let Some(&Handover {
            number, from, heir, ..
        }) = self.writer.handovers.ready_after(number)
            && self.do_if_small(from, heir)?
        {
            self.writer.handovers.remove(number);
        }
        Ok(true)
    }

    /// Deals with up to so many of a pending handover's `signals`, and ends it if none is left.
    fn advance_pending(&mut self, number: u64, signals: usize) -> ApplyResult<()> {
        let state = self.state;
        let Some(&Handover { from, heir, .. }) = self.writer.handovers.get(number) else {
            return Ok(());
        };
        let mut next = Vec::new();
        let mut room = signals;
        while room > 0
            && let Some(events) = self.writer.handovers.events(number, state)?
            && let Some(pending) = events.take_next()
        {
            // Those of deleted items do not count, since reading the events again would not give them.
            if state.still_has_item(&pending.entry) {
                room = room.saturating_sub(self.cost_of(&pending, heir));
                next.push(pending);
            }
        }
        if self.advance(from, heir, &next, room)? == Progress::Ended {
            self.writer.handovers.remove(number);
        }
        Ok(())
    }

    /// Deals with some of a user's `events`. Any `room` that is left means that those were the last,
    /// and goes to the signals that retention has dropped. If none is left, it ends the handover.
    fn advance(
        &mut self,
        from: UserOrd,
        heir: Option<UserOrd>,
        events: &[PendingEvent],
        room: usize,
    ) -> ApplyResult<Progress> {
        let state = self.state;
        self.hand_over(from, heir, events)?;
        let first_groups = |known: &UserState| known.signals().take(room).collect();
        let dropped: Vec<_> = state
            .people
            .read(from, self.guard, first_groups)
            .unwrap_or_default();
        for &(kind, item) in &dropped {
            self.hand_over_dropped(from, heir, kind, item);
        }
        self.guard.check()?;
        if dropped.len() == room {
            return Ok(Progress::GoesOn);
        }
        self.end_handover(from, heir);
        Ok(Progress::Ended)
    }

    /// How many signals an event counts as, in a step. A purge may have to count an item's other
    /// events again once the last of a group has left it.
    fn cost_of(&self, pending: &PendingEvent, heir: Option<UserOrd>) -> usize {
        let Event { kind, item, .. } = pending.entry.event;
        let may_recount = heir.is_none() && pending.ends_group;
        let table = self.layout.table(Scope::ALL, kind).filter(|_| may_recount);
        let recounted = table.map_or(0, |table| table.count(item, None, self.guard));
        1 + (recounted / RECOUNTED_PER_SIGNAL) as usize
    }

    fn end_handover(&mut self, from: UserOrd, heir: Option<UserOrd>) {
        let state = self.state;
        state.people.forget_state(from, self.guard);
        if state.people.ids.named(from).is_some() {
            return;
        }
        state.history.appender().emptied.insert(from.get());
        if heir.is_some() {
            // Clearing the files at once is for erasures, and far too slow for every login.
            self.writer.census.forgotten.insert(from.get());
        } else {
            self.scratch
                .events
                .push(LearnerEvent::Erased { user: from });
            self.writer.erased.push(from);
        }
    }
}
