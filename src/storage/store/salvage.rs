//! Copying what can still be read of a damaged checkpoint.

use super::commit::Commit;
use super::load::not_the_committed_pages;
use super::write::CheckpointWriter;
use super::{CheckpointStore, REMOVED};
use crate::model::{Error, Result, Sequence};
use crate::storage::catalogue::Catalogue;
use crate::storage::directory::Directory;
use crate::storage::fs::OpenMode;
use crate::storage::key::{PageVersion, Table};
use crate::storage::ledger::Ledger;
use crate::storage::panic::panic_as_damage;
use std::collections::BTreeSet;

const CACHE_BYTES: usize = 16 << 20;

/// A stretch of one table that could not be read.
pub(crate) struct Gap {
    pub(crate) table: Table,
    /// The last page before the gap that could be read, if that is known.
    pub(crate) after: Option<u32>,
    /// The first page after the gap that could be read, if that is known.
    pub(crate) before: Option<u32>,
    pub(crate) cause: Error,
}

impl Gap {
    /// A gap that may be anywhere in `table`.
    fn anywhere(table: Table, cause: Error) -> Self {
        Self {
            table,
            after: None,
            before: None,
            cause,
        }
    }
}

/// What could be saved of a checkpoint.
pub(crate) enum Salvaged {
    /// Its pages, apart from the gaps. They cover the log up to `covered`.
    Pages { covered: Sequence, gaps: Vec<Gap> },
    /// The catalogue cannot be read, and without it no page means anything.
    Nothing { cause: Error },
}

impl CheckpointStore {
    /// Makes the first checkpoint of this new store from the pages of `source` that can be read.
    /// The tables that are [refiled](Table::is_refiled) are left out.
    pub(crate) fn salvage_from(&self, source: &Directory) -> Result<Salvaged> {
        let opened = panic_as_damage(&source.catalogue(), || {
            let catalogue = Catalogue::open(source, OpenMode::Existing, CACHE_BYTES)?;
            let commit = Commit::read(&catalogue, source.id)?;
            Ok((catalogue, commit))
        });
        let (catalogue, commit) = match opened {
            Ok(opened) => opened,
            Err(cause @ Error::Damaged { .. }) => {
                self.write_empty()?;
                return Ok(Salvaged::Nothing { cause });
            }
            Err(other) => return Err(other),
        };
        let open_ledger = || Ledger::open(source, OpenMode::Existing, CACHE_BYTES);
        let ledger = match panic_as_damage(&source.ledger(), open_ledger) {
            // The ledger may be whole, so this is no loss to settle for.
            Err(cause) if cause.is_shortage() || cause.is_denial() => return Err(cause),
            opened => opened,
        };

        let mut gaps = Vec::new();
        self.write_as(commit, |copy| {
            copy.copy_catalogue(&catalogue)?;
            let is_copied = |table: &Table| {
                !table.in_catalogue() && *table != Table::Stamp && !table.is_refiled()
            };
            for table in Table::ALL.into_iter().filter(is_copied) {
                match &ledger {
                    Ok(ledger) => gaps.extend(copy_table(ledger, table, commit.generation, copy)?),
                    Err(cause) => gaps.push(Gap::anywhere(table, cause.clone())),
                }
            }
            Ok(())
        })?;
        // Every page may be whole and the ledger still be an older one.
        if gaps.is_empty() && self.commit() != commit {
            let cause = not_the_committed_pages(&source.ledger());
            gaps.push(Gap::anywhere(Table::Stamp, cause));
        }
        Ok(Salvaged::Pages {
            covered: commit.sequence,
            gaps,
        })
    }
}

/// Adds the versions of `entries` to `found` until one cannot be read, and keeps the number of the
/// last page that could in `last_page`.
fn read_until_failure(
    entries: impl Iterator<Item = Result<(PageVersion, fjall::Slice)>>,
    found: &mut BTreeSet<PageVersion>,
    last_page: &mut Option<u32>,
) -> Result<()> {
    for entry in entries {
        let (version, _) = entry?;
        *last_page = Some(version.key.page);
        found.insert(version);
    }
    Ok(())
}

/// Reads a table from each end until it fails. What lies between is the gap.
fn find_versions(ledger: &Ledger, table: Table) -> (BTreeSet<PageVersion>, Option<Gap>) {
    let entries = || ledger.tables(table, table);
    let mut found = BTreeSet::new();
    let mut after = None;
    let forward = panic_as_damage(&ledger.path, || {
        read_until_failure(entries(), &mut found, &mut after)
    });
    let Err(first_cause) = forward else {
        return (found, None);
    };
    let mut before = None;
    let backward = panic_as_damage(&ledger.path, || {
        read_until_failure(entries().rev(), &mut found, &mut before)
    });
    let cause = backward.err().unwrap_or(first_cause);
    let gap = if table.has_parts() {
        // Each part numbers its own pages, so a page's number alone says nothing.
        Gap::anywhere(table, cause)
    } else {
        Gap {
            table,
            after,
            before,
            cause,
        }
    };
    (found, Some(gap))
}

/// Copies the newest committed version of each page that can be read, and every chunk of history.
fn copy_table(
    ledger: &Ledger,
    table: Table,
    committed: u32,
    copy: &mut CheckpointWriter<'_>,
) -> Result<Option<Gap>> {
    let (mut versions, mut gap) = find_versions(ledger, table);
    versions.retain(|version| version.generation <= committed);
    let mut versions = versions.into_iter().peekable();
    while let Some(version) = versions.next() {
        let is_replaced = versions.peek().is_some_and(|next| next.key == version.key);
        if is_replaced && !table.has_chunks() {
            continue;
        }
        match panic_as_damage(&ledger.path, || ledger.get(version)) {
            Ok(Some(chunk)) if table.has_chunks() => copy.put_chunk(version, &chunk)?,
            Ok(Some(bytes)) if *bytes != *REMOVED => copy.put(version.key, &bytes)?,
            Ok(_) => {}
            Err(cause) => gap = Some(Gap::anywhere(table, cause)),
        }
    }
    Ok(gap)
}
