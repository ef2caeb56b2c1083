//! Loading the last checkpoint into an empty state.

use super::root::{OrdinalCounts, Root};
use crate::model::Result;
use crate::model::codec::{Decoded, Malformed, Reader};
use crate::state::ids::BYTES_PER_ID;
use crate::state::pages::{Placement, Tier};
use crate::state::{Layout, ReadGuard, SignalTable, State, WriterState};
use crate::storage::{PageKey, Table};
use parking_lot::Mutex;
use std::sync::Arc;

/// What the threads that load pages share.
struct Loading {
    /// It gains a signal table when that table's first page is met.
    layout: Mutex<Layout>,
    counts: OrdinalCounts,
    generation: u32,
}

impl State {
    /// Loads the current checkpoint into an empty state. Past `budget` bytes, entries are left
    /// cold.
    pub(crate) fn load(&self, budget: usize) -> Result<()> {
        let mut writer = self.lock_writer();
        let load_page = |loading: &Loading, key: PageKey, bytes: &[u8]| {
            let placement = self.placement(key.table, loading, budget);
            ReadGuard::scope(|guard| {
                self.load_page(key, bytes, placement, loading, guard)
                    .map_err(|Malformed| self.store.malformed(key))
            })
        };
        let loading = self
            .store
            .load(|root| self.start_loading(root, &mut writer), load_page)?;
        self.event_ids.load()?;
        self.people.ids.pad(loading.counts.people);
        self.layout.store(Arc::new(loading.layout.into_inner()));
        if self.store.commit().version == 1 {
            self.upgrade_from_format_1(&writer)?;
        }
        Ok(())
    }

    fn start_loading(&self, root_page: &[u8], writer: &mut WriterState) -> Result<Loading> {
        // A new database has no root page yet.
        let root = if root_page.is_empty() {
            Root::default()
        } else {
            Reader::whole(root_page, |reader| self.load_root(reader, writer))
                .map_err(|Malformed| self.store.malformed(Table::Root.page(0)))?
        };
        let layout = Layout {
            registry: root.registry,
            tables: Vec::new(),
        };
        Ok(Loading {
            layout: Mutex::new(layout),
            counts: root.counts,
            generation: writer.generation,
        })
    }

    /// Where the entries of the next page of `table` go.
    fn placement(&self, table: Table, loading: &Loading, budget: usize) -> Placement {
        // Tables load side by side, and the others must leave room for the scores that every query
        // reads.
        let limit = if table == Table::Cells {
            budget
        } else {
            budget / 4 * 3
        };
        if self.loaded_bytes(loading) < limit {
            Placement::Hot
        } else {
            Placement::Cold
        }
    }

    /// The memory taken so far, and what the ids will take.
    fn loaded_bytes(&self, loading: &Loading) -> usize {
        let all_ids = loading.counts.items as usize + loading.counts.people as usize;
        let id_bytes = self.id_bytes().max(all_ids * BYTES_PER_ID);
        let layout = loading.layout.lock();
        let with_directory =
            |tier: &dyn Tier| tier.hot_bytes() + size_of::<u32>() * tier.ordinals() as usize;
        let table_bytes: usize = self.all_tiers(&layout).map(with_directory).sum();
        id_bytes + self.event_ids.bytes() + table_bytes
    }

    fn load_page(
        &self,
        key: PageKey,
        bytes: &[u8],
        placement: Placement,
        loading: &Loading,
        guard: &ReadGuard,
    ) -> Decoded<()> {
        let OrdinalCounts { items, people } = loading.counts;
        match key.table {
            Table::Items => self.items.ids.load(key.page, bytes, items),
            Table::Metadata => self
                .items
                .metadata
                .load(key.page, bytes, items, placement, guard),
            Table::People => self.people.ids.load(key.page, bytes, people),
            Table::Users => self
                .people
                .users
                .load(key.page, bytes, people, placement, guard),
            Table::Cells => {
                let mut layout = loading.layout.lock();
                let (scope, kind) =
                    SignalTable::named_by(key.part, &layout.registry).ok_or(Malformed)?;
                let table =
                    Arc::clone(layout.ensure_table(&self.store, scope, kind, loading.generation));
                drop(layout);
                table.cells.load(key.page, bytes, items, placement, guard)
            }
            Table::OldEventIds => self.event_ids.load_old_page(key.page, bytes),
            Table::Learner => self
                .personal
                .load_learner(bytes, self.store.commit().version),
            Table::Tastes => self
                .personal
                .tastes
                .load(key.page, bytes, people, placement, guard),
            Table::Neighbours => self
                .personal
                .co_engagement
                .load(key, bytes, items, placement, guard),
            Table::Root
            | Table::Stamp
            | Table::Bodies
            | Table::Rollups
            | Table::History
            | Table::EventIds => Ok(()),
        }
    }
}
