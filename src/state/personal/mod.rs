//! What `for_you` and `related` know: tastes, co-engagement and learned weights.
//!
//! It is a function of the log alone. The writer turns signals into [`LearnerEvent`]s, and one
//! thread takes them in, behind the log. `specs/personal.md` has the method.

mod affinities;
mod features;
mod learner;
mod learner_queue;
mod links;
mod neighbour_list;
mod neighbours;
mod popularity;
mod sampler;
mod sketch;
mod taste;

use super::Eras;
use super::pages::PageSink;
use super::sweep::sweep_table;
use crate::model::ItemBitmap;
pub(crate) use affinities::Affinities;
pub(crate) use features::{Candidate, FEATURES, FeatureVector, Weights, have_same_features};
pub(crate) use learner_queue::LearnerQueue;
pub(crate) use neighbours::CoEngagement;
pub(crate) use popularity::Popularity;
pub(crate) use sampler::{Example, Sampler};
pub(crate) use sketch::Sketch;
pub(crate) use taste::{Opinion, Taste};

use super::Items;
use super::pages::{LastCut, Tier, Tiered};
use crate::lockfree::Guard;
use crate::model::codec::Decoded;
use crate::model::{ItemOrd, Result, Timestamp, UserOrd, minute_of};
use crate::state::ReadGuard;
use crate::storage::{CheckpointStore, Table};
use arc_swap::ArcSwap;
use learner::Learner;
use parking_lot::{Mutex, MutexGuard, RwLock};
use std::sync::Arc;
use taste::Partners;

/// One step of the log, as far as it concerns personal state.
pub(crate) enum LearnerEvent {
    /// A user's first signal of a positive kind on an item.
    Engaged {
        user: UserOrd,
        item: ItemOrd,
        time: Timestamp,
        example: Option<Box<Example>>,
    },
    /// The same, of a negative kind.
    Rejected {
        user: UserOrd,
        item: ItemOrd,
        time: Timestamp,
    },
    /// The user no longer has any signal on the item that gives this opinion.
    Retracted {
        user: UserOrd,
        item: ItemOrd,
        opinion: Opinion,
    },
    /// The user is to be forgotten.
    Erased { user: UserOrd },
    /// An era has begun, for which these ordinals were freed.
    Freed(Box<ItemBitmap>),
    /// A checkpoint ends here.
    Cut(LastCut),
}

/// What only the learner's thread changes. Its mutex is the writer lock of the personal tables.
#[derive(Default)]
pub(crate) struct LearnerState {
    learner: Learner,
    /// The learner as it was at the last cut.
    cut: Vec<u8>,
}

