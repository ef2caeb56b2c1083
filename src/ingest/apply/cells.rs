//! Adding signals to cells.

use super::{ApplyResult, GroupApplier};
use crate::model::{ItemOrd, KindId, Timestamp};
use crate::state::{DecayFactors, HalfLives, Layout, ReadGuard, Scope, SignalCell, SignalTable};
use smallvec::SmallVec;

/// Updates whose cache misses are overlapped.
const STRIDE: usize = 32;

#[derive(Clone, Copy)]
pub(super) struct Update {
    pub(super) scope: Scope,
    pub(super) kind: KindId,
    pub(super) item: ItemOrd,
    pub(super) time: Timestamp,
    pub(super) weight: f64,
}

/// Adds each update to its cell, in order. Their tracks must exist.
pub(super) fn add_all(layout: &Layout, updates: &[Update], guard: &ReadGuard) {
    // Signals in a row mostly share a time, and so the five powers of two that it takes.
    let mut last: Option<(&HalfLives, DecayFactors)> = None;
    for updates in updates.chunks(STRIDE) {
        let work: SmallVec<[(&SignalTable, &Update); STRIDE]> = updates
            .iter()
            .filter_map(|update| Some((layout.table(update.scope, update.kind)?, update)))
            .collect();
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
            let factors = match &last {
                Some((known, factors))
                    if factors.time == update.time
                        && (std::ptr::eq(*known, half_lives) || *known == half_lives) =>
                {
                    factors
                }
                _ => &last.insert((half_lives, half_lives.factors(update.time))).1,
            };
            table
                .cells
                .update(update.item, guard, SignalCell::default, |cell| {
                    cell.add(half_lives, factors, update.weight, guard);
                });
        }
    }
}

impl GroupApplier<'_, '_> {
    /// Queues an update, making its track if this is the first.
    #[inline]
    pub(super) fn queue(&mut self, update: Update) {
        let as_before = self
            .scratch
            .updates
            .last()
            .is_some_and(|last| (last.scope, last.kind) == (update.scope, update.kind));
        if !as_before && self.layout.table(update.scope, update.kind).is_none() {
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

    /// Hands the queued updates to the crew.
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
