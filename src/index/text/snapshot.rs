//! The text index as of one commit, with the item of each document.

use super::documents::DocumentItems;
use super::layout::ITEM_NAME;
use crate::model::{ItemMask, ItemOrd, Ordinal};
use std::sync::Arc;
use tantivy::{DocId, Searcher, SegmentReader};

/// Stands for a document that names no item. No item has this ordinal.
const NO_ITEM: u32 = u32::MAX;

pub(super) struct Snapshot {
    pub(super) searcher: Searcher,
    /// One for each segment.
    items: Vec<Arc<DocumentItems>>,
}

/// One segment of a snapshot.
#[derive(Clone, Copy)]
pub(super) struct Segment<'s> {
    pub(super) reader: &'s SegmentReader,
    items: &'s DocumentItems,
}

impl Segment<'_> {
    /// `None` if the document has been deleted.
    #[inline(always)]
    pub(super) fn item(self, document: DocId) -> Option<ItemOrd> {
        let item = self.items.get(document)?;
        (item.get() != NO_ITEM && !self.reader.is_deleted(document)).then_some(item)
    }

    /// Starts loading what [`Self::item`] reads.
    #[inline(always)]
    pub(super) fn prefetch(self, document: DocId) {
        self.items.prefetch(document);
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
        if self.items.is_scattered() {
            for &document in documents {
                self.prefetch(document);
            }
        }
        for &document in documents {
            if let Some(item) = self.items.get(document)
                && alive.is_none_or(|alive| alive.is_alive(document))
            {
                items.insert(item);
            }
        }
    }
}

fn read_items(segment: &SegmentReader) -> tantivy::Result<Arc<DocumentItems>> {
    let column = segment.fast_fields().u64(ITEM_NAME)?;
    let item = |document: DocId| column.first(document).map_or(NO_ITEM, |item| item as u32);
    let items: Vec<ItemOrd> = (0..segment.max_doc()).map(item).map(ItemOrd::new).collect();
    Ok(Arc::new(DocumentItems::new(&items)))
}

impl Snapshot {
    /// It shares with `earlier` the items of the segments that they have in common.
    pub(super) fn new(searcher: Searcher, earlier: Option<&Self>) -> tantivy::Result<Self> {
        let mut items = Vec::new();
        for segment in searcher.segment_readers() {
            let mut known = earlier.into_iter().flat_map(|earlier| {
                earlier
                    .searcher
                    .segment_readers()
                    .iter()
                    .zip(&earlier.items)
            });
            match known.find(|(other, _)| other.segment_id() == segment.segment_id()) {
                Some((_, same)) => items.push(Arc::clone(same)),
                None => items.push(read_items(segment)?),
            }
        }
        Ok(Self { searcher, items })
    }

    pub(super) fn segments(&self) -> impl Iterator<Item = Segment<'_>> {
        let both = self.searcher.segment_readers().iter().zip(&self.items);
        both.map(|(reader, items)| Segment { reader, items })
    }

    pub(super) fn bytes(&self) -> usize {
        self.items.iter().map(|items| items.bytes()).sum()
    }
}
