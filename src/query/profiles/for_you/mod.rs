//! `for_you`: scoring items for one user with the learned weights.
//!
//! The features that are weighed are defined in `state/personal/features.rs`.

mod candidates;
mod exploration;

use crate::model::{ItemOrd, Result};
use crate::query::Contribution;
use crate::query::diversity::similarity;
use crate::query::evaluator::ScoreEvaluator;
use crate::query::filters::HardFilters;
use crate::state::personal::{
    FEATURES, FeatureVector, Interests, Popularity, Sampler, Seed, Standing, Taste, Viewpoint, dot,
    minute,
};
use crate::state::{ColumnKey, DecayScale, Metadata, Scope};
use std::cell::OnceCell;

/// Every item's popularity at one half-life.
struct PopularityColumn<'a> {
    keys: ScoreEvaluator<'a>,
    scale: DecayScale,
}

impl PopularityColumn<'_> {
    #[inline]
    fn score(&self, item: ItemOrd) -> f64 {
        self.scale.read(self.keys.score(item))
    }
}

/// An item's popularity, from a column for each of [`Popularity::HALF_LIVES`].
fn popularity_in(columns: &[PopularityColumn<'_>], item: ItemOrd) -> Popularity {
    Popularity::of(std::array::from_fn(|lane| columns[lane].score(item)))
}

/// One user's personal feed, for one query.
pub(in crate::query) struct ForYou<'s, 'a> {
    filters: &'s HardFilters<'a>,
    /// Those for the user's situation.
    weights: FeatureVector,
    /// The same for repeats, if the query allows those.
    weights_of_repeats: Option<FeatureVector>,
    interests: Interests<'s>,
    /// One for each of [`Popularity::HALF_LIVES`].
    popularity: Vec<PopularityColumn<'a>>,
    /// The keys of the scores in each of the user's cohorts.
    cohorts: Vec<ScoreEvaluator<'a>>,
    /// Set once they have been gathered.
    candidates: OnceCell<Vec<ItemOrd>>,
}

impl<'s, 'a> ForYou<'s, 'a> {
    pub(super) fn new(filters: &'s HardFilters<'a>) -> Result<Self> {
        let context = filters.context;
        let state = context.state;
        let time = context.time_of_last_event();
        let taste = match filters.user {
            Some(user) => state.personal.tables.taste(user, context.guard),
            None => Taste::default(),
        };

        context.prepare_columns(&Popularity::HALF_LIVES.map(ColumnKey::DistinctUsers))?;
        let mut popularity = Vec::with_capacity(Popularity::LANES);
        for half_life in Popularity::HALF_LIVES {
            popularity.push(PopularityColumn {
                keys: ScoreEvaluator::column(context, ColumnKey::DistinctUsers(half_life))?,
                scale: DecayScale::new(half_life, time),
            });
        }
        let scopes: Vec<Scope> = if context.scope == Scope::ALL {
            Sampler::cohorts(&filters.viewer).collect()
        } else {
            vec![context.scope]
        };
        let mut cohorts = Vec::new();
        for scope in scopes {
            let column_key = ColumnKey::net_decayed(Popularity::COHORT_HALF_LIFE, scope);
            cohorts.push(ScoreEvaluator::column(context, column_key)?);
        }
        let situation = taste.situation(minute(context.now));
        let weights = state.personal.weights();
        let allows_repeats = filters.allows_repeats();
        let viewpoint = Viewpoint {
            tables: &state.personal.tables,
            items: &state.items,
            guard: context.guard,
            user: &filters.viewer,
            latest: time,
            now: context.now,
            allows_repeats,
            is_choosing: false,
        };
        Ok(Self {
            filters,
            weights: *weights.of(situation),
            weights_of_repeats: allows_repeats.then(|| weights.of_repeats(situation)),
            interests: Interests::new(viewpoint, &taste, &weights.strengths, |item| {
                popularity_in(&popularity, item)
            }),
            popularity,
            cohorts,
            candidates: OnceCell::new(),
        })
    }

    /// Whether the query allows repeats, and the item would be one.
    fn is_repeat(&self, item: ItemOrd) -> bool {
        let showing_kind = self.filters.context.layout.registry.showing_kind();
        self.weights_of_repeats.is_some() && self.filters.viewer.has_seen(item, showing_kind)
    }

    /// An item's features, and the weights for them.
    fn features(&self, item: ItemOrd) -> (FeatureVector, &FeatureVector) {
        let of_repeats = self.weights_of_repeats.as_ref();
        let of_repeat = of_repeats.filter(|_| self.is_repeat(item));
        let popularity = popularity_in(&self.popularity, item);
        let cohort_scale = self.popularity[Popularity::MONTH].scale;
        let in_cohorts = self
            .cohorts
            .iter()
            .map(|keys| cohort_scale.read(keys.score(item)));
        let standing = Standing {
            is_repeat: of_repeat.is_some(),
            popularity,
            cohort_share: in_cohorts
                .reduce(f64::max)
                .map_or(0.0, |best| popularity.cohort_share(best)),
        };
        let features = self.interests.features(item, standing);
        (features, of_repeat.unwrap_or(&self.weights))
    }

    pub(in crate::query) fn score(&self, item: ItemOrd) -> f64 {
        let (features, weights) = self.features(item);
        dot(&features, weights)
    }

    pub(super) fn explain(&self, item: ItemOrd) -> Vec<Contribution> {
        let (values, weights) = self.features(item);
        let mut terms = Vec::with_capacity(FEATURES.len());
        for (at, feature) in FEATURES.iter().enumerate() {
            if feature.is_of_repeats && self.weights_of_repeats.is_none() {
                continue;
            }
            let weight = weights[at];
            // Adding zero turns −0 into 0.
            let mut term = Contribution::new(feature.name, values[at] * weight + 0.0);
            term.weight = Some(weight);
            terms.push(term);
        }
        terms
    }

    /// How much each seed speaks for `item`: by what other users did, or if none of them joins the
    /// two, by content.
    pub(super) fn causes(&self, item: ItemOrd) -> Vec<(ItemOrd, f64)> {
        let ties = self.interests.ties(item);
        if ties.iter().any(|&(_, tie)| tie > 0.0) {
            return ties;
        }
        let context = self.filters.context;
        let items = &context.state.items;
        let theirs = items.get_metadata(item, context.guard).unwrap_or_default();
        let likeness = |ours: &Metadata| {
            let has_same_creator = ours.creator.is_some() && ours.creator == theirs.creator;
            similarity(ours, &theirs) + f64::from(has_same_creator)
        };
        let of_seed = |seed: &Seed| {
            let likeness = items.metadata(seed.item, context.guard, likeness);
            (seed.item, seed.long * likeness.unwrap_or(0.0))
        };
        self.interests.seeds.iter().map(of_seed).collect()
    }

    /// The order that keeps pages full once the candidates are used up.
    pub(in crate::query) fn reserve(&self) -> &ScoreEvaluator<'a> {
        &self.popularity[Popularity::WEEK].keys
    }
}
