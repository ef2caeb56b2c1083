//! Choosing the titles or tags that are worth reading: those that seem to have every word.

use super::TextQuery;
use super::readings::{Key, Reading};
use super::unions::push;
use crate::index::text::layout::{self, FIELD_WORDS, JOINS, NAMES, TITLE};
use crate::index::text::likeness::{COMPLETION, EXACT, OTHER_FORM};
use crate::index::text::postings::Postings;
use crate::index::text::union::{Bonus, Rules, Term, Union};
use std::io;
use std::rc::Rc;
use tantivy::schema::Field;

/// What helps a title into the few that are read: being just what was typed, having as many words,
/// and having two of them in their order. Signals cannot make up for the first two.
const NAME_BONUS: f32 = 0.75;
const LENGTH_BONUS: f32 = 0.45;
const PAIR_BONUS: f32 = 0.15;
/// What a word counts for in a searchable field. That is little, as an item may have them all there.
const IN_FIELD: f32 = 0.8;

impl TextQuery {
    /// Matches that have every word in `field`, which is that of the title or of the tags. `None` if
    /// there can be none.
    pub(super) fn union_in(&self, field: Field) -> tantivy::Result<Option<Union>> {
        let mut words = Vec::with_capacity(self.wanted.len());
        for wanted in &self.wanted {
            let mut terms = self.terms_in(field, wanted.at)?;
            // A searchable field may have some of the words, as a brand does.
            if field == TITLE && self.has_fields && self.wanted.len() > 1 {
                let of_fields = self.terms_in(FIELD_WORDS, wanted.at)?.into_iter();
                terms.extend(of_fields.map(|term| Term {
                    likeness: term.likeness * IN_FIELD,
                    ..term
                }));
            }
            if terms.is_empty() {
                return Ok(None);
            }
            words.push(terms);
        }
        let rules = Rules {
            allows_partial: false,
            least_likeness: 0.0,
        };
        let bonuses = if field == TITLE {
            self.bonuses()?
        } else {
            Vec::new()
        };
        Ok(Some(Union::new(words, 0, rules).with_bonuses(bonuses)))
    }

    fn bonuses(&self) -> io::Result<Vec<Bonus>> {
        let mut bonuses = Vec::new();
        let mut add = |field: Field, term: &str, amount: f32| -> io::Result<()> {
            let postings = self.lookup.term(field, term)?;
            if postings.documents() > 0 {
                bonuses.push(Bonus { postings, amount });
            }
            Ok(())
        };
        for pair in &self.pairs {
            add(JOINS, pair, PAIR_BONUS)?;
        }
        add(NAMES, &self.typed.run_together(), NAME_BONUS)?;
        add(NAMES, &layout::length_term(self.typed.len()), LENGTH_BONUS)?;
        Ok(bonuses)
    }

    /// The terms that stand for a typed word in `field`.
    fn terms_in(&self, field: Field, at: usize) -> tantivy::Result<Vec<Term>> {
        let is_short = self.typed.words[at].is_short_prefix();
        let mut terms = Vec::new();
        for reading in self.readings_of(at) {
            let mut add = |postings: Rc<Postings>, closeness: f32| {
                push(&mut terms, postings, 0.0, reading.likeness * closeness);
            };
            match &reading.key {
                // The prefix has all of these.
                Key::Word { .. } if is_short && reading.likeness == COMPLETION => {}
                Key::Word { spelling, .. } if reading.likeness <= COMPLETION => {
                    add(self.lookup.term(field, spelling)?, EXACT);
                }
                Key::Word { spelling, stem } => {
                    if reading.likeness == EXACT {
                        let written = layout::spelling(&self.typed.words[at].word);
                        add(self.lookup.term(field, &written)?, EXACT);
                    }
                    let closeness = if reading.likeness == EXACT {
                        OTHER_FORM
                    } else {
                        EXACT
                    };
                    add(self.lookup.term(field, spelling)?, closeness);
                    for postings in self.with_stem_in(field, stem)? {
                        add(postings, OTHER_FORM);
                    }
                }
                Key::Prefix(_, prefix) => add(
                    self.lookup.term(field, &layout::prefix_term(prefix))?,
                    EXACT,
                ),
                Key::Name(_) | Key::LesserName(_) if field != TITLE => {}
                Key::Name(_) | Key::LesserName(_) | Key::Join(_) | Key::Phrase(_) => {
                    if let Some(postings) = self.with_words_in(field, reading)? {
                        add(postings, EXACT);
                    }
                }
            }
        }
        Ok(terms)
    }

    fn with_stem_in(&self, field: Field, stem: &str) -> io::Result<[Rc<Postings>; 2]> {
        Ok([
            self.lookup.term(field, stem)?,
            self.lookup.term(field, &layout::stem_term(stem))?,
        ])
    }

    /// The documents that have a reading of several words. A join or a phrase may be in another part,
    /// so its longest word must be in `field` too.
    fn with_words_in(
        &self,
        field: Field,
        reading: &Reading,
    ) -> tantivy::Result<Option<Rc<Postings>>> {
        let postings = self.postings_of(&reading.key)?;
        let Some(postings) = postings.filter(|it| it.documents() > 0) else {
            return Ok(None);
        };
        let longest = match &reading.key {
            Key::Join(join) => join.split(' ').max_by_key(|word| word.len()),
            Key::Phrase(phrase) => phrase
                .iter()
                .map(|(_, stem)| stem.as_str())
                .max_by_key(|it| it.len()),
            Key::Word { .. } | Key::Prefix(..) | Key::Name(_) | Key::LesserName(_) => None,
        };
        let Some(word) = longest else {
            return Ok(Some(postings));
        };
        let kept = postings.also_in(&self.with_stem_in(field, word)?, &self.lookup.snapshot)?;
        Ok(Some(Rc::new(kept)))
    }
}
