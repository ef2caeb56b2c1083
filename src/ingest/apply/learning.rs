//! Passing signals on to the learner, some of them with examples.

use super::{ApplyResult, GroupApplier};
use crate::model::{Timestamp, UserOrd};
use crate::state::Event;
use crate::state::personal::{Draw, Example, LearnerEvent, Opinion, Popularity, Reaction, Sampler};

impl GroupApplier<'_, '_> {
    /// The event as the learner would have it, if the learner is to hear of it.
    #[inline]
    pub(super) fn reaction_to(&self, event: &Event) -> Option<Reaction> {
        if event.user.is_none() && !self.writer.sampler.follows_anonymous() {
            return None;
        }
        Reaction::of(event, &self.layout.registry.kinds[usize::from(event.kind)])
    }

    /// Passes an event on, with an example if the sampler wants one.
    #[inline]
    pub(super) fn tell_learner(&mut self, event: &Event) -> ApplyResult<()> {
        let Some(reaction) = self.reaction_to(event) else {
            return Ok(());
        };
        let mut example = None;
        if let Some(user) = reaction.user
            && reaction.opinion == Opinion::Liked
            && !self.layout.registry.settings.frozen()
            && let Some(draw) = self.writer.sampler.draw(&reaction)
        {
            let latest = self.state.latest().unwrap_or(event.time);
            if Sampler::is_timely(event.time, latest) {
                example = self.example(draw, user, event.time)?;
            }
            self.refresh_head(latest)?;
        }
        let reacted = LearnerEvent::Reacted(reaction, example);
        self.scratch.events.push(reacted);
        Ok(())
    }

    fn example(
        &mut self,
        draw: Draw,
        user: UserOrd,
        time: Timestamp,
    ) -> ApplyResult<Option<Box<Example>>> {
        let state = self.state;
        let sampler = &self.writer.sampler;
        let made = state.people.read(user, self.guard, |known| {
            sampler.example(draw, known, &self.layout.registry)
        });
        let Some(mut example) = made.flatten() else {
            return Ok(None);
        };
        if example.has_cohorts() {
            // A cohort's scores are read from cells, which must be exactly as of this event.
            self.update_cells()?;
            example.read_cohorts(time, &state.items, &self.layout, self.guard);
        }
        self.scratch.example_pending = true;
        Ok(Some(example))
    }

    fn refresh_head(&mut self, latest: Timestamp) -> ApplyResult<()> {
        if self.writer.sampler.is_stale() {
            self.update_cells()?;
            let items = &self.state.items;
            let scores_of = Popularity::scores_from_cells(items, &self.layout, latest, self.guard);
            self.writer.sampler.refresh(items, scores_of);
        }
        Ok(())
    }

    /// The learner reads items as it finds them, so it must get past its examples before one
    /// changes in a way that it could notice.
    pub(super) fn finish_examples(&mut self) -> ApplyResult<()> {
        if std::mem::take(&mut self.scratch.example_pending) {
            let learner_queue = &self.state.personal.learner_queue;
            let added = learner_queue.add(&mut self.scratch.events)?;
            learner_queue.wait_for(added)?;
        }
        Ok(())
    }
}
