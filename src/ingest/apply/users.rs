//! Applying changes to users and their edges.

use super::{ApplyResult, GroupApplier};
use crate::model::{EdgeKind, Fields, UserOrd};
use crate::state::EdgeTo;
use crate::state::Tapped;
use crate::state::personal::LearnerEvent;

impl GroupApplier<'_, '_> {
    fn intern_user(&self, id: &str) -> ApplyResult<UserOrd> {
        let user = self.state.people.intern(id, self.guard)?;
        self.state.mark_as_user(user);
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
        let people = &self.state.people;
        let user = self.intern_user(user)?;
        let creator = || people.intern_creator(target, self.guard);
        let edge = match kind {
            EdgeKind::Follow => EdgeTo::Follow(creator()?),
            EdgeKind::Block => EdgeTo::Block(creator()?),
            EdgeKind::Mute => EdgeTo::Mute(creator()?),
            EdgeKind::Hide => EdgeTo::Hide(self.item_for_hide(target)?),
        };
        Ok(people.update(user, self.guard, |user| user.add_edge(edge)) == Some(true))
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
        Ok(people.update(user, self.guard, |user| user.remove_edge(edge)) == Some(true))
    }

    /// Erases the user from memory. The next checkpoint does the same for the files.
    ///
    /// Their items keep the nameless ordinal as their creator, so that others' blocks and mutes
    /// still hold.
    pub(super) fn erase_user(&mut self, id: &str) -> ApplyResult<bool> {
        let Some(user) = self.state.people.ids.find(id, self.guard) else {
            return Ok(false);
        };
        if self.state.people.is_user(user) {
            self.state.user_count.add(-1);
        }
        self.state.people.erase(user, self.guard);
        self.state.history.appender().tap(Tapped::Changed(user));
        self.writer.erased.push(user);
        self.scratch.events.push(LearnerEvent::Erased { user });
        Ok(true)
    }
}
