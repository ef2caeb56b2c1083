//! Taking what a replay has found into the tables that feeds read.
//!
//! Each entry is brought into the current era before the ordinals that go into it are checked. One
//! that is freed after its check is then dropped like any other.

use super::Relearning;
use crate::model::{ItemOrd, UserOrd};
use crate::state::personal::Tables;
use crate::state::{ReadGuard, State, UserState};
use std::sync::Arc;

/// The history has no record of whom a user followed or which cohorts were trending.
const NOT_IN_HISTORY: [&str; 2] = ["following", "cohort"];

impl Relearning {
    fn past(&self) -> &Tables {
        &self.replay.personal.tables
    }

    /// Whether an ordinal means what it did in the replay.
    fn holds(&self, item: ItemOrd) -> bool {
        self.past().eras.holds(item, self.era)
    }

    pub(super) fn merge(
        &self,
        items: &[ItemOrd],
        users: &[UserOrd],
        state: &State,
        guard: &ReadGuard,
    ) {
        let tables = &state.personal.tables;
        let _learner = state.personal.lock_for_relearning();
        for &item in items.iter().filter(|&&item| self.holds(item)) {
            let past = &self.past().co_engagement;
            let holds = |other: ItemOrd| self.holds(other);
            tables.co_engagement.raise_to(past, item, holds, guard);
            self.merge_transitions(item, tables, guard);
        }
        for &user in users {
            self.merge_taste(user, state, guard);
        }
    }

    fn merge_transitions(&self, item: ItemOrd, tables: &Tables, guard: &ReadGuard) {
        let transitions = &self.past().transitions;
        let Some(past) = transitions.read(item, guard, |past| past.read().clone()) else {
            return;
        };
        tables.change_transitions(item, guard, |present| {
            present
                .after
                .raise_to(past.after, |other| self.holds(other));
            present
                .before
                .raise_to(past.before, |other| self.holds(other));
        });
    }

    fn merge_taste(&self, user: UserOrd, state: &State, guard: &ReadGuard) {
        let Some(now) = state.people.read(user, guard, UserState::clone) else {
            return;
        };
        let then = self.replay.users.get(&user);
        if then.is_none_or(|then| then.serial != state.people.serial(user)) {
            return;
        }
        let past = self.past().taste(user, guard);
        let showing_kind = state.layout.load().registry.showing_kind();
        let is_theirs = |item: ItemOrd| self.holds(item) && now.has_seen(item, showing_kind);
        let tables = &state.personal.tables;
        // An erased user must not get a new entry.
        tables.tastes.update_existing(user, guard, |taste| {
            let mut taste = taste.write();
            taste.drop_freed_items(&tables.eras);
            taste.fill_in(&past, is_theirs);
        });
    }

    /// Ends the relearning. The new weights take over unless the old are frozen, or the history was
    /// too short to give better.
    pub(super) fn hand_over_weights(self, state: &State) {
        /// With this many examples, weights are about as good as they will get.
        const ENOUGH_EXAMPLES: u64 = 2000;
        let relearned = self.replay.personal.state.into_inner().learner;
        let is_frozen = state.layout.load().registry.settings.frozen();
        let mut present = state.personal.lock_for_relearning();
        let needed = present.learner.examples().min(ENOUGH_EXAMPLES);
        if !is_frozen && relearned.examples() >= needed {
            present.learner.adopt(relearned, &NOT_IN_HISTORY);
        }
        present.learner.awaits_relearning = false;
        let weights = Arc::new(present.learner.weights());
        state.personal.weights.store(weights);
    }
}
