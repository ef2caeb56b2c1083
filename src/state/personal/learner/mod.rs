//! Deciding what each example teaches, and to which set of weights.

mod choice;
mod fit;
mod stored;
mod strength_fit;

pub(super) use choice::Choice;

use super::seeds::mixed_kinds;
use super::{FEATURES, Taste, WeightSet, Weights, dot};
use crate::model::mix;
use fit::{Fit, chances};
use strength_fit::{StrengthFit, Trial};

/// A choice is learned among only this many of its options, those that lead already. So the weights
/// are most accurate where feeds are drawn from.
const RIVALS: usize = 80;
/// A user's repeats past this many in one sitting teach nothing, so that a loop cannot drown out
/// everyone else.
const REPEATS_PER_SITTING: u8 = 64;

/// The weights of the features, and what is needed to go on fitting them.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Learner {
    /// In the order of [`WeightSet::ALL`].
    fits: [Fit; WeightSet::ALL.len()],
    kinds: StrengthFit,
    examples: u64,
    /// Whether the tables are from format 1, and lack what examples would be judged by.
    pub(super) awaits_relearning: bool,
}

impl Default for Learner {
    fn default() -> Self {
        Self {
            fits: WeightSet::ALL.map(Fit::new),
            kinds: StrengthFit::default(),
            examples: 0,
            awaits_relearning: false,
        }
    }
}

impl Learner {
    pub(super) fn weights(&self) -> Weights {
        Weights {
            sets: self.fits.each_ref().map(|fit| fit.weights),
            strengths: self.kinds.strengths,
            examples: self.examples,
        }
    }

    pub(super) fn examples(&self) -> u64 {
        self.examples
    }

    /// Becomes `other`, but for the weights of the features that are to be `kept`.
    pub(super) fn adopt(&mut self, mut other: Self, kept: &[&str]) {
        for (ours, theirs) in self.fits.iter().zip(&mut other.fits) {
            for at in (0..FEATURES.len()).filter(|&at| kept.contains(&FEATURES[at].name)) {
                theirs.weights[at] = ours.weights[at];
                theirs.curvature[at][at] = ours.curvature[at][at];
            }
        }
        *self = other;
    }

    pub(super) fn learn(&mut self, choice: &Choice<'_>) {
        let taste = choice.taste();
        let minute = choice.minute();
        let situation = taste.situation(minute);
        // Another kind of signal on an item that the user has already is no choice among items.
        if !choice.is_repeat() && taste.likes(choice.item()) {
            return;
        }
        let before_sitting = taste.before_sitting(minute);
        let mut lessons = Vec::new();
        if situation != WeightSet::Returning {
            lessons.push((situation, &taste, 1.0));
        }
        if let Some((earlier, weight)) = &before_sitting {
            lessons.push((WeightSet::Returning, earlier, *weight));
        }
        let is_in_a_loop = taste.repeats_in_sitting(minute) >= REPEATS_PER_SITTING;
        for (situation, taste, weight) in lessons {
            if situation != WeightSet::Newcomer && !is_in_a_loop {
                self.teach_repeats(situation, &choice.with_repeats(), taste, weight);
            }
            if !choice.is_repeat() {
                self.teach(situation, choice, taste, weight);
            }
        }
    }

    /// Offers one set of weights a choice by a user who had `taste`.
    fn teach(&mut self, set: WeightSet, choice: &Choice<'_>, taste: &Taste, weight: f64) {
        let fit = &mut self.fits[set as usize];
        let Some(weight) = fit.offer(choice.example.draw, weight) else {
            return;
        };
        let options = choice.options(taste, &self.kinds.strengths);
        let Some(options) = options.and_then(|all| all.leading(RIVALS, &fit.weights)) else {
            return;
        };
        let scores = options.scores(&fit.weights);
        let chances = chances(&scores);
        let mixed: Vec<usize> = mixed_kinds(taste).places().collect();
        if !mixed.is_empty() {
            let place = mixed[(mix(self.examples) % mixed.len() as u64) as usize];
            let nudged = choice.interests(taste, &self.kinds.nudged(place));
            let trial = Trial {
                scores: &scores,
                chances: &chances,
                nudged_scores: &options.scores_under(&nudged, &fit.weights),
            };
            self.kinds.step(place, &trial, weight);
        }
        fit.step(&options.features, &chances, weight);
        self.examples += 1;
    }

    /// Learns how items that a user has had differ from new ones, in the `situation` that they were
    /// in.
    fn teach_repeats(
        &mut self,
        situation: WeightSet,
        choice: &Choice<'_>,
        taste: &Taste,
        weight: f64,
    ) {
        let base = self.fits[situation as usize].weights;
        let fit = &mut self.fits[situation.for_repeats() as usize];
        let Some(weight) = fit.offer(choice.example.draw, weight) else {
            return;
        };
        let Some(mut options) = choice.options(taste, &self.kinds.strengths) else {
            return;
        };
        let mut scores = options.scores(&base);
        for (at, (_, standing)) in options.standings.iter().enumerate() {
            if standing.is_repeat {
                scores[at] += dot(&options.features[at], &fit.weights);
            } else {
                // These weights have no part in a new item's score.
                options.features[at].fill(0.0);
            }
        }
        fit.step(&options.features, &chances(&scores), weight);
        self.examples += 1;
    }
}
