//! The ledger: one fjall keyspace, written only by bulk ingestion.
//!
//! Ingestion writes and syncs whole tables, so fjall's journal and memtables stay empty, and
//! nothing is written twice on its way in. fjall gets no thread: a compaction that failed on one
//! would go unnoticed, and one started by opening would change a database that is then refused.

mod files;
mod trickle;
mod versions;

use super::directory::Directory;
use super::fs::{Disk, OpenMode};
use super::key::{PageVersion, Table};
use super::panic::panic_as_damage;
use crate::model::{Error, Result, os_error};
use files::TREE;
use fjall::AbstractTree;
use fjall::config::{BlockSizePolicy, CompressionPolicy, PartitioningPolicy, PinningPolicy};
use parking_lot::RwLock;
use std::io::ErrorKind;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use trickle::Trickle;
use versions::HeldVersions;

const KEYSPACE: &str = "pages";

/// Enough for fjall to finish a few tables and replace its manifest.
const SPARE_DESCRIPTORS: usize = 8;
/// With this many ingestions not yet compacted, the next one compacts first. Each slows reads, and
/// fjall's manifest cannot count past 255.
const MAX_RUNS: usize = 16;
const BLOCK_BYTES: u32 = 4096;
/// How many compactions it takes until no table has a removed page. See [`Ledger::purge`].
const PURGE_PASSES: usize = 2;

/// A page's version, and its bytes.
type Entry = (PageVersion, fjall::Slice);

