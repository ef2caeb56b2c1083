//! Reading what a person typed as phrases and stems.
//!
//! tantivy's own query parser never sees the text: any string is a query here.

mod alternatives;
mod run;

pub(super) use alternatives::starting_with;
pub(crate) use run::Words;

use super::layout::STEMS;
use super::postings::StemPostings;
use super::snapshot::Snapshot;
use super::words::{self, Accented, Analyzer, Form, Word};
use alternatives::CORRECTION;
use std::cell::RefCell;
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::Arc;
use tantivy::Term;

/// How many words of a query count.
const WORDS: usize = 64;
/// The marks that open and close a phrase.
const QUOTES: [char; 8] = ['"', '“', '”', '„', '«', '»', '「', '」'];

/// Stems, each with what its score is multiplied by.
type BoostedStems = BTreeMap<String, f32>;
/// The terms of a phrase, each with its position.
type Phrase = Vec<(usize, Term)>;

/// A query, ready to run against one snapshot of the index.
pub(crate) struct TextQuery {
    snapshot: Arc<Snapshot>,
    analyzer: Analyzer,
    /// Where the index is, for errors.
    path: PathBuf,
    /// A match has each of these.
    phrases: Vec<Phrase>,
    /// Without phrases, a match has at least one of these.
    stems: BoostedStems,
    /// Words that are in the index, and so have not been corrected.
    uncorrected: Vec<String>,
    /// The stems as they were before such words were corrected, if that added any.
    exact_stems: Option<BoostedStems>,
    /// The most documents that any one word is in, deleted ones included.
    commonest: u64,
    /// The sum of the documents of each word and each alternative.
    documents: u64,
    /// Each word outside a phrase, with the stems that stand for it.
    stems_of_word: BTreeMap<String, Vec<String>>,
    /// The text as it was typed, folded.
    typed: String,
    accented: Accented,
    /// The stems that have been looked up.
    postings: RefCell<BTreeMap<String, Rc<StemPostings>>>,
}

impl TextQuery {
    /// `None` if `text` has no words.
    pub(super) fn parse(
        snapshot: Arc<Snapshot>,
        analyzer: Analyzer,
        text: &str,
        path: &Path,
    ) -> tantivy::Result<Option<Self>> {
        let folded = words::fold(text);
        let mut query = Self {
            snapshot,
            analyzer,
            path: path.to_owned(),
            phrases: Vec::new(),
            stems: BTreeMap::new(),
            uncorrected: Vec::new(),
            exact_stems: None,
            commonest: 0,
            documents: 0,
            stems_of_word: BTreeMap::new(),
            typed: folded.split_whitespace().collect::<Vec<_>>().join(" "),
            accented: words::accented(text),
            postings: RefCell::default(),
        };
        let loose = query.add_phrases(&folded)?;
        let unfinished = loose
            .last()
            .copied()
            .filter(|word| is_unfinished(word, &folded));
        let words = query.without_stop_words(loose);
        query.add_words(&words, unfinished)?;
        let has_words = !query.stems.is_empty() || !query.phrases.is_empty();
        Ok(has_words.then_some(query))
    }

