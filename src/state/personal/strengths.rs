//! How much each kind of signal says about a taste. A purchase is not a view.

use super::taste::KindBits;
use crate::model::KindId;

/// For each kind, the logarithm of what it multiplies a seed's weight by.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Strengths(pub(super) [f64; KindBits::COUNT]);

impl Strengths {
    /// The weight of an item that a user has signals of these `kinds` on.
    #[inline]
    pub(super) fn of(&self, kinds: KindBits) -> f64 {
        let logarithm: f64 = kinds.places().map(|place| self.0[place]).sum();
        logarithm.exp()
    }

    pub(super) fn of_kind(&self, kind: KindId) -> f64 {
        self.0[KindBits::place_of(kind)]
    }
}
