//! Adding up what a document has of a query's words.

use super::Term;
use crate::index::text::likeness::EXACT;
use crate::index::text::snapshot::Segment;
use tantivy::DocId;

/// What a word's share of BM25 is multiplied by, unless the document has its very form.
const INEXACT: f32 = 0.9;

/// The best that a document has of one word.
#[derive(Clone, Copy, Default)]
pub(super) struct Sighting {
    pub(super) score: f32,
    /// 0 if it has nothing.
    pub(super) likeness: f32,
}

impl Sighting {
    #[inline(always)]
    pub(super) fn raise(&mut self, term: &Term, saturation: f32) {
        self.score = self.score.max(term.weight * saturation);
        self.likeness = self.likeness.max(term.likeness);
    }

    /// Notes that `document` has `term` so often.
    #[inline(always)]
    pub(super) fn note(
        &mut self,
        term: &Term,
        segment: Segment<'_>,
        document: DocId,
        frequency: u32,
    ) {
        let counts = term.weight > 0.0;
        self.raise(
            term,
            if counts {
                segment.saturation(document, frequency)
            } else {
                0.0
            },
        );
    }
}

/// What a document has of some words.
#[derive(Clone, Copy)]
pub(super) struct Tally {
    /// In double precision, a sum does not depend on the order of its terms.
    pub(super) sum: f64,
    /// That of the least alike word.
    pub(super) likeness: f32,
    pub(super) words: u32,
}

impl Tally {
    pub(super) const NONE: Self = Self {
        sum: 0.0,
        likeness: EXACT,
        words: 0,
    };

    #[inline(always)]
    pub(super) fn with(self, word: Sighting) -> Self {
        if word.likeness == 0.0 {
            return self;
        }
        let share = if word.likeness == EXACT { 1.0 } else { INEXACT };
        Self {
            sum: self.sum + f64::from(word.score * share),
            likeness: self.likeness.min(word.likeness),
            words: self.words + 1,
        }
    }

    #[inline(always)]
    pub(super) fn and(self, other: Self) -> Self {
        Self {
            sum: self.sum + other.sum,
            likeness: self.likeness.min(other.likeness),
            words: self.words + other.words,
        }
    }
}
