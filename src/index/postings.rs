//! Postings: for one field, the items that have each value.

use super::on_demand::Index;
use super::posting_list::PostingList;
use super::{Dormancy, ItemVersion};
use crate::model::{
    CreatorOrd, FieldId, Interval, ItemBitmap, ItemOrd, Ordinal, StoredValue, Timestamp, mix,
};
use crate::state::{Metadata, ReadGuard, State, Warmth};
use parking_lot::RwLock;
use smallvec::SmallVec;
use std::ops::Range;
use std::sync::Arc;

/// Numbers are indexed by bin, with about equally many items in each.
const BINS: usize = 256;

/// How many items are looked at to choose the bins.
const SAMPLE: u32 = 4096;

/// What a [`Postings`] index is of.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum FieldKey {
    Field(FieldId),
    Creator,
    /// The time that an item ages from.
    Created,
    /// Its time of creation as it was given.
    StatedCreation,
}

/// A keyword, a creator's ordinal, or a bin's number.
type Term = SmallVec<[u8; 16]>;

/// A query takes the lock only to get the bitmaps that it needs, before it scores.
pub(crate) struct Postings {
    /// The least number of each bin but the first, from a sample taken when the index was made.
    edges: Vec<f64>,
    lists: RwLock<Lists>,
}

#[derive(Default)]
struct Lists {
    by_term: foldhash::HashMap<Term, PostingList>,
    /// What they take together.
    bytes: usize,
}

impl Lists {
    #[inline]
    fn insert(&mut self, term: Term, item: ItemOrd) {
        let list = self.by_term.entry(term).or_default();
        self.bytes -= list.bytes();
        list.insert(item);
        self.bytes += list.bytes();
    }

    fn remove(&mut self, term: &Term, item: ItemOrd) {
        let Some(list) = self.by_term.get_mut(term) else {
            return;
        };
        self.bytes -= list.bytes();
        list.remove(item);
        self.bytes += list.bytes();
        if list.is_empty() {
            self.by_term.remove(term);
        }
    }

    fn get(&self, term: &[u8]) -> Option<Arc<ItemBitmap>> {
        self.by_term.get(term).map(PostingList::to_bitmap)
    }
}

/// The values of an item that an index is about.
fn values<'a>(
    key: FieldKey,
    created: Option<Timestamp>,
    metadata: Option<&'a Metadata>,
) -> impl Iterator<Item = StoredValue<'a>> {
    let field = match (key, metadata) {
        (FieldKey::Field(field), Some(metadata)) => Some(metadata.fields().values(field)),
        _ => None,
    };
    let date = match key {
        FieldKey::Created => created,
        FieldKey::StatedCreation => metadata
            .and_then(|metadata| metadata.postdated.get())
            .or(created),
        FieldKey::Field(_) | FieldKey::Creator => None,
    };
    field
        .into_iter()
        .flatten()
        .chain(date.map(StoredValue::Time))
}

/// The least number of each bin, for bins that share `sample` about equally.
fn bin_edges(mut sample: Vec<f64>) -> Vec<f64> {
    sample.sort_by(f64::total_cmp);
    let per_bin = sample.len().div_ceil(BINS).max(1);
    let mut edges = Vec::new();
    for bin in sample.chunks(per_bin) {
        let least = bin[0];
        edges.push(least);
        // A value that fills a bin gets that bin to itself.
        if bin.last() == Some(&least) {
            edges.push(least.next_up());
        }
    }
    edges.sort_by(f64::total_cmp);
    edges.dedup();
    edges
}

impl Postings {
    fn bin(&self, number: f64) -> u16 {
        self.edges.partition_point(|&edge| edge <= number) as u16
    }

