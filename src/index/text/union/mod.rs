//! Scoring the documents that have any of a query's words.
//!
//! A word stands for several terms, and counts for the best of them by BM25. A document that
//! has every word of a short query is in a class above the rest, where the least alike of them
//! scales its score.
//!
//! This is the MaxScore method, a window of documents at a time. Titles tie so often that tantivy's
//! own pruning skips little, at a high cost for each document.

mod tally;
mod window;

pub(super) use window::Window;

use super::postings::{Cursor, Postings};
use super::snapshot::Segment;
use crate::model::ItemMask;
use std::io;
use std::rc::Rc;
use tally::{Sighting, Tally};
use tantivy::schema::IndexRecordOption;
use tantivy::{DocId, TERMINATED};
use window::WordCursors;

/// The most that BM25 gives a document of the lower class.
pub(super) const LOWER_CLASS: f32 = 0.2;
/// What that is multiplied by if it has every word all the same: by a guess, or of a long query.
const EVERY_WORD: f32 = 1.15;
/// No score of the lower class reaches this, and none of the upper class falls to it.
pub(super) const BETWEEN_CLASSES: f32 = 0.32;
/// The most that a document scores, with no bonus.
pub(super) const MOST_SCORE: f32 = 2.0;

/// One of the terms that stand for a word.
#[derive(Clone)]
pub(super) struct Term {
    pub(super) postings: Rc<Postings>,
    /// The most that it can add to BM25. With 0, it only shows that a document has the word.
    pub(super) weight: f32,
    pub(super) likeness: f32,
}

/// A term that adds to the score of a document with every word, and makes no match by itself.
pub(super) struct Bonus {
    pub(super) postings: Rc<Postings>,
    pub(super) amount: f32,
}

pub(super) struct Union {
    /// The terms of each word, from the word that most documents have.
    words: Vec<Vec<Term>>,
    /// How many words there are, with those that no document has.
    all_words: u32,
    bonuses: Vec<Bonus>,
    most_bonus: f32,
    /// The greatest sum of BM25, and what brings that to 1.
    most: f64,
    scale: f64,
    rules: Rules,
}

#[derive(Clone, Copy)]
pub(super) struct Rules {
    /// Whether a document that lacks a word is a match.
    pub(super) allows_partial: bool,
    /// How alike every word must be for the upper class.
    pub(super) least_likeness: f32,
}

impl Union {
    /// No document has any of `unknown` further words.
    pub(super) fn new(mut words: Vec<Vec<Term>>, unknown: usize, rules: Rules) -> Self {
        let documents = |terms: &Vec<Term>| terms.iter().map(|it| it.postings.documents()).sum();
        words.sort_by_cached_key(|terms| std::cmp::Reverse::<u64>(documents(terms)));
        let most_of = |terms: &Vec<Term>| terms.iter().map(|it| it.weight).fold(0.0, f32::max);
        let most: f32 = words.iter().map(most_of).sum();
        Self {
            all_words: (words.len() + unknown) as u32,
            words,
            bonuses: Vec::new(),
            most_bonus: 0.0,
            most: most.into(),
            scale: 1.0 / f64::from(most.max(f32::MIN_POSITIVE)),
            rules,
        }
    }

    /// A document of the upper class gets the greatest of the `bonuses` that it has.
    pub(super) fn with_bonuses(self, bonuses: Vec<Bonus>) -> Self {
        Self {
            most_bonus: bonuses.iter().map(|it| it.amount).fold(0.0, f32::max),
            bonuses,
            ..self
        }
    }

    #[inline(always)]
    fn score_of(&self, tally: Tally, bonus: f32) -> f32 {
        let share = (tally.sum * self.scale) as f32;
        if tally.words < self.all_words {
            if self.rules.allows_partial {
                LOWER_CLASS * share
            } else {
                0.0
            }
        } else if tally.likeness < self.rules.least_likeness {
            LOWER_CLASS * EVERY_WORD * share
        } else {
            tally.likeness * (1.0 + share + bonus)
        }
    }

    /// Whether a document can owe a score above `threshold` to `term`.
    fn is_useful(&self, term: &Term, threshold: f32) -> bool {
        let at_best = Tally {
            sum: self.most,
            likeness: term.likeness,
            words: self.all_words,
        };
        term.weight > 0.0 || self.score_of(at_best, self.most_bonus) > threshold
    }

