//! The checkpoint: pages in two stores, made current by one commit.
//!
//! The catalogue changes in place, inside a transaction. Ledger pages are written beside their
//! older generation first, and count only once that transaction names their generation.

use super::catalogue::{Catalogue, Transaction};
use super::directory::Directory;
use super::header::{FORMAT_VERSION, check_version};
use super::key::{PageKey, Table};
use super::ledger::{Ingestion, Ledger, PageVersion};
use crate::lockfree::{ShardedCache, Verdict};
use crate::model::codec::{Decoded, Encode, Reader};
use crate::model::{Error, Result, Sequence};
use arc_swap::ArcSwapOption;
use parking_lot::RwLock;
use std::collections::BTreeSet;
use std::ops::{ControlFlow, RangeInclusive};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

/// Loading fills each store's cache with pages that are never read again, and only their indexes
/// need it.
const STORE_CACHE_BYTES: usize = 16 << 20;

/// Which checkpoint is current.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Commit {
    /// The format whose meaning its pages have.
    pub(crate) version: u32,
    pub(crate) generation: u32,
    /// The last log record that it includes.
    pub(crate) sequence: Sequence,
    /// The sum of the checksums of the ledger's current pages, history aside.
    digest: u64,
}

/// The current pages of the ledger.
#[derive(Default)]
struct Current {
    commit: Commit,
    /// Each page's generation and checksum.
    pages: foldhash::HashMap<PageKey, (u32, u32)>,
    /// Versions that the next checkpoint removes.
    garbage: BTreeSet<PageVersion>,
}

struct Files {
    catalogue: Catalogue,
    ledger: Ledger,
}

pub(crate) struct CheckpointStore {
    /// Empty once closed.
    files: ArcSwapOption<Files>,
    directory: PathBuf,
    database: u64,
    current: RwLock<Current>,
    /// Pages read for cold entities, each with the generation at which it was read.
    cache: ShardedCache<PageKey, Arc<[u8]>, u32>,
    /// Bytes added to the cache since it last lost a shard. Relaxed throughout: only an estimate.
    cached: AtomicUsize,
    cache_bytes: usize,
}

/// It leaves out the generation, so that a whole copy of the pages has the same digest.
fn checksum(key: PageKey, bytes: &[u8]) -> u32 {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(&key.encode(0));
    hasher.update(bytes);
    hasher.finalize()
}

/// Runs a dependency on files that may be damaged, which can make it panic.
pub(super) fn catch_panic<T>(path: &Path, work: impl FnOnce() -> Result<T>) -> Result<T> {
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|panic| {
        Err(Error::damaged(
            path,
            None,
            Error::panicked(&*panic).to_string(),
        ))
    })
}

impl CheckpointStore {
    /// Opens both stores, which share `cache_bytes` with the cache of cold pages. [`Self::load`]
    /// comes next.
    pub(crate) fn open(directory: &Directory, create: bool, cache_bytes: usize) -> Result<Self> {
        let own = (cache_bytes / 4).min(STORE_CACHE_BYTES);
        let catalogue = catch_panic(&directory.catalogue(), || {
            Catalogue::open(directory, create, own)
        })?;
        let commit = if create {
            Commit::default()
        } else {
            Self::read_commit(&catalogue, directory.id)?
        };
        let ledger = catch_panic(&directory.ledger(), || Ledger::open(directory, create, own))?;
        Ok(Self {
            files: ArcSwapOption::from_pointee(Files { catalogue, ledger }),
            directory: directory.path.clone(),
            database: directory.id,
            current: RwLock::new(Current {
                commit,
                ..Current::default()
            }),
            cache: ShardedCache::new(32),
            cached: AtomicUsize::new(0),
            cache_bytes: cache_bytes - 2 * own,
        })
    }

    pub(super) fn read_commit(catalogue: &Catalogue, database: u64) -> Result<Commit> {
        let damaged = |problem: &str| Error::damaged(&catalogue.path, None, problem);
        let record = catalogue
            .commit_record()?
            .ok_or_else(|| damaged("it has no commit record"))?;
        let mut reader = Reader(&record);
        let version = reader
            .int()
            .map_err(|_| damaged("its format version is malformed"))?;
        check_version(&catalogue.path, version)?;
        let mut rest = || {
            Decoded::Ok((
                reader.varint()?,
                Commit {
                    version,
                    generation: reader.int()?,
                    sequence: Sequence(reader.varint()?),
                    digest: reader.varint()?,
                },
            ))
        };
        match rest() {
            Ok((owner, commit)) if owner == database => Ok(commit),
            Ok(_) => Err(damaged("it belongs to another database")),
            Err(_) => Err(damaged("its commit record is malformed")),
        }
    }

