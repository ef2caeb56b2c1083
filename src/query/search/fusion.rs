//! Turning the scores of a text and of a vector into one relevance, from 0 to 1.

use crate::model::ItemOrd;
use std::cell::Cell;

/// Items with their scores, in no order.
pub(super) type Scored = Vec<(ItemOrd, f64)>;

/// The best score of any round so far, by one way of searching. A later round may leave out the item
/// that has it.
pub(super) struct Scale(Cell<f64>);

impl Default for Scale {
    fn default() -> Self {
        Self(Cell::new(f64::MIN))
    }
}

impl Scale {
    /// Scales scores so that the best so far has 1 and `floor` has 0.
    pub(super) fn apply(&self, mut found: Scored, floor: f64) -> Scored {
        let scores = found.iter().map(|(_, score)| *score);
        let best = scores.fold(self.0.get(), f64::max);
        self.0.set(best);
        for (_, score) in &mut found {
            *score = if best > floor {
                (*score - floor) / (best - floor)
            } else {
                1.0
            };
        }
        found
    }
}

/// The lowest score, or `f64::MAX` if there is none.
pub(super) fn worst(found: &Scored) -> f64 {
    let scores = found.iter().map(|(_, score)| *score);
    scores.fold(f64::MAX, f64::min)
}

/// The similarity that becomes a relevance of 0, where `count` items were asked for. Similarities
/// have no true zero, so they are measured from the last of a full list.
pub(super) fn similarity_floor(found: &Scored, count: usize) -> f64 {
    let least_similar = worst(found);
    if found.len() >= count {
        least_similar
    } else if least_similar < 0.0 {
        // Far enough below that the last item keeps some relevance.
        2.0 * least_similar
    } else {
        0.0
    }
}

/// How far the best of some scaled scores stands out: 1 if no other is above 0.
fn decisiveness(found: &Scored) -> f64 {
    let squares: f64 = found.iter().map(|(_, score)| score * score).sum();
    1.0 / squares.max(1.0).sqrt()
}

/// Gives each item the mean of its two scores, weighted by how decisive each way of searching is. One
/// that only one way found has 0 for the other.
pub(super) fn mean_of_both(by_text: Scored, by_vector: Scored) -> Scored {
    let both = decisiveness(&by_text) + decisiveness(&by_vector);
    let mut found = Scored::with_capacity(by_text.len() + by_vector.len());
    for scored in [by_text, by_vector] {
        let weight = decisiveness(&scored) / both;
        found.extend(
            scored
                .into_iter()
                .map(|(item, score)| (item, weight * score)),
        );
    }
    found.sort_by_key(|(item, _)| *item);
    let mut means = Vec::with_capacity(found.len());
    for scores in found.chunk_by(|(a, _), (b, _)| a == b) {
        let (item, _) = scores[0];
        means.push((item, scores.iter().map(|(_, score)| score).sum()));
    }
    means
}
