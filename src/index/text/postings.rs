//! The documents that have a term or a phrase, and reading them in order.

use super::layout::STEMS;
use super::snapshot::{Segment, Snapshot};
use crate::model::{ItemMask, Text};
use std::io;
use std::rc::Rc;
use tantivy::postings::{BlockSegmentPostings, SegmentPostings, TermInfo};
use tantivy::query::{EnableScoring, PhraseQuery, Query};
use tantivy::schema::{Field, IndexRecordOption};
use tantivy::{DocId, InvertedIndexReader, TERMINATED, Term};

/// The stems of a phrase, each with its position.
pub(super) type Phrase = Vec<(usize, Text)>;

/// Where some documents are in each segment of a snapshot. A query needs that several times, and
/// looks it up once.
pub(super) enum Postings {
    Term(Field, Vec<Option<TermInfo>>),
    /// Those of a phrase, which have been worked out.
    Listed(Vec<Vec<DocId>>),
}

impl Postings {
    pub(super) fn of_term(snapshot: &Snapshot, field: Field, term: &str) -> io::Result<Self> {
        let find = |segment: Segment<'_>| segment.index(field).terms().get(term);
        let by_segment = snapshot.segments().map(find).collect::<io::Result<_>>()?;
        Ok(Self::Term(field, by_segment))
    }

    /// The phrase must not be empty.
    pub(super) fn of_phrase(snapshot: &Snapshot, phrase: &Phrase) -> tantivy::Result<Self> {
        if let [(_, only)] = &phrase[..] {
            return Ok(Self::of_term(snapshot, STEMS, only)?);
        }
        let term = |(at, stem): &(usize, Text)| (*at, Term::from_field_text(STEMS, stem));
        let query = PhraseQuery::new_with_offset(phrase.iter().map(term).collect());
        let weight = query.weight(EnableScoring::disabled_from_searcher(&snapshot.searcher))?;
        let mut by_segment = Vec::new();
        for segment in snapshot.segments() {
            let mut all = Vec::new();
            weight.for_each_no_score(segment.reader, &mut |some| all.extend_from_slice(some))?;
            by_segment.push(all);
        }
        Ok(Self::Listed(by_segment))
    }

    /// Those of the documents that are also among any of `others`.
    pub(super) fn also_in(&self, others: &[Rc<Self>], snapshot: &Snapshot) -> io::Result<Self> {
        let detail = IndexRecordOption::Basic;
        let mut by_segment = Vec::new();
        for segment in snapshot.segments() {
            let mut documents = Vec::new();
            if let Some(cursor) = self.cursor(segment, detail)? {
                cursor.each_block(|block| documents.extend_from_slice(block));
            }
            let mut cursors = Vec::new();
            for other in others.iter().filter(|_| !documents.is_empty()) {
                cursors.extend(other.cursor(segment, detail)?);
            }
            keep_in_any(&mut documents, &mut cursors);
            by_segment.push(documents);
        }
        Ok(Self::Listed(by_segment))
    }

    /// How many documents there are, deleted ones included.
    pub(super) fn documents(&self) -> u64 {
        match self {
            Self::Term(_, infos) => infos
                .iter()
                .flatten()
                .map(|it| u64::from(it.doc_freq))
                .sum(),
            Self::Listed(lists) => lists.iter().map(|list| list.len() as u64).sum(),
        }
    }

    /// `None` if `segment`, which must be of the same snapshot, has none of them.
    pub(super) fn cursor(
        &self,
        segment: Segment<'_>,
        detail: IndexRecordOption,
    ) -> io::Result<Option<Cursor<'_>>> {
        match self {
            Self::Term(field, infos) => {
                let index = segment.index(*field);
                let open = |info| Cursor::of_term(index, info, detail);
                infos[segment.number].as_ref().map(open).transpose()
            }
            Self::Listed(lists) => Ok(Some(Cursor::new(Source::Listed(&lists[segment.number])))),
        }
    }

    /// `None` unless these are of a stem that `segment` has.
    pub(super) fn positions(&self, segment: Segment<'_>) -> io::Result<Option<SegmentPostings>> {
        let Self::Term(STEMS, infos) = self else {
            return Ok(None);
        };
        let index = segment.index(STEMS);
        let detail = IndexRecordOption::WithFreqsAndPositions;
        let read = |info| index.read_postings_from_terminfo(info, detail);
        infos[segment.number].as_ref().map(read).transpose()
    }

    /// Adds the items of the documents to `items`.
    pub(super) fn mark(&self, snapshot: &Snapshot, items: &mut ItemMask) -> io::Result<()> {
        for segment in snapshot.segments() {
            if let Some(cursor) = self.cursor(segment, IndexRecordOption::Basic)? {
                cursor.each_block(|documents| segment.mark(documents, items));
            }
        }
        Ok(())
    }
}

