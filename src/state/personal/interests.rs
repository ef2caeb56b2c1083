//! All that is known of one user at one moment, from which any item's features follow.
//!
//! Learning and serving both go through here, so the weights are fitted to what feeds will see.

use super::evidence::{Neighbourhood, tie};
use super::features::{Candidate, Exposure, log_age};
use super::habits::Habits;
use super::seeds::{Seed, seeds};
use super::taste::SITTING_GAP;
use super::usual::Usual;
use super::{Affinities, FeatureVector, Popularity, Strengths, Tables, Taste, minute};
use crate::model::{EdgeKind, ItemOrd, Timestamp};
use crate::state::{EdgeTo, Items, ReadGuard, Showing, UserState};

/// Where features are read from, for one user.
#[derive(Clone, Copy)]
pub(crate) struct Viewpoint<'a> {
    pub(crate) tables: &'a Tables,
    pub(crate) items: &'a Items,
    pub(crate) guard: &'a ReadGuard,
    pub(crate) user: &'a UserState,
    /// The time of the newest event, to which items' popularity and age are measured.
    pub(crate) latest: Timestamp,
    /// The time of asking, to which the user's own history is measured.
    pub(crate) now: Timestamp,
    pub(crate) allows_repeats: bool,
    /// Whether the user is choosing from what they have just been shown, as in an example. They
    /// cannot be said to have passed those items over yet.
    pub(crate) is_choosing: bool,
}

/// What the learner and a query each know of an item in their own way.
#[derive(Clone, Copy)]
pub(crate) struct Standing {
    pub(crate) popularity: Popularity,
    /// See [`Popularity::cohort_share`]. It is 0 for a user in no cohort.
    pub(crate) cohort_share: f32,
    /// Whether it would be a repeat, in a feed that allows those.
    pub(crate) is_repeat: bool,
}

/// What one user is interested in.
pub(crate) struct Interests<'a> {
    viewpoint: Viewpoint<'a>,
    /// Newest first.
    pub(crate) seeds: Vec<Seed>,
    pub(crate) affinities: Affinities,
    pub(crate) neighbourhood: Neighbourhood,
    pub(super) usual: Option<Usual>,
    /// Empty unless repeats are allowed.
    habits: Habits,
    /// The liked items that may be repeated, newest first.
    pub(crate) repeatable: Vec<ItemOrd>,
    showings: foldhash::HashMap<ItemOrd, Showing>,
    /// Whether any feature of an item's metadata could be other than 0.
    reads_metadata: bool,
}

impl<'a> Interests<'a> {
    pub(crate) fn new(
        viewpoint: Viewpoint<'a>,
        taste: &Taste,
        strengths: &Strengths,
        popularity_of: impl Fn(ItemOrd) -> Popularity,
    ) -> Self {
        let Viewpoint {
            tables,
            items,
            guard,
            user,
            latest,
            ..
        } = viewpoint;
        let mut habits = Habits::default();
        let mut repeatable = Vec::new();
        if viewpoint.allows_repeats {
            habits = Habits::new(taste, minute(viewpoint.now));
            repeatable.extend(taste.liked().iter().rev().map(|liked| liked.item));
        }
        let seeds = seeds(taste, strengths);
        let affinities = Affinities::new(&seeds, taste.disliked(), minute(latest), items, guard);
        Self {
            viewpoint,
            neighbourhood: Neighbourhood::new(&seeds, taste, tables, guard),
            usual: Usual::of(&seeds, popularity_of, |item| {
                tables.trends.of(item, guard).first
            }),
            reads_metadata: affinities.has_any() || user.may_have_edges(EdgeKind::Follow),
            affinities,
            habits,
            showings: user
                .showings()
                .map(|showing| (showing.item, *showing))
                .collect(),
            repeatable,
            seeds,
        }
    }

    /// Starts loading what [`Self::features`] will read of `items`.
    pub(crate) fn prefetch(&self, items: &[ItemOrd]) {
        for &item in items {
            self.viewpoint.tables.trends.prefetch(item);
        }
        if self.reads_metadata {
            let table = self.viewpoint.items;
            table.prefetch_with_metadata(items.iter().copied());
            for &item in items {
                table.prefetch_title(item, self.viewpoint.guard);
            }
        }
    }

    /// For each seed, how much of the evidence for `item` comes from it.
    pub(crate) fn ties(&self, item: ItemOrd) -> Vec<(ItemOrd, f64)> {
        let Viewpoint { tables, guard, .. } = self.viewpoint;
        let tie = |seed: &Seed| (seed.item, tie(seed, item, tables, guard).into());
        self.seeds.iter().map(tie).collect()
    }

    /// Whether a showing of the item has yet to wear off by half.
    pub(crate) fn was_shown_lately(&self, item: ItemOrd) -> bool {
        self.exposure(item).count >= 0.5
    }

    fn exposure(&self, item: ItemOrd) -> Exposure {
        let Some(showing) = self.showings.get(&item) else {
            return Exposure::default();
        };
        let now = minute(self.viewpoint.now);
        if !self.viewpoint.is_choosing {
            return Exposure {
                count: showing.count_at(now),
                minutes_ago: Some(now.saturating_sub(showing.minute).max(0)),
            };
        }
        let count = if is_on_screen(showing, now) {
            showing.earlier_count_at(now)
        } else {
            showing.count_at(now)
        };
        Exposure {
            count,
            minutes_ago: None,
        }
    }

    pub(crate) fn features(&self, item: ItemOrd, standing: Standing) -> FeatureVector {
        let Viewpoint {
            tables,
            items,
            guard,
            user,
            latest,
            ..
        } = self.viewpoint;
        let metadata = if self.reads_metadata {
            items.get_metadata(item, guard)
        } else {
            None
        };
        let creator = metadata.as_ref().and_then(|metadata| metadata.creator);
        let first_signal = tables.trends.of(item, guard).first;
        let candidate = Candidate {
            interests: self,
            metadata: metadata.as_deref(),
            standing,
            users: tables.co_engagement.users_of(item, guard),
            age: log_age(first_signal, minute(latest)),
            evidence: self
                .neighbourhood
                .evidence(item)
                .copied()
                .unwrap_or_default(),
            habit: standing.is_repeat.then(|| self.habits.of(item, user)),
            exposure: self.exposure(item),
            is_followed: creator.is_some_and(|creator| user.has_edge(EdgeTo::Follow(creator))),
        };
        candidate.features()
    }
}

/// Whether a showing is recent enough to be part of a choice that is made at the minute `now`.
pub(super) fn is_on_screen(showing: &Showing, now: i32) -> bool {
    showing.minute.abs_diff(now) <= SITTING_GAP
}