    /// Adds the quoted parts of `folded` as phrases, and returns the words outside them.
    fn add_phrases<'t>(&mut self, folded: &'t str) -> tantivy::Result<Vec<Word<'t>>> {
        let parts: Vec<&str> = folded.split(QUOTES).collect();
        let mut loose = Vec::new();
        let mut room = WORDS;
        for (at, part) in parts.iter().enumerate() {
            let mut words = words::query_words(&words::split(part));
            words.truncate(room);
            room -= words.len();
            // A quote that is still open is not a phrase yet.
            let is_quoted = at % 2 == 1 && at + 1 < parts.len();
            if !is_quoted || words.is_empty() {
                loose.append(&mut words);
                continue;
            }
            let mut phrase = Phrase::new();
            for word in &words {
                let term = Term::from_field_text(STEMS, &self.stem(word)?);
                phrase.push((word.position, term));
            }
            self.phrases.push(phrase);
        }
        Ok(loose)
    }

    /// Drops the stop words, unless there is nothing else.
    fn without_stop_words<'t>(&mut self, words: Vec<Word<'t>>) -> Vec<Word<'t>> {
        let mut kept = Vec::with_capacity(words.len());
        for word in &words {
            let spelling = self
                .accented
                .get(word.text)
                .map_or(word.text, String::as_str);
            if !self.analyzer.is_stop_word(spelling) {
                kept.push(*word);
            }
        }
        if kept.is_empty() { words } else { kept }
    }

    /// Adds the stems of `words`, completions of the `unfinished` one, and corrections of those
    /// that no item has.
    fn add_words(
        &mut self,
        words: &[Word<'_>],
        unfinished: Option<Word<'_>>,
    ) -> tantivy::Result<()> {
        let mut unknown = Vec::new();
        for word in words {
            let plain = self.plain_stem(word);
            let stem = self.accented_stem(word)?.unwrap_or_else(|| plain.clone());
            let documents = self.documents_with(&stem)?;
            self.commonest = self.commonest.max(documents);
            self.documents += documents;
            if word.form == Form::Spaced {
                let list = if documents == 0 {
                    &mut unknown
                } else {
                    &mut self.uncorrected
                };
                list.push(word.text.to_owned());
            }
            self.stems_of_word
                .insert(word.text.to_owned(), vec![stem.clone(), plain.clone()]);
            // The plain stem finds the items that were written without the accents.
            self.stems.entry(plain).or_insert(CORRECTION);
            self.stems.insert(stem, 1.0);
        }
        if let Some(word) = unfinished
            && self.add_completions(word.text)?
        {
            unknown.retain(|unknown| unknown != word.text);
        }
        self.add_corrections(&unknown)
    }

    /// The stem to search for: that of the word with its accents if any item has it, and otherwise
    /// the plain one.
    fn stem(&mut self, word: &Word<'_>) -> tantivy::Result<String> {
        let accented = self.accented_stem(word)?;
        Ok(accented.unwrap_or_else(|| self.plain_stem(word)))
    }

    fn plain_stem(&mut self, word: &Word<'_>) -> String {
        if word.form == Form::Spaced {
            self.analyzer.stem(word.text)
        } else {
            word.text.to_owned()
        }
    }

    /// The stem of the word with its accents, if it was typed with some and any item has that stem.
    fn accented_stem(&mut self, word: &Word<'_>) -> tantivy::Result<Option<String>> {
        let Some(with_accents) = self.accented.get(word.text) else {
            return Ok(None);
        };
        let stem = self.analyzer.stem(with_accents);
        Ok((self.documents_with(&stem)? > 0).then_some(stem))
    }

    fn postings_of(&self, stem: &str) -> tantivy::Result<Rc<StemPostings>> {
        let mut known = self.postings.borrow_mut();
        if let Some(postings) = known.get(stem) {
            return Ok(Rc::clone(postings));
        }
        let postings = Rc::new(StemPostings::find(&self.snapshot, stem)?);
        known.insert(stem.to_owned(), Rc::clone(&postings));
        Ok(postings)
    }

    fn documents_with(&self, stem: &str) -> tantivy::Result<u64> {
        Ok(self.postings_of(stem)?.documents())
    }

    /// About how many items match.
    pub(crate) fn estimate_matches(&self) -> u64 {
        self.documents
    }

    pub(crate) fn is_several_words(&self) -> bool {
        self.typed.contains(' ')
    }

    /// Whether `title` has all that was typed, in one piece and from the start of a word.
    pub(crate) fn is_quoted_in(&self, title: &str) -> bool {
        if title.len() < self.typed.len() {
            return false;
        }
        let title = words::fold(title);
        let starts_a_word = |at: usize| !title[..at].ends_with(char::is_alphanumeric);
        // `contains` is the quicker of the two, and refuses most titles.
        title.contains(&self.typed)
            && title
                .match_indices(&self.typed)
                .any(|(at, _)| starts_a_word(at))
    }
}

/// Whether `word`, which is a slice of `folded`, is at its very end and so may have more letters to
/// come.
fn is_unfinished(word: &Word<'_>, folded: &str) -> bool {
    let end_of = |text: &str| text.as_bytes().as_ptr_range().end;
    word.form == Form::Spaced && end_of(word.text) == end_of(folded)
}
