//! The text index as of one commit, with the item and the length of each document.

use super::documents::DocumentItems;
use super::layout::{ITEM_NAME, STEMS};
use crate::lockfree::prefetch;
use crate::model::{ItemMask, ItemOrd, Ordinal};
use std::sync::Arc;
use tantivy::{DocId, Searcher, SegmentReader};

/// Stands for a document that names no item. No item has this ordinal.
const NO_ITEM: u32 = u32::MAX;

pub(super) struct Snapshot {
    pub(super) searcher: Searcher,
    /// One for each segment.
    documents: Vec<Arc<Documents>>,
}

/// What a search reads of each document that it scores.
struct Documents {
    items: DocumentItems,
    /// tantivy's code for each one's length. Its own reader cannot load them ahead.
    lengths: Vec<u8>,
}

/// One segment of a snapshot.
#[derive(Clone, Copy)]
pub(super) struct Segment<'s> {
    /// Its place among the snapshot's segments.
    pub(super) number: usize,
    pub(super) reader: &'s SegmentReader,
    items: &'s DocumentItems,
    lengths: &'s [u8],
}

impl Segment<'_> {
    /// `None` if the document has been deleted.
    #[inline(always)]
    pub(super) fn item(self, document: DocId) -> Option<ItemOrd> {
        let item = self.items.get(document)?;
        (item.get() != NO_ITEM && !self.reader.is_deleted(document)).then_some(item)
    }

    /// The code of a document's length, for BM25.
    #[inline(always)]
    pub(super) fn length(self, document: DocId) -> u8 {
        self.lengths.get(document as usize).copied().unwrap_or(0)
    }

    /// Starts loading the lengths and the items of `documents`.
    #[inline]
    pub(super) fn prefetch(self, documents: &[DocId]) {
        for &document in documents {
            prefetch(self.lengths.as_ptr().wrapping_add(document as usize));
        }
        self.items.prefetch(documents);
    }

    /// Whether a document's item is among `items`. The document may have been deleted.
    #[inline(always)]
    pub(super) fn is_among(self, document: DocId, items: &ItemMask) -> bool {
        self.items
            .get(document)
            .is_some_and(|item| items.contains(item))
    }

    /// Adds to `items` those of the `documents` that have not been deleted.
    #[inline]
    pub(super) fn mark(self, documents: &[DocId], items: &mut ItemMask) {
        let alive = self.reader.alive_bitset();
        self.items.prefetch(documents);
        for &document in documents {
            if let Some(item) = self.items.get(document)
                && alive.is_none_or(|alive| alive.is_alive(document))
            {
                items.insert(item);
            }
        }
    }
}

impl Documents {
    fn read(segment: &SegmentReader) -> tantivy::Result<Self> {
        let column = segment.fast_fields().u64(ITEM_NAME)?;
        let item = |document: DocId| column.first(document).map_or(NO_ITEM, |item| item as u32);
        let items: Vec<ItemOrd> = (0..segment.max_doc()).map(item).map(ItemOrd::new).collect();
        let lengths = segment.get_fieldnorms_reader(STEMS)?;
        let length = |document: DocId| lengths.fieldnorm_id(document);
        Ok(Self {
            items: DocumentItems::new(&items),
            lengths: (0..lengths.num_docs()).map(length).collect(),
        })
    }
}

impl Snapshot {
    /// It shares with `earlier` the documents of the segments that they have in common.
    pub(super) fn new(searcher: Searcher, earlier: Option<&Self>) -> tantivy::Result<Self> {
        let mut documents = Vec::new();
        for segment in searcher.segment_readers() {
            let mut known = earlier.into_iter().flat_map(|earlier| {
                earlier
                    .searcher
                    .segment_readers()
                    .iter()
                    .zip(&earlier.documents)
            });
            match known.find(|(other, _)| other.segment_id() == segment.segment_id()) {
                Some((_, same)) => documents.push(Arc::clone(same)),
                None => documents.push(Arc::new(Documents::read(segment)?)),
            }
        }
        Ok(Self {
            searcher,
            documents,
        })
    }

    pub(super) fn segments(&self) -> impl Iterator<Item = Segment<'_>> {
        let both = self.searcher.segment_readers().iter().zip(&self.documents);
        both.enumerate()
            .map(|(number, (reader, documents))| Segment {
                number,
                reader,
                items: &documents.items,
                lengths: &documents.lengths,
            })
    }

    pub(super) fn bytes(&self) -> usize {
        let bytes = |documents: &Arc<Documents>| documents.items.bytes() + documents.lengths.len();
        self.documents.iter().map(bytes).sum()
    }
}
