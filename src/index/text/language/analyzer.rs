//! What is particular to one language: its stems and its stop words.

use super::words::{Form, Word};
use crate::model::Text;
use std::cell::RefCell;
use tantivy::tokenizer::{self, RawTokenizer, Stemmer, StopWordFilter, TextAnalyzer};

/// The most stems that are remembered at once.
const MAX_CACHED_STEMS: usize = 50_000;

/// Words that say little in an English sentence, but may say much in a short title. The stop words of
/// other languages include theirs.
const ENGLISH_FILLERS: &str = "about also am been being can could did do does from had has have he her \
    his how i its may me my our she should so than them those too very we were what when where which \
    who whom why would you your";

/// A language, as threads share it.
#[derive(Clone)]
pub(crate) struct Language {
    name: Option<tokenizer::Language>,
    stemmer: Option<TextAnalyzer>,
    stop_words: Option<TextAnalyzer>,
}

/// A language, as one thread uses it.
pub(crate) struct Analyzer {
    pub(super) name: Option<tokenizer::Language>,
    language: RefCell<Language>,
    stems: RefCell<foldhash::HashMap<Text, Text>>,
}

fn first_token(analyzer: &mut TextAnalyzer, word: &str) -> Option<Text> {
    let mut tokens = analyzer.token_stream(word);
    tokens.next().map(|token| token.text.as_str().into())
}

impl Language {
    pub(crate) fn new(name: &str) -> Self {
        use tokenizer::Language::*;
        let all = [
            Arabic, Danish, Dutch, English, Finnish, French, German, Greek, Hungarian, Italian,
            Norwegian, Portuguese, Romanian, Russian, Spanish, Swedish, Tamil, Turkish,
        ];
        let name = all
            .into_iter()
            .find(|language| format!("{language:?}").eq_ignore_ascii_case(name));
        let whole = || TextAnalyzer::builder(RawTokenizer::default());
        Self {
            name,
            stemmer: name.map(|language| whole().filter(Stemmer::new(language)).build()),
            stop_words: name
                .and_then(StopWordFilter::new)
                .map(|filter| whole().filter(filter).build()),
        }
    }

    pub(crate) fn analyzer(&self) -> Analyzer {
        Analyzer {
            name: self.name,
            language: RefCell::new(self.clone()),
            stems: RefCell::default(),
        }
    }
}

impl Analyzer {
    /// The folded stem of `spelling`, or all of it folded if the language has no stem for it.
    pub(crate) fn stem(&self, spelling: &str) -> Text {
        let is_number = spelling.ends_with(|c: char| c.is_ascii_digit());
        if is_number && spelling.is_ascii() {
            return spelling.into();
        }
        let mut stems = self.stems.borrow_mut();
        if let Some(stem) = stems.get(spelling) {
            return stem.clone();
        }
        if stems.len() == MAX_CACHED_STEMS {
            stems.clear();
        }
        let stem = self.find_stem(spelling);
        stems.insert(spelling.into(), stem.clone());
        stem
    }

    fn find_stem(&self, spelling: &str) -> Text {
        let stemmer = &mut self.language.borrow_mut().stemmer;
        let stem = stemmer.as_mut().and_then(|it| first_token(it, spelling));
        let stem = stem.filter(|stem| !stem.is_empty());
        let stem = stem.unwrap_or_else(|| spelling.into());
        if stem.is_ascii() && !stem.contains('\'') {
            return stem;
        }
        let folded = super::fold::Folded::new(&stem).text;
        folded.replace('\'', "").into()
    }

    /// The stem of a word's text.
    pub(crate) fn stem_of(&self, word: &Word) -> Text {
        match word.form {
            Form::Spaced => self.stem(&word.text),
            Form::Single | Form::Pair => word.text.clone(),
        }
    }

    /// The stem of a word as it was written, if that is another. Most stemmers need the accents, and
    /// a query may come without them.
    pub(crate) fn written_stem_of(&self, word: &Word) -> Option<Text> {
        let written = word
            .written
            .as_ref()
            .filter(|_| word.form == Form::Spaced)?;
        Some(self.stem(written)).filter(|stem| *stem != self.stem(&word.text))
    }

    /// Every stem that `word` is found by, once each. That of its text is first.
    pub(crate) fn stems_of(&self, word: &Word) -> smallvec::SmallVec<[Text; 2]> {
        let mut stems = smallvec::smallvec![self.stem_of(word)];
        stems.extend(self.written_stem_of(word));
        for stem in word.variants.iter().map(|variant| self.stem(variant)) {
            if !stems.contains(&stem) {
                stems.push(stem);
            }
        }
        stems
    }

    /// Whether a word always starts with the same letter as its stem.
    pub(crate) fn keeps_first_letter(&self) -> bool {
        use tokenizer::Language::{Arabic, Dutch, Tamil};
        !matches!(self.name, Some(Arabic | Dutch | Tamil))
    }

    pub(crate) fn is_filler(&self, word: &Word) -> bool {
        let is_english = self.name == Some(tokenizer::Language::English);
        is_english && ENGLISH_FILLERS.split(' ').any(|filler| word.text == filler)
    }

    pub(crate) fn is_stop_word(&self, word: &Word) -> bool {
        // An ampersand joins words in any language.
        word.text == super::AND || self.is_listed(word.written.as_ref().unwrap_or(&word.text))
    }

    /// Whether the language's list of stop words has `spelling`.
    pub(crate) fn is_listed(&self, spelling: &str) -> bool {
        let filter = &mut self.language.borrow_mut().stop_words;
        filter
            .as_mut()
            .is_some_and(|it| first_token(it, spelling).is_none())
    }
}
