//! Scoring the documents that have any of some stems, by BM25.
//!
//! This is the MaxScore method, a window of documents at a time. A query has up to ten stems for a
//! word, and titles tie so often that tantivy's own pruning skips little, at a high cost for each
//! document.

use super::layout::STEMS;
use super::postings::StemPostings;
use super::snapshot::Segment;
use crate::lockfree::widest;
use crate::model::{BitList, ItemMask};
use std::rc::Rc;
use tantivy::postings::BlockSegmentPostings;
use tantivy::query::{Bm25StatisticsProvider, Bm25Weight};
use tantivy::schema::IndexRecordOption;
use tantivy::{DocId, Searcher, TERMINATED};

/// How many consecutive documents have their scores added up together.
const WINDOW: usize = if cfg!(test) { 128 } else { 4096 };

struct Stem {
    postings: Rc<StemPostings>,
    weight: Bm25Weight,
    /// No document gets more than this from it.
    most: f64,
}

/// A place among the documents of one segment that have a stem.
struct Cursor<'u> {
    stem: &'u Stem,
    postings: BlockSegmentPostings,
    /// The place in the current block of those.
    at: usize,
    /// Whether what is read of that block's documents has been prefetched.
    is_block_loading: bool,
}

impl Cursor<'_> {
    #[inline]
    fn document(&self) -> DocId {
        self.postings
            .docs()
            .get(self.at)
            .copied()
            .unwrap_or(TERMINATED)
    }

    /// Gives `visit` each document before `end`, with how often it has the stem.
    #[inline]
    fn read_until(&mut self, segment: Segment<'_>, end: DocId, mut visit: impl FnMut(DocId, u32)) {
        loop {
            let documents = self.postings.docs();
            if !self.is_block_loading {
                segment.prefetch(documents);
                self.is_block_loading = true;
            }
            let start = self.at.min(documents.len());
            self.at = start + documents[start..].partition_point(|&document| document < end);
            let frequencies = &self.postings.freqs()[start..];
            for (&document, &frequency) in documents[start..self.at].iter().zip(frequencies) {
                visit(document, frequency);
            }
            if self.at < documents.len() || documents.is_empty() {
                return;
            }
            self.postings.advance();
            self.at = 0;
            self.is_block_loading = false;
        }
    }

    /// How often `document` has the stem. It must not be before one that has been asked about.
    #[inline]
    fn frequency_in(&mut self, document: DocId) -> Option<u32> {
        if self.document() < document {
            self.at = self.postings.seek(document);
        }
        (self.document() == document).then(|| self.postings.freq(self.at))
    }
}

/// Room to add up the scores of one window of documents.
pub(super) struct Window {
    /// All are zero between windows. In double precision, a sum does not depend on the order of its
    /// terms.
    sums: Vec<f64>,
    listed: BitList,
}

impl Default for Window {
    fn default() -> Self {
        Self {
            sums: vec![0.0; WINDOW],
            listed: BitList::new(WINDOW / 64),
        }
    }
}

/// Some stems, from the one that can add least to a score.
pub(super) struct Union(Vec<Stem>);

impl Union {
    /// Each stem comes with what its score is multiplied by.
    pub(super) fn new(
        searcher: &Searcher,
        boosted: Vec<(Rc<StemPostings>, f32)>,
    ) -> tantivy::Result<Self> {
        let documents = searcher.total_num_docs()?;
        let mean_length = searcher.total_num_tokens(STEMS)? as f32 / documents as f32;
        let mut stems = Vec::new();
        for (postings, boost) in boosted {
            let with_stem = postings.documents();
            let weight =
                Bm25Weight::for_one_term_without_explain(with_stem, documents, mean_length);
            let weight = weight.boost_by(boost);
            let most = weight.score(0, u32::MAX).into();
            stems.push(Stem {
                postings,
                weight,
                most,
            });
        }
        stems.sort_by(|a, b| a.most.total_cmp(&b.most));
        Ok(Self(stems))
    }

