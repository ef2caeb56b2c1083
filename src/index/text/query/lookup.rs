//! Finding the postings of a query's terms, once each.

use crate::index::text::language::{Analyzer, Word};
use crate::index::text::layout::{JOINS, STEMS};
use crate::index::text::postings::{Phrase, Postings};
use crate::index::text::snapshot::{Snapshot, terms_starting};
use crate::index::text::vocabulary::Found;
use crate::model::Text;
use std::cell::RefCell;
use std::io;
use std::rc::Rc;
use std::sync::Arc;
use tantivy::schema::Field;

/// How many pairs of each segment one look goes through.
const SCANNED_PAIRS: usize = 64;

pub(super) struct Lookup {
    pub(super) snapshot: Arc<Snapshot>,
    terms: RefCell<foldhash::HashMap<(Field, Text), Rc<Postings>>>,
    phrases: RefCell<foldhash::HashMap<Phrase, Rc<Postings>>>,
}

impl Lookup {
    pub(super) fn new(snapshot: Arc<Snapshot>) -> Self {
        Self {
            snapshot,
            terms: RefCell::default(),
            phrases: RefCell::default(),
        }
    }

    pub(super) fn term(&self, field: Field, term: &str) -> io::Result<Rc<Postings>> {
        let key = (field, Text::from(term));
        let mut known = self.terms.borrow_mut();
        if let Some(postings) = known.get(&key) {
            return Ok(Rc::clone(postings));
        }
        let postings = Rc::new(Postings::of_term(&self.snapshot, field, term)?);
        known.insert(key, Rc::clone(&postings));
        Ok(postings)
    }

    pub(super) fn phrase(&self, phrase: &Phrase) -> tantivy::Result<Rc<Postings>> {
        let mut known = self.phrases.borrow_mut();
        if let Some(postings) = known.get(phrase) {
            return Ok(Rc::clone(postings));
        }
        let postings = Rc::new(Postings::of_phrase(&self.snapshot, phrase)?);
        known.insert(phrase.clone(), Rc::clone(&postings));
        Ok(postings)
    }

    /// The phrase of some `words`.
    pub(super) fn stems_of<'w>(
        &self,
        words: impl IntoIterator<Item = &'w Word>,
        analyzer: &Analyzer,
    ) -> io::Result<Phrase> {
        let mut phrase = Phrase::new();
        for word in words {
            // A stemmer does best with the accents, but then misses what was written without.
            let stem = match analyzer.written_stem_of(word) {
                Some(stem) if self.has(STEMS, &stem)? => stem,
                _ => analyzer.stem_of(word),
            };
            phrase.push((word.position, stem));
        }
        Ok(phrase)
    }

    /// The joins of `first` and a word that starts with `second`.
    pub(super) fn pairs_starting(&self, first: &str, second: &str) -> io::Result<Found> {
        let start = [first, " ", second].concat();
        let mut found = Found::default();
        for segment in self.snapshot.segments() {
            let mut joins = terms_starting(segment.index(JOINS), &start)?;
            for _ in 0..SCANNED_PAIRS {
                let Some((join, info)) = joins.next() else {
                    break;
                };
                found.push(&*String::from_utf8_lossy(join), info.doc_freq);
            }
        }
        Ok(found)
    }

    /// Whether any document has the term, deleted ones included.
    pub(super) fn has(&self, field: Field, term: &str) -> io::Result<bool> {
        for segment in self.snapshot.segments() {
            if segment.index(field).terms().term_ord(term)?.is_some() {
                return Ok(true);
            }
        }
        Ok(false)
    }
}
