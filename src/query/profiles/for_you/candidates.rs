//! Gathering the items that are worth scoring for one user.

use super::ForYou;
use crate::index::{FieldKey, Grouping, creator_term};
use crate::model::{ItemBitmap, ItemOrd, Result, TAGS};
use crate::query::evaluator::ScoreEvaluator;
use crate::query::stream::{Among, Groups, Order, Request};
use crate::query::trace::Method;
use crate::state::Metadata;
use crate::state::personal::{Popularity, SOURCES};
use std::borrow::Cow;
use std::sync::Arc;

/// Candidates in all, when the load allows that many. Repeats come on top.
const CANDIDATES: usize = 600;
// How many of those come from each source, besides the user's neighbourhood.
const FROM_EACH_HALF_LIFE: [usize; Popularity::LANES] = [10, 60, 50, 50, 50];
const FROM_FOLLOWED: usize = 40;
const FROM_COHORTS: usize = 40;
const FROM_TAGS: usize = 45;
const FROM_CREATORS: usize = 15;
#[cfg(feature = "vector")]
const FROM_VECTORS: usize = 40;

/// See [`ForYou::popular_this_week`]. In tests it holds all of a small catalogue, so that every
/// plan gives the same feed.
const POOL: usize = if cfg!(test) { 1024 } else { 512 };
/// Favourite tags, and favourite creators, that candidates are drawn from.
const FAVOURITES: usize = 3;
/// They are chosen among this many with the strongest affinities.
const FAVOURITES_COMPARED: usize = 12;
/// Added to the number of a favourite's items, so that being very rare is no further help.
const FEW_ITEMS: f64 = 200.0;
/// Favourite tags are chosen among the first few tags of the last few liked items.
const LIKED_ITEMS_FOR_TAGS: usize = 10;
const TAGS_PER_LIKED_ITEM: usize = 8;
/// The liked items whose vectors are averaged.
#[cfg(feature = "vector")]
const LIKED_ITEMS_FOR_VECTOR: usize = 20;
impl ForYou<'_, '_> {
    /// Allowed items worth scoring. They do not depend on the page, so pages agree with each other.
    pub(in crate::query) fn candidates(&self) -> Result<&[ItemOrd]> {
        let filters = self.filters;
        let context = filters.context;
        let allowed = context.limit_for_load(CANDIDATES);
        let share = |count: usize| (count * allowed).div_ceil(CANDIDATES);
        let mut found: Vec<ItemOrd> = Vec::with_capacity(CANDIDATES);

        let (of_the_week, pool) =
            self.popular_this_week(share(FROM_EACH_HALF_LIFE[Popularity::WEEK]));
        found.extend(of_the_week);
        for lane in (0..Popularity::LANES).filter(|&lane| lane != Popularity::WEEK) {
            let request = Request::top(
                filters,
                &self.popularity[lane].keys,
                share(FROM_EACH_HALF_LIFE[lane]),
            );
            found.extend(
                request
                    .among(pool.as_ref().map_or(Among::All, Among::Bitmap))
                    .best(),
            );
        }

        for keys in &self.cohorts {
            let count = share(FROM_COHORTS).div_ceil(self.cohorts.len());
            found.extend(Request::top(filters, keys, count).best());
        }
        if filters.followed().next().is_some() {
            found.extend(self.newest_of_followed(share(FROM_FOLLOWED))?);
        }

        // This comes after those searches, since they may have made the mask.
        for (measure, count) in SOURCES {
            let screen = |items: &mut Vec<ItemOrd>| self.screen_neighbours(items);
            let neighbourhood = &self.interests.neighbourhood;
            found.extend(neighbourhood.leaders(measure, share(count), screen));
        }
        let repeatable = self.interests.repeatable.iter().copied();
        let repeatable = repeatable.take(share(self.interests.repeatable.len()));
        found.extend(repeatable.filter(|&item| filters.screen_and_test(item)));
        for (items, count) in self.favourites()? {
            let count = share(count / FAVOURITES);
            // The best of a common tag are among the best of all.
            let pooled = pool
                .as_ref()
                .map(|pool| pool & &*items)
                .filter(|pooled| pooled.len() >= count as u64);
            let request = Request::top(filters, self.reserve(), count);
            found.extend(
                request
                    .among(Among::Bitmap(pooled.as_ref().unwrap_or(&items)))
                    .best(),
            );
        }

        #[cfg(feature = "vector")]
        if let Some(preference) = self.preference()?
            && !context.check_time()
        {
            let nearest = filters.nearest(&preference, share(FROM_VECTORS), None)?;
            found.extend(nearest.into_iter().map(|(item, _)| item));
        }

        found.sort_unstable();
        found.dedup();
        for &item in &found {
            for column in &self.popularity {
                column.keys.prefetch(item);
            }
        }
        self.interests.prefetch(&found);
        Ok(self.candidates.get_or_init(|| found))
    }

    /// The `count` most popular allowed items of the week. If finding them took a scan, it also
    /// gives a pool of the most popular, for the other half-lives to choose from in place of a scan
    /// each.
    fn popular_this_week(&self, count: usize) -> (Vec<ItemOrd>, Option<ItemBitmap>) {
        let request = Request {
            per_pass: POOL + POOL / 16,
            ..Request::top(self.filters, self.reserve(), count)
        };
        let mut stream = request.stream();
        let best: Vec<ItemOrd> = stream
            .by_ref()
            .take(count)
            .map(|ranked| ranked.item)
            .collect();
        if !stream.is_scanning() {
            return (best, None);
        }
        let mut pool = best.clone();
        pool.extend(
            stream
                .take(POOL.saturating_sub(count))
                .map(|ranked| ranked.item),
        );
        pool.sort_unstable();
        (best, Some(ItemBitmap::of_sorted(&pool)))
    }

