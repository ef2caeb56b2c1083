//! Giving items their ordinals, and taking those back. `state/turnover.rs` describes the steps.

use super::{ApplyResult, GroupApplier};
use crate::model::ItemOrd;
use crate::state::personal::LearnerEvent;
use crate::state::{Status, Tapped, Unsaved};

impl GroupApplier<'_, '_> {
    /// Gives a new id an ordinal, as an unborn or an awaited item.
    pub(super) fn add_item(&mut self, id: &str, status: Status) -> ApplyResult<ItemOrd> {
        let items = &self.state.items;
        let free = self.writer.turnover.take_free();
        let item = items.add(id, status, free, self.guard)?;
        // A reused ordinal is dormant until its item is live, and so has no part in ties until
        // then.
        match free {
            Some(_) => self.scratch.reused.push(item),
            None => self
                .indexes
                .tie_breaks
                .add(&items.ids, item, &self.indexes.dormancy),
        }
        Ok(item)
    }

    /// Tells a recount of the ordinals that have been reused. It must come before their new items
    /// have any entry.
    #[inline]
    pub(super) fn tap_reused(&mut self, history: &mut Unsaved) {
        while let Some(item) = self.scratch.reused.pop() {
            history.tap(Tapped::Cleared(item));
        }
    }

    /// Starts a deleted item on the way to a free ordinal, and moves earlier ones along it.
    pub(super) fn retire(&mut self, item: ItemOrd) -> ApplyResult<()> {
        let state = self.state;
        state.history.appender().tap(Tapped::Cleared(item));
        self.writer.turnover.note_deleted(item);
        state.vacate_oldest(&mut self.writer.turnover, self.guard)?;
        if !self.writer.turnover.is_era_due(state.items.ids.len()) {
            return Ok(());
        }
        // The learner reads the era as it finds it, so it must get past the events of this one
        // first.
        let learner_queue = &state.personal.learner_queue;
        let added = learner_queue.add(&mut self.scratch.events)?;
        learner_queue.wait_for(added)?;
        self.scratch.example_pending = false;

        let freed = state.begin_era(&mut self.writer.turnover);
        self.writer.sampler.forget(&freed);
        self.scratch
            .events
            .push(LearnerEvent::Freed(Box::new(freed)));
        Ok(())
    }
}
