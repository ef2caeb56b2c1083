//! Rank order: what lets a query find the exact top of a million items by reading a few hundred.

mod cache;
mod column;
mod dormancy;
mod tie_breaks;

pub(crate) use cache::{CacheExtent, TOP_K_CAPACITY, TopKCache};
pub(crate) use column::{Column, FANOUT, Lanes, Side, fill_lanes, greatest, root_level};
pub(crate) use dormancy::{Dormancy, Sleepers};
pub(crate) use tie_breaks::TieBreakTree;

use super::on_demand::Index;
use crate::model::{ItemOrd, Ordinal};
use crate::state::Warmth;
use std::sync::Arc;

use crate::state::{ColumnKey, ColumnReader, ReadGuard, State};
use std::ops::Range;

impl Index for Column {
    type Key = ColumnKey;

    const NEEDS_WRITER_LOCK: bool = false;

    fn reads(column_key: ColumnKey) -> Option<Warmth> {
        Some(if column_key.reads_signals() {
            Warmth::Scores
        } else {
            Warmth::Metadata
        })
    }

    fn new(_: ColumnKey, _: &State, dormancy: &Arc<Dormancy>, _: &ReadGuard) -> Self {
        Self::empty(dormancy)
    }

    fn fill(&self, column_key: ColumnKey, state: &State, items: Range<u32>, guard: &ReadGuard) {
        // The writer changes an item first and its value here second. So a value that is out of date
        // as soon as it is read is replaced once this lock is free.
        let _writing = self.lock();
        let layout = state.layout.load();
        let reader = ColumnReader::new(&state.items, &layout, column_key);
        for first in items.clone().step_by(FANOUT) {
            let next_node = first.saturating_add(FANOUT as u32);
            for lane in 0..FANOUT as u32 {
                reader.prefetch(ItemOrd::new(next_node.saturating_add(lane)));
            }
            let values = std::array::from_fn(|lane| {
                let item = first + lane as u32;
                if items.contains(&item) {
                    reader.read(ItemOrd::new(item), guard)
                } else {
                    0.0
                }
            });
            self.set_node(first / FANOUT as u32, &values);
        }
    }

    fn bytes(&self) -> usize {
        Self::bytes(self)
    }
}
