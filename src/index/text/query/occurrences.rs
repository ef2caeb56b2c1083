//! Finding a query's words in a text, without the index.

use super::TextQuery;
use super::readings::{Key, Reading};
use super::typed::TypedWord;
use crate::index::text::language::{AND, Form, Gap, Word};
use crate::index::text::likeness::{COMPLETION, EQUIVALENT, EXACT, OTHER_FORM, RESPELLED};
use crate::index::text::postings::Phrase;
use crate::model::Text;
use std::ops::Range;

/// Some words of a text that stand for some typed ones.
pub(super) struct Occurrence {
    /// The places of the typed words.
    pub(super) typed: Range<usize>,
    pub(super) positions: Range<usize>,
    /// Its bytes in the text.
    pub(super) span: Range<usize>,
    pub(super) likeness: f32,
}

/// A query's readings, arranged to be tried on each word of a text.
pub(super) struct Finder {
    /// The places of the readings that start with each stem.
    by_stem: foldhash::HashMap<Text, Vec<usize>>,
    /// Whether a word with each first byte can have one of those stems.
    may_start: [bool; 256],
    /// The places of the readings of words run together, each with its letters.
    joined: Vec<(usize, Text)>,
}

fn first_byte(text: &str) -> usize {
    text.bytes().next().unwrap_or(0).into()
}

impl Finder {
    fn new(query: &TextQuery) -> Self {
        let mut finder = Self {
            by_stem: Default::default(),
            may_start: [!query.analyzer.keeps_first_letter(); 256],
            joined: Vec::new(),
        };
        for (at, reading) in query.readings.iter().enumerate() {
            match &reading.key {
                Key::Word { stem, .. } => finder.add_stem(stem, at),
                Key::Phrase(phrase) => finder.add_stem(&phrase[0].1, at),
                Key::Join(text) | Key::Name(text) | Key::LesserName(text) => {
                    finder.joined.push((at, text.replace(" ", "")));
                }
                // Any completion of the last word is found as such.
                Key::Prefix(..) => {}
            }
        }
        finder
    }

    fn add_stem(&mut self, stem: &Text, reading: usize) {
        self.may_start[first_byte(stem)] = true;
        self.by_stem.entry(stem.clone()).or_default().push(reading);
    }
}

/// How alike two words are that have the same folded text.
fn likeness_as_written(typed: &Word, found: &Word) -> f32 {
    let letters = |word: &Word| word.written.as_ref().unwrap_or(&word.text).replace("'", "");
    if typed.written == found.written {
        EXACT
    } else if letters(typed) == letters(found) {
        EQUIVALENT
    } else if letters(typed) == typed.text {
        RESPELLED
    } else {
        OTHER_FORM
    }
}

/// The last of the first few `words`, if those spell `letters` when they are run together.
fn end_of_join<'w>(words: &'w [Word], letters: &str) -> Option<&'w Word> {
    let mut rest = letters;
    for word in words.iter().filter(|word| word.form != Form::Pair) {
        match rest.strip_prefix(word.text.as_str()) {
            Some("") => return Some(word),
            Some(after) => rest = after,
            // "R&B" is also typed without its sign.
            None if word.text == AND && rest.len() < letters.len() => {}
            None => return None,
        }
    }
    None
}

impl TextQuery {
    /// Every occurrence among `words`, in the order of their starts.
    pub(super) fn occurrences(&self, words: &[Word]) -> Vec<Occurrence> {
        let finder = self.finder.get_or_init(|| Finder::new(self));
        let mut found = Vec::new();
        for (at, word) in words.iter().enumerate() {
            let mut add = |typed: Range<usize>, last: &Word, likeness: f32| {
                found.push(Occurrence {
                    typed,
                    positions: word.position..last.positions().end,
                    span: word.span.start..last.span.end,
                    likeness,
                });
            };
            let may_start = |text: &Text| finder.may_start[first_byte(text)];
            if word.spellings().any(may_start) {
                let stems = self.analyzer.stems_of(word);
                let places = stems.iter().filter_map(|stem| finder.by_stem.get(stem));
                for reading in places.flatten().map(|&place| &self.readings[place]) {
                    if let Some((last, likeness)) = self.read_from(&words[at..], reading) {
                        add(reading.words.clone(), last, likeness);
                    }
                }
            }
            for (place, letters) in &finder.joined {
                let reading = &self.readings[*place];
                if word.form != Form::Pair
                    && let Some(last) = end_of_join(&words[at..], letters)
                    && !self.are_split_as_typed(&words[at..], reading)
                {
                    add(reading.words.clone(), last, reading.likeness);
                }
            }
            if self.is_completion(word) {
                let count = self.typed.words.len();
                add(count - 1..count, word, COMPLETION);
            }
        }
        found
    }

    fn is_completion(&self, word: &Word) -> bool {
        let last = self.typed.words.last();
        last.is_some_and(|it| it.is_prefix && it.is_spelled_by(word))
    }

    /// If so, each of them is judged by itself, with its accents.
    fn are_split_as_typed(&self, words: &[Word], reading: &Reading) -> bool {
        let typed = &self.typed.words[reading.words.clone()];
        let is_same = |(typed, word): (&TypedWord, &Word)| typed.word.text == word.text;
        typed.iter().zip(words).all(is_same)
    }

    /// Tries a reading whose first stem is that of the first of `words`. Returns the last word that
    /// it takes, and how alike they are.
    fn read_from<'w>(&self, words: &'w [Word], reading: &Reading) -> Option<(&'w Word, f32)> {
        let word = words.first()?;
        if let Key::Phrase(phrase) = &reading.key {
            return Some((self.end_of_phrase(words, phrase)?, reading.likeness));
        }
        let Key::Word { spelling, .. } = &reading.key else {
            return None;
        };
        let typed = &self.typed.words[reading.words.start].word;
        let likeness = if word.variants.contains(spelling) {
            reading.likeness * RESPELLED
        } else if *spelling != word.text {
            reading.likeness * OTHER_FORM
        } else if reading.likeness == EXACT {
            likeness_as_written(typed, word)
        } else if word.gap == Gap::Dot && typed.text.strip_prefix('.') == Some(spelling) {
            // "ASP.NET" has `.net`.
            EQUIVALENT
        } else {
            reading.likeness
        };
        Some((word, likeness))
    }

    fn end_of_phrase<'w>(&self, words: &'w [Word], phrase: &Phrase) -> Option<&'w Word> {
        let mut last = words.first()?;
        let start = last.position;
        for (offset, stem) in &phrase[1..] {
            let position = start + offset;
            let so_far = words.iter().take_while(|word| word.position <= position);
            let mut there = so_far.filter(|word| word.position == position);
            last = there.find(|word| self.analyzer.stems_of(word).contains(stem))?;
        }
        Some(last)
    }
}
