//! The text index as of one commit, with the item and the length of each document.

use super::documents::DocumentItems;
use super::layout::{ITEM_NAME, STEMS};
use super::vocabulary::Vocabulary;
use crate::lockfree::prefetch;
use crate::model::{ItemMask, ItemOrd, Ordinal};
use std::io;
use std::sync::Arc;
use tantivy::fieldnorm::FieldNormReader;
use tantivy::query::Bm25StatisticsProvider;
use tantivy::schema::Field;
use tantivy::termdict::TermStreamer;
use tantivy::{DocId, InvertedIndexReader, Searcher, SegmentReader};

/// Stands for a document that names no item. No item has this ordinal.
const NO_ITEM: u32 = u32::MAX;
/// BM25's usual constants: how soon repeats of a word stop adding, and how much length matters.
const K1: f32 = 1.2;
const B: f32 = 0.75;

/// For each code of a length, how often a document of that length needs a term to get half of what
/// the term can add.
type HalfFrequencies = [f32; 256];

pub(super) struct Snapshot {
    pub(super) searcher: Searcher,
    pub(super) vocabulary: Vocabulary,
    /// One for each segment.
    documents: Vec<Arc<Documents>>,
    half_frequencies: HalfFrequencies,
}

/// What a search reads of each document that it scores.
struct Documents {
    items: DocumentItems,
    /// tantivy's code for each one's length. Its own reader cannot load them ahead.
    lengths: Vec<u8>,
    /// One for each field. tantivy hands these out under a lock.
    indexes: Vec<Arc<InvertedIndexReader>>,
}

/// One segment of a snapshot.
#[derive(Clone, Copy)]
pub(super) struct Segment<'s> {
    /// Its place among the snapshot's segments.
    pub(super) number: usize,
    pub(super) reader: &'s SegmentReader,
    items: &'s DocumentItems,
    lengths: &'s [u8],
    indexes: &'s [Arc<InvertedIndexReader>],
    half_frequencies: &'s HalfFrequencies,
}

impl<'s> Segment<'s> {
    pub(super) fn index(self, field: Field) -> &'s InvertedIndexReader {
        &self.indexes[field.field_id() as usize]
    }

    /// `None` if the document has been deleted.
    #[inline(always)]
    pub(super) fn item(self, document: DocId) -> Option<ItemOrd> {
        let item = self.items.get(document)?;
        (item.get() != NO_ITEM && !self.reader.is_deleted(document)).then_some(item)
    }

    /// From 0 to 1: how much of a term's weight BM25 gives a document that has it so often.
    #[inline(always)]
    pub(super) fn saturation(self, document: DocId, frequency: u32) -> f32 {
        let length = self.lengths.get(document as usize).copied().unwrap_or(0);
        let frequency = frequency as f32;
        frequency / (frequency + self.half_frequencies[usize::from(length)])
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

/// The terms of `index` that start with `prefix`.
pub(super) fn terms_starting<'i>(
    index: &'i InvertedIndexReader,
    prefix: &str,
) -> io::Result<TermStreamer<'i>> {
    // No UTF-8 text has this byte.
    let end = [prefix.as_bytes(), &[0xff]].concat();
    index.terms().range().ge(prefix).lt(end).into_stream()
}

impl Documents {
    fn read(segment: &SegmentReader) -> tantivy::Result<Self> {
        let column = segment.fast_fields().u64(ITEM_NAME)?;
        let item = |document: DocId| column.first(document).map_or(NO_ITEM, |item| item as u32);
        let items: Vec<ItemOrd> = (0..segment.max_doc()).map(item).map(ItemOrd::new).collect();
        let lengths = segment.get_fieldnorms_reader(STEMS)?;
        let length = |document: DocId| lengths.fieldnorm_id(document);
        let fields = segment.schema().fields();
        let indexes = fields.map(|(field, _)| segment.inverted_index(field));
        Ok(Self {
            indexes: indexes.collect::<tantivy::Result<_>>()?,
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
        let words = searcher.total_num_tokens(STEMS)?.max(1);
        let mean_length = words as f32 / searcher.total_num_docs()?.max(1) as f32;
        let half_frequencies = std::array::from_fn(|code| {
            let length = FieldNormReader::id_to_fieldnorm(code as u8) as f32;
            K1 * (1.0 - B + B * length / mean_length)
        });
        Ok(Self {
            vocabulary: Vocabulary::new(&searcher, earlier.map(|it| &it.vocabulary))?,
            searcher,
            documents,
            half_frequencies,
        })
    }

    pub(super) fn segment(&self, number: usize) -> Segment<'_> {
        let documents = &self.documents[number];
        Segment {
            number,
            reader: &self.searcher.segment_readers()[number],
            items: &documents.items,
            lengths: &documents.lengths,
            indexes: &documents.indexes,
            half_frequencies: &self.half_frequencies,
        }
    }

    pub(super) fn segments(&self) -> impl Iterator<Item = Segment<'_>> {
        (0..self.documents.len()).map(|number| self.segment(number))
    }

    /// BM25's inverse document frequency, for a term that so many `documents` have.
    pub(super) fn rarity(&self, documents: u64) -> f32 {
        let all: u64 = self
            .documents
            .iter()
            .map(|it| it.lengths.len() as u64)
            .sum();
        let others = all.saturating_sub(documents);
        ((others as f32 + 0.5) / (documents as f32 + 0.5)).ln_1p()
    }

    pub(super) fn bytes(&self) -> usize {
        let bytes = |documents: &Arc<Documents>| documents.items.bytes() + documents.lengths.len();
        self.documents.iter().map(bytes).sum::<usize>() + self.vocabulary.bytes()
    }
}
