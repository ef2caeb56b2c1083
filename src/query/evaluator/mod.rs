//! A score, bound to the columns that it reads.
//!
//! It is evaluated for one item, or as bounds for the sixteen children of a rank-tree node at
//! once. Both do the same arithmetic in the same order, so that for most formulas an item's
//! bound equals its score exactly.

mod bounds;
mod condition;
mod curves;
mod source;

pub(super) use bounds::Block;
pub(super) use source::Tightness;

use super::context::QueryContext;
use super::page::Contribution;
use crate::index::{Column, FANOUT, Lanes, Side};
use crate::model::{Formula, HOUR, ItemOrd, Measure, Result, SECOND, Text};
use crate::state::{ColumnKey, Scope};
use condition::Condition;
use smallvec::SmallVec;
use source::{BoundFormula, Source};

const PREFETCHED_COLUMNS: usize = 4;

// No operand is NaN, so these compile to one instruction each, where `f64::max` takes several.
#[inline(always)]
fn larger(a: f64, b: f64) -> f64 {
    if a > b { a } else { b }
}

#[inline(always)]
fn smaller(a: f64, b: f64) -> f64 {
    if a < b { a } else { b }
}

#[inline(always)]
fn multiply(a: f64, b: f64) -> f64 {
    Formula::clamp(a * b)
}

#[inline(always)]
fn divide(a: f64, b: f64) -> f64 {
    if b == 0.0 { 0.0 } else { Formula::clamp(a / b) }
}

#[inline(always)]
fn hours_between(earlier: f64, later: f64) -> f64 {
    larger(SECOND.in_units_of(HOUR) * (later - earlier), 0.0)
}

/// The values of the terms that no column holds. Bounds take both as 0.
#[derive(Clone, Copy, Default)]
pub(super) struct Given {
    pub(super) relevance: f64,
    pub(super) learned: f64,
}

/// Gives the scores of one formula, for one query.
pub(super) struct ScoreEvaluator<'a> {
    context: &'a QueryContext<'a>,
    /// The query's time in Unix seconds, which takes a division to work out.
    now: f64,
    formula: BoundFormula<'a>,
    tightness: Tightness,
    /// The first few columns that it reads, to prefetch from.
    columns: SmallVec<[&'a Column; PREFETCHED_COLUMNS]>,
    /// Whether the bounds of an item are its score. They are not if the formula reads a window
    /// that moves with the clock, or has a curve of age, unless they were asked to be
    /// [exact](Tightness::Exact).
    pub(super) has_exact_bounds: bool,
    /// Whether they may be well above it, as they are for such a window.
    pub(super) has_loose_bounds: bool,
}

impl<'a> ScoreEvaluator<'a> {
    pub(super) fn new(
        context: &'a QueryContext<'a>,
        formula: &Formula,
        tightness: Tightness,
    ) -> Result<Self> {
        let formula = formula.bind(
            &|measure| source::bind(context, measure, context.scope, tightness),
            &|predicate| Condition::new(context, predicate),
        )?;
        let mut columns = SmallVec::new();
        let mut has_loose_bounds = false;
        let mut has_estimates = false;
        formula.visit(&mut |part| match part {
            Formula::Leaf(source) => {
                has_loose_bounds |= !source.has_exact_bounds();
                if columns.len() < PREFETCHED_COLUMNS {
                    columns.extend(source.shared_column());
                }
            }
            Formula::Curve(curve, _) => has_estimates |= curves::is_estimated(*curve),
            _ => {}
        });
        Ok(Self {
            context,
            now: context.now.seconds(),
            formula,
            tightness,
            columns,
            has_exact_bounds: tightness == Tightness::Exact
                || (!has_loose_bounds && !has_estimates),
            has_loose_bounds,
        })
    }

    /// Ranks by a column's own values. For decayed scores those are keys, whose order outlives
    /// underflow.
    pub(super) fn column(context: &'a QueryContext<'a>, column_key: ColumnKey) -> Result<Self> {
        let column = context.column(column_key)?;
        Ok(Self {
            context,
            now: context.now.seconds(),
            formula: Formula::Leaf(Source::Plain(column)),
            tightness: Tightness::Exact,
            columns: SmallVec::from_slice(&[column]),
            has_exact_bounds: true,
            has_loose_bounds: false,
        })
    }

    /// Ranks the newest items first.
    pub(super) fn by_creation(context: &'a QueryContext<'a>) -> Result<Self> {
        Self::column(context, ColumnKey::Measure(Measure::Created, Scope::ALL))
    }

    pub(super) fn reads_relevance(&self) -> bool {
        self.formula.reads_relevance()
    }

    /// The column, if the score is nothing but its values.
    pub(super) fn as_column(&self) -> Option<&'a Column> {
        match &self.formula {
            Formula::Leaf(Source::Plain(column)) => Some(column),
            _ => None,
        }
    }

    /// Starts loading what the item's bound is made of.
    #[inline]
    pub(super) fn prefetch(&self, item: ItemOrd) {
        for column in &self.columns {
            column.prefetch(item);
        }
    }

    /// The item's score, with nothing [`Given`].
    pub(super) fn score(&self, item: ItemOrd) -> f64 {
        self.score_given(item, Given::default())
    }

    /// The same for sixteen items.
    pub(super) fn scores(&self, items: &[ItemOrd; FANOUT]) -> Lanes {
        if self.has_exact_bounds {
            self.bounds(Block::Items(items), Side::High)
        } else {
            items.map(|item| self.score(item))
        }
    }

    pub(super) fn score_given(&self, item: ItemOrd, given: Given) -> f64 {
        self.value(&self.formula, item, given)
    }

    /// The terms of the outermost sum under their `names`, or with one name, the whole score.
    pub(super) fn explain(&self, names: &[Text], item: ItemOrd, given: Given) -> Vec<Contribution> {
        let mut contributions = Vec::new();
        if let Formula::Sum(terms) = &self.formula
            && terms.len() == names.len()
        {
            for (name, (weight, term)) in names.iter().zip(terms) {
                // Adding zero turns −0 into 0.
                let value = weight * self.value(term, item, given) + 0.0;
                contributions.push(Contribution::new(name, value));
            }
        } else if let Some(name) = names.first() {
            contributions.push(Contribution::new(name, self.score_given(item, given)));
        }
        contributions
    }

    fn value(&self, formula: &BoundFormula<'_>, item: ItemOrd, given: Given) -> f64 {
        let value = |input: &BoundFormula<'_>| self.value(input, item, given);
        match formula {
            Formula::Constant(constant) => *constant,
            Formula::HoursSince(time) => hours_between(value(time), self.now),
            Formula::Relevance => given.relevance,
            Formula::Learned => given.learned,
            Formula::Leaf(source) => source.value(item, self.context.guard),
            Formula::Sum(terms) => {
                let mut sum = 0.0;
                for (weight, term) in terms {
                    sum += weight * value(term);
                }
                Formula::clamp(sum)
            }
            Formula::Product(both) => multiply(value(&both[0]), value(&both[1])),
            Formula::Quotient(both) => divide(value(&both[0]), value(&both[1])),
            Formula::Min(both) => smaller(value(&both[0]), value(&both[1])),
            Formula::Max(both) => larger(value(&both[0]), value(&both[1])),
            Formula::If(condition, both) if condition.is_met_by(item) => value(&both[0]),
            Formula::If(_, both) => value(&both[1]),
            Formula::Abs(inner) => value(inner).abs(),
            Formula::Curve(curve, inner) => curve.at(value(inner)),
            Formula::Votes(rule, both) => rule.score(value(&both[0]), value(&both[1])),
        }
    }
}
