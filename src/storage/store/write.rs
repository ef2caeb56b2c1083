//! Writing a checkpoint, and copying one.

use super::commit::Commit;
use super::listing::{self, Change, Listed};
use super::{CheckpointStore, PageDirectory, REMOVED};
use crate::model::{Result, Sequence};
use crate::storage::catalogue::{Catalogue, Transaction};
use crate::storage::header::FORMAT_VERSION;
use crate::storage::key::{PageKey, PageVersion, Table};
use crate::storage::ledger::{Ingestion, Ledger};
use crate::storage::panic::panic_as_damage;
use std::collections::BTreeSet;

/// A checkpoint being written.
pub(crate) struct CheckpointWriter<'a> {
    generation: u32,
    catalogue: Transaction<'a>,
    ledger: Ingestion<'a>,
    /// The stale versions that are still to be removed.
    garbage: BTreeSet<PageVersion>,
    written: Vec<Change>,
}

impl CheckpointWriter<'_> {
    /// Stores a chunk under the generation that it had.
    pub(super) fn put_chunk(&mut self, version: PageVersion, chunk: &[u8]) -> Result<()> {
        self.ledger.put(version, chunk)
    }

    /// Stores a page; empty bytes remove it. Ledger pages must come in key order.
    pub(crate) fn put(&mut self, key: PageKey, bytes: &[u8]) -> Result<()> {
        let version = key.at(self.generation);
        if key.table.is_listed() {
            let listed = (!bytes.is_empty()).then(|| Listed::new(version, bytes));
            self.written.push((key, listed));
        }
        if key.table.in_catalogue() {
            return self.catalogue.put(key, bytes);
        }
        self.remove_garbage_before(version)?;
        if bytes.is_empty() && !key.table.has_chunks() {
            return self.ledger.put(version, REMOVED);
        }
        self.ledger.put(version, bytes)
    }

    /// Stores the pages of another catalogue. Its listing is left out, since this checkpoint makes
    /// its own.
    pub(super) fn copy_catalogue(&mut self, source: &Catalogue) -> Result<()> {
        for table in Table::ALL {
            if table.in_catalogue() && table != Table::Listing {
                source.scan(table, |key, bytes| self.put(key, bytes))?;
            }
        }
        Ok(())
    }

    /// The ledger takes keys in order, so removals are merged in among the pages.
    fn remove_garbage_before(&mut self, next: PageVersion) -> Result<()> {
        while let Some(&stale) = self.garbage.first()
            && stale <= next
        {
            self.garbage.pop_first();
            if stale != next {
                self.ledger.remove(stale)?;
            }
        }
        Ok(())
    }
}

/// Those of `written` that are in the ledger.
fn in_ledger(written: &[Change]) -> impl Iterator<Item = Change> {
    written
        .iter()
        .copied()
        .filter(|(key, _)| !key.table.in_catalogue())
}

impl PageDirectory {
    /// The digest that the ledger will have once `written` is committed.
    fn digest_after(&self, written: &[Change]) -> u64 {
        let mut digest = self.commit.digest;
        for (key, listed) in in_ledger(written) {
            if let Some(old) = self.pages.get(&key) {
                digest = digest.wrapping_sub(old.checksum.into());
            }
            if let Some(new) = listed {
                digest = digest.wrapping_add(new.location.checksum.into());
            }
        }
        digest
    }

    /// The versions that nothing will read once `written` is committed as `generation`.
    fn garbage_after(&self, written: &[Change], generation: u32) -> BTreeSet<PageVersion> {
        let mut garbage = Vec::new();
        for (key, listed) in in_ledger(written) {
            if let Some(old) = self.pages.get(&key) {
                garbage.push(key.at(old.generation));
            }
            if listed.is_none() {
                garbage.push(key.at(generation));
            }
        }
        garbage.into_iter().collect()
    }