/// Keeps those of the `documents`, which are in order, that any of the `cursors` has.
pub(super) fn keep_in_any(documents: &mut Vec<DocId>, cursors: &mut [Cursor<'_>]) {
    documents.retain(|&it| {
        cursors
            .iter_mut()
            .any(|cursor| cursor.frequency_in(it).is_some())
    });
}

enum Source<'p> {
    Blocks(Box<BlockSegmentPostings>),
    /// One block.
    Listed(&'p [DocId]),
}

impl Source<'_> {
    /// Empty after the last.
    #[inline]
    fn block(&self) -> &[DocId] {
        match self {
            Self::Blocks(blocks) => blocks.docs(),
            Self::Listed(documents) => documents,
        }
    }

    /// It is 1 in a field that keeps no frequencies.
    #[inline]
    fn frequency(&self, at: usize) -> u32 {
        match self {
            Self::Blocks(blocks) => blocks.freq(at),
            Self::Listed(_) => 1,
        }
    }

    fn advance(&mut self) {
        match self {
            Self::Blocks(blocks) => blocks.advance(),
            Self::Listed(documents) => *documents = &[],
        }
    }
}

/// A place among the documents of one segment.
pub(super) struct Cursor<'p> {
    source: Source<'p>,
    /// The place in the current block.
    at: usize,
    /// Whether what is read of that block's documents has been prefetched.
    is_block_loading: bool,
}

impl<'p> Cursor<'p> {
    fn new(source: Source<'p>) -> Self {
        Self {
            source,
            at: 0,
            is_block_loading: false,
        }
    }

    pub(super) fn of_term(
        index: &InvertedIndexReader,
        info: &TermInfo,
        detail: IndexRecordOption,
    ) -> io::Result<Self> {
        let blocks = index.read_block_postings_from_terminfo(info, detail)?;
        Ok(Self::new(Source::Blocks(Box::new(blocks))))
    }

    #[inline]
    pub(super) fn each_block(mut self, mut visit: impl FnMut(&[DocId])) {
        while !self.source.block().is_empty() {
            visit(self.source.block());
            self.source.advance();
        }
    }

    #[inline]
    pub(super) fn document(&self) -> DocId {
        let block = self.source.block();
        block.get(self.at).copied().unwrap_or(TERMINATED)
    }

    /// Gives `visit` each document before `end`, with how often it has the term.
    #[inline]
    pub(super) fn read_until(
        &mut self,
        segment: Segment<'_>,
        end: DocId,
        mut visit: impl FnMut(DocId, u32),
    ) {
        loop {
            let documents = self.source.block();
            if !self.is_block_loading {
                segment.prefetch(documents);
                self.is_block_loading = true;
            }
            while let Some(&document) = documents.get(self.at) {
                if document >= end {
                    return;
                }
                visit(document, self.source.frequency(self.at));
                self.at += 1;
            }
            if documents.is_empty() {
                return;
            }
            self.source.advance();
            self.at = 0;
            self.is_block_loading = false;
        }
    }

    /// How often `document` has the term. It must not be before one that has been asked about.
    #[inline]
    pub(super) fn frequency_in(&mut self, document: DocId) -> Option<u32> {
        if self.document() < document {
            self.at = match &mut self.source {
                Source::Blocks(blocks) => blocks.seek(document),
                Source::Listed(documents) => documents.partition_point(|&it| it < document),
            };
        }
        (self.document() == document).then(|| self.source.frequency(self.at))
    }
}
