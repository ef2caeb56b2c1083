//! Finding in the vocabulary the words that a person may have meant: completions, compounds and
//! corrections.

use super::readings::{Key, Reader};
use crate::index::text::language::{Form, hangul, is_digit};
use crate::index::text::layout::{TAG_WORDS, TITLE};
use crate::index::text::likeness::{COMPLETION, ONE_SLIP, OTHER_FORM, PART, TWO_SLIPS};
use crate::index::text::vocabulary::{Extent, Found, MOST_LETTERS, Near, backward};
use crate::model::Text;
use std::io;
use std::ops::{Range, RangeInclusive};

/// How many guesses of each sort are kept for one word.
pub(super) const GUESSES: usize = 8;
/// Hardly any word has this many others near it, so that how common those are plays no part.
const CORRECTIONS: usize = 64;
/// A word by itself has more completions, since no neighbour says which are likely.
const COMPLETIONS_ALONE: usize = 32;
/// After other words, one that is in the vocabulary has fewer, since it is likely finished.
const COMPLETIONS_OF_WORD: usize = 4;
/// In a query of up to this many words, those before the last may be unfinished too. Such a word
/// has the next number of letters, and a completion that is so many times as common.
const MOST_ABBREVIATED: usize = 4;
const SHORTEST_ABBREVIATION: usize = 3;
const COMMONER: u32 = 4;
/// The fewest letters in each part of a compound.
const SHORTEST_PART: usize = 3;
/// The endings of a singular and its plural in some language. Its stemmer says which are.
const NUMBER_ENDINGS: [[&str; 2]; 7] = [
    ["", "n"],
    ["", "er"],
    ["", "s"],
    ["", "es"],
    ["", "e"],
    ["", "en"],
    ["y", "ies"],
];

/// The shortest word in which one slip is forgiven, and the shortest in which two are. A word with
/// a letter fewer than the first may still lack one, or have two swapped.
const LETTERS_FOR_ONE_SLIP: usize = 5;
const LETTERS_FOR_TWO_SLIPS: usize = 8;

/// `None` unless `word`, which an automaton has found near, may be what was meant.
fn slip_likeness(typed: &str, word: &str) -> Option<f32> {
    let letters = typed.chars().count();
    let is_longer = word.chars().count() > letters;
    let is_swap = || strsim::hamming(typed, word) == Ok(2);
    if word.contains(is_digit) || (letters < LETTERS_FOR_ONE_SLIP && !is_longer && !is_swap()) {
        return None;
    }
    match strsim::osa_distance(typed, word) {
        0 => None,
        1 => Some(ONE_SLIP),
        _ => Some(TWO_SLIPS),
    }
}

/// `None` unless `word` has `part` as its end, after enough of something else.
fn part_likeness(part: &str, word: &str) -> Option<f32> {
    let head = word.strip_suffix(part).filter(|head| !head.is_empty())?;
    if head.ends_with(is_digit) != part.starts_with(is_digit) && !head.ends_with('.') {
        return Some(OTHER_FORM);
    }
    let is_word = |text: &str| text.chars().count() >= SHORTEST_PART && !text.contains(is_digit);
    (is_word(head) && is_word(part)).then_some(PART)
}

