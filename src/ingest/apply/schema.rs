//! Applying a change of schema, and recounting what it redefines.

use super::cells::{self, Update};
use super::{ApplyResult, GroupApplier};
use crate::ingest::Recount;
use crate::model::{ItemOrd, KindId, Ordinal, Registry};
use crate::state::{Layout, Scope, SignalTable};
use crate::storage::RecordError;
use std::sync::Arc;

/// Events that a recount adds together.
const BATCH: usize = 2048;

impl GroupApplier<'_, '_> {
    /// Readers go on with the old schema and its tracks until the new ones are whole.
    pub(super) fn redefine(&mut self, registry: Registry) -> ApplyResult<bool> {
        let old = Arc::clone(&self.layout);
        if !old.registry.is_extended_by(&registry) {
            return Err(RecordError::Malformed);
        }
        let is_new = |(id, cohort): &(usize, &crate::model::Cohort)| {
            old.registry
                .cohorts
                .get(*id)
                .is_none_or(|known| known.epoch != cohort.epoch)
        };
        let cohorts: u64 = registry
            .cohorts
            .iter()
            .enumerate()
            .filter(is_new)
            .map(|(id, _)| Scope::cohort(id as u8).bit())
            .sum();
        let redefined = || old.registry.kinds.iter().zip(&registry.kinds);
        let kinds: Vec<KindId> = (0..)
            .zip(redefined())
            .filter(|(id, (old_kind, new))| {
                old_kind.half_lives != new.half_lives && old.table(Scope::ALL, *id).is_some()
            })
            .map(|(id, _)| id)
            .collect();
        let reweighed = redefined().any(|(old, new)| old.polarity != new.polarity);

        self.state.history.follow_schema(&registry);
        let mut layout = Layout {
            registry: Arc::new(registry),
            tables: old.tables.clone(),
        };
        if cohorts != 0 {
            self.sort_users(&layout.registry, cohorts);
        }
        if cohorts != 0 || !kinds.is_empty() {
            self.recount(&mut layout, |scope, kind| {
                cohorts & scope.bit() != 0 || kinds.contains(&kind)
            })?;
        }
        // The search indexes look at their settings when they next work.
        self.items_changed |= old.registry.settings != layout.registry.settings;
        self.publish(layout);
        if cohorts != 0 || !kinds.is_empty() || reweighed {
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
        let count = |table: &Arc<SignalTable>| {
            ItemOrd::range(0..table.cells.end())
                .filter_map(|item| {
                    table
                        .cells
                        .read(item, self.guard, |cell| cell.count(None, self.guard))
                })
                .sum::<u64>()
        };
        let signals: u64 = layout
            .tables
            .iter()
            .filter(|table| table.scope == Scope::ALL)
            .map(count)
            .sum();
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

    /// Puts every user in or out of the new `cohorts`.
    fn sort_users(&self, registry: &Registry, cohorts: u64) {
        let people = &self.state.people;
        for user in people.ids.ordinals() {
            let changed = people.read(user, self.guard, |known| {
                let attributes = known.attributes.as_ref()?;
                let joined = if people.is_user(user) {
                    attributes.matching_cohorts(registry) & cohorts
                } else {
                    0
                };
                (attributes.cohorts & cohorts != joined || attributes.founding & cohorts != joined)
                    .then_some(joined)
            });
            if let Some(joined) = changed.flatten() {
                people.update(user, self.guard, |known| {
                    let attributes = known.attributes.get_or_insert_default();
                    attributes.cohorts = attributes.cohorts & !cohorts | joined;
                    attributes.founding = attributes.founding & !cohorts | joined;
                });
            }
        }
    }

    /// Replaces the `stale` tracks of `layout` with ones counted from the history.
    fn recount(
        &self,
        layout: &mut Layout,
        stale: impl Fn(Scope, KindId) -> bool,
    ) -> ApplyResult<()> {
        let state = self.state;
        let guard = self.guard;
        let registry = Arc::clone(&layout.registry);
        let fresh = |scope: Scope, kind: KindId| {
            Arc::new(SignalTable::new(
                &state.store,
                &registry,
                scope,
                kind,
                self.writer.generation,
            ))
        };
        for table in layout
            .tables
            .iter_mut()
            .filter(|table| stale(table.scope, table.kind))
        {
            let replacement = fresh(table.scope, table.kind);
            replacement.cells.supersede(&table.cells);
            *table = replacement;
        }
        let mut updates = Vec::new();
        state.history.scan(&state.items, |event| {
            let scopes = layout.scopes_of(event, || state.people.founding(event.user, guard));
            for scope in Scope::each(scopes).filter(|&scope| {
                stale(scope, event.kind) && usize::from(event.kind) < registry.kinds.len()
            }) {
                if layout.table(scope, event.kind).is_none() {
                    layout.set(fresh(scope, event.kind));
                }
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
        // Queries must never be given tracks that lack some events.
        Ok(guard.check()?)
    }
}
