//! Reading typed words as fewer or more: `note book` as "notebook", and `antman` as "ant man".

use super::guesses::GUESSES;
use super::readings::{Key, Reader};
use crate::index::text::language::Form;
use crate::index::text::layout::{JOINS, NAME_BYTES, STEMS};
use crate::index::text::likeness::{EQUIVALENT, PART};
use crate::model::Text;
use std::collections::VecDeque;
use std::io;

/// The most typed words that are tried as one.
const MOST_JOINED: usize = 4;
/// How many times the rest of one word is parted again.
const PARTING_STEPS: usize = 12;
/// The fewest letters in each part of an unfinished word that is read as two. With fewer, nearly any
/// word would be.
const SHORTEST_PARTS: [usize; 2] = [3, 2];

fn is_digit(c: char) -> bool {
    c.is_ascii_digit()
}

/// Such a number is never the same as two others run together: 12 is not 1/2.
fn is_short_number(text: &str) -> bool {
    const LONGEST: usize = 4;
    text.len() <= LONGEST && text.chars().all(is_digit)
}

impl Reader<'_> {
    /// Reads all the words as a title's name, however that is split.
    pub(super) fn add_name(&mut self, name: &str) {
        if (1..=NAME_BYTES).contains(&name.len()) && !is_short_number(name) {
            self.add(0..self.typed.len(), Key::Name(name.into()), EQUIVALENT);
            self.add(
                0..self.typed.len(),
                Key::LesserName(name.into()),
                EQUIVALENT,
            );
        }
    }

    /// Reads the words from `first` on as one.
    pub(super) fn add_joins_from(&mut self, first: usize) -> io::Result<()> {
        let mut joined = self.typed[first].word.text.clone();
        let following = self.typed.iter().enumerate().skip(first + 1);
        for (last, next) in following.take(MOST_JOINED - 1) {
            if next.is_quoted || next.word.form != Form::Spaced {
                break;
            }
            if !self.vocabulary().has_word_starting(&joined) {
                break;
            }
            joined.push_str(&next.word.text);
            if is_short_number(&joined) {
                continue;
            }
            if self.lookup.has(STEMS, &self.analyzer.stem(&joined))? {
                self.add_word(first..last + 1, &joined, EQUIVALENT);
            }
            if next.is_unfinished {
                let found = self.vocabulary().starting(&joined);
                self.add_best(first..last + 1, found, |_, _| Some(PART));
            }
        }
        Ok(())
    }

    /// Reads one word as several.
    pub(super) fn add_splits(&mut self, at: usize) -> io::Result<()> {
        let text = &self.typed[at].word.text;
        if is_short_number(text) {
            return Ok(());
        }
        for (first, second) in self.halves(text) {
            self.add_phrase(at, first, second)?;
            if self.typed[at].is_unfinished {
                self.complete_join(at, first, second)?;
            }
        }
        for join in self.partings(text) {
            if self.lookup.has(JOINS, &join)? {
                self.add(at..at + 1, Key::Join(join), EQUIVALENT);
            }
        }
        Ok(())
    }

    /// The ways to part `text` in two, such that the first is a word. The longest of those is first.
    fn halves<'t>(&self, text: &'t str) -> Vec<(&'t str, &'t str)> {
        let middles = text.char_indices().skip(1).map(|(at, _)| text.split_at(at));
        let possible = middles.take_while(|(first, _)| self.vocabulary().has_word_starting(first));
        let is_word = |(first, _): &(&str, &str)| self.vocabulary().documents_with(first) > 0;
        let mut halves: Vec<_> = possible.filter(is_word).collect();
        halves.reverse();
        halves
    }

    /// Reads a word as two of any part of an item, in any of their forms.
    fn add_phrase(&mut self, at: usize, first: &str, second: &str) -> io::Result<()> {
        let is_in_number = |c: char| is_digit(c) || c == '.';
        if first.ends_with(is_in_number) && second.starts_with(is_in_number) {
            return Ok(());
        }
        let second = self.analyzer.stem(second);
        if self.lookup.has(STEMS, &second)? {
            let phrase = vec![(0, self.analyzer.stem(first)), (1, second)];
            self.add(at..at + 1, Key::Phrase(phrase), EQUIVALENT);
        }
        Ok(())
    }

    /// Reads `spiderma` as the start of "spider man".
    fn complete_join(&mut self, at: usize, first: &str, second: &str) -> io::Result<()> {
        let [least_first, least_second] = SHORTEST_PARTS;
        let is_long =
            first.chars().count() >= least_first && second.chars().count() >= least_second;
        if is_long && !first.ends_with(is_digit) && self.vocabulary().has_word_starting(second) {
            let found = self.lookup.pairs_starting(first, second)?;
            for (join, likeness) in found.best(GUESSES, |_, _| Some(PART)) {
                self.add(at..at + 1, Key::Join(join), likeness);
            }
        }
        Ok(())
    }

    /// Ways to spell `text` with the vocabulary's words, as joins: "ab 12 xy" for `ab12xy`. Those with
    /// the fewest words are tried first.
    fn partings(&self, text: &str) -> Vec<Text> {
        let mut partings = Vec::new();
        let mut started = VecDeque::from([(Text::new(), text)]);
        for _ in 0..PARTING_STEPS {
            let Some((start, rest)) = started.pop_front() else {
                break;
            };
            for (first, second) in self.halves(rest) {
                let start = start.clone() + first + " ";
                if self.vocabulary().documents_with(second) > 0 {
                    partings.push(start.clone() + second);
                }
                started.push_back((start, second));
            }
        }
        partings
    }
}
