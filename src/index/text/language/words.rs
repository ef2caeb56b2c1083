//! Splitting text into words, the same way for items, queries and suggestions.
//!
//! Unicode's word boundaries keep `example.org` and `my_notes` whole, and drop the signs of `c++`.
//! So these rules are our own, over Unicode's classes of characters.

use super::fold::{Folded, fold_case};
use super::variants::variants;
use crate::model::Text;
use icu_properties::props::{ExtendedPictographic, LineBreak, RegionalIndicator, Script};
use icu_properties::{CodePointMapData, CodePointSetData};
use std::ops::Range;
use unicode_normalization::char::is_combining_mark;

/// Longer words are cut to this many bytes.
const WORD_BYTES: usize = 64;
/// How much of a word is read for the way that it was written.
const WRITTEN_BYTES: usize = 4 * WORD_BYTES;
/// The word that `&` is read as.
pub(crate) const AND: &str = "and";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Form {
    /// A word of a script that uses spaces.
    Spaced,
    /// One character of a script that does not, or an emoji.
    Single,
    /// Two such characters in a row. It has the position of the first.
    Pair,
}

/// What comes between a word and the one before.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Gap {
    /// It is the first.
    Start,
    /// Anything with a space in it.
    Space,
    Dot,
    /// Other punctuation, or nothing.
    Tight,
}

#[derive(Clone, Debug)]
pub(crate) struct Word {
    /// Folded, and without the apostrophes, commas or dots that people leave out.
    pub(crate) text: Text,
    /// In lower case with its accents and apostrophes, if it has any.
    pub(crate) written: Option<Text>,
    /// Other spellings that stand for it.
    pub(crate) variants: Vec<Text>,
    /// Its bytes in the text that it came from.
    pub(crate) span: Range<usize>,
    /// How many words come before it.
    pub(crate) position: usize,
    pub(crate) form: Form,
    pub(crate) gap: Gap,
}

impl Word {
    /// The positions that it takes up.
    pub(crate) fn positions(&self) -> Range<usize> {
        let count = if self.form == Form::Pair { 2 } else { 1 };
        self.position..self.position + count
    }

    /// Its text, and then its variants.
    pub(crate) fn spellings(&self) -> impl Iterator<Item = &Text> {
        std::iter::once(&self.text).chain(&self.variants)
    }

