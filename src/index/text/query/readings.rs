//! The readings of a query: all that an item may have in place of each typed word.

use super::lookup::Lookup;
use super::synonyms::Synonyms;
use super::typed::TypedWord;
use crate::index::text::language::{Analyzer, Form};
use crate::index::text::likeness::{EQUIVALENT, EXACT, RESPELLED};
use crate::index::text::postings::Phrase;
use crate::index::text::vocabulary::Vocabulary;
use crate::model::Text;
use std::io;
use std::ops::Range;
use tantivy::schema::Field;

/// How many words of a query are split, joined, completed and corrected.
const GUESSED_WORDS: usize = 32;

/// What a reading looks for.
#[derive(Clone, PartialEq)]
pub(super) enum Key {
    /// A word, or any other with its stem.
    Word {
        spelling: Text,
        stem: Text,
    },
    /// Any word with this short start, in the title or in the tags, whichever the field has.
    Prefix(Field, Text),
    /// Neighbouring words, as a term of the joins.
    Join(Text),
    /// One of a title's names, with its words run together.
    Name(Text),
    /// The same for a subtitle or another title.
    LesserName(Text),
    Phrase(Phrase),
}

pub(super) struct Reading {
    /// The typed words that it stands for.
    pub(super) words: Range<usize>,
    pub(super) key: Key,
    pub(super) likeness: f32,
}

/// Whether slips are forgiven.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Typos {
    Forgiven,
    Refused,
}

/// What a query is for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Purpose {
    Search,
    /// It need find nothing in texts.
    Suggestions,
}

/// The places of the words that have readings other than their own.
fn loose(typed: &[TypedWord]) -> impl Iterator<Item = usize> {
    (0..typed.len())
        .filter(|&at| !typed[at].is_quoted)
        .take(GUESSED_WORDS)
}

/// Gathers the readings of one query.
pub(super) struct Reader<'q> {
    pub(super) typed: &'q [TypedWord],
    pub(super) analyzer: &'q Analyzer,
    pub(super) lookup: &'q Lookup,
    pub(super) purpose: Purpose,
    pub(super) readings: Vec<Reading>,
    /// Terms of the joins that have two typed words in their order.
    pub(super) pairs: Vec<Text>,
}

impl<'q> Reader<'q> {
    /// Reads `typed` as itself, and as all that says the same.
    pub(super) fn new(
        typed: &'q [TypedWord],
        analyzer: &'q Analyzer,
        lookup: &'q Lookup,
        synonyms: &Synonyms,
        purpose: Purpose,
    ) -> io::Result<Self> {
        let mut reader = Self {
            typed,
            analyzer,
            lookup,
            purpose,
            readings: Vec::new(),
            pairs: Vec::new(),
        };
        for at in 0..typed.len() {
            reader.add_own(at);
        }
        reader.add_synonyms(synonyms);
        for at in loose(typed).filter(|&at| typed[at].word.form == Form::Spaced) {
            let TypedWord {
                word, is_stop_word, ..
            } = &typed[at];
            for same in analyzer.equivalents(&word.text, at > 0 && !is_stop_word) {
                reader.add_word(at..at + 1, &same, EQUIVALENT);
            }
            reader.add_joins_from(at)?;
            if !is_stop_word {
                reader.add_splits(at)?;
            }
        }
        Ok(reader)
    }

    pub(super) fn vocabulary(&self) -> &'q Vocabulary {
        &self.lookup.snapshot.vocabulary
    }

    /// Adds the words that may have been meant.
    pub(super) fn guess(&mut self, typos: Typos) -> io::Result<()> {
        for at in loose(self.typed) {
            let typed = &self.typed[at];
            if typed.word.form != Form::Spaced {
                self.complete_syllable(at);
                continue;
            }
            self.add_pair(at)?;
            if typed.is_stop_word {
                continue;
            }
            self.add_compounds(at);
            if typed.is_prefix {
                self.complete(at);
            } else {
                self.complete_abbreviation(at);
                self.add_codes_starting_with(at);
            }
            if typos == Typos::Forgiven {
                self.correct(at);
            }
        }
        Ok(())
    }

    /// Adds a reading, or raises the likeness of the same one.
    pub(super) fn add(&mut self, words: Range<usize>, key: Key, likeness: f32) {
        let is_same = |it: &&mut Reading| it.words == words && it.key == key;
        match self.readings.iter_mut().find(is_same) {
            Some(same) => same.likeness = same.likeness.max(likeness),
            None => self.readings.push(Reading {
                words,
                key,
                likeness,
            }),
        }
    }

    pub(super) fn add_word(&mut self, words: Range<usize>, spelling: &str, likeness: f32) {
        let key = Key::Word {
            spelling: spelling.into(),
            stem: self.analyzer.stem(spelling),
        };
        self.add(words, key, likeness);
    }

    /// Adds the word itself and its variants.
    fn add_own(&mut self, at: usize) {
        let word = &self.typed[at].word;
        let written_stem = self.analyzer.written_stem_of(word);
        for stem in std::iter::once(self.analyzer.stem_of(word)).chain(written_stem) {
            let spelling = word.text.clone();
            self.add(at..at + 1, Key::Word { spelling, stem }, EXACT);
        }
        // A part of a number is another number.
        let is_part_of_number = |variant: &str| {
            word.has_digit()
                && word.text.split('.').any(|part| part == variant)
                && word.text != variant
        };
        for variant in word.variants.iter().filter(|it| !is_part_of_number(it)) {
            self.add_word(at..at + 1, variant, RESPELLED);
        }
    }
}
