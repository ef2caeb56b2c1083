//! Finding all the items that match a query, without scoring them.

use super::TextQuery;
use super::readings::Key;
use super::unions::Wanted;
use crate::index::text::errors::failed;
use crate::index::text::likeness::COMPLETION;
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
        for words in &self.typed.phrases {
            let phrase = self.lookup.stems_of(words, &self.analyzer);
            let phrase = phrase.map_err(|error| failed(&self.path, error))?;
            let mut with_phrase = self.with_any(&[Key::Phrase(phrase)], items)?;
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
        let keys = Some(&self.excluded).filter(|keys| !keys.is_empty());
        keys.map(|keys| self.with_any(keys, items)).transpose()
    }

    fn with_any(&self, keys: &[Key], items: u32) -> Result<ItemMask> {
        let find = || -> tantivy::Result<ItemMask> {
            let mut found = ItemMask::empty(items);
            for key in keys {
                if let Some(postings) = self.postings_of(key)? {
                    postings.mark(&self.lookup.snapshot, &mut found)?;
                }
            }
            Ok(found)
        };
        find().map_err(|error| failed(&self.path, error))
    }
}
