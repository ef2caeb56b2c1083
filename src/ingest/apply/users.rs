//! Applying changes to users and their edges.

use super::{ApplyResult, GroupApplier};
use crate::model::{CreatorOrd, EdgeKind, Fields, Ordinal, Timestamp, UserOrd};
use crate::state::personal::LearnerEvent;
use crate::state::{EdgeTo, Tapped, UserState};

impl GroupApplier<'_, '_> {
    /// The ordinal of `id`, which is added if it is new.
    #[inline]
    pub(super) fn intern_person(&mut self, id: &str) -> ApplyResult<UserOrd> {
        Ok(self
            .state
            .people
            .intern(id, &mut self.writer.census, self.guard)?)
    }

    pub(super) fn intern_creator(&mut self, id: &str) -> ApplyResult<CreatorOrd> {
        let person = self.intern_person(id)?;
        self.state.people.mark_as_creator(person);
        Ok(person.as_creator())
    }

    pub(super) fn intern_user(&mut self, id: &str) -> ApplyResult<UserOrd> {
        let user = self.intern_person(id)?;
        self.state.note_activity(user, self.writer.log_time);
        Ok(user)
    }

    pub(super) fn put_user(&mut self, id: &str, values: Fields<'_>) -> ApplyResult<bool> {
        let user = self.intern_user(id)?;
        self.state.people.update(user, self.guard, |user| {
            let attributes = user.attributes.get_or_insert_default();
            attributes.values = values.0.to_vec();
            attributes.epoch = self.layout.registry.cohort_epoch();
            attributes.cohorts = attributes.matching_cohorts(&self.layout.registry);
        });
        self.state.history.appender().tap(Tapped::Changed(user));
        Ok(true)
    }

    pub(super) fn add_edge(
        &mut self,
        user: &str,
        kind: EdgeKind,
        target: &str,
    ) -> ApplyResult<bool> {
        let user = self.intern_user(user)?;
        let edge = match kind {
            EdgeKind::Follow => EdgeTo::Follow(self.intern_creator(target)?),
            EdgeKind::Block => EdgeTo::Block(self.intern_creator(target)?),
            EdgeKind::Mute => EdgeTo::Mute(self.intern_creator(target)?),
            EdgeKind::Hide => EdgeTo::Hide(self.item_for_hide(target)?),
        };
        Ok(self.change_edge(user, edge, UserState::add_edge))
    }

    pub(super) fn remove_edge(
        &mut self,
        user: &str,
        kind: EdgeKind,
        target: &str,
    ) -> ApplyResult<bool> {
        let people = &self.state.people;
        let user = people.ids.find(user, self.guard);
        let edge = self.state.find_edge(kind, target, self.guard);
        let (Some(user), Some(edge)) = (user, edge) else {
            return Ok(false);
        };
        self.note_if_user(user);
        Ok(self.change_edge(user, edge, UserState::remove_edge))
    }

    /// Adds or removes an edge, and says whether that was a change.
    fn change_edge(
        &self,
        user: UserOrd,
        edge: EdgeTo,
        change: fn(&mut UserState, EdgeTo) -> bool,
    ) -> bool {
        let has_changed = self.state.people.update(user, self.guard, |known| {
            let has_changed = change(known, edge);
            if let EdgeTo::Follow(creator) | EdgeTo::Block(creator) = edge {
                self.indexes
                    .edges_changed(user, known, std::iter::once(creator));
            }
            has_changed
        });
        has_changed == Some(true)
    }

    /// Erases the user from memory. The next checkpoint does the same for the files.
    ///
    /// Their items keep the nameless ordinal as their creator, so that others' blocks and mutes
    /// still hold.
    pub(super) fn erase_user(&mut self, id: &str) -> ApplyResult<bool> {
        let Some(user) = self.state.people.ids.find(id, self.guard) else {
            // They may be among the forgotten, who would stay in the files until the daily scrub.
            let forgotten = std::mem::take(&mut self.writer.census.forgotten);
            self.writer
                .erased
                .extend(forgotten.iter().map(UserOrd::new));
            return Ok(false);
        };
        self.remove_person(user);
        self.writer.erased.push(user);
        Ok(true)
    }

    /// As [`Self::erase_user`], except that the files wait for the next daily scrub.
    pub(super) fn forget_idle(&mut self, id: &str, before: Timestamp) -> ApplyResult<bool> {
        let people = &self.state.people;
        let Some(user) = people
            .ids
            .find(id, self.guard)
            .filter(|&user| people.is_idle_since(user, before))
        else {
            return Ok(false);
        };
        self.remove_person(user);
        self.writer.census.forgotten.insert(user.get());
        Ok(true)
    }

    /// Erases those who are on record as gone, but whom a repair has found in an older ledger.
    pub(super) fn erase_again(&mut self) {
        let census = &self.writer.census;
        let unused = (&census.free | &census.forgotten)
            .into_iter()
            .map(UserOrd::new);
        let gone: Vec<UserOrd> = unused.chain(self.writer.erased.iter().copied()).collect();
        for person in gone {
            if self.state.people.ids.named(person).is_some() {
                self.remove_person(person);
                self.writer.census.free.remove(person.get());
                self.writer.erased.push(person);
            }
        }
    }

    /// Notes that someone has undone something, which does not make them a user.
    pub(super) fn note_if_user(&self, person: UserOrd) {
        if self.state.people.is_user(person) {
            self.state.note_activity(person, self.writer.log_time);
        }
    }

    /// Makes someone no longer a user, and returns their edges and showings. Their signals stay,
    /// and so does what says which cohorts those count in.
    pub(super) fn retire_user(&mut self, user: UserOrd) -> UserState {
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

    fn remove_person(&mut self, person: UserOrd) {
        self.retire_user(person);
        self.state.people.erase(person, self.guard);
        self.note_erasure(person);
    }

    /// Tells those who follow the log at a distance that someone has lost their id.
    pub(super) fn note_erasure(&mut self, person: UserOrd) {
        self.scratch
            .events
            .push(LearnerEvent::Erased { user: person });
        let is_searched = self.layout.registry.searches_creators();
        if cfg!(feature = "text") && is_searched && self.state.people.is_creator(person) {
            self.state.text_backlog.mark_erased(person.as_creator());
            self.items_changed = true;
        }
    }
}
