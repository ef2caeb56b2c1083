//! A score, bound to the columns that it reads.
//!
//! It is evaluated for one item, or as bounds for the sixteen children of a rank-tree node at
//! once. Both do the same arithmetic in the same order, so a tight bound equals its score exactly.

use super::context::QueryContext;
use super::lanes::{each, pairwise};
use super::{Contribution, Partial};
use crate::index::{Column, FANOUT, Lanes, SharedColumn};
use crate::lockfree::widest;
use crate::model::{
    Buckets, Curve, Formula, Interval, ItemOrd, KindSet, Measure, MinuteSpan, Result, Text, Window,
    minute_of,
};
use crate::state::{ColumnKey, ColumnReader, DecayScale, Scope};
use std::array::from_fn;
use std::rc::Rc;

/// Where a leaf's numbers come from.
pub(super) enum Source<'a> {
    Plain(SharedColumn),
    /// A column of keys.
    Decayed(SharedColumn, DecayScale),
    /// A window moves with the clock, so its column only bounds it: it counts from a little
    /// earlier, with no end.
    Window(SharedColumn, Box<ColumnReader<'a>>),
    /// A window in the past, counted from the history for this query alone.
    Past(Rc<Column>),
}

/// Sixteen things to be bounded.
#[derive(Clone, Copy)]
pub(super) enum Block<'p> {
    Node { level: u8, node: u32 },
    Items(&'p [ItemOrd; FANOUT]),
}

impl Block<'_> {
    fn is_items(self) -> bool {
        matches!(self, Self::Items(_) | Self::Node { level: 0, .. })
    }

    #[inline(always)]
    fn read(self, column: &Column, high: bool) -> Lanes {
        match self {
            Self::Node { level, node } => column.bounds(level, node, high),
            Self::Items(items) => items.map(|item| column.value(item)),
        }
    }
}

impl Source<'_> {
    #[inline(always)]
    fn bounds(&self, block: Block<'_>, high: bool) -> Lanes {
        match self {
            Self::Decayed(column, decay) => each(block.read(column, high), |key| decay.read(key)),
            Self::Window(..) if !high => [0.0; FANOUT],
            Self::Plain(column) | Self::Window(column, _) => block.read(column, high),
            Self::Past(column) => block.read(column, high),
        }
    }
}

#[inline(always)]
fn larger(a: f64, b: f64) -> f64 {
    if a > b { a } else { b }
}

#[inline(always)]
fn smaller(a: f64, b: f64) -> f64 {
    if a < b { a } else { b }
}

#[inline(always)]
fn divide(a: f64, b: f64) -> f64 {
    if b == 0.0 { 0.0 } else { Formula::clamp(a / b) }
}

/// Curves are costly, and neighbouring lanes are often equal.
fn curved(lanes: Lanes, curve: Curve) -> Lanes {
    let mut last = (f64::NAN, 0.0);
    lanes.map(|x| {
        if x != last.0 {
            last = (x, curve.at(x));
        }
        last.1
    })
}

pub(super) struct ScoreEvaluator<'a> {
    context: &'a QueryContext<'a>,
    formula: Formula<Source<'a>>,
    /// Whether bounds at the level of items are their scores.
    pub(super) tight: bool,
}

type Node<'a> = Formula<Source<'a>>;

impl<'a> ScoreEvaluator<'a> {
    pub(super) fn new(
        context: &'a QueryContext<'a>,
        formula: &Formula,
        scope: Scope,
    ) -> Result<Self> {
        let mut tight = true;
        let formula = formula.bind(&mut |measure| {
            let source = match measure {
                Measure::Decayed(_, half_life) => Source::Decayed(
                    context.column(ColumnKey::Measure(measure, scope))?,
                    DecayScale::new(half_life, context.now),
                ),
                Measure::Count(kinds, window) if window != Window::AllTime => {
                    return Self::window(context, kinds, window, scope).inspect(|node| {
                        tight &= !matches!(node, Formula::Leaf(Source::Window(..)));
                    });
                }
                _ if !measure.reads_signals() => {
                    Source::Plain(context.column(ColumnKey::Measure(measure, Scope::ALL))?)
                }
                _ => Source::Plain(context.column(ColumnKey::Measure(measure, scope))?),
            };
            Ok(Formula::Leaf(source))
        })?;
        Ok(Self {
            context,
            formula,
            tight,
        })
    }

