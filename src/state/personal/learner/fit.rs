//! Fitting one set of weights: a softmax over each example's options, one Newton step at a time.
//!
//! Many features are nearly collinear, so plain gradient steps would need tuning for each data set.
//! Scaling each step by the curvature seen so far needs none.

use crate::state::personal::{Draw, FEATURES, FeatureVector, WeightSet, dot};
use std::array::from_fn;

/// What one example's worth of weight leaves of all earlier evidence, so that the weights can
/// follow a changing product.
pub(super) const MEMORY: f64 = 0.9995;
/// The share of examples that is learned from is a quarter after this many, and keeps falling to a
/// floor. It falls with the square, so that the way down costs about this many in all.
const EAGER_EXAMPLES: f64 = 12_000.0;
/// The floor is one example in this many.
const RAREST: f64 = 1024.0;
/// An example that weighs less than this is taken less often, and then at this weight.
const LIGHTEST: f64 = 0.25;
/// The most that one example can move a weight.
const LARGEST_STEP: f64 = 1.0;
const COUNT: usize = FEATURES.len();

/// One set of weights, and what is needed to go on fitting it.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Fit {
    pub(super) set: WeightSet,
    pub(super) weights: FeatureVector,
    /// The lower triangle of the loss's second derivatives, summed over examples.
    pub(super) curvature: Box<[FeatureVector; COUNT]>,
    /// About how many examples there have been for it, taken or not.
    pub(super) offered: f64,
}

/// The chance of each option, by the softmax of their scores.
pub(super) fn chances(scores: &[f64]) -> Vec<f64> {
    let top = scores.iter().copied().fold(f64::MIN, f64::max);
    let mut odds: Vec<f64> = scores.iter().map(|score| (score - top).exp()).collect();
    let total: f64 = odds.iter().sum();
    for odds in &mut odds {
        *odds /= total;
    }
    odds
}

/// Solves `matrix` × x = `right` by Cholesky's method, from a positive definite lower triangle.
fn solve(mut matrix: [FeatureVector; COUNT], mut right: FeatureVector) -> FeatureVector {
    for row in 0..COUNT {
        for column in 0..=row {
            let rest = matrix[row][column] - dot(&matrix[row][..column], &matrix[column][..column]);
            matrix[row][column] = if row == column {
                rest.sqrt()
            } else {
                rest / matrix[column][column]
            };
        }
        right[row] = (right[row] - dot(&matrix[row][..row], &right[..row])) / matrix[row][row];
    }
    for row in (0..COUNT).rev() {
        let known: f64 = (row + 1..COUNT)
            .map(|below| matrix[below][row] * right[below])
            .sum();
        right[row] = (right[row] - known) / matrix[row][row];
    }
    right
}

impl Fit {
    pub(super) fn new(set: WeightSet) -> Self {
        Self {
            set,
            weights: from_fn(|feature| FEATURES[feature].prior(set)),
            curvature: Box::new([[0.0; COUNT]; COUNT]),
            offered: 0.0,
        }
    }

    /// Offers it an example of some `weight`. If it takes that, gives the weight to learn it at.
    ///
    /// Each set thins its examples for itself, so one that has few learns from them all.
    pub(super) fn offer(&mut self, draw: Draw, weight: f64) -> Option<f64> {
        let share = if self.set.is_of_repeats() {
            draw.share_for_repeats
        } else {
            draw.share
        };
        if draw.luck >= share {
            return None;
        }
        let taken_at = weight.max(LIGHTEST);
        let portion = weight / taken_at;
        self.offered += portion / share;
        let one_in = (1.0 + self.offered / EAGER_EXAMPLES).powi(2).min(RAREST);
        (draw.luck < portion * share.min(1.0 / one_in)).then_some(taken_at)
    }

    /// One step toward making the first of `options` the likeliest, given their `chances` now.
    pub(super) fn step(&mut self, options: &[FeatureVector], chances: &[f64], weight: f64) {
        // The features that the present weights expect the chosen option to have.
        let mut expected = [0.0; COUNT];
        for (features, chance) in options.iter().zip(chances) {
            for (sum, value) in expected.iter_mut().zip(features) {
                *sum += chance * value;
            }
        }

        let kept = MEMORY.powf(weight);
        for entry in self.curvature.as_flattened_mut() {
            *entry *= kept;
        }
        for (features, chance) in options.iter().zip(chances) {
            let centred = from_fn(|feature| features[feature] - expected[feature]);
            self.add_curvature(&centred, weight * chance);
        }

        let chosen = &options[0];
        let gradient = from_fn(|at| {
            // As evidence is forgotten, the prior takes its place, so an unused weight drifts home.
            let feature = &FEATURES[at];
            let from_prior = self.weights[at] - feature.prior(self.set);
            let pull = (1.0 - kept) * feature.firmness * from_prior;
            weight * (chosen[at] - expected[at]) - pull
        });
        let mut matrix = *self.curvature;
        for (at, feature) in FEATURES.iter().enumerate() {
            matrix[at][at] += feature.firmness;
        }
        let changes = solve(matrix, gradient);
        if changes.iter().all(|change| change.is_finite()) {
            for (at, feature) in FEATURES.iter().enumerate() {
                let moved = self.weights[at] + changes[at].clamp(-LARGEST_STEP, LARGEST_STEP);
                self.weights[at] = feature.allowed(moved, self.set);
            }
        }
    }

    /// Adds `share` of the outer product of `centred` with itself.
    #[inline]
    fn add_curvature(&mut self, centred: &FeatureVector, share: f64) {
        for (row, entries) in self.curvature.iter_mut().enumerate() {
            // On any one site, many features are always 0.
            if centred[row] == 0.0 {
                continue;
            }
            let scale = share * centred[row];
            for (entry, other) in entries[..=row].iter_mut().zip(centred) {
                *entry += scale * other;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn recovers_the_weights_that_made_the_choices() {
        let mut rng = fastrand::Rng::with_seed(5);
        let mut fit = Fit::new(WeightSet::Live);
        let mut truth = fit.weights;
        let varied = [1, 2, 3, 4, 5, 6, 12, 13];
        for feature in varied {
            truth[feature] = [0.0, 1.0, -0.5][feature % 3];
        }
        for _ in 0..6000 {
            let mut value = |feature| f64::from(varied.contains(&feature)) * rng.f64() * 3.0;
            let mut options: Vec<FeatureVector> = (0..12).map(|_| from_fn(&mut value)).collect();
            // The largest score plus Gumbel noise is a draw from the softmax.
            let noisy: Vec<f64> = options
                .iter()
                .map(|features| dot(features, &truth) - (-rng.f64().ln()).ln())
                .collect();
            let chosen = (0..12).max_by(|&a, &b| noisy[a].total_cmp(&noisy[b]));
            options.swap(0, chosen.unwrap());
            let scores: Vec<f64> = options
                .iter()
                .map(|option| dot(option, &fit.weights))
                .collect();
            fit.step(&options, &chances(&scores), 1.0);
        }
        for (learned, true_weight) in fit.weights.iter().zip(truth) {
            assert!((learned - true_weight).abs() < 0.12, "{:?}", fit.weights);
        }
    }
}
