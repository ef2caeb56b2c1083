//! Binding each leaf of a formula to the column that holds its numbers.

use super::condition::Condition;
use crate::index::Column;
use crate::model::{
    Formula, ItemOrd, KindId, KindSet, Measure, MinuteSpan, Ordinal, Result, Window, minute_of,
};
use crate::query::context::QueryContext;
use crate::query::page::Partial;
use crate::state::{ColumnKey, ColumnReader, DecayScale, ReadGuard, Scope};
use std::rc::Rc;

/// The start of a window's column moves in steps of this part of the window: a quarter. So one
/// column serves for that long.
const STEPS_PER_WINDOW: i64 = 4;

/// Where a leaf's numbers come from.
pub(super) enum Source<'a> {
    Plain(&'a Column),
    /// A column of keys, which the scale turns into decayed scores.
    Decayed(&'a Column, DecayScale),
    Window(Box<WindowSource<'a>>),

    /// A window in the past, counted from the history for this query alone.
    Past(Rc<Column>),
}

/// A window moves with the clock, so columns only bound it.
pub(super) struct WindowSource<'a> {
    /// It counts from a little earlier, with no end.
    pub(super) most: &'a Column,
    /// It counts from a little later. Without it, the lower bound is zero.
    pub(super) least: Option<&'a Column>,
    exact: ColumnReader<'a>,
}

/// How closely the bounds of an item follow its score.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::query) enum Tightness {
    /// A window is bounded from below by zero, which does for finding the greatest.
    Loose,
    /// It is bounded by another column, which lets a filter rule out the items that have too many
    /// signals.
    Tight,
    /// An item's bounds are its score, for a query that needs every item's. A window then has a
    /// column of its own, which lasts only until its next bucket begins.
    Exact,
}

/// A formula whose leaves have been bound.
pub(super) type BoundFormula<'a> = Formula<Source<'a>, Condition>;

impl<'a> Source<'a> {
    /// Whether an item's bounds are its value.
    pub(super) fn has_exact_bounds(&self) -> bool {
        !matches!(self, Self::Window(..))
    }

    /// The column that its bounds come from, unless that was made for this query.
    pub(super) fn shared_column(&self) -> Option<&'a Column> {
        match self {
            Self::Plain(column) | Self::Decayed(column, _) => Some(column),
            Self::Window(window) => Some(window.most),
            Self::Past(_) => None,
        }
    }

    #[inline(always)]
    pub(super) fn value(&self, item: ItemOrd, guard: &ReadGuard) -> f64 {
        match self {
            Self::Plain(column) => column.value(item),
            Self::Decayed(column, decay) => decay.read(column.value(item)),
            Self::Window(window) => window.exact.read(item, guard),
            Self::Past(column) => column.value(item),
        }
    }
}

/// What stands for `measure` in a bound formula. It builds the column if there is none yet.
pub(super) fn bind<'a>(
    context: &'a QueryContext<'a>,
    measure: Measure,
    scope: Scope,
    tightness: Tightness,
) -> Result<BoundFormula<'a>> {
    // A measure that reads no signals is the same in every cohort.
    let scope = if measure.reads_signals() {
        scope
    } else {
        Scope::ALL
    };
    let column = || context.column(ColumnKey::Measure(measure, scope));
    let source = match measure {
        Measure::Decayed(_, half_life) => {
            Source::Decayed(column()?, DecayScale::new(half_life, context.now))
        }
        Measure::Count(kinds, window) if window != Window::AllTime => {
            return bind_window(context, kinds, window, scope, tightness);
        }
        // The clock changes none of these.
        Measure::Count(..)
        | Measure::Ratio { .. }
        | Measure::Field(_)
        | Measure::FieldOr(..)
        | Measure::Lacks(_)
        | Measure::Created
        | Measure::StatedCreation
        | Measure::Freshness
        | Measure::Votes(_) => Source::Plain(column()?),
    };
    Ok(Formula::Leaf(source))
}