    /// Takes in a checkpoint that has been committed.
    fn advance(&mut self, commit: Commit, written: &[Change], garbage: BTreeSet<PageVersion>) {
        for (key, listed) in in_ledger(written) {
            match listed {
                Some(listed) => self.pages.insert(key, listed.location),
                None => self.pages.remove(&key),
            };
        }
        self.garbage = garbage;
        self.unlisted = Vec::new();
        self.commit = commit;
    }
}

impl CheckpointStore {
    /// Makes a checkpoint of a later `generation`, covering the log up to `sequence`, from the
    /// pages that `fill` puts.
    ///
    /// Only one may run at a time. A [shortage](crate::model::Error::is_shortage) leaves the store
    /// as it was. After any other failure, none may follow until the store is reopened.
    pub(crate) fn write(
        &self,
        generation: u32,
        sequence: Sequence,
        fill: impl FnOnce(&mut CheckpointWriter<'_>) -> Result<()>,
    ) -> Result<()> {
        let label = Commit {
            version: FORMAT_VERSION,
            generation,
            sequence,
            digest: 0,
        };
        self.write_as(label, fill)
    }

    /// Makes the first checkpoint of a new database, which has no pages.
    pub(crate) fn write_empty(&self) -> Result<()> {
        self.write(1, Sequence::ZERO, |_| Ok(()))
    }

    /// Makes a checkpoint with the version, generation and sequence number of `label`.
    pub(super) fn write_as(
        &self,
        label: Commit,
        fill: impl FnOnce(&mut CheckpointWriter<'_>) -> Result<()>,
    ) -> Result<()> {
        let files = self.files()?;
        let garbage = self.current.read().garbage.clone();
        let mut writer = CheckpointWriter {
            generation: label.generation,
            catalogue: files.catalogue.begin()?,
            ledger: files.ledger.begin()?,
            garbage,
            written: Vec::new(),
        };
        let stamp = [self.database, label.generation.into()].map(u64::to_le_bytes);
        writer.put(Table::Stamp.page(0), stamp.as_flattened())?;
        fill(&mut writer)?;
        for version in writer.garbage {
            writer.ledger.remove(version)?;
        }
        writer.ledger.finish()?;

        // The ledger's new pages are durable, and count from the moment that the catalogue commits.
        let current = self.current.read();
        let digest = current.digest_after(&writer.written);
        let garbage = current.garbage_after(&writer.written, label.generation);
        // A copy of a database of format 1 stays one.
        if label.version > 1 {
            let changes = current.unlisted.iter().chain(&writer.written);
            listing::write(&mut writer.catalogue, changes, &garbage)?;
        }
        drop(current);
        let commit = Commit { digest, ..label };
        writer.catalogue.commit(&commit.encode(self.database))?;
        self.current
            .write()
            .advance(commit, &writer.written, garbage);

        Ok(())
    }

    /// Copies the current checkpoint into the new store `target`. No checkpoint may run meanwhile.
    pub(crate) fn copy_to(&self, target: &Self) -> Result<()> {
        let files = self.files()?;
        let commit = self.commit();
        let mut keys: Vec<PageKey> = self.current.read().pages.keys().copied().collect();
        keys.retain(|key| key.table != Table::Stamp);
        keys.sort_unstable();
        target.write_as(commit, |copy| {
            copy.copy_catalogue(&files.catalogue)?;

            for table in Table::ALL {
                for &key in keys.iter().filter(|key| key.table == table) {
                    let page = self.read(key)?.ok_or_else(|| self.malformed(key))?;
                    copy.put(key, &page)?;
                }
                if table.has_chunks() {
                    let copy_chunks = || copy_chunks(&files.ledger, table, commit.generation, copy);
                    panic_as_damage(&files.ledger.path, copy_chunks)?;
                }
            }
            Ok(())
        })
    }
}

fn copy_chunks(
    ledger: &Ledger,
    table: Table,
    committed: u32,
    copy: &mut CheckpointWriter<'_>,
) -> Result<()> {
    for entry in ledger.tables(table, table) {
        let (version, chunk) = entry?;
        if version.generation <= committed {
            copy.put_chunk(version, &chunk)?;
        }
    }
    Ok(())
}
