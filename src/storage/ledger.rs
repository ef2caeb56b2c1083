//! The ledger: one fjall keyspace, written only by bulk ingestion.
//!
//! Ingestion writes and syncs whole tables, so fjall's journal and memtables stay empty, and
//! nothing is written twice on its way in. fjall gets no thread: a compaction that failed on one
//! would go unnoticed, and one started by opening would change a database that is then refused.

use super::directory::Directory;
use super::fs::Disk;
use super::key::{PageKey, Table};
use super::store::catch_panic;
use crate::model::codec::Reader;
use crate::model::{Error, Result, os_error};
use fjall::AbstractTree;
use fjall::config::{BlockSizePolicy, CompressionPolicy, PartitioningPolicy, PinningPolicy};
use parking_lot::RwLock;
use std::io::ErrorKind;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

const KEYSPACE: &str = "pages";
/// Where fjall keeps that keyspace. The tree before it lists the keyspaces.
const TREE: &str = "keyspaces/1";
/// Enough for fjall to finish a few tables and replace its manifest.
const SPARE_DESCRIPTORS: usize = 8;
/// With this many ingestions not yet compacted, the next one compacts first. Each slows reads, and
/// fjall's manifest cannot count past 255.
const MAX_RUNS: usize = 16;
/// About as much as [`Ledger::newest`] returns at once.
const BATCH_BYTES: usize = 1 << 20;

/// A page's key and generation.
pub(super) type PageVersion = (PageKey, u32);

pub(super) struct Ledger {
    pages: fjall::Keyspace,
    database: fjall::Database,
    /// Shared by scans that may overlap a purge, since an open scan keeps old tables on disk.
    scans: RwLock<()>,
    disk: Disk,
    pub(super) path: PathBuf,
    /// What fjall has open instead, if the database is only read. Last, so that it is removed once
    /// closed.
    _mirror: Option<tempfile::TempDir>,
}

fn translate(path: &Path, error: fjall::Error) -> Error {
    match error {
        fjall::Error::Io(cause) | fjall::Error::Storage(fjall::LsmError::Io(cause))
            if os_error(&cause).is_some()
                && !matches!(
                    cause.kind(),
                    ErrorKind::NotFound | ErrorKind::InvalidInput | ErrorKind::AlreadyExists
                ) =>
        {
            Error::io("use", path, cause)
        }
        fjall::Error::Poisoned => Error::io(
            "write",
            path,
            std::io::Error::other("an earlier write to it failed"),
        ),
        fjall::Error::Storage(fjall::LsmError::ChecksumMismatch { .. }) => Error::damaged(
            path,
            None,
            "a block of one of its tables fails its checksum",
        ),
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
    // `current` holds a manifest's number, and its XXH3-128.
    for tree in ["keyspaces/0", TREE].map(|tree| ledger.join(tree)) {
        let pointer = read(&tree.join("current"))?;
        let mut reader = Reader(&pointer);
        let (Ok(number), Ok(checksum)) = (reader.array(), reader.array()) else {
            return Err(Error::damaged(
                &tree.join("current"),
                None,
                "it is cut short",
            ));
        };
        let manifest = tree.join(format!("v{}", u64::from_le_bytes(number)));
        if xxhash_rust::xxh3::xxh3_128(&read(&manifest)?) != u128::from_le_bytes(checksum) {
            return Err(Error::damaged(
                &manifest,
                None,
                "its checksum is not the one in the file `current`",
            ));
        }
        for table in &names_in(&tree.join("tables"))? {
            check_contents(table)?;
        }
    }
    Ok(())
}

/// None, if the directory is missing.
fn names_in(directory: &Path) -> Result<Vec<PathBuf>> {
    match std::fs::read_dir(directory)
        .and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect())
    {
        Err(cause) if cause.kind() == ErrorKind::NotFound => Ok(Vec::new()),
        listed => listed.map_err(|cause| Error::io("list", directory, cause)),
    }
}

/// fjall allocates for a table's count of sections before it checks that count, and a failed
/// allocation aborts.
fn check_contents(table: &Path) -> Result<()> {
    let sections = || {
        let file = std::fs::File::open(table).ok()?;
        let mut place = [0; 8];
        let mut head = [0; 8];
        file.read_exact_at(&mut place, file.metadata().ok()?.len().checked_sub(16)?)
            .ok()?;
        file.read_exact_at(&mut head, u64::from_le_bytes(place))
            .ok()?;
        Some((
            u64::from_le_bytes(place),
            u32::from_le_bytes(head.strip_prefix(b"TOC!")?.try_into().ok()?),
        ))
    };
    match sections() {
        Some((offset, 256..)) => Err(Error::damaged(
            table,
            Some(offset),
            "its count of sections is malformed",
        )),
        // fjall reports any other fault, or removes the file as one that a crash left unfinished.
        _ => Ok(()),
    }
}