    pub(crate) fn has_digit(&self) -> bool {
        self.text.contains(is_digit)
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Class {
    /// A letter, mark or digit of a script that uses spaces.
    Spaced,
    Unspaced,
    Emoji,
    /// Half of a flag.
    Region,
    Other,
}

#[inline]
fn class(c: char) -> Class {
    if c.is_ascii_alphanumeric() {
        Class::Spaced
    } else if c.is_ascii() {
        Class::Other
    } else {
        class_beyond_ascii(c)
    }
}

fn class_beyond_ascii(c: char) -> Class {
    if CodePointSetData::new::<RegionalIndicator>().contains(c) {
        Class::Region
    } else if CodePointSetData::new::<ExtendedPictographic>().contains(c) || is_dingbat(c) {
        Class::Emoji
    } else if !c.is_alphanumeric() && !is_combining_mark(c) {
        Class::Other
    } else if is_unspaced(c) {
        Class::Unspaced
    } else {
        Class::Spaced
    }
}

/// Such as `★` and `✓`, which people use as they do emoji.
fn is_dingbat(c: char) -> bool {
    ('\u{2600}'..='\u{27bf}').contains(&c)
}

/// Korean has spaces, but runs its nouns and their particles together.
fn is_unspaced(c: char) -> bool {
    const LONG_VOWEL: char = 'ー';
    let script = CodePointMapData::<Script>::new().get(c);
    let needs_dictionary = CodePointMapData::<LineBreak>::new().get(c) == LineBreak::ComplexContext;
    let scripts = [
        Script::Han,
        Script::Hiragana,
        Script::Katakana,
        Script::Hangul,
    ];
    scripts.contains(&script) || needs_dictionary || c == LONG_VOWEL
}

/// Folded text has no other digits than these.
pub(crate) fn is_digit(c: char) -> bool {
    c.is_ascii_digit()
}

fn starts_with(text: &str, wanted: Class) -> bool {
    text.starts_with(|c| class(c) == wanted)
}

/// The letters and digits that `text` starts with.
fn run(text: &str) -> &str {
    let end = text.find(|c| class(c) != Class::Spaced);
    &text[..end.unwrap_or(text.len())]
}

/// Whether `sign` joins two runs into one word, as in `don't`, `3.1`, `10,000` and `u.s`.
fn is_inside_word(before: &str, sign: char, after: &str) -> bool {
    let is_initial = |run: &str| run.chars().count() == 1 && !run.starts_with(is_digit);
    let is_in_number = before.ends_with(is_digit) && after.starts_with(is_digit);
    match sign {
        '\'' => !after.is_empty() && !is_in_number,
        '.' => is_in_number || (is_initial(before) && is_initial(after)),
        ',' => is_in_number && after.bytes().take_while(u8::is_ascii_digit).count() == 3,
        _ => false,
    }
}

/// The length of the word that `text` starts with, with any signs that end a name.
fn word_len(text: &str) -> usize {
    let mut last = run(text);
    let mut len = last.len();
    while let Some(sign) = text[len..].chars().next() {
        let next = run(&text[len + sign.len_utf8()..]);
        if !is_inside_word(last, sign, next) {
            break;
        }
        len += sign.len_utf8() + next.len();
        last = next;
    }
    let rest = &text[len..];
    if rest.starts_with("++") {
        return len + 2;
    }
    // Before another word, as in `a+b` or `page#top`, the sign only parts the two.
    let after_sign = rest.strip_prefix(['+', '#']);
    len + usize::from(after_sign.is_some_and(|after| !starts_with(after, Class::Spaced)))
}

/// A word without the signs that people leave out. Dots stay in a number, and at the start.
fn bare(word: &str) -> Text {
    if !word.contains(['\'', ',', '.']) {
        return word.into();
    }
    let has_digit = word.contains(is_digit);
    let is_kept = |&(at, c): &(usize, char)| match c {
        '\'' | ',' => false,
        '.' => at == 0 || has_digit,
        _ => true,
    };
    word.char_indices()
        .filter(is_kept)
        .map(|(_, c)| c)
        .collect()
}

/// Makes the words of one text.
struct Splitter<'t> {
    original: &'t str,
    folded: &'t Folded,
    words: Vec<Word>,
    position: usize,
    /// Where the last word ended in the folded text.
    end: usize,
}

impl Splitter<'_> {
    /// Adds any words that start with `first`, which is `at` in the folded text. Returns how many
    /// bytes it has dealt with.
    fn read(&mut self, at: usize, first: char) -> usize {
        let folded = &self.folded.text;
        let one = first.len_utf8();
        let after = &folded[at + one..];
        let two = || one + after.chars().next().map_or(0, char::len_utf8);
        match class(first) {
            Class::Spaced => self.add(at, word_len(&folded[at..]), Form::Spaced),
            Class::Unspaced => {
                self.add(at, one, Form::Single);
                if starts_with(after, Class::Unspaced) {
                    self.add(at, two(), Form::Pair);
                }
                one
            }
            Class::Region if starts_with(after, Class::Region) => self.add(at, two(), Form::Single),
            Class::Region | Class::Emoji => self.add(at, one, Form::Single),
            Class::Other if first == '&' => self.add(at, one, Form::Spaced),
            Class::Other if first == '.' && is_dot_of_name(&folded[..at], after) => {
                self.add(at, one + word_len(after), Form::Spaced)
            }
            Class::Other => one,
        }
    }

    /// Adds the word of `len` bytes, and returns that length.
    fn add(&mut self, at: usize, len: usize, form: Form) -> usize {
        let whole = &self.folded.text[at..at + len];
        let folded = &whole[..whole.floor_char_boundary(WORD_BYTES)];
        let text = if folded == "&" {
            AND.into()
        } else {
            bare(folded)
        };
        let span = self.folded.origin(at..at + folded.len());
        let written = written(&self.original[span.clone()], &text, form);
        let gap = self.gap_before(at);
        if form != Form::Pair {
            self.position += 1;
            self.end = at + len;
        }
        self.words.push(Word {
            variants: variants(folded, &text, written.as_deref()),
            text,
            written,
            span,
            position: self.position - 1,
            form,
            gap,
        });
        len
    }

    fn gap_before(&self, at: usize) -> Gap {
        match &self.folded.text[self.end.min(at)..at] {
            _ if self.words.is_empty() => Gap::Start,
            "." => Gap::Dot,
            between if between.contains(char::is_whitespace) => Gap::Space,
            _ => Gap::Tight,
        }
    }
}

/// Whether the dot between `before` and `after` starts a name, as in `.net`.
fn is_dot_of_name(before: &str, after: &str) -> bool {
    let is_free = |c: char| c.is_whitespace() || matches!(c, '(' | '[' | '/' | '"');
    before.chars().next_back().is_none_or(is_free)
        && after.starts_with(|c: char| c.is_ascii_alphabetic())
}

