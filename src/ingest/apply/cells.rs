//! Adding signals to cells.

use super::{ApplyResult, GroupApplier};
use crate::model::{ItemOrd, KindId, Timestamp};
use crate::state::{
    DecayFactors, Event, HalfLives, Layout, ReadGuard, Scope, SignalCell, SignalTable,
};
use smallvec::SmallVec;

/// Updates whose cache misses are overlapped.
const STRIDE: usize = 32;

/// One signal's addition to one cell.
#[derive(Clone, Copy)]
pub(super) struct Update {
    pub(super) scope: Scope,
    pub(super) kind: KindId,
    pub(super) item: ItemOrd,
    pub(super) time: Timestamp,
    pub(super) weight: f64,
}

impl Update {
    #[inline]
    pub(super) fn of(event: &Event, scope: Scope) -> Self {
        Self {
            scope,
            kind: event.kind,
            item: event.item,
            time: event.time,
            weight: event.weight,
        }
    }
}

/// The last decay factors that were worked out. Signals in a row mostly share a time, and so the
/// five powers of two that it takes.
#[derive(Default)]
struct FactorCache<'l>(Option<(&'l HalfLives, DecayFactors)>);

impl<'l> FactorCache<'l> {
    #[inline]
    fn get(&mut self, half_lives: &'l HalfLives, time: Timestamp) -> &DecayFactors {
        let is_hit = self.0.as_ref().is_some_and(|(known, factors)| {
            factors.time == time && (std::ptr::eq(*known, half_lives) || *known == half_lives)
        });
        if !is_hit {
            self.0 = None;
        }
        let (_, factors) = self
            .0
            .get_or_insert_with(|| (half_lives, half_lives.factors(time)));
        factors
    }
}

/// Adds each update to its cell, in order. Their tables must exist.
pub(super) fn add_all(layout: &Layout, updates: &[Update], guard: &ReadGuard) {
    let mut factor_cache = FactorCache::default();
    for updates in updates.chunks(STRIDE) {
        let work: SmallVec<[(&SignalTable, &Update); STRIDE]> = updates
            .iter()
            .filter_map(|update| Some((layout.table(update.scope, update.kind)?, update)))
            .collect();
        // Each pass starts loading what the next one reads.
        for (table, update) in &work {
            table.cells.prefetch_word(update.item);
        }
        for (table, update) in &work {
            table.cells.prefetch(update.item);
        }
        for (table, update) in &work {
            table
                .cells
                .peek(update.item, guard, SignalCell::prefetch_buckets);
        }
        for (table, update) in work {
            let half_lives = &table.half_lives;
            let factors = factor_cache.get(half_lives, update.time);
            table
                .cells
                .update(update.item, guard, SignalCell::default, |cell| {
                    cell.add(half_lives, factors, update.weight, guard);
                });
        }
    }
}

impl GroupApplier<'_, '_> {
    /// Queues an update, making its signal table if this is the first.
    #[inline]
    pub(super) fn queue(&mut self, update: Update) {
        let previous = self.scratch.updates.last();
        let has_same_table =
            previous.is_some_and(|last| last.scope == update.scope && last.kind == update.kind);
        if !has_same_table && self.layout.table(update.scope, update.kind).is_none() {
            let mut layout = Layout::clone(&self.layout);
            layout.ensure_table(
                &self.state.store,
                update.scope,
                update.kind,
                self.writer.generation,
            );
            self.publish(layout);
        }
        self.scratch.updates.push(update);
    }

    /// Hands the queued updates to the pool.
    pub(super) fn post_updates(&mut self) {
        if !self.scratch.updates.is_empty() {
            self.pool
                .post(&self.layout, &self.scratch.updates, self.guard);
            self.scratch.updates.clear();
        }
    }

    /// Brings the cells and the indexes up to every queued update.
    pub(super) fn update_cells(&mut self) -> ApplyResult<()> {
        self.post_updates();
        Ok(self.pool.finish()?)
    }
}
