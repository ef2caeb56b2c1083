//! Deciding what each example teaches, and to which set of weights.

mod choice;
mod fit;
mod stored;

pub(super) use choice::Choice;

use super::{Taste, WeightSet, Weights, dot};
use fit::{Fit, chances};

/// The weights of the features, and what is needed to go on fitting them.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Learner {
    /// In the order of [`WeightSet::ALL`].
    fits: [Fit; WeightSet::ALL.len()],
    examples: u64,
}

impl Default for Learner {
    fn default() -> Self {
        Self {
            fits: WeightSet::ALL.map(Fit::new),
            examples: 0,
        }
    }
}

impl Learner {
    pub(super) fn weights(&self) -> Weights {
        Weights {
            sets: self.fits.each_ref().map(|fit| fit.weights),
            examples: self.examples,
        }
    }

    pub(super) fn examples(&self) -> u64 {
        self.examples
    }

    pub(super) fn learn(&mut self, choice: &Choice<'_>) {
        let taste = choice.taste();
        let minute = choice.minute();
        // Another kind of signal on an item that the user has already is no choice among items.
        if taste.likes(choice.item()) {
            return;
        }
        let situation = taste.situation(minute);
        if situation != WeightSet::Returning {
            self.teach(situation, choice, &taste, 1.0);
        }
        if let Some((earlier, weight)) = taste.before_sitting(minute) {
            self.teach(WeightSet::Returning, choice, &earlier, weight);
        }
    }

    /// Offers one set of weights a choice by a user who had `taste`.
    fn teach(&mut self, set: WeightSet, choice: &Choice<'_>, taste: &Taste, weight: f64) {
        let fit = &mut self.fits[set as usize];
        let Some(weight) = fit.offer(choice.example.draw, weight) else {
            return;
        };
        let Some(options) = choice.options(taste) else {
            return;
        };
        let scores: Vec<f64> = options
            .iter()
            .map(|features| dot(features, &fit.weights))
            .collect();
        fit.step(&options, &chances(&scores), weight);
        self.examples += 1;
    }
}
