//! Reading how far signals lift each match of a text.

use super::default_score::{HALF_LIFE, NET_COUNT, lift};
use crate::index::{Column, Side, greatest, root_level};
use crate::model::{ItemOrd, Result};
use crate::query::context::QueryContext;
use crate::state::{ColumnKey, DecayScale};

pub(super) struct Popularity<'c> {
    /// The keys of the decayed scores.
    keys: &'c Column,
    counts: &'c Column,
    decay: DecayScale,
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
            most_lift,
        })
    }

    #[inline]
    pub(super) fn lift(&self, item: ItemOrd) -> f32 {
        let decayed = self.decay.read(self.keys.value(item));
        lift(decayed, self.counts.value(item))
    }

    /// Starts loading what [`Self::lift`] reads.
    #[inline]
    pub(super) fn prefetch(&self, item: ItemOrd) {
        self.keys.prefetch(item);
        self.counts.prefetch(item);
    }
}
