//! Fitting the strengths of kinds.
//!
//! A strength reaches the scores through the seeds' weights and then through a dozen features, so
//! its slope is found by trying a slightly larger one. An example does that for one kind, and takes
//! a Newton step in that direction alone.

use super::fit::MEMORY;
use crate::state::personal::taste::KindBits;
use crate::state::personal::{Strengths, dot};

/// How much larger a strength is tried.
const NUDGE: f64 = 0.1;
/// How much evidence it takes to move a strength from 0.
const FIRMNESS: f64 = 2.0;
/// A kind can multiply a seed's weight by about 20, or divide it by that.
pub(super) const LARGEST_STRENGTH: f64 = 3.0;
const LARGEST_STEP: f64 = 0.25;

/// The strengths, and what is needed to go on fitting them.
#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct StrengthFit {
    pub(super) strengths: Strengths,
    /// For each, the loss's second derivative, summed over examples.
    pub(super) curvature: [f64; KindBits::COUNT],
}

/// What one example showed, by the scores of its options with the chosen one first.
pub(super) struct Trial<'a> {
    pub(super) scores: &'a [f64],
    pub(super) chances: &'a [f64],
    /// The scores under [`StrengthFit::nudged`].
    pub(super) nudged_scores: &'a [f64],
}

impl StrengthFit {
    /// The strengths, with the one at `place` a little larger.
    pub(super) fn nudged(&self, place: usize) -> Strengths {
        let mut nudged = self.strengths;
        nudged.0[place] += NUDGE;
        nudged
    }

    pub(super) fn step(&mut self, place: usize, trial: &Trial<'_>, weight: f64) {
        let changes = trial.nudged_scores.iter().zip(trial.scores);
        let slopes: Vec<f64> = changes
            .map(|(nudged, score)| (nudged - score) / NUDGE)
            .collect();
        let expected = dot(&slopes, trial.chances);
        let spreads = slopes.iter().zip(trial.chances);
        let variance: f64 = spreads
            .map(|(slope, chance)| chance * (slope - expected).powi(2))
            .sum();

        let kept = MEMORY.powf(weight);
        let curvature = kept * self.curvature[place] + weight * variance;
        let strength = &mut self.strengths.0[place];
        let pull = (1.0 - kept) * FIRMNESS * *strength;
        let change = (weight * (slopes[0] - expected) - pull) / (curvature + FIRMNESS);
        if change.is_finite() && curvature.is_finite() {
            let moved = *strength + change.clamp(-LARGEST_STEP, LARGEST_STEP);
            *strength = moved.clamp(-LARGEST_STRENGTH, LARGEST_STRENGTH);
            self.curvature[place] = curvature;
        }
    }
}
