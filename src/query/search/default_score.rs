//! The order of a search that names no profile: relevance, lifted a little by signals.

use crate::model::{DAY, Formula, KindSet, Measure, Micros, Score};

/// The most that signals can add to a match's relevance, or take from it, as a share.
const LIFT: f64 = 0.15;
/// The net score that earns half of that.
const HALF_LIFT: f64 = 3.0;
/// The half-life of those signals, unless the query sets one.
pub(in crate::query) const HALF_LIFE: Micros = DAY.times(30);

/// What the default order multiplies relevance by, for a net decayed score.
#[cfg(feature = "text")]
pub(super) fn lift(score: f64) -> f64 {
    1.0 + LIFT * score / (HALF_LIFT + score.abs())
}

/// relevance + relevance × 0.15 × s / (3 + |s|), where s is the net decayed score.
pub(super) fn default_score(half_life: Micros) -> Score {
    let score = || Formula::Leaf(Measure::Decayed(KindSet::Net, half_life));
    let size = Formula::Abs(Box::new(score()));
    let divisor = Formula::Sum(vec![(1.0, Formula::Constant(HALF_LIFT)), (1.0, size)]);
    let saturated = Formula::Quotient(Box::new([score(), divisor]));
    let signals = Formula::Product(Box::new([Formula::Relevance, saturated]));
    Score {
        formula: Formula::Sum(vec![(1.0, Formula::Relevance), (LIFT, signals)]),
        names: vec!["relevance".into(), "signals".into()],
    }
}
