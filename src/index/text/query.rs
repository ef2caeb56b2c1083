//! Turning what a person typed into tantivy queries, and running them.
//!
//! tantivy's own query parser never sees the text: any string is a query here.

use super::collect::{MatchSelector, collect};
use super::layout::{ITEM_NAME, SPELLINGS, STEMS};
use super::words::{self, Analyzer, Form, Word};
use crate::model::{ItemOrd, Ordinal, Result};
use levenshtein_automata::{DFA, Distance, LevenshteinAutomatonBuilder, SINK_STATE};
use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;
use tantivy::query::{
    BooleanQuery, BoostQuery, EnableScoring, Occur, PhraseQuery, Query, TermQuery, Weight,
};
use tantivy::schema::IndexRecordOption;
use tantivy::termdict::{TermDictionary, TermStreamer};
use tantivy::{DocSet, Searcher, TERMINATED, Term};
use tantivy_fst::Automaton;

/// Words of a query that count.
const WORDS: usize = 64;
/// Completions, and corrections, tried for one word: the commonest of the first `SCANNED` in each
/// segment.
const ALTERNATIVES: usize = 8;
const SCANNED: usize = 512;
/// Words of a query for which corrections are looked up.
const CORRECTED: usize = 8;
/// What a completion and a correction count for, beside the word itself.
const COMPLETION: f32 = 0.6;
const CORRECTION: f32 = 0.4;
/// With fewer matches than this in the whole index, words that are in the index are corrected too.
const FEW: usize = 10;

/// For one edit and for two. A swap of neighbours is one edit.
static EDITS: [LazyLock<LevenshteinAutomatonBuilder>; 2] = [
    LazyLock::new(|| LevenshteinAutomatonBuilder::new(1, true)),
    LazyLock::new(|| LevenshteinAutomatonBuilder::new(2, true)),
];

struct Near(DFA);

impl Automaton for Near {
    type State = u32;

    fn start(&self) -> u32 {
        self.0.initial_state()
    }

    fn is_match(&self, state: &u32) -> bool {
        matches!(self.0.distance(*state), Distance::Exact(_))
    }

    fn can_match(&self, state: &u32) -> bool {
        *state != SINK_STATE
    }

    fn accept(&self, state: &u32, byte: u8) -> u32 {
        self.0.transition(*state, byte)
    }
}

/// The terms of `dictionary` that start with `prefix`.
pub(super) fn starting_with<'d>(
    dictionary: &'d TermDictionary,
    prefix: &str,
) -> std::io::Result<TermStreamer<'d>> {
    // No UTF-8 text has this byte.
    dictionary
        .range()
        .ge(prefix)
        .lt([prefix.as_bytes(), &[0xff]].concat())
        .into_stream()
}

fn tally<A: Automaton>(mut terms: TermStreamer<'_, A>, found: &mut BTreeMap<String, u32>) {
    for _ in 0..SCANNED {
        let Some((term, info)) = terms.next() else {
            return;
        };
        *found
            .entry(String::from_utf8_lossy(term).into_owned())
            .or_default() += info.doc_freq;
    }
}

/// A query, ready to run against one snapshot of the index.
pub(crate) struct TextQuery {
    searcher: Searcher,
    analyzer: Analyzer,
    path: PathBuf,
    /// Each must be there.
    phrases: Vec<Vec<(usize, Term)>>,
    /// Stems with their boosts. Without phrases, one of them must be there.
    stems: BTreeMap<String, f32>,
    /// Words that are in the index, and so have not been corrected.
    uncorrected: Vec<String>,
    /// The stems as they were before such words were corrected, if that added any.
    exact_stems: Option<BTreeMap<String, f32>>,
    /// The most documents that any one word is in, deleted ones included.
    commonest: u64,
    /// Each word outside a phrase, with the stems that stand for it.
    meanings: BTreeMap<String, Vec<String>>,
    every_word: bool,
    /// The text as it was typed, folded.
    typed: String,
    accented: foldhash::HashMap<String, String>,
}

