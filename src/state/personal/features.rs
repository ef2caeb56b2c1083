//! The features of `for_you`. Learning and serving both read this one table.
//!
//! To add a feature, add a row to [`FEATURES`]. Weights are stored by name, so a database keeps the
//! weights that it has learned, and starts the new feature from its prior.

use super::evidence::Evidence;
use super::habits::Habit;
use super::taste::LIKED;
use super::usual::Usual;
use super::{Affinities, Interests, Popularity, Standing, WeightSet};
use crate::model::TAGS;
use crate::state::Metadata;

const MINUTES_PER_HOUR: f32 = 60.0;
const MINUTES_PER_DAY: f32 = 24.0 * MINUTES_PER_HOUR;

/// One number about a user and an item. The score is the weighted sum of these.
pub(crate) struct Feature {
    /// Shown in explanations and statistics, and stored with the weight. It must never change.
    pub(crate) name: &'static str,
    /// The weight before any learning, for a user who comes back and for one in a sitting.
    priors: [f64; 2],
    /// How much evidence it takes to move the weight from its prior.
    pub(super) firmness: f64,
    /// A weight that learning may not go above, for a feature that must always count against an
    /// item.
    ceiling: Option<f64>,
    /// Whether it is 0 for any item but a repeat.
    pub(crate) is_of_repeats: bool,
    value: fn(&Candidate<'_>) -> f64,
}

impl Feature {
    const fn new(name: &'static str, prior: f64, value: fn(&Candidate<'_>) -> f64) -> Self {
        Self {
            name,
            priors: [prior; 2],
            firmness: 2.0,
            ceiling: None,
            is_of_repeats: false,
            value,
        }
    }

    pub(super) fn prior(&self, set: WeightSet) -> f64 {
        let [returning, live] = self.priors;
        match set {
            _ if self.is_of_repeats != set.is_of_repeats() => 0.0,
            WeightSet::Live | WeightSet::LiveRepeats => live,
            WeightSet::Returning | WeightSet::Newcomer | WeightSet::Repeats => returning,
        }
    }

    /// The nearest to `weight` that the feature may have in a set.
    pub(super) fn allowed(&self, weight: f64, set: WeightSet) -> f64 {
        const LARGEST: f64 = 20.0;
        let ceiling = match self.ceiling {
            None => LARGEST,
            Some(_) if set.is_of_repeats() => 0.0,
            Some(ceiling) => ceiling,
        };
        weight.clamp(-LARGEST, ceiling)
    }

    /// Sets another prior for a user in a sitting.
    const fn live(self, prior: f64) -> Self {
        Self {
            priors: [self.priors[0], prior],
            ..self
        }
    }

    const fn at_most(self, ceiling: f64) -> Self {
        Self {
            ceiling: Some(ceiling),
            ..self
        }
    }

    const fn of_repeats(self) -> Self {
        Self {
            is_of_repeats: true,
            ..self
        }
    }

    const fn firmness(self, firmness: f64) -> Self {
        Self { firmness, ..self }
    }
}