/// The store of the pages that hold anything about users: signals, history and tastes.
pub(super) struct Ledger {
    versions: HeldVersions,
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

/// Sorts fjall's errors into failures of the system and damage to the files.
fn to_error(path: &Path, error: fjall::Error) -> Error {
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

fn keyspace_options() -> fjall::KeyspaceCreateOptions {
    fjall::KeyspaceCreateOptions::default()
        // Pages are compact already, and plain bytes let anyone check that an erased id is gone.
        .data_block_compression_policy(CompressionPolicy::disabled())
        .data_block_size_policy(BlockSizePolicy::all(BLOCK_BYTES))
        // In one piece, a table's index would either stay in memory uncounted, or be read again for
        // every page.
        .index_block_partitioning_policy(PartitioningPolicy::all(true))
        .filter_block_partitioning_policy(PartitioningPolicy::all(true))
        .index_block_pinning_policy(PinningPolicy::all(false))
        .filter_block_pinning_policy(PinningPolicy::all(false))
}

impl Ledger {
    pub(super) fn open(directory: &Directory, mode: OpenMode, cache_bytes: usize) -> Result<Self> {
        let path = directory.ledger();
        let must_exist = mode == OpenMode::Existing;
        if must_exist {
            files::check_manifests(&path)?;
        }
        let mirror = files::mirror_if_read_only(directory)?;
        let location = mirror
            .as_ref()
            .map_or(path.as_path(), tempfile::TempDir::path);
        if must_exist {
            files::restore_journal(location)?;
        }

        let failed = |error: fjall::Error| to_error(&path, error);
        let database = fjall::Database::builder(location)
            .cache_size(cache_bytes as u64)
            .worker_threads_unchecked(0)
            // With no cache of descriptors, every table stays open, so a read never needs a new
            // one.
            .max_cached_files(None)
            .open()
            .map_err(failed)?;
        if must_exist && !database.keyspace_exists(KEYSPACE) {
            return Err(failed(fjall::Error::Unrecoverable));
        }
        let pages = database
            .keyspace(KEYSPACE, keyspace_options)
            .map_err(failed)?;
        Ok(Self {
            pages,
            database,
            versions: HeldVersions::default(),
            scans: RwLock::default(),
            disk: directory.disk.clone(),
            path,
            _mirror: mirror,
        })
    }

    pub(super) fn bytes(&self) -> u64 {
        self.pages.disk_space()
    }

    pub(super) fn get(&self, version: PageVersion) -> Result<Option<fjall::Slice>> {
        self.pages
            .get(version.encode())
            .map_err(|error| to_error(&self.path, error))
    }

    /// Every version from `first` to `last`, both included.
    pub(super) fn range(
        &self,
        first: PageVersion,
        last: PageVersion,
    ) -> impl DoubleEndedIterator<Item = Result<Entry>> {
        let entries = self.pages.range(first.encode()..=last.encode());
        entries.map(|entry| {
            let (key, value) = entry
                .into_inner()
                .map_err(|error| to_error(&self.path, error))?;
            let version = PageVersion::decode(&key)
                .map_err(|_| Error::damaged(&self.path, None, "a key is malformed"))?;
            Ok((version, value))
        })
    }

    /// The versions from `first` to `last`, until they come to `most_bytes`.
    pub(super) fn batch(
        &self,
        first: PageVersion,
        last: PageVersion,
        most_bytes: usize,
    ) -> Result<Vec<Entry>> {
        /// What an entry takes beside its value.
        const ENTRY_OVERHEAD: usize = 64;
        let _scanning = self.scans.read();
        let mut batch = Vec::new();
        let mut bytes = 0;
        for entry in self.range(first, last) {
            let (version, value) = entry?;
            bytes += value.len() + ENTRY_OVERHEAD;
            batch.push((version, value));
            if bytes >= most_bytes {
                break;
            }
        }
        Ok(batch)
    }

    /// Every version in the tables from `first` to `last`.
    pub(super) fn tables(
        &self,
        first: Table,
        last: Table,
    ) -> impl DoubleEndedIterator<Item = Result<Entry>> {
        self.range(first.page(0).at(0), last.end().at(u32::MAX))
    }

    /// Removes the tables of a write or a compaction that was given up, which may hold erased
    /// users.
    fn remove_unfinished(&self) -> Result<()> {
        let in_force = self.pages.tree.current_version();
        let newest = in_force.iter_tables().map(|table| table.id()).max();
        drop(in_force);
        for table in files::list(&self.path.join(TREE).join("tables"))? {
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
        // fjall renames a new file over this one, so its inode tells whether it has been replaced.
        let current = self.path.join(TREE).join("current");
        let manifest = || std::fs::metadata(&current).map(|file| file.ino()).ok();
        let before = manifest();
        self.versions.follow(&self.pages.tree);
        let outcome = step();
        self.versions.follow(&self.pages.tree);
        match outcome.map_err(|error| to_error(&self.path, error)) {
            Err(cause) if cause.is_shortage() && manifest() != before => Err(Error::io(
                "sync",
                &self.path,
                std::io::Error::other("the process ran out of file descriptors"),
            )),
            outcome => outcome,
        }
    }

    fn trickle(&self) -> Trickle {
        Trickle::start(self.path.join(TREE).join("tables"))
    }

    /// Starts an atomic write. `put` takes versions in ascending order, and empty bytes remove one.
    pub(super) fn begin(&self) -> Result<Ingestion<'_>> {
        self.remove_unfinished()?;
        if self.pages.tree.l0_run_count() >= MAX_RUNS {
            self.compact()?;
        }
        let failed = |error: fjall::Error| to_error(&self.path, error);
        // fjall does not export the type of an ingestion, so a closure holds it.
        let mut ingestion = Some(self.pages.start_ingestion().map_err(failed)?);
        let perform = move |step: Step<'_>| match (step, ingestion.as_mut()) {
            (Step::Remove { key }, Some(open)) => open.write_tombstone(key).map_err(failed),
            (Step::Put { key, bytes }, Some(open)) => open.write(key, bytes).map_err(failed),
            _ => match ingestion.take() {
                Some(open) => self.publish(|| open.finish()),
                None => Ok(()),
            },
        };
        Ok(Ingestion {
            perform: Box::new(perform),
            last: None,
            _trickle: self.trickle(),
        })
    }

    /// Merges tables until fjall's strategy finds nothing more to do.
    pub(super) fn compact(&self) -> Result<()> {
        self.remove_unfinished()?;
        let _trickle = self.trickle();
        let tree = &self.pages.tree;
        let table_counts = || {
            (0..)
                .map_while(|level| tree.level_table_count(level))
                .collect::<Vec<_>>()
        };
        panic_as_damage(&self.path, || {
            loop {
                let before = table_counts();
                let strategy = self.pages.config.compaction_strategy.clone();
                let unseen = self.first_needed();

                self.publish(|| Ok(tree.compact(strategy, unseen).map(drop)?))?;
                if table_counts() == before {
                    return Ok(());
                }
            }
        })
    }

    /// Rewrites every table, so that no file keeps a removed or replaced page.
    pub(super) fn purge(&self, between: &mut dyn FnMut() -> Result<()>) -> Result<()> {
        for _ in 0..PURGE_PASSES {
            self.nudge()?;
            let trickle = self.trickle();
            self.publish(|| self.pages.major_compact())?;
            drop(trickle);
            between()?;
        }
        // Files go only when the last version of the tree that has them does.
        self.nudge()?;
        let mut versions = self.pages.tree.get_version_history_lock();
        let dropped = versions.maintenance(&self.path.join(TREE), self.first_needed());
        drop(versions);
        self.versions.follow(&self.pages.tree);
        dropped.map_err(|error| to_error(&self.path, error.into()))?;
        // Waits for the scans that still hold the old tables.
        drop(self.scans.write());
        Ok(())
    }

    /// The sequence number of fjall's before which nothing can be read any more.
    fn first_needed(&self) -> u64 {
        let snapshots = &self.database.supervisor.snapshot_tracker;
        snapshots.get_seqno_safe_to_gc()
    }

    /// A compaction keeps what the previous version of the tree could still see. This ingestion
    /// moves that mark forward.
    fn nudge(&self) -> Result<()> {
        let mut ingestion = self.begin()?;
        ingestion.remove(Table::Root.page(0).at(0))?;
        let _no_scans = self.scans.write();
        ingestion.finish()
    }
}

/// What an [`Ingestion`] asks of fjall.
enum Step<'a> {
    Put { key: &'a [u8], bytes: &'a [u8] },
    Remove { key: &'a [u8] },
    Finish,
}

/// An atomic write to the ledger.
pub(super) struct Ingestion<'a> {
    perform: Box<dyn FnMut(Step<'_>) -> Result<()> + 'a>,
    last: Option<PageVersion>,
    _trickle: Trickle,
}

impl Ingestion<'_> {
    pub(super) fn put(&mut self, version: PageVersion, bytes: &[u8]) -> Result<()> {
        assert!(
            self.last.replace(version) < Some(version),
            "ledger pages are written in order"
        );
        let key = &version.encode();
        let step = match bytes {
            [] => Step::Remove { key },
            _ => Step::Put { key, bytes },
        };
        (self.perform)(step)
    }

    pub(super) fn remove(&mut self, version: PageVersion) -> Result<()> {
        self.put(version, &[])
    }

    /// Makes everything put durable and visible, all at once.
    pub(super) fn finish(mut self) -> Result<()> {
        (self.perform)(Step::Finish)
    }
}
