//! Reading the documents of some words, a window of them at a time.

use super::Term;
use super::tally::{Sighting, Tally};
use crate::index::text::postings::Cursor;
use crate::index::text::snapshot::Segment;
use crate::lockfree::widest;
use crate::model::{BitList, ItemMask};
use tantivy::{DocId, TERMINATED};

/// How many consecutive documents have their scores added up together.
const WINDOW: usize = if cfg!(test) { 128 } else { 4096 };

/// A document's tally while its window is read, a word at a time.
#[derive(Clone, Copy)]
struct Pending {
    earlier: Tally,
    latest: Sighting,
    latest_word: u32,
}

impl Pending {
    const NONE: Self = Self {
        earlier: Tally::NONE,
        latest: Sighting {
            score: 0.0,
            likeness: 0.0,
        },
        latest_word: 0,
    };
}

/// Room to add up the scores of one window of documents.
pub(crate) struct Window {
    /// All are empty between windows. They are made when they are first needed.
    tallies: Vec<Pending>,
    listed: BitList,
}

impl Default for Window {
    fn default() -> Self {
        Self {
            tallies: Vec::new(),
            listed: BitList::new(WINDOW / 64),
        }
    }
}

/// The terms of one word in one segment.
pub(super) struct WordCursors<'u> {
    pub(super) terms: Vec<(&'u Term, Cursor<'u>)>,
    /// The most that a document can have of the words before this one.
    pub(super) most_before: Tally,
    /// None of the terms is in a document before this, which is yet to be asked about.
    pub(super) next: DocId,
}

impl WordCursors<'_> {
    #[inline]
    pub(super) fn sighting_in(&mut self, document: DocId, segment: Segment<'_>) -> Sighting {
        let mut sighting = Sighting::default();
        if document >= self.next {
            self.next = TERMINATED;
            for (term, cursor) in &mut self.terms {
                if let Some(frequency) = cursor.frequency_in(document) {
                    sighting.note(term, segment, document, frequency);
                }
                self.next = self.next.min(cursor.document());
            }
        }
        sighting
    }
}

impl Window {
    /// Gives `visit` what each document has of `words`, in the window that starts at `first`.
    #[inline(always)]
    pub(super) fn tally(
        &mut self,
        words: &mut [WordCursors<'_>],
        first: DocId,
        segment: Segment<'_>,
        within: Option<&ItemMask>,
        mut visit: impl FnMut(DocId, Tally),
    ) {
        let end = first + WINDOW as u32;
        let is_wanted = |document| within.is_none_or(|within| segment.is_among(document, within));
        // With one term, there is nothing to add up.
        if let [word] = words
            && let [(term, cursor)] = &mut word.terms[..]
        {
            cursor.read_until(segment, end, |document, frequency| {
                if is_wanted(document) {
                    let mut sighting = Sighting::default();
                    sighting.note(term, segment, document, frequency);
                    visit(document, Tally::NONE.with(sighting));
                }
            });
            return;
        }

        self.tallies.resize(WINDOW, Pending::NONE);
        let tallies = &mut self.tallies[..WINDOW];
        let mut matched = [0_u64; WINDOW / 64];
        for (number, word) in (0..).zip(words) {
            for (term, cursor) in &mut word.terms {
                cursor.read_until(segment, end, |document, frequency| {
                    if !is_wanted(document) {
                        return;
                    }
                    let place = (document - first) as usize % WINDOW;
                    let pending = &mut tallies[place];
                    if pending.latest_word != number {
                        pending.earlier = pending.earlier.with(std::mem::take(&mut pending.latest));
                        pending.latest_word = number;
                    }
                    pending.latest.note(term, segment, document, frequency);
                    matched[place / 64] |= 1 << (place % 64);
                });
            }
        }
        widest(
            #[inline(always)]
            || self.listed.set(&matched),
        );
        for &place in self.listed.places() {
            let pending = std::mem::replace(&mut tallies[usize::from(place)], Pending::NONE);
            visit(
                first + u32::from(place),
                pending.earlier.with(pending.latest),
            );
        }
    }
}
