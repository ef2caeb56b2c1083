//! The words of the whole index, in memory, to complete and correct typed ones from.
//!
//! Each segment has its own dictionary of much the same words, and is slow to walk. So those of
//! segments of one size are merged into a list, and the same spelled backward. A commit adds a small
//! segment, and leaves the large lists as they are.

mod list;
mod near;

pub(super) use near::{Extent, MOST_LETTERS, Near};

use super::layout::{self, SPELLINGS};
use crate::model::Text;
use list::WordList;
use std::collections::BTreeMap;
use std::io;
use std::sync::{Arc, OnceLock};
use tantivy::index::SegmentId;
use tantivy::{InvertedIndexReader, Searcher};

/// Segments are of one size if their numbers of words have as many digits in this base.
const SIZE_BASE: usize = 16;
/// How many of the words with one start or end each list gives: the commonest.
const MOST_FOUND: usize = 128;

/// Some words or joins, each with the number of documents that have it. One may come several times.
#[derive(Default)]
pub(super) struct Found(Vec<(Text, u32)>);

impl Found {
    pub(super) fn push(&mut self, text: impl Into<Text>, documents: u32) {
        self.0.push((text.into(), documents));
    }

    pub(super) fn append(&mut self, mut other: Self) {
        self.0.append(&mut other.0);
    }

    /// Up to `most` of those that `judge` gives a worth, by their text and their number of
    /// documents. They are the worthiest, and among equals the commonest.
    pub(super) fn best(
        mut self,
        most: usize,
        judge: impl Fn(&str, u32) -> Option<f32>,
    ) -> Vec<(Text, f32)> {
        // They come in sorted runs, which this sort only has to merge.
        self.0.sort_by(|(a, _), (b, _)| a.cmp(b));
        let mut all = Vec::new();
        for same in self.0.chunk_by(|(a, _), (b, _)| a == b) {
            let documents = same.iter().fold(0, |sum, (_, it)| it.saturating_add(sum));
            let (text, _) = &same[0];
            all.extend(judge(text, documents).map(|worth| (worth, documents, text)));
        }
        let best_first = |a: &(f32, u32, &Text), b: &(f32, u32, &Text)| {
            let by_number = b.0.total_cmp(&a.0).then(b.1.cmp(&a.1));
            by_number.then_with(|| a.2.cmp(b.2))
        };
        if all.len() > most {
            all.select_nth_unstable_by(most, best_first);
            all.truncate(most);
        }
        all.sort_unstable_by(best_first);
        let owned = |(worth, _, text): (f32, u32, &Text)| (text.clone(), worth);
        all.into_iter().map(owned).collect()
    }
}

struct Lists {
    forward: WordList,
    /// Only the words with a letter.
    backward: WordList,
}

impl Lists {
    fn read(segments: &[Arc<InvertedIndexReader>]) -> io::Result<Self> {
        let mut forward = WordList::default();
        for segment in segments {
            let mut own = WordList::default();
            let mut terms = segment.terms().stream()?;
            while let Some((term, info)) = terms.next() {
                let spelling = std::str::from_utf8(term).map_err(io::Error::other)?;
                own.push(layout::text_of(spelling), info.doc_freq);
            }
            forward = forward.merged(&own);
        }
        let words = forward.entries(forward.all());
        let with_letter = words.filter(|(word, _)| word.contains(char::is_alphabetic));
        let mut turned: Vec<(Text, u32)> = with_letter.map(|(it, n)| (backward(it), n)).collect();
        turned.sort_unstable();
        let mut backward = WordList::default();
        for (word, documents) in turned {
            backward.push(&word, documents);
        }
        backward.shrink_to_fit();
        Ok(Self { forward, backward })
    }
}

pub(super) fn backward(text: &str) -> Text {
    text.chars().rev().collect()
}

/// The segments of one size.
#[derive(Default)]
struct Group {
    ids: Vec<SegmentId>,
    spellings: Vec<Arc<InvertedIndexReader>>,
    /// Read on first use, so that a database which is not searched does without.
    lists: OnceLock<io::Result<Lists>>,
}

pub(super) struct Vocabulary(Vec<Arc<Group>>);