pub(crate) const FEATURES: &[Feature] = &[
    // How popular the item is.
    Feature::new("trending_1h", 0.0, |item| item.trend(Popularity::HOUR)).firmness(50.0),
    Feature::new("trending_24h", 0.2, |item| item.trend(Popularity::DAY)),
    Feature::new("trending_7d", 0.2, |item| item.trend(Popularity::WEEK)),
    Feature::new("trending_30d", 0.2, |item| item.trend(Popularity::MONTH)).live(0.1),
    Feature::new("trending_365d", 0.2, |item| item.trend(Popularity::YEAR)).live(0.0),
    Feature::new("users", 0.0, |item| (item.users as f32).ln().into()),
    Feature::new("age", 0.0, |item| item.age),
    Feature::new("cohort", 0.8, |item| item.standing.cohort_share.into()),
    // Whether that suits the user.
    Feature::new("trending_for_novice", 0.0, trending_for_novice),
    Feature::new("popularity_gap", 0.0, |item| {
        item.gap(item.trend(Popularity::YEAR), |usual| usual.popularity)
    }),
    Feature::new("momentum_gap", 0.0, |item| {
        item.gap(item.standing.popularity.momentum(), |usual| usual.momentum)
    }),
    Feature::new("age_gap", 0.0, |item| item.gap(item.age, |usual| usual.age)),
    // Who else has had it.
    Feature::new("co_engagement", 0.4, |item| {
        item.of_best(|sum| sum.long).into()
    })
    .live(0.2),
    Feature::new("log_co_engagement", 0.2, |item| {
        above(item.of_best(|sum| sum.long), SMALL_RATIO)
    })
    .live(0.0),
    Feature::new("mean_co_engagement", 0.0, |item| {
        above(item.mean(|sum| sum.long), SMALL_SHARE)
    }),
    Feature::new("recent", 0.0, |item| item.of_best(|sum| sum.short).into()),
    Feature::new("log_recent", 0.0, |item| {
        above(item.of_best(|sum| sum.short), SMALL_RATIO)
    }),
    Feature::new("mean_recent", 0.0, |item| {
        above(item.mean(|sum| sum.short), SMALL_SHARE)
    })
    .live(0.2),
    Feature::new("sitting", 0.0, |item| {
        item.of_best(|sum| sum.sitting).into()
    }),
    Feature::new("log_sitting", 0.0, |item| {
        above(item.of_best(|sum| sum.sitting), SMALL_RATIO)
    })
    .live(0.2),
    Feature::new("close_matches", 0.4, |item| {
        above(item.evidence.squares.sqrt(), SMALL_RATIO)
    })
    .live(0.8),
    Feature::new("closest_match", 0.0, |item| item.evidence.closest.into()),
    Feature::new("support", 0.2, |item| {
        item.per_seed(item.evidence.support).sqrt().into()
    }),
    Feature::new("shared_users", 0.0, |item| {
        above(item.per_seed(item.evidence.shared), SMALL_SHARE)
    }),
    // What others took next.
    Feature::new("next", 0.0, |item| {
        (3.0 * item.evidence.after.sqrt()).into()
    })
    .live(0.6),
    Feature::new("log_next", 0.0, |item| {
        above(item.evidence.after, SMALL_SHARE)
    }),
    Feature::new("log_previous", 0.0, |item| {
        above(item.evidence.before, SMALL_SHARE)
    })
    .live(0.2),
    // What it is.
    Feature::new("tags", 1.5, |item| item.affinity(Affinities::for_tags)).firmness(1.0),
    Feature::new("title", 1.5, |item| item.affinity(Affinities::for_title)).firmness(0.5),
    Feature::new("creator", 1.5, |item| {
        item.affinity(Affinities::for_creator)
    })
    .firmness(1.0),
    Feature::new("following", 1.5, |item| item.is_followed.into()).firmness(1.0),
    Feature::new("embedding", 3.0, |item| {
        item.affinity(Affinities::for_vector)
    })
    .firmness(0.5),
    // Whether the user has passed it over.
    Feature::new("ignored", -1.0, |item| above(item.exposure.count, 1.0)).at_most(-0.25),
    Feature::new("just_shown", -8.0, just_shown).at_most(-8.0),
    // What the user has made of it before.
    Feature::new("had", -1.0, |item| item.habit.is_some().into())
        .of_repeats()
        .firmness(0.5),
    Feature::new("own_count", 1.5, |item| {
        item.habit.map_or(0.0, |habit| above(habit.count, 1.0))
    })
    .of_repeats(),
    Feature::new("own_rank", 0.2, own_rank).of_repeats(),
    Feature::new("had_today", 0.0, |item| item.had_within(MINUTES_PER_DAY))
        .of_repeats()
        .firmness(0.5),
    Feature::new("had_just_now", -1.0, |item| {
        item.had_within(MINUTES_PER_HOUR)
    })
    .of_repeats()
    .firmness(0.5),
    Feature::new("turned_down", -4.0, |item| {
        item.habit.is_some_and(|habit| habit.is_turned_down).into()
    })
    .of_repeats(),
];

/// One number for each feature, in the order of [`FEATURES`].
pub(crate) type FeatureVector = [f64; FEATURES.len()];

/// The showings of an item that a user has not responded to.
#[derive(Clone, Copy, Default)]
pub(super) struct Exposure {
    /// Their faded count.
    pub(super) count: f32,
    /// How long ago the last was. An example never has it.
    pub(super) minutes_ago: Option<i32>,
}

/// All that a feature can read: one item, as one user sees it.
pub(super) struct Candidate<'a> {
    pub(super) interests: &'a Interests<'a>,
    /// A feature that reads this must be covered by [`have_same_features`].
    pub(super) metadata: Option<&'a Metadata>,
    pub(super) standing: Standing,
    /// How many users have ever engaged with it, and at least one.
    pub(super) users: u32,
    /// See [`log_age`].
    pub(super) age: f64,
    pub(super) evidence: Evidence,
    /// Present if it would be a repeat.
    pub(super) habit: Option<Habit>,
    pub(super) exposure: Exposure,
    /// Whether the user follows the item's creator.
    pub(super) is_followed: bool,
}

