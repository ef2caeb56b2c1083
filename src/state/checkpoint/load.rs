//! Opening the last checkpoint into an empty state.
//!
//! Only the root, the ids and the learner are read. Every entry of a tiered table starts cold, and
//! `state/warm.rs` brings them in afterwards.

use super::root::{OrdinalCounts, Root};
use crate::model::codec::{Decoded, Malformed, Reader};
use crate::model::{Error, Result};
use crate::state::{Era, Layout, SignalTable, State, WriterState};
use crate::storage::{PageKey, Table};
use std::sync::Arc;

/// What is gathered from the list of the checkpoint's pages.
struct Loading {
    /// It gains a signal table when that table's first page is met.
    layout: Layout,
    counts: OrdinalCounts,
    generation: u32,
    /// The pages of the ledger that are to be read now, in order.
    needed: Vec<PageKey>,
}

impl State {
    /// Loads the current checkpoint into an empty state.
    pub(crate) fn load(&self) -> Result<()> {
        let mut writer = self.lock_writer();
        let root = self.read_root(&mut writer)?;
        let mut loading = Loading {
            layout: Layout {
                registry: root.registry,
                tables: Vec::new(),
            },
            counts: root.counts,
            generation: writer.generation,
            needed: Vec::new(),
        };
        std::thread::scope(|scope| {
            let thread = std::thread::Builder::new().name("ebb-loader".into());
            let loader = thread
                .spawn_scoped(scope, || self.load_ledger(&mut loading))
                .map_err(|cause| Error::io("start a thread for", self.store.path(), cause))?;
            let items = self.load_item_ids(root.counts.items);
            let ledger = loader.join();
            items.and(ledger.unwrap_or_else(|panic| Err(Error::panicked(&*panic))))
        })?;
        self.people.follow_schema(&loading.layout.registry);
        self.layout.store(Arc::new(loading.layout));
        if self.store.commit().version == 1 {
            self.upgrade_from_format_1(&mut writer)?;
        }
        Ok(())
    }

    fn read_root(&self, writer: &mut WriterState) -> Result<Root> {
        let key = Table::Root.page(0);
        // A new database has no root page yet.
        let Some(bytes) = self.store.read(key)? else {
            return Ok(Root::default());
        };
        Reader::whole(&bytes, |reader| self.load_root(reader, writer))
            .map_err(|Malformed| self.store.malformed(key))
    }

    fn load_item_ids(&self, count: u32) -> Result<()> {
        self.store.scan(Table::Items, |key, bytes| {
            let loaded = self.items.ids.load(key.page, bytes, count);
            loaded.map_err(|Malformed| self.store.malformed(key))
        })
    }

    fn load_ledger(&self, loading: &mut Loading) -> Result<()> {
        self.store.load(|key, present| {
            let noted = self.note_page(key, present, loading);
            noted.map_err(|Malformed| self.store.malformed(key))
        })?;
        for &key in &loading.needed {
            let bytes = self.store.read(key)?.unwrap_or_default();
            let loaded = self.load_page(key, &bytes, loading.counts);
            loaded.map_err(|Malformed| self.store.malformed(key))?;
        }
        self.people.ids.pad(loading.counts.people);
        self.event_ids.load()?;
        self.deleted_ids.load()?;
        self.load_numbering()
    }

    fn load_numbering(&self) -> Result<()> {
        let numbering = &self.items.numbering;
        self.store.scan(Table::Numbering, |key, bytes| {
            numbering
                .load_page(key.page, bytes)
                .map_err(|Malformed| self.store.malformed(key))
        })?;
        for backlog in [&self.text_backlog, &self.vector_backlog] {
            backlog.doubt(|item| !numbering.eras.holds(item, Era::default()));
        }
        Ok(())
    }

    /// Takes note of a page. In a tiered table, `present` says which entries it has.
    fn note_page(&self, key: PageKey, present: u64, loading: &mut Loading) -> Decoded<()> {
        let OrdinalCounts { items, people } = loading.counts;
        match key.table {
            Table::Metadata => self.items.metadata.note_page(key.page, present, items),
            Table::Users => self.people.users.note_page(key.page, present, people),
            Table::Tastes => self
                .personal
                .tables
                .tastes
                .note_page(key.page, present, people),
            Table::Neighbours => self.personal.tables.note_page(key, present, items),
            Table::Cells => {
                let layout = &mut loading.layout;
                let (scope, kind) =
                    SignalTable::named_by(key.part, &layout.registry).ok_or(Malformed)?;
                let table = layout.ensure_table(&self.store, scope, kind, loading.generation);
                table.cells.note_page(key.page, present, items)
            }
            Table::People | Table::OldEventIds | Table::Learner | Table::Refiling => {
                loading.needed.push(key);
                Ok(())
            }
            Table::Root
            | Table::Items
            | Table::Bodies
            | Table::Stamp
            | Table::Rollups
            | Table::History
            | Table::BusyItems
            | Table::UserHistory
            | Table::BusyUsers
            | Table::Tallies
            | Table::EventIds
            | Table::DeletedIds
            | Table::Numbering
            | Table::Listing => Ok(()),
        }
    }

    /// Takes in one of the pages that [`Self::note_page`] found to be needed.
    fn load_page(&self, key: PageKey, bytes: &[u8], counts: OrdinalCounts) -> Decoded<()> {
        match key.table {
            Table::People => self.people.ids.load(key.page, bytes, counts.people),
            Table::OldEventIds => self.event_ids.load_old_page(key.page, bytes),
            Table::Learner => self
                .personal
                .load_learner(bytes, self.store.commit().version),
            Table::Refiling => self.history.load_refiling(bytes),
            _ => Err(Malformed),
        }
    }
}
