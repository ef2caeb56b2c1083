//! The checkpoint: pages in two stores, made current by one commit.
//!
//! The catalogue changes in place, inside a transaction. Ledger pages are written beside their
//! older generation first, and count only once that transaction names their generation.

mod chunks;
mod commit;
mod listing;
mod load;
mod page_cache;
mod salvage;
mod write;

pub(crate) use chunks::{ChunkRevision, StoredChunk};
pub(crate) use salvage::{Gap, Salvaged};

use super::catalogue::Catalogue;
use super::directory::Directory;
use super::fs::OpenMode;
use super::key::{PageKey, PageVersion, Table};
use super::ledger::Ledger;
use super::panic::panic_as_damage;
use crate::model::{Error, Result};
use arc_swap::ArcSwapOption;
use commit::Commit;
use page_cache::PageCache;
use parking_lot::RwLock;
use std::collections::BTreeSet;

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

/// Loading fills each store's cache with pages that are never read again, and only their indexes
/// need it.
const STORE_CACHE_BYTES: usize = 16 << 20;

/// Stands in the ledger for a page that is gone. No page is this single byte.
const REMOVED: &[u8] = &[0xff];

/// Which version of a ledger page is current.
#[derive(Clone, Copy, PartialEq, Eq)]
struct PageLocation {
    generation: u32,
    checksum: u32,
}

/// The current pages of the ledger.
#[derive(Default)]
struct PageDirectory {
    commit: Commit,
    pages: foldhash::HashMap<PageKey, PageLocation>,
    /// Versions that the next checkpoint removes.
    garbage: BTreeSet<PageVersion>,
    /// The pages of a checkpoint of format 1, which the next one lists.
    unlisted: Vec<listing::Change>,
}

struct Files {
    catalogue: Catalogue,
    ledger: Ledger,
}

/// The last checkpoint: a map from [`PageKey`] to bytes, kept in the catalogue and the ledger.
pub(crate) struct CheckpointStore {
    /// Empty once closed.
    files: ArcSwapOption<Files>,
    path: PathBuf,
    database: u64,
    current: RwLock<PageDirectory>,
    cache: PageCache,
    chunk_revision: AtomicU64,
}

/// It leaves out the generation, so that a whole copy of the pages has the same digest.
fn checksum(key: PageKey, bytes: &[u8]) -> u32 {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(&key.encode());
    hasher.update(bytes);
    hasher.finalize()
}

impl CheckpointStore {
    /// Opens both stores, which share `cache_bytes` with the cache of cold pages. [`Self::load`]
    /// comes next.
    pub(crate) fn open(directory: &Directory, cache_bytes: usize) -> Result<Self> {
        Self::new(directory, OpenMode::Existing, cache_bytes)
    }

    /// Makes both stores. They hold no checkpoint until one is written.
    pub(crate) fn create(directory: &Directory, cache_bytes: usize) -> Result<Self> {
        Self::new(directory, OpenMode::Create, cache_bytes)
    }

    fn new(directory: &Directory, mode: OpenMode, cache_bytes: usize) -> Result<Self> {
        let per_store = (cache_bytes / 4).min(STORE_CACHE_BYTES);
        let catalogue = panic_as_damage(&directory.catalogue(), || {
            Catalogue::open(directory, mode, per_store)
        })?;
        let commit = match mode {
            OpenMode::Create => Commit::default(),
            OpenMode::Existing => Commit::read(&catalogue, directory.id)?,
        };
        let ledger = panic_as_damage(&directory.ledger(), || {
            Ledger::open(directory, mode, per_store)
        })?;
        Ok(Self {
            files: ArcSwapOption::from_pointee(Files { catalogue, ledger }),
            path: directory.path.clone(),
            database: directory.id,
            current: RwLock::new(PageDirectory {
                commit,
                ..PageDirectory::default()
            }),
            cache: PageCache::new(cache_bytes - 2 * per_store),
            chunk_revision: AtomicU64::new(0),
        })
    }

