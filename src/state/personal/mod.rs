//! What `for_you` and `related` know: tastes, co-engagement and learned weights.
//!
//! It is a function of the log alone. The writer turns signals into [`LearnerEvent`]s, and one
//! thread takes them in, behind the log. `specs/personal.md` has the method.

mod affinities;
mod event;
mod evidence;
mod features;
mod habits;
mod interests;
mod item_map;
mod learner;
mod learner_queue;
mod links;
mod look_ahead;
mod neighbour_list;
mod neighbours;
mod popularity;
mod relearning;
mod sampler;
mod seeds;
mod sketch;
mod strengths;
mod tables;
mod taste;
mod title_words;
mod transitions;
mod trends;
mod usual;
mod weights;

pub(crate) use affinities::Affinities;
pub(crate) use event::{LearnerEvent, Reaction, minute};
pub(crate) use evidence::SOURCES;
pub(crate) use features::{FEATURES, FeatureVector, have_same_features};
pub(crate) use interests::{Interests, Standing, Viewpoint};
pub(crate) use learner_queue::LearnerQueue;
pub(crate) use neighbours::damped_cosine;
pub(crate) use popularity::Popularity;
pub(crate) use relearning::Relearning;
pub(crate) use sampler::{Draw, Example, Sampler};
pub(crate) use seeds::Seed;
pub(crate) use sketch::Sketch;
pub(crate) use strengths::Strengths;
pub(crate) use tables::Tables;
pub(crate) use taste::{Opinion, Taste};
pub(crate) use weights::{WeightSet, Weights, dot};

use super::pages::{PageSink, Tier};
use super::{Eras, Items, ReadGuard};
use crate::model::Result;
use crate::model::codec::Decoded;
use crate::storage::{CheckpointStore, Table};
use arc_swap::ArcSwap;
use learner::{Choice, Learner};
use look_ahead::LookAhead;
use parking_lot::{Mutex, MutexGuard};
use std::sync::Arc;

/// What only the learner's thread changes. Its mutex is the writer lock of the personal tables.
#[derive(Default)]
pub(crate) struct LearnerState {
    learner: Learner,
    /// The learner as it was at the last cut.
    cut: Vec<u8>,
    /// Whether a relearning has changed anything since then.
    has_relearned: bool,
}

/// Everything that is learned from users' signals.
pub(crate) struct Personal {
    pub(crate) learner_queue: LearnerQueue,
    pub(crate) tables: Tables,
    weights: ArcSwap<Weights>,
    state: Mutex<LearnerState>,
}

impl Personal {
    pub(super) fn new(
        store: &Arc<CheckpointStore>,
        generation: u32,
        queue: usize,
        eras: &Arc<Eras>,
    ) -> Self {
        Self {
            learner_queue: LearnerQueue::new(queue),
            tables: Tables::new(store, generation, eras),
            weights: ArcSwap::from_pointee(Learner::default().weights()),
            state: Mutex::default(),
        }
    }

    pub(crate) fn lock_writer(&self) -> MutexGuard<'_, LearnerState> {
        self.state.lock()
    }

    /// The same, for changes that are in no record of the log.
    fn lock_for_relearning(&self) -> MutexGuard<'_, LearnerState> {
        let mut state = self.lock_writer();
        state.has_relearned = true;
        state
    }

    /// Pauses learning until a [`Relearning`] has ended.
    pub(super) fn await_relearning(&self) {
        self.lock_writer().learner.awaits_relearning = true;
    }

    pub(crate) fn awaits_relearning(&self) -> bool {
        self.lock_writer().learner.awaits_relearning
    }

    /// Whether the next checkpoint has some of a relearning to save.
    pub(crate) fn has_relearned(&self) -> bool {
        self.lock_writer().has_relearned
    }

    /// In the order of their pages.
    pub(crate) fn tiers(&self) -> impl Iterator<Item = &dyn Tier> {
        self.tables.tiers().into_iter()
    }

    pub(crate) fn weights(&self) -> Arc<Weights> {
        self.weights.load_full()
    }

    /// See [`State::sweep`](super::State::sweep).
    pub(super) fn sweep(&self, between: &mut dyn FnMut() -> Result<()>) -> Result<()> {
        self.tables.sweep(&self.state, between)
    }

    /// Takes in events, in log order.
    pub(crate) fn learn_from(&self, events: &[LearnerEvent], items: &Items, guard: &ReadGuard) {
        let mut state = self.lock_writer();
        let examples = state.learner.examples();
        let mut look_ahead = LookAhead::new(&self.tables, events);
        for (at, event) in events.iter().enumerate() {
            look_ahead.step(at, guard);
            self.apply(event, &mut state, items, guard);
        }
        if state.learner.examples() != examples {
            self.weights.store(Arc::new(state.learner.weights()));
        }
    }

    fn apply(
        &self,
        event: &LearnerEvent,
        state: &mut LearnerState,
        items: &Items,
        guard: &ReadGuard,
    ) {
        let tables = &self.tables;
        match *event {
            LearnerEvent::Reacted(ref reaction, ref example) => {
                if let Some(example) = example
                    && !state.learner.awaits_relearning
                    && let Some(choice) = Choice::new(reaction, example, tables, items, guard)
                {
                    state.learner.learn(&choice);
                }
                tables.record(reaction, guard);
            }
            LearnerEvent::Retracted(ref reaction) => tables.retract(reaction, guard),
            LearnerEvent::Withdrawn {
                user,
                item,
                kind,
                lost_opinion,
            } => tables.withdraw(user, item, kind, lost_opinion, guard),
            LearnerEvent::Erased { user } => {
                tables.tastes.remove(user, guard);
                // This frees the old entry soon, and not when this thread next has garbage.
                guard.flush();
            }
            LearnerEvent::Purged(ref reaction) => tables.purge(reaction, guard),
            LearnerEvent::Merged { from, into } => tables.merge(from, into, guard),
            LearnerEvent::Freed(ref freed) => tables.forget(freed, guard),
            LearnerEvent::Cut(last) => {
                for tier in self.tiers() {
                    tier.cut(last);
                }
                state.cut = state.learner.encode();
                state.has_relearned = false;
            }
        }
    }

    /// Hands over the pages that the last cut needs, in order. The [`LearnerEvent::Cut`] must have
    /// been taken in.
    pub(super) fn write_pages(&self, put: &mut PageSink<'_>) -> Result<()> {
        let learner = std::mem::take(&mut self.lock_writer().cut);
        put(Table::Learner.page(0), &learner)?;
        for tier in self.tiers() {
            tier.write_pages(put)?;
        }
        Ok(())
    }

    pub(super) fn load_learner(&self, bytes: &[u8], format_version: u32) -> Decoded<()> {
        let learner = Learner::decode(bytes, format_version)?;
        self.weights.store(Arc::new(learner.weights()));
        self.lock_writer().learner = learner;
        Ok(())
    }
}