    /// The useful terms that `segment` has, and the most that a document can score by them.
    fn cursors(
        &self,
        segment: Segment<'_>,
        threshold: f32,
    ) -> io::Result<(Vec<WordCursors<'_>>, f32)> {
        let mut words = Vec::with_capacity(self.words.len());
        let mut most_before = Tally::NONE;
        for all_terms in &self.words {
            let mut terms = Vec::with_capacity(all_terms.len());
            let mut most = Sighting::default();
            for term in all_terms
                .iter()
                .filter(|term| self.is_useful(term, threshold))
            {
                if let Some(cursor) = term
                    .postings
                    .cursor(segment, IndexRecordOption::WithFreqs)?
                {
                    terms.push((term, cursor));
                    most.raise(term, 1.0);
                }
            }
            words.push(WordCursors {
                terms,
                most_before,
                next: 0,
            });
            most_before = most_before.with(most);
        }
        Ok((words, self.score_of(most_before, self.most_bonus)))
    }

    /// Gives `offer` each document that scores above `threshold`, in order, unless its item is not
    /// `within` a mask. `offer` returns the next threshold.
    pub(super) fn score(
        &self,
        segment: Segment<'_>,
        within: Option<&ItemMask>,
        window: &mut Window,
        mut threshold: f32,
        mut offer: impl FnMut(DocId, f32) -> f32,
    ) -> io::Result<()> {
        let (mut words, most) = self.cursors(segment, threshold)?;
        let mut bonuses = BonusCursors::default();
        for bonus in &self.bonuses {
            let cursor = bonus.postings.cursor(segment, IndexRecordOption::Basic)?;
            bonuses.all.extend(cursor.map(|it| (bonus.amount, it)));
        }
        let mut pruned_at = threshold;
        while threshold < most {
            if threshold > pruned_at {
                pruned_at = threshold;
                for word in &mut words {
                    word.terms
                        .retain(|(term, _)| self.is_useful(term, threshold));
                }
            }
            // The first words are optional: together they cannot lift a document over the
            // threshold, so only the documents of the others need be looked at.
            let is_weak =
                |word: &WordCursors<'_>| self.score_of(word.most_before, 0.0) <= threshold;
            let first_leading = words.iter().rposition(is_weak).unwrap_or(0);
            let most_optional = words
                .get(first_leading)
                .map_or(Tally::NONE, |it| it.most_before);
            let (optional, leading) = words.split_at_mut(first_leading);
            let cursors = leading.iter().flat_map(|word| &word.terms);
            let first = cursors.map(|(_, cursor)| cursor.document()).min();
            let Some(first) = first.filter(|&first| first != TERMINATED) else {
                break;
            };
            // Most documents come before the next that has an optional word or a bonus.
            let mut next_other = 0;
            window.tally(
                leading,
                first,
                segment,
                within,
                #[inline(always)]
                |document, tally| {
                    let score = if document < next_other {
                        self.score_of(tally, 0.0)
                    } else {
                        let others = Others {
                            optional,
                            bonuses: &mut bonuses,
                            most: most_optional,
                        };
                        let score = self.complete(tally, others, document, segment, threshold);
                        next_other = optional
                            .iter()
                            .map(|word| word.next)
                            .fold(bonuses.next, DocId::min);
                        score
                    };
                    if score > threshold {
                        threshold = offer(document, score);
                    }
                },
            );
        }
        Ok(())
    }

    /// The score of a document with this `tally` of the leading words, or 0 as soon as that cannot be
    /// above `threshold`.
    #[inline]
    fn complete(
        &self,
        mut tally: Tally,
        others: Others<'_, '_>,
        document: DocId,
        segment: Segment<'_>,
        threshold: f32,
    ) -> f32 {
        let mut most = others.most;
        for word in others.optional.iter_mut().rev() {
            if self.score_of(tally.and(most), self.most_bonus) <= threshold {
                return 0.0;
            }
            tally = tally.with(word.sighting_in(document, segment));
            most = word.most_before;
        }
        if self.score_of(tally, self.most_bonus) <= threshold {
            return 0.0;
        }
        self.score_of(tally, others.bonuses.greatest_in(document))
    }
}

/// What a document of the leading words may also have.
struct Others<'o, 'u> {
    optional: &'o mut [WordCursors<'u>],
    /// The most that it can have of those.
    most: Tally,
    bonuses: &'o mut BonusCursors<'u>,
}

/// The bonuses in one segment, each with its amount.
#[derive(Default)]
struct BonusCursors<'u> {
    all: Vec<(f32, Cursor<'u>)>,
    /// As in [`WordCursors`].
    next: DocId,
}

