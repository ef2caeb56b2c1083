//! Loading what the learner's next few events will change, while it works on this one.
//!
//! An engagement touches dozens of entries, most of them out of cache. Each stage here follows one
//! more pointer.

use super::taste::Side;
use super::{LearnerEvent, Opinion, Tables};
use crate::lockfree::Guard;

/// The state of looking ahead in one list of events.
pub(super) struct LookAhead<'a> {
    tables: &'a Tables,
    events: &'a [LearnerEvent],
    /// What will precede the items of the next three events, each in the place that its number
    /// gives.
    preceding: [Side; 3],
}

impl<'a> LookAhead<'a> {
    pub(super) fn new(tables: &'a Tables, events: &'a [LearnerEvent]) -> Self {
        Self {
            tables,
            events,
            preceding: Default::default(),
        }
    }

    /// Starts the loads for the events after `at`.
    pub(super) fn step(&mut self, at: usize, guard: &Guard) {
        let tables = self.tables;
        let events = self.events;
        let reaction = |distance: usize| match events.get(at + distance) {
            Some(LearnerEvent::Reacted(reaction, _)) => Some(reaction),
            _ => None,
        };
        let with_user = |distance: usize| {
            let reaction = reaction(distance)?;
            Some((reaction.user?, reaction))
        };
        if let Some((user, _)) = with_user(6) {
            tables.tastes.prefetch_word(user);
        }
        if let Some((user, _)) = with_user(5) {
            tables.tastes.prefetch(user);
        }
        if let Some(reaction) = reaction(4) {
            tables.trends.prefetch(reaction.item);
        }
        if let Some((user, _)) = with_user(4) {
            let tastes = &tables.tastes;
            tastes.peek(user, guard, |taste| taste.read().prefetch());
        }
        if let Some((user, reaction)) = with_user(3) {
            let preceding = &mut self.preceding[at % 3];
            *preceding = Side::default();
            if reaction.opinion == Opinion::Liked && !reaction.is_repeat {
                tables.tastes.peek(user, guard, |taste| {
                    *preceding = taste.read().preceding(reaction.minute());
                });
            }
            let co_engagement = &tables.co_engagement;
            co_engagement.prefetch_words(reaction.item, &preceding.partners);
            for item in preceding.in_transitions_with(reaction.item) {
                tables.transitions.prefetch_word(item);
            }
        }
        if let Some((_, reaction)) = with_user(2) {
            let preceding = &self.preceding[(at + 2) % 3];
            let co_engagement = &tables.co_engagement;
            co_engagement.prefetch(reaction.item, &preceding.partners);
            for item in preceding.in_transitions_with(reaction.item) {
                tables.transitions.prefetch(item);
            }
        }
        if let Some((_, reaction)) = with_user(1) {
            let preceding = &self.preceding[(at + 1) % 3];
            let co_engagement = &tables.co_engagement;
            co_engagement.prefetch_wide(reaction.item, &preceding.partners, guard);
            for (earlier, _) in preceding.transitions() {
                let transitions = &tables.transitions;
                transitions.peek(earlier, guard, |entry| entry.read().after.prefetch());
            }
            if preceding.steps > 0 {
                let transitions = &tables.transitions;
                transitions.peek(reaction.item, guard, |entry| entry.read().before.prefetch());
            }
        }
    }
}
