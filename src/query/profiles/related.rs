//! `related`: items like one item, by who engaged with both, then by vector and tags.

use crate::index::FieldKey;
use crate::model::{DAY, Id, ItemBitmap, ItemOrd, Micros, Result, TAGS};
use crate::query::diversity::{TAGS_COMPARED, tag_overlap};
use crate::query::evaluator::ScoreEvaluator;
use crate::query::filters::HardFilters;
use crate::query::stream::{Among, Request};
use crate::query::trace::Method;
use crate::state::{ColumnKey, DecayScale, Metadata};
use std::borrow::Cow;
use std::sync::Arc;

/// The half-life of the popularity that breaks near ties.
const HALF_LIFE: Micros = DAY.times(365);
/// How many candidates come from tags, and how many from vectors.
const FROM_TAGS: usize = 300;
#[cfg(feature = "vector")]
const FROM_VECTORS: usize = 100;
/// How many of the item's tags candidates are drawn from, the rarest first.
const TAGS_USED: usize = 6;

// The weights of the terms, beside 1 for the strongest co-engagement. That outweighs any likeness
// of content.
const EMBEDDING_WEIGHT: f64 = 0.4;
const TAGS_WEIGHT: f64 = 0.25;
const POPULARITY_WEIGHT: f64 = 0.02;
/// The popularity that earns half of its weight.
const HALF_POPULAR: f64 = 10.0;

/// The items that are like one item, for one query.
pub(in crate::query) struct Related<'s, 'a> {
    filters: &'s HardFilters<'a>,
    /// `None` for an unknown item, to which nothing is related.
    item: Option<ItemOrd>,
    metadata: Cow<'a, Metadata>,
    /// The item's neighbours, with similarities that are scaled so that the best has 1.
    co_engagement: foldhash::HashMap<ItemOrd, f64>,
    popularity_keys: ScoreEvaluator<'a>,
    popularity_scale: DecayScale,
}

impl<'s, 'a> Related<'s, 'a> {
    pub(super) fn new(filters: &'s HardFilters<'a>, id: &Id) -> Result<Self> {
        let context = filters.context;
        let state = context.state;
        let item = state.items.find(id, context.guard);
        let neighbours = match item {
            Some(item) => state
                .personal
                .tables
                .co_engagement
                .similar(item, context.guard),
            None => Vec::new(),
        };
        let best = neighbours
            .iter()
            .map(|(_, similarity)| *similarity)
            .fold(0.0, f64::max);
        let scaled = neighbours
            .into_iter()
            .map(|(other, similarity)| (other, similarity / best));
        let metadata = item.and_then(|item| state.items.get_metadata(item, context.guard));
        Ok(Self {
            filters,
            item,
            metadata: metadata.unwrap_or_default(),
            co_engagement: scaled.collect(),
            popularity_keys: ScoreEvaluator::column(context, ColumnKey::DistinctUsers(HALF_LIFE))?,
            popularity_scale: DecayScale::new(HALF_LIFE, context.time_of_last_event()),
        })
    }

    /// The named terms that add up to the score of `other`.
    pub(super) fn terms(&self, other: ItemOrd) -> [(&'static str, f64); 4] {
        let context = self.filters.context;
        let compare = |theirs: &Metadata| {
            let embedding = match (&self.metadata.sketch, &theirs.sketch) {
                (Some(ours), Some(theirs)) => ours.cosine(theirs),
                _ => 0.0,
            };
            (tag_overlap(&self.metadata, theirs), embedding)
        };
        let (tags, embedding) = context
            .state
            .items
            .metadata(other, context.guard, compare)
            .unwrap_or_default();
        let popularity = self
            .popularity_scale
            .read(self.popularity_keys.score(other));
        let co_engagement = self.co_engagement.get(&other).copied().unwrap_or(0.0);
        [
            ("co_engagement", co_engagement),
            ("embedding", EMBEDDING_WEIGHT * embedding),
            ("tags", TAGS_WEIGHT * tags),
            (
                "popularity",
                POPULARITY_WEIGHT * popularity / (HALF_POPULAR + popularity.abs()),
            ),
        ]
    }

    /// Allowed items worth scoring.
    pub(in crate::query) fn candidates(&self) -> Result<Vec<ItemOrd>> {
        let Some(item) = self.item else {
            return Ok(Vec::new());
        };
        let filters = self.filters;
        let context = filters.context;
        context.trace.uses(Method::Neighbours);
        let neighbours = self.co_engagement.keys().copied();
        let mut found: Vec<ItemOrd> = neighbours
            .filter(|&other| filters.screen_and_test(other))
            .collect();

        let bitmaps = self.tag_bitmaps()?;
        for bitmap in &bitmaps {
            let count = context.limit_for_load(FROM_TAGS).div_ceil(bitmaps.len());
            let request = Request::top(filters, &self.popularity_keys, count);
            found.extend(request.among(Among::Bitmap(bitmap)).best());
        }
        #[cfg(feature = "vector")]
        if let Some(vector) = context.vector_of(item)? {
            let nearest = filters.nearest(&vector, context.limit_for_load(FROM_VECTORS), None)?;
            found.extend(nearest.into_iter().map(|(other, _)| other));
        }

        found.sort_unstable();
        found.dedup();
        found.retain(|&other| other != item);
        Ok(found)
    }

    /// The items of each of the rarest tags, and then those with the rarest two, the rarest three
    /// and so on.
    fn tag_bitmaps(&self) -> Result<Vec<Arc<ItemBitmap>>> {
        let context = self.filters.context;
        let mut bitmaps = Vec::new();
        for tag in self.metadata.fields().keywords(TAGS).take(TAGS_COMPARED) {
            bitmaps.extend(context.postings(FieldKey::Field(TAGS))?.with(tag));
        }
        bitmaps.sort_by_cached_key(|bitmap| bitmap.len());
        bitmaps.truncate(TAGS_USED);

        // Items with several of the tags may be far down each tag's own list.
        let Some(mut shared) = bitmaps.first().cloned() else {
            return Ok(bitmaps);
        };
        for at in 1..bitmaps.len() {
            shared = Arc::new(&*shared & &*bitmaps[at]);
            bitmaps.push(Arc::clone(&shared));
        }
        Ok(bitmaps)
    }
}
