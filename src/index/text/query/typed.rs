//! Reading what a person typed as words, phrases and exclusions.
//!
//! tantivy's own query parser never sees the text: any string is a query here.

use crate::index::text::language::{self, Analyzer, Form, Word};
use crate::index::text::layout::SHORT_PREFIX;

/// How many words of a query count, and apart from those, how many excluded ones.
pub(super) const WORDS: usize = 64;
/// From this many words on, a query may be a sentence, whose pronouns and the like are stop words.
const SENTENCE: usize = 4;
/// The most digits in a short number.
const SHORT_NUMBER: usize = 2;
/// The marks that open and close a phrase.
const QUOTES: [char; 9] = ['"', '＂', '“', '”', '„', '«', '»', '「', '」'];

pub(crate) struct TypedWord {
    /// Its position is among all the typed words.
    pub(crate) word: Word,
    /// A stop word only breaks ties. None counts as one in a phrase, or in a query of nothing else.
    pub(crate) is_stop_word: bool,
    pub(crate) is_quoted: bool,
    /// Whether it is at the very end, and so may have more letters to come.
    pub(crate) is_unfinished: bool,
    /// Whether any word that starts with it will do. That is not so for a short number after other
    /// words, or `rocky 2` would find every Rocky of this century.
    pub(crate) is_prefix: bool,
}

impl TypedWord {
    fn new(word: Word, is_quoted: bool) -> Self {
        Self {
            word,
            is_stop_word: false,
            is_quoted,
            is_unfinished: false,
            is_prefix: false,
        }
    }

    /// Whether `word` or a variant of it is this one, or completes it if it is a prefix.
    pub(crate) fn is_spelled_by(&self, word: &Word) -> bool {
        let own = self.word.text.as_str();
        let mut spellings = word.spellings();
        if self.is_prefix {
            spellings.any(|text| text.starts_with(own))
        } else {
            spellings.any(|text| text == own)
        }
    }

    /// Whether titles and tags have a term for all that starts with it.
    pub(crate) fn is_short_prefix(&self) -> bool {
        self.is_prefix && self.word.text.chars().count() <= SHORT_PREFIX
    }
}

#[derive(Default)]
pub(crate) struct Typed {
    /// All that are not excluded, those of phrases too.
    pub(crate) words: Vec<TypedWord>,
    /// A match has each of these.
    pub(super) phrases: Vec<Vec<Word>>,
    /// A match has none of these. Each is a word or a phrase.
    pub(super) excluded: Vec<Vec<TypedWord>>,
}

/// What `chunk` excludes, if it does. `-5` is a number, and `--force` is a name.
fn exclusion(chunk: &str) -> Option<&str> {
    let rest = chunk.strip_prefix('-')?;
    let is_number = rest
        .chars()
        .all(|c| c.is_numeric() || matches!(c, '.' | ','));
    (!is_number && !rest.starts_with('-')).then_some(rest)
}

impl Typed {
    pub(crate) fn parse(text: &str, analyzer: &Analyzer) -> Self {
        let mut typed = Self::default();
        let parts: Vec<&str> = text.split(QUOTES).collect();
        let mut is_last_open = false;
        for (at, part) in parts.iter().enumerate() {
            let is_quoted = at % 2 == 1;
            let is_after_minus = || parts[at - 1].rsplit(char::is_whitespace).next() == Some("-");
            is_last_open = false;
            if is_quoted && is_after_minus() {
                typed.exclude(part, true);
            // A quote that is still open is not a phrase yet.
            } else if is_quoted && at + 1 < parts.len() {
                typed.add_phrase(part);
            } else {
                is_last_open = typed.add_loose(part);
            }
        }
        let count = typed.words.len();
        if let Some(last) = typed.words.last_mut().filter(|_| is_last_open) {
            let text = &last.word.text;
            let is_short_number = text.len() <= SHORT_NUMBER && text.parse::<u8>().is_ok();
            last.is_unfinished = true;
            last.is_prefix = last.word.form == Form::Spaced && !(is_short_number && count > 1);
        }
        let is_stop_word = |it: &TypedWord| {
            let is_filler = count >= SENTENCE && !it.is_unfinished && analyzer.is_filler(&it.word);
            !it.is_quoted && (is_filler || analyzer.is_stop_word(&it.word))
        };
        if !typed.words.iter().all(is_stop_word) {
            for word in &mut typed.words {
                word.is_stop_word = is_stop_word(word);
            }
        }
        typed
    }

