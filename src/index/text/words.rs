//! Splitting text into words, the same way for items, queries and suggestions.

use std::borrow::Cow;
use tantivy::tokenizer::{Language, RawTokenizer, Stemmer, StopWordFilter, TextAnalyzer};
use unicode_normalization::UnicodeNormalization;
use unicode_normalization::char::is_combining_mark;

/// Longer words are cut to this many bytes.
const WORD_BYTES: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Form {
    /// A word of a script that uses spaces.
    Spaced,
    /// One character of a script that does not.
    Single,
    /// Two such characters in a row. It has the position of the first.
    Pair,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Word<'a> {
    pub(super) text: &'a str,
    pub(super) position: usize,
    pub(super) form: Form,
}

/// Lower case, without accents or compatibility forms. Marks that make other letters are kept.
pub(super) fn fold(text: &str) -> Cow<'_, str> {
    if text.is_ascii() {
        return if text.bytes().any(|byte| byte.is_ascii_uppercase()) {
            text.to_ascii_lowercase().into()
        } else {
            text.into()
        };
    }
    let is_accent = |c: &char| matches!(c, '\u{300}'..='\u{36f}' | '\u{591}'..='\u{5bd}' | '\u{64b}'..='\u{655}' | '\u{ad}' | '\u{200b}'..='\u{200d}' | '\u{fe00}'..='\u{fe0f}');
    let mut folded = String::with_capacity(text.len());
    for c in text
        .nfkd()
        .flat_map(char::to_lowercase)
        .filter(|c| !is_accent(c))
        .nfc()
    {
        match ['ß', 'æ', 'œ', 'ø', 'ł', 'đ', 'ı', 'ς', '’']
            .iter()
            .position(|&letter| letter == c)
        {
            Some(at) => folded.push_str(["ss", "ae", "oe", "o", "l", "d", "i", "σ", "'"][at]),
            None => folded.push(c),
        }
    }
    folded.into()
}

/// For each word of `text` that folding changes by more than its case: its folded form, and its own
/// in lower case.
///
/// Most stemmers need the accents, and a query may come without them, so such a word has two stems.
pub(super) fn accented(text: &str) -> foldhash::HashMap<String, String> {
    if text.is_ascii() {
        return Default::default();
    }
    let lower: String = text.nfkc().collect::<String>().to_lowercase();
    let words = split(&lower)
        .into_iter()
        .filter(|word| word.form == Form::Spaced && !word.text.is_ascii());
    words
        .map(|word| (fold(word.text).into_owned(), word.text.to_owned()))
        .filter(|(plain, own)| plain != own)
        .collect()
}

/// Han, kana, Hangul, Thai, Lao, Burmese and Khmer, and emoji, which people also run together.
fn is_unspaced(c: char) -> bool {
    matches!(c, '\u{e00}'..='\u{eff}' | '\u{1000}'..='\u{109f}' | '\u{1780}'..='\u{17ff}' | '\u{3005}' | '\u{3041}'..='\u{30fa}' | '\u{30fc}'..='\u{30ff}' | '\u{3400}'..='\u{9fff}'
        | '\u{ac00}'..='\u{d7af}' | '\u{2600}'..='\u{27bf}' | '\u{1f300}'..='\u{1faff}' | '\u{20000}'..='\u{323af}')
}

fn is_spaced(c: char) -> bool {
    if c.is_ascii() {
        c.is_ascii_alphanumeric()
    } else {
        !is_unspaced(c) && (c.is_alphanumeric() || is_combining_mark(c))
    }
}

/// The words of folded text, in order.
pub(super) fn split(folded: &str) -> Vec<Word<'_>> {
    let mut words = Vec::new();
    let mut rest = folded;
    let mut position = 0;
    while let Some(first) = rest.chars().next() {
        let mut len = first.len_utf8();
        if is_spaced(first) {
            len = rest.find(|c| !is_spaced(c)).unwrap_or(rest.len());
            words.push(Word {
                text: &rest[..rest.floor_char_boundary(len.min(WORD_BYTES))],
                position,
                form: Form::Spaced,
            });
            position += 1;
        } else if is_unspaced(first) {
            words.push(Word {
                text: &rest[..len],
                position,
                form: Form::Single,
            });
            let second = rest[len..].chars().next().filter(|&c| is_unspaced(c));
            words.extend(second.map(|second| Word {
                text: &rest[..len + second.len_utf8()],
                position,
                form: Form::Pair,
            }));
            position += 1;
        }
        rest = &rest[len..];
    }
    words
}

/// The words that a query must find: pairs where there are any, since they say more than single
/// characters.
pub(super) fn telling<'a>(words: &[Word<'a>]) -> Vec<Word<'a>> {
    let paired = |at: Option<usize>| {
        at.and_then(|at| words.get(at))
            .is_some_and(|word| word.form == Form::Pair)
    };
    (0..words.len())
        .filter(|&at| {
            words[at].form != Form::Single || !(paired(Some(at + 1)) || paired(at.checked_sub(1)))
        })
        .map(|at| words[at])
        .collect()
}

/// What is particular to one language.
#[derive(Clone)]
pub(super) struct Analyzer {
    stemmer: Option<TextAnalyzer>,
    stop_words: Option<TextAnalyzer>,
}

fn first_token(analyzer: &mut TextAnalyzer, word: &str) -> Option<String> {
    analyzer
        .token_stream(word)
        .next()
        .map(|token| token.text.clone())
}

impl Analyzer {
    pub(super) fn new(name: &str) -> Self {
        use Language::*;
        let all = [
            Arabic, Danish, Dutch, English, Finnish, French, German, Greek, Hungarian, Italian,
            Norwegian, Portuguese, Romanian, Russian, Spanish, Swedish, Tamil, Turkish,
        ];
        let language = all
            .into_iter()
            .find(|language| format!("{language:?}").eq_ignore_ascii_case(name));
        let whole = || TextAnalyzer::builder(RawTokenizer::default());
        Self {
            stemmer: language.map(|language| whole().filter(Stemmer::new(language)).build()),
            stop_words: language
                .and_then(StopWordFilter::new)
                .map(|filter| whole().filter(filter).build()),
        }
    }

    pub(super) fn stem(&mut self, word: &str) -> String {
        self.stemmer
            .as_mut()
            .and_then(|stemmer| first_token(stemmer, word))
            .filter(|stem| !stem.is_empty())
            .map(|stem| {
                if stem.is_ascii() {
                    stem
                } else {
                    fold(&stem).into_owned()
                }
            })
            .unwrap_or_else(|| fold(word).into_owned())
    }

    pub(super) fn is_stop_word(&mut self, word: &str) -> bool {
        self.stop_words
            .as_mut()
            .is_some_and(|filter| first_token(filter, word).is_none())
    }
}