    fn files(&self) -> Result<Arc<Files>> {
        self.files.load_full().ok_or(Error::Closed)
    }

    /// The database's directory.
    pub(crate) fn path(&self) -> &std::path::Path {
        &self.path
    }

    /// The database's random id.
    #[inline]
    pub(crate) fn database(&self) -> u64 {
        self.database
    }

    pub(crate) fn commit(&self) -> Commit {
        self.current.read().commit
    }

    /// The memory that knowing the current pages takes.
    pub(crate) fn directory_bytes(&self) -> usize {
        // An entry of each, with its collection's overhead.
        const PAGE_BYTES: usize = 24;
        const GARBAGE_BYTES: usize = 32;
        let current = self.current.read();
        current.pages.capacity() * PAGE_BYTES + current.garbage.len() * GARBAGE_BYTES
    }

    /// The error for a page that passed its checksum and still cannot be decoded.
    pub(crate) fn malformed(&self, key: PageKey) -> Error {
        Error::damaged(
            &self.path,
            None,
            format!("page {} of {:?} is malformed", key.page, key.table),
        )
    }

    /// The current bytes of a page, from disk.
    pub(crate) fn read(&self, key: PageKey) -> Result<Option<Arc<[u8]>>> {
        let files = self.files()?;
        if key.table.in_catalogue() {
            return Ok(files.catalogue.get(key)?.map(Into::into));
        }
        // Held over the read, so that a checkpoint cannot turn this version into garbage meanwhile.
        let current = self.current.read();
        let Some(&location) = current.pages.get(&key) else {
            return Ok(None);
        };
        let version = key.at(location.generation);
        match panic_as_damage(&files.ledger.path, || files.ledger.get(version))? {
            Some(bytes) if checksum(key, &bytes) == location.checksum => {
                Ok(Some(Arc::from(&*bytes)))
            }
            _ => Err(load::not_the_committed_pages(&files.ledger.path)),
        }
    }

    /// As [`Self::read`], through the cache.
    pub(crate) fn read_cached(&self, key: PageKey) -> Result<Option<Arc<[u8]>>> {
        // Taken before the read, so that a checkpoint in between makes the entry stale, not wrong.
        let generation = self.commit().generation;
        if let Some(page) = self.cache.get(key, generation) {
            return Ok(Some(page));
        }
        let Some(page) = self.read(key)? else {
            return Ok(None);
        };
        self.cache.put(key, generation, Arc::clone(&page));
        Ok(Some(page))
    }

    /// Visits the pages of one of the catalogue's tables, in order.
    pub(crate) fn scan(
        &self,
        table: Table,
        visit: impl FnMut(PageKey, &[u8]) -> Result<()>,
    ) -> Result<()> {
        self.files()?.catalogue.scan(table, visit)
    }

    /// The size of the ledger's files.
    pub(crate) fn ledger_bytes(&self) -> Result<u64> {
        Ok(self.files()?.ledger.bytes())
    }

    /// Merges the ledger's tables, if enough have piled up. It must not overlap any other write.
    pub(crate) fn compact(&self) -> Result<()> {
        self.files()?.ledger.compact()
    }

    /// Leaves nothing in the ledger's files that is not current now. It must not overlap any other
    /// write, apart from those that `between` makes.
    pub(crate) fn purge(&self, between: &mut dyn FnMut() -> Result<()>) -> Result<()> {
        let files = self.files()?;
        let mut ingestion = files.ledger.begin()?;
        let garbage = self.current.read().garbage.clone();
        for version in garbage {
            ingestion.remove(version)?;
        }
        ingestion.finish()?;
        self.current.write().garbage.clear();
        files.ledger.purge(between)
    }

    /// Closes the files, once the reads in flight have ended.
    pub(crate) fn close(&self) {
        let Some(mut files) = self.files.swap(None) else {
            return;
        };
        while let Err(still_shared) = Arc::try_unwrap(files) {
            files = still_shared;
            std::thread::sleep(std::time::Duration::from_millis(1));
        }
    }
}
