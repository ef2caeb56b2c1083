//! Applying merges and purges. `specs/handovers.md` describes them.
//!
//! This file begins them, takes them further and ends them.

mod settle;
mod signals;

use super::{ApplyResult, GroupApplier};
use crate::model::{Ordinal, UserOrd};
use crate::state::personal::LearnerEvent;
use crate::state::{Event, Handover, PendingEvent, PendingEvents, Scope, Tapped, UserState};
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
        self.scratch.events.push(LearnerEvent::Erased { user });
        self.begin_handover(Handover::new(user, None))?;
        Ok(true)
    }

    /// Makes someone no longer a user, and returns their edges and showings. Their signals stay,
    /// and so does what says which cohorts those count in.
    fn retire_user(&mut self, user: UserOrd) -> UserState {
        let state = self.state;
        let ties = state.people.update(user, self.guard, UserState::take_ties);
        let ties = ties.unwrap_or_default();
        self.indexes
            .edges_changed(user, &UserState::default(), ties.followed());
        if state.people.is_user(user) {
            state.user_count.add(-1);
        }
        state.people.retire(user);
        state.history.appender().tap(Tapped::Changed(user));
        ties
    }

    /// Does all of a small handover, and queues any other.
    fn begin_handover(&mut self, handover: Handover) -> ApplyResult<()> {
        let Handover { from, heir, .. } = handover;
        let handovers = &self.writer.handovers;
        let must_wait = heir.is_some_and(|heir| handovers.involving(heir).next().is_some());
        if !must_wait && let Some(mut events) = self.read_if_few(from, heir)? {
            self.advance(from, heir, &mut events, usize::MAX)?;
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

    /// The user's events, if the record's allowance covers them.
    fn read_if_few(
        &mut self,
        from: UserOrd,
        heir: Option<UserOrd>,
    ) -> ApplyResult<Option<PendingEvents>> {
        let Some(most) = self.handover_allowance.checked_sub(READING_COST) else {
            return Ok(None);
        };
        let count_groups = |known: &UserState| known.signals().take(most + 1).count();
        let groups = self
            .state
            .people
            .read(from, self.guard, count_groups)
            .unwrap_or(0);
        if groups > most {
            return Ok(None);
        }
        let events = PendingEvents::read(self.state, from, heir, most)?;
        let cost = events.as_ref().map_or(0, |events| events.len().max(groups));
        self.handover_allowance = most - cost;
        Ok(events)
    }

    /// Takes the handover of the person with this serial number so many `signals` further.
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
        }
        Ok(true)
    }

    fn advance_pending(&mut self, number: u64, signals: usize) -> ApplyResult<()> {
        let advance = |this: &mut Self, from, heir, events: &mut PendingEvents| {
            this.advance(from, heir, events, signals)
        };
        if self.with_events(number, advance)? == Some(Progress::Ended) {
            self.writer.handovers.remove(number);
        }
        Ok(())
    }

    /// Gives `work` the user, the heir and the events of a pending handover. Those have usually been
    /// read beside the log, and are read now if not.
    fn with_events<T>(
        &mut self,
        number: u64,
        work: impl FnOnce(&mut Self, UserOrd, Option<UserOrd>, &mut PendingEvents) -> ApplyResult<T>,
    ) -> ApplyResult<Option<T>> {
        let handovers = &mut self.writer.handovers;
        let Some(&mut Handover {
            from,
            heir,
            ref events,
            ..
        }) = handovers.get_mut(number)
        else {
            return Ok(None);
        };
        if events.is_none() {
            let events = PendingEvents::read(self.state, from, heir, usize::MAX)?;
            handovers.supply(number, events.unwrap_or_default());
        }
        let stored = handovers.get_mut(number).and_then(|it| it.events.take());
        let mut events = stored.unwrap_or_default();
        let outcome = work(self, from, heir, &mut events);
        if let Some(handover) = self.writer.handovers.get_mut(number) {
            handover.events = Some(events);
        }
        outcome.map(Some)
    }

    /// Deals with up to so many of a user's `signals`: their events, and then those that retention
    /// has dropped. If none is left, it ends the handover.
    fn advance(
        &mut self,
        from: UserOrd,
        heir: Option<UserOrd>,
        events: &mut PendingEvents,
        signals: usize,
    ) -> ApplyResult<Progress> {
        let state = self.state;
        let mut next = Vec::new();
        let mut room = signals;
        while room > 0
            && let Some(pending) = events.take_next()
        {
            // Those of deleted items do not count, since reading the events again would not give them.
            if state.still_has_item(&pending.entry) {
                room = room.saturating_sub(self.cost_of(&pending, heir));
                next.push(pending);
            }
        }
        self.hand_over(from, heir, &next)?;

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