impl Vocabulary {
    /// It shares what it can with `earlier`, and is loaded if that was.
    pub(super) fn new(searcher: &Searcher, earlier: Option<&Self>) -> tantivy::Result<Self> {
        let mut by_size = BTreeMap::<u32, Group>::new();
        for segment in searcher.segment_readers() {
            let spellings = segment.inverted_index(SPELLINGS)?;
            let size = spellings.terms().num_terms().max(1).ilog(SIZE_BASE);
            let group = by_size.entry(size).or_default();
            group.ids.push(segment.segment_id());
            group.spellings.push(spellings);
        }
        let known = earlier.map_or(&[][..], |earlier| &earlier.0);
        let shared = |mut group: Group| {
            group.ids.sort_unstable();
            let same = known.iter().find(|it| it.ids == group.ids);
            same.map_or_else(|| Arc::new(group), Arc::clone)
        };
        let vocabulary = Self(by_size.into_values().map(shared).collect());
        if known.iter().any(|group| group.lists.get().is_some()) {
            vocabulary.load()?;
        }
        Ok(vocabulary)
    }

    /// Reads the lists, without which it has no words. Says whether any had yet to be read.
    pub(super) fn load(&self) -> io::Result<bool> {
        let has_work = self.0.iter().any(|group| group.lists.get().is_none());
        for group in &self.0 {
            if let Err(error) = group.lists.get_or_init(|| Lists::read(&group.spellings)) {
                return Err(io::Error::new(error.kind(), error.to_string()));
            }
        }
        Ok(has_work)
    }

    fn lists(&self) -> impl Iterator<Item = &Lists> {
        self.0.iter().filter_map(|it| it.lists.get()?.as_ref().ok())
    }

    /// How many documents have `word`, deleted ones included.
    pub(super) fn documents_with(&self, word: &str) -> u32 {
        let in_list = |lists: &Lists| {
            let (first, documents) = lists.forward.first_from(word)?;
            (first == word).then_some(documents)
        };
        self.lists()
            .filter_map(in_list)
            .fold(0, u32::saturating_add)
    }

    pub(super) fn has_word_starting(&self, start: &str) -> bool {
        let mut firsts = self.lists().filter_map(|it| it.forward.first_from(start));
        firsts.any(|(word, _)| word.starts_with(start))
    }

    pub(super) fn has_word_ending(&self, end: &str) -> bool {
        let turned = backward(end);
        let mut firsts = self
            .lists()
            .filter_map(|it| it.backward.first_from(&turned));
        firsts.any(|(word, _)| word.starts_with(turned.as_str()))
    }

    /// The words from `first` to the last that starts with `last`.
    pub(super) fn between(&self, first: &str, last: &str) -> Found {
        let mut found = Found::default();
        for Lists { forward, .. } in self.lists() {
            for (word, documents) in forward.commonest(forward.between(first, last), MOST_FOUND) {
                found.push(word, documents);
            }
        }
        found
    }

    pub(super) fn starting(&self, start: &str) -> Found {
        self.between(start, start)
    }

    pub(super) fn ending(&self, end: &str) -> Found {
        let turned = backward(end);
        let mut found = Found::default();
        for Lists { backward: list, .. } in self.lists() {
            for (word, documents) in list.commonest(list.between(&turned, &turned), MOST_FOUND) {
                found.push(backward(word), documents);
            }
        }
        found
    }

    pub(super) fn near(&self, near: &Near) -> Found {
        let mut found = Found::default();
        for Lists { forward, .. } in self.lists() {
            forward.near(near, &mut |word, documents| found.push(word, documents));
        }
        found
    }

    /// The same, where `near` is of a word spelled backward.
    pub(super) fn near_backward(&self, near: &Near) -> Found {
        let mut found = Found::default();
        for Lists { backward: list, .. } in self.lists() {
            list.near(near, &mut |word, documents| {
                found.push(backward(word), documents);
            });
        }
        found
    }

    pub(super) fn bytes(&self) -> usize {
        let bytes = |lists: &Lists| lists.forward.bytes() + lists.backward.bytes();
        self.lists().map(bytes).sum()
    }
}
