//! Reading how far signals lift each match of a text.

use super::default_score::{HALF_LIFE, NET_COUNT, lift};
use crate::index::text::Match;
use crate::index::{Column, Side, greatest, root_level};
use crate::model::Result;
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

    /// Keeps the `matches` whose lifts take them above `bar`, and gives them those.
    pub(super) fn lift_above(&self, matches: &mut Vec<Match>, bar: f32) {
        for found in &*matches {
            self.keys.prefetch(found.item);
            self.counts.prefetch(found.item);
        }
        let mut refused = self.best_refused.get();
        matches.retain_mut(|found| {
            let key = self.keys.value(found.item);
            let count = self.counts.value(found.item);
            if key <= refused.key && count <= refused.count && found.score * refused.lift <= bar {
                return false;
            }
            found.lift = lift(self.decay.read(key), count);
            let is_above = found.score * found.lift > bar;
            if !is_above && found.lift > refused.lift {
                refused = Standing {
                    key,
                    count,
                    lift: found.lift,
                };
            }
            is_above
        });
        self.best_refused.set(refused);
    }
}
