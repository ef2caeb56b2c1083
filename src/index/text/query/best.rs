//! Finding a query's best matches.
//!
//! The index chooses candidates twice: among the titles that have every word, and then among all
//! items by BM25. Only those candidates have their titles read, and their words' positions.

use super::readings::Key;
use super::{Labels, TextQuery};
use crate::index::text::collect::{Match, MatchSelector, collect};
use crate::index::text::errors::failed;
use crate::index::text::layout::TITLE;
use crate::index::text::postings::Postings;
use crate::index::text::snapshot::Segment;
use crate::index::text::suggest::SuggestionSource;
use crate::index::text::union::{BETWEEN_CLASSES, LOWER_CLASS, MOST_SCORE};
use crate::model::{ItemOrd, Result};
use std::rc::Rc;
use tantivy::DocSet;
use tantivy::postings::Postings as _;
use tantivy::schema::Field;

/// How many titles are read between two looks at the clock.
const TITLES_PER_LOOK: usize = 16;
/// How many of a word's likeliest stems have their positions read.
const PLACED_STEMS: usize = 4;
/// What a match of the lower class gains at most for having words in order, as a share of the most
/// that BM25 gives.
const NEARNESS: f32 = 0.1;
/// How much of their usual effect stop words have there.
const TIE_BREAK: f32 = 0.1;
/// See [`close_gaps`]: how far the upper class starts above the lower, and how much its scores add.
const GAP: f64 = 1.05;
const SLOPE: f64 = 0.15;

/// Gives the labels of each of some items, if it has a title.
pub(crate) type Titles<'t> = &'t dyn Fn(&[ItemOrd]) -> Vec<Option<Labels>>;

/// Keeps the best `count` by their lifted scores, and returns the last of those, or 0 with fewer.
fn keep_best(found: &mut Vec<Match>, count: usize) -> f32 {
    // Of two scores for one item, the better stays.
    found.sort_unstable_by(|a, b| a.item.cmp(&b.item).then(b.score.total_cmp(&a.score)));
    found.dedup_by_key(|it| it.item);
    found.sort_by(|a, b| b.lifted().total_cmp(&a.lifted()));
    found.truncate(count);
    let last = found.last().filter(|_| found.len() == count);
    last.map_or(0.0, Match::lifted)
}

/// Brings the upper class down to just above the lower, in the same order. Scores that are averaged
/// with others need that, or the differences within the lower class would count for nothing.
pub(crate) fn close_gaps(found: &mut [(ItemOrd, f64)]) {
    let is_lower = |score: &f64| *score < BETWEEN_CLASSES.into();
    let lower = found.iter().map(|(_, score)| *score).filter(is_lower);
    let Some(best_lower) = lower.reduce(f64::max) else {
        return;
    };
    for (_, score) in found.iter_mut().filter(|(_, score)| !is_lower(score)) {
        *score = best_lower * (GAP + SLOPE * *score);
    }
}

impl TextQuery {
    /// The `count` best items with their scores, in no order.
    pub(crate) fn best(
        &self,
        count: usize,
        selector: MatchSelector<'_>,
        titles: Titles<'_>,
    ) -> Result<Vec<(ItemOrd, f64)>> {
        let found = self.find_best(count, selector, titles);
        let found = found.map_err(|error| failed(&self.path, error))?;
        Ok(found.iter().map(|it| (it.item, it.score.into())).collect())
    }

    /// The `count` items whose title or tags are likeliest to have every word, with their lifts.
    pub(crate) fn likeliest_in(
        &self,
        source: SuggestionSource,
        count: usize,
        selector: MatchSelector<'_>,
    ) -> Result<Vec<(ItemOrd, f32)>> {
        let found = self.candidates_in(source.field(), count, selector);
        let found = found.map_err(|error| failed(&self.path, error))?;
        Ok(found.iter().map(|it| (it.item, it.lift)).collect())
    }

    fn candidates_in(
        &self,
        field: Field,
        count: usize,
        selector: MatchSelector<'_>,
    ) -> tantivy::Result<Vec<Match>> {
        match self.union_in(field)? {
            Some(union) => collect(&self.lookup.snapshot, &union, count, 0.0, selector),
            None => Ok(Vec::new()),
        }
    }

