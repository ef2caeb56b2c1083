//! Applying signals.

use super::cells::Update;
use super::pool::WORTH_SHARING;
use super::{ApplyResult, GroupApplier, Queued};
use crate::ingest::record::SignalOp;
use crate::model::{ItemOrd, Polarity, Timestamp, UserOrd};
use crate::state::personal::LearnerEvent;
use crate::state::{EntryKind, Event, Scope, ScopeSet, Status};

impl GroupApplier<'_, '_> {
    /// Applies the queued signals, up to their cells.
    pub(super) fn finish_run(&mut self) -> ApplyResult<()> {
        if self.run.is_empty() {
            return Ok(());
        }
        let state = self.state;
        let mut run = std::mem::take(&mut self.run);
        state.items.ids.find_each(
            run.iter().map(|queued| queued.signal.item),
            self.guard,
            &mut self.scratch.items,
        );
        state.people.ids.find_each(
            run.iter().filter_map(|queued| queued.signal.user),
            self.guard,
            &mut self.scratch.users,
        );
        state
            .people
            .prefetch(self.scratch.users.iter().flatten().copied(), self.guard);

        let mut history = state.history.appender();
        let mut users = 0;
        let mut counted = 0;
        for (at, Queued { signal, record }) in run.iter().enumerate() {
            for &item in self.scratch.items.get(at + 16).into_iter().flatten() {
                history.prefetch(item);
            }
            users += usize::from(signal.user.is_some());
            let item =
                match self.scratch.items[at].map(|item| (item, state.items.header(item).status)) {
                    Some((item, Status::Live | Status::Archived)) => item,
                    _ => match self.item_for_signal(signal.item)? {
                        Some(item) => item,
                        None => continue,
                    },
                };
            let mut event = Event {
                item,
                kind: signal.kind,
                user: None,
                time: signal.time,
                weight: signal.weight,
                scopes: ScopeSet::EMPTY,
                epoch: 0,
            };
            if let Some(id) = signal.user {
                let user = self.scratch.users[users - 1]
                    .map_or_else(|| state.people.intern(id, self.guard), Ok)?;
                if !self.attribute(&mut event, user, signal)? {
                    continue;
                }
            }
            if !signal.restored.is_empty() {
                let is_repeat = event.scopes.contains(Scope::REPEATS);
                event.scopes = signal.restored.without(Scope::ALL);
                if is_repeat {
                    event.scopes = event.scopes.with(Scope::REPEATS);
                }
                event.epoch = self.layout.registry.cohort_epoch();
            }
            for scope in event.scopes.with(Scope::ALL).iter() {
                self.queue(Update {
                    scope,
                    kind: event.kind,
                    item,
                    time: event.time,
                    weight: event.weight,
                });
            }
            history.push(EntryKind::Happened, &event);
            state.note_event_time(event.time);
            self.scratch.applied[*record] += 1;
            counted += 1;
        }
        drop(history);
        state.signal_count.add(counted);
        run.clear();
        self.run = run;
        if self.scratch.updates.len() >= WORTH_SHARING {
            self.post_updates();
        }
        Ok(())
    }

    /// Ties `event` to its user. False if it is a repeat that must not count.
    fn attribute(
        &mut self,
        event: &mut Event,
        user: UserOrd,
        signal: &SignalOp<'_>,
    ) -> ApplyResult<bool> {
        let state = self.state;
        let item = event.item;
        let time = signal.time;
        state.user_count.add(state.people.mark_as_user(user).into());
        let marked = state.people.update(user, self.guard, |known| {
            (known.add_signal(signal.kind, item), known.cohorts())
        });
        let Some((first, cohorts)) = marked else {
            return Ok(false);
        };
        let registry = &self.layout.registry;
        let kind = &registry.kinds[usize::from(signal.kind)];
        if !first && kind.once_per_user && signal.restored.is_empty() {
            return Ok(false);
        }
        event.user = Some(user);
        event.epoch = registry.cohort_epoch();
        event.scopes = if first {
            cohorts
        } else {
            cohorts.with(Scope::REPEATS)
        };
        match kind.polarity {
            Polarity::Positive if first => self.engage(user, item, time)?,
            Polarity::Negative if first => {
                self.scratch
                    .events
                    .push(LearnerEvent::Rejected { user, item, time });
            }
            _ => {}
        }
        Ok(true)
    }

    fn engage(&mut self, user: UserOrd, item: ItemOrd, time: Timestamp) -> ApplyResult<()> {
        let state = self.state;
        let mut example = None;
        if !self.layout.registry.settings.frozen() && self.writer.sampler.samples(item) {
            let latest = state.latest().unwrap_or(time);
            if self.writer.sampler.can_teach(item, time, latest) {
                // A cohort's scores are read from cells, which must be exactly as of this event.
                if !self.layout.registry.cohorts.is_empty() {
                    self.update_cells()?;
                }
                example = state.people.read(user, self.guard, |known| {
                    self.writer.sampler.example(
                        item,
                        time,
                        known,
                        &state.items,
                        &self.layout,
                        self.guard,
                    )
                });
                self.scratch.example_pending = true;
            }
            if self.writer.sampler.is_stale() {
                self.update_cells()?;
                self.writer
                    .sampler
                    .refresh(&state.items, &self.layout, latest, self.guard);
            }
        }
        self.scratch.events.push(LearnerEvent::Engaged {
            user,
            item,
            time,
            example,
        });
        Ok(())
    }
}