pub(super) fn is_journal(path: &Path) -> bool {
    path.extension().is_some_and(|extension| extension == "jnl")
}

/// A stand-in for a ledger that is only read. With nowhere to put one, a writable ledger serves as
/// it is.
fn mirror_if_read(directory: &Directory) -> Result<Option<tempfile::TempDir>> {
    if !directory.is_read_only {
        return Ok(None);
    }
    let ledger = directory.ledger();
    let is_writable = || {
        std::fs::File::options()
            .write(true)
            .open(ledger.join("version"))
            .is_ok()
    };
    match super::read_only::mirror(&ledger) {
        Err(cause) if !cause.is_shortage() && is_writable() => Ok(None),
        made => made.map(Some),
    }
}

/// The journal is empty, so a copy may leave it out. Without one, fjall would number new writes
/// below old ones.
fn restore_journal(ledger: &Path) -> Result<()> {
    if names_in(ledger)?.iter().any(|path| is_journal(path)) {
        return Ok(());
    }
    let journal = ledger.join("0.jnl");
    std::fs::write(&journal, []).map_err(|cause| Error::io("create", &journal, cause))
}

impl Ledger {
    pub(super) fn open(directory: &Directory, create: bool, cache_bytes: usize) -> Result<Self> {
        let path = directory.ledger();
        if !create {
            check_manifests(&path)?;
        }
        let mirror = mirror_if_read(directory)?;
        let files = mirror
            .as_ref()
            .map_or(path.as_path(), tempfile::TempDir::path);
        if !create {
            restore_journal(files)?;
        }
        let open = || {
            let builder = fjall::Database::builder(files)
                .cache_size(cache_bytes as u64)
                .worker_threads_unchecked(0);
            // With no cache of descriptors, every table stays open, so a read never needs a new
            // one.
            let database = builder.max_cached_files(None).open()?;
            if !create && !database.keyspace_exists(KEYSPACE) {
                return Err(fjall::Error::Unrecoverable);
            }
            // Pages are compact already, and plain bytes let anyone check that an erased id is
            // gone.
            let options = || {
                fjall::KeyspaceCreateOptions::default()
                    .data_block_compression_policy(CompressionPolicy::disabled())
                    .data_block_size_policy(BlockSizePolicy::all(4096))
                    // Whole, a table's index would either stay in memory uncounted, or be read
                    // again for every page.
                    .index_block_partitioning_policy(PartitioningPolicy::all(true))
                    .filter_block_partitioning_policy(PartitioningPolicy::all(true))
                    .index_block_pinning_policy(PinningPolicy::all(false))
                    .filter_block_pinning_policy(PinningPolicy::all(false))
            };
            Ok((database.keyspace(KEYSPACE, options)?, database))
        };
        let (pages, database) = open().map_err(|error| translate(&path, error))?;
        Ok(Self {
            pages,
            database,
            scans: RwLock::default(),
            disk: directory.disk.clone(),
            path,
            _mirror: mirror,
        })
    }

    pub(super) fn get(&self, (key, generation): PageVersion) -> Result<Option<fjall::Slice>> {
        self.pages
            .get(key.encode(generation))
            .map_err(|error| translate(&self.path, error))
    }

    /// Every version from `first` to `last`, both included.
    pub(super) fn range(
        &self,
        first: PageVersion,
        last: PageVersion,
    ) -> impl DoubleEndedIterator<Item = Result<(PageVersion, fjall::Slice)>> {
        self.pages
            .range(first.0.encode(first.1)..=last.0.encode(last.1))
            .map(|entry| {
                let (key, value) = entry
                    .into_inner()
                    .map_err(|error| translate(&self.path, error))?;
                Ok((
                    PageKey::decode(&key)
                        .map_err(|_| Error::damaged(&self.path, None, "a key is malformed"))?,
                    value,
                ))
            })
    }

    /// The last few versions from `first` to `last`, newest first.
    pub(super) fn newest(
        &self,
        first: PageVersion,
        last: PageVersion,
    ) -> Result<Vec<(PageVersion, fjall::Slice)>> {
        let _scanning = self.scans.read();
        let mut bytes = 0;
        let fits = |entry: &Result<(PageVersion, fjall::Slice)>| {
            let size = entry.as_ref().map_or(0, |(_, value)| value.len() + 64);
            bytes += size;
            bytes - size < BATCH_BYTES
        };
        self.range(first, last).rev().take_while(fits).collect()
    }

    /// Every version in the tables from `first` to `last`.
    pub(super) fn tables(
        &self,
        first: Table,
        last: Table,
    ) -> impl DoubleEndedIterator<Item = Result<(PageVersion, fjall::Slice)>> {
        self.range((first.page(0), 0), (last.end(), u32::MAX))
    }

