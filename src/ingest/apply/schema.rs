//! Applying a change of schema, and recounting what it redefines.

use super::cells::{self, Update};
use super::{ApplyResult, GroupApplier};
use crate::ingest::Recount;
use crate::model::{ItemOrd, KindId, Ordinal, Registry, Result};
use crate::state::{Layout, Scope, ScopeSet, SignalTable};
use crate::storage::RecordError;
use std::sync::Arc;

/// Events that a recount adds together.
const BATCH: usize = 2048;

impl GroupApplier<'_, '_> {
    /// Puts a new schema in force. Readers go on with the old one and its tables until the new
    /// tables are whole.
    pub(super) fn redefine(&mut self, registry: Registry) -> ApplyResult<bool> {
        let old = Arc::clone(&self.layout);
        if !old.registry.is_extended_by(&registry) {
            return Err(RecordError::Malformed);
        }
        let new_cohorts = ScopeSet::cohorts_where(&registry, |id, cohort| {
            let before = old.registry.cohorts.get(id);
            before.is_none_or(|before| before.epoch != cohort.epoch)
        });
        let mut with_new_half_lives: Vec<KindId> = Vec::new();
        let mut has_new_polarity = false;
        for (kind, (before, after)) in (0..).zip(old.registry.kinds.iter().zip(&registry.kinds)) {
            if before.half_lives != after.half_lives && old.table(Scope::ALL, kind).is_some() {
                with_new_half_lives.push(kind);
            }
            has_new_polarity |= before.polarity != after.polarity;
        }

        self.state.history.follow_schema(&registry);
        let mut layout = Layout {
            registry: Arc::new(registry),
            tables: old.tables.clone(),
        };
        let needs_recount = !new_cohorts.is_empty() || !with_new_half_lives.is_empty();
        if needs_recount {
            self.recount(&mut layout, |scope, kind| {
                new_cohorts.contains(scope) || with_new_half_lives.contains(&kind)
            })?;
        }
        // The search indexes look at their settings when they next work.
        self.items_changed |= old.registry.settings != layout.registry.settings;
        self.state.people.follow_schema(&layout.registry);
        self.publish(layout);
        if needs_recount || has_new_polarity {
            self.indexes.tables_redefined();
        }
        Ok(true)
    }

    pub(super) fn recount_all(&mut self, recount: Recount) -> ApplyResult<bool> {
        let state = self.state;
        let mut layout = Layout::clone(&self.layout);
        if recount == Recount::Scores {
            self.recount(&mut layout, |_, _| true)?;
        }
        let mut signals: u64 = 0;
        for table in layout
            .tables
            .iter()
            .filter(|table| table.scope == Scope::ALL)
        {
            for item in ItemOrd::range(0..table.cells.end()) {
                signals += table.count(item, None, self.guard);
            }
        }
        let users = state.people.users().count();
        state
            .signal_count
            .add(signals as i64 - state.signal_count.get() as i64);
        state
            .user_count
            .add(users as i64 - state.user_count.get() as i64);
        self.publish(layout);
        self.indexes.tables_redefined();
        Ok(true)
    }

    /// Replaces the `stale` signal tables of `layout` with ones counted from the history.
    fn recount(
        &self,
        layout: &mut Layout,
        stale: impl Fn(Scope, KindId) -> bool,
    ) -> ApplyResult<()> {
        let state = self.state;
        let guard = self.guard;
        let registry = Arc::clone(&layout.registry);
        let generation = self.writer.generation;
        for table in &mut layout.tables {
            if stale(table.scope, table.kind) {
                let empty =
                    SignalTable::new(&state.store, &registry, table.scope, table.kind, generation);
                empty.cells.supersede(&table.cells);
                *table = Arc::new(empty);
            }
        }
        let mut updates = Vec::new();
        state.history.scan(&state.items, |event| -> Result<()> {
            if !registry.has_kind(event.kind) {
                return Ok(());
            }
            let scopes = layout.scopes_of(event, || {
                state.people.founding(event.user, &registry, guard)
            });
            for scope in scopes.iter().filter(|&scope| stale(scope, event.kind)) {
                layout.ensure_table(&state.store, scope, event.kind, generation);
                updates.push(Update {
                    scope,
                    kind: event.kind,
                    item: event.item,
                    time: event.time,
                    weight: event.weight,
                });
            }
            if updates.len() >= BATCH {
                cells::add_all(layout, &std::mem::take(&mut updates), guard);
            }
            Ok(())
        })?;
        cells::add_all(layout, &updates, guard);
        // Queries must never be given signal tables that lack some events.
        Ok(guard.check()?)
    }
}