impl Candidate<'_> {
    #[inline]
    pub(super) fn features(&self) -> FeatureVector {
        std::array::from_fn(|at| (FEATURES[at].value)(self))
    }

    #[inline]
    fn trend(&self, lane: usize) -> f64 {
        self.standing.popularity.at(lane)
    }

    /// How far a `value` of the item is from what is usual for the user.
    #[inline]
    fn gap(&self, value: f64, of: impl Fn(Usual) -> f64) -> f64 {
        let usual = self.interests.usual;
        usual.map_or(0.0, |usual| (value - of(usual)).abs())
    }

    /// One sum of the evidence, over that of the user's best new item.
    #[inline]
    fn of_best(&self, sum: impl Fn(&Evidence) -> f32) -> f32 {
        /// An item that the user has had can be far above that one.
        const MOST: f32 = 2.0;
        ratio(sum(&self.evidence), sum(&self.interests.neighbourhood.best)).min(MOST)
    }

    /// One sum of the evidence, over that of the seeds' weights.
    #[inline]
    fn mean(&self, sum: impl Fn(&Evidence) -> f32) -> f32 {
        ratio(
            sum(&self.evidence),
            sum(&self.interests.neighbourhood.weights),
        )
    }

    /// A sum by the seeds' long weights, as a mean.
    #[inline]
    fn per_seed(&self, sum: f32) -> f32 {
        ratio(sum, self.interests.neighbourhood.weights.long)
    }

    /// 1 for an item that the user has only just liked, and half of that for each `half_life` in
    /// minutes since.
    #[inline]
    fn had_within(&self, half_life: f32) -> f64 {
        let last_liked = self.habit.and_then(|habit| habit.last_liked);
        last_liked.map_or(0.0, |ago| (-(ago.minutes as f32) / half_life).exp2().into())
    }

    /// One of the user's affinities for the item's metadata, or 0 if it has none.
    #[inline]
    fn affinity(&self, of: impl Fn(&Affinities, &Metadata) -> f64) -> f64 {
        self.metadata
            .map_or(0.0, |metadata| of(&self.interests.affinities, metadata))
    }
}

/// A ratio or a similarity well under this counts as none.
const SMALL_RATIO: f32 = 0.05;
/// The same for a mean over the seeds, or a share of users.
const SMALL_SHARE: f32 = 0.01;

/// A logarithm that is 0 for an amount of 0, and starts to count near `small`.
#[inline]
fn above(amount: f32, small: f32) -> f64 {
    if amount > 0.0 {
        (1.0 + amount / small).ln().into()
    } else {
        0.0
    }
}

#[inline]
pub(super) fn ratio(part: f32, whole: f32) -> f32 {
    if whole > 0.0 { part / whole } else { 0.0 }
}

/// The logarithm of an item's age at the minute `now`, counted from that of its `first` signal.
#[inline]
pub(super) fn log_age(first: i32, now: i32) -> f64 {
    above(now.saturating_sub(first) as f32, MINUTES_PER_DAY)
}

/// The week's popularity, counting for less the more is known of the user.
fn trending_for_novice(item: &Candidate<'_>) -> f64 {
    let known = f64::from(item.interests.neighbourhood.weights.long);
    item.trend(Popularity::WEEK) / (1.0 + known).sqrt()
}

/// Keeps an item off the next few pages, so that a refresh gives a fresh one. That is a rule and
/// not a prediction, so it is 0 in every example, and its weight never moves.
fn just_shown(item: &Candidate<'_>) -> f64 {
    const HALF_LIFE_MINUTES: f64 = 30.0;
    let minutes_ago = item.exposure.minutes_ago;
    minutes_ago.map_or(0.0, |minutes| {
        (-f64::from(minutes) / HALF_LIFE_MINUTES).exp2()
    })
}

/// Greatest for the item that the user liked last, and 0 for one that has left their taste.
fn own_rank(item: &Candidate<'_>) -> f64 {
    let last_liked = item.habit.and_then(|habit| habit.last_liked);
    last_liked.map_or(0.0, |ago| {
        (LIKED as f32 / (ago.items + 1) as f32).ln().into()
    })
}

/// Whether two versions of an item agree in all the metadata that the learner reads.
///
/// The learner runs behind the writer. An edit that it could notice waits for it to catch up, or
/// what it learns would depend on timing, and differ in replay and between replicas.
pub(crate) fn have_same_features(old: Option<&Metadata>, new: Option<&Metadata>) -> bool {
    let none = Metadata::default();
    let old = old.unwrap_or(&none);
    let new = new.unwrap_or(&none);
    old.creator == new.creator
        && old.expires.get() == new.expires.get()
        && old.fields().publish_at() == new.fields().publish_at()
        && old.title == new.title
        && old.sketch == new.sketch
        && old.fields().keywords(TAGS).eq(new.fields().keywords(TAGS))
}
