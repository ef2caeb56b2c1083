//! How well the places of a match's words follow the order in which they were typed.

use super::TextQuery;

/// What two neighbours count for the wrong way round.
const REVERSED: f32 = 0.4;
/// With this many words too many between them, two count for half.
const HALVING_GAP: f32 = 2.0;
/// The share of a score that depends on the order of the words, and on the stop words.
const ORDER: f32 = 0.3;
const STOP_WORDS: f32 = 0.05;

/// For each typed word, its positions in one item, in rising order.
pub(super) type Places = [Vec<u32>];

/// From 0 to 1: how near some position of `second` comes to being `gap` after one of `first`.
fn nearness(first: &[u32], second: &[u32], gap: u32) -> f32 {
    let falling = |excess: u32| HALVING_GAP / (HALVING_GAP + excess as f32);
    let mut best: f32 = 0.0;
    for &position in second {
        let earlier = first.partition_point(|&it| it < position);
        if let Some(before) = first[..earlier].last() {
            best = best.max(falling((position - before).saturating_sub(gap)));
        }
        if let Some(after) = first[earlier..].iter().find(|&&it| it > position) {
            best = best.max(REVERSED * falling(after - position - 1));
        }
    }
    best
}

impl TextQuery {
    fn nearness_of(&self, places: &Places, first: usize, second: usize) -> f32 {
        let words = &self.typed.words;
        let (a, b) = (&words[first].word, &words[second].word);
        // One word of the item may stand for both, as "notebook" does for `note book`. A word that is
        // typed twice shares all its places with itself.
        let is_shared = |position: &u32| places[first].binary_search(position).is_ok();
        if a.text != b.text && places[second].iter().any(is_shared) {
            return 1.0;
        }
        nearness(
            &places[first],
            &places[second],
            (b.position - a.position) as u32,
        )
    }

    /// From 0 to 1: how near each of some typed `words` is to the next, on average.
    pub(super) fn nearness(&self, places: &Places, words: &[usize]) -> f32 {
        let pairs = words.windows(2);
        let count = pairs.len();
        let sum: f32 = pairs.map(|it| self.nearness_of(places, it[0], it[1])).sum();
        if count == 0 { 1.0 } else { sum / count as f32 }
    }

    /// What a score is multiplied by for the stop words. Each counts half for being there, and half
    /// for being beside a typed neighbour.
    pub(super) fn stop_word_factor(&self, places: &Places) -> f32 {
        let words = &self.typed.words;
        let mut lacking = 0.0;
        let mut count = 0;
        for at in (0..words.len()).filter(|&at| words[at].is_stop_word) {
            let before = at.checked_sub(1).map(|it| self.nearness_of(places, it, at));
            let after = (at + 1 < words.len()).then(|| self.nearness_of(places, at, at + 1));
            let beside = before.unwrap_or(0.0).max(after.unwrap_or(0.0));
            lacking += if places[at].is_empty() {
                1.0
            } else {
                (1.0 - beside) / 2.0
            };
            count += 1;
        }
        1.0 - STOP_WORDS * lacking / count.max(1) as f32
    }

    /// What the score of a match with every word is multiplied by for the order of these `words`.
    pub(super) fn order_factor(&self, places: &Places, words: &[usize]) -> f32 {
        (1.0 - ORDER * (1.0 - self.nearness(places, words))) * self.stop_word_factor(places)
    }
}
