//! Rank order: what lets a query find the exact top of a million items by reading a few hundred.

mod cache;
mod column;
mod dormancy;
mod tie_breaks;

pub(crate) use cache::{CacheExtent, CachedItem, InitialItems, TOP_K_CAPACITY, TopKCache};
pub(crate) use column::{
    Column, FANOUT, Lanes, Side, fill_lanes, greatest, items_under, least, root_level,
};
pub(crate) use dormancy::{Dormancy, LaneMask, Sleepers};
pub(crate) use tie_breaks::TieBreakTree;

use super::on_demand::Index;
use crate::model::{ItemOrd, Ordinal};
use crate::state::{ColumnKey, ColumnReader, ReadGuard, Rows, State, Warmth};
use parking_lot::MutexGuard;
use std::ops::Range;
use std::sync::Arc;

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

    fn new(column_key: ColumnKey, dormancy: &Arc<Dormancy>) -> Self {
        // `for_you` and `related` only ever look for the greatest of these.
        let sides: &[Side] = match column_key {
            ColumnKey::DistinctUsers(_) => &[Side::High],
            ColumnKey::Measure(..) | ColumnKey::WindowCount(..) => &Side::BOTH,
        };
        Self::empty(dormancy, sides)
    }

    fn fill(columns: &[(ColumnKey, &Self)], state: &State, items: Range<u32>, guard: &ReadGuard) {
        // The writer changes an item first and its value here second. So a value that is out of
        // date as soon as it is read is replaced once these locks are free.
        let locks: Vec<_> = columns.iter().map(|(_, column)| column.lock()).collect();
        let layout = state.layout.load();
        let readers: Vec<ColumnReader<'_>> = columns
            .iter()
            .map(|&(column_key, _)| ColumnReader::new(&state.items, &layout, column_key))
            .collect();
        let mut rows = Rows::new(&layout, readers.iter(), guard);
        let items: Vec<ItemOrd> = ItemOrd::range(items).collect();
        for of_node in items.chunks(FANOUT) {
            rows.load(of_node);
            for ((_, column), reader) in columns.iter().zip(&readers) {
                let node = of_node[0].get() / FANOUT as u32;
                // The writer may have put later items in the last node since `items` was fixed.
                let mut values = column.bounds(0, node, Side::High);
                for (lane, value) in values.iter_mut().zip(rows.read(reader)) {
                    *lane = value;
                }
                column.set_node(node, &values);
            }
        }
        // Otherwise the next slice would take them again before a waiting writer had woken.
        locks.into_iter().for_each(MutexGuard::unlock_fair);
    }

    fn bytes(&self) -> usize {
        Self::bytes(self)
    }
}
