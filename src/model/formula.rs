//! A score expression with its names resolved.

use super::{
    DISLIKE, FieldId, FieldTest, KindId, LIKE, Micros, Predicate, Text, VoteScore, Window,
};

/// Which kinds of signal a measure adds up.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum KindSet {
    /// The positive kinds, less the negative ones.
    Net,
    Positive,
    Negative,
    One(KindId),
    /// As `Net`, without the positive kinds that have no [baseline](super::SignalKind::baseline)
    /// for this half-life.
    Rising(Micros),
    /// The positive kinds whose baseline for the half-life `short` is `long`.
    Baseline {
        short: Micros,
        long: Micros,
    },
}

/// One number about one item.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Measure {
    /// The decayed score at this half-life.
    Decayed(KindSet, Micros),
    /// The count in a window.
    Count(KindSet, Window),
    /// (hits + prior × strength) / (trials + strength), of all-time counts. The floats are held as
    /// bits.
    Ratio {
        hits: KindSet,
        trials: KindSet,
        prior: u64,
        strength: u64,
    },
    /// 0 where the item has no value.
    Field(FieldId),
    /// A field, or this number where the item has no value. The float is held as bits.
    FieldOr(FieldId, u64),
    /// 1 where the item has no value for the field, and otherwise 0.
    Lacks(FieldId),
    /// The time that the item ranks and ages from, in Unix seconds. The year 1 for an item with no
    /// date.
    Created,
    /// The same, but as it was given even if that was in the future. Filters on `created_at` read
    /// this.
    StatedCreation,
    /// The part of `hot` that the time of creation gives.
    Freshness,
    /// Of the votes of all time. With [`VoteScore::Hot`] it includes the freshness, so that `hot`
    /// is one column.
    Votes(VoteScore),
}

impl Measure {
    /// Whether it is about signals, and so differs between cohorts.
    pub(crate) fn reads_signals(self) -> bool {
        match self {
            Self::Decayed(..) | Self::Count(..) | Self::Ratio { .. } | Self::Votes(_) => true,
            Self::Field(_)
            | Self::FieldOr(..)
            | Self::Lacks(_)
            | Self::Created
            | Self::StatedCreation
            | Self::Freshness => false,
        }
    }

    /// Whether putting an item can change it. A new item's ratio starts at the prior, not at zero.
    pub(crate) fn follows_item(self) -> bool {
        match self {
            Self::Decayed(..) | Self::Count(..) => false,
            Self::Votes(rule) => rule.has_starting_value(),
            Self::Ratio { .. }
            | Self::Field(_)
            | Self::FieldOr(..)
            | Self::Lacks(_)
            | Self::Created
            | Self::StatedCreation
            | Self::Freshness => true,
        }
    }
}

/// A monotonic function of one number.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Curve {
    Ln,
    Log10,
    Exp,
    /// To a positive power, taking anything below zero as zero.
    Power(f64),
    /// To an odd power, which keeps the sign.
    Odd(f64),
    // The rest take an age in hours, and fall as it grows.
    /// Falls exponentially, to a half at this age.
    Exponential(f64),
    /// Falls as a bell curve, to a half at this age.
    Gaussian(f64),
    /// Falls in a straight line, to a half at this age.
    Linear(f64),
    /// One over (age + 2) to this power.
    Gravity(f64),
}

impl Curve {
    /// Logarithms treat anything smaller as this, so that they stay finite and monotonic.
    const LOG_FLOOR: f64 = 1e-9;

    pub(crate) fn rises(self) -> bool {
        match self {
            Self::Ln | Self::Log10 | Self::Exp | Self::Power(_) | Self::Odd(_) => true,
            Self::Exponential(_) | Self::Gaussian(_) | Self::Linear(_) | Self::Gravity(_) => false,
        }
    }

