//! `related`: items like one item or several, by who engaged with them, then by vector and tags.

use super::audience::Audiences;
use crate::index::FieldKey;
use crate::model::{DAY, Error, Id, ItemBitmap, ItemOrd, Micros, Result, TAGS, limits};
use crate::query::Retrieve;
use crate::query::context::QueryContext;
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
/// Content is compared with only this many of the query's items, those that were added last.
const ITEMS_COMPARED: usize = 5;
/// How many candidates come from each source.
const FROM_NEIGHBOURS: usize = 600;
const FROM_TAGS: usize = 300;
#[cfg(feature = "vector")]
const FROM_VECTORS: usize = 100;
/// How many of an item's tags candidates are drawn from, the rarest first.
const TAGS_USED: usize = 6;

// The weights of the terms, beside 1 for the strongest co-engagement. That outweighs any likeness
// of content.
const EMBEDDING_WEIGHT: f64 = 0.4;
const TAGS_WEIGHT: f64 = 0.25;
const POPULARITY_WEIGHT: f64 = 0.02;
/// The popularity that earns half of its weight.
const HALF_POPULAR: f64 = 10.0;

/// One of the items that the query is about.
struct Subject<'a> {
    item: ItemOrd,
    /// `None` unless its content is compared.
    metadata: Option<Cow<'a, Metadata>>,
    /// Each with its similarity.
    neighbours: foldhash::HashMap<ItemOrd, f64>,
}

impl Subject<'_> {
    /// How like an item's content is, by vector and by tags, each at its weight.
    fn likeness(&self, theirs: &Metadata) -> [f64; 2] {
        let Some(ours) = &self.metadata else {
            return [0.0; 2];
        };
        let embedding = match (&ours.sketch, &theirs.sketch) {
            (Some(ours), Some(theirs)) => ours.cosine(theirs),
            _ => 0.0,
        };
        let tags = tag_overlap(ours, theirs);
        [EMBEDDING_WEIGHT * embedding, TAGS_WEIGHT * tags]
    }
}

/// The items that are like some others, for one query.
pub(in crate::query) struct Related<'s, 'a> {
    filters: &'s HardFilters<'a>,
    /// The last to be added comes first.
    subjects: Vec<Subject<'a>>,
    /// Whether only one kind of signal relates items.
    is_of_kind: bool,
    /// The sum of each neighbour's similarities, scaled so that the best has 1.
    co_engagement: foldhash::HashMap<ItemOrd, f64>,
    popularity_keys: ScoreEvaluator<'a>,
    popularity_scale: DecayScale,
}

fn subjects<'a>(
    context: &'a QueryContext<'a>,
    ids: &[Id],
    kind: Option<&str>,
) -> Result<Vec<Subject<'a>>> {
    Error::bound("the number of items", ids.len(), limits::RELATED_ITEMS)?;
    let state = context.state;
    let mut items = Vec::new();
    for id in ids.iter().rev() {
        id.check("item id")?;
        let item = state.items.find(id, context.guard);
        items.extend(item.filter(|item| !items.contains(item)));
    }
    let mut audiences = None;
    if let Some(kind) = kind {
        let kind = context.layout.registry.kind_id(kind)?;
        audiences = Some(Audiences::new(context, kind, items.len())?);
    }

    let co_engagement = &state.personal.tables.co_engagement;
    let mut subjects = Vec::with_capacity(items.len());
    for item in items {
        let neighbours = match &audiences {
            Some(audiences) => audiences.similar(item)?,
            None => co_engagement.similar(item, context.guard),
        };
        let metadata = || state.items.get_metadata(item, context.guard);
        let is_compared = subjects.len() < ITEMS_COMPARED;
        subjects.push(Subject {
            item,
            metadata: is_compared.then(|| metadata().unwrap_or_default()),
            neighbours: neighbours.into_iter().collect(),
        });
    }
    Ok(subjects)
}

