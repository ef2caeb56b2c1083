//! `related`: items like one item, by who engaged with both, then by vector and tags.

use crate::index::PostingsKey;
use crate::model::{DAY, Id, ItemOrd, Micros, Result, TAGS};
use crate::query::diversity::tag_overlap;
use crate::query::evaluator::ScoreEvaluator;
use crate::query::filters::HardFilters;
use crate::query::stream::TopKSearch;
use crate::state::{ColumnKey, DecayScale, Metadata};
use std::borrow::Cow;
use std::sync::Arc;

const HALF_LIFE: Micros = DAY.times(365);
/// Candidates from tags, and from vectors.
const FROM_TAGS: usize = 300;
#[cfg(feature = "vector")]
const NEAR: usize = 100;
/// Tags of the item that candidates are drawn from, the rarest first.
const TAGS_USED: usize = 6;

pub(in crate::query) struct Related<'s, 'a> {
    filters: &'s HardFilters<'a>,
    /// `None` for an unknown item, to which nothing is related.
    item: Option<ItemOrd>,
    metadata: Cow<'a, Metadata>,
    /// Scaled so that the best has 1.
    co_engagement: foldhash::HashMap<ItemOrd, f64>,
    popularity: (ScoreEvaluator<'a>, DecayScale),
}

impl<'s, 'a> Related<'s, 'a> {
    pub(super) fn new(filters: &'s HardFilters<'a>, id: &Id) -> Result<Self> {
        let context = filters.context;
        let state = filters.context.state;
        let item = state.items.find(id, context.guard);
        let similar = item
            .map(|item| state.personal.co_engagement.similar(item, context.guard))
            .unwrap_or_default();
        let best = similar
            .iter()
            .map(|(_, similarity)| *similarity)
            .fold(0.0, f64::max);
        Ok(Self {
            filters,
            item,
            metadata: item
                .and_then(|item| state.items.get_metadata(item, context.guard))
                .unwrap_or_default(),
            co_engagement: similar
                .into_iter()
                .map(|(other, similarity)| (other, similarity / best))
                .collect(),
            popularity: (
                ScoreEvaluator::column(context, ColumnKey::DistinctUsers(HALF_LIFE))?,
                DecayScale::new(
                    HALF_LIFE,
                    state
                        .latest()
                        .map_or(context.now, |latest| latest.min(context.now)),
                ),
            ),
        })
    }

    /// The strongest co-engagement outweighs any likeness of content. Popularity only breaks near
    /// ties.
    pub(super) fn terms(&self, other: ItemOrd) -> [(&'static str, f64); 4] {
        let likeness = |theirs: &Metadata| {
            (
                tag_overlap(&self.metadata, theirs),
                self.metadata
                    .sketch
                    .as_ref()
                    .zip(theirs.sketch.as_ref())
                    .map_or(0.0, |(a, b)| a.cosine(b)),
            )
        };
        let (tags, embedding) = self
            .filters
            .context
            .state
            .items
            .metadata(other, self.filters.context.guard, likeness)
            .unwrap_or_default();
        let popularity = self.popularity.1.read(self.popularity.0.score(other));
        let co_engagement = self.co_engagement.get(&other).copied().unwrap_or(0.0);
        [
            ("co_engagement", co_engagement),
            ("embedding", 0.4 * embedding),
            ("tags", 0.25 * tags),
            ("popularity", 0.02 * popularity / (10.0 + popularity.abs())),
        ]
    }

    pub(in crate::query) fn candidates(&self) -> Result<Vec<ItemOrd>> {
        let filters = self.filters;
        let context = self.filters.context;
        let mut found: Vec<ItemOrd> = self
            .co_engagement
            .keys()
            .copied()
            .filter(|&other| filters.allows_via_bitmap(other))
            .collect();
        let mut bitmaps = Vec::new();
        for tag in self.metadata.fields().keywords(TAGS).take(32) {
            bitmaps.extend(context.postings(PostingsKey::Field(TAGS))?.with(tag));
        }
        bitmaps.sort_by_cached_key(|bitmap| bitmap.len());
        bitmaps.truncate(TAGS_USED);
        // Items with several of the tags may be far down each tag's own list.
        let mut shared = bitmaps.first().cloned();
        for at in 1..bitmaps.len() {
            shared = shared.map(|shared| Arc::new(&*shared & &*bitmaps[at]));
            bitmaps.extend(shared.clone());
        }
        for bitmap in &bitmaps {
            let count = context.limit_for_load(FROM_TAGS).div_ceil(bitmaps.len());
            found.extend(
                TopKSearch::within(filters, &self.popularity.0, count, Some(bitmap))
                    .take(count)
                    .map(|ranked| ranked.item),
            );
        }
        #[cfg(feature = "vector")]
        if let Some(vector) = self
            .item
            .map(|item| context.indexes.vectors.vector(item))
            .transpose()?
            .flatten()
        {
            found.extend(
                filters
                    .nearest(&vector, context.limit_for_load(NEAR))?
                    .into_iter()
                    .map(|(other, _)| other),
            );
        }
        found.sort_unstable();
        found.dedup();
        found.retain(|&other| self.item.is_some_and(|item| item != other));
        Ok(found)
    }
}