/// See [`Word::written`]. `text` is the word as it is searched.
fn written(original: &str, text: &str, form: Form) -> Option<Text> {
    let is_kana = |c: char| ('ぁ'..='ゖ').contains(&c);
    let may_differ = match form {
        Form::Spaced => !original.is_ascii() || original.contains('\''),
        Form::Single | Form::Pair => text.contains(is_kana),
    };
    if !may_differ {
        return None;
    }
    let is_kept = |&c: &char| class(c) != Class::Other || c == '\'' || text.contains(c);
    // A word's grapheme cluster can be as long as the text.
    let lower = fold_case(&original[..original.floor_char_boundary(WRITTEN_BYTES)]);
    let written: Text = lower.chars().filter(is_kept).take(WORD_BYTES).collect();
    (written != text && !written.is_empty()).then_some(written)
}

/// Whether each of the words of `text` is a part of it, apart from its case.
pub(crate) fn is_plain(text: &str) -> bool {
    let is_plain = |byte: u8| byte.is_ascii() && !matches!(byte, b'\'' | b'.' | b',' | b'&');
    text.bytes().all(is_plain)
}

/// The words of `text`, in order.
pub(crate) fn split(text: &str) -> Vec<Word> {
    let folded = Folded::new(text);
    let mut splitter = Splitter {
        original: text,
        folded: &folded,
        words: Vec::with_capacity(text.len() / 5 + 1),
        position: 0,
        end: 0,
    };
    let mut at = 0;
    while let Some(first) = folded.text[at..].chars().next() {
        at += splitter.read(at, first);
    }
    splitter.words
}

/// The words of `text` that a query must find: pairs where there are any, since they say more than
/// single characters.
pub(crate) fn query_words(text: &str) -> Vec<Word> {
    let words = split(text);
    let is_pair: Vec<bool> = words.iter().map(|word| word.form == Form::Pair).collect();
    let mut kept = Vec::with_capacity(words.len());
    for (at, word) in words.into_iter().enumerate() {
        let is_beside_pair = is_pair.get(at + 1) == Some(&true) || (at > 0 && is_pair[at - 1]);
        if word.form != Form::Single || !is_beside_pair {
            kept.push(word);
        }
    }
    kept
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The words of `text`, each followed by its variants.
    fn shown(text: &str) -> String {
        let show = |word: &Word| word.spellings().cloned().collect::<Vec<_>>().join("|");
        split(text).iter().map(show).collect::<Vec<_>>().join(" ")
    }

    #[test]
    fn signs_stay_in_a_word_only_where_they_make_a_name_or_a_number() {
        let cases = [
            ("C++, C# and F♯", "c++ c# and f#"),
            ("c++11 a+b page#top #1", "c++ 11 a b page top 1"),
            ("Disney+ .NET ASP.NET", "disney+|disney .net|net asp net"),
            ("Wait...what. No.1", "wait what no 1"),
            ("v1.2 3.1.2. 10,000 1,2", "v1.2|1.2 3.1.2 10000 1 2"),
            ("10.000 09.02.2031", "10.000|10000|000 09.02.2031|2031"),
            ("plan_2031-02-09.ods", "plan 2031 02 09 ods"),
            ("S.W.A.T. L.A. Dr.No", "swat la dr no"),
            ("Don’t 'tis dogs' 5'11", "dont tis dogs 5 11"),
            ("baker's l'été", "bakers|baker lete|ete"),
            ("R&B München Søren", "r and b munchen|muenchen soren|soeren"),
            ("Fresh🍋soda⭐ 🇸🇪🇳🇴", "fresh 🍋 soda ⭐ 🇸🇪 🇳🇴"),
            ("東京の CD", "東 東京 京 京の の cd"),
        ];
        for (text, words) in cases {
            assert_eq!(shown(text), words);
        }
    }

    #[test]
    fn a_word_knows_how_and_where_it_was_written() {
        let text = "Ｌ’Été  e.Mail/リ";
        let words = split(text);
        let described: Vec<_> = (words.iter())
            .map(|word| (&text[word.span.clone()], word.written.as_deref(), word.gap))
            .collect();
        let expected = [
            ("Ｌ’Été", Some("l'été"), Gap::Start),
            ("e", None, Gap::Space),
            ("Mail", None, Gap::Dot),
            ("リ", Some("リ"), Gap::Tight),
        ];
        assert_eq!(described, expected);
    }
}