fn co_engagement(subjects: &[Subject<'_>]) -> foldhash::HashMap<ItemOrd, f64> {
    let mut sums = foldhash::HashMap::default();
    sums.reserve(
        subjects
            .iter()
            .map(|subject| subject.neighbours.len())
            .sum(),
    );
    for (&other, similarity) in subjects.iter().flat_map(|subject| &subject.neighbours) {
        *sums.entry(other).or_default() += similarity;
    }
    for subject in subjects {
        sums.remove(&subject.item);
    }
    let best = sums.values().copied().fold(f64::MIN_POSITIVE, f64::max);
    for sum in sums.values_mut() {
        *sum /= best;
    }
    sums
}

impl<'s, 'a> Related<'s, 'a> {
    /// For the items that a `feed` is about. A search has none.
    pub(in crate::query) fn of(
        filters: &'s HardFilters<'a>,
        feed: Option<&Retrieve>,
    ) -> Result<Self> {
        let ids = feed.and_then(|feed| feed.items.as_deref());
        let ids = ids.ok_or_else(|| {
            Error::invalid(
                "query",
                "`related` needs an item to compare with, and is no profile for a search",
            )
        })?;
        let kind = feed.and_then(|feed| feed.kind.as_deref());
        let context = filters.context;
        let subjects = subjects(context, ids, kind)?;
        Ok(Self {
            filters,
            is_of_kind: kind.is_some(),
            co_engagement: co_engagement(&subjects),
            subjects,
            popularity_keys: ScoreEvaluator::column(context, ColumnKey::DistinctUsers(HALF_LIFE))?,
            popularity_scale: DecayScale::new(HALF_LIFE, context.time_of_last_event()),
        })
    }

    /// The subjects whose content is compared.
    fn compared(&self) -> &[Subject<'a>] {
        &self.subjects[..self.subjects.len().min(ITEMS_COMPARED)]
    }

    /// The named terms that add up to the score of `other`.
    pub(super) fn terms(&self, other: ItemOrd) -> [(&'static str, f64); 4] {
        let context = self.filters.context;
        let compared = self.compared();
        let mut embedding = 0.0;
        let mut tags = 0.0;
        context
            .state
            .items
            .metadata(other, context.guard, |theirs| {
                for subject in compared {
                    let [by_vector, by_tags] = subject.likeness(theirs);
                    embedding += by_vector / compared.len() as f64;
                    tags += by_tags / compared.len() as f64;
                }
            });
        let popularity = self
            .popularity_scale
            .read(self.popularity_keys.score(other));
        let co_engagement = self.co_engagement.get(&other).copied().unwrap_or(0.0);
        [
            ("co_engagement", co_engagement),
            ("embedding", embedding),
            ("tags", tags),
            (
                "popularity",
                POPULARITY_WEIGHT * popularity / (HALF_POPULAR + popularity.abs()),
            ),
        ]
    }

    /// How near each subject is to `other`: by their users, or if they have none in common, by
    /// content.
    pub(super) fn causes(&self, other: ItemOrd) -> Vec<(ItemOrd, f64)> {
        let context = self.filters.context;
        let theirs = context.state.items.get_metadata(other, context.guard);
        let theirs = theirs.unwrap_or_default();
        let is_neighbour = self.co_engagement.contains_key(&other);
        let nearness = |subject: &Subject<'_>| {
            if is_neighbour {
                subject.neighbours.get(&other).copied().unwrap_or(0.0)
            } else {
                subject.likeness(&theirs).iter().sum()
            }
        };
        let subjects = self.subjects.iter();
        subjects
            .map(|subject| (subject.item, nearness(subject)))
            .collect()
    }

    /// Allowed items worth scoring.
    pub(in crate::query) fn candidates(&self) -> Result<Vec<ItemOrd>> {
        let mut found = self.closest_neighbours();
        if !self.is_of_kind {
            for subject in self.compared() {
                self.add_like_content(subject, &mut found)?;
            }
        }
        found.sort_unstable();
        found.dedup();
        for &item in &found {
            self.popularity_keys.prefetch(item);
        }
        let items = &self.filters.context.state.items;
        items.prefetch_with_metadata(found.iter().copied());
        Ok(found)
    }

    fn closest_neighbours(&self) -> Vec<ItemOrd> {
        self.filters.context.trace.uses(Method::Neighbours);
        let mut neighbours: Vec<(&ItemOrd, &f64)> = self.co_engagement.iter().collect();
        neighbours.sort_unstable_by(|(a, of_a), (b, of_b)| of_b.total_cmp(of_a).then(a.cmp(b)));
        let items = neighbours.into_iter().map(|(&other, _)| other);
        self.filters.prefetch(items.clone().take(FROM_NEIGHBOURS));
        let allowed = items.filter(|&other| self.filters.screen_and_test(other));
        allowed.take(FROM_NEIGHBOURS).collect()
    }

    /// Adds one subject's share of the candidates from tags and vectors.
    fn add_like_content(&self, subject: &Subject<'_>, found: &mut Vec<ItemOrd>) -> Result<()> {
        let filters = self.filters;
        let context = filters.context;
        let share = |count: usize| {
            context
                .limit_for_load(count)
                .div_ceil(self.compared().len())
        };
        let bitmaps = match &subject.metadata {
            Some(metadata) => self.tag_bitmaps(metadata)?,
            None => Vec::new(),
        };
        for bitmap in &bitmaps {
            let count = share(FROM_TAGS).div_ceil(bitmaps.len());
            let request = Request::top(filters, &self.popularity_keys, count);
            found.extend(request.among(Among::Bitmap(bitmap)).best());
        }
        #[cfg(feature = "vector")]
        if let Some(vector) = context.vector_of(subject.item)? {
            let nearest = filters.nearest(&vector, share(FROM_VECTORS), None)?;
            found.extend(nearest.into_iter().map(|(other, _)| other));
        }
        Ok(())
    }

    /// The items of each of the rarest tags, and then those with the rarest two, the rarest three
    /// and so on.
    fn tag_bitmaps(&self, metadata: &Metadata) -> Result<Vec<Arc<ItemBitmap>>> {
        let context = self.filters.context;
        let mut bitmaps = Vec::new();
        for tag in metadata.fields().keywords(TAGS).take(TAGS_COMPARED) {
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
