//! Taking signals back.

use super::{ApplyResult, GroupApplier};
use crate::model::{ItemOrd, KindId, UserOrd};
use crate::state::personal::{LearnerEvent, Opinion, minute};
use crate::state::{
    Entry, EntryKind, Event, EventVisitor, Scope, ScopeSet, SignalCell, SignalTable, UserState,
};
use crate::storage::RecordError;
use std::ops::ControlFlow;

impl GroupApplier<'_, '_> {
    /// Takes back the last of a user's signals of one kind on an item.
    pub(super) fn retract(&mut self, kind: KindId, item: &str, user: &str) -> ApplyResult<bool> {
        if !self.layout.registry.has_kind(kind) {
            return Err(RecordError::Malformed);
        }
        let Some(item) = self.state.items.find(item, self.guard) else {
            return Ok(false);
        };
        let Some(user) = self.state.people.ids.find(user, self.guard) else {
            return Ok(false);
        };
        self.note_if_user(user);
        let has_signal = self
            .state
            .people
            .read(user, self.guard, |known| known.has_signal(kind, item));
        if has_signal != Some(true) {
            return Ok(false);
        }
        let was_the_first = match self.state.history.last_event(user, kind, item)? {
            Some(entry) => {
                let event = entry.event;
                self.cancel(&entry);
                self.subtract(&event);
                let retracted = self.reaction_to(&event).map(LearnerEvent::Retracted);
                self.scratch.events.extend(retracted);
                if self.layout.registry.showing_kind() == Some(kind) {
                    self.state.people.update(user, self.guard, |known| {
                        known.showings_mut().subtract(item, minute(event.time));
                    });
                }
                !event.scopes.contains(Scope::REPEATS)
            }
            None if self.layout.registry.kinds[usize::from(kind)].once_per_user => {
                self.subtract_dropped(kind, item, user);
                true
            }
            None => return Ok(false),
        };
        self.indexes
            .signals_changed(self.state, &self.layout, std::iter::once(item), self.guard);
        // Repeats go first, so once the first is taken back the user has none of this kind left.
        if was_the_first {
            self.forget(kind, item, user);
        }
        Ok(true)
    }

    pub(super) fn scopes_of(&self, event: &Event) -> ScopeSet {
        self.layout.scopes_of(event, || {
            self.state
                .people
                .founding(event.user, &self.layout.registry, self.guard)
        })
    }

    pub(super) fn tables(
        &self,
        scopes: ScopeSet,
        kind: KindId,
    ) -> impl Iterator<Item = &SignalTable> {
        scopes
            .iter()
            .filter_map(move |scope| self.layout.table(scope, kind))
    }

    /// Gives `visit` the time and weight of each retained event that counts in the item's cell of
    /// `table`, `except` those of one user.
    pub(super) fn each_retained(
        &self,
        table: &SignalTable,
        item: ItemOrd,
        except: Option<UserOrd>,
        visit: &mut EventVisitor<'_>,
    ) {
        let scan = self
            .state
            .history
            .scan_item_without(except, item, table.kind, |event| {
                if self.scopes_of(event).contains(table.scope) {
                    visit(event.time, event.weight)
                } else {
                    ControlFlow::Continue(())
                }
            });
        self.guard.record(scan);
    }

    /// Notes in the history that an entry's event no longer counts.
    pub(super) fn cancel(&self, entry: &Entry) {
        self.state.history.appender().push(&Entry {
            kind: EntryKind::Retracted,
            era: self.state.items.numbering.eras.current(),
            ..*entry
        });
    }

    pub(super) fn subtract(&self, event: &Event) {
        self.state.signal_count.add(-1);
        let latest = self.state.latest().unwrap_or(event.time);
        for table in self.tables(self.scopes_of(event), event.kind) {
            let remaining = |visit: &mut EventVisitor<'_>| {
                self.each_retained(table, event.item, None, visit);
            };
            table
                .cells
                .update(event.item, self.guard, SignalCell::default, |cell| {
                    cell.subtract(
                        &table.half_lives,
                        event.time,
                        event.weight,
                        latest,
                        remaining,
                        self.guard,
                    );
                });
        }
    }

    /// For an event that retention dropped before its kind was once per user, or under format 1.
    /// Its cohorts are not known, so the user's present ones stand in.
    pub(super) fn subtract_dropped(&self, kind: KindId, item: ItemOrd, user: UserOrd) {
        let cohorts = self
            .state
            .people
            .read(user, self.guard, UserState::cohorts)
            .unwrap_or_default();
        for table in self.tables(cohorts.with(Scope::ALL), kind) {
            let retained =
                |visit: &mut EventVisitor<'_>| self.each_retained(table, item, None, visit);
            let subtracted = table
                .cells
                .update(item, self.guard, SignalCell::default, |cell| {
                    cell.subtract_dropped(&table.half_lives, retained, self.guard)
                });
            if table.scope == Scope::ALL && subtracted == Some(true) {
                self.state.signal_count.add(-1);
            }
        }
    }

    /// Takes the item out of the user's set for `kind`, and out of their taste if no like kind
    /// holds it there.
    fn forget(&mut self, kind: KindId, item: ItemOrd, user: UserOrd) {
        let kinds = &self.layout.registry.kinds;
        let polarity = kinds[usize::from(kind)].polarity;
        let has_another = self.state.people.update(user, self.guard, |known| {
            known.remove_signal(kind, item);
            let mut alike = (0..)
                .zip(kinds)
                .filter(|(_, defined)| defined.polarity == polarity);
            alike.any(|(other, _)| known.has_signal(other, item))
        });
        if let Some(opinion) = Opinion::of(polarity) {
            self.scratch.events.push(LearnerEvent::Withdrawn {
                user,
                item,
                kind,
                lost_opinion: (has_another == Some(false)).then_some(opinion),
            });
        }
    }
}
