//! Copying what can still be read of a damaged checkpoint.

use super::catalogue::Catalogue;
use super::directory::Directory;
use super::key::Table;
use super::ledger::{Ledger, PageVersion};
use super::store::{CheckpointStore, CheckpointWriter, REMOVED, catch_panic};
use crate::model::{Error, Result, Sequence};
use std::collections::BTreeSet;

const CACHE_BYTES: usize = 16 << 20;

/// A stretch of one table that could not be read.
pub(crate) struct Gap {
    pub(crate) table: Table,
    /// The pages on either side that could, if there are any and they are of one part.
    pub(crate) between: (Option<u32>, Option<u32>),
    pub(crate) cause: Error,
}

/// Copies the readable pages of `source` into the new store `target`.
///
/// Returns the last log record that they cover, and the gaps. The inner error says that the
/// catalogue cannot be read, without which no page means anything.
pub(crate) fn salvage(
    source: &Directory,
    target: &CheckpointStore,
) -> Result<Result<(Sequence, Vec<Gap>)>> {
    let opened = catch_panic(&source.catalogue(), || {
        let catalogue = Catalogue::open(source, false, CACHE_BYTES)?;
        Ok((
            CheckpointStore::read_commit(&catalogue, source.id)?,
            catalogue,
        ))
    });
    let (commit, catalogue) = match opened {
        Ok(opened) => opened,
        Err(cause @ Error::Damaged { .. }) => return Ok(Err(cause)),
        Err(other) => return Err(other),
    };
    let ledger = match catch_panic(&source.ledger(), || {
        Ledger::open(source, false, CACHE_BYTES)
    }) {
        // The ledger may be whole, so this is no loss to settle for.
        Err(cause) if cause.is_shortage() || cause.is_denial() => return Err(cause),
        opened => opened,
    };
    let mut gaps = Vec::new();
    target.write_as(commit, |copy| {
        catalogue.scan(Table::Root, Table::Bodies, |key, bytes| {
            copy.put(key, bytes)
        })?;
        for table in Table::ALL.into_iter().filter(|&table| table > Table::Stamp) {
            match &ledger {
                Ok(ledger) => gaps.extend(copy_table(ledger, table, commit.generation, copy)?),
                Err(cause) => gaps.push(Gap {
                    table,
                    between: (None, None),
                    cause: cause.clone(),
                }),
            }
        }
        Ok(())
    })?;
    // Every page may be whole and the ledger still be an older one.
    if gaps.is_empty() && target.commit() != commit {
        let cause = Error::damaged(
            &source.ledger(),
            None,
            "its pages are not the ones that the catalogue committed",
        );
        gaps.push(Gap {
            table: Table::Stamp,
            between: (None, None),
            cause,
        });
    }
    Ok(Ok((commit.sequence, gaps)))
}

/// Reads a table from each end until it fails. What lies between is the gap.
fn copy_table(
    ledger: &Ledger,
    table: Table,
    committed: u32,
    copy: &mut CheckpointWriter<'_>,
) -> Result<Option<Gap>> {
    let mut versions = BTreeSet::<PageVersion>::new();
    let mut edges = [None, None];
    let mut cause = None;
    for (side, edge) in edges.iter_mut().enumerate() {
        let scan = catch_panic(&ledger.path, || {
            let mut entries = ledger.tables(table, table);
            while let Some((version, _)) = if side == 0 {
                entries.next()
            } else {
                entries.next_back()
            }
            .transpose()?
            {
                *edge = Some(version.0)
                    .filter(|_| table != Table::Cells && table != Table::Neighbours)
                    .map(|key| key.page);
                versions.extend(Some(version).filter(|version| version.1 <= committed));
            }
            Ok(())
        });
        let Err(error) = scan else { break };
        cause = Some(error);
    }
    let mut versions = versions.into_iter().peekable();
    while let Some(version) = versions.next() {
        if table != Table::History && versions.peek().is_some_and(|next| next.0 == version.0) {
            continue;
        }
        match catch_panic(&ledger.path, || ledger.get(version)) {
            Ok(Some(chunk)) if table == Table::History => copy.put_history(version, &chunk)?,
            Ok(Some(bytes)) if *bytes != *REMOVED => copy.put(version.0, &bytes)?,
            Ok(_) => {}
            Err(error) => {
                cause = Some(error);
                edges = [None, None];
            }
        }
    }
    Ok(cause.map(|cause| Gap {
        table,
        between: edges.into(),
        cause,
    }))
}
