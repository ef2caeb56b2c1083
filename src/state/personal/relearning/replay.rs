//! Playing past events to a second learner, as the writer would have.

use super::reading::PastEvent;
use super::take_some;
use crate::model::{ItemBitmap, ItemOrd, UserOrd};
use crate::state::personal::{LearnerEvent, Opinion, Personal, Sampler};
use crate::state::{Era, ReadGuard, State, UserState};

/// What the replay knows of one user.
pub(super) struct PastUser {
    pub(super) serial: u32,
    /// It has only the signals that have been played.
    state: UserState,
}

pub(super) struct Replay {
    /// Those that are left, from the newest.
    pub(super) events: Vec<PastEvent>,
    pub(super) personal: Personal,
    sampler: Sampler,
    pub(super) users: foldhash::HashMap<UserOrd, PastUser>,
    /// The items of the events that have been played.
    pub(super) items: ItemBitmap,
}

impl Replay {
    pub(super) fn new(personal: Personal) -> Self {
        Self {
            events: Vec::new(),
            personal,
            sampler: Sampler::default(),
            users: foldhash::HashMap::default(),
            items: ItemBitmap::default(),
        }
    }

    /// Plays the oldest few events.
    pub(super) fn step(&mut self, state: &State, era: Era, guard: &ReadGuard) {
        for event in take_some(&mut self.events).into_iter().rev() {
            if self.personal.tables.eras.holds(event.reaction.item, era) {
                self.play(&event, state, guard);
            }
        }
    }

    fn play(&mut self, event: &PastEvent, state: &State, guard: &ReadGuard) {
        let PastEvent { reaction, serial } = *event;
        let Some(user) = reaction.user else { return };
        let user = self.users.entry(user).or_insert_with(|| PastUser {
            serial,
            state: UserState::default(),
        });
        if user.serial != serial {
            return;
        }
        user.state.add_signal(reaction.kind, reaction.item);
        self.items.insert(reaction.item);

        let mut example = None;
        if reaction.opinion == Opinion::Liked
            && let Some(draw) = self.sampler.draw(&reaction)
        {
            let registry = &state.layout.load().registry;
            example = self.sampler.example(draw, &user.state, registry);
        }
        let reacted = [LearnerEvent::Reacted(reaction, example)];
        self.personal.learn_from(&reacted, &state.items, guard);
        if self.sampler.is_stale() {
            let trends = &self.personal.tables.trends;
            let scores_of = |item: ItemOrd| trends.of(item, guard).scores_at(reaction.minute());
            self.sampler.refresh(&state.items, scores_of);
        }
    }

    pub(super) fn bytes(&self) -> usize {
        /// With a few sets of a few items.
        const BYTES_PER_USER: usize = 256;
        let tables: usize = self.personal.tiers().map(|tier| tier.hot_bytes()).sum();
        let events = self.events.capacity() * size_of::<PastEvent>();
        tables + events + self.users.len() * BYTES_PER_USER
    }
}
