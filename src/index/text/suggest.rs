//! Finding the titles and tags that complete what is being typed.

use super::layout::{ITEM_NAME, PREFIX_MARK, SHORT_PREFIX, TAG_WORDS, TITLE};
use super::query::starting_with;
use super::words::{self, Form};
use crate::model::{ItemOrd, Ordinal};
use std::sync::Arc;
use tantivy::postings::TermInfo;
use tantivy::schema::IndexRecordOption;
use tantivy::{InvertedIndexReader, Searcher, SegmentReader};

/// How many words of a prefix count.
const WORDS: usize = 16;
/// How many documents one word of a bit set stands for.
const BITS: u32 = u64::BITS;

/// What is being completed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum SuggestionSource {
    Titles,
    Tags,
}

/// The words typed so far.
pub(crate) struct TypedPrefix(Vec<TypedWord>);

struct TypedWord {
    text: String,
    /// The last word is not, unless a space follows it.
    is_finished: bool,
}

/// The terms of one segment that a typed word stands for.
struct WordTerms(Vec<TermInfo>);

/// What to read of one segment.
struct SegmentPlan<'s> {
    segment: &'s SegmentReader,
    index: Arc<InvertedIndexReader>,
    /// The rarest word comes first.
    words: Vec<WordTerms>,
}

impl TypedWord {
    fn matches(&self, word: &str) -> bool {
        if self.is_finished {
            word == self.text
        } else {
            word.starts_with(&self.text)
        }
    }

    fn terms(&self, index: &InvertedIndexReader) -> std::io::Result<WordTerms> {
        let dictionary = index.terms();
        let mut terms = Vec::new();
        if self.is_finished {
            terms.extend(dictionary.get(&self.text)?);
        } else if self.text.chars().count() <= SHORT_PREFIX {
            terms.extend(dictionary.get(format!("{PREFIX_MARK}{}", self.text))?);
        } else {
            let mut stream = starting_with(dictionary, &self.text)?;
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
    /// Adds the items of the documents that have every word.
    fn find(&self, found: &mut Vec<ItemOrd>) -> tantivy::Result<()> {
        if self.words.iter().any(|terms| terms.0.is_empty()) {
            return Ok(());
        }
        // One bit for each document that has had every word so far.
        let mut matching = vec![u64::MAX; self.segment.max_doc().div_ceil(BITS) as usize];
        for terms in &self.words {
            let with_word = self.documents_with(terms, matching.len())?;
            for (all, one) in matching.iter_mut().zip(with_word) {
                *all &= one;
            }
        }
        let items = self.segment.fast_fields().u64(ITEM_NAME)?;
        for (first, mut bits) in (0..).step_by(BITS as usize).zip(matching) {
            while bits != 0 {
                if let Some(item) = items.first(first + bits.trailing_zeros()) {
                    found.push(ItemOrd::new(item as u32));
                }
                // Clears the lowest bit.
                bits &= bits - 1;
            }
        }
        Ok(())
    }

    /// A bit set, `len` words long, of the documents that have any of `terms`.
    fn documents_with(&self, terms: &WordTerms, len: usize) -> std::io::Result<Vec<u64>> {
        let mut bits = vec![0_u64; len];
        for info in &terms.0 {
            let mut blocks = self
                .index
                .read_block_postings_from_terminfo(info, IndexRecordOption::Basic)?;
            while !blocks.docs().is_empty() {
                for &document in blocks.docs() {
                    bits[(document / BITS) as usize] |= 1 << (document % BITS);
                }
                blocks.advance();
            }
        }
        Ok(bits)
    }
}

impl TypedPrefix {
    /// `None` if `text` has no words.
    pub(crate) fn new(text: &str) -> Option<Self> {
        let folded = words::fold(text);
        let words = words::query_words(&words::split(&folded));
        let last = words.last()?;
        let is_last_finished = last.form != Form::Spaced || folded.ends_with(char::is_whitespace);
        let typed = words
            .iter()
            .enumerate()
            .take(WORDS)
            .map(|(at, word)| TypedWord {
                text: word.text.to_owned(),
                is_finished: is_last_finished || at + 1 < words.len(),
            });
        Some(Self(typed.collect()))
    }

    /// Whether `text` has every finished word, and one that starts with the unfinished one.
    pub(crate) fn is_completed_by(&self, text: &str) -> bool {
        let folded = words::fold(text);
        // This is much quicker than splitting, and refuses most texts.
        if !self.0.iter().all(|typed| folded.contains(&typed.text)) {
            return false;
        }
        let words = words::split(&folded);
        self.0
            .iter()
            .all(|typed| words.iter().any(|word| typed.matches(word.text)))
    }

    /// The items that have every typed word. `None` if there are more than `most`.
    pub(super) fn candidates(
        &self,
        searcher: &Searcher,
        source: SuggestionSource,
        most: u64,
    ) -> tantivy::Result<Option<Vec<ItemOrd>>> {
        let field = match source {
            SuggestionSource::Titles => TITLE,
            SuggestionSource::Tags => TAG_WORDS,
        };
        let mut plans = Vec::new();
        for segment in searcher.segment_readers() {
            let index = segment.inverted_index(field)?;
            let mut words = Vec::with_capacity(self.0.len());
            for typed in &self.0 {
                words.push(typed.terms(&index)?);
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
        for plan in &plans {
            plan.find(&mut found)?;
        }
        Ok((found.len() as u64 <= most).then_some(found))
    }
}