    #[inline]
    pub(crate) fn at(self, signed: f64) -> f64 {
        let x = signed.max(0.0);
        match self {
            Self::Ln => x.max(Self::LOG_FLOOR).ln(),
            Self::Log10 => x.max(Self::LOG_FLOOR).log10(),
            Self::Exp => Formula::clamp(signed.exp()),
            Self::Power(power) => Formula::clamp(x.powf(power)),
            Self::Odd(power) => Formula::clamp(signed.powf(power)),
            Self::Exponential(half) => (-x / half).exp2(),
            Self::Gaussian(half) => (-(x / half).powi(2)).exp2(),
            Self::Linear(half) => (1.0 - x / (2.0 * half)).max(0.0),
            Self::Gravity(power) => (x + 2.0).powf(-power),
        }
    }
}

/// An expression over leaves of type `L` and conditions of type `C`: measures and predicates as
/// parsed, or whatever a query reads them from.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Formula<L = Measure, C = Predicate> {
    Constant(f64),
    Leaf(L),
    /// Hours from this time, which is in Unix seconds, to the query's. It is 0 for a later one.
    HoursSince(Box<Self>),
    /// How well the item matches a search, from 0 to 1.
    Relevance,
    /// The item's score in `for_you`.
    Learned,
    /// A weighted sum.
    Sum(Vec<(f64, Self)>),
    Product(Box<[Self; 2]>),
    /// 0 where the divisor is 0.
    Quotient(Box<[Self; 2]>),
    Min(Box<[Self; 2]>),
    Max(Box<[Self; 2]>),
    Abs(Box<Self>),
    Curve(Curve, Box<Self>),
    /// Of the likes and the dislikes in a window.
    Votes(VoteScore, Box<[Self; 2]>),
    /// The first expression for an item that meets the condition, and the second for any other.
    If(Box<C>, Box<[Self; 2]>),
}

impl<L, C> Formula<L, C> {
    /// The expressions directly inside this one.
    fn operands(&self) -> impl Iterator<Item = &Self> {
        let (terms, others): (&[(f64, Self)], &[Self]) = match self {
            Self::Constant(_) | Self::Leaf(_) | Self::Relevance | Self::Learned => (&[], &[]),
            Self::Sum(terms) => (terms, &[]),
            Self::Product(both)
            | Self::Quotient(both)
            | Self::Min(both)
            | Self::Max(both)
            | Self::Votes(_, both)
            | Self::If(_, both) => (&[], &**both),
            Self::HoursSince(inner) | Self::Abs(inner) | Self::Curve(_, inner) => {
                (&[], std::slice::from_ref(inner))
            }
        };
        terms.iter().map(|(_, term)| term).chain(others)
    }

    /// Visits this expression and every one inside it.
    pub(crate) fn visit(&self, visit: &mut impl FnMut(&Self)) {
        visit(self);
        for operand in self.operands() {
            operand.visit(visit);
        }
    }

    pub(crate) fn reads_relevance(&self) -> bool {
        matches!(self, Self::Relevance) || self.operands().any(Self::reads_relevance)
    }

    pub(crate) fn reads_learned(&self) -> bool {
        matches!(self, Self::Learned) || self.operands().any(Self::reads_learned)
    }
}

impl Formula {
    /// Every intermediate value is kept within this, so none is ever infinite or NaN.
    const LARGEST: f64 = 1e150;

    #[inline]
    pub(crate) fn clamp(value: f64) -> f64 {
        value.clamp(-Self::LARGEST, Self::LARGEST)
    }

    pub(crate) fn count(kinds: KindSet, window: Window) -> Self {
        Self::Leaf(Measure::Count(kinds, window))
    }

    /// `hot`, `best` or `controversial`, by the votes in `window`.
    pub(crate) fn votes(rule: VoteScore, window: Window) -> Self {
        if window == Window::AllTime {
            return Self::Leaf(Measure::Votes(rule));
        }
        let counts = [LIKE, DISLIKE].map(|kind| Self::count(KindSet::One(kind), window));
        let score = Self::Votes(rule, Box::new(counts));
        if rule == VoteScore::Hot {
            Self::Sum(vec![(1.0, score), (1.0, Self::Leaf(Measure::Freshness))])
        } else {
            score
        }
    }