    fn cursors(&self, segment: Segment<'_>) -> tantivy::Result<Vec<Cursor<'_>>> {
        let mut cursors = Vec::with_capacity(self.0.len());
        for stem in &self.0 {
            let postings = stem.postings.open(segment, IndexRecordOption::WithFreqs)?;
            cursors.extend(postings.map(|postings| Cursor {
                stem,
                postings,
                at: 0,
                is_block_loading: false,
            }));
        }
        Ok(cursors)
    }

    /// Gives `offer` each document that scores above `threshold`, in order, unless its item is not
    /// `within` a mask. `offer` returns the next threshold.
    pub(super) fn score(
        &self,
        segment: Segment<'_>,
        within: Option<&ItemMask>,
        window: &mut Window,
        mut threshold: f32,
        mut offer: impl FnMut(DocId, f32) -> f32,
    ) -> tantivy::Result<()> {
        let mut cursors = self.cursors(segment)?;
        let Window { sums, listed } = window;
        loop {
            let (optional, leading) = split(&mut cursors, threshold);
            let most_optional: f64 = optional.iter().map(|cursor| cursor.stem.most).sum();
            let first = leading.iter().map(Cursor::document).min();
            let Some(first) = first.filter(|&first| first != TERMINATED) else {
                return Ok(());
            };

            let mut matched = [0_u64; WINDOW / 64];
            for cursor in leading {
                let weight = &cursor.stem.weight;
                cursor.read_until(segment, first + WINDOW as u32, |document, frequency| {
                    if within.is_some_and(|within| !segment.is_among(document, within)) {
                        return;
                    }
                    let place = (document - first) as usize % WINDOW;
                    sums[place] += f64::from(weight.score(segment.length(document), frequency));
                    matched[place / 64] |= 1 << (place % 64);
                });
            }
            widest(
                #[inline(always)]
                || listed.set(&matched),
            );
            for &place in listed.places() {
                let document = first + u32::from(place);
                let sum = std::mem::take(&mut sums[usize::from(place)]);
                let needed = f64::from(threshold) - most_optional;
                if let Some(score) = complete(sum, needed, optional, document, segment)
                    && score > threshold
                {
                    threshold = offer(document, score);
                }
            }
        }
    }
}

/// Parts the cursors. The first are optional: together they cannot lift a document over
/// `threshold`, so only the documents of the others need be looked at.
fn split<'c, 'u>(
    cursors: &'c mut [Cursor<'u>],
    threshold: f32,
) -> (&'c mut [Cursor<'u>], &'c mut [Cursor<'u>]) {
    let mut most = 0.0;
    let is_optional = |cursor: &&Cursor<'_>| {
        most += cursor.stem.most;
        most < f64::from(threshold)
    };
    let optional = cursors.iter().take_while(is_optional).count();
    cursors.split_at_mut(optional)
}

/// Adds to a document's `sum` what the `optional` stems give it. `None` as soon as that cannot be
/// enough. The sum must be at least `needed` if each of them is yet to give its most.
#[inline]
fn complete(
    mut sum: f64,
    mut needed: f64,
    optional: &mut [Cursor<'_>],
    document: DocId,
    segment: Segment<'_>,
) -> Option<f32> {
    for cursor in optional.iter_mut().rev() {
        if sum < needed {
            return None;
        }
        if let Some(frequency) = cursor.frequency_in(document) {
            let length = segment.length(document);
            sum += f64::from(cursor.stem.weight.score(length, frequency));
        }
        needed += cursor.stem.most;
    }
    Some(sum as f32)
}

/// Adds to `items` those of a segment that have `stem`.
pub(super) fn mark(
    segment: Segment<'_>,
    stem: &StemPostings,
    items: &mut ItemMask,
) -> tantivy::Result<()> {
    let Some(mut postings) = stem.open(segment, IndexRecordOption::Basic)? else {
        return Ok(());
    };
    while !postings.docs().is_empty() {
        segment.mark(postings.docs(), items);
        postings.advance();
    }
    Ok(())
}
