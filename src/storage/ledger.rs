//! The ledger: one fjall keyspace, written only by bulk ingestion.
//!
//! Ingestion writes and syncs whole tables, so fjall's journal and memtables stay empty, and
//! nothing is written twice on its way in.

use super::directory::Directory;
use super::key::{PageKey, Table};
use crate::model::codec::Reader;
use crate::model::{Error, Result};
use fjall::config::{BlockSizePolicy, CompressionPolicy};
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

const KEYSPACE: &str = "pages";

/// A page's key and generation.
pub(super) type Version = (PageKey, u32);

pub(super) struct Ledger {
    pages: fjall::Keyspace,
    /// Dropped last, which joins fjall's worker.
    _database: fjall::Database,
    pub(super) path: PathBuf,
}

fn translate(path: &Path, error: fjall::Error) -> Error {
    match error {
        fjall::Error::Io(cause) | fjall::Error::Storage(fjall::LsmError::Io(cause))
            if cause.raw_os_error().is_some()
                && !matches!(
                    cause.kind(),
                    ErrorKind::NotFound | ErrorKind::InvalidInput | ErrorKind::AlreadyExists
                ) =>
        {
            Error::io("use", path, cause)
        }
        fjall::Error::Poisoned => Error::io("write", path, std::io::Error::other("an earlier write to it failed")),
        other => Error::damaged(path, None, format!("{other:?}")),
    }
}

/// fjall trusts these files unchecked. Missing or changed, they make it start afresh over the old
/// data, or delete tables as orphans.
fn check_manifests(ledger: &Path) -> Result<()> {
    let read = |path: &Path| {
        std::fs::read(path).map_err(|cause| match cause.kind() {
            ErrorKind::NotFound => Error::damaged(path, None, "it is missing"),
            _ => Error::io("read", path, cause),
        })
    };
    read(&ledger.join("version"))?;
    // The first tree lists the keyspaces. `current` holds a manifest's number, and its XXH3-128.
    for tree in ["keyspaces/0", "keyspaces/1"].map(|tree| ledger.join(tree)) {
        let pointer = read(&tree.join("current"))?;
        let mut reader = Reader(&pointer);
        let (Ok(number), Ok(checksum)) = (reader.array(), reader.array()) else {
            return Err(Error::damaged(&tree.join("current"), None, "it is cut short"));
        };
        let manifest = tree.join(format!("v{}", u64::from_le_bytes(number)));
        if xxhash_rust::xxh3::xxh3_128(&read(&manifest)?) != u128::from_le_bytes(checksum) {
            return Err(Error::damaged(&manifest, None, "its checksum is not the one in the file `current`"));
        }
    }
    Ok(())
}

impl Ledger {
    pub(super) fn open(directory: &Directory, create: bool, cache_bytes: usize) -> Result<Self> {
        let path = directory.ledger();
        if !create {
            check_manifests(&path)?;
        }
        let open = || {
            let database = fjall::Database::builder(&path).cache_size(cache_bytes as u64).worker_threads(1).open()?;
            if !create && !database.keyspace_exists(KEYSPACE) {
                return Err(fjall::Error::Unrecoverable);
            }
            // Pages are compact already, and plain bytes let anyone check that an erased id is gone.
            let options = || {
                fjall::KeyspaceCreateOptions::default()
                    .data_block_compression_policy(CompressionPolicy::disabled())
                    .data_block_size_policy(BlockSizePolicy::all(4096))
            };
            Ok((database.keyspace(KEYSPACE, options)?, database))
        };
        let (pages, database) = open().map_err(|error| translate(&path, error))?;
        Ok(Self { pages, _database: database, path })
    }

    pub(super) fn get(&self, (key, generation): Version) -> Result<Option<fjall::Slice>> {
        self.pages.get(key.encode(generation)).map_err(|error| translate(&self.path, error))
    }

    /// Every version from `first` to `last`, both included.
    pub(super) fn range(
        &self,
        first: Version,
        last: Version,
    ) -> impl DoubleEndedIterator<Item = Result<(Version, fjall::Slice)>> {
        self.pages.range(first.0.encode(first.1)..=last.0.encode(last.1)).map(|entry| {
            let (key, value) = entry.into_inner().map_err(|error| translate(&self.path, error))?;
            Ok((PageKey::decode(&key).map_err(|_| Error::damaged(&self.path, None, "a key is malformed"))?, value))
        })
    }

    /// Every version in the tables from `first` to `last`.
    pub(super) fn tables(
        &self,
        first: Table,
        last: Table,
    ) -> impl DoubleEndedIterator<Item = Result<(Version, fjall::Slice)>> {
        self.range((first.page(0), 0), (last.end(), u32::MAX))
    }

    /// Starts an atomic write. `put` takes versions in ascending order, and empty bytes remove one.
    pub(super) fn begin(&self) -> Result<Ingestion<'_>> {
        let failed = |error: fjall::Error| translate(&self.path, error);
        // fjall does not export the type of an ingestion, so a closure holds it.
        let mut ingestion = Some(self.pages.start_ingestion().map_err(failed)?);
        let step = move |entry: Option<(&[u8], &[u8])>| match (entry, ingestion.as_mut()) {
            (Some((key, [])), Some(open)) => open.write_tombstone(key).map_err(failed),
            (Some((key, bytes)), Some(open)) => open.write(key, bytes).map_err(failed),
            _ => ingestion.take().map_or(Ok(()), |open| open.finish().map_err(failed)),
        };
        Ok(Ingestion { step: Box::new(step), last: None })
    }

    /// Rewrites every table, so that no file keeps a removed or replaced page.
    pub(super) fn purge(&self) -> Result<()> {
        // A compaction keeps what the previous version could still see, and files go only when
        // their version does. An ingestion between passes moves that mark forward.
        for _ in 0..3 {
            let mut nudge = self.begin()?;
            nudge.put((Table::Root.page(0), 0), &[])?;
            nudge.finish()?;
            self.pages.major_compact().map_err(|error| translate(&self.path, error))?;
        }
        Ok(())
    }
}

/// Writes one entry, or with none, finishes.
type Step<'a> = dyn FnMut(Option<(&[u8], &[u8])>) -> Result<()> + 'a;

pub(super) struct Ingestion<'a> {
    step: Box<Step<'a>>,
    last: Option<Version>,
}

impl Ingestion<'_> {
    pub(super) fn put(&mut self, version: Version, bytes: &[u8]) -> Result<()> {
        assert!(self.last.replace(version) < Some(version), "ledger pages are written in order");
        (self.step)(Some((&version.0.encode(version.1), bytes)))
    }

    /// Makes everything put durable and visible, all at once.
    pub(super) fn finish(mut self) -> Result<()> {
        (self.step)(None)
    }
}
