//! Finding the titles and tags that complete what is being typed.

use super::layout::{ITEM_NAME, PREFIX_MARK, SHORT_PREFIX, TAG_WORDS, TITLE};
use super::query::starting_with;
use super::words::{self, Form};
use crate::model::{ItemOrd, Ordinal};
use tantivy::postings::TermInfo;
use tantivy::schema::IndexRecordOption;
use tantivy::{InvertedIndexReader, Searcher};

/// Words of a prefix that count.
const WORDS: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum SuggestionSource {
    Titles,
    Tags,
}

/// The words typed so far, each with whether it is finished.
pub(crate) struct TypedPrefix(Vec<(String, bool)>);

impl TypedPrefix {
    /// `None` if `text` has no words.
    pub(crate) fn new(text: &str) -> Option<Self> {
        let folded = words::fold(text);
        let words = words::telling(&words::split(&folded));
        let open = words.last().is_some_and(|last| {
            last.form == Form::Spaced && !folded.ends_with(char::is_whitespace)
        });
        let typed: Vec<_> = words
            .iter()
            .enumerate()
            .take(WORDS)
            .map(|(at, word)| (word.text.to_owned(), !open || at + 1 < words.len()))
            .collect();
        (!typed.is_empty()).then_some(Self(typed))
    }

    /// Whether `text` has every finished word, and one that starts with the unfinished one.
    pub(crate) fn is_completed_by(&self, text: &str) -> bool {
        let folded = words::fold(text);
        if !self
            .0
            .iter()
            .all(|(typed, _)| folded.contains(typed.as_str()))
        {
            return false;
        }
        let words = words::split(&folded);
        self.0.iter().all(|(typed, finished)| {
            words.iter().any(|word| {
                if *finished {
                    word.text == typed
                } else {
                    word.text.starts_with(typed.as_str())
                }
            })
        })
    }

    fn postings(
        index: &InvertedIndexReader,
        word: &str,
        finished: bool,
    ) -> std::io::Result<Vec<TermInfo>> {
        if finished || word.chars().count() <= SHORT_PREFIX {
            let term = if finished {
                word.to_owned()
            } else {
                format!("{PREFIX_MARK}{word}")
            };
            return Ok(index.terms().get(term)?.into_iter().collect());
        }
        let mut terms = starting_with(index.terms(), word)?;
        Ok(std::iter::from_fn(|| terms.next().map(|(_, info)| info.clone())).collect())
    }

    /// The items that have every typed word. `None` if there are more than `most`.
    pub(super) fn candidates(
        &self,
        searcher: &Searcher,
        of: SuggestionSource,
        most: u64,
    ) -> tantivy::Result<Option<Vec<ItemOrd>>> {
        let size = |terms: &Vec<TermInfo>| {
            terms
                .iter()
                .map(|info| u64::from(info.doc_freq))
                .sum::<u64>()
        };
        let mut plans = Vec::new();
        for segment in searcher.segment_readers() {
            let index = segment.inverted_index(if of == SuggestionSource::Titles {
                TITLE
            } else {
                TAG_WORDS
            })?;
            let mut words = self
                .0
                .iter()
                .map(|(word, finished)| Self::postings(&index, word, *finished))
                .collect::<Result<Vec<_>, _>>()?;
            words.sort_by_key(size);
            plans.push((segment, index, words));
        }
        if self.0.len() == 1
            && plans
                .iter()
                .filter_map(|(_, _, words)| words.first())
                .map(size)
                .sum::<u64>()
                > most
        {
            return Ok(None);
        }
        let mut found = Vec::new();
        for (segment, index, words) in plans
            .iter()
            .filter(|(_, _, words)| words.iter().all(|terms| !terms.is_empty()))
        {
            // One bit for each document that has had every word so far.
            let mut matching = vec![u64::MAX; segment.max_doc().div_ceil(64) as usize];
            for terms in words {
                let mut with_word = vec![0_u64; matching.len()];
                for info in terms {
                    let mut blocks =
                        index.read_block_postings_from_terminfo(info, IndexRecordOption::Basic)?;
                    while !blocks.docs().is_empty() {
                        for &document in blocks.docs() {
                            with_word[document as usize / 64] |= 1 << (document % 64);
                        }
                        blocks.advance();
                    }
                }
                for (all, one) in matching.iter_mut().zip(with_word) {
                    *all &= one;
                }
            }
            let items = segment.fast_fields().u64(ITEM_NAME)?;
            for (first, mut bits) in (0..).step_by(64).zip(matching) {
                while bits != 0 {
                    found.extend(
                        items
                            .first(first + bits.trailing_zeros())
                            .map(|item| ItemOrd::new(item as u32)),
                    );
                    bits &= bits - 1;
                }
            }
        }
        Ok((found.len() as u64 <= most).then_some(found))
    }
}
