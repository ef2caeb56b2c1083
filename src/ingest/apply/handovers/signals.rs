//! What a merge or a purge does to each of a user's signals.

use crate::ingest::apply::cells::Update;
use crate::ingest::apply::{ApplyResult, GroupApplier};
use crate::model::{ItemOrd, KindId, UserOrd};
use crate::state::personal::{LearnerEvent, Reaction};
use crate::state::{Entry, Event, EventVisitor, PendingEvent, Scope, SignalCell};

impl GroupApplier<'_, '_> {
    /// Gives some of a user's `events` to their heir, or with none, takes them out of every score.
    pub(super) fn hand_over(
        &mut self,
        from: UserOrd,
        heir: Option<UserOrd>,
        events: &[PendingEvent],
    ) -> ApplyResult<()> {
        let mut lowered = Vec::new();
        for pending in events {
            let Event { kind, item, .. } = pending.entry.event;
            self.cancel(&pending.entry);
            let is_kept = match heir {
                Some(heir) => self.move_event(&pending.entry, heir),
                None => {
                    self.purge_event(pending);
                    false
                }
            };
            if !is_kept {
                lowered.push(item);
            }
            if pending.ends_group {
                self.strike_off(from, kind, item);
            }
        }
        self.indexes
            .signals_changed(self.state, &self.layout, lowered.into_iter(), self.guard);
        self.update_cells()
    }

    /// Does the same for the user's signals of one kind on an item, if retention has dropped them
    /// all. They stay in the scores, unless their kind is once per user.
    pub(super) fn hand_over_dropped(
        &mut self,
        from: UserOrd,
        heir: Option<UserOrd>,
        kind: KindId,
        item: ItemOrd,
    ) {
        let state = self.state;
        if state.items.header(item).exists() {
            let is_new = heir.is_some_and(|heir| self.is_first_of(heir, kind, item));
            if !is_new && self.is_once_per_user(kind) {
                self.subtract_dropped(kind, item, from);
                self.indexes.signals_changed(
                    state,
                    &self.layout,
                    std::iter::once(item),
                    self.guard,
                );
            }
        }
        self.strike_off(from, kind, item);
    }

    /// Notes that a group of the user's signals has been dealt with.
    fn strike_off(&self, user: UserOrd, kind: KindId, item: ItemOrd) {
        self.state
            .people
            .update(user, self.guard, |known| known.remove_signal(kind, item));
    }

    fn is_once_per_user(&self, kind: KindId) -> bool {
        let defined = self.layout.registry.kinds.get(usize::from(kind));
        defined.is_some_and(|defined| defined.once_per_user)
    }

    /// Gives the heir a signal, and says whether it is their first of its kind on the item.
    fn is_first_of(&self, heir: UserOrd, kind: KindId, item: ItemOrd) -> bool {
        let noted = self.state.people.add_signal(heir, kind, item, self.guard);
        noted.is_some_and(|noted| noted.is_first)
    }

    /// Makes a cancelled event the heir's, and says whether it still counts. It keeps its time, its
    /// weight and its cohorts.
    fn move_event(&mut self, entry: &Entry, heir: UserOrd) -> bool {
        let old = &entry.event;
        let is_first = self.is_first_of(heir, old.kind, old.item);
        let reaction = self.reaction_to(old);
        if !is_first && self.is_once_per_user(old.kind) {
            self.subtract(old);
            // The heir's taste has had it since the merge began.
            self.retract_from_learner(reaction, Some(heir));
            return false;
        }

        let mut event = Event {
            user: Some(heir),
            scopes: self.scopes_of(old).without(Scope::ALL),
            epoch: self.layout.registry.cohort_epoch(),
            ..*old
        };
        if !is_first && !event.scopes.contains(Scope::REPEATS) {
            event.scopes = event.scopes.with(Scope::REPEATS);
            self.queue(Update::of(&event, Scope::REPEATS));
            // A repeat counts in its user's taste, and not in the item's trend.
            self.retract_from_learner(reaction, None);
        }
        let era = self.state.items.numbering.eras.current();
        self.state.history.appender().push(&Entry {
            event,
            era,
            ..*entry
        });
        true
    }

    /// Takes a reaction out of its item's trend, and out of the taste of `user`.
    fn retract_from_learner(&mut self, reaction: Option<Reaction>, user: Option<UserOrd>) {
        if let Some(mut reaction) = reaction {
            reaction.user = user;
            self.scratch.events.push(LearnerEvent::Retracted(reaction));
        }
    }

    /// Takes a cancelled event out of every score.
    fn purge_event(&mut self, pending: &PendingEvent) {
        let event = &pending.entry.event;
        let guard = self.guard;
        self.state.signal_count.add(-1);
        for table in self.tables(self.scopes_of(event), event.kind) {
            table.cells.update_existing(event.item, guard, |cell| {
                cell.subtract_one_of_many(
                    &table.half_lives,
                    event.time,
                    event.weight,
                    pending.weight_left,
                    guard,
                );
            });
        }
        if pending.ends_group {
            self.mend_cells(event);
        }
        let purged = self.reaction_to(event).map(LearnerEvent::Purged);
        self.scratch.events.extend(purged);
    }

    /// Makes an item's sums exact again, once the `last` of a user's events of a kind has left them.
    fn mend_cells(&self, last: &Event) {
        let guard = self.guard;
        let latest = self.state.latest().unwrap_or(last.time);
        for table in self
            .layout
            .tables
            .iter()
            .filter(|table| table.kind == last.kind)
        {
            if table
                .cells
                .read(last.item, guard, SignalCell::needs_mending)
                != Some(true)
            {
                continue;
            }
            let remaining = |visit: &mut EventVisitor<'_>| {
                self.each_retained(table, last.item, last.user, visit);
            };
            table.cells.update_existing(last.item, guard, |cell| {
                cell.mend(&table.half_lives, latest, remaining, guard);
            });
        }
    }
}
