//! Postings: for one field, the bitmap of the items that have each value.

use super::ItemVersion;
use super::on_demand::Index;

use crate::model::{FieldId, Interval, ItemBitmap, ItemOrd, Ordinal, StoredValue, Timestamp};
use crate::state::{Metadata, ReadGuard, State, Status};
use parking_lot::RwLock;
use smallvec::SmallVec;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

/// Numbers are indexed by bin, with about equally many items in each.
const BINS: usize = 256;
const SAMPLE: u32 = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum PostingsKey {
    Field(FieldId),
    Creator,
    /// The time that an item ages from.
    Created,
    /// Its time of creation as it was given.
    StatedCreation,
}

/// A keyword, a creator's ordinal, or a bin's number.
type Term = SmallVec<[u8; 16]>;

/// A query takes the lock only to clone the `Arc`s it needs, before it scores. A write to a bitmap
/// that a query still holds copies it.
pub(crate) struct Postings {
    /// The least number of each bin but the first, from a sample taken when the index was made.
    edges: Vec<f64>,
    bitmaps: RwLock<foldhash::HashMap<Term, Arc<ItemBitmap>>>,
    /// Relaxed: an estimate.
    entries: AtomicUsize,
}

/// The values of an item that an index is about.
fn values<'a>(
    key: PostingsKey,
    created: Option<Timestamp>,
    metadata: Option<&'a Metadata>,
) -> impl Iterator<Item = StoredValue<'a>> {
    let field = metadata.and_then(|metadata| {
        if let PostingsKey::Field(field) = key {
            Some(metadata.fields().values(field))
        } else {
            None
        }
    });
    let date = match key {
        PostingsKey::Created => created,
        PostingsKey::StatedCreation => metadata
            .and_then(|metadata| metadata.postdated.get())
            .or(created),
        PostingsKey::Field(_) | PostingsKey::Creator => None,
    };
    field
        .into_iter()
        .flatten()
        .chain(date.map(StoredValue::Time))
}

impl Postings {
    fn bin(&self, number: f64) -> u16 {
        self.edges.partition_point(|&edge| edge <= number) as u16
    }

    fn terms(
        &self,
        key: PostingsKey,
        ItemVersion { header, metadata }: ItemVersion<'_>,
    ) -> SmallVec<[Term; 4]> {
        let creator = metadata
            .and_then(|metadata| metadata.creator)
            .filter(|_| key == PostingsKey::Creator);
        let term = |value: StoredValue<'_>| {
            value.keyword().map_or_else(
                || Term::from_slice(&self.bin(value.number().unwrap_or(0.0)).to_le_bytes()),
                Term::from_slice,
            )
        };
        values(key, header.created, metadata)
            .map(term)
            .chain(creator.map(|creator| Term::from_slice(&creator.get().to_le_bytes())))
            .collect()
    }

    /// Moves an item between bitmaps. It never leaves one that it is in both before and after.
    pub(super) fn replace(
        &self,
        key: PostingsKey,
        item: ItemOrd,
        before: ItemVersion<'_>,
        after: ItemVersion<'_>,
    ) {
        let old = self.terms(key, before);
        let new = self.terms(key, after);
        if old == new {
            return;
        }
        let mut bitmaps = self.bitmaps.write();
        for term in old.iter().filter(|term| !new.contains(term)) {
            let Some(bitmap) = bitmaps.get_mut(term) else {
                continue;
            };
            self.entries
                .fetch_sub(Arc::make_mut(bitmap).remove(item).into(), Ordering::Relaxed);
            if bitmap.is_empty() {
                bitmaps.remove(term);
            }
        }
        for term in new {
            self.entries.fetch_add(
                Arc::make_mut(bitmaps.entry(term).or_default())
                    .insert(item)
                    .into(),
                Ordering::Relaxed,
            );
        }
    }

    /// The items with this keyword, or with this creator's ordinal in little-endian bytes.
    pub(crate) fn with(&self, term: &[u8]) -> Option<Arc<ItemBitmap>> {
        self.bitmaps.read().get(term).cloned()
    }

    /// Each keyword that is `wanted`, with its items.
    #[cfg(feature = "text")]
    pub(crate) fn matching(&self, wanted: impl Fn(&str) -> bool) -> Vec<(String, Arc<ItemBitmap>)> {
        let bitmaps = self.bitmaps.read();
        let words = bitmaps
            .iter()
            .filter_map(|(term, items)| Some((std::str::from_utf8(term).ok()?, items)));
        words
            .filter(|(word, _)| wanted(word))
            .map(|(word, items)| (word.to_owned(), Arc::clone(items)))
            .collect()
    }

    /// Bitmaps that between them hold every item whose number is in `interval`, and some others.
    pub(crate) fn near(&self, interval: Interval) -> Vec<Arc<ItemBitmap>> {
        let bitmaps = self.bitmaps.read();
        (self.bin(interval.low)..=self.bin(interval.high))
            .filter_map(|bin| bitmaps.get(&bin.to_le_bytes()[..]).cloned())
            .collect()
    }
}

impl Index for Postings {
    type Key = PostingsKey;

    fn new(key: PostingsKey, state: &State, guard: &ReadGuard) -> Self {
        let items = &state.items;
        let number = |item: ItemOrd| {
            let metadata = items.get_metadata(item, guard);
            values(key, items.created(item), metadata.as_deref())
                .next()?
                .number()
        };
        // Scattered, so that values which repeat along the ordinals are not missed.
        let scattered = (0..SAMPLE.min(items.ids.len()))
            .map(|at| (crate::model::mix(at.into()) % u64::from(items.ids.len())) as u32);
        let mut sample: Vec<f64> = scattered.map(ItemOrd::new).filter_map(number).collect();
        sample.sort_by(f64::total_cmp);
        // A value that fills a bin gets that bin to itself.
        let mut edges: Vec<f64> = sample
            .chunks(sample.len().div_ceil(BINS).max(1))
            .flat_map(|bin| {
                [
                    bin[0],
                    if bin[0] == bin[bin.len() - 1] {
                        bin[0].next_up()
                    } else {
                        bin[0]
                    },
                ]
            })
            .collect();
        edges.sort_by(f64::total_cmp);
        edges.dedup();
        Self {
            edges,
            bitmaps: RwLock::default(),
            entries: AtomicUsize::new(0),
        }
    }

    fn fill(&self, key: PostingsKey, state: &State, items: Range<u32>, guard: &ReadGuard) {
        for item in ItemOrd::range(items) {
            let metadata = state.items.get_metadata(item, guard);
            let now = ItemVersion {
                header: state.items.header(item),
                metadata: metadata.as_deref(),
            };
            self.replace(key, item, ItemVersion::bare(Status::Unborn), now);
        }
    }

    fn bytes(&self) -> usize {
        self.entries.load(Ordering::Relaxed) * 4 + self.bitmaps.read().len() * 400
    }
}
