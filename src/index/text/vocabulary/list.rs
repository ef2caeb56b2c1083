//! A sorted list of words, each with the number of documents that have it.

use super::near::{Near, State};
use std::ops::Range;

#[derive(Default)]
pub(super) struct WordList {
    /// All the words, with nothing between them.
    text: String,
    /// Where each ends in that.
    ends: Vec<u32>,
    documents: Vec<u32>,
}

impl WordList {
    /// Adds a word that is not before the last. A list that has reached 4 GiB takes no more.
    pub(super) fn push(&mut self, word: &str, documents: u32) {
        let is_last = self.len() > 0 && self.word(self.len() - 1) == word;
        if let Some(sum) = self.documents.last_mut().filter(|_| is_last) {
            *sum = sum.saturating_add(documents);
        } else if let Ok(end) = u32::try_from(self.text.len() + word.len()) {
            self.text.push_str(word);
            self.ends.push(end);
            self.documents.push(documents);
        }
    }

    pub(super) fn merged(&self, other: &Self) -> Self {
        let mut merged = Self::default();
        let mut others = other.entries(other.all()).peekable();
        for (word, documents) in self.entries(self.all()) {
            while let Some((earlier, documents)) = others.next_if(|(it, _)| *it < word) {
                merged.push(earlier, documents);
            }
            merged.push(word, documents);
        }
        for (word, documents) in others {
            merged.push(word, documents);
        }
        merged.shrink_to_fit();
        merged
    }

    pub(super) fn shrink_to_fit(&mut self) {
        self.text.shrink_to_fit();
        self.ends.shrink_to_fit();
        self.documents.shrink_to_fit();
    }

    fn len(&self) -> usize {
        self.ends.len()
    }

    pub(super) fn all(&self) -> Range<usize> {
        0..self.len()
    }

    #[inline]
    fn word(&self, at: usize) -> &str {
        let start = at.checked_sub(1).map_or(0, |before| self.ends[before]);
        &self.text[start as usize..self.ends[at] as usize]
    }

    pub(super) fn entries(&self, places: Range<usize>) -> impl Iterator<Item = (&str, u32)> {
        places.map(|at| (self.word(at), self.documents[at]))
    }

    /// The first of `places` whose word is not `before`. It looks `stride` places on at first.
    #[inline]
    fn end_of(
        &self,
        places: Range<usize>,
        mut stride: usize,
        before: impl Fn(&str) -> bool,
    ) -> usize {
        let Range { mut start, mut end } = places;
        while start < end {
            let probe = start + stride.min((end - start) / 2);
            if before(self.word(probe)) {
                start = probe + 1;
                stride = stride.saturating_mul(8);
            } else {
                end = probe;
            }
        }
        start
    }

    /// The first word that is not before `word`.
    pub(super) fn first_from(&self, word: &str) -> Option<(&str, u32)> {
        self.entries(self.place_of(word)..self.len()).next()
    }

    fn place_of(&self, word: &str) -> usize {
        self.end_of(self.all(), usize::MAX, |other| other < word)
    }

    /// Up to `most` of the words in `places`, in order. Any that are left out are the rarest.
    pub(super) fn commonest(
        &self,
        places: Range<usize>,
        most: usize,
    ) -> impl Iterator<Item = (&str, u32)> {
        let mut least = 0;
        if places.len() > most {
            let mut counts = self.documents[places.clone()].to_vec();
            least = *counts.select_nth_unstable(places.len() - most).1;
        }
        // Of those that have just that many, there is room for only some.
        let mut room = most
            - self.documents[places.clone()]
                .iter()
                .filter(|&&it| it > least)
                .count();
        let kept = places.filter(move |&at| {
            let takes_room = self.documents[at] == least && room > 0;
            room -= usize::from(takes_room);
            takes_room || self.documents[at] > least
        });
        kept.map(|at| (self.word(at), self.documents[at]))
    }

    /// The places of the words from `first` to the last that starts with `last`.
    pub(super) fn between(&self, first: &str, last: &str) -> Range<usize> {
        let start = self.place_of(first);
        start..self.end_of(start..self.len(), 1, |word| {
            word < last || word.starts_with(last)
        })
    }

    /// Gives `visit` each word that `near` accepts.
    pub(super) fn near(&self, near: &Near, visit: &mut impl FnMut(&str, u32)) {
        let start = &near.sure_start;
        let step = |state: State, letter| near.step(&state, letter);
        if let Some(state) = start.chars().try_fold(near.start(), step) {
            self.walk(self.between(start, start), start.len(), near, state, visit);
        }
    }

    /// The words in `places` share their first `depth` bytes, which have led to `state`.
    fn walk(
        &self,
        mut places: Range<usize>,
        depth: usize,
        near: &Near,
        state: State,
        visit: &mut impl FnMut(&str, u32),
    ) {
        while let Some(at) = places.next() {
            let word = self.word(at);
            let Some(letter) = word[depth..].chars().next() else {
                if near.accepts(&state) {
                    visit(word, self.documents[at]);
                }
                continue;
            };
            places.start = self.end_of(places.clone(), 1, |other| {
                other[depth..].starts_with(letter)
            });
            if let Some(next) = near.step(&state, letter) {
                self.walk(
                    at..places.start,
                    depth + letter.len_utf8(),
                    near,
                    next,
                    visit,
                );
            }
        }
    }

    pub(super) fn bytes(&self) -> usize {
        self.text.len() + size_of_val(&*self.ends) + size_of_val(&*self.documents)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::index::text::vocabulary::Extent;
    use std::collections::BTreeMap;

    #[test]
    fn a_merged_list_has_the_words_in_a_range_and_those_that_are_near() {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut word = || -> String {
            let letter = |rng: &mut fastrand::Rng| rng.choice(['a', 'b', 'c', 'ж']).unwrap();
            (0..rng.usize(1..6)).map(|_| letter(&mut rng)).collect()
        };
        let mut model = BTreeMap::<String, u32>::new();
        let mut all = WordList::default();
        for _ in 0..3 {
            let mut words: Vec<String> = (0..200).map(|_| word()).collect();
            words.sort();
            let mut list = WordList::default();
            for word in words {
                list.push(&word, 2);
                *model.entry(word).or_default() += 2;
            }
            all = all.merged(&list);
        }
        let those = |is_wanted: &dyn Fn(&str) -> bool| -> Vec<(String, u32)> {
            let entries = model.clone().into_iter();
            entries.filter(|(word, _)| is_wanted(word)).collect()
        };
        for _ in 0..200 {
            let typed = word();
            let starting = all.entries(all.between(&typed, &typed));
            let starting: Vec<_> = starting.map(|(word, n)| (word.to_owned(), n)).collect();
            assert_eq!(starting, those(&|word| word.starts_with(&typed)));
            let mut most: Vec<u32> = starting.iter().map(|(_, n)| *n).collect();
            let commonest = all.commonest(all.between(&typed, &typed), 5);
            let mut kept: Vec<u32> = commonest.map(|(_, n)| n).collect();
            most.sort();
            kept.sort();
            assert_eq!(kept, most[most.len().saturating_sub(5)..]);
            let mut near = Vec::new();
            let automaton = Near::new(&typed, &[0], Extent::Whole);
            all.near(&automaton, &mut |word, n| near.push((word.to_owned(), n)));
            assert_eq!(near, those(&|word| strsim::osa_distance(&typed, word) <= 1));
        }
    }
}
