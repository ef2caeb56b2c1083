//! Running a parsed query on tantivy.

use super::{BoostedStems, Phrase, TextQuery};
use crate::index::text::collect::{MatchSelector, Matcher, collect};
use crate::index::text::errors::failed;
use crate::index::text::layout::STEMS;
use crate::index::text::union::{self, Union};
use crate::model::{ItemMask, ItemOrd, Result};
use std::collections::BTreeSet;
use tantivy::query::{
    BooleanQuery, BoostQuery, EnableScoring, Occur, PhraseQuery, Query, TermQuery, Weight,
};
use tantivy::schema::IndexRecordOption;
use tantivy::{DocSet, TERMINATED, Term};

/// With fewer matches than this in the whole index, words that are in the index are corrected too.
const FEW: usize = 10;

/// Which of the words outside phrases a match must have.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Words {
    /// One of them, or none if the query has a phrase.
    Any,
    Every,
}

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

    /// Those of the first `items` that match.
    pub(crate) fn matches(&self, items: u32, words: Words) -> Result<ItemMask> {
        self.find_all(items, words)
            .map_err(|error| failed(&self.path, error))
    }

    pub(super) fn has_many_matches(&self) -> tantivy::Result<bool> {
        let segments = self.snapshot.searcher.segment_readers();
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
        for segment in self.snapshot.searcher.segment_readers() {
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
        let mut found = collect(&self.snapshot, &self.matcher(exact_stems)?, count, selector)?;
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
        let matcher = self.matcher(&self.stems)?;
        let corrected = collect(&self.snapshot, &matcher, count - found.len(), others)?;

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

    fn find_all(&self, items: u32, words: Words) -> tantivy::Result<ItemMask> {
        let mut matches = match (&self.phrases[..], words) {
            ([], Words::Any) => return self.with_any(self.stems.keys(), items),
            ([], Words::Every) => ItemMask::full(items),
            _ => self.with_phrases(items)?,
        };
        if words == Words::Every {
            for stems in self.stems_of_word.values() {
                let distinct: BTreeSet<&String> = stems.iter().collect();
                matches.intersect(&self.with_any(distinct.into_iter(), items)?);
            }
        }
        Ok(matches)
    }

    /// Those of the first `items` that have every phrase.
    fn with_phrases(&self, items: u32) -> tantivy::Result<ItemMask> {
        let mut matches = ItemMask::empty(items);
        let weight = self.weight(&BoostedStems::new())?;
        for segment in self.snapshot.segments() {
            weight.for_each_no_score(segment.reader, &mut |documents| {
                segment.mark(documents, &mut matches);
            })?;
        }
        Ok(matches)
    }

    /// Those of the first `items` that have one of `stems`.
    fn with_any<'s>(
        &self,
        stems: impl Iterator<Item = &'s String>,
        items: u32,
    ) -> tantivy::Result<ItemMask> {
        let mut matches = ItemMask::empty(items);
        for stem in stems {
            let postings = self.postings_of(stem)?;
            for segment in self.snapshot.segments() {
                union::mark(segment, &postings, &mut matches)?;
            }
        }
        Ok(matches)
    }

    fn matcher(&self, stems: &BoostedStems) -> tantivy::Result<Matcher> {
        if !self.phrases.is_empty() {
            return Ok(Matcher::Tantivy(self.weight(stems)?));
        }
        let mut boosted = Vec::with_capacity(stems.len());
        for (stem, &boost) in stems {
            boosted.push((self.postings_of(stem)?, boost));
        }
        let union = Union::new(&self.snapshot.searcher, boosted)?;
        Ok(Matcher::Union(union))
    }

    /// tantivy's form of the query, scored by `stems`.
    fn weight(&self, stems: &BoostedStems) -> tantivy::Result<Box<dyn Weight>> {
        let mut clauses: Vec<(Occur, Box<dyn Query>)> = Vec::new();
        for phrase in &self.phrases {
            clauses.push((Occur::Must, phrase_query(phrase)));
        }
        for (stem, &boost) in stems {
            let mut query = stem_query(stem);
            if boost != 1.0 {
                query = Box::new(BoostQuery::new(query, boost));
            }
            clauses.push((Occur::Should, query));
        }
        BooleanQuery::new(clauses).weight(EnableScoring::enabled_from_searcher(
            &self.snapshot.searcher,
        ))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::index::text::layout::{self, ITEM};
    use crate::index::text::snapshot::Snapshot;
    use crate::index::text::words::Analyzer;
    use crate::model::{Ordinal, Settings};
    use std::sync::Arc;
    use tantivy::{Index, IndexWriter, doc};

    const ITEMS: u32 = 3000;

    fn word(rng: &mut fastrand::Rng) -> String {
        format!("w{} ", 200.0_f64.powf(rng.f64()) as u32)
    }

    /// Three segments of short texts, some of which have been deleted.
    fn snapshot(rng: &mut fastrand::Rng) -> Arc<Snapshot> {
        let index = Index::create_in_ram(layout::schema());
        let mut writer: IndexWriter = index.writer_with_num_threads(1, 20_000_000).unwrap();
        for item in 0..u64::from(ITEMS) {
            let text: String = (0..rng.u32(1..9)).map(|_| word(rng)).collect();
            writer
                .add_document(doc!(ITEM => item, STEMS => text))
                .unwrap();
            if item % 20 == 0 {
                writer.delete_term(Term::from_field_u64(ITEM, rng.u64(..=item)));
            }
            if item % 1000 == 999 {
                writer.commit().unwrap();
            }
        }
        Arc::new(Snapshot::new(index.reader().unwrap().searcher(), None).unwrap())
    }

    #[test]
    fn a_union_of_stems_matches_and_scores_as_tantivy_does() {
        let mut rng = fastrand::Rng::with_seed(1);
        let snapshot = snapshot(&mut rng);
        for _ in 0..200 {
            let text: String = (0..rng.u32(1..6)).map(|_| word(&mut rng)).collect();
            let analyzer = Analyzer::new(Settings::default().language());
            let query = TextQuery::parse(Arc::clone(&snapshot), analyzer, &text, "".as_ref());
            let query = query.unwrap().unwrap();
            let kept = rng.u32(1..30);
            let selector = MatchSelector {
                lift: &|_| 1.0,
                most_lift: 1.0,
                within: None,
                wanted: &|item| item.get() % kept == 0,
                may_be_wanted: &|_| true,
                prefetch_wanted: &|_| (),
                out_of_time: &|| false,
            };
            let scores = |matcher: &Matcher, count: usize| {
                let found = collect(&snapshot, matcher, count, selector).unwrap();
                let mut scores: Vec<f64> = found.into_iter().map(|(_, score)| score).collect();
                scores.sort_by(|a, b| b.total_cmp(a));
                scores
            };
            let by_tantivy = Matcher::Tantivy(query.weight(&query.stems).unwrap());
            let all = scores(&by_tantivy, ITEMS as usize);
            let count = rng.usize(1..40);
            let best = scores(&query.matcher(&query.stems).unwrap(), count);
            assert_eq!(best.len(), count.min(all.len()), "{text}");
            for (ours, theirs) in best.iter().zip(&all) {
                assert!((ours - theirs).abs() < 1e-5 * theirs, "{text}");
            }
            let matches = query.matches(ITEMS, Words::Any).unwrap();
            assert_eq!(
                matches
                    .iter()
                    .filter(|&item| (selector.wanted)(item))
                    .count(),
                all.len()
            );
        }
    }
}