impl BonusCursors<'_> {
    #[inline]
    fn greatest_in(&mut self, document: DocId) -> f32 {
        let mut greatest = 0.0;
        if document >= self.next {
            self.next = TERMINATED;
            for (amount, cursor) in &mut self.all {
                if cursor.frequency_in(document).is_some() {
                    greatest = amount.max(greatest);
                }
                self.next = self.next.min(cursor.document());
            }
        }
        greatest
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::index::text::layout::{self, ITEM, STEMS};
    use crate::index::text::snapshot::Snapshot;
    use crate::index::text::terms::{TOKENIZER, TermTokenizer, Terms};
    use tantivy::{Index, IndexWriter, doc};

    fn word(rng: &mut fastrand::Rng) -> String {
        (200.0_f64.powf(rng.f64()) as u32).to_string()
    }

    /// One segment of short texts, with the words of each.
    fn snapshot(rng: &mut fastrand::Rng) -> (Snapshot, Vec<Vec<String>>) {
        let index = Index::create_in_ram(layout::schema());
        index
            .tokenizers()
            .register(TOKENIZER, TermTokenizer::default());
        let mut writer: IndexWriter = index.writer_with_num_threads(1, 20_000_000).unwrap();
        let mut texts = Vec::new();
        for item in 0..1500_u64 {
            let words: Vec<String> = (0..rng.u32(1..9)).map(|_| word(rng)).collect();
            let mut terms = Terms::default();
            for word in &words {
                terms.push(word);
            }
            writer
                .add_document(doc!(ITEM => item, STEMS => terms.as_str()))
                .unwrap();
            texts.push(words);
        }
        writer.commit().unwrap();
        (
            Snapshot::new(index.reader().unwrap().searcher(), None).unwrap(),
            texts,
        )
    }

    #[test]
    fn pruning_loses_none_of_the_best_and_changes_no_score() {
        let mut rng = fastrand::Rng::with_seed(1);
        let (snapshot, texts) = snapshot(&mut rng);
        let segment = snapshot.segment(0);
        let postings = |text: &str| Rc::new(Postings::of_term(&snapshot, STEMS, text).unwrap());
        for round in 0..400 {
            let is_weighed = round % 3 > 0;
            let term = |rng: &mut fastrand::Rng| {
                let text = word(rng);
                let term = Term {
                    postings: postings(&text),
                    weight: if is_weighed { rng.f32() } else { 0.0 },
                    likeness: rng.choice([1.0, 0.62, 0.28]).unwrap(),
                };
                (text, term)
            };
            let words: Vec<Vec<_>> = (0..rng.u32(1..5))
                .map(|_| (0..rng.u32(1..4)).map(|_| term(&mut rng)).collect())
                .collect();
            let rules = Rules {
                allows_partial: is_weighed && rng.bool(),
                least_likeness: if is_weighed { 0.5 } else { 0.0 },
            };
            let favoured = word(&mut rng);
            let bonus = Bonus {
                postings: postings(&favoured),
                amount: 0.5,
            };
            let terms = words
                .iter()
                .map(|it| it.iter().map(|(_, term)| term.clone()).collect());
            let union = Union::new(terms.collect(), 0, rules).with_bonuses(vec![bonus]);

            let score = |(document, text): (DocId, &Vec<String>)| {
                let mut tally = Tally::NONE;
                for terms in &words {
                    let mut sighting = Sighting::default();
                    for (word, term) in terms.iter().filter(|(word, _)| text.contains(word)) {
                        let frequency = text.iter().filter(|it| *it == word).count();
                        sighting.raise(term, segment.saturation(document, frequency as u32));
                    }
                    tally = tally.with(sighting);
                }
                union.score_of(tally, if text.contains(&favoured) { 0.5 } else { 0.0 })
            };
            let count = rng.usize(1..40);
            let keep_best = |scores: &mut Vec<f32>| {
                scores.sort_by(|a, b| b.total_cmp(a));
                scores.truncate(count);
            };
            let mut expected: Vec<f32> = (0..)
                .zip(&texts)
                .map(score)
                .filter(|it| *it > 0.0)
                .collect();
            keep_best(&mut expected);
            let mut found = Vec::new();
            let offer = |_, score| {
                found.push(score);
                keep_best(&mut found);
                found.get(count - 1).copied().unwrap_or(0.0)
            };
            union
                .score(segment, None, &mut Window::default(), 0.0, offer)
                .unwrap();
            assert_eq!(found, expected, "round {round}");
        }
    }
}