    /// The terms that an item is filed under.
    fn terms(&self, key: FieldKey, version: ItemVersion<'_>) -> SmallVec<[Term; 4]> {
        let mut terms = SmallVec::new();
        for value in values(key, version.header.created, version.metadata) {
            let term = match value.keyword() {
                Some(keyword) => Term::from_slice(keyword),
                None => {
                    let bin = self.bin(value.number().unwrap_or(0.0));
                    Term::from_slice(&bin.to_le_bytes())
                }
            };
            terms.push(term);
        }
        if key == FieldKey::Creator
            && let Some(creator) = version.metadata.and_then(|metadata| metadata.creator)
        {
            terms.push(Term::from_slice(&creator.get().to_le_bytes()));
        }
        terms
    }

    /// Moves an item between lists. It never leaves one that it is in both before and after.
    pub(super) fn replace(
        &self,
        key: FieldKey,
        item: ItemOrd,
        before: ItemVersion<'_>,
        after: ItemVersion<'_>,
    ) {
        let old = self.terms(key, before);
        let new = self.terms(key, after);
        if old == new {
            return;
        }
        let mut lists = self.lists.write();
        for term in old.iter().filter(|term| !new.contains(term)) {
            lists.remove(term, item);
        }
        for term in new {
            lists.insert(term, item);
        }
    }

    fn take_in(&self, key: FieldKey, state: &State, items: Range<u32>, guard: &ReadGuard) {
        let mut lists = self.lists.write();
        for item in ItemOrd::range(items) {
            let metadata = state.items.get_metadata(item, guard);
            let now = ItemVersion {
                header: state.items.header(item),
                metadata: metadata.as_deref(),
            };
            for term in self.terms(key, now) {
                lists.insert(term, item);
            }
        }
    }

    /// The items that have this keyword.
    pub(crate) fn with(&self, term: &[u8]) -> Option<Arc<ItemBitmap>> {
        self.lists.read().get(term)
    }

    /// The items of a creator, from the index of [`FieldKey::Creator`].
    pub(crate) fn of_creator(&self, creator: CreatorOrd) -> Option<Arc<ItemBitmap>> {
        self.with(&creator.get().to_le_bytes())
    }

    /// Each keyword that is `wanted`, with its items.
    #[cfg(feature = "text")]
    pub(crate) fn matching(&self, wanted: impl Fn(&str) -> bool) -> Vec<(String, Arc<ItemBitmap>)> {
        let mut found = Vec::new();
        for (term, items) in &self.lists.read().by_term {
            if let Ok(keyword) = std::str::from_utf8(term)
                && wanted(keyword)
            {
                found.push((keyword.to_owned(), items.to_bitmap()));
            }
        }
        found
    }

    /// Bitmaps that between them hold every item whose number is in `interval`, and some others.
    pub(crate) fn near(&self, interval: Interval) -> Vec<Arc<ItemBitmap>> {
        let lists = self.lists.read();
        let bins = self.bin(interval.low)..=self.bin(interval.high);
        bins.filter_map(|bin| lists.get(&bin.to_le_bytes()))
            .collect()
    }
}

impl Index for Postings {
    type Key = FieldKey;

    fn reads(_: FieldKey) -> Option<Warmth> {
        Some(Warmth::Metadata)
    }

    fn new(key: FieldKey, state: &State, _: &Arc<Dormancy>, guard: &ReadGuard) -> Self {
        let items = &state.items;
        let number = |item: ItemOrd| {
            let metadata = items.get_metadata(item, guard);
            values(key, items.created(item), metadata.as_deref())
                .next()?
                .number()
        };
        // Scattered, so that values which repeat along the ordinals are not missed.
        let count = items.ids.len();
        let scattered = |at: u32| ItemOrd::new((mix(at.into()) % u64::from(count)) as u32);
        let sample = (0..SAMPLE.min(count)).map(scattered).filter_map(number);
        Self {
            edges: bin_edges(sample.collect()),
            lists: RwLock::default(),
        }
    }

    fn fill(indexes: &[(FieldKey, &Self)], state: &State, items: Range<u32>, guard: &ReadGuard) {
        for &(key, postings) in indexes {
            postings.take_in(key, state, items.clone(), guard);
        }
    }

    fn bytes(&self) -> usize {
        self.lists.read().bytes
    }
}
