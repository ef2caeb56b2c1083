//! A score, bound to the columns that it reads.
//!
//! It is evaluated for one item, or as bounds for the sixteen children of a rank-tree node at
//! once. Both do the same arithmetic in the same order, so an item's bound equals its score
//! exactly.

mod bounds;
mod source;

pub(super) use bounds::Block;

use super::context::QueryContext;
use super::page::Contribution;
use crate::index::Column;
use crate::model::{Formula, ItemOrd, Measure, Result, Text};
use crate::state::{ColumnKey, Scope};
use source::{BoundFormula, Source};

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

/// Gives the scores of one formula, for one query.
pub(super) struct ScoreEvaluator<'a> {
    context: &'a QueryContext<'a>,
    formula: BoundFormula<'a>,
    /// Whether the bounds of an item are its score. They are not if the formula reads a window
    /// that moves with the clock.
    pub(super) has_exact_bounds: bool,
}

impl<'a> ScoreEvaluator<'a> {
    pub(super) fn new(
        context: &'a QueryContext<'a>,
        formula: &Formula,
        scope: Scope,
    ) -> Result<Self> {
        let mut has_exact_bounds = true;
        let formula = formula.bind(&mut |measure| {
            let leaf = source::bind(context, measure, scope)?;
            has_exact_bounds &= source::has_exact_bounds(&leaf);
            Ok(leaf)
        })?;
        Ok(Self {
            context,
            formula,
            has_exact_bounds,
        })
    }

    /// Ranks by a column's own values. For decayed scores those are keys, whose order outlives
    /// underflow.
    pub(super) fn column(context: &'a QueryContext<'a>, column_key: ColumnKey) -> Result<Self> {
        Ok(Self {
            context,
            formula: Formula::Leaf(Source::Plain(context.column(column_key)?)),
            has_exact_bounds: true,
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
    pub(super) fn as_column(&self) -> Option<&Column> {
        match &self.formula {
            Formula::Leaf(Source::Plain(column)) => Some(column),
            _ => None,
        }
    }

    /// Starts loading the item's value, if the score is of one column.
    #[inline]
    pub(super) fn prefetch(&self, item: ItemOrd) {
        if let Formula::Leaf(Source::Plain(column) | Source::Decayed(column, _)) = &self.formula {
            column.prefetch(item);
        }
    }

    /// The item's score outside a search, where it has no relevance.
    pub(super) fn score(&self, item: ItemOrd) -> f64 {
        self.score_match(item, 0.0)
    }

    pub(super) fn score_match(&self, item: ItemOrd, relevance: f64) -> f64 {
        self.value(&self.formula, item, relevance)
    }

    /// The terms of the outermost sum under their `names`, or with one name, the whole score.
    pub(super) fn explain(
        &self,
        names: &[Text],
        item: ItemOrd,
        relevance: f64,
    ) -> Vec<Contribution> {
        let mut contributions = Vec::new();
        if let Formula::Sum(terms) = &self.formula
            && terms.len() == names.len()
        {
            for (name, (weight, term)) in names.iter().zip(terms) {
                // Adding zero turns −0 into 0.
                let value = weight * self.value(term, item, relevance) + 0.0;
                contributions.push(Contribution::new(name, value));
            }
        } else if let Some(name) = names.first() {
            contributions.push(Contribution::new(name, self.score_match(item, relevance)));
        }
        contributions
    }

    fn value(&self, formula: &BoundFormula<'_>, item: ItemOrd, relevance: f64) -> f64 {
        let value = |input: &BoundFormula<'_>| self.value(input, item, relevance);
        match formula {
            Formula::Constant(constant) => *constant,
            Formula::Now => self.context.now.seconds(),
            Formula::Relevance => relevance,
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
            Formula::Abs(inner) => value(inner).abs(),
            Formula::Curve(curve, inner) => curve.at(value(inner)),
            Formula::Votes(rule, both) => rule.score(value(&both[0]), value(&both[1])),
        }
    }
}