    /// Adds text outside phrases, and says whether it ends in a word that is added.
    fn add_loose(&mut self, text: &str) -> bool {
        let mut ends_in_word = false;
        for chunk in text.split(char::is_whitespace) {
            ends_in_word = false;
            match exclusion(chunk) {
                Some(excluded) => self.exclude(excluded, false),
                None => ends_in_word = self.add(language::query_words(chunk), false),
            }
        }
        ends_in_word
    }

    fn add_phrase(&mut self, text: &str) {
        let mut words = language::query_words(text);
        words.truncate(WORDS - self.words.len());
        if self.add(words.clone(), true) {
            self.phrases.push(words);
        }
    }

    /// Says whether there were any `words`, and room for them all.
    fn add(&mut self, words: Vec<Word>, is_quoted: bool) -> bool {
        let start = self.len();
        let room = WORDS - self.words.len();
        let has_added_all = (1..=room).contains(&words.len());
        for mut word in words.into_iter().take(room) {
            word.position += start;
            self.words.push(TypedWord::new(word, is_quoted));
        }
        has_added_all
    }

    fn exclude(&mut self, text: &str, is_quoted: bool) {
        let mut words = language::query_words(text);
        words.truncate(WORDS - self.excluded.iter().map(Vec::len).sum::<usize>());
        if !words.is_empty() {
            let typed = words
                .into_iter()
                .map(|word| TypedWord::new(word, is_quoted));
            self.excluded.push(typed.collect());
        }
    }

    pub(crate) fn has_operators(&self) -> bool {
        !self.phrases.is_empty() || !self.excluded.is_empty()
    }

    /// How many positions the words take up.
    pub(super) fn len(&self) -> usize {
        self.words.last().map_or(0, |it| it.word.positions().end)
    }

    /// How many characters a word shares with the one before, as pairs of them do.
    pub(super) fn overlap_at(&self, at: usize) -> usize {
        let end = at
            .checked_sub(1)
            .map_or(0, |it| self.words[it].word.positions().end);
        end.saturating_sub(self.words[at].word.position)
    }

    /// The words with nothing between them.
    pub(super) fn run_together(&self) -> String {
        let words = self.words.iter().enumerate();
        words
            .flat_map(|(at, it)| it.word.text.chars().skip(self.overlap_at(at)))
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::index::text::language::Language;

    /// Stop words are in brackets, and an unfinished word has a star.
    fn shown(text: &str) -> String {
        let typed = Typed::parse(text, &Language::new("english").analyzer());
        let joined = |words: &Vec<Word>| {
            let texts: Vec<&str> = words.iter().map(|word| word.text.as_str()).collect();
            texts.join(" ")
        };
        let words = typed.words.iter().map(|it| match it {
            _ if it.is_stop_word => format!("({})", it.word.text),
            _ if it.is_unfinished => format!("{}*", it.word.text),
            _ => it.word.text.to_string(),
        });
        let phrases = typed.phrases.iter().map(|it| format!("+[{}]", joined(it)));
        let bare = |words: &Vec<TypedWord>| words.iter().map(|it| it.word.clone()).collect();
        let excluded = typed
            .excluded
            .iter()
            .map(|it| format!("-[{}]", joined(&bare(it))));
        let all: Vec<String> = words.chain(phrases).chain(excluded).collect();
        all.join(" ")
    }

    #[test]
    fn quotes_make_phrases_and_a_minus_before_a_word_excludes_it() {
        let cases = [
            ("the modal ja", "(the) modal ja*"),
            ("to be ", "to be"),
            ("doctor who ", "doctor who"),
            ("how do i join me", "(how) (do) (i) join me*"),
            ("“modal jazz” live", "modal jazz live* +[modal jazz]"),
            ("live \"modal jazz\"", "live modal jazz +[modal jazz]"),
            ("12\" pizza", "12 pizza*"),
            ("soup -onion", "soup -[onion]"),
            ("-e-bike -\"for sale\" pump", "pump* -[e bike] -[for sale]"),
            ("x-ray - live -18 --force", "x ray live 18 force*"),
        ];
        for (text, expected) in cases {
            assert_eq!(shown(text), expected);
        }
    }
}