    fn find_best(
        &self,
        count: usize,
        selector: MatchSelector<'_>,
        titles: Titles<'_>,
    ) -> tantivy::Result<Vec<Match>> {
        let snapshot = &self.lookup.snapshot;
        let mut found = Vec::new();
        // Where the text counts for more, a title is one part like another.
        if self.weights.title >= self.weights.text.max(1) {
            let mut candidates = self.candidates_in(TITLE, count, selector)?;
            keep_best(&mut candidates, count);
            let items: Vec<ItemOrd> = candidates.iter().map(|it| it.item).collect();
            for (read, (candidate, title)) in (1..).zip(candidates.into_iter().zip(titles(&items)))
            {
                if read % TITLES_PER_LOOK == 0 && (selector.out_of_time)() {
                    break;
                }
                let score = title.and_then(|title| self.title_score(&title));
                found.extend(score.map(|score| Match { score, ..candidate }));
            }
        }
        let bar = keep_best(&mut found, count);

        if bar >= MOST_SCORE * selector.most_lift {
            return Ok(found);
        }

        let mut others = collect(snapshot, &self.union_anywhere()?, count, bar, selector)?;
        let by_title: foldhash::HashMap<_, _> =
            found.iter().map(|it| (it.item, it.score)).collect();
        others.retain(|it| by_title.get(&it.item).is_none_or(|&score| score < it.score));
        self.weigh_order(&mut others)?;
        found.append(&mut others);
        keep_best(&mut found, count);
        Ok(found)
    }

    /// Changes the scores of `matches` by the order of their words.
    fn weigh_order(&self, matches: &mut [Match]) -> tantivy::Result<()> {
        let words = self.typed.words.len();
        // A match that lacks one of two words has no order.
        let are_two = words == 2 && self.wanted.len() == 2;
        let is_lower = |it: &Match| it.score < BETWEEN_CLASSES;
        if words == 1 || (are_two && !self.has_guesses() && matches.iter().all(is_lower)) {
            return Ok(());
        }
        let mut stems = Vec::with_capacity(words);
        for at in 0..words {
            stems.push(self.placed_stems(at)?);
        }
        matches.sort_unstable_by_key(|it| (it.segment, it.document));
        for of_segment in matches.chunk_by_mut(|a, b| a.segment == b.segment) {
            let segment = self.lookup.snapshot.segment(of_segment[0].segment);
            self.weigh_order_in(segment, &stems, of_segment)?;
        }
        Ok(())
    }

    fn placed_stems(&self, at: usize) -> tantivy::Result<Vec<Rc<Postings>>> {
        let mut stems: Vec<Rc<Postings>> = Vec::new();
        let of_words = self
            .readings_of(at)
            .filter(|it| matches!(it.key, Key::Word { .. }));
        for reading in of_words {
            let is_new = |postings: &Rc<Postings>| {
                postings.documents() > 0 && !stems.iter().any(|it| Rc::ptr_eq(it, postings))
            };
            let postings = self.postings_of(&reading.key)?.filter(is_new);
            stems.extend(postings);
            if stems.len() == PLACED_STEMS {
                break;
            }
        }
        Ok(stems)
    }

    /// The `matches` are in the order of their documents, and `stems` has those of each typed word.
    fn weigh_order_in(
        &self,
        segment: Segment<'_>,
        stems: &[Vec<Rc<Postings>>],
        matches: &mut [Match],
    ) -> tantivy::Result<()> {
        let mut readers = Vec::new();
        for (at, of_word) in stems.iter().enumerate() {
            for stem in of_word {
                readers.extend(stem.positions(segment)?.map(|reader| (at, reader)));
            }
        }
        let wanted: Vec<usize> = self.wanted.iter().map(|it| it.at).collect();
        let mut places = vec![Vec::new(); stems.len()];
        for found in matches {
            for positions in &mut places {
                positions.clear();
            }
            for (at, reader) in &mut readers {
                if reader.doc() < found.document {
                    reader.seek(found.document);
                }
                if reader.doc() == found.document {
                    reader.append_positions_with_offset(0, &mut places[*at]);
                    places[*at].sort_unstable();
                }
            }
            if found.score > BETWEEN_CLASSES {
                found.score *= self.order_factor(&places, &wanted);
            } else {
                found.score += LOWER_CLASS * NEARNESS * self.nearness(&places, &wanted);
                // BM25 decides between these, and stop words only break its ties.
                found.score *= self.stop_word_factor(&places).powf(TIE_BREAK);
            }
        }
        Ok(())
    }
}