impl Reader<'_> {
    /// Adds the best few of the words that were `found`, by the likeness that `judge` gives them.
    pub(super) fn add_best(
        &mut self,
        words: Range<usize>,
        found: Found,
        judge: impl Fn(&str, u32) -> Option<f32>,
    ) {
        for (spelling, likeness) in found.best(GUESSES, judge) {
            self.add_word(words.clone(), &spelling, likeness);
        }
    }

    pub(super) fn complete(&mut self, at: usize) {
        let text = &self.typed[at].word.text;
        let is_short = self.typed[at].is_short_prefix();
        if is_short {
            for field in [TITLE, TAG_WORDS] {
                self.add(at..at + 1, Key::Prefix(field, text.clone()), COMPLETION);
            }
        }
        let is_alone = self.typed.iter().filter(|it| !it.is_stop_word).count() == 1;
        let most = match (is_alone, is_short) {
            (true, false) => COMPLETIONS_ALONE,
            (false, _) if self.vocabulary().documents_with(text) > 0 => COMPLETIONS_OF_WORD,
            _ => GUESSES,
        };
        let found = self.vocabulary().starting(text);
        // Beside other words, `t` is not worth finding every "the" for.
        let analyzer = self.analyzer;
        let is_idle = |word: &str| is_short && !is_alone && analyzer.is_listed(word);
        let judge = |word: &str, _| (text != word && !is_idle(word)).then_some(COMPLETION);
        for (spelling, likeness) in found.best(most, judge) {
            self.add_word(at..at + 1, &spelling, likeness);
        }
    }

    /// Reads the first word of `har pot` as "harry".
    pub(super) fn complete_abbreviation(&mut self, at: usize) {
        let word = &self.typed[at].word;
        let is_early = at + 1 < self.typed.len() && self.typed.len() <= MOST_ABBREVIATED;
        if !is_early || word.has_digit() || word.text.chars().count() < SHORTEST_ABBREVIATION {
            return;
        }
        let least = self
            .vocabulary()
            .documents_with(&word.text)
            .saturating_mul(COMMONER);
        let found = self.vocabulary().starting(&word.text);
        self.add_best(at..at + 1, found, |_, documents| {
            (documents > least).then_some(COMPLETION)
        });
    }

    /// Notes a word and the next as a pair. If that is unfinished, completes it from the titles that
    /// have the two together, which finds completions that are rare by themselves.
    pub(super) fn add_pair(&mut self, at: usize) -> io::Result<()> {
        let next = self.typed.get(at + 1);
        let Some(next) = next.filter(|it| it.word.form == Form::Spaced) else {
            return Ok(());
        };
        let first = &self.typed[at].word.text;
        self.pairs
            .push(first.clone() + " " + next.word.text.as_str());
        if !next.is_unfinished || next.is_stop_word {
            return Ok(());
        }
        let found = self.lookup.pairs_starting(first, &next.word.text)?;
        for (pair, likeness) in found.best(GUESSES, |_, _| Some(COMPLETION)) {
            if !next.is_short_prefix() {
                self.add_word(at + 1..at + 2, &pair[first.len() + 1..], likeness);
            }
            self.pairs.push(pair);
        }
        Ok(())
    }

    /// Completes the last Korean syllable of a query.
    pub(super) fn complete_syllable(&mut self, at: usize) {
        let mut letters = self.typed[at].word.text.chars();
        let last = letters.next_back().filter(|_| self.typed[at].is_unfinished);
        let Some(half_typed) = last.and_then(hangul::half_typed) else {
            return;
        };
        let before = letters.next();
        self.add_syllables(at, before, half_typed.grown);
        match (before, half_typed.parted) {
            (Some(_), Some((stays, _))) => self.add_syllables(at, before, stays..=stays),
            (None, Some((stays, next))) => self.add_syllables(at, Some(stays), next),
            (_, None) => {}
        }
    }

    /// Adds the syllables of a `range`, or their pairs with the one `before`.
    fn add_syllables(&mut self, at: usize, before: Option<char>, range: RangeInclusive<char>) {
        let with = |last: &char| before.into_iter().chain([*last]).collect::<String>();
        let first = with(range.start());
        let found = self.vocabulary().between(&first, &with(range.end()));
        let judge = |text: &str, _| (text.len() == first.len()).then_some(COMPLETION);
        for (spelling, likeness) in found.best(COMPLETIONS_ALONE, judge) {
            let stem = spelling.clone();
            self.add(at..at + 1, Key::Word { spelling, stem }, likeness);
        }
    }

    /// Reads `iphone` as "iphone13", `64` as "64gb", and `3.1` as "3.1.2".
    pub(super) fn add_codes_starting_with(&mut self, at: usize) {
        let text = &self.typed[at].word.text;
        let ranges: &[(&str, &str)] = if text.ends_with(is_digit) {
            &[(".", "."), ("a", "z")]
        } else {
            &[("0", "9")]
        };
        for &(first, last) in ranges {
            let found = self
                .vocabulary()
                .between(&(text.clone() + first), &(text.clone() + last));
            self.add_best(at..at + 1, found, |_, _| Some(OTHER_FORM));
        }
    }

    /// Reads `book` as "notebook" or "notebooks", and `450` as "kx450".
    pub(super) fn add_compounds(&mut self, at: usize) {
        let text = &self.typed[at].word.text;
        let stem = self.analyzer.stem(text);
        let is_form = |form: &Text| {
            self.vocabulary().has_word_ending(form) && self.analyzer.stem(form) == stem
        };
        let changes = NUMBER_ENDINGS
            .iter()
            .flat_map(|&[one, many]| [(one, many), (many, one)]);
        let changed =
            changes.filter_map(|(old, new)| Some(Text::from(text.strip_suffix(old)?) + new));
        let mut forms: Vec<Text> = changed.filter(is_form).collect();
        forms.push(text.clone());

        let mut found = Found::default();
        for form in &forms {
            found.append(self.vocabulary().ending(form));
        }
        let analyzer = self.analyzer;
        let judge = |word: &str, _| {
            let (form, likeness) = forms
                .iter()
                .find_map(|it| Some((it, part_likeness(it, word)?)))?;
            // "Packing" has no king in it: its stem ends before that would. A compound's stem may still
            // be a letter shorter than the part's.
            let head = word.len() - form.len();
            (analyzer.stem(word).len() + 1 >= head + stem.len()).then_some(likeness)
        };
        self.add_best(at..at + 1, found, judge);
    }

    /// Adds the words that are a slip or two away. That depends on the word's length alone, and not
    /// on whether any item has the word itself.
    pub(super) fn correct(&mut self, at: usize) {
        let typed = &self.typed[at];
        let text = &typed.word.text;
        let letters = text.chars().count();
        if typed.word.has_digit() || !(LETTERS_FOR_ONE_SLIP - 1..=MOST_LETTERS).contains(&letters) {
            return;
        }
        // Slips in the first half of a word are looked for from its end, and others from its start.
        // So either walk begins with letters that must be right. A swap may cross the middle.
        let half = letters / 2;
        let end = letters - half - 1;
        let (from_start, from_end): (&[usize], &[usize]) = if letters < LETTERS_FOR_TWO_SLIPS {
            (&[half], &[end])
        } else {
            (&[1, half], &[end, end])
        };
        let vocabulary = self.vocabulary();
        let mut found = vocabulary.near(&Near::new(text, from_start, Extent::Whole));
        found.append(vocabulary.near_backward(&Near::new(
            &backward(text),
            from_end,
            Extent::Whole,
        )));
        for (spelling, likeness) in found.best(CORRECTIONS, |word, _| slip_likeness(text, word)) {
            self.add_word(at..at + 1, &spelling, likeness);
        }

        if typed.is_unfinished && letters >= LETTERS_FOR_ONE_SLIP {
            let found = vocabulary.near(&Near::new(text, &[1], Extent::Start));
            let judge = |word: &str, _| (!word.contains(is_digit)).then_some(TWO_SLIPS);
            self.add_best(at..at + 1, found, judge);
        }
    }
}