impl TextQuery {
    pub(super) fn new(
        searcher: Searcher,
        analyzer: Analyzer,
        text: &str,
        path: &Path,
    ) -> tantivy::Result<Option<Self>> {
        let mut matcher = Self {
            searcher,
            analyzer,
            path: path.to_owned(),
            phrases: Vec::new(),
            stems: BTreeMap::new(),
            uncorrected: Vec::new(),
            exact_stems: None,
            commonest: 0,
            meanings: BTreeMap::new(),
            every_word: false,
            typed: String::new(),
            accented: words::accented(text),
        };
        let folded = words::fold(text);
        matcher.typed = folded.split_whitespace().collect::<Vec<_>>().join(" ");
        let parts: Vec<&str> = folded
            .split(['"', '“', '”', '„', '«', '»', '「', '」'])
            .collect();
        let mut loose = Vec::new();
        let mut room = WORDS;
        for (at, part) in parts.iter().enumerate() {
            let mut words = words::telling(&words::split(part));
            words.truncate(room);
            room -= words.len();
            // A quote that is still open is not a phrase yet.
            if at % 2 == 1 && at + 1 < parts.len() && !words.is_empty() {
                let term = |word: &Word<'_>| {
                    Ok((
                        word.position,
                        Term::from_field_text(STEMS, &matcher.stem(word)?),
                    ))
                };
                let phrase = words.iter().map(term).collect::<tantivy::Result<_>>()?;
                matcher.phrases.push(phrase);
            } else {
                loose.append(&mut words);
            }
        }
        let typing = loose.last().copied().filter(|word| {
            word.form == Form::Spaced
                && std::ptr::eq(
                    word.text.as_bytes().as_ptr_range().end,
                    folded.as_bytes().as_ptr_range().end,
                )
        });
        let tells = |word: &Word<'_>| {
            !matcher
                .analyzer
                .is_stop_word(matcher.accented.get(word.text).map_or(word.text, |own| own))
        };
        let telling: Vec<Word<'_>> = loose.iter().copied().filter(tells).collect();
        let words = if telling.is_empty() { loose } else { telling };
        matcher.add_words(&words, typing)?;
        Ok((!matcher.stems.is_empty() || !matcher.phrases.is_empty()).then_some(matcher))
    }

    fn plain_stem(&mut self, word: &Word<'_>) -> String {
        if word.form == Form::Spaced {
            self.analyzer.stem(word.text)
        } else {
            word.text.to_owned()
        }
    }

    /// The stem of the word with its accents, if any item has that.
    fn stem(&mut self, word: &Word<'_>) -> tantivy::Result<String> {
        match self
            .accented
            .get(word.text)
            .map(|own| self.analyzer.stem(own))
        {
            Some(stem) if self.documents_with(&stem)? > 0 => Ok(stem),
            _ => Ok(self.plain_stem(word)),
        }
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
        title.contains(&self.typed)
            && title
                .match_indices(&self.typed)
                .any(|(at, _)| !title[..at].ends_with(char::is_alphanumeric))
    }

    /// From here on, matches only the items that have every word, unless there are none.
    pub(crate) fn require_every_word(&mut self) -> Result<()> {
        self.every_word = true;
        let mut any = false;
        self.each(|_| any = true)?;
        self.every_word = any;
        Ok(())
    }

    fn documents_with(&self, stem: &str) -> tantivy::Result<u64> {
        self.searcher.doc_freq(&Term::from_field_text(STEMS, stem))
    }

    fn add_words(&mut self, words: &[Word<'_>], typing: Option<Word<'_>>) -> tantivy::Result<()> {
        let mut unknown = Vec::new();
        for word in words {
            let stem = self.stem(word)?;
            let plain = self.plain_stem(word);
            let documents = self.documents_with(&stem)?;
            self.commonest = self.commonest.max(documents);
            let list = if documents == 0 {
                &mut unknown
            } else {
                &mut self.uncorrected
            };
            list.extend((word.form == Form::Spaced).then(|| word.text.to_owned()));
            self.meanings
                .insert(word.text.to_owned(), vec![stem.clone(), plain.clone()]);
            // It finds the items that were written without the accents.
            self.stems.entry(plain).or_insert(CORRECTION);
            self.stems.insert(stem, 1.0);
        }
        if let Some(word) = typing {
            let completed = self.add_alternatives(word.text, COMPLETION, |dictionary, found| {
                starting_with(dictionary, word.text).map(|terms| tally(terms, found))
            })?;
            unknown.retain(|unknown| !completed || unknown != word.text);
        }
        for word in unknown.iter().take(CORRECTED) {
            self.add_corrections(word)?;
        }
        Ok(())
    }

    /// One edit from three letters, and two from eight. Numbers are never corrected.
    fn add_corrections(&mut self, word: &str) -> tantivy::Result<()> {
        let letters = word.chars().count();
        if letters >= 3 && !word.contains(|c: char| c.is_ascii_digit()) {
            let near = Near(EDITS[usize::from(letters >= 8)].build_dfa(word));
            self.add_alternatives(word, CORRECTION, |dictionary, found| {
                dictionary
                    .search(&near)
                    .into_stream()
                    .map(|terms| tally(terms, found))
            })?;
        }
        Ok(())
    }

    /// Adds the spellings that `find` gives in place of `word`, and says whether there were any.
    fn add_alternatives(
        &mut self,
        word: &str,
        boost: f32,
        find: impl Fn(&TermDictionary, &mut BTreeMap<String, u32>) -> std::io::Result<()>,
    ) -> tantivy::Result<bool> {
        let mut found = BTreeMap::new();
        for segment in self.searcher.segment_readers() {
            find(segment.inverted_index(SPELLINGS)?.terms(), &mut found)?;
        }
        let mut found: Vec<(String, u32)> = found.into_iter().collect();
        found.sort_by_key(|(_, documents)| Reverse(*documents));
        let mut stems: Vec<(String, u64)> = Vec::new();
        for spelling in std::iter::once(word).chain(
            found
                .iter()
                .take(ALTERNATIVES)
                .map(|(spelling, _)| spelling.as_str()),
        ) {
            let stem = self.analyzer.stem(spelling);
            stems.push((stem.clone(), self.documents_with(&stem)?));
        }
        // A rare word scores more than a common one. So that it cannot beat what was typed, or a
        // likelier guess, every alternative is scaled to the commonest.
        let all = self
            .searcher
            .segment_readers()
            .iter()
            .map(|segment| segment.max_doc() as f32)
            .sum::<f32>();
        let rarity =
            |documents: u64| ((all - documents as f32 + 0.5) / (documents as f32 + 0.5)).ln_1p();
        let least = rarity(
            stems
                .iter()
                .map(|(_, documents)| *documents)
                .max()
                .unwrap_or(0),
        );
        for (stem, documents) in stems.into_iter().skip(1) {
            if let Some(stems) = self.meanings.get_mut(word) {
                stems.push(stem.clone());
            }
            self.stems
                .entry(stem)
                .or_insert(boost * least / rarity(documents));
        }
        Ok(!found.is_empty())
    }

    /// If few items match, corrects the words that are in the index too, since one may be a slip
    /// for another.
    ///
    /// It looks at the whole index, so that a filter only ever takes matches away.
    pub(crate) fn correct_rare_words(&mut self) -> Result<()> {
        let mut correct = || {
            if self.uncorrected.is_empty() || self.has_many_matches()? {
                return Ok(());
            }
            let exact = self.stems.clone();
            for word in std::mem::take(&mut self.uncorrected).iter().take(CORRECTED) {
                self.add_corrections(word)?;
            }
            self.exact_stems = (self.stems.len() > exact.len()).then_some(exact);
            tantivy::Result::Ok(())
        };
        correct().map_err(|error| super::failed(&self.path, error))
    }

    fn has_many_matches(&self) -> tantivy::Result<bool> {
        let segments = self.searcher.segment_readers();
        let deleted: u64 = segments
            .iter()
            .map(|segment| u64::from(segment.num_deleted_docs()))
            .sum();
        if self.phrases.is_empty() && self.commonest >= FEW as u64 + deleted {
            return Ok(true);
        }
        let weight = self.weight(&self.stems)?;
        let mut matches = 0;
        for segment in segments {
            let mut documents = weight.scorer(segment, 1.0)?;
            while documents.doc() != TERMINATED && matches < FEW {
                matches += usize::from(!segment.is_deleted(documents.doc()));
                documents.advance();
            }
        }
        Ok(matches >= FEW)
    }

    fn weight(&self, stems: &BTreeMap<String, f32>) -> tantivy::Result<Box<dyn Weight>> {
        let term = |term: Term| -> Box<dyn Query> {
            Box::new(TermQuery::new(term, IndexRecordOption::WithFreqs))
        };
        let phrase = |words: &Vec<(usize, Term)>| {
            if let [(_, only)] = &words[..] {
                term(only.clone())
            } else {
                Box::new(PhraseQuery::new_with_offset(words.clone()))
            }
        };
        let stem = |(stem, &boost): (&String, &f32)| -> Box<dyn Query> {
            let query = term(Term::from_field_text(STEMS, stem));
            if boost == 1.0 {
                query
            } else {
                Box::new(BoostQuery::new(query, boost))
            }
        };
        let meaning = |stems: &Vec<String>| -> Box<dyn Query> {
            Box::new(BooleanQuery::union(
                stems
                    .iter()
                    .map(|stem| term(Term::from_field_text(STEMS, stem)))
                    .collect(),
            ))
        };
        let clauses = self
            .phrases
            .iter()
            .map(phrase)
            .chain(
                self.meanings
                    .values()
                    .filter(|_| self.every_word)
                    .map(meaning),
            )
            .map(|required| (Occur::Must, required))
            .chain(stems.iter().map(|entry| (Occur::Should, stem(entry))));
        BooleanQuery::new(clauses.collect())
            .weight(EnableScoring::enabled_from_searcher(&self.searcher))
    }

    /// The `count` best items with their BM25 scores, in no order.
    pub(crate) fn best(
        &self,
        count: usize,
        selector: MatchSelector<'_>,
    ) -> Result<Vec<(ItemOrd, f64)>> {
        let search = || {
            let exact_stems = self.exact_stems.as_ref().unwrap_or(&self.stems);
            let mut found = collect(&self.searcher, &*self.weight(exact_stems)?, count, selector)?;
            if self.exact_stems.is_some() && found.len() < count {
                let wanted = &|item| {
                    found.iter().all(|(exact, _)| *exact != item) && (selector.wanted)(item)
                };
                let weight = self.weight(&self.stems)?;
                let near = collect(
                    &self.searcher,
                    &*weight,
                    count - found.len(),
                    MatchSelector { wanted, ..selector },
                )?;
                // Far enough below the worst exact match that no signal can close the gap.
                let ceiling = found
                    .iter()
                    .map(|(_, score)| score / 2.0)
                    .fold(f64::MAX, f64::min);
                let best_near = near
                    .iter()
                    .map(|(_, score)| *score)
                    .fold(f64::MIN_POSITIVE, f64::max);
                let scale = (ceiling / best_near).min(1.0);
                found.extend(near.into_iter().map(|(item, score)| (item, score * scale)));
            }
            tantivy::Result::Ok(found)
        };
        search().map_err(|error| super::failed(&self.path, error))
    }

    /// Visits every item that matches.
    pub(crate) fn each(&self, mut visit: impl FnMut(ItemOrd)) -> Result<()> {
        let mut scan = || {
            let weight = self.weight(&self.stems)?;
            self.searcher
                .segment_readers()
                .iter()
                .try_for_each(|segment| {
                    let items = segment.fast_fields().u64(ITEM_NAME)?;
                    weight.for_each_no_score(segment, &mut |documents| {
                        for item in documents
                            .iter()
                            .filter(|&&document| !segment.is_deleted(document))
                            .filter_map(|&document| items.first(document))
                        {
                            visit(ItemOrd::new(item as u32));
                        }
                    })
                })
        };
        scan().map_err(|error| super::failed(&self.path, error))
    }
}
