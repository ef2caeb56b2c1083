//! Fitting the weights: a softmax over each example's options, one Newton step at a time.
//!
//! The popularity features are nearly collinear, so plain gradient steps would need tuning for
//! each data set. Scaling each step by the curvature seen so far needs none.

use super::features::{Affinities, COUNT, CandidateStats, FEATURES, Weights};
use super::{CoEngagement, Example, Taste};
use crate::model::codec::{Decoded, Encode, Reader};
use crate::state::{Items, ReadGuard};
use std::array::from_fn;

/// What one example's worth of weight leaves of all earlier evidence, so that the weights can
/// follow a changing product.
const MEMORY: f64 = 0.9995;
/// Lighter examples are not worth their work.
const LIGHTEST: f64 = 0.02;
const LARGEST_WEIGHT: f64 = 20.0;

type Vector = [f64; COUNT];

pub(super) struct Learner {
    weights: Vector,
    /// The lower triangle of the loss's second derivatives, summed over examples.
    curvature: [Vector; COUNT],
    examples: u64,
}

impl Default for Learner {
    fn default() -> Self {
        Self {
            weights: FEATURES.map(|(_, prior, _)| prior),
            curvature: [[0.0; COUNT]; COUNT],
            examples: 0,
        }
    }
}

fn dot(a: &[f64], b: &[f64]) -> f64 {
    a.iter().zip(b).map(|(a, b)| a * b).sum()
}

/// Solves `matrix` × x = `right` by Cholesky's method, from a positive definite lower triangle.
fn solve(mut matrix: [Vector; COUNT], mut right: Vector) -> Vector {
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
        right[row] = (right[row]
            - (row + 1..COUNT)
                .map(|below| matrix[below][row] * right[below])
                .sum::<f64>())
            / matrix[row][row];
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

    /// Learns from one choice by a user who had `taste`.
    pub(super) fn learn(
        &mut self,
        example: &Example,
        weight: f64,
        taste: &Taste,
        (items, co_engagement): (&Items, &CoEngagement),
        guard: &ReadGuard,
    ) {
        if weight < LIGHTEST || example.options.len() < 2 {
            return;
        }
        let context = Affinities::new(taste, example.time, items, guard);
        let mut in_head = vec![0.0; example.head.len()];
        for (item, score) in co_engagement.scores(&context.liked, guard) {
            if let Ok(place) = example.head.binary_search_by_key(&item, |(item, _)| *item) {
                in_head[place] = score;
            }
        }
        let features = |&(place, followed, cohort): &(u16, bool, f32)| {
            let (item, popularity) = example.head[usize::from(place)];
            let stats = CandidateStats {
                popularity,
                co_engagement: in_head[usize::from(place)],
                followed,
                cohort,
            };
            let known = context.reads_metadata().then(|| {
                items.metadata(item, guard, |metadata| {
                    context.features(&stats, Some(metadata))
                })
            });
            known
                .flatten()
                .unwrap_or_else(|| context.features(&stats, None))
        };
        self.step(
            &example.options.iter().map(features).collect::<Vec<_>>(),
            weight,
        );
    }

    /// One step toward making the first of `options` the likeliest.
    fn step(&mut self, options: &[Vector], weight: f64) {
        let scores: Vec<f64> = options
            .iter()
            .map(|features| dot(features, &self.weights))
            .collect();
        let top = scores.iter().copied().fold(f64::MIN, f64::max);
        let odds: Vec<f64> = scores.iter().map(|score| (score - top).exp()).collect();
        let total: f64 = odds.iter().sum();
        let mean: Vector = from_fn(|feature| {
            options
                .iter()
                .zip(&odds)
                .map(|(features, odds)| features[feature] * odds)
                .sum::<f64>()
                / total
        });

        let kept = MEMORY.powf(weight);
        for entry in self.curvature.as_flattened_mut().iter_mut() {
            *entry *= kept;
        }
        for (features, odds) in options.iter().zip(&odds) {
            let centred: Vector = from_fn(|feature| features[feature] - mean[feature]);
            for (row, entries) in self.curvature.iter_mut().enumerate() {
                let scale = weight * odds / total * centred[row];
                for (entry, other) in entries[..=row].iter_mut().zip(centred) {
                    *entry += scale * other;
                }
            }
        }
        // As evidence is forgotten, the prior takes its place, so an unused weight drifts home.
        let pull = |feature: usize| {
            (1.0 - kept) * FEATURES[feature].2 * (self.weights[feature] - FEATURES[feature].1)
        };
        let gradient =
            from_fn(|feature| weight * (options[0][feature] - mean[feature]) - pull(feature));
        let matrix = from_fn(|row| {
            from_fn(|column| {
                self.curvature[row][column] + if row == column { FEATURES[row].2 } else { 0.0 }
            })
        });
        let change = solve(matrix, gradient);
        if change.iter().all(|change| change.is_finite()) {
            self.weights = from_fn(|feature| {
                (self.weights[feature] + change[feature].clamp(-1.0, 1.0))
                    .clamp(-LARGEST_WEIGHT, LARGEST_WEIGHT)
            });
            self.examples += 1;
        }
    }

    pub(super) fn encode(&self) -> Vec<u8> {
        let mut out = Vec::new();
        out.put_varint(self.examples);
        for &value in self.weights.iter().chain(self.curvature.as_flattened()) {
            out.put_f64(value);
        }
        out
    }

    pub(super) fn decode(bytes: &[u8]) -> Decoded<Self> {
        Reader::whole(bytes, |reader| {
            let mut learner = Self {
                examples: reader.varint()?,
                ..Self::default()
            };
            for value in learner
                .weights
                .iter_mut()
                .chain(learner.curvature.as_flattened_mut())
            {
                reader.f64().map(|read| *value = read)?;
            }
            Ok(learner)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn recovers_the_weights_that_made_the_choices() {
        let mut rng = fastrand::Rng::with_seed(5);
        let truth: Vector = from_fn(|feature| [0.0, 1.0, -0.5][feature % 3]);
        let mut learner = Learner::default();
        for _ in 0..6000 {
            let mut options: Vec<Vector> = (0..12).map(|_| from_fn(|_| rng.f64() * 3.0)).collect();
            // The largest score plus Gumbel noise is a draw from the softmax.
            let noisy: Vec<f64> = options
                .iter()
                .map(|features| dot(features, &truth) - (-rng.f64().ln()).ln())
                .collect();
            options.swap(
                0,
                (0..12)
                    .max_by(|&a, &b| noisy[a].total_cmp(&noisy[b]))
                    .unwrap(),
            );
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