    /// Hours since creation. An item from the future has age 0.
    pub(crate) fn age() -> Self {
        Self::HoursSince(Box::new(Self::Leaf(Measure::Created)))
    }

    /// The value of `field`, or of `fallback` where the item has none.
    pub(crate) fn coalesce(field: FieldId, fallback: Self) -> Self {
        let or = |missing: f64| Self::Leaf(Measure::FieldOr(field, missing.to_bits()));
        if let Self::Constant(missing) = fallback {
            return or(missing);
        }
        let where_lacking = Self::Product(Box::new([Self::Leaf(Measure::Lacks(field)), fallback]));
        Self::Sum(vec![(1.0, or(0.0)), (1.0, where_lacking)])
    }

    pub(crate) fn reads_signals(&self) -> bool {
        matches!(self, Self::Leaf(measure) if measure.reads_signals())
            || matches!(self, Self::If(condition, _) if condition.reads_signals())
            || self.operands().any(Self::reads_signals)
    }

    /// Adds the conditions for an item to have every value that it needs.
    pub(crate) fn add_requirements(&self, conditions: &mut Vec<Predicate>) {
        let has = |field: FieldId| Predicate::Field(field, FieldTest::Exists);
        // `coalesce` needs either its field or whatever its fallback needs.
        if let Self::Product(both) = self
            && let [Self::Leaf(Measure::Lacks(field)), fallback] = &**both
        {
            let mut for_fallback = Vec::new();
            fallback.add_requirements(&mut for_fallback);
            if !for_fallback.is_empty() {
                conditions.push(Predicate::Any(vec![
                    has(*field),
                    Predicate::All(for_fallback),
                ]));
            }
            return;
        }
        if let Self::Leaf(Measure::Field(field)) = self {
            conditions.push(has(*field));
        }
        for operand in self.operands() {
            operand.add_requirements(conditions);
        }
    }

    /// The same expression over other leaves and conditions.
    pub(crate) fn bind<L, C, E>(
        &self,
        leaf: &impl Fn(Measure) -> Result<Formula<L, C>, E>,
        condition: &impl Fn(&Predicate) -> Result<C, E>,
    ) -> Result<Formula<L, C>, E> {
        let bind = |inner: &Self| inner.bind(leaf, condition);
        let pair = |[a, b]: &[Self; 2]| Ok(Box::new([bind(a)?, bind(b)?]));
        Ok(match self {
            Self::Constant(value) => Formula::Constant(*value),
            Self::HoursSince(inner) => Formula::HoursSince(Box::new(bind(inner)?)),
            Self::Relevance => Formula::Relevance,
            Self::Learned => Formula::Learned,
            Self::Product(both) => Formula::Product(pair(both)?),
            Self::Quotient(both) => Formula::Quotient(pair(both)?),
            Self::Min(both) => Formula::Min(pair(both)?),
            Self::Max(both) => Formula::Max(pair(both)?),
            Self::Votes(rule, both) => Formula::Votes(*rule, pair(both)?),
            Self::If(test, both) => Formula::If(Box::new(condition(test)?), pair(both)?),
            Self::Leaf(measure) => leaf(*measure)?,
            Self::Sum(terms) => {
                let mut bound = Vec::with_capacity(terms.len());
                for (weight, term) in terms {
                    bound.push((*weight, bind(term)?));
                }
                Formula::Sum(bound)
            }
            Self::Abs(inner) => Formula::Abs(Box::new(bind(inner)?)),
            Self::Curve(curve, inner) => Formula::Curve(*curve, Box::new(bind(inner)?)),
        })
    }
}

/// A whole score: a formula, and for each term of it if it is a sum, a name that `explain` shows.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Score {
    pub(crate) formula: Formula,
    /// One name for the whole formula, or one for each term of its outermost sum.
    pub(crate) names: Vec<Text>,
}
