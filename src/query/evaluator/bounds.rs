//! Bounds on a score, for sixteen items or sixteen nodes of the rank trees at once.

use super::source::{BoundFormula, Source, Tightness};
use super::{ScoreEvaluator, curves, divide, hours_between, larger, multiply, smaller};
use crate::index::{Column, FANOUT, Lanes, Side, greatest, least};
use crate::lockfree::widest;
use crate::model::{Formula, Interval, ItemOrd, VoteScore};
use crate::query::lanes::{each, pairwise};

/// Sixteen things to be bounded.
#[derive(Clone, Copy)]
pub(in crate::query) enum Block<'p> {
    /// The children of a node. At level 0, those are items.
    Node {
        level: u8,
        node: u32,
    },
    Items(&'p [ItemOrd; FANOUT]),
}

impl Block<'_> {
    fn is_items(self) -> bool {
        matches!(self, Self::Items(_) | Self::Node { level: 0, .. })
    }

    #[inline(always)]
    fn read(self, column: &Column, side: Side) -> Lanes {
        match self {
            Self::Node { level, node } => column.bounds(level, node, side),
            Self::Items(items) => items.map(|item| column.value(item)),
        }
    }
}

impl Source<'_> {
    #[inline(always)]
    fn bounds(&self, block: Block<'_>, side: Side) -> Lanes {
        match self {
            Self::Decayed(column, decay) => each(block.read(column, side), |key| decay.read(key)),
            Self::Window(window) => match (side, window.least) {
                (Side::High, _) => block.read(window.most, side),
                (Side::Low, Some(least)) => block.read(least, side),
                (Side::Low, None) => [0.0; FANOUT],
            },
            Self::Plain(column) => block.read(column, side),
            Self::Past(column) => block.read(column, side),
        }
    }
}

/// Both bounds of each lane.
struct Ranges {
    low: Lanes,
    high: Lanes,
}

impl Ranges {
    #[inline(always)]
    fn from_sides(bounds: impl Fn(Side) -> Lanes) -> Self {
        Self {
            low: bounds(Side::Low),
            high: bounds(Side::High),
        }
    }

    #[inline(always)]
    fn side(&self, side: Side) -> &Lanes {
        match side {
            Side::Low => &self.low,
            Side::High => &self.high,
        }
    }

    fn lane(&self, lane: usize) -> Interval {
        Interval {
            low: self.low[lane],
            high: self.high[lane],
        }
    }

    /// The ranges of a function that rises with both of its inputs.
    fn rising(&self, other: &Self, function: impl Fn(f64, f64) -> f64) -> Self {
        Self::from_sides(|side| pairwise(*self.side(side), other.side(side), &function))
    }

    /// The ranges of a function whose extremes lie at the ends of its inputs' ranges.
    fn corners(&self, other: &Self, function: impl Fn(f64, f64) -> f64) -> Self {
        let first = pairwise(self.low, &other.low, &function);
        let mut ranges = Self {
            low: first,
            high: first,
        };
        for (ours, theirs) in [
            (&self.low, &other.high),
            (&self.high, &other.low),
            (&self.high, &other.high),
        ] {
            let corner = pairwise(*ours, theirs, &function);
            ranges.low = pairwise(ranges.low, &corner, smaller);
            ranges.high = pairwise(ranges.high, &corner, larger);
        }
        ranges
    }

    fn quotient(&self, divisors: &Self) -> Self {
        let mut ranges = self.corners(divisors, divide);
        for lane in 0..FANOUT {
            let dividend = self.lane(lane);
            let divisor = divisors.lane(lane);
            // A divisor that may be near zero bounds nothing, unless the dividend is zero.
            let may_be_near_zero =
                divisor.low <= 0.0 && divisor.high >= 0.0 && divisor.low != divisor.high;
            let is_dividend_zero = dividend.low == 0.0 && dividend.high == 0.0;
            if may_be_near_zero && !is_dividend_zero {
                ranges.low[lane] = Formula::clamp(f64::MIN);
                ranges.high[lane] = Formula::clamp(f64::MAX);
            }
        }
        ranges
    }

