//! Finding the titles and tags that complete what is being typed, with no guesses.

use super::language::{self, Language};
use super::layout::{self, TAG_WORDS, TITLE};
use super::postings::{Cursor, keep_in_any};
use super::query::{Typed, TypedWord};
use super::snapshot::{Segment, Snapshot, terms_starting};
use crate::model::{ItemOrd, set_bits};
use std::io;
use tantivy::postings::TermInfo;
use tantivy::schema::{Field, IndexRecordOption};
use tantivy::{DocId, InvertedIndexReader};

/// How many words of a prefix count.
const WORDS: usize = 16;
/// One part in this many of the documents is enough to judge the rest by.
const SAMPLE: u64 = 4;
/// How many documents one word of a bit set stands for.
const BITS: u32 = u64::BITS;

/// What is being completed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum SuggestionSource {
    Titles,
    Tags,
}

impl SuggestionSource {
    pub(super) fn field(self) -> Field {
        match self {
            Self::Titles => TITLE,
            Self::Tags => TAG_WORDS,
        }
    }
}

/// The words typed so far.
pub(crate) struct TypedPrefix(Vec<TypedWord>);

/// The terms of one segment that a typed word stands for.
struct WordTerms(Vec<TermInfo>);

/// What to read of one segment.
struct SegmentPlan<'s> {
    segment: Segment<'s>,
    index: &'s InvertedIndexReader,
    /// The rarest word comes first.
    words: Vec<WordTerms>,
}

impl TypedWord {
    fn terms(&self, index: &InvertedIndexReader) -> io::Result<WordTerms> {
        let dictionary = index.terms();
        let text = &self.word.text;
        let mut terms = Vec::new();
        if !self.is_prefix {
            terms.extend(dictionary.get(text.as_str())?);
        } else if self.is_short_prefix() {
            terms.extend(dictionary.get(layout::prefix_term(text).as_str())?);
        } else {
            let mut stream = terms_starting(index, text)?;
            while stream.advance() {
                terms.push(stream.value().clone());
            }
        }
        Ok(WordTerms(terms))
    }
}

impl WordTerms {
    /// No more documents than this have the word.
    fn documents(&self) -> u64 {
        self.0.iter().map(|info| u64::from(info.doc_freq)).sum()
    }
}

impl SegmentPlan<'_> {
    fn documents(&self) -> u64 {
        self.segment.reader.max_doc().into()
    }

    /// Adds the items of the documents that have every word.
    fn find(&self, found: &mut Vec<ItemOrd>) -> tantivy::Result<()> {
        let Some((rarest, others)) = self.words.split_first() else {
            return Ok(());
        };
        let mut documents = self.list_with(rarest)?;
        for terms in others {
            if documents.is_empty() {
                break;
            }
            self.keep_with(terms, &mut documents)?;
        }
        found.extend(documents.into_iter().filter_map(|it| self.segment.item(it)));
        Ok(())
    }

    /// The documents that have any of `terms`, in order.
    fn list_with(&self, terms: &WordTerms) -> io::Result<Vec<DocId>> {
        let mut documents = Vec::new();
        if let [only] = &terms.0[..] {
            self.cursor(only)?
                .each_block(|block| documents.extend_from_slice(block));
            return Ok(documents);
        }
        for (first, bits) in (0..)
            .step_by(BITS as usize)
            .zip(self.documents_with(terms)?)
        {
            documents.extend(set_bits(bits).map(|bit| first + bit));
        }
        Ok(documents)
    }

    /// Keeps those of the `documents` that have any of `terms`. A few are sought one by one.
    fn keep_with(&self, terms: &WordTerms, documents: &mut Vec<DocId>) -> io::Result<()> {
        let seeks = (documents.len() * terms.0.len()) as u64;
        if seeks < terms.documents() {
            let cursors = terms.0.iter().map(|info| self.cursor(info));
            keep_in_any(documents, &mut cursors.collect::<io::Result<Vec<_>>>()?);
        } else {
            let bits = self.documents_with(terms)?;
            documents.retain(|it| bits[(it / BITS) as usize] & (1 << (it % BITS)) != 0);
        }
        Ok(())
    }

    fn cursor(&self, info: &TermInfo) -> io::Result<Cursor<'static>> {
        Cursor::of_term(self.index, info, IndexRecordOption::Basic)
    }

    /// A bit set of the documents that have any of `terms`.
    fn documents_with(&self, terms: &WordTerms) -> io::Result<Vec<u64>> {
        let mut bits = vec![0_u64; self.segment.reader.max_doc().div_ceil(BITS) as usize];
        for info in &terms.0 {
            self.cursor(info)?.each_block(|documents| {
                for document in documents {
                    bits[(document / BITS) as usize] |= 1 << (document % BITS);
                }
            });
        }
        Ok(bits)
    }
}

impl TypedPrefix {
    /// `None` if `text` has no words, or has phrases or exclusions, which only a search can read.
    pub(crate) fn new(text: &str) -> Option<Self> {
        let mut typed = Typed::parse(text, &Language::new("none").analyzer());
        typed.words.truncate(WORDS);
        (!typed.words.is_empty() && !typed.has_operators()).then_some(Self(typed.words))
    }

    /// Whether `text` has every finished word, and one that starts with the unfinished one.
    pub(crate) fn is_completed_by(&self, text: &str) -> bool {
        // This is much quicker than splitting, and refuses most texts.
        if language::is_plain(text) {
            let lower = text.to_ascii_lowercase();
            if !self
                .0
                .iter()
                .all(|it| lower.contains(it.word.text.as_str()))
            {
                return false;
            }
        }
        let words = language::split(text);
        let is_found = |typed: &TypedWord| words.iter().any(|word| typed.is_spelled_by(word));
        self.0.iter().all(is_found)
    }

    /// The items that have every typed word. `None` if there seem to be more than `most`.
    pub(super) fn candidates(
        &self,
        snapshot: &Snapshot,
        source: SuggestionSource,
        most: u64,
    ) -> tantivy::Result<Option<Vec<ItemOrd>>> {
        let mut plans = Vec::new();
        for segment in snapshot.segments() {
            let index = segment.index(source.field());
            let mut words = Vec::with_capacity(self.0.len());
            for typed in &self.0 {
                words.push(typed.terms(index)?);
            }
            words.sort_by_key(WordTerms::documents);
            plans.push(SegmentPlan {
                segment,
                index,
                words,
            });
        }

        // With one word, the dictionaries tell the number of matches without any being read.
        if self.0.len() == 1 {
            let terms = plans.iter().flat_map(|plan| &plan.words);
            if terms.map(WordTerms::documents).sum::<u64>() > most {
                return Ok(None);
            }
        }
        let mut found = Vec::new();
        let all: u64 = plans.iter().map(SegmentPlan::documents).sum();
        let mut read = 0;
        for plan in &plans {
            plan.find(&mut found)?;
            read += plan.documents();
            // The segments so far may show that there will be too many.
            if found.len() as u64 > most * read.max(all / SAMPLE) / all {
                return Ok(None);
            }
        }
        Ok(Some(found))
    }
}
