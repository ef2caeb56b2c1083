//! The features of `for_you`. Learning and serving both read this one table.
//!
//! To add a feature, add a row to [`FEATURES`]. Weights are stored by name, so a database keeps the
//! weights that it has learned, and starts the new feature from its prior.

use super::affinities::Affinities;
use super::popularity::Popularity;
use crate::model::TAGS;
use crate::state::Metadata;

/// One number about a user and an item. The score is the weighted sum of these.
pub(crate) struct Feature {
    /// Shown in explanations and statistics, and stored with the weight. It must never change.
    pub(crate) name: &'static str,
    /// The weight before any learning.
    pub(super) prior: f64,
    /// How much evidence it takes to move the weight from its prior.
    pub(super) firmness: f64,
    value: fn(&Candidate<'_>) -> f64,
}

pub(crate) const FEATURES: &[Feature] = &[
    Feature {
        name: "trending_1h",
        prior: 0.0,
        firmness: 50.0,
        value: |item| item.popularity.at(Popularity::HOUR),
    },
    Feature {
        name: "trending_24h",
        prior: 0.2,
        firmness: 2.0,
        value: |item| item.popularity.at(Popularity::DAY),
    },
    Feature {
        name: "trending_7d",
        prior: 0.2,
        firmness: 2.0,
        value: |item| item.popularity.at(Popularity::WEEK),
    },
    Feature {
        name: "trending_30d",
        prior: 0.2,
        firmness: 2.0,
        value: |item| item.popularity.at(Popularity::MONTH),
    },
    Feature {
        name: "trending_365d",
        prior: 0.2,
        firmness: 2.0,
        value: |item| item.popularity.at(Popularity::YEAR),
    },
    Feature {
        name: "co_engagement",
        prior: 0.5,
        firmness: 2.0,
        value: |item| item.co_engagement,
    },
    Feature {
        name: "log_co_engagement",
        prior: 0.4,
        firmness: 2.0,
        value: log_co_engagement,
    },
    Feature {
        name: "tags",
        prior: 1.5,
        firmness: 1.0,
        value: |item| item.affinity(Affinities::for_tags),
    },
    Feature {
        name: "creator",
        prior: 1.5,
        firmness: 1.0,
        value: |item| item.affinity(Affinities::for_creator),
    },
    Feature {
        name: "following",
        prior: 1.5,
        firmness: 1.0,
        value: |item| f64::from(item.is_followed),
    },
    Feature {
        name: "cohort",
        prior: 0.8,
        firmness: 2.0,
        value: |item| f64::from(item.cohort_share),
    },
    Feature {
        name: "embedding",
        prior: 3.0,
        firmness: 0.5,
        value: |item| item.affinity(Affinities::for_vector),
    },
];

/// One number for each feature, in the order of [`FEATURES`].
pub(crate) type FeatureVector = [f64; FEATURES.len()];

/// The learned weights, and the number of examples behind them.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Weights {
    pub(crate) values: FeatureVector,
    pub(crate) examples: u64,
}

/// All that a feature can read: one item, as one user sees it.
///
/// It is filled in by `Learner::learn` for an example, and by `ForYou::features` for a feed.
pub(crate) struct Candidate<'a> {
    pub(crate) affinities: &'a Affinities,
    /// A feature that reads this must be covered by [`needs_metadata`] and [`have_same_features`].
    pub(crate) metadata: Option<&'a Metadata>,
    pub(crate) popularity: Popularity,
    /// Scaled so that the user's best candidate has 1.
    pub(crate) co_engagement: f64,
    /// Whether the user follows the item's creator.
    pub(crate) is_followed: bool,
    /// See [`Popularity::cohort_share`]. It is 0 for a user in no cohort.
    pub(crate) cohort_share: f32,
}

impl Candidate<'_> {
    #[inline]
    pub(crate) fn features(&self) -> FeatureVector {
        std::array::from_fn(|at| (FEATURES[at].value)(self))
    }

    /// One of the user's affinities for the item's metadata, or 0 if it has none.
    #[inline]
    fn affinity(&self, of: impl Fn(&Affinities, &Metadata) -> f64) -> f64 {
        self.metadata
            .map_or(0.0, |metadata| of(self.affinities, metadata))
    }
}

fn log_co_engagement(item: &Candidate<'_>) -> f64 {
    /// Co-engagement well under this counts as none.
    const FLOOR: f64 = 0.05;
    if item.co_engagement > 0.0 {
        (item.co_engagement / FLOOR).ln_1p()
    } else {
        0.0
    }
}

/// Whether any feature reads metadata for a user with these affinities. If not, learning skips it.
pub(super) fn needs_metadata(affinities: &Affinities) -> bool {
    affinities.has_any()
}

/// Whether two versions of an item agree in all the metadata that a feature reads.
///
/// The learner runs behind the writer. An edit that it could notice waits for it to catch up, or
/// what it learns would depend on timing, and differ in replay and between replicas.
pub(crate) fn have_same_features(old: Option<&Metadata>, new: Option<&Metadata>) -> bool {
    let none = Metadata::default();
    let old = old.unwrap_or(&none);
    let new = new.unwrap_or(&none);
    old.creator == new.creator
        && old.sketch == new.sketch
        && old.fields().keywords(TAGS).eq(new.fields().keywords(TAGS))
}