    fn newest_of_followed(&self, count: usize) -> Result<Vec<ItemOrd>> {
        let filters = self.filters;
        let context = filters.context;
        let by_creation;
        // The timelines have no dormant item.
        let order = if context.sees_dormant {
            by_creation = ScoreEvaluator::by_creation(context)?;
            Order::Score(&by_creation)
        } else {
            Order::Timeline(context.timeline(Grouping::ByCreator)?, Groups::Followed)
        };
        let request = Request::new(filters, order, count).among(Among::Followed);
        Ok(request.best().collect())
    }

    /// Leaves the allowed ones among some neighbours of the liked items.
    fn screen_neighbours(&self, items: &mut Vec<ItemOrd>) {
        let filters = self.filters;
        let context = filters.context;
        context.trace.uses(Method::Neighbours);
        let is_over = |item: ItemOrd| !context.sees_dormant && context.indexes.dormancy.has(item);
        items.retain(|&item| filters.may_allow(item) && !is_over(item));
        filters.prefetch(items.iter().copied());
        items.retain(|&item| filters.allows(item));
    }

    /// The items of each favourite creator and tag, with how many candidates all of that sort give.
    fn favourites(&self) -> Result<Vec<(Arc<ItemBitmap>, usize)>> {
        let context = self.filters.context;
        let affinities = &self.interests.affinities;
        let creators = affinities.favourite_creators(&context.state.people);
        let creators = creators
            .into_iter()
            .map(|(creator, affinity)| (creator_term(creator), affinity));
        let of_creators = self.most_telling(FieldKey::Creator, creators)?;
        let of_tags = self.most_telling(FieldKey::Field(TAGS), self.favourite_tags())?;

        let mut favourites = Vec::new();
        favourites.extend(of_creators.into_iter().map(|items| (items, FROM_CREATORS)));
        favourites.extend(of_tags.into_iter().map(|items| (items, FROM_TAGS)));
        Ok(favourites)
    }

    /// The items of the few `terms` whose affinities are strongest for their numbers of items.
    ///
    /// Everyone has some affinity for a common tag. Its best items are slow to find, and are among
    /// the popular candidates anyway.
    fn most_telling(
        &self,
        field: FieldKey,
        terms: impl IntoIterator<Item = (impl AsRef<[u8]>, f64)>,
    ) -> Result<Vec<Arc<ItemBitmap>>> {
        let context = self.filters.context;
        let mut rated = Vec::new();
        for (term, affinity) in terms.into_iter().take(FAVOURITES_COMPARED) {
            let items = context.postings(field)?.count([&term].into_iter());
            // A lone item is the one that the user has had.
            if items > 1 {
                rated.push((affinity / (items as f64 + FEW_ITEMS).sqrt(), term));
            }
        }
        rated.sort_by(|(a, _), (b, _)| b.total_cmp(a));
        let mut bitmaps = Vec::new();
        for (_, term) in rated.into_iter().take(FAVOURITES) {
            bitmaps.extend(context.postings(field)?.with(term.as_ref()));
        }
        Ok(bitmaps)
    }

    /// The tags of the last few liked items with their affinities, the strongest first.
    fn favourite_tags(&self) -> Vec<(Vec<u8>, f64)> {
        let context = self.filters.context;
        let last_liked = self.interests.seeds.iter().take(LIKED_ITEMS_FOR_TAGS);
        let recent: Vec<Cow<'_, Metadata>> = last_liked
            .filter_map(|liked| context.state.items.get_metadata(liked.item, context.guard))
            .collect();
        let mut tags: Vec<(f64, &[u8])> = Vec::new();
        for metadata in &recent {
            for tag in metadata.fields().keywords(TAGS).take(TAGS_PER_LIKED_ITEM) {
                let affinity = self.interests.affinities.for_tag(tag);
                if affinity > 0.0 {
                    tags.push((affinity, tag));
                }
            }
        }
        tags.sort_unstable_by(|(for_a, a), (for_b, b)| for_b.total_cmp(for_a).then(a.cmp(b)));
        tags.dedup();
        let owned = |(affinity, tag): (f64, &[u8])| (tag.to_vec(), affinity);
        tags.into_iter().map(owned).collect()
    }

    /// The weighted mean of the vectors of the last liked items.
    #[cfg(feature = "vector")]
    fn preference(&self) -> Result<Option<Vec<f32>>> {
        let mut mean: Vec<f32> = Vec::new();
        let mut total: f32 = 0.0;
        for seed in self.interests.seeds.iter().take(LIKED_ITEMS_FOR_VECTOR) {
            let Some(vector) = self.filters.context.vector_of(seed.item)? else {
                continue;
            };
            mean.resize(vector.len(), 0.0);
            let weight = seed.long as f32;
            total += weight;
            for (mean, component) in mean.iter_mut().zip(vector) {
                *mean += (component - *mean) * weight / total;
            }
        }
        let has_direction = mean.iter().any(|&component| component != 0.0);
        Ok(has_direction.then_some(mean))
    }
}
