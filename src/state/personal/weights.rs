//! The learned weights. There is a set of them for each situation that a user can be in.

use super::{FEATURES, FeatureVector, Strengths};
use crate::model::Registry;

/// Which users a set of weights is for. The order gives the stored one.
///
/// What someone wants a moment after their last item says little of what they will want tomorrow,
/// so one set for both would serve neither well.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum WeightSet {
    /// Those who come back after a pause.
    Returning,
    /// Those who are in a sitting.
    Live,
    /// Those who have liked nothing yet.
    Newcomer,
    /// What is added for an item that the user has had, unless they are in a sitting.
    Repeats,
    /// The same in a sitting.
    LiveRepeats,
}

impl WeightSet {
    pub(super) const ALL: [Self; 5] = [
        Self::Returning,
        Self::Live,
        Self::Newcomer,
        Self::Repeats,
        Self::LiveRepeats,
    ];

    pub(super) fn is_of_repeats(self) -> bool {
        matches!(self, Self::Repeats | Self::LiveRepeats)
    }

    /// The set that is added to this one for a repeat.
    pub(super) fn for_repeats(self) -> Self {
        match self {
            Self::Live | Self::LiveRepeats => Self::LiveRepeats,
            Self::Returning | Self::Newcomer | Self::Repeats => Self::Repeats,
        }
    }

    /// What comes before the names of its features in statistics.
    fn prefix(self) -> &'static str {
        match self {
            Self::Returning => "",
            Self::Live => "live.",
            Self::Newcomer => "newcomer.",
            Self::Repeats => "repeats.",
            Self::LiveRepeats => "live_repeats.",
        }
    }
}

/// The learned weights, and the number of examples behind them.
#[derive(Debug, PartialEq)]
pub(crate) struct Weights {
    /// In the order of [`WeightSet::ALL`].
    pub(super) sets: [FeatureVector; WeightSet::ALL.len()],
    pub(crate) strengths: Strengths,
    pub(crate) examples: u64,
}

impl Weights {
    pub(crate) fn of(&self, set: WeightSet) -> &FeatureVector {
        &self.sets[set as usize]
    }

    /// The weights for a repeat, in a `situation`.
    pub(crate) fn of_repeats(&self, situation: WeightSet) -> FeatureVector {
        let added = self.of(situation.for_repeats());
        std::array::from_fn(|at| self.of(situation)[at] + added[at])
    }

    /// Each weight, with its name, and then each strength that has been learned.
    pub(crate) fn named(&self, registry: &Registry) -> Vec<(String, f64)> {
        let mut named = Vec::new();
        for set in WeightSet::ALL {
            for (feature, &weight) in FEATURES.iter().zip(self.of(set)) {
                if set.is_of_repeats() || !feature.is_of_repeats {
                    named.push((format!("{}{}", set.prefix(), feature.name), weight));
                }
            }
        }
        for (kind, name) in (0..).zip(registry.kind_names()) {
            let strength = self.strengths.of_kind(kind);
            if strength != 0.0 {
                named.push((format!("kind.{name}"), strength));
            }
        }
        named
    }
}

#[inline]
pub(crate) fn dot(a: &[f64], b: &[f64]) -> f64 {
    a.iter().zip(b).map(|(a, b)| a * b).sum()
}