    /// Ranks by a column's own values. For decayed scores those are keys, whose order outlives
    /// underflow.
    pub(super) fn column(context: &'a QueryContext<'a>, column_key: ColumnKey) -> Result<Self> {
        Ok(Self {
            context,
            formula: Formula::Leaf(Source::Plain(context.column(column_key)?)),
            tight: true,
        })
    }

    fn window(
        context: &'a QueryContext<'a>,
        kinds: KindSet,
        window: Window,
        scope: Scope,
    ) -> Result<Node<'a>> {
        let state = context.state;
        let layout = context.layout;
        let (
            Some(span),
            Some(Buckets {
                width,
                count: buckets,
            }),
        ) = (window.span(context.now), window.buckets())
        else {
            return Ok(Formula::Constant(0.0));
        };
        let counted = layout
            .tables
            .iter()
            .any(|table| table.scope == scope && layout.sign(kinds, table.kind) != 0.0);
        if !counted
            || state
                .latest()
                .is_none_or(|latest| minute_of(latest) < span.first)
        {
            return Ok(Formula::Constant(0.0));
        }
        if state.is_warm_at(context.now) {
            // The start moves in steps of a quarter of the window, so one column serves for that
            // long.
            let step = width * (buckets / 4);
            let since = MinuteSpan {
                first: span.first - span.first.rem_euclid(step),
                last: i64::MAX,
            };
            let reader = ColumnReader::new(
                &state.items,
                layout,
                ColumnKey::WindowCount(kinds, scope, span),
            );
            return Ok(Formula::Leaf(Source::Window(
                context.column(ColumnKey::WindowCount(kinds, scope, since))?,
                Box::new(reader),
            )));
        }
        if span.start() < state.history.horizon() {
            context.note(Partial::Retention);
        }
        let column_key = ColumnKey::WindowCount(kinds, scope, span);
        if let Some((_, column)) = context
            .past
            .borrow()
            .iter()
            .find(|(known, _)| *known == column_key)
        {
            return Ok(Formula::Leaf(Source::Past(Rc::clone(column))));
        }
        let column = Rc::<Column>::default();
        state.history.scan(&state.items, |event| -> Result<()> {
            if span.contains(minute_of(event.time))
                && layout
                    .scopes_of(event, || state.people.founding(event.user, context.guard))
                    .contains(scope)
            {
                column.set(
                    event.item,
                    column.value(event.item) + layout.sign(kinds, event.kind),
                );
            }
            Ok(())
        })?;
        context.restart_budget();
        context
            .past
            .borrow_mut()
            .push((column_key, Rc::clone(&column)));
        Ok(Formula::Leaf(Source::Past(column)))
    }

    pub(super) fn reads_relevance(&self) -> bool {
        self.formula.reads_relevance()
    }

    /// Starts loading what [`Self::bounds`] will read of a node, if the score is a sum.
    #[inline]
    pub(super) fn prefetch_node(&self, level: u8, node: u32) {
        let Formula::Sum(terms) = &self.formula else {
            return;
        };
        for (weight, term) in terms {
            if let Formula::Leaf(Source::Plain(column) | Source::Decayed(column, _)) = term {
                column.prefetch_bounds(level, node, *weight >= 0.0);
            }
        }
    }

    /// The column, if the score is nothing but its values.
    pub(super) fn as_column(&self) -> Option<&Column> {
        if let Formula::Leaf(Source::Plain(column)) = &self.formula {
            Some(column)
        } else {
            None
        }
    }

    /// Starts loading what the first leaf will read.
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
        match &self.formula {
            Formula::Sum(terms) if terms.len() == names.len() => names
                .iter()
                .zip(terms)
                .map(|(name, (weight, term))| {
                    Contribution::new(name, weight * self.value(term, item, relevance) + 0.0)
                })
                .collect(),
            _ => names
                .iter()
                .take(1)
                .map(|name| Contribution::new(name, self.score_match(item, relevance)))
                .collect(),
        }
    }

    fn value(&self, node: &Node<'_>, item: ItemOrd, relevance: f64) -> f64 {
        let value = |node: &Node<'_>| self.value(node, item, relevance);
        match node {
            Formula::Constant(constant) => *constant,
            Formula::Now => self.context.now.seconds(),
            Formula::Relevance => relevance,
            Formula::Leaf(Source::Plain(column)) => column.value(item),
            Formula::Leaf(Source::Decayed(column, decay)) => decay.read(column.value(item)),
            Formula::Leaf(Source::Window(_, reader)) => reader.read(item, self.context.guard),
            Formula::Leaf(Source::Past(column)) => column.value(item),
            Formula::Sum(terms) => Formula::clamp(
                terms
                    .iter()
                    .fold(0.0, |sum, (weight, term)| sum + weight * value(term)),
            ),
            Formula::Product(both) => Formula::clamp(value(&both[0]) * value(&both[1])),
            Formula::Quotient(both) => divide(value(&both[0]), value(&both[1])),
            Formula::Min(both) => smaller(value(&both[0]), value(&both[1])),
            Formula::Max(both) => larger(value(&both[0]), value(&both[1])),
            Formula::Abs(inner) => value(inner).abs(),
            Formula::Curve(curve, inner) => curve.at(value(inner)),
            Formula::Votes(rule, both) => rule.score(value(&both[0]), value(&both[1])),
        }
    }

    /// No item under a lane scores above its `high` bound, or below its low one.
    #[inline]
    pub(super) fn bounds(&self, block: Block<'_>, high: bool) -> Lanes {
        match &self.formula {
            Formula::Leaf(source @ Source::Plain(_)) => source.bounds(block, high),
            formula => self.bound(formula, block, high),
        }
    }

    /// One side only, which is all that monotonic nodes need of their children.
    fn bound(&self, node: &Node<'_>, block: Block<'_>, high: bool) -> Lanes {
        widest(
            #[inline(always)]
            || self.bound_inline(node, block, high),
        )
    }

    #[inline(always)]
    fn bound_inline(&self, node: &Node<'_>, block: Block<'_>, high: bool) -> Lanes {
        let same = |node: &Node<'_>| self.bound(node, block, high);
        match node {
            Formula::Constant(_) | Formula::Now | Formula::Relevance => {
                [self.value(node, ItemOrd::default(), 0.0); FANOUT]
            }
            Formula::Leaf(source) => source.bounds(block, high),
            Formula::Sum(terms) => {
                let mut sum = [0.0; FANOUT];
                for (weight, term) in terms {
                    // Most terms are leaves, which this keeps in registers.
                    let bounds = match (term, high == (*weight >= 0.0)) {
                        (Formula::Leaf(source), high) => source.bounds(block, high),
                        (term, high) => self.bound(term, block, high),
                    };
                    sum = pairwise(sum, &bounds, |sum, term| sum + weight * term);
                }
                each(sum, Formula::clamp)
            }
            Formula::Min(both) => pairwise(same(&both[0]), &same(&both[1]), smaller),
            Formula::Max(both) => pairwise(same(&both[0]), &same(&both[1]), larger),
            Formula::Curve(curve, inner) => {
                curved(self.bound(inner, block, high == curve.rises()), *curve)
            }
            Formula::Product(both) if self.tight && block.is_items() => {
                pairwise(same(&both[0]), &same(&both[1]), |a, b| {
                    Formula::clamp(a * b)
                })
            }
            Formula::Quotient(both) if self.tight && block.is_items() => {
                pairwise(same(&both[0]), &same(&both[1]), divide)
            }
            Formula::Product(_) | Formula::Quotient(_) | Formula::Abs(_) | Formula::Votes(..) => {
                self.range(node, block)[usize::from(high)]
            }
        }
    }

    /// The low and the high bound, in one pass, so that nested products do not double the work at
    /// each level.
    fn range(&self, node: &Node<'_>, block: Block<'_>) -> [Lanes; 2] {
        let pair =
            |both: &[Node<'_>; 2]| (self.range(&both[0], block), self.range(&both[1], block));
        let corners = |a: &[Lanes; 2], b: &[Lanes; 2], combine: fn(f64, f64) -> f64| {
            let all: [Lanes; 4] =
                from_fn(|corner| pairwise(a[corner / 2], &b[corner % 2], combine));
            [
                all[1..]
                    .iter()
                    .fold(all[0], |least, next| pairwise(least, next, smaller)),
                all[1..]
                    .iter()
                    .fold(all[0], |most, next| pairwise(most, next, larger)),
            ]
        };
        match node {
            Formula::Sum(terms) => {
                let add = |sums: [Lanes; 2], (weight, term): &(f64, Node<'_>)| {
                    let range = self.range(term, block);
                    from_fn(|side| {
                        pairwise(
                            sums[side],
                            &range[side ^ usize::from(*weight < 0.0)],
                            |sum, term| sum + weight * term,
                        )
                    })
                };
                terms
                    .iter()
                    .fold([[0.0; FANOUT]; 2], add)
                    .map(|sum| each(sum, Formula::clamp))
            }
            Formula::Min(both) | Formula::Max(both) => {
                let (a, b) = pair(both);
                from_fn(|side| {
                    pairwise(
                        a[side],
                        &b[side],
                        if matches!(node, Formula::Min(_)) {
                            smaller
                        } else {
                            larger
                        },
                    )
                })
            }
            Formula::Abs(inner) => {
                let [low, high] = self.range(inner, block);
                [
                    pairwise(low, &high, |low, high| larger(larger(low, -high), 0.0)),
                    pairwise(low, &high, |low, high| larger(low.abs(), high.abs())),
                ]
            }
            Formula::Curve(curve, inner) => {
                let range = self.range(inner, block);
                from_fn(|side| curved(range[side ^ usize::from(!curve.rises())], *curve))
            }
            Formula::Votes(rule, both) => {
                let (likes, dislikes) = pair(both);
                let ranges: [Interval; FANOUT] = from_fn(|lane| {
                    rule.range(
                        Interval {
                            low: likes[0][lane],
                            high: likes[1][lane],
                        },
                        Interval {
                            low: dislikes[0][lane],
                            high: dislikes[1][lane],
                        },
                    )
                });
                [
                    ranges.map(|range| range.low),
                    ranges.map(|range| range.high),
                ]
            }
            Formula::Product(both) => {
                let (a, b) = pair(both);
                corners(&a, &b, |a, b| Formula::clamp(a * b))
            }
            Formula::Quotient(both) => {
                let (a, b) = pair(both);
                let mut range = corners(&a, &b, divide);
                // A divisor that may be near zero bounds nothing, unless the dividend is zero.
                for lane in (0..FANOUT).filter(|&lane| {
                    b[0][lane] <= 0.0
                        && b[1][lane] >= 0.0
                        && b[0][lane] != b[1][lane]
                        && (a[0][lane], a[1][lane]) != (0.0, 0.0)
                }) {
                    range[0][lane] = Formula::clamp(f64::MIN);
                    range[1][lane] = Formula::clamp(f64::MAX);
                }
                range
            }
            Formula::Constant(_) | Formula::Now | Formula::Relevance | Formula::Leaf(_) => [
                self.bound(node, block, false),
                self.bound(node, block, true),
            ],
        }
    }
}