/// Everything that is learned from users' signals.
pub(crate) struct Personal {
    pub(crate) learner_queue: LearnerQueue,
    pub(super) tastes: Tiered<RwLock<Taste>>,
    pub(crate) co_engagement: CoEngagement,
    eras: Arc<Eras>,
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
            tastes: Tiered::new(store, Table::Tastes, 0, generation),
            co_engagement: CoEngagement::new(store, generation, eras),
            eras: Arc::clone(eras),
            weights: ArcSwap::from_pointee(Learner::default().weights()),
            state: Mutex::default(),
        }
    }

    pub(crate) fn lock_writer(&self) -> MutexGuard<'_, LearnerState> {
        self.state.lock()
    }

    /// In the order of their pages.
    pub(crate) fn tiers(&self) -> [&dyn Tier; 3] {
        [
            &self.tastes,
            &self.co_engagement.links,
            &self.co_engagement.users_per_item,
        ]
    }

    pub(crate) fn weights(&self) -> Weights {
        **self.weights.load()
    }

    pub(crate) fn taste(&self, user: UserOrd, guard: &ReadGuard) -> Taste {
        let stored = self.tastes.read(user, guard, |taste| taste.read().clone());
        let mut taste = stored.unwrap_or_default();
        taste.drop_freed_items(&self.eras);
        taste
    }

    /// See [`State::sweep`](super::State::sweep).
    pub(super) fn sweep(&self, between: &mut dyn FnMut() -> Result<()>) -> Result<()> {
        let eras = &*self.eras;
        sweep_table(
            &self.tastes,
            &self.state,
            |taste| taste.read().has_freed_items(eras),
            |_, taste| taste.write().drop_freed_items(eras),
            between,
        )?;
        sweep_table(
            &self.co_engagement.links,
            &self.state,
            |links| links.has_freed_items(eras),
            |item, links| links.drop_freed_items(item, eras, eras.current()),
            between,
        )
    }

    /// Takes in events, in log order.
    pub(crate) fn learn_from(&self, events: &[LearnerEvent], items: &Items, guard: &ReadGuard) {
        let mut state = self.lock_writer();
        let examples = state.learner.examples();
        let mut upcoming_partners: [Partners; 3] = Default::default();
        for (at, event) in events.iter().enumerate() {
            self.look_ahead(events, at, &mut upcoming_partners, guard);
            self.apply(event, &mut state, items, guard);
        }
        if state.learner.examples() != examples {
            self.weights.store(Arc::new(state.learner.weights()));
        }
    }

    /// Starts loading what the events after `at` will change. Each stage follows one more pointer.
    fn look_ahead(
        &self,
        events: &[LearnerEvent],
        at: usize,
        upcoming_partners: &mut [Partners; 3],
        guard: &Guard,
    ) {
        let ahead = |distance: usize| match events.get(at + distance) {
            Some(&LearnerEvent::Engaged { user, item, .. }) => Some((user, item)),
            _ => None,
        };
        if let Some((user, _)) = ahead(6) {
            self.tastes.prefetch_word(user);
        }
        if let Some((user, _)) = ahead(5) {
            self.tastes.prefetch(user);
        }
        if let Some((user, _)) = ahead(4) {
            self.tastes
                .peek(user, guard, |taste| taste.read().prefetch());
        }
        // The partners that are found three events ahead are used on the next two calls, so three
        // lists take turns.
        if let Some((user, item)) = ahead(3) {
            let partners = &mut upcoming_partners[at % 3];
            partners.clear();
            self.tastes.peek(user, guard, |taste| {
                *partners = taste.read().partners();
            });
            self.co_engagement.prefetch_words(item, partners);
        }
        if let Some((_, item)) = ahead(2) {
            let partners = &upcoming_partners[(at + 2) % 3];
            self.co_engagement.prefetch(item, partners);
        }
        if let Some((_, item)) = ahead(1) {
            let partners = &upcoming_partners[(at + 1) % 3];
            self.co_engagement.prefetch_wide(item, partners, guard);
        }
    }

    fn change<R>(
        &self,
        user: UserOrd,
        guard: &ReadGuard,
        change: impl FnOnce(&mut Taste) -> R,
    ) -> Option<R> {
        self.tastes.update(user, guard, RwLock::default, |taste| {
            let mut taste = taste.write();
            taste.drop_freed_items(&self.eras);
            change(&mut taste)
        })
    }

    fn apply(
        &self,
        event: &LearnerEvent,
        state: &mut LearnerState,
        items: &Items,
        guard: &ReadGuard,
    ) {
        match *event {
            LearnerEvent::Engaged {
                user,
                item,
                time,
                ref example,
            } => {
                let minute = minute_of(time) as i32;

                if let Some(example) = example
                    && let Some((taste, weight)) = self.taste(user, guard).before_session(minute)
                {
                    state
                        .learner
                        .learn(example, weight, &taste, items, &self.co_engagement, guard);
                }
                let partners = self.change(user, guard, |taste| taste.engage(item, minute));
                if let Some(partners) = partners.flatten() {
                    self.co_engagement.link(item, &partners, guard);
                }
            }
            LearnerEvent::Rejected { user, item, time } => {
                self.change(user, guard, |taste| {
                    taste.reject(item, minute_of(time) as i32);
                });
            }
            LearnerEvent::Retracted {
                user,
                item,
                opinion,
            } => {
                let partners = self.change(user, guard, |taste| taste.forget(item, opinion));
                if let Some(partners) = partners.flatten() {
                    self.co_engagement.unlink(item, &partners, guard);
                }
            }
            LearnerEvent::Erased { user } => {
                self.tastes.remove(user, guard);
                // This frees the old entry soon, and not when this thread next has garbage.
                guard.flush();
            }
            LearnerEvent::Freed(ref freed) => self.co_engagement.forget(freed, guard),
            LearnerEvent::Cut(last) => {
                for tier in self.tiers() {
                    tier.cut(last);
                }
                state.cut = state.learner.encode();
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
