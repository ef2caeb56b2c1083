//! Splitting text into words, the same way for items, queries and suggestions.

use std::borrow::Cow;
use tantivy::tokenizer::{Language, RawTokenizer, Stemmer, StopWordFilter, TextAnalyzer};
use unicode_normalization::UnicodeNormalization;
use unicode_normalization::char::is_combining_mark;

/// Longer words are cut to this many bytes.
const WORD_BYTES: usize = 64;

/// Letters that Unicode does not decompose, and what each is searched as.
const LETTER_FOLDS: [(char, &str); 9] = [
    ('ß', "ss"),
    ('æ', "ae"),
    ('œ', "oe"),
    ('ø', "o"),
    ('ł', "l"),
    ('đ', "d"),
    ('ı', "i"),
    ('ς', "σ"),
    ('’', "'"),
];

/// For the folded form of a word, the word with its accents, in lower case.
pub(super) type Accented = foldhash::HashMap<String, String>;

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
    /// How many words come before it.
    pub(super) position: usize,
    pub(super) form: Form,
}

/// `text` in lower case, without accents or compatibility forms. Marks that make other letters are
/// kept.
pub(super) fn fold(text: &str) -> Cow<'_, str> {
    if text.is_ascii() {
        return if text.bytes().any(|byte| byte.is_ascii_uppercase()) {
            text.to_ascii_lowercase().into()
        } else {
            text.into()
        };
    }
    let decomposed = text.nfkd().flat_map(char::to_lowercase);
    let mut folded = String::with_capacity(text.len());
    for c in decomposed.filter(|&c| !is_folded_away(c)).nfc() {
        match LETTER_FOLDS.iter().find(|(letter, _)| *letter == c) {
            Some((_, replacement)) => folded.push_str(replacement),
            None => folded.push(c),
        }
    }
    folded.into()
}

fn is_folded_away(c: char) -> bool {
    matches!(c,
        '\u{300}'..='\u{36f}' // Accents
        | '\u{591}'..='\u{5bd}' // Hebrew points
        | '\u{64b}'..='\u{655}' // Arabic vowel marks
        | '\u{ad}' // The soft hyphen
        | '\u{200b}'..='\u{200d}' // Zero-width spaces and joiners
        | '\u{fe00}'..='\u{fe0f}' // Variation selectors
    )
}

/// The words of `text` that folding changes by more than their case.
///
/// Most stemmers need the accents, and a query may come without them, so such a word has two stems.
pub(super) fn accented(text: &str) -> Accented {
    let mut accented = Accented::default();
    if text.is_ascii() {
        return accented;
    }
    let lower: String = text.nfkc().collect::<String>().to_lowercase();
    for word in split(&lower) {
        if word.form != Form::Spaced || word.text.is_ascii() {
            continue;
        }
        let folded = fold(word.text);
        if folded != word.text {
            accented.insert(folded.into_owned(), word.text.to_owned());
        }
    }
    accented
}

/// Whether `c` is of a script that is written without spaces. People run emoji together too.
fn is_unspaced(c: char) -> bool {
    matches!(c,
        '\u{e00}'..='\u{eff}' // Thai and Lao
        | '\u{1000}'..='\u{109f}' // Burmese
        | '\u{1780}'..='\u{17ff}' // Khmer
        | '\u{3005}' | '\u{3400}'..='\u{9fff}' | '\u{20000}'..='\u{323af}' // Han
        | '\u{3041}'..='\u{30fa}' | '\u{30fc}'..='\u{30ff}' // Kana
        | '\u{ac00}'..='\u{d7af}' // Hangul
        | '\u{2600}'..='\u{27bf}' | '\u{1f300}'..='\u{1faff}' // Emoji
    )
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
            let kept = rest.floor_char_boundary(len.min(WORD_BYTES));
            words.push(Word {
                text: &rest[..kept],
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
            if let Some(second) = rest[len..].chars().next()
                && is_unspaced(second)
            {
                words.push(Word {
                    text: &rest[..len + second.len_utf8()],
                    position,
                    form: Form::Pair,
                });
            }
            position += 1;
        }
        rest = &rest[len..];
    }
    words
}

/// The words that a query must find: pairs where there are any, since they say more than single
/// characters.
pub(super) fn query_words<'a>(words: &[Word<'a>]) -> Vec<Word<'a>> {
    let is_pair = |at: usize| words.get(at).is_some_and(|word| word.form == Form::Pair);
    let mut kept = Vec::with_capacity(words.len());
    for (at, word) in words.iter().enumerate() {
        let is_beside_pair = is_pair(at + 1) || at.checked_sub(1).is_some_and(is_pair);
        if word.form != Form::Single || !is_beside_pair {
            kept.push(*word);
        }
    }
    kept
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

    /// The folded stem of `word`, or the folded word if the language has no stem for it.
    pub(super) fn stem(&mut self, word: &str) -> String {
        let stem = self
            .stemmer
            .as_mut()
            .and_then(|stemmer| first_token(stemmer, word));
        match stem.filter(|stem| !stem.is_empty()) {
            Some(stem) if stem.is_ascii() => stem,
            Some(stem) => fold(&stem).into_owned(),
            None => fold(word).into_owned(),
        }
    }

    pub(super) fn is_stop_word(&mut self, word: &str) -> bool {
        self.stop_words
            .as_mut()
            .is_some_and(|filter| first_token(filter, word).is_none())
    }
}