    /// Removes the tables of a write or a compaction that was given up, which may hold erased
    /// users.
    fn remove_unfinished(&self) -> Result<()> {
        let newest = self
            .pages
            .tree
            .current_version()
            .iter_tables()
            .map(|table| table.id())
            .max();
        for table in names_in(&self.path.join(TREE).join("tables"))? {
            let number = table
                .file_name()
                .and_then(|name| name.to_str()?.parse::<u64>().ok());
            if number > newest
                && let Err(cause) = std::fs::remove_file(&table)
                && cause.kind() != ErrorKind::NotFound
            {
                return Err(Error::io("remove", &table, cause));
            }
        }
        Ok(())
    }

    /// Runs a step that ends by replacing fjall's manifest. It reports a
    /// [shortage](Error::is_shortage) only if the manifest is as it was: otherwise fjall's
    /// files are ahead of its memory.
    fn publish(&self, step: impl FnOnce() -> fjall::Result<()>) -> Result<()> {
        self.disk
            .check_descriptors(super::fs::parent(&self.path), SPARE_DESCRIPTORS)?;
        let manifest = || {
            std::fs::metadata(self.path.join(TREE).join("current"))
                .map(|file| file.ino())
                .ok()
        };
        let before = manifest();
        match step().map_err(|error| translate(&self.path, error)) {
            Err(cause) if cause.is_shortage() && manifest() != before => Err(Error::io(
                "sync",
                &self.path,
                std::io::Error::other("the process ran out of file descriptors"),
            )),
            outcome => outcome,
        }
    }

    /// Starts an atomic write. `put` takes versions in ascending order, and empty bytes remove one.
    pub(super) fn begin(&self) -> Result<Ingestion<'_>> {
        self.remove_unfinished()?;
        if self.pages.tree.l0_run_count() >= MAX_RUNS {
            self.compact()?;
        }
        let failed = |error: fjall::Error| translate(&self.path, error);
        // fjall does not export the type of an ingestion, so a closure holds it.
        let mut ingestion = Some(self.pages.start_ingestion().map_err(failed)?);
        let step = move |entry: Option<(&[u8], &[u8])>| match (entry, ingestion.as_mut()) {
            (Some((key, [])), Some(open)) => open.write_tombstone(key).map_err(failed),
            (Some((key, bytes)), Some(open)) => open.write(key, bytes).map_err(failed),
            _ => ingestion
                .take()
                .map_or(Ok(()), |open| self.publish(|| open.finish())),
        };
        Ok(Ingestion {
            step: Box::new(step),
            last: None,
        })
    }

    /// Merges tables until fjall's strategy finds nothing more to do.
    pub(super) fn compact(&self) -> Result<()> {
        self.remove_unfinished()?;
        let tree = &self.pages.tree;
        let shape = || {
            (0..)
                .map_while(|level| tree.level_table_count(level))
                .collect::<Vec<_>>()
        };
        catch_panic(&self.path, || {
            loop {
                let before = shape();
                let strategy = self.pages.config.compaction_strategy.clone();
                let unseen = self
                    .database
                    .supervisor
                    .snapshot_tracker
                    .get_seqno_safe_to_gc();
                self.publish(|| Ok(tree.compact(strategy, unseen).map(drop)?))?;
                if shape() == before {
                    return Ok(());
                }
            }
        })
    }

    /// Rewrites every table, so that no file keeps a removed or replaced page.
    pub(super) fn purge(&self) -> Result<()> {
        // A compaction keeps what the previous version could still see, and files go only when
        // their version does. An ingestion between passes moves that mark forward.
        for _ in 0..3 {
            let mut nudge = self.begin()?;
            nudge.put((Table::Root.page(0), 0), &[])?;
            let no_scans = self.scans.write();
            nudge.finish()?;
            drop(no_scans);
            self.publish(|| self.pages.major_compact())?;
        }
        drop(self.scans.write());
        Ok(())
    }
}

/// Writes one entry, or with none, finishes.
type Step<'a> = dyn FnMut(Option<(&[u8], &[u8])>) -> Result<()> + 'a;

pub(super) struct Ingestion<'a> {
    step: Box<Step<'a>>,
    last: Option<PageVersion>,
}

impl Ingestion<'_> {
    pub(super) fn put(&mut self, version: PageVersion, bytes: &[u8]) -> Result<()> {
        assert!(
            self.last.replace(version) < Some(version),
            "ledger pages are written in order"
        );
        (self.step)(Some((&version.0.encode(version.1), bytes)))
    }

    /// Makes everything put durable and visible, all at once.
    pub(super) fn finish(mut self) -> Result<()> {
        (self.step)(None)
    }
}
