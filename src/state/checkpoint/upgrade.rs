//! Giving a checkpoint of format 1 the meaning that format 2 has.
//!
//! This changes only the state in memory, and depends only on the checkpoint. So it can be done
//! at every opening until a checkpoint of format 2 has saved the result.

use crate::model::{Ordinal, Result, Timestamp, limits};
use crate::state::{
    History, ItemHeader, OptionalTime, ReadGuard, State, Status, UserState, WriterState,
};
use parking_lot::RwLock;

impl State {
    pub(super) fn upgrade_from_format_1(&self, writer: &mut WriterState) -> Result<()> {
        let _made_here = self.history.load_refiling(&History::refiling_from_start());
        self.personal.await_relearning();
        let saved_at = writer.log_time.minus(writer.clock_offset);
        ReadGuard::scope(|guard| {
            self.date_postdated_items(saved_at.max(Timestamp::MIN), guard);
            self.review_cohorts(guard);
            self.describe_people(writer, guard);
            self.vacate_deleted_items(writer, guard)
        })
    }

    /// Format 1 did not record who is a creator, or when a user last acted, and never freed an
    /// erased user's ordinal.
    fn describe_people(&self, writer: &mut WriterState, guard: &ReadGuard) {
        let people = &self.people;
        for item in self.items.ids.ordinals() {
            let creator = self
                .items
                .metadata
                .inspect(item, guard, |metadata| metadata.creator);
            if let Some(creator) = creator.flatten() {
                people.mark_as_creator(creator.as_user());
            }
        }
        for person in people.ids.ordinals() {
            people.users.inspect(person, guard, |user| {
                for creator in user.read().creators() {
                    people.mark_as_creator(creator.as_user());
                }
            });
            if people.is_user(person) {
                people.note_activity(person, writer.log_time);
            } else if people.ids.named(person).is_none() {
                writer.census.forgotten.insert(person.get());
            }
        }
    }

    /// In format 1, a deleted item kept its id and its ordinal for good.
    fn vacate_deleted_items(&self, writer: &mut WriterState, guard: &ReadGuard) -> Result<()> {
        for item in self.items.ids.ordinals() {
            if self.items.header(item).status == Status::Deleted {
                writer.turnover.note_deleted(item);
                self.vacate_oldest(&mut writer.turnover, guard)?;
            }
        }
        Ok(())
    }

    /// Format 1 did not record when an item was put, so one dated in the future gets the
    /// checkpoint's time.
    fn date_postdated_items(&self, saved_at: Timestamp, guard: &ReadGuard) {
        for item in self.items.ids.ordinals() {
            let header = self.items.header(item);
            if header
                .created
                .is_some_and(|created| created.since(saved_at) > limits::CLOCK_SKEW)
            {
                let mut metadata = self
                    .items
                    .get_metadata(item, guard)
                    .unwrap_or_default()
                    .into_owned();
                metadata.postdated = OptionalTime::new(header.created);
                self.items.set_metadata(item, Some(metadata), guard);
                self.items.set_header(
                    item,
                    ItemHeader {
                        created: Some(saved_at),
                        ..header
                    },
                );
            }
        }
    }

    /// In format 1, a user who lacked an attribute passed `!=` on it. Their signals so far stay
    /// where they counted.
    fn review_cohorts(&self, guard: &ReadGuard) {
        let registry = &self.layout.load().registry;
        if registry.cohorts.is_empty() {
            return;
        }
        let is_misplaced = |known: &RwLock<UserState>| {
            let known = known.read();
            let attributes = known.attributes.as_ref();
            attributes.is_some_and(|attributes| {
                attributes.cohorts != attributes.matching_cohorts(registry)
            })
        };
        // Only those who change are brought into memory, since all might not fit.
        for user in self.people.users() {
            if self.people.users.inspect(user, guard, is_misplaced) == Some(true) {
                self.people.update(user, guard, |known| {
                    if let Some(attributes) = &mut known.attributes {
                        attributes.cohorts = attributes.matching_cohorts(registry);
                    }
                });
            }
        }
    }
}
