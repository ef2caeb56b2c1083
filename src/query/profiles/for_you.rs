//! `for_you`: gathering a user's candidates, and scoring them with the learned weights.

use crate::index::{Grouping, PostingsKey};
use crate::model::{ItemOrd, KindSet, Measure, Ordinal, Random, Result, TAGS, mix};
use crate::query::Contribution;
use crate::query::evaluator::ScoreEvaluator;
use crate::query::filters::HardFilters;
use crate::query::page_builder::Exploration;
use crate::query::stream::{Groups, Newest, Ranked, TopKSearch};
use crate::state::personal::{
    self, CandidateStats, FEATURES, POPULARITY_HALF_LIVES, Popularity, Sampler, Taste, Weights,
};
use crate::state::{ColumnKey, DecayScale, EdgeTo, Metadata, Scope};
use std::borrow::Cow;

/// Candidates in all, and from each source when the load allows that many.
const CANDIDATES: usize = 500;
const TRENDING: [usize; 5] = [10, 60, 50, 50, 50];
const CO_ENGAGED: usize = 100;
const FOLLOWED: usize = 40;
const FROM_COHORTS: usize = 40;
const FROM_TAGS: usize = 45;
const FROM_CREATORS: usize = 15;
#[cfg(feature = "vector")]
const NEAR: usize = 40;
/// Favourite tags, and favourite creators, that candidates are drawn from.
const FAVOURITES: usize = 3;
/// Exploration draws from this many of the items added last.
const RECENTLY_ADDED: u32 = 256;
/// An item is new until its score at the longest half-life reaches this.
const ESTABLISHED: f64 = 5.0;

pub(in crate::query) struct ForYou<'s, 'a> {
    filters: &'s HardFilters<'a>,
    weights: Weights,
    taste: Taste,
    affinities: personal::Affinities,
    co_engagement: Vec<(ItemOrd, f64)>,
    by_item: foldhash::HashMap<ItemOrd, f64>,
    /// The keys of each half-life's scores.
    popularity: Vec<(ScoreEvaluator<'a>, DecayScale)>,
    cohorts: Vec<ScoreEvaluator<'a>>,
}

impl<'s, 'a> ForYou<'s, 'a> {
    pub(super) fn new(filters: &'s HardFilters<'a>) -> Result<Self> {
        let context = filters.context;
        let state = filters.context.state;
        // A quiet spell says nothing about any item, so the feed's clock stops at the last event.
        let time = state
            .latest()
            .map_or(context.now, |latest| latest.min(context.now));
        let taste = filters
            .user
            .map(|user| state.personal.taste(user, context.guard))
            .unwrap_or_default();
        let affinities = personal::Affinities::new(&taste, time, &state.items, context.guard);
        let co_engagement = state
            .personal
            .co_engagement
            .scores(&affinities.liked, context.guard);
        let scopes: Vec<Scope> = if context.scope == Scope::ALL {
            Sampler::cohorts(&filters.viewer).collect()
        } else {
            vec![context.scope]
        };
        let in_cohort = |scope: Scope| {
            ScoreEvaluator::column(
                context,
                ColumnKey::Measure(
                    Measure::Decayed(KindSet::Net, Popularity::COHORT_HALF_LIFE),
                    scope,
                ),
            )
        };
        Ok(Self {
            filters,
            weights: state.personal.weights(),
            taste,
            affinities,
            by_item: co_engagement.iter().copied().collect(),
            co_engagement,
            popularity: POPULARITY_HALF_LIVES
                .iter()
                .map(|&half_life| {
                    Ok((
                        ScoreEvaluator::column(context, ColumnKey::DistinctUsers(half_life))?,
                        DecayScale::new(half_life, time),
                    ))
                })
                .collect::<Result<_>>()?,
            cohorts: scopes.into_iter().map(in_cohort).collect::<Result<_>>()?,
        })
    }

    fn popularity_at(&self, lane: usize, item: ItemOrd) -> f64 {
        let (keys, decay) = &self.popularity[lane];
        decay.read(keys.score(item, 0.0))
    }

