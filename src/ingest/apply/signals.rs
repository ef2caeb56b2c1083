//! Applying signals.

use super::cells::Update;
use super::pool::WORTH_SHARING;
use super::{ApplyResult, GroupApplier, Queued};
use crate::ingest::record::SignalOp;
use crate::model::UserOrd;
use crate::state::personal::minute;
use crate::state::{Event, NotedSignal, Scope, ScopeSet};

/// How many signals ahead the history's memory is prefetched.
const PREFETCH_DISTANCE: usize = 16;

impl GroupApplier<'_, '_> {
    /// Looks up the items and users of a run together, which overlaps their cache misses. The
    /// scratch space gets an item for each signal, and a user for each signal that has one.
    fn look_up(&mut self, run: &[Queued<'_>]) {
        let state = self.state;
        let items = run.iter().map(|queued| queued.signal.item);
        let users = run.iter().filter_map(|queued| queued.signal.user);
        state
            .items
            .ids
            .find_each(items, self.guard, &mut self.scratch.items);
        state
            .people
            .ids
            .find_each(users, self.guard, &mut self.scratch.users);
        let with_users = run.iter().filter(|queued| queued.signal.user.is_some());
        let known_users = self
            .scratch
            .users
            .iter()
            .zip(with_users)
            .filter_map(|(&user, queued)| Some((user?, queued.signal.kind)));
        state.people.prefetch(known_users, self.guard);
    }

    /// Applies the queued signals to the users and the history. Their updates to the cells are only
    /// queued or posted, and [`Self::update_cells`] finishes those.
    pub(super) fn apply_queued_signals(&mut self) -> ApplyResult<()> {
        if self.run.is_empty() {
            return Ok(());
        }
        let state = self.state;
        let mut run = std::mem::take(&mut self.run);
        self.drop_retries(&mut run)?;
        self.look_up(&run);
        let users = std::mem::take(&mut self.scratch.users);
        let mut found_users = users.iter().copied();
        let mut history = state.history.appender();
        for &user in users.iter().flatten() {
            history.prefetch_user(user);
        }
        let era = state.items.numbering.eras.current();
        let mut counted = 0;
        for (
            at,
            Queued {
                signal,
                record,
                window,
            },
        ) in run.iter().enumerate()
        {
            if let Some(&Some(upcoming)) = self.scratch.items.get(at + PREFETCH_DISTANCE) {
                history.prefetch_item(upcoming);
            }
            // Only the signals that have a user were looked up, so only those take a result.
            let found_user = match signal.user {
                Some(_) => found_users.next().flatten(),
                None => None,
            };
            let item = match self.scratch.items[at] {
                Some(item) if state.items.header(item).exists() => item,
                _ => match self.item_for_signal(signal.item)? {
                    Some(item) => item,
                    None => continue,
                },
            };
            self.tap_reused(&mut history);
            let mut event = Event {
                item,
                kind: signal.kind,
                user: None,
                time: signal.time,
                weight: signal.weight,
                scopes: ScopeSet::EMPTY,
                epoch: 0,
            };
            let mut has_showings = false;
            if let Some(id) = signal.user {
                let user = match found_user {
                    Some(user) => user,
                    None => self.intern_person(id)?,
                };
                state.note_activity(user, window.now);
                let Some(noted) = self.tie_to_user(&mut event, user, signal) else {
                    continue;
                };
                has_showings = noted.has_showings;
            }
            self.tell_learner(&event)?;
            // This comes second, since an example must have the showing that led to it.
            self.update_showings(&event, has_showings);
            if !signal.restored.is_empty() {
                self.restore_scopes(&mut event, signal.restored);
            }
            self.queue_updates(&event);
            history.push_new(&event, era);
            state.note_event_time(event.time);
            self.scratch.applied[*record] += 1;
            counted += 1;
        }
        drop(history);
        state.signal_count.add(counted);
        run.clear();
        self.run = run;
        self.scratch.users = users;
        if self.scratch.updates.len() >= WORTH_SHARING {
            self.post_updates();
        }
        Ok(())
    }

    /// Gives an event from an export the cohorts that it was counted in at first, which may not be
    /// those that its user is in now.
    fn restore_scopes(&self, event: &mut Event, restored: ScopeSet) {
        let is_repeat = event.scopes.contains(Scope::REPEATS);
        // A cohort may have been removed while the record was on its way.
        let removed = ScopeSet::vacant_in(&self.layout.registry);
        event.scopes = restored.without(Scope::ALL).minus(removed);
        if is_repeat {
            event.scopes = event.scopes.with(Scope::REPEATS);
        }
        event.epoch = self.layout.registry.cohort_epoch();
    }

    /// Queues an update for each cell that `event` counts in.
    #[inline]
    fn queue_updates(&mut self, event: &Event) {
        for scope in event.scopes.with(Scope::ALL).iter() {
            self.queue(Update::of(event, scope));
        }
    }

    /// Ties `event` to its user. `None` if it is a repeat that must not count.
    fn tie_to_user(
        &mut self,
        event: &mut Event,
        user: UserOrd,
        signal: &SignalOp<'_>,
    ) -> Option<NotedSignal> {
        let people = &self.state.people;
        let noted = people.add_signal(user, signal.kind, event.item, self.guard)?;
        let registry = &self.layout.registry;
        let kind = &registry.kinds[usize::from(signal.kind)];
        if !noted.is_first && kind.once_per_user && signal.restored.is_empty() {
            return None;
        }
        event.user = Some(user);
        event.epoch = registry.cohort_epoch();
        event.scopes = if noted.is_first {
            noted.cohorts
        } else {
            noted.cohorts.with(Scope::REPEATS)
        };
        Some(noted)
    }

    /// Counts an impression among its user's showings. Any other signal answers those of its item.
    #[inline]
    fn update_showings(&self, event: &Event, has_showings: bool) {
        let showing_kind = self.layout.registry.showing_kind();
        let is_showing = showing_kind == Some(event.kind);
        let Some(user) = event.user.filter(|_| is_showing || has_showings) else {
            return;
        };
        let item = event.item;
        self.state.people.update(user, self.guard, |known| {
            if is_showing {
                let is_first = !event.scopes.contains(Scope::REPEATS);
                known.showings_mut().add(item, minute(event.time), is_first);
            } else if showing_kind.is_some_and(|kind| known.has_signal(kind, item)) {
                known.showings_mut().remove(item);
            }
        });
    }
}