    fn files(&self) -> Result<Arc<Files>> {
        self.files.load_full().ok_or(Error::Closed)
    }

    pub(crate) fn commit(&self) -> Commit {
        self.current.read().commit
    }

    /// The memory that knowing the current pages takes.
    pub(crate) fn directory_bytes(&self) -> usize {
        let current = self.current.read();
        current.pages.capacity() * 24 + current.garbage.len() * 32
    }

    /// The error for a page that passed its checksum and still cannot be decoded.
    pub(crate) fn malformed(&self, key: PageKey) -> Error {
        Error::damaged(
            &self.directory,
            None,
            format!("page {} of {:?} is malformed", key.page, key.table),
        )
    }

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
        let loaded = root(
            &files
                .catalogue
                .get(Table::Root.page(0))?
                .unwrap_or_default(),
        )?;
        let visit = |key: PageKey, bytes: &[u8]| visit(&loaded, key, bytes);
        let mut found = Current {
            commit: self.commit(),
            ..Current::default()
        };
        std::thread::scope(|scope| {
            let loaders = [
                (Table::Stamp, Table::Dedup),
                (Table::Learner, Table::Rollups),
            ]
            .map(|tables| {
                let ledger = &files.ledger;
                let visit = &visit;
                let load =
                    move || catch_panic(&ledger.path, || self.load_ledger(ledger, tables, visit));
                std::thread::Builder::new()
                    .name("ebb-loader".into())
                    .spawn_scoped(scope, load)
            });
            files
                .catalogue
                .scan(Table::Items, Table::Metadata, &visit)?;
            loaders.into_iter().try_for_each(|loader| {
                let loader = loader
                    .map_err(|cause| Error::io("start a thread for", &self.directory, cause))?;
                let part = loader
                    .join()
                    .unwrap_or_else(|panic| Err(Error::panicked(&*panic)))?;
                found.pages.extend(part.pages);
                found.garbage.extend(part.garbage);
                Ok::<(), Error>(())
            })
        })?;
        if found.pages.values().fold(0_u64, |sum, (_, checksum)| {
            sum.wrapping_add((*checksum).into())
        }) != found.commit.digest
        {
            return Err(Error::damaged(
                &files.ledger.path,
                None,
                "its pages are not the ones that the catalogue committed",
            ));
        }
        // Every checkpoint has a stamp, so this is rare: one was written, and never committed.
        let committed = found.commit.generation;
        if found
            .garbage
            .iter()
            .any(|&(_, generation)| generation > committed)
        {
            found
                .garbage
                .extend(Self::history_after(&files.ledger, committed)?);
        }
        *self.current.write() = found;
        Ok(loaded)
    }

    /// The chunks of history of later generations. The next checkpoint must remove them, or its
    /// commit would take them in.
    fn history_after(ledger: &Ledger, committed: u32) -> Result<Vec<PageVersion>> {
        catch_panic(&ledger.path, || {
            let mut later = Vec::new();
            for entry in ledger.tables(Table::History, Table::History) {
                let (version @ (_, generation), _) = entry?;
                if generation > committed {
                    later.push(version);
                }
            }
            Ok(later)
        })
    }

    fn load_ledger(
        &self,
        ledger: &Ledger,
        (first, last): (Table, Table),
        visit: &impl Fn(PageKey, &[u8]) -> Result<()>,
    ) -> Result<Current> {
        let committed = self.commit().generation;
        let mut found = Current::default();
        let mut versions = ledger.tables(first, last).peekable();
        while let Some(entry) = versions.next() {
            let (version @ (key, generation), bytes) = entry?;
            let replaced = matches!(versions.peek(), Some(Ok(((next, later), _))) if *next == key && *later <= committed);
            if replaced || generation > committed || *bytes == *REMOVED {
                found.garbage.insert(version);
            } else {
                found.pages.insert(key, (generation, checksum(key, &bytes)));
                visit(key, &bytes)?;
            }
        }
        Ok(found)
    }

    /// The current bytes of a page, from disk.
    pub(crate) fn read(&self, key: PageKey) -> Result<Option<Arc<[u8]>>> {
        let files = self.files()?;
        if key.table.in_catalogue() {
            return Ok(files.catalogue.get(key)?.map(Into::into));
        }
        // Held over the read, so that a checkpoint cannot turn this version into garbage meanwhile.
        let current = self.current.read();
        let Some(&(generation, expected)) = current.pages.get(&key) else {
            return Ok(None);
        };
        match catch_panic(&files.ledger.path, || files.ledger.get((key, generation)))? {
            Some(bytes) if checksum(key, &bytes) == expected => Ok(Some(Arc::from(&*bytes))),
            _ => Err(self.malformed(key)),
        }
    }

    /// As [`Self::read`], through the cache.
    pub(crate) fn read_cached(&self, key: PageKey) -> Result<Option<Arc<[u8]>>> {
        // Taken before the read, so that a checkpoint in between makes the entry stale, not wrong.
        let generation = self.commit().generation;
        let judge = |cached: &u32| match cached.cmp(&generation) {
            std::cmp::Ordering::Less => Verdict::Invalidate,
            std::cmp::Ordering::Equal => Verdict::Accept,
            std::cmp::Ordering::Greater => Verdict::Reject,
        };
        if let Some(bytes) = self.cache.get(&key, judge) {
            return Ok(Some(bytes));
        }
        let Some(bytes) = self.read(key)? else {
            return Ok(None);
        };
        self.cache.put(key, Arc::clone(&bytes), generation);
        // Emptying one shard for each shard's worth added keeps the cache within its size.
        if self.cached.fetch_add(bytes.len() + 64, Ordering::Relaxed)
            > self.cache_bytes / self.cache.shard_count()
        {
            self.cached.store(0, Ordering::Relaxed);
            self.cache.clean_next(|_| true);
        }
        Ok(Some(bytes))
    }

    /// Visits every item's body, in order.
    pub(crate) fn bodies(&self, visit: impl FnMut(PageKey, &[u8]) -> Result<()>) -> Result<()> {
        self.files()?
            .catalogue
            .scan(Table::Bodies, Table::Bodies, visit)
    }

    /// Visits the chunks that a history page gained in `generations`, newest first.
    pub(crate) fn history(
        &self,
        page: u32,
        generations: RangeInclusive<u32>,
        mut visit: impl FnMut(&[u8]) -> Result<ControlFlow<()>>,
    ) -> Result<()> {
        let files = self.files()?;
        let key = Table::History.page(page);
        let mut last = Some(*generations.end()).filter(|_| !generations.is_empty());
        while let Some(newest) = last.take() {
            for ((_, generation), chunk) in catch_panic(&files.ledger.path, || {
                files
                    .ledger
                    .newest((key, *generations.start()), (key, newest))
            })? {
                if visit(&chunk)?.is_break() {
                    return Ok(());
                }
                last = generation
                    .checked_sub(1)
                    .filter(|older| generations.contains(older));
            }
        }
        Ok(())
    }

    /// Replaces each history chunk for which `edit` returns new bytes. Empty bytes remove it.
    ///
    /// Like [`Self::write`], one at a time.
    pub(crate) fn edit_history(
        &self,
        mut edit: impl FnMut(PageKey, &[u8]) -> Result<Option<Vec<u8>>>,
    ) -> Result<()> {
        let files = self.files()?;
        catch_panic(&files.ledger.path, || {
            let mut ingestion = files.ledger.begin()?;
            for entry in files.ledger.tables(Table::History, Table::History) {
                let (version, chunk) = entry?;
                if let Some(edited) = edit(version.0, &chunk)? {
                    ingestion.put(version, &edited)?;
                }
            }
            ingestion.finish()
        })
    }

    /// Merges the ledger's tables, if enough have piled up. Like [`Self::write`], one at a time.
    pub(crate) fn compact(&self) -> Result<()> {
        self.files()?.ledger.compact()
    }

    /// Leaves nothing but current pages in the ledger's files. Like [`Self::write`], one at a time.
    pub(crate) fn purge(&self) -> Result<()> {
        let files = self.files()?;
        let mut ingestion = files.ledger.begin()?;
        let garbage = self.current.read().garbage.clone();
        for version in garbage {
            ingestion.put(version, &[])?;
        }
        ingestion.finish()?;
        self.current.write().garbage.clear();
        files.ledger.purge()
    }

    /// Makes a checkpoint of a later `generation`, covering the log up to `sequence`, from the
    /// pages that `fill` puts.
    ///
    /// Only one may run at a time. A [shortage](Error::is_shortage) leaves the store as it was.
    /// After any other failure, none may follow until the store is reopened.
    pub(crate) fn write(
        &self,
        generation: u32,
        sequence: Sequence,
        fill: impl FnOnce(&mut CheckpointWriter<'_>) -> Result<()>,
    ) -> Result<()> {
        self.write_as(
            Commit {
                version: FORMAT_VERSION,
                generation,
                sequence,
                digest: 0,
            },
            fill,
        )
    }

    /// Makes a checkpoint with the version, generation and sequence number of `label`.
    pub(super) fn write_as(
        &self,
        label: Commit,
        fill: impl FnOnce(&mut CheckpointWriter<'_>) -> Result<()>,
    ) -> Result<()> {
        let Commit {
            version,
            generation,
            sequence,
            ..
        } = label;
        let files = self.files()?;
        let garbage = self.current.read().garbage.clone();
        let mut checkpoint = CheckpointWriter {
            generation,
            catalogue: files.catalogue.begin()?,
            ledger: files.ledger.begin()?,
            garbage,
            written: Vec::new(),
        };
        checkpoint.put(
            Table::Stamp.page(0),
            &[self.database, generation.into()]
                .map(u64::to_le_bytes)
                .concat(),
        )?;
        fill(&mut checkpoint)?;
        let CheckpointWriter {
            catalogue,
            mut ledger,
            garbage,
            written,
            ..
        } = checkpoint;
        for version in garbage {
            ledger.put(version, &[])?;
        }
        ledger.finish()?;

        let mut commit = Commit {
            digest: self.commit().digest,
            ..label
        };
        let current = self.current.read();
        for (key, checksum) in &written {
            let old = current.pages.get(key).map_or(0, |(_, old)| *old);
            commit.digest = commit
                .digest
                .wrapping_sub(old.into())
                .wrapping_add(checksum.unwrap_or(0).into());
        }
        drop(current);
        let mut record = Vec::new();
        for field in [
            version.into(),
            self.database,
            generation.into(),
            sequence.0,
            commit.digest,
        ] {
            record.put_varint(field);
        }
        catalogue.commit(&record)?;

        let mut current = self.current.write();
        current.garbage.clear();
        for (key, checksum) in written {
            let old = match checksum {
                Some(checksum) => current.pages.insert(key, (generation, checksum)),
                None => {
                    current.garbage.insert((key, generation));
                    current.pages.remove(&key)
                }
            };
            current.garbage.extend(old.map(|(old, _)| (key, old)));
        }
        current.commit = commit;
        Ok(())
    }

    /// Copies the current checkpoint into the new store `target`. No checkpoint may run meanwhile.
    pub(crate) fn copy_to(&self, target: &Self) -> Result<()> {
        let files = self.files()?;
        let commit = self.commit();
        let mut keys: Vec<PageKey> = self
            .current
            .read()
            .pages
            .keys()
            .copied()
            .filter(|key| key.table != Table::Stamp)
            .collect();
        keys.sort_unstable();
        target.write_as(commit, |copy| {
            files
                .catalogue
                .scan(Table::Root, Table::Bodies, |key, bytes| {
                    copy.put(key, bytes)
                })?;
            keys.into_iter().try_for_each(|key| {
                copy.put(key, &self.read(key)?.ok_or_else(|| self.malformed(key))?)
            })?;
            catch_panic(&files.ledger.path, || {
                for entry in files.ledger.tables(Table::History, Table::History) {
                    let (version, chunk) = entry?;
                    if version.1 <= commit.generation {
                        copy.put_history(version, &chunk)?;
                    }
                }
                Ok(())
            })
        })
    }

    /// Closes the files, once the reads in flight have ended.
    pub(crate) fn close(&self) {
        let mut files = self.files.swap(None);
        while let Some(Err(shared)) = files.take().map(Arc::try_unwrap) {
            files = Some(shared);
            std::thread::sleep(std::time::Duration::from_millis(1));
        }
    }
}

/// Stands in the ledger for a page that is gone. No page is this single byte.
pub(super) const REMOVED: &[u8] = &[0xff];

/// A checkpoint being written.
pub(crate) struct CheckpointWriter<'a> {
    generation: u32,
    catalogue: Transaction<'a>,
    ledger: Ingestion<'a>,
    garbage: BTreeSet<PageVersion>,
    /// Ledger pages put, with the checksum of each that was not removed.
    written: Vec<(PageKey, Option<u32>)>,
}

impl CheckpointWriter<'_> {
    /// Stores a chunk of history under the generation that it had.
    pub(super) fn put_history(&mut self, version: PageVersion, chunk: &[u8]) -> Result<()> {
        self.ledger.put(version, chunk)
    }

    /// Stores a page; empty bytes remove it. Ledger pages must come in key order.
    pub(crate) fn put(&mut self, key: PageKey, bytes: &[u8]) -> Result<()> {
        if key.table.in_catalogue() {
            return self.catalogue.put(key, bytes);
        }
        let version = (key, self.generation);
        while let Some(&stale) = self.garbage.first().filter(|stale| **stale <= version) {
            self.garbage.pop_first();
            if stale != version {
                self.ledger.put(stale, &[])?;
            }
        }
        if key.table == Table::History {
            return self.ledger.put(version, bytes);
        }
        self.written
            .push((key, (!bytes.is_empty()).then(|| checksum(key, bytes))));
        self.ledger
            .put(version, if bytes.is_empty() { REMOVED } else { bytes })
    }
}
