//! A text query: what was typed, all that may stand for it, and how its matches score.

mod best;
mod candidates;
mod guesses;
mod highlights;
mod joins;
mod lookup;
mod masks;
mod occurrences;
mod order;
mod readings;
mod synonyms;
mod titles;
mod typed;
mod unions;

pub(crate) use best::close_gaps;
pub(crate) use masks::Words;
pub(crate) use readings::{Purpose, Typos};
pub(super) use synonyms::Synonyms;
pub(crate) use titles::Labels;
pub(super) use typed::{Typed, TypedWord};

use super::Published;
use super::language::Analyzer;
use crate::model::{Registry, Text, TextWeights};
use lookup::Lookup;
use occurrences::Finder;
use readings::{Key, Reader, Reading};
use std::cell::OnceCell;
use std::path::PathBuf;
use unions::Wanted;

/// A query, ready to run against one snapshot of the index.
pub(crate) struct TextQuery {
    lookup: Lookup,
    analyzer: Analyzer,
    /// Those that the index was made with.
    weights: TextWeights,
    has_fields: bool,
    /// Where the index is, for errors.
    path: PathBuf,
    typed: Typed,
    /// The most alike come first.
    readings: Vec<Reading>,
    /// Terms of the joins that have two typed words in their order.
    pairs: Vec<Text>,
    /// What no match has.
    excluded: Vec<Key>,
    /// The typed words, less stop words and those that no item has in any reading.
    wanted: Vec<Wanted>,
    finder: OnceCell<Finder>,
}

impl TextQuery {
    pub(super) fn parse(
        published: &Published,
        text: &str,
        registry: &Registry,
        typos: Typos,
        purpose: Purpose,
    ) -> tantivy::Result<Self> {
        let synonyms = &published.synonyms(registry);
        let analyzer = published.language.analyzer();
        let lookup = Lookup::new(published.snapshot.load_full());
        lookup.snapshot.vocabulary.load()?;
        let typed = Typed::parse(text, &analyzer);
        let mut reader = Reader::new(&typed.words, &analyzer, &lookup, synonyms, purpose)?;
        reader.guess(typos)?;
        if typed.phrases.is_empty() {
            reader.add_name(&typed.run_together());
        }
        reader
            .readings
            .sort_by(|a, b| b.likeness.total_cmp(&a.likeness));
        let mut excluded = Vec::new();
        for words in &typed.excluded {
            let readings = Reader::new(words, &analyzer, &lookup, synonyms, purpose)?.readings;
            let of_all = readings
                .into_iter()
                .filter(|it| it.words.len() == words.len());
            excluded.extend(of_all.map(|reading| reading.key));
            let words = words.iter().map(|it| &it.word);
            excluded.push(Key::Phrase(lookup.stems_of(words, &analyzer)?));
        }
        let mut query = Self {
            readings: reader.readings,
            pairs: reader.pairs,
            excluded,
            lookup,
            analyzer,
            weights: published.weights,
            has_fields: !registry.searched.is_empty(),
            path: published.path.clone(),
            typed,
            wanted: Vec::new(),
            finder: OnceCell::new(),
        };
        for at in 0..query.typed.words.len() {
            if !query.typed.words[at].is_stop_word {
                let wanted = query.wanted(at)?;
                query.wanted.extend(wanted);
            }
        }
        Ok(query)
    }

    pub(crate) fn has_words(&self) -> bool {
        !self.typed.words.is_empty()
    }

    /// How many words, other than stop words, no item has in any reading.
    pub(crate) fn unknown_words(&self) -> usize {
        let words = self.typed.words.iter();
        words.filter(|word| !word.is_stop_word).count() - self.wanted.len()
    }

    /// About how many items match.
    pub(crate) fn estimate_matches(&self) -> u64 {
        self.wanted.iter().map(|word| word.documents).sum()
    }
}
