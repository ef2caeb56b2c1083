//! Finding out which pages the checkpoint has, when the database opens.

use super::listing::{self, Listed};
use super::{CheckpointStore, Files, PageDirectory, REMOVED};
use crate::model::{Error, Result};
use crate::storage::key::{PageKey, PageVersion, Table};
use crate::storage::ledger::Ledger;
use crate::storage::panic::panic_as_damage;
use std::collections::BTreeSet;

impl CheckpointStore {
    /// Learns where the current pages are, without reading them. It must come before any page of
    /// the ledger is read.
    ///
    /// `visit` gets the key and the first eight bytes of every page but those of the root, the
    /// items' ids and bodies, and the tables with chunks.
    pub(crate) fn load(&self, mut visit: impl FnMut(PageKey, u64) -> Result<()>) -> Result<()> {
        let files = self.files()?;
        let ledger = &files.ledger;
        let commit = self.commit();
        let mut found = PageDirectory {
            commit,
            ..PageDirectory::default()
        };
        let mut note = |key: PageKey, listed: Listed| {
            if !key.table.in_catalogue() {
                found.pages.insert(key, listed.location);
            }
            if commit.version == 1 {
                found.unlisted.push((key, Some(listed)));
            }
            visit(key, listed.head)
        };
        found.garbage = match commit.version {
            1 => panic_as_damage(&ledger.path, || {
                list_by_reading(&files, commit.generation, &mut note)
            })?,
            _ => listing::read(&files.catalogue, note)?,
        };
        let checksums = found.pages.values().map(|page| u64::from(page.checksum));
        if checksums.fold(0, u64::wrapping_add) != commit.digest {
            return Err(not_the_committed_pages(&ledger.path));
        }
        let uncommitted = panic_as_damage(&ledger.path, || check_stamps(ledger, &found))?;
        found.garbage.extend(uncommitted);
        *self.current.write() = found;
        Ok(())
    }

    /// Reads every page of the ledger, to see that each is there and passes its checksum.
    pub(crate) fn verify(&self) -> Result<()> {
        let mut keys: Vec<PageKey> = self.current.read().pages.keys().copied().collect();
        keys.sort_unstable();
        for key in keys {
            self.read(key)?;
        }
        let ledger = &self.files()?.ledger;
        panic_as_damage(&ledger.path, || versions_after(ledger, u32::MAX))?;
        Ok(())
    }
}

pub(super) fn not_the_committed_pages(ledger: &std::path::Path) -> Error {
    Error::damaged(
        ledger,
        None,
        "its pages are not the ones that the catalogue committed",
    )
}

/// Format 1 had no listing. This visits the newest committed version of each page, and returns all
/// the others as garbage.
fn list_by_reading(
    files: &Files,
    committed: u32,
    visit: &mut impl FnMut(PageKey, Listed) -> Result<()>,
) -> Result<BTreeSet<PageVersion>> {
    files.catalogue.scan(Table::Metadata, |key, bytes| {
        visit(key, Listed::new(key.at(committed), bytes))
    })?;
    let mut garbage = BTreeSet::new();
    let mut entries = files.ledger.tables(Table::Stamp, Table::Rollups).peekable();
    while let Some(entry) = entries.next() {
        let (version, bytes) = entry?;
        let is_replaced = match entries.peek() {
            Some(Ok((next, _))) => next.key == version.key && next.generation <= committed,
            _ => false,
        };
        if is_replaced || version.generation > committed || *bytes == *REMOVED {
            garbage.insert(version);
        } else {
            visit(version.key, Listed::new(version, &bytes))?;
        }
    }
    Ok(garbage)
}

/// Every checkpoint writes a stamp. So a ledger that lacks the current one is out of date, and one
/// with a later stamp has pages that were never committed. This returns those, which the next
/// checkpoint must remove, or its commit would take the chunks among them in.
fn check_stamps(ledger: &Ledger, found: &PageDirectory) -> Result<Vec<PageVersion>> {
    let committed = found.commit.generation;
    let current = found.pages.get(&Table::Stamp.page(0));
    let mut has_current = false;
    let mut has_later = false;
    for entry in ledger.tables(Table::Stamp, Table::Stamp) {
        let (version, bytes) = entry?;
        has_current |= current == Some(&Listed::new(version, &bytes).location);
        has_later |= version.generation > committed;
    }
    if !has_current {
        return Err(not_the_committed_pages(&ledger.path));
    }
    if has_later {
        versions_after(ledger, committed)
    } else {
        Ok(Vec::new())
    }
}

/// This reads the whole ledger.
fn versions_after(ledger: &Ledger, generation: u32) -> Result<Vec<PageVersion>> {
    let mut later = Vec::new();
    for entry in ledger.tables(Table::Stamp, Table::Listing) {
        let (version, _) = entry?;
        if version.generation > generation {
            later.push(version);
        }
    }
    Ok(later)
}