    fn features(&self, item: ItemOrd) -> [f64; FEATURES.len()] {
        let context = self.filters.context;
        let popularity = Popularity::of(std::array::from_fn(|lane| self.popularity_at(lane, item)));
        let in_cohort = self
            .cohorts
            .iter()
            .map(|keys| self.popularity[3].1.read(keys.score(item, 0.0)))
            .reduce(f64::max);
        let with = |metadata: Option<&Metadata>| {
            let followed = metadata
                .and_then(|metadata| metadata.creator)
                .is_some_and(|creator| self.filters.viewer.has_edge(EdgeTo::Follow(creator)));
            let co_engagement = self.by_item.get(&item).copied().unwrap_or(0.0);
            let cohort = in_cohort.map_or(0.0, |score| popularity.cohort_share(score));
            self.affinities.features(
                &CandidateStats {
                    popularity,
                    co_engagement,
                    followed,
                    cohort,
                },
                metadata,
            )
        };
        context
            .state
            .items
            .metadata(item, context.guard, |metadata| with(Some(metadata)))
            .unwrap_or_else(|| with(None))
    }

    pub(in crate::query) fn score(&self, item: ItemOrd) -> f64 {
        self.features(item)
            .iter()
            .zip(self.weights.values)
            .map(|(feature, weight)| feature * weight)
            .sum()
    }

    pub(super) fn explain(&self, item: ItemOrd) -> Vec<Contribution> {
        let terms = FEATURES
            .iter()
            .zip(self.features(item))
            .zip(self.weights.values);
        terms
            .map(|(((name, ..), feature), weight)| Contribution {
                weight: Some(weight),
                ..Contribution::new(name, feature * weight + 0.0)
            })
            .collect()
    }

    /// Allowed items worth scoring. They do not depend on the page, so pages agree with each other.
    pub(in crate::query) fn candidates(&self) -> Result<Vec<ItemOrd>> {
        let filters = self.filters;
        let context = self.filters.context;
        let allowed = context.limit_for_load(CANDIDATES);
        let share = |count: usize| (count * allowed).div_ceil(CANDIDATES);
        let items = |ranked: Ranked| ranked.item;
        let mut found: Vec<ItemOrd> = Vec::with_capacity(CANDIDATES);

        let mut co_engaged: Vec<(ItemOrd, f64)> = self
            .co_engagement
            .iter()
            .copied()
            .filter(|&(item, _)| !filters.viewer.has_seen(item))
            .collect();
        let by_score =
            |a: &(ItemOrd, f64), b: &(ItemOrd, f64)| b.1.total_cmp(&a.1).then(a.0.cmp(&b.0));
        let enough = 2 * CO_ENGAGED;
        if co_engaged.len() > enough && filters.within().is_none() {
            co_engaged.select_nth_unstable_by(enough, by_score);
            co_engaged.truncate(enough);
        }
        co_engaged.sort_unstable_by(by_score);
        for &(item, _) in co_engaged.iter().take(CO_ENGAGED) {
            context.state.items.prefetch(item);
        }
        for &(item, _) in co_engaged.iter().take(CO_ENGAGED) {
            context.state.items.prefetch_metadata(item);
        }
        found.extend(
            co_engaged
                .into_iter()
                .map(|(item, _)| item)
                .filter(|&item| filters.allows_via_bitmap(item))
                .take(share(CO_ENGAGED)),
        );

        for ((keys, _), count) in self.popularity.iter().zip(TRENDING) {
            found.extend(
                TopKSearch::new(filters, keys, share(count))
                    .take(share(count))
                    .map(items),
            );
        }
        for keys in &self.cohorts {
            let count = share(FROM_COHORTS).div_ceil(self.cohorts.len());
            found.extend(TopKSearch::new(filters, keys, count).take(count).map(items));
        }
        if filters.followed().next().is_some() {
            found.extend(
                Newest::new(
                    filters,
                    &*context.timeline(Grouping::ByCreator)?,
                    Groups::Followed,
                )
                .take(share(FOLLOWED))
                .map(items),
            );
        }
        let mut favourites = context
            .of_creators(
                self.affinities
                    .favourite_creators()
                    .into_iter()
                    .take(FAVOURITES),
            )?
            .into_iter()
            .map(|items| (items, FROM_CREATORS))
            .collect::<Vec<_>>();
        for tag in self.favourite_tags() {
            favourites.extend(
                context
                    .postings(PostingsKey::Field(TAGS))?
                    .with(&tag)
                    .map(|items| (items, FROM_TAGS)),
            );
        }
        for (bitmap, count) in &favourites {
            let count = share(count / FAVOURITES);
            found.extend(
                TopKSearch::within(filters, &self.popularity[2].0, count, Some(bitmap))
                    .take(count)
                    .map(items),
            );
        }
        #[cfg(feature = "vector")]
        if let Some(preference) = self.preference()?.filter(|_| !context.check_time()) {
            found.extend(
                filters
                    .nearest(&preference, share(NEAR))?
                    .into_iter()
                    .map(|(item, _)| item),
            );
        }
        found.sort_unstable();
        found.dedup();
        for &item in &found {
            for (keys, _) in &self.popularity {
                keys.prefetch(item);
            }
        }
        Ok(found)
    }

