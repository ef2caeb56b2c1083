//! Finding all the items that match a query, without scoring them.

use super::TextQuery;
use super::unions::Wanted;
use crate::index::text::errors::failed;
use crate::index::text::language::Word;
use crate::index::text::layout::STEMS;
use crate::index::text::likeness::COMPLETION;
use crate::index::text::postings::Phrase;
use crate::model::{ItemMask, Result};

/// Which of the words, apart from stop words, an item must have.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Words {
    /// One of them, or none if the query has a phrase.
    Any,
    Every,
    /// Every one, and none by a guess such as a typo or a compound.
    EverySurely,
}

impl TextQuery {
    /// Those of the first `items` that have the `words`, whatever else the query asks of them.
    pub(crate) fn with_words(&self, items: u32, words: Words) -> Result<ItemMask> {
        let find = || -> tantivy::Result<ItemMask> {
            if words == Words::Any && !self.typed.phrases.is_empty() {
                return Ok(ItemMask::full(items));
            }
            let mut matches = ItemMask::empty(items);
            if words != Words::Any && self.unknown_words() > 0 {
                return Ok(matches);
            }
            for (at, wanted) in self.wanted.iter().enumerate() {
                if words == Words::Any || at == 0 {
                    self.mark_word(wanted, words, &mut matches)?;
                } else {
                    let mut with_word = ItemMask::empty(items);
                    self.mark_word(wanted, words, &mut with_word)?;
                    matches.intersect(&with_word);
                }
            }
            Ok(matches)
        };
        find().map_err(|error| failed(&self.path, error))
    }

    /// Whether [`Words::Every`] may give more than [`Words::EverySurely`].
    pub(crate) fn has_guesses(&self) -> bool {
        self.readings.iter().any(|it| it.likeness < COMPLETION)
    }

    fn mark_word(
        &self,
        wanted: &Wanted,
        words: Words,
        items: &mut ItemMask,
    ) -> tantivy::Result<()> {
        for term in self.terms_of(wanted, words)? {
            // A term with no weight is one form of another.
            if term.weight > 0.0 && (words != Words::EverySurely || term.likeness >= COMPLETION) {
                term.postings.mark(&self.lookup.snapshot, items)?;
            }
        }
        Ok(())
    }

    /// Those of the first `items` that have every phrase. `None` if the query has none.
    pub(crate) fn with_phrases(&self, items: u32) -> Result<Option<ItemMask>> {
        let mut matches: Option<ItemMask> = None;
        for phrase in &self.typed.phrases {
            let mut with_phrase = ItemMask::empty(items);
            self.mark_phrase(phrase, &mut with_phrase)?;
            if let Some(earlier) = &matches {
                with_phrase.intersect(earlier);
            }
            matches = Some(with_phrase);
        }
        Ok(matches)
    }

    /// Those of the first `items` that have something which the query excludes. `None` if it
    /// excludes nothing.
    pub(crate) fn excluded(&self, items: u32) -> Result<Option<ItemMask>> {
        if self.typed.excluded.is_empty() {
            return Ok(None);
        }
        let mut excluded = ItemMask::empty(items);
        for phrase in &self.typed.excluded {
            self.mark_phrase(phrase, &mut excluded)?;
        }
        Ok(Some(excluded))
    }

    fn mark_phrase(&self, words: &[Word], items: &mut ItemMask) -> Result<()> {
        let mut mark = || -> tantivy::Result<()> {
            let mut phrase = Phrase::new();
            for word in words {
                // A stemmer does best with the accents, but then misses what was written without.
                let stem = match self.analyzer.written_stem_of(word) {
                    Some(stem) if self.lookup.has(STEMS, &stem)? => stem,
                    _ => self.analyzer.stem_of(word),
                };
                phrase.push((word.position, stem));
            }
            Ok(self
                .lookup
                .phrase(&phrase)?
                .mark(&self.lookup.snapshot, items)?)
        };
        mark().map_err(|error| failed(&self.path, error))
    }
}
