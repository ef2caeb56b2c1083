//! Committing a batch that changes the schema, with any backfill done first and beside the log.

use super::engine::Engine;
use super::submit::RecordStart;
use crate::ingest::{Backfill, HistoryState, Stale, WhenFull, schema_for};
use crate::model::{Batch, Error, Receipt, Registry, Result, Ticket};
use crate::state::{LOCK_TIMEOUT, Warmth};
use parking_lot::MutexGuard;
use std::sync::Arc;
use std::sync::atomic::Ordering;

/// A backfill is begun again if other changes of schema have outdated it. The last attempt keeps
/// those out.
const ATTEMPTS: usize = 3;

/// Ends a backfill, whatever has become of it.
struct Backfilling<'a>(&'a Engine);

impl Drop for Backfilling<'_> {
    fn drop(&mut self) {
        let engine = self.0;
        engine.state.history.close_tap();
        let unused = engine.prepared_backfill.lock().take();
        drop(unused);
        engine.backfill_bytes.store(0, Ordering::Relaxed);
    }
}

impl Engine {
    /// Commits a batch that changes the schema, and returns its settled ticket.
    pub(super) fn commit_with_schema(
        &self,
        batch: &Batch,
        start: RecordStart<'_>,
    ) -> Result<Ticket<Receipt>> {
        // The record might have to end every handover at once. A replica's steps come from its
        // stream, which is waiting for this batch.
        let redefines = batch.redefines(&self.state.layout.load().registry);
        if redefines && !self.is_replica() {
            self.finish_handovers()?;
        }
        let schema_lock = self.lock_schema()?;
        let (registry, stale) = self.next_schema(batch)?;
        if stale.is_none() {
            return self.commit_schema(&registry, batch, start);
        }
        drop(schema_lock);

        let _upkeep_lock = self.lock_upkeep();
        let mut attempt = 0;
        loop {
            attempt += 1;
            let mut schema_lock = Some(self.lock_schema()?);
            let (registry, stale) = self.next_schema(batch)?;
            let Some(stale) = stale else {
                return self.commit_schema(&registry, batch, start);
            };
            // A batch that would be refused is refused before the work is done.
            self.encode_schema(&registry, batch, start)?;
            if attempt < ATTEMPTS {
                schema_lock = None;
            }
            // The tables that are replaced are freed here, and not by the writer.
            let _replaced = self.state.layout.load_full();
            let _backfilling = Backfilling(self);
            let backfill = self.backfill(&registry, stale)?;

            let _schema_lock = schema_lock.map_or_else(|| self.lock_schema(), Ok)?;
            let (registry, stale) = self.next_schema(batch)?;
            let is_outdated =
                |backfill: &Backfill| stale.is_some_and(|stale| !backfill.suits(&registry, &stale));
            if attempt == ATTEMPTS || !backfill.as_ref().is_some_and(is_outdated) {
                *self.prepared_backfill.lock() = backfill;
                return self.commit_schema(&registry, batch, start);
            }
        }
    }

    fn lock_schema(&self) -> Result<MutexGuard<'_, ()>> {
        self.schema_lock
            .try_lock_for(LOCK_TIMEOUT)
            .ok_or(Error::TimedOut {
                what: "another change of schema",
            })
    }

    /// The schema that `batch` makes of the one in force, and the tables that this makes stale.
    fn next_schema(&self, batch: &Batch) -> Result<(Arc<Registry>, Option<Stale>)> {
        let layout = self.state.layout.load_full();
        // A replica cannot refuse what the others have taken, so it recounts from the events that
        // it still has.
        let history = if self.is_replica() {
            HistoryState::CanRecount
        } else {
            self.history_state()
        };
        let registry = schema_for(batch, &layout.registry, history)?.into_owned();
        let stale = Stale::between(&layout.registry, &registry);
        Ok((Arc::new(registry), stale))
    }

    /// Counts the `stale` tables of `registry`, unless that has to be left to its record.
    fn backfill(&self, registry: &Arc<Registry>, stale: Stale) -> Result<Option<Backfill>> {
        let state = &self.state;
        // Which old events are kept depends on which kinds are once per user, and the history can
        // be read only as the schema in force has it.
        let current = state.layout.load_full();
        let mut kinds = current.registry.kinds.iter().zip(&registry.kinds);
        if !state.history.is_whole() && kinds.any(|(a, b)| a.once_per_user != b.once_per_user) {
            return Ok(None);
        }
        if !registry.cohorts.is_empty() {
            state.warm(Warmth::Users, || true)?;
        }
        // Earlier writes are counted from the history, as replay counts them, and not from the tap.
        self.barrier()?;
        let mut backfill = Backfill::new(state, Arc::clone(registry), stale);
        state.history.open_tap();
        backfill.count_beside_log(state, |backfill| {
            // Relaxed: an estimate.
            self.backfill_bytes
                .store(backfill.bytes(), Ordering::Relaxed);
            #[cfg(test)]
            (self.config.between_steps)();
            self.write_queue.check()
        })?;
        Ok(Some(backfill))
    }

    /// The schema lock must be held.
    fn commit_schema(
        &self,
        registry: &Registry,
        batch: &Batch,
        start: RecordStart<'_>,
    ) -> Result<Ticket<Receipt>> {
        let record = self.encode_schema(registry, batch, start)?;
        let is_asked_for = batch.redefines(&self.state.layout.load().registry);
        let mut outcome = self.write_queue.submit(record, WhenFull::Wait)?.wait();
        // A schema that the batch only implies, by a new field, is not one of its changes.
        if let Ok(receipt) = &mut outcome
            && !is_asked_for
        {
            receipt.applied = receipt.applied.saturating_sub(1);
        }
        let (promise, ticket) = Ticket::new();
        promise.complete(outcome);
        Ok(ticket)
    }
}
