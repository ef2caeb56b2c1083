//! Reading typed words as fewer or more: `note book` as "notebook", and `antman` as "ant man".

use super::guesses::GUESSES;
use super::readings::{Key, Purpose, Reader};
use crate::index::text::language::{Form, is_digit};
use crate::index::text::layout::{JOINS, NAME_BYTES, STEMS};
use crate::index::text::likeness::{COMPLETION, EQUIVALENT, PART};
use crate::model::Text;
use std::collections::VecDeque;
use std::io;

/// The most typed words that are tried as one.
const MOST_JOINED: usize = 4;
/// How many times the rest of one word is parted again, and how many of the ways are searched for.
const PARTING_STEPS: usize = 24;
const MOST_PARTINGS: usize = 4;
/// A known word of up to this many bytes is not taken for three others.
const LONGEST_COMMON: usize = 8;
/// The fewest letters in each part of a known word that is read as the start of two. With fewer,
/// nearly any word would be.
const SHORTEST_PARTS: [usize; 2] = [3, 2];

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
            self.add_halves(at, first, second)?;
            if self.typed[at].is_unfinished {
                self.complete_join(at, first, second)?;
            }
        }
        for words in self.partings(text)? {
            let stems = words.iter().map(|word| self.analyzer.stem(word));
            self.add(
                at..at + 1,
                Key::Phrase(stems.enumerate().collect()),
                EQUIVALENT,
            );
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

    /// Reads a word as two, of which the second may have another form.
    fn add_halves(&mut self, at: usize, first: &str, second: &str) -> io::Result<()> {
        let stem = self.analyzer.stem(second);
        if second.starts_with('.') || !self.lookup.has(STEMS, &stem)? {
            return Ok(());
        }
        for form in [second, &stem] {
            self.add(
                at..at + 1,
                Key::Join(Text::from(first) + " " + form),
                EQUIVALENT,
            );
        }
        // Texts have no joins. A phrase takes far longer to find, so it is not tried for a last letter.
        let is_letter = second.chars().count() == 1 && !second.contains(is_digit);
        if self.purpose == Purpose::Search && (!is_letter || first.contains(is_digit)) {
            let phrase = vec![(0, self.analyzer.stem(first)), (1, stem)];
            self.add(at..at + 1, Key::Phrase(phrase), EQUIVALENT);
        }
        Ok(())
    }

    /// Reads `spiderm` as the start of "spider man", and `wh1000` as that of "wh 1000xm4".
    fn complete_join(&mut self, at: usize, first: &str, second: &str) -> io::Result<()> {
        let [least_first, least_second] = SHORTEST_PARTS;
        let is_known = self.vocabulary().documents_with(&self.typed[at].word.text) > 0;
        let is_long = first.chars().count() >= least_first
            && (!is_known || second.chars().count() >= least_second);
        let is_likely = !first.ends_with(is_digit) && (is_long || second.starts_with(is_digit));
        if is_likely && self.vocabulary().has_word_starting(second) {
            let likeness = if is_known { PART } else { COMPLETION };
            let found = self.lookup.pairs_starting(first, second)?;
            for (join, _) in found.best(GUESSES, |_, _| Some(likeness)) {
                self.add(at..at + 1, Key::Join(join), likeness);
            }
        }
        Ok(())
    }

    /// Ways to spell `text` with three or more of the vocabulary's words, those with the fewest first:
    /// "ab 12 xy" for `ab12xy`. Unless it is a code, each two must be neighbours in some title, tag or
    /// field, since nearly any word can be spelled with short ones.
    fn partings<'t>(&self, text: &'t str) -> io::Result<Vec<Vec<&'t str>>> {
        let is_code = text.contains(is_digit);
        let is_common = text.len() <= LONGEST_COMMON && self.vocabulary().documents_with(text) > 0;
        let follows = |words: &[&str], next: &str| match words.last() {
            // A short word that is known may yet be an acronym.
            _ if is_common && !is_code && next.chars().count() > 1 => Ok(false),
            Some(last) if !is_code => self.lookup.has(JOINS, &[last, " ", next].concat()),
            _ => Ok(true),
        };
        let mut partings = Vec::new();
        let mut started = VecDeque::from([(Vec::new(), text)]);
        for _ in 0..PARTING_STEPS {
            let Some((start, rest)) = started.pop_front() else {
                break;
            };
            for (first, second) in self.halves(rest) {
                if !follows(&start, first)? {
                    continue;
                }
                let words = [&start[..], &[first]].concat();
                let is_word = self.vocabulary().documents_with(second) > 0;
                if words.len() > 1 && is_word && follows(&words, second)? {
                    partings.push([&words[..], &[second]].concat());
                }
                started.push_back((words, second));
            }
        }
        partings.truncate(MOST_PARTINGS);
        Ok(partings)
    }
}
