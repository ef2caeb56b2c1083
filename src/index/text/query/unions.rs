//! Turning a query's readings into the terms that are searched for in any part of an item.

use super::readings::{Key, Reading};
use super::{TextQuery, Words};
use crate::index::text::language::Form;
use crate::index::text::layout::{self, JOINS, NAMES, SPELLINGS, STEMS, TAG_WORDS, TITLE};
use crate::index::text::likeness::{COMPLETION, EXACT, OTHER_FORM};
use crate::index::text::postings::Postings;
use crate::index::text::union::{Rules, Term, Union};
use std::rc::Rc;

/// A query with more words than this is a sentence. A text that is about most of them is then a
/// better match than one that mentions them all.
const MOST_KEYWORDS: usize = 4;

/// A typed word that a match can have.
pub(super) struct Wanted {
    /// Its place among the typed words.
    pub(super) at: usize,
    /// How many documents have it, in the commonest of its likeliest readings.
    pub(super) documents: u64,
    /// The likeness of those readings.
    likeness: f32,
}

/// Adds a term that some document has.
pub(super) fn push(terms: &mut Vec<Term>, postings: Rc<Postings>, weight: f32, likeness: f32) {
    let is_same = |it: &&mut Term| Rc::ptr_eq(&it.postings, &postings);
    if let Some(same) = terms.iter_mut().find(is_same) {
        same.weight = same.weight.max(weight);
        same.likeness = same.likeness.max(likeness);
    } else if postings.documents() > 0 {
        terms.push(Term {
            postings,
            weight,
            likeness,
        });
    }
}

impl TextQuery {
    pub(super) fn readings_of(&self, at: usize) -> impl Iterator<Item = &Reading> {
        let readings = self.readings.iter();
        readings.filter(move |reading| reading.words.contains(&at))
    }

    /// The documents that have `key` anywhere. `None` if it is of a part that is not searched.
    pub(super) fn postings_of(&self, key: &Key) -> tantivy::Result<Option<Rc<Postings>>> {
        let lookup = &self.lookup;
        Ok(Some(match key {
            Key::Word { stem, .. } => lookup.term(STEMS, stem)?,
            Key::Prefix(TITLE, _) if self.weights.title == 0 => return Ok(None),
            Key::Prefix(TAG_WORDS, _) if self.weights.tags == 0 => return Ok(None),
            Key::Prefix(field, prefix) => lookup.term(*field, &layout::prefix_term(prefix))?,
            Key::Join(join) => lookup.term(JOINS, join)?,
            Key::Name(name) => lookup.term(NAMES, name)?,
            Key::LesserName(name) => lookup.term(NAMES, &layout::lesser_name_term(name))?,
            Key::Phrase(phrase) => lookup.phrase(phrase)?,
        }))
    }

    /// `None` if no item has a typed word, in any reading.
    pub(super) fn wanted(&self, at: usize) -> tantivy::Result<Option<Wanted>> {
        let mut documents = 0;
        let mut likeliest = None;
        // A prefix is no one word, so it counts only if there is nothing else.
        let is_prefix = |reading: &&Reading| matches!(reading.key, Key::Prefix(..));
        let words = self.readings_of(at).filter(|it| !is_prefix(it));
        for reading in words.chain(self.readings_of(at).filter(is_prefix)) {
            if likeliest.is_some() && is_prefix(&reading) {
                break;
            }
            if likeliest.is_some_and(|likeness| reading.likeness < likeness) {
                break;
            }
            let postings = self.postings_of(&reading.key)?;
            documents = documents.max(postings.map_or(0, |it| it.documents()));
            likeliest = (documents > 0).then_some(reading.likeness);
        }
        Ok(likeliest.map(|likeness| Wanted {
            at,
            documents,
            likeness,
        }))
    }

    /// The terms that stand for a word in any part of an item, where an item must have these
    /// `words`.
    pub(super) fn terms_of(&self, wanted: &Wanted, words: Words) -> tantivy::Result<Vec<Term>> {
        // A letter or two of one word make no match by themselves, if there are other words.
        let takes_prefix = words != Words::Any || self.wanted.len() == 1;
        let word = &self.typed.words[wanted.at].word;
        let mut terms = Vec::new();
        for reading in self.readings_of(wanted.at) {
            let is_left_out = matches!(reading.key, Key::Prefix(..)) && !takes_prefix;
            let postings = self.postings_of(&reading.key)?;
            let Some(postings) = postings.filter(|_| !is_left_out) else {
                continue;
            };
            // A rare word scores more than a common one. So that no rare guess beats what was typed
            // or a likelier guess, each counts as being at least as common as that.
            let documents = postings.documents();
            let rarity = self.lookup.snapshot.rarity(documents.max(wanted.documents));
            // A guess is likelier to be right if no item has anything more alike.
            let weight = rarity * reading.likeness / wanted.likeness.sqrt();
            let mut likeness = reading.likeness;
            if likeness == EXACT && word.form == Form::Spaced {
                let exact = self.lookup.term(SPELLINGS, &layout::spelling(word))?;
                // Where the stem has no other form, its documents need not be read twice.
                if exact.documents() != documents {
                    likeness = OTHER_FORM;
                    push(&mut terms, exact, 0.0, EXACT);
                }
            }
            push(&mut terms, postings, weight, likeness);
        }
        Ok(terms)
    }

    /// Matches in any part of an item, by BM25.
    pub(super) fn union_anywhere(&self) -> tantivy::Result<Union> {
        let terms = self
            .wanted
            .iter()
            .map(|word| self.terms_of(word, Words::Any));
        let words = terms.collect::<tantivy::Result<_>>()?;
        let is_short = self.wanted.len() <= MOST_KEYWORDS;
        let rules = Rules {
            allows_partial: true,
            least_likeness: if is_short { COMPLETION } else { f32::INFINITY },
        };
        Ok(Union::new(words, self.unknown_words(), rules))
    }
}
