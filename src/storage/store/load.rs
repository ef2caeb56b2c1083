//! Reading the whole checkpoint, when the database opens.

use super::{CheckpointStore, PageDirectory, PageLocation, REMOVED, checksum};
use crate::model::{Error, Result};
use crate::storage::key::{PageKey, PageVersion, Table};
use crate::storage::ledger::Ledger;
use crate::storage::panic::panic_as_damage;
use std::ops::RangeInclusive;

/// The tables of the ledger that each loader thread reads. Chunks are not loaded.
const LOADERS: [RangeInclusive<Table>; 3] = [
    Table::Stamp..=Table::OldEventIds,
    Table::Learner..=Table::Rollups,
    Table::EventIds..=Table::EventIds,
];

impl CheckpointStore {
    /// Visits every current page, apart from bodies and history, and checks that none is lost.
    ///
    /// `root` gets the root page first. The rest go to `visit` from several threads, each table's
    /// in order.
    pub(crate) fn load<T: Sync>(
        &self,
        root: impl FnOnce(&[u8]) -> Result<T>,
        visit: impl Fn(&T, PageKey, &[u8]) -> Result<()> + Sync,
    ) -> Result<T> {
        let files = self.files()?;
        let ledger = &files.ledger;
        let commit = self.commit();
        let root_page = files.catalogue.get(Table::Root.page(0))?;
        let loaded = root(&root_page.unwrap_or_default())?;
        let visit = &|key: PageKey, bytes: &[u8]| visit(&loaded, key, bytes);

        let mut found = PageDirectory {
            commit,
            ..PageDirectory::default()
        };
        std::thread::scope(|scope| -> Result<()> {
            let loaders = LOADERS.map(|tables| {
                let thread = std::thread::Builder::new().name("ebb-loader".into());
                thread.spawn_scoped(scope, move || {
                    panic_as_damage(&ledger.path, || {
                        load_tables(ledger, tables, commit.generation, visit)
                    })
                })
            });
            files.catalogue.scan(Table::Items, Table::Metadata, visit)?;
            for loader in loaders {
                let loader =
                    loader.map_err(|cause| Error::io("start a thread for", &self.path, cause))?;
                let part = loader
                    .join()
                    .unwrap_or_else(|panic| Err(Error::panicked(&*panic)))?;
                found.pages.extend(part.pages);
                found.garbage.extend(part.garbage);
            }
            Ok(())
        })?;

        let checksums = found.pages.values().map(|page| u64::from(page.checksum));
        if checksums.fold(0, u64::wrapping_add) != commit.digest {
            return Err(not_the_committed_pages(&ledger.path));
        }
        // Every checkpoint writes a stamp, so this finds any that was written and never committed.
        if found
            .garbage
            .iter()
            .any(|version| version.generation > commit.generation)
        {
            let uncommitted =
                panic_as_damage(&ledger.path, || history_after(ledger, commit.generation))?;
            found.garbage.extend(uncommitted);
        }
        *self.current.write() = found;
        Ok(loaded)
    }
}

pub(super) fn not_the_committed_pages(ledger: &std::path::Path) -> Error {
    Error::damaged(
        ledger,
        None,
        "its pages are not the ones that the catalogue committed",
    )
}

/// Visits the newest committed version of each page, and takes all the others for garbage.
fn load_tables(
    ledger: &Ledger,
    tables: RangeInclusive<Table>,
    committed: u32,
    visit: &impl Fn(PageKey, &[u8]) -> Result<()>,
) -> Result<PageDirectory> {
    let mut found = PageDirectory::default();
    let mut entries = ledger.tables(*tables.start(), *tables.end()).peekable();
    while let Some(entry) = entries.next() {
        let (version, bytes) = entry?;
        let PageVersion { key, generation } = version;
        let is_replaced = match entries.peek() {
            Some(Ok((next, _))) => next.key == key && next.generation <= committed,
            _ => false,
        };
        if is_replaced || generation > committed || *bytes == *REMOVED {
            found.garbage.insert(version);
        } else {
            let checksum = checksum(key, &bytes);
            found.pages.insert(
                key,
                PageLocation {
                    generation,
                    checksum,
                },
            );
            visit(key, &bytes)?;
        }
    }
    Ok(found)
}

/// The chunks of history of later generations. The next checkpoint must remove them, or its commit
/// would take them in.
fn history_after(ledger: &Ledger, committed: u32) -> Result<Vec<PageVersion>> {
    let mut later = Vec::new();
    for entry in ledger.tables(Table::History, Table::History) {
        let (version, _) = entry?;
        if version.generation > committed {
            later.push(version);
        }
    }
    Ok(later)
}
