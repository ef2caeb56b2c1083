//! Fitting the weights: a softmax over each example's options, one Newton step at a time.
//!
//! The popularity features are nearly collinear, so plain gradient steps would need tuning for
//! each data set. Scaling each step by the curvature seen so far needs none.

mod choice;
mod stored;

use super::{FEATURES, FeatureVector, Weights};
pub(super) use choice::Choice;
use std::array::from_fn;

/// What one example's worth of weight leaves of all earlier evidence, so that the weights can
/// follow a changing product.
const MEMORY: f64 = 0.9995;
/// Lighter examples are not worth their work.
const LIGHTEST: f64 = 0.02;
const LARGEST_WEIGHT: f64 = 20.0;
/// The most that one example can move a weight.
const LARGEST_STEP: f64 = 1.0;
const COUNT: usize = FEATURES.len();

/// The weights of the features, and what is needed to go on fitting them.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Learner {
    weights: FeatureVector,
    /// The lower triangle of the loss's second derivatives, summed over examples.
    curvature: [FeatureVector; COUNT],
    examples: u64,
}

impl Default for Learner {
    fn default() -> Self {
        Self {
            weights: from_fn(|feature| FEATURES[feature].prior),
            curvature: [[0.0; COUNT]; COUNT],
            examples: 0,
        }
    }
}

fn dot(a: &[f64], b: &[f64]) -> f64 {
    a.iter().zip(b).map(|(a, b)| a * b).sum()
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

impl Learner {
    pub(super) fn weights(&self) -> Weights {
        Weights {
            values: self.weights,
            examples: self.examples,
        }
    }

    pub(super) fn examples(&self) -> u64 {
        self.examples
    }

    /// Learns from a choice, by the taste that its user had before their sitting.
    pub(super) fn learn(&mut self, choice: &Choice<'_>) {
        if let Some((taste, weight)) = choice.taste().before_sitting(choice.minute())
            && weight >= LIGHTEST
            && let Some(options) = choice.options(&taste)
        {
            self.step(&options, weight);
        }
    }

    /// One step toward making the first of `options` the likeliest.
    fn step(&mut self, options: &[FeatureVector], weight: f64) {
        let scores: Vec<f64> = options
            .iter()
            .map(|features| dot(features, &self.weights))
            .collect();
        let top = scores.iter().copied().fold(f64::MIN, f64::max);
        let odds: Vec<f64> = scores.iter().map(|score| (score - top).exp()).collect();
        let total: f64 = odds.iter().sum();
        // The features that the present weights expect the chosen option to have.
        let expected: FeatureVector = from_fn(|feature| {
            let weighted = options
                .iter()
                .zip(&odds)
                .map(|(features, odds)| features[feature] * odds);
            weighted.sum::<f64>() / total
        });

        let kept = MEMORY.powf(weight);
        for entry in self.curvature.as_flattened_mut() {
            *entry *= kept;
        }
        for (features, odds) in options.iter().zip(&odds) {
            let centred = from_fn(|feature| features[feature] - expected[feature]);
            self.add_curvature(&centred, weight * odds / total);
        }

        let chosen = &options[0];
        let gradient = from_fn(|at| {
            // As evidence is forgotten, the prior takes its place, so an unused weight drifts home.
            let feature = &FEATURES[at];
            let pull = (1.0 - kept) * feature.firmness * (self.weights[at] - feature.prior);
            weight * (chosen[at] - expected[at]) - pull
        });
        let mut matrix = self.curvature;
        for (at, feature) in FEATURES.iter().enumerate() {
            matrix[at][at] += feature.firmness;
        }
        let changes = solve(matrix, gradient);
        if changes.iter().all(|change| change.is_finite()) {
            for (weight, change) in self.weights.iter_mut().zip(changes) {
                let moved = *weight + change.clamp(-LARGEST_STEP, LARGEST_STEP);
                *weight = moved.clamp(-LARGEST_WEIGHT, LARGEST_WEIGHT);
            }
            self.examples += 1;
        }
    }

    /// Adds `share` of the outer product of `centred` with itself.
    #[inline]
    fn add_curvature(&mut self, centred: &FeatureVector, share: f64) {
        for (row, entries) in self.curvature.iter_mut().enumerate() {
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
        let truth: FeatureVector = from_fn(|feature| [0.0, 1.0, -0.5][feature % 3]);
        let mut learner = Learner::default();
        for _ in 0..6000 {
            let mut options: Vec<FeatureVector> =
                (0..12).map(|_| from_fn(|_| rng.f64() * 3.0)).collect();
            // The largest score plus Gumbel noise is a draw from the softmax.
            let noisy: Vec<f64> = options
                .iter()
                .map(|features| dot(features, &truth) - (-rng.f64().ln()).ln())
                .collect();
            let chosen = (0..12).max_by(|&a, &b| noisy[a].total_cmp(&noisy[b]));
            options.swap(0, chosen.unwrap());
            learner.step(&options, 1.0);
        }
        for (learned, true_weight) in learner.weights.iter().zip(truth) {
            assert!(
                (learned - true_weight).abs() < 0.12,
                "{:?}",
                learner.weights
            );
        }
    }
}
