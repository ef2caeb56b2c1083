//! Applying changes to users and their edges.

use super::{ApplyResult, GroupApplier};
use crate::model::{EdgeKind, Fields};
use crate::state::personal::LearnerEvent;
use crate::state::{Status, UserSet};

impl GroupApplier<'_, '_> {
    fn enrol(&self, id: &str) -> ApplyResult<u32> {
        let user = self.state.people.intern(id, self.guard)?;
        self.state
            .user_count
            .add(self.state.people.enrol(user).into());
        Ok(user)
    }

    pub(super) fn put_user(&mut self, id: &str, attributes: Fields<'_>) -> ApplyResult<bool> {
        self.state
            .people
            .update(self.enrol(id)?, self.guard, |user| {
                let traits = user.traits.get_or_insert_default();
                traits.attributes = attributes.0.to_vec();
                traits.cohorts = traits.membership(&self.layout.registry);
            });
        Ok(true)
    }

    pub(super) fn edge(
        &mut self,
        user: &str,
        kind: EdgeKind,
        target: &str,
        present: bool,
    ) -> ApplyResult<bool> {
        let state = self.state;
        let guard = self.guard;
        let ends = match (present, kind) {
            (true, EdgeKind::Hide) => Some((self.enrol(user)?, self.intern_item(target)?.0)),
            (true, _) => Some((self.enrol(user)?, state.people.intern(target, guard)?)),
            (false, EdgeKind::Hide) => state
                .people
                .ids
                .find(user, guard)
                .zip(state.items.ids.find(target, guard)),
            (false, _) => state
                .people
                .ids
                .find(user, guard)
                .zip(state.people.ids.find(target, guard)),
        };
        let Some((user, target)) = ends else {
            return Ok(false);
        };
        if kind == EdgeKind::Hide && state.items.header(target).status == Status::Deleted {
            if present {
                self.progress.late_hides.insert((target, user));
            } else {
                self.progress.late_hides.remove(&(target, user));
            }
        }
        Ok(state
            .people
            .update(user, guard, |user| {
                user.set(UserSet::Edges(kind), target, present)
            })
            .unwrap_or(false))
    }

    /// Gives the hides that `deleted` got after its deletion to `successor`, which now has its id.
    pub(super) fn pass_on_hides(&mut self, deleted: u32, successor: u32) {
        let hides = self
            .progress
            .late_hides
            .extract_if((deleted, 0)..=(deleted, u32::MAX), |_| true);
        for (_, user) in hides {
            self.state.people.update(user, self.guard, |user| {
                user.set(UserSet::Edges(EdgeKind::Hide), successor, true);
                user.set(UserSet::Edges(EdgeKind::Hide), deleted, false);
            });
        }
    }

    /// Erases the user from memory. The next checkpoint does the same for the files.
    ///
    /// Their items keep the nameless ordinal as their creator, so that others' blocks and mutes still hold.
    pub(super) fn erase_user(&mut self, id: &str) -> ApplyResult<bool> {
        let Some(user) = self.state.people.ids.find(id, self.guard) else {
            return Ok(false);
        };
        self.state
            .user_count
            .add(-i64::from(self.state.people.is_user(user)));
        self.state.people.erase(user, self.guard);
        self.progress.erased.push(user);
        self.progress.late_hides.retain(|&(_, hider)| hider != user);
        self.scratch.lessons.push(LearnerEvent::Erased { user });
        Ok(true)
    }
}