    fn abs(&self) -> Self {
        Self {
            low: pairwise(self.low, &self.high, |low, high| {
                larger(larger(low, -high), 0.0)
            }),
            high: pairwise(self.low, &self.high, |low, high| {
                larger(low.abs(), high.abs())
            }),
        }
    }

    fn votes(rule: VoteScore, likes: &Self, dislikes: &Self) -> Self {
        let scores: [Interval; FANOUT] =
            std::array::from_fn(|lane| rule.range(likes.lane(lane), dislikes.lane(lane)));
        Self {
            low: scores.map(|score| score.low),
            high: scores.map(|score| score.high),
        }
    }
}

/// Such a curve is never negative.
fn is_curve_of_age(formula: &BoundFormula<'_>) -> bool {
    matches!(formula, Formula::Curve(curve, _) if !curve.rises())
}

impl ScoreEvaluator<'_> {
    /// For each lane, a score that no item under it is above, or below.
    #[inline(always)]
    pub(in crate::query) fn bounds(&self, block: Block<'_>, side: Side) -> Lanes {
        match &self.formula {
            Formula::Leaf(Source::Plain(column)) => block.read(column, side),
            formula => self.bound(formula, block, side),
        }
    }

    /// Starts loading what [`Self::bounds`] will read of a node, or for a falling term, may not.
    #[inline]
    pub(in crate::query) fn prefetch_node(&self, level: u8, node: u32) {
        for column in &self.columns {
            column.prefetch_bounds(level, node, Side::High);
        }
    }

    /// One side only, which is all that a monotonic function needs of its inputs.
    fn bound(&self, formula: &BoundFormula<'_>, block: Block<'_>, side: Side) -> Lanes {
        widest(
            #[inline(always)]
            || self.bound_inline(formula, block, side),
        )
    }

    /// As [`Self::bound`]. Most terms are leaves, which this keeps in registers.
    #[inline(always)]
    fn bound_of_term(&self, term: &BoundFormula<'_>, block: Block<'_>, side: Side) -> Lanes {
        match term {
            Formula::Leaf(source) => source.bounds(block, side),
            Formula::Constant(constant) => [*constant; FANOUT],
            _ => self.bound(term, block, side),
        }
    }

    #[inline(always)]
    fn bound_inline(&self, formula: &BoundFormula<'_>, block: Block<'_>, side: Side) -> Lanes {
        let bound = |input: &BoundFormula<'_>| self.bound(input, block, side);
        // Both bounds of an item are then its value, so any function can be applied to one side.
        let is_exact = || self.has_exact_bounds && block.is_items();
        match formula {
            Formula::Constant(constant) => [*constant; FANOUT],
            Formula::HoursSince(time) => {
                let times = self.bound_of_term(time, block, side.opposite());
                each(times, |time| hours_between(time, self.now))
            }
            Formula::Relevance | Formula::Learned => [0.0; FANOUT],
            Formula::Leaf(source) => source.bounds(block, side),
            Formula::Sum(terms) => {
                let mut sum = [0.0; FANOUT];
                for (weight, term) in terms {
                    let side = side.of_input(*weight >= 0.0);
                    let bounds = self.bound_of_term(term, block, side);

                    sum = pairwise(sum, &bounds, |sum, term| sum + weight * term);
                }
                each(sum, Formula::clamp)
            }
            Formula::Min(both) => pairwise(bound(&both[0]), &bound(&both[1]), smaller),
            Formula::Max(both) => pairwise(bound(&both[0]), &bound(&both[1]), larger),
            Formula::If(condition, both) => {
                let outcomes = condition.outcomes(block);
                if outcomes.is_always_met() {
                    return bound(&both[0]);
                }
                if outcomes.is_never_met() {
                    return bound(&both[1]);
                }
                outcomes.choose(bound(&both[0]), &bound(&both[1]), side)
            }
            Formula::Curve(curve, inner) => {
                let inputs = self.bound(inner, block, side.of_input(curve.rises()));
                match self.tightness {
                    Tightness::Exact => curves::values(*curve, inputs),
                    Tightness::Loose | Tightness::Tight => curves::bound(*curve, inputs, side),
                }
            }
            Formula::Quotient(both) if let Formula::Constant(divisor) = both[1] => {
                let side = side.of_input(divisor >= 0.0);
                let dividends = self.bound_of_term(&both[0], block, side);
                each(dividends, |dividend| divide(dividend, divisor))
            }
            Formula::Product(both) if is_exact() => {
                let first = bound(&both[0]);
                // Most items have no signals, and the second factor may be costly.
                if first == [0.0; FANOUT] {
                    return first;
                }
                pairwise(first, &bound(&both[1]), multiply)
            }
            Formula::Abs(inner) if is_exact() => each(bound(inner), f64::abs),
            Formula::Quotient(both) if is_exact() => {
                pairwise(bound(&both[0]), &bound(&both[1]), divide)
            }
            Formula::Product(both) if is_curve_of_age(&both[1]) => {
                // The first factor's sign then says which end of the second gives this side.
                let first = bound(&both[0]);
                let mut product = [0.0; FANOUT];
                if greatest(&first) > 0.0 {
                    let term = |first: f64, second: f64| larger(first, 0.0) * second;
                    product = pairwise(first, &bound(&both[1]), term);
                }
                if least(&first) < 0.0 {
                    let second = self.bound(&both[1], block, side.opposite());
                    let term = |first: f64, second: f64| smaller(first, 0.0) * second;
                    product = pairwise(product, &pairwise(first, &second, term), |a, b| a + b);
                }
                each(product, Formula::clamp)
            }
            Formula::Product(_) | Formula::Quotient(_) | Formula::Abs(_) | Formula::Votes(..) => {
                *self.ranges(formula, block).side(side)
            }
        }
    }

    /// Both sides in one pass, so that nested products do not double the work at each level.
    fn ranges(&self, formula: &BoundFormula<'_>, block: Block<'_>) -> Ranges {
        let ranges = |input: &BoundFormula<'_>| self.ranges(input, block);
        match formula {
            Formula::Sum(terms) => {
                let mut sums = Ranges::from_sides(|_| [0.0; FANOUT]);
                for (weight, term) in terms {
                    let term = ranges(term);
                    sums = Ranges::from_sides(|side| {
                        let bounds = term.side(side.of_input(*weight >= 0.0));
                        pairwise(*sums.side(side), bounds, |sum, term| sum + weight * term)
                    });
                }
                Ranges::from_sides(|side| each(*sums.side(side), Formula::clamp))
            }
            Formula::Min(both) => ranges(&both[0]).rising(&ranges(&both[1]), smaller),
            Formula::Max(both) => ranges(&both[0]).rising(&ranges(&both[1]), larger),
            Formula::If(condition, both) => {
                let outcomes = condition.outcomes(block);
                let if_met = ranges(&both[0]);
                let otherwise = ranges(&both[1]);
                Ranges::from_sides(|side| {
                    outcomes.choose(*if_met.side(side), otherwise.side(side), side)
                })
            }
            Formula::Abs(inner) => ranges(inner).abs(),
            Formula::Curve(curve, inner) => {
                let inputs = ranges(inner);
                Ranges::from_sides(|side| {
                    curves::bound(*curve, *inputs.side(side.of_input(curve.rises())), side)
                })
            }
            Formula::Votes(rule, both) => {
                Ranges::votes(*rule, &ranges(&both[0]), &ranges(&both[1]))
            }
            Formula::Product(both) => ranges(&both[0]).corners(&ranges(&both[1]), multiply),
            Formula::Quotient(both) => ranges(&both[0]).quotient(&ranges(&both[1])),
            Formula::Constant(_)
            | Formula::HoursSince(_)
            | Formula::Relevance
            | Formula::Learned
            | Formula::Leaf(_) => Ranges::from_sides(|side| self.bound(formula, block, side)),
        }
    }
}
