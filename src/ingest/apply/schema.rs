//! Applying a change of schema, and recounting what it redefines.

use super::{ApplyResult, Backfill, GroupApplier, Stale};
use crate::ingest::Recount;
use crate::model::{ItemOrd, KindId, Ordinal, Registry};
use crate::state::{Layout, Scope};
use crate::storage::RecordError;
use std::sync::Arc;

impl GroupApplier<'_, '_> {
    /// Puts a new schema in force. Readers go on with the old one and its tables until the new
    /// tables are whole.
    pub(super) fn redefine(&mut self, registry: Registry) -> ApplyResult<bool> {
        let old = Arc::clone(&self.layout);
        if !old.registry.is_extended_by(&registry) {
            return Err(RecordError::Malformed);
        }
        let registry = Arc::new(registry);
        self.state.history.follow_schema(&registry);
        let stale = Stale::between(&old.registry, &registry);
        let layout = match &stale {
            Some(stale) => self.recount(&registry, stale)?,
            None => Layout {
                registry: Arc::clone(&registry),
                tables: old.tables.clone(),
            },
        };
        // The search indexes look at their settings when they next work.
        self.items_changed |= old.registry.settings != registry.settings;
        if old.registry.searched != registry.searched && self.state.items.ids.len() > 0 {
            // There is no text index until some item has waited for it.
            self.state
                .text_backlog
                .mark(ItemOrd::new(0), self.writer.sequence);
            self.items_changed = true;
        }
        self.state.people.follow_schema(&registry);
        self.publish(layout);

        let kinds = old.registry.kinds.iter().zip(&registry.kinds);
        let has_new_polarity = kinds
            .into_iter()
            .any(|(before, after)| before.polarity != after.polarity);
        if stale.is_some() || has_new_polarity {
            let is_stale = |scope: Scope| {
                let has_stale_table = |stale: &Stale| {
                    (0..registry.kinds.len() as KindId).any(|kind| stale.has(scope, kind))
                };
                has_new_polarity || stale.as_ref().is_some_and(has_stale_table)
            };
            self.indexes.tables_redefined(is_stale);
        }
        Ok(true)
    }

    pub(super) fn recount_all(&mut self, recount: Recount) -> ApplyResult<bool> {
        let state = self.state;
        let mut layout = Layout::clone(&self.layout);
        if recount == Recount::Scores {
            layout = self.recount(&layout.registry, &Stale::Everything)?;
        }
        self.erase_again();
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
        self.indexes.tables_redefined(|_| true);
        Ok(true)
    }

    /// The layout of `registry`, with its `stale` tables counted from the history.
    fn recount(&self, registry: &Arc<Registry>, stale: &Stale) -> ApplyResult<Layout> {
        let state = self.state;
        let prepared = self
            .prepared
            .lock()
            .take_if(|backfill| backfill.suits(registry, stale));
        let backfill = match prepared {
            Some(mut backfill) => {
                backfill.catch_up(state, None, self.guard)?;
                state.history.close_tap();
                backfill
            }
            None => {
                let mut backfill = Backfill::new(state, Arc::clone(registry), stale.clone());
                backfill.count_at_once(state, self.guard)?;
                backfill
            }
        };
        Ok(Layout {
            registry: Arc::clone(registry),
            tables: backfill.into_tables(state, &self.layout, self.writer.generation),
        })
    }
}
