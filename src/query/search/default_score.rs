//! The order of a search that names no profile: relevance, lifted a little by popularity.
//!
//! An item's popularity is its net decayed score, plus a share of its net count of all time, so that
//! an old favourite still beats an unknown. The lift follows the logarithm of that, and so tells a
//! thousand signals from a hundred as well as one from none.

use crate::model::{Curve, DAY, Formula, KindSet, Measure, Micros, Score, Window};

/// The most that signals can add to a match's relevance, or take from it, as a share.
const LIFT: f64 = 0.25;
/// The logarithm of the popularity that earns half of that.
const HALF_LIFT: f64 = 3.0;
/// What a signal of any age adds to popularity.
const LASTING: f64 = 0.25;
/// The half-life of the rest, unless the query sets one.
pub(in crate::query) const HALF_LIFE: Micros = DAY.times(30);
pub(super) const NET_COUNT: Measure = Measure::Count(KindSet::Net, Window::AllTime);

/// What the default order multiplies relevance by, for a net decayed score and a net count.
#[cfg(feature = "text")]
#[inline]
pub(super) fn lift(decayed: f64, count: f64) -> f32 {
    let popularity = decayed + LASTING * count;
    if popularity == 0.0 {
        return 1.0;
    }
    let logarithm = (1.0 + popularity.abs() as f32).ln();
    let share = 1.0 - HALF_LIFT as f32 / (HALF_LIFT as f32 + logarithm);
    1.0 + LIFT as f32 * share.copysign(popularity as f32)
}

/// The share of [`LIFT`] that popularity in the direction of `sign` leaves unearned.
fn unearned(sign: f64, half_life: Micros) -> Formula {
    let decayed = Formula::Leaf(Measure::Decayed(KindSet::Net, half_life));
    let one = || Formula::Constant(1.0);
    let one_more = Formula::Sum(vec![
        (1.0, one()),
        (sign, decayed),
        (sign * LASTING, Formula::Leaf(NET_COUNT)),
    ]);
    let at_least_one = Formula::Max(Box::new([one_more, one()]));
    let logarithm = Formula::Curve(Curve::Ln, Box::new(at_least_one));
    let divisor = Formula::Sum(vec![(HALF_LIFT, one()), (1.0, logarithm)]);
    Formula::Quotient(Box::new([Formula::Constant(HALF_LIFT), divisor]))
}

/// relevance ± relevance × 0.25 × l / (3 + l), where l is ln(1 + |popularity|).
pub(super) fn default_score(half_life: Micros) -> Score {
    let share = Formula::Sum(vec![
        (1.0, unearned(-1.0, half_life)),
        (-1.0, unearned(1.0, half_life)),
    ]);
    let signals = Formula::Product(Box::new([Formula::Relevance, share]));
    Score {
        formula: Formula::Sum(vec![(1.0, Formula::Relevance), (LIFT, signals)]),
        names: vec!["relevance".into(), "signals".into()],
    }
}