fn bind_window<'a>(
    context: &'a QueryContext<'a>,
    kinds: KindSet,
    window: Window,
    scope: Scope,
    tightness: Tightness,
) -> Result<BoundFormula<'a>> {
    let state = context.state;
    let layout = context.layout;
    let (Some(span), Some(buckets)) = (window.span(context.now), window.buckets()) else {
        return Ok(Formula::Constant(0.0));
    };
    let has_table = layout
        .tables
        .iter()
        .any(|table| table.scope == scope && layout.sign(kinds, table.kind) != 0.0);
    let has_events = state
        .latest()
        .is_some_and(|latest| minute_of(latest) >= span.first);
    if !has_table || !has_events {
        return Ok(Formula::Constant(0.0));
    }
    if !state.is_warm_at(context.now) {
        let column = count_from_history(context, kinds, span, scope)?;
        return Ok(Formula::Leaf(Source::Past(column)));
    }

    if tightness == Tightness::Exact {
        let column_key = ColumnKey::WindowCount(kinds, scope, span);
        context.indexes.drop_windows_before(column_key, state)?;
        return Ok(Formula::Leaf(Source::Plain(context.column(column_key)?)));
    }
    if kinds == KindSet::Net {
        // Leaving out a window's start could raise a net count, so each sign needs its own bound.
        let of_sign = |kinds: KindSet| bind_window(context, kinds, window, scope, tightness);
        return Ok(Formula::Sum(vec![
            (1.0, of_sign(KindSet::Positive)?),
            (-1.0, of_sign(KindSet::Negative)?),
        ]));
    }
    let step = buckets.width * (buckets.count / STEPS_PER_WINDOW);
    let wider = MinuteSpan {
        first: span.first - span.first.rem_euclid(step),
        last: i64::MAX,
    };
    let narrower = MinuteSpan {
        first: wider.first + step,
        ..wider
    };
    let column = |span: MinuteSpan| context.column(ColumnKey::WindowCount(kinds, scope, span));
    let most = column(wider)?;
    // With no end, it would count any event that is after the window.
    let has_later_events = state
        .latest()
        .is_some_and(|latest| minute_of(latest) > span.last);
    let least = match tightness {
        Tightness::Tight if !has_later_events => Some(column(narrower)?),
        Tightness::Tight | Tightness::Loose | Tightness::Exact => None,
    };
    let exact = ColumnReader::new(
        &state.items,
        layout,
        ColumnKey::WindowCount(kinds, scope, span),
    );
    let window = WindowSource { most, least, exact };
    Ok(Formula::Leaf(Source::Window(Box::new(window))))
}

/// Counts a window that is too old for the cells' buckets. One query counts each window once.
fn count_from_history(
    context: &QueryContext<'_>,
    kinds: KindSet,
    span: MinuteSpan,
    scope: Scope,
) -> Result<Rc<Column>> {
    let state = context.state;
    let layout = context.layout;
    if span.start() < state.history.horizon() {
        context.note(Partial::Retention);
    }
    let column_key = ColumnKey::WindowCount(kinds, scope, span);
    for (counted, column) in context.past_windows.borrow().iter() {
        if *counted == column_key {
            return Ok(Rc::clone(column));
        }
    }

    let items = state.items.ids.len();
    let counts = if scope == Scope::ALL {
        let kind_ids = 0..layout.registry.kinds.len() as KindId;
        let signs: Vec<f32> = kind_ids
            .map(|kind| layout.sign(kinds, kind) as f32)
            .collect();
        state.history.count_span(span, &signs, items)?
    } else {
        count_in_cohort(context, kinds, span, scope)?
    };
    let column = Rc::new(Column::of(&counts));

    context.restart_budget();
    context
        .past_windows
        .borrow_mut()
        .push((column_key, Rc::clone(&column)));
    Ok(column)
}

/// The tallies know nothing of cohorts, so this reads every event.
fn count_in_cohort(
    context: &QueryContext<'_>,
    kinds: KindSet,
    span: MinuteSpan,
    scope: Scope,
) -> Result<Vec<f64>> {
    let state = context.state;
    let layout = context.layout;
    let mut counts = vec![0.0; state.items.ids.len() as usize];
    state.history.scan(&state.items, |event| -> Result<()> {
        let founding = || {
            state
                .people
                .founding(event.user, &layout.registry, context.guard)
        };
        if span.contains(minute_of(event.time))
            && layout.scopes_of(event, founding).contains(scope)
            && let Some(count) = counts.get_mut(event.item.get() as usize)
        {
            *count += layout.sign(kinds, event.kind);
        }
        Ok(())
    })?;
    Ok(counts)
}
