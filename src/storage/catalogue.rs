//! The catalogue: redb, running on our file-system seam. Its commit is the checkpoint's commit.

use super::backend::RedbBackend;
use super::directory::Directory;
use super::fs::{NamedFile, OpenMode};
use super::key::{PageKey, PageVersion, Table};
use crate::model::{Error, Result};
use redb::{ReadableDatabase, ReadableTable, TableDefinition};
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

/// Plain bytes both ways, so that no encoding of redb's own is part of our format.
const PAGES: TableDefinition<'_, &[u8], &[u8]> = TableDefinition::new("pages");
/// Sorts after every page.
const COMMIT_KEY: &[u8] = b"\xffcommit";

/// The store of the pages about the schema and the items, and of the commit record.
pub(super) struct Catalogue {
    database: redb::Database,
    backend: RedbBackend,
    pub(super) path: PathBuf,
}

/// Sorts redb's errors into failures of the system and damage to the file.
fn to_error(path: &Path, error: impl Into<redb::Error>) -> Error {
    match error.into() {
        redb::Error::Io(cause)
            if !matches!(
                cause.kind(),
                ErrorKind::InvalidData | ErrorKind::UnexpectedEof
            ) =>
        {
            Error::io("use", path, cause)
        }
        redb::Error::PreviousIo => Error::io(
            "use",
            path,
            std::io::Error::other("an earlier read or write of it failed"),
        ),
        other => Error::damaged(path, None, other.to_string()),
    }
}

impl Catalogue {
    pub(super) fn open(directory: &Directory, mode: OpenMode, cache_bytes: usize) -> Result<Self> {
        let NamedFile { file, path } = directory.disk.open(&directory.catalogue(), mode)?;
        // redb would take an empty file for a request to make a new database.
        if mode == OpenMode::Existing && file.len().is_ok_and(|len| len == 0) {
            return Err(Error::damaged(&path, Some(0), "it is empty"));
        }
        // A dead process's last commit may be readable without being durable.
        file.sync()
            .map_err(|cause| Error::io("sync", &path, cause))?;
        let backend = RedbBackend::new(file).map_err(|cause| Error::io("read", &path, cause))?;
        let mut builder = redb::Builder::new();
        // Without the check, redb may panic on a damaged file, or return what it finds there.
        builder
            .set_cache_size(cache_bytes)
            .set_check_integrity_on_open(true);
        let database = builder
            .create_with_backend(backend.clone())
            .map_err(|error| to_error(&path, error))?;
        Ok(Self {
            database,
            backend,
            path,
        })
    }

    fn attempt<T>(&self, work: impl FnOnce() -> Result<T, redb::Error>) -> Result<T> {
        work().map_err(|error| to_error(&self.path, error))
    }

    fn get_raw(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        self.attempt(|| {
            let table = self.database.begin_read()?.open_table(PAGES)?;
            let value = table.get(key)?;
            Ok(value.map(|value| value.value().to_vec()))
        })
    }

    pub(super) fn get(&self, key: PageKey) -> Result<Option<Vec<u8>>> {
        self.get_raw(&key.encode())
    }

    pub(super) fn commit_record(&self) -> Result<Option<Vec<u8>>> {
        self.get_raw(COMMIT_KEY)
    }

    /// Visits the pages of one table, in order.
    pub(super) fn scan(
        &self,
        wanted: Table,
        mut visit: impl FnMut(PageKey, &[u8]) -> Result<()>,
    ) -> Result<()> {
        let table = self.attempt(|| Ok(self.database.begin_read()?.open_table(PAGES)?))?;
        let from = [wanted as u8];
        let to = [wanted as u8 + 1];
        for entry in self.attempt(|| Ok(table.range(&from[..]..&to[..])?))? {
            let (key, value) = self.attempt(|| Ok(entry?))?;
            let version = PageVersion::decode(key.value())
                .map_err(|_| Error::damaged(&self.path, None, "a key is malformed"))?;
            visit(version.key, value.value())?;
        }
        Ok(())
    }

    pub(super) fn begin(&self) -> Result<Transaction<'_>> {
        self.backend
            .release()
            .map_err(|cause| Error::io("write", &self.path, cause))?;
        let mut inner = self.attempt(|| Ok(self.database.begin_write()?))?;
        // Two-phase: a commit that fails its checksum is then damage, not a reason to roll back.
        inner.set_quick_repair(true);
        Ok(Transaction {
            catalogue: self,
            inner,
        })
    }
}

/// The catalogue's part of a checkpoint that is being written.
pub(super) struct Transaction<'a> {
    catalogue: &'a Catalogue,
    inner: redb::WriteTransaction,
}

impl Transaction<'_> {
    pub(super) fn get(&self, key: PageKey) -> Result<Option<Vec<u8>>> {
        self.catalogue.attempt(|| {
            let table = self.inner.open_table(PAGES)?;
            let value = table.get(&key.encode()[..])?;
            Ok(value.map(|value| value.value().to_vec()))
        })
    }

    /// Stores a page. Empty bytes remove it.
    pub(super) fn put(&mut self, key: PageKey, bytes: &[u8]) -> Result<()> {
        self.catalogue.attempt(|| {
            let mut table = self.inner.open_table(PAGES)?;
            let key = key.encode();
            if bytes.is_empty() {
                table.remove(&key[..])?;
            } else {
                table.insert(&key[..], bytes)?;
            }
            Ok(())
        })
    }

    pub(super) fn path(&self) -> &Path {
        &self.catalogue.path
    }

    pub(super) fn commit(self, record: &[u8]) -> Result<()> {
        self.catalogue.attempt(|| {
            self.inner.open_table(PAGES)?.insert(COMMIT_KEY, record)?;
            Ok(self.inner.commit()?)
        })
    }
}
