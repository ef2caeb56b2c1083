//! Adding the words that a person may have meant: completions, and corrections of slips.

use super::TextQuery;
use crate::index::text::errors::failed;
use crate::index::text::layout::SPELLINGS;
use crate::model::{Result, Text};
use levenshtein_automata::{DFA, Distance, LevenshteinAutomatonBuilder, SINK_STATE};
use std::collections::btree_map::Entry;
use std::io;
use std::sync::LazyLock;
use tantivy::termdict::{TermDictionary, TermStreamer};
use tantivy_fst::Automaton;

/// How many completions, and how many corrections, are tried for one word.
const ALTERNATIVES: usize = 8;
/// Those are the commonest among this many spellings from each segment.
const SCANNED: usize = 512;
/// How many words of a query are corrected.
const CORRECTED: usize = 8;
/// What a completion counts for, where the word itself counts for 1.
const COMPLETION: f32 = 0.6;
/// The same for a correction.
pub(super) const CORRECTION: f32 = 0.4;
/// The shortest word in which one edit is forgiven, and the shortest in which two are.
const LETTERS_FOR_ONE_EDIT: usize = 3;
const LETTERS_FOR_TWO_EDITS: usize = 8;

// `true` makes a swap of neighbours one edit.
static ONE_EDIT: LazyLock<LevenshteinAutomatonBuilder> =
    LazyLock::new(|| LevenshteinAutomatonBuilder::new(1, true));
static TWO_EDITS: LazyLock<LevenshteinAutomatonBuilder> =
    LazyLock::new(|| LevenshteinAutomatonBuilder::new(2, true));

/// Spellings, each with the number of documents that have it.
type Spellings = foldhash::HashMap<Text, u32>;

/// Accepts the words within some edits of one word.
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
pub(in crate::index::text) fn starting_with<'d>(
    dictionary: &'d TermDictionary,
    prefix: &str,
) -> io::Result<TermStreamer<'d>> {
    // No UTF-8 text has this byte.
    let end = [prefix.as_bytes(), &[0xff]].concat();
    dictionary.range().ge(prefix).lt(end).into_stream()
}

fn count_spellings<A: Automaton>(mut terms: TermStreamer<'_, A>, found: &mut Spellings) {
    for _ in 0..SCANNED {
        let Some((term, info)) = terms.next() else {
            return;
        };
        let spelling = String::from_utf8_lossy(term);
        *found.entry(Text::from(&*spelling)).or_default() += info.doc_freq;
    }
}

impl TextQuery {
    /// Adds words that start with `prefix`, and says whether there were any.
    pub(super) fn add_completions(&mut self, prefix: &str) -> tantivy::Result<bool> {
        let spellings = self.commonest_spellings(|dictionary, found| {
            count_spellings(starting_with(dictionary, prefix)?, found);
            Ok(())
        })?;
        self.add_alternatives(prefix, &spellings, COMPLETION)?;
        Ok(!spellings.is_empty())
    }

    /// Adds words that are a slip away from the first few of `words`. Numbers are never corrected.
    pub(super) fn add_corrections(&mut self, words: &[String]) -> tantivy::Result<()> {
        for word in words.iter().take(CORRECTED) {
            let letters = word.chars().count();
            if letters < LETTERS_FOR_ONE_EDIT || word.contains(|c: char| c.is_ascii_digit()) {
                continue;
            }
            let edits = if letters < LETTERS_FOR_TWO_EDITS {
                &ONE_EDIT
            } else {
                &TWO_EDITS
            };
            let near = Near(edits.build_dfa(word));
            let spellings = self.commonest_spellings(|dictionary, found| {
                count_spellings(dictionary.search(&near).into_stream()?, found);
                Ok(())
            })?;
            self.add_alternatives(word, &spellings, CORRECTION)?;
        }
        Ok(())
    }

    /// If few items match, corrects the words that are in the index too, since one may be a slip
    /// for another.
    ///
    /// It looks at the whole index, so that a filter only ever takes matches away.
    pub(crate) fn correct_rare_words(&mut self) -> Result<()> {
        let mut correct = || -> tantivy::Result<()> {
            if self.uncorrected.is_empty() || self.has_many_matches()? {
                return Ok(());
            }
            let exact = self.stems.clone();
            let words = std::mem::take(&mut self.uncorrected);
            self.add_corrections(&words)?;
            self.exact_stems = (self.stems.len() > exact.len()).then_some(exact);
            Ok(())
        };
        correct().map_err(|error| failed(&self.path, error))
    }

    /// The commonest of the spellings that `find` counts in each segment's dictionary.
    fn commonest_spellings(
        &self,
        find: impl Fn(&TermDictionary, &mut Spellings) -> io::Result<()>,
    ) -> tantivy::Result<Vec<Text>> {
        let mut found = Spellings::default();
        for segment in self.snapshot.searcher.segment_readers() {
            find(segment.inverted_index(SPELLINGS)?.terms(), &mut found)?;
        }
        let mut found: Vec<(Text, u32)> = found.into_iter().collect();
        let commonest_first = |(a, of_a): &(Text, u32), (b, of_b): &(Text, u32)| {
            of_b.cmp(of_a).then_with(|| a.cmp(b))
        };
        if found.len() > ALTERNATIVES {
            found.select_nth_unstable_by(ALTERNATIVES, commonest_first);
            found.truncate(ALTERNATIVES);
        }
        found.sort_unstable_by(commonest_first);
        Ok(found.into_iter().map(|(spelling, _)| spelling).collect())
    }

    /// Lets the stems of `spellings` stand for `word`.
    fn add_alternatives(
        &mut self,
        word: &str,
        spellings: &[Text],
        boost: f32,
    ) -> tantivy::Result<()> {
        let own_stem = self.analyzer.stem(word);
        let mut most_documents = self.documents_with(&own_stem)?;
        let mut alternatives = Vec::with_capacity(spellings.len());
        for spelling in spellings {
            let stem = self.analyzer.stem(spelling);
            let documents = self.documents_with(&stem)?;
            most_documents = most_documents.max(documents);
            alternatives.push((stem, documents));
        }

        // A rare word scores more than a common one. So that it cannot beat what was typed, or a
        // likelier guess, every alternative is scaled to the commonest.
        let segments = self.snapshot.searcher.segment_readers();
        let all: f32 = segments
            .iter()
            .map(|segment| segment.max_doc() as f32)
            .sum();
        let least_idf = idf(most_documents, all);
        for (stem, documents) in alternatives {
            if let Some(stems) = self.stems_of_word.get_mut(word) {
                stems.push(stem.clone());
            }
            if let Entry::Vacant(place) = self.stems.entry(stem) {
                place.insert(boost * least_idf / idf(documents, all));
                self.documents += documents;
            }
        }
        Ok(())
    }
}

/// BM25's inverse document frequency of a term that is in `documents` of `all`.
fn idf(documents: u64, all: f32) -> f32 {
    let documents = documents as f32;
    ((all - documents + 0.5) / (documents + 0.5)).ln_1p()
}