    /// The tags of the last few liked items, the strongest affinity first.
    fn favourite_tags(&self) -> Vec<Vec<u8>> {
        let context = self.filters.context;
        let recent: Vec<Cow<'_, Metadata>> = self
            .taste
            .liked()
            .iter()
            .rev()
            .take(10)
            .filter_map(|visit| context.state.items.get_metadata(visit.item, context.guard))
            .collect();
        let mut tags: Vec<(f64, &[u8])> = recent
            .iter()
            .flat_map(|metadata| metadata.fields().keywords(TAGS).take(8))
            .map(|tag| (self.affinities.tag_affinity(tag), tag))
            .collect();
        tags.sort_unstable_by(|a, b| b.0.total_cmp(&a.0).then(a.1.cmp(b.1)));
        tags.dedup();
        tags.into_iter()
            .filter(|(affinity, _)| *affinity > 0.0)
            .take(FAVOURITES)
            .map(|(_, tag)| tag.to_vec())
            .collect()
    }

    /// The weighted mean of the vectors of the last twenty liked items.
    #[cfg(feature = "vector")]
    fn preference(&self) -> Result<Option<Vec<f32>>> {
        let mut mean: Vec<f32> = Vec::new();
        let mut total: f32 = 0.0;
        for &(item, weight) in self.affinities.liked.iter().take(20) {
            let Some(vector) = self.filters.context.indexes.vectors.vector(item)? else {
                continue;
            };
            mean.resize(vector.len(), 0.0);
            total += weight as f32;
            for (mean, component) in mean.iter_mut().zip(vector) {
                *mean += (component - *mean) * weight as f32 / total;
            }
        }
        Ok(mean
            .iter()
            .any(|&component| component != 0.0)
            .then_some(mean))
    }

    /// What keeps pages full once the candidates are used up.
    pub(in crate::query) fn reserve(&self) -> &ScoreEvaluator<'a> {
        &self.popularity[2].0
    }

    /// Items that were put lately and have had few signals, in an order of this user's own.
    pub(in crate::query) fn exploration(&self, seed: u64) -> Option<Exploration> {
        let context = self.filters.context;
        let share = self.filters.context.layout.registry.settings.exploration();
        let items = &context.state.items;
        let end = context.state.items.ids.len();
        // An item that a signal made has had its chance; one that was put may have had none.
        let was_put = |item: ItemOrd| {
            items.created(item).is_some() || items.metadata(item, context.guard, |_| ()).is_some()
        };
        let is_new = |&item: &ItemOrd| {
            (0.0..ESTABLISHED).contains(&self.popularity_at(4, item))
                && was_put(item)
                && self.filters.allows_via_bitmap(item)
        };
        let mut random =
            Random(mix(seed) ^ self.filters.user.map_or(u64::MAX, |user| user.get().into()));
        let phase = f64::from(random.below(1 << 20)) / f64::from(1 << 20);
        let salt = random.word();
        let mut items: Vec<ItemOrd> =
            ItemOrd::range(end.saturating_sub(if share > 0.0 { RECENTLY_ADDED } else { 0 })..end)
                .filter(is_new)
                .collect();
        items.sort_unstable_by_key(|&item| mix(salt ^ u64::from(item.get())));
        (!items.is_empty()).then_some(Exploration {
            items,
            share,
            phase,
        })
    }
}
