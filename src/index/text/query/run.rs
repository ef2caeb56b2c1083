//! Running a parsed query on tantivy.

use super::{BoostedStems, Phrase, TextQuery};
use crate::index::text::collect::{MatchSelector, collect};
use crate::index::text::errors::failed;
use crate::index::text::layout::{ITEM_NAME, STEMS};
use crate::model::{ItemOrd, Ordinal, Result};
use tantivy::query::{
    BooleanQuery, BoostQuery, EnableScoring, Occur, PhraseQuery, Query, TermQuery, Weight,
};
use tantivy::schema::IndexRecordOption;
use tantivy::{DocSet, TERMINATED, Term};

/// With fewer matches than this in the whole index, words that are in the index are corrected too.
const FEW: usize = 10;

fn term_query(term: Term) -> Box<dyn Query> {
    Box::new(TermQuery::new(term, IndexRecordOption::WithFreqs))
}

fn stem_query(stem: &str) -> Box<dyn Query> {
    term_query(Term::from_field_text(STEMS, stem))
}

fn phrase_query(phrase: &Phrase) -> Box<dyn Query> {
    match &phrase[..] {
        [(_, only)] => term_query(only.clone()),
        _ => Box::new(PhraseQuery::new_with_offset(phrase.clone())),
    }
}

impl TextQuery {
    /// The `count` best items with their BM25 scores, in no order.
    pub(crate) fn best(
        &self,
        count: usize,
        selector: MatchSelector<'_>,
    ) -> Result<Vec<(ItemOrd, f64)>> {
        self.find_best(count, selector)
            .map_err(|error| failed(&self.path, error))
    }

    /// Visits every item that matches.
    pub(crate) fn each(&self, visit: impl FnMut(ItemOrd)) -> Result<()> {
        self.scan(visit).map_err(|error| failed(&self.path, error))
    }

    /// From here on, matches only the items that have every word.
    pub(crate) fn require_every_word(&mut self) {
        self.needs_every_word = true;
    }

    /// Undoes [`Self::require_every_word`].
    pub(crate) fn accept_any_word(&mut self) {
        self.needs_every_word = false;
    }

    pub(super) fn has_many_matches(&self) -> tantivy::Result<bool> {
        let segments = self.searcher.segment_readers();
        let deleted: u64 = segments
            .iter()
            .map(|segment| u64::from(segment.num_deleted_docs()))
            .sum();
        if self.phrases.is_empty() && self.commonest >= FEW as u64 + deleted {
            return Ok(true);
        }
        Ok(self.count_matches(FEW)? == FEW)
    }

    /// Counts the matches, and stops at `most`.
    fn count_matches(&self, most: usize) -> tantivy::Result<usize> {
        let weight = self.weight(&self.stems)?;
        let mut matches = 0;
        for segment in self.searcher.segment_readers() {
            let mut documents = weight.scorer(segment, 1.0)?;
            while documents.doc() != TERMINATED && matches < most {
                if !segment.is_deleted(documents.doc()) {
                    matches += 1;
                }
                documents.advance();
            }
        }
        Ok(matches)
    }

    /// Matches of the words as typed come first. Corrections of rare words only fill what room is
    /// left.
    fn find_best(
        &self,
        count: usize,
        selector: MatchSelector<'_>,
    ) -> tantivy::Result<Vec<(ItemOrd, f64)>> {
        let exact_stems = self.exact_stems.as_ref().unwrap_or(&self.stems);
        let mut found = collect(&self.searcher, &*self.weight(exact_stems)?, count, selector)?;
        if self.exact_stems.is_none() || found.len() >= count {
            return Ok(found);
        }

        let is_new_and_wanted = |item: ItemOrd| {
            found.iter().all(|(exact, _)| *exact != item) && (selector.wanted)(item)
        };
        let others = MatchSelector {
            wanted: &is_new_and_wanted,
            ..selector
        };
        let weight = self.weight(&self.stems)?;
        let corrected = collect(&self.searcher, &*weight, count - found.len(), others)?;

        // Half the worst exact match is far enough below it that no signal can close the gap.
        let ceiling = found
            .iter()
            .map(|(_, score)| score / 2.0)
            .fold(f64::MAX, f64::min);
        let best_corrected = corrected
            .iter()
            .map(|(_, score)| *score)
            .fold(f64::MIN_POSITIVE, f64::max);
        let scale = (ceiling / best_corrected).min(1.0);
        found.extend(
            corrected
                .into_iter()
                .map(|(item, score)| (item, score * scale)),
        );
        Ok(found)
    }

    fn scan(&self, mut visit: impl FnMut(ItemOrd)) -> tantivy::Result<()> {
        let weight = self.weight(&self.stems)?;
        for segment in self.searcher.segment_readers() {
            let items = segment.fast_fields().u64(ITEM_NAME)?;
            weight.for_each_no_score(segment, &mut |documents| {
                for &document in documents {
                    if !segment.is_deleted(document)
                        && let Some(item) = items.first(document)
                    {
                        visit(ItemOrd::new(item as u32));
                    }
                }
            })?;
        }
        Ok(())
    }

    /// tantivy's form of the query, scored by `stems`.
    fn weight(&self, stems: &BoostedStems) -> tantivy::Result<Box<dyn Weight>> {
        let mut clauses: Vec<(Occur, Box<dyn Query>)> = Vec::new();
        for phrase in &self.phrases {
            clauses.push((Occur::Must, phrase_query(phrase)));
        }
        if self.needs_every_word {
            for stems in self.stems_of_word.values() {
                let any = stems.iter().map(|stem| stem_query(stem)).collect();
                clauses.push((Occur::Must, Box::new(BooleanQuery::union(any))));
            }
        }
        for (stem, &boost) in stems {
            let mut query = stem_query(stem);
            if boost != 1.0 {
                query = Box::new(BoostQuery::new(query, boost));
            }
            clauses.push((Occur::Should, query));
        }
        BooleanQuery::new(clauses).weight(EnableScoring::enabled_from_searcher(&self.searcher))
    }
}
