//! Reading how far signals lift each match of a text.

use super::default_score::{HALF_LIFE, NET_COUNT, lift};
use crate::index::{Column, Side, greatest, root_level};
use crate::model::{ItemOrd, Result};
use crate::query::context::QueryContext;
use crate::state::{ColumnKey, DecayScale};
use std::cell::Cell;

/// One item's signals, and the lift that they give.
#[derive(Clone, Copy)]
struct Standing {
    key: f64,
    count: f64,
    lift: f32,
}

pub(super) struct Popularity<'c> {
    /// The keys of the decayed scores.
    keys: &'c Column,
    counts: &'c Column,
    decay: DecayScale,
    /// The most popular item so far that was not popular enough. Nor is one with less of both, and
    /// that is far quicker to tell than its lift.
    best_refused: Cell<Standing>,
    /// No lift is greater.
    pub(super) most_lift: f32,
}

impl<'c> Popularity<'c> {
    pub(super) fn new(context: &'c QueryContext<'_>) -> Result<Self> {
        let half_life = context.half_life.unwrap_or(HALF_LIFE);
        let keys = context.column(ColumnKey::net_decayed(half_life, context.scope))?;
        let counts = context.column(ColumnKey::Measure(NET_COUNT, context.scope))?;
        let decay = DecayScale::new(half_life, context.now);
        let most_of =
            |column: &Column| greatest(&column.bounds(root_level(u32::MAX), 0, Side::High));
        // The bounds say nothing of a dormant item.
        let most_lift = if context.sees_dormant {
            lift(f64::INFINITY, 0.0)
        } else {
            lift(decay.read(most_of(keys)).max(0.0), most_of(counts).max(0.0))
        };
        Ok(Self {
            keys,
            counts,
            decay,
            best_refused: Cell::new(Standing {
                key: f64::NEG_INFINITY,
                count: f64::NEG_INFINITY,
                lift: 0.0,
            }),
            most_lift,
        })
    }

    /// An item's lift, or `None` unless that is above `needed`.
    #[inline]
    pub(super) fn lift_above(&self, item: ItemOrd, needed: f32) -> Option<f32> {
        let key = self.keys.value(item);
        let count = self.counts.value(item);
        let refused = self.best_refused.get();
        if refused.lift <= needed && key <= refused.key && count <= refused.count {
            return None;
        }
        let lift = lift(self.decay.read(key), count);
        if lift <= needed && lift > refused.lift {
            self.best_refused.set(Standing { key, count, lift });
        }
        (lift > needed).then_some(lift)
    }

    /// Starts loading what [`Self::lift_above`] reads.
    #[inline]
    pub(super) fn prefetch(&self, item: ItemOrd) {
        self.keys.prefetch(item);
        self.counts.prefetch(item);
    }
}
