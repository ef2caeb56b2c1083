//! The database's directory: telling it from others, making it, and locking it.

use super::fs::{Disk, NamedFile, OpenMode};
use super::header::{FORMAT_VERSION, Header};
use super::read_only::ReadOnlyFileSystem;
use crate::model::{Error, Result, Sequence};
use std::hash::{BuildHasher, RandomState};
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::Arc;

const MAGIC: &[u8; 8] = b"ebbdbDIR";
const FORMAT: &str = "FORMAT";
/// Becomes `FORMAT` once everything else has been made. While it exists, the rest is disposable.
const CREATING: &str = "CREATING";
const LOCK: &str = "LOCK";
const WAL: &str = "wal";
const CATALOGUE: &str = "catalogue.redb";
const LEDGER: &str = "ledger";
const HINTS: &str = "HINTS";
const HINTS_MAGIC: &[u8; 8] = b"ebbdbHNT";
/// Names that do not make a directory someone else's.
const HARMLESS: [&str; 3] = [LOCK, "lost+found", ".DS_Store"];

/// A locked database directory.
pub(crate) struct Directory {
    pub(crate) disk: Disk,
    /// Resolved when it was opened.
    pub(crate) path: PathBuf,
    /// Random, and kept by backups. Ties files and cursors to this database.
    pub(crate) id: u64,
    pub(super) is_read_only: bool,
    lock: parking_lot::Mutex<Option<Lock>>,
}

struct Lock(NamedFile);

impl Drop for Lock {
    /// Closing is not enough: a child process that another thread is starting has a copy of the
    /// descriptor.
    fn drop(&mut self) {
        let _closing_follows = self.0.file.unlock();
    }
}

impl Directory {
    /// Locks the database at `path`.
    pub(crate) fn open(disk: Disk, path: &Path) -> Result<Self> {
        let path = Self::find(&disk, path)?;
        let lock = Self::lock(&disk, &path)?;
        let id = Self::read_id(&disk, &path)?;
        // An earlier process may have died between renaming a file here and syncing.
        disk.sync_dir(&path)?;
        Ok(Self {
            disk,
            path,
            id,
            is_read_only: false,
            lock: Some(lock).into(),
        })
    }

    /// Locks the database at `path` against writers, and needs no right to write to it.
    pub(crate) fn open_to_read(path: &Path) -> Result<Self> {
        let disk = Disk(Arc::new(ReadOnlyFileSystem));
        let path = Self::find(&disk, path)?;
        let mut directory = Self::lock_to_read(disk, path)?;
        directory.id = Self::read_id(&directory.disk, &directory.path)?;
        Ok(directory)
    }

    /// As [`Self::open_to_read`], for salvage. If `FORMAT` is lost, `find_id` is asked for the id.
    pub(crate) fn open_damaged(
        path: &Path,
        find_id: impl FnOnce(&Self) -> Result<Option<u64>>,
    ) -> Result<Self> {
        let cause = match Self::open_to_read(path) {
            Err(cause @ Error::Damaged { .. }) => cause,
            other => return other,
        };
        let disk = Disk(Arc::new(ReadOnlyFileSystem));
        let path = disk.resolve(path)?;
        let mut directory = Self::lock_to_read(disk, path)?;
        directory.id = find_id(&directory)?.ok_or(cause)?;
        Ok(directory)
    }

    /// The resolved path of a database that must exist.
    fn find(disk: &Disk, path: &Path) -> Result<PathBuf> {
        if !Self::holds_database(disk, path)? {
            return Err(Error::NotADatabase {
                path: path.to_owned(),
                problem: "there is none at that path; check it, or create one there",
            });
        }
        disk.resolve(path)
    }

    fn read_id(disk: &Disk, path: &Path) -> Result<u64> {
        let format = path.join(FORMAT);
        Ok(Header::decode(&disk.read(&format)?, MAGIC, &format)?.database)
    }

    /// The directory, with its id yet to be read.
    fn lock_to_read(disk: Disk, path: PathBuf) -> Result<Self> {
        let lock = match Self::lock(&disk, &path) {
            // A copy may lack the file. Then nobody has the database open.
            Err(cause) if cause.is_denial() && !path.join(LOCK).exists() => None,
            taken => Some(taken?),
        };
        Ok(Self {
            disk,
            path,
            id: 0,
            is_read_only: true,
            lock: lock.into(),
        })
    }

    /// Whether a whole database is at `path`. An error if something else is.
    pub(crate) fn holds_database(disk: &Disk, path: &Path) -> Result<bool> {
        let refuse = |problem: &'static str| {
            Err(Error::NotADatabase {
                path: path.to_owned(),
                problem,
            })
        };
        let names = match disk.list(path) {
            Err(Error::Io { cause, .. }) if cause.kind() == ErrorKind::NotADirectory => {
                return refuse("it is a file, and a database is a directory");
            }
            listed => listed?,
        };
        let has = |wanted: &str| names.iter().any(|name| name == wanted);
        let is_disposable = |name: &str| {
            let is_half_made = has(CREATING) && [CREATING, WAL, CATALOGUE, LEDGER].contains(&name);
            is_half_made || HARMLESS.contains(&name)
        };
        let has_store = has(CATALOGUE) || has(LEDGER);
        if has_store && has(FORMAT) {
            Ok(true)
        } else if names.iter().all(|name| is_disposable(name)) {
            Ok(false)
        } else if has_store && has(WAL) {
            Err(Error::damaged(&path.join(FORMAT), None, "it is missing"))
        } else {
            refuse("it holds other files; choose a new or empty directory")
        }
    }

    /// Makes a database at `path`, with the given id or a new one. It exists once `fill` has
    /// succeeded.
    pub(crate) fn create(
        disk: Disk,
        path: &Path,
        id: Option<u64>,
        fill: impl FnOnce(&Self) -> Result<()>,
    ) -> Result<Self> {
        if Self::holds_database(&disk, path)? {
            let problem = format!(
                "{} already holds a database; choose a new directory",
                path.display()
            );
            return Err(Error::invalid("destination", problem));
        }
        disk.create_dir(path)?;
        let path = &disk.resolve(path)?;
        let lock = Self::lock(&disk, path)?;
        // Another process may have finished making it between the look above and the lock.
        if Self::holds_database(&disk, path)? {
            return Err(Error::Locked {
                path: path.to_owned(),
            });
        }
        let id = id.unwrap_or_else(|| RandomState::new().hash_one(std::time::SystemTime::now()));
        let directory = Self {
            disk,
            path: path.to_owned(),
            id,
            is_read_only: false,
            lock: Some(lock).into(),
        };
        let disk = &directory.disk;
        for leftover in &[WAL, CATALOGUE, LEDGER] {
            disk.remove(&path.join(leftover))?;
        }
        let marker = disk.open(&path.join(CREATING), OpenMode::Create)?;
        marker.write_at(0, &Header::new(id, Sequence::ZERO).encode(MAGIC))?;
        marker.sync()?;
        disk.sync_dir(path)?;
        fill(&directory)?;
        disk.sync_dir(path)?;
        disk.rename(&marker.path, &path.join(FORMAT))?;
        Ok(directory)
    }

    /// Gives a copy that is being made the format version of its `source`.
    pub(crate) fn keep_format_of(&self, source: &Self) -> Result<()> {
        let marker = self
            .disk
            .open(&self.path.join(CREATING), OpenMode::Existing)?;
        marker.write_at(0, &source.disk.read(&source.path.join(FORMAT))?)?;
        marker.sync()
    }

    fn lock(disk: &Disk, path: &Path) -> Result<Lock> {
        let lock = disk.open(&path.join(LOCK), OpenMode::Create)?;
        match lock.file.try_lock() {
            Ok(true) => Ok(Lock(lock)),
            Ok(false) => Err(Error::Locked {
                path: path.to_owned(),
            }),
            Err(cause) => Err(Error::io("lock", &lock.path, cause)),
        }
    }

    /// Marks the database as having the current format. It must come before anything is written
    /// in that format, so that an earlier release refuses the database instead of misreading it.
    pub(crate) fn upgrade(&self) -> Result<()> {
        let path = self.path.join(FORMAT);
        let stored = Header::decode(&self.disk.read(&path)?, MAGIC, &path)?;
        if stored.version == FORMAT_VERSION {
            return Ok(());
        }
        let shown = self.path.display();
        tracing::info!(path = %shown, format = FORMAT_VERSION, "upgrading the database");
        let current = Header::new(self.id, Sequence::ZERO);
        self.disk.replace(&path, &current.encode(MAGIC))?;
        Ok(())
    }

    /// Saves what only makes the next opening quicker.
    pub(crate) fn write_hints(&self, hints: &[u8]) -> Result<()> {
        self.check_in_place()?;
        let mut bytes = Header::new(self.id, Sequence::ZERO).encode(HINTS_MAGIC);
        bytes.extend(crc32fast::hash(hints).to_le_bytes());
        bytes.extend(hints);
        self.disk.replace(&self.path.join(HINTS), &bytes)?;
        Ok(())
    }

    /// What [`Self::write_hints`] saved, or nothing if that cannot be read.
    pub(crate) fn read_hints(&self) -> Vec<u8> {
        let path = self.path.join(HINTS);
        let read = || {
            let bytes = self.disk.read(&path).ok()?;
            let header = Header::decode(&bytes, HINTS_MAGIC, &path).ok()?;
            let (checksum, hints) = bytes.get(Header::LEN..)?.split_first_chunk()?;
            let is_sound = u32::from_le_bytes(*checksum) == crc32fast::hash(hints);
            (is_sound && header.database == self.id).then(|| hints.to_vec())
        };
        read().unwrap_or_default()
    }

    /// Makes sure that the path still leads here. It must come before files are made or removed by
    /// name, since another database may since have been put in this one's place.
    pub(crate) fn check_in_place(&self) -> Result<()> {
        let lock = self.lock.lock();
        let Lock(lock) = lock.as_ref().ok_or(Error::Closed)?;
        let moved = || {
            std::io::Error::other("it was moved, removed or replaced while the database was open")
        };
        match lock.file.is_at(&lock.path) {
            Ok(true) => Ok(()),
            Err(cause) if cause.kind() != ErrorKind::NotFound => {
                Err(Error::io("find", &lock.path, cause))
            }
            _ => Err(Error::io("find", &self.path, moved())),
        }
    }

    /// Lets others open the database.
    pub(crate) fn unlock(&self) {
        *self.lock.lock() = None;
    }

    /// Where a search index keeps its files.
    #[cfg(any(feature = "text", feature = "vector"))]
    pub(crate) fn index(&self, name: &str) -> PathBuf {
        self.path.join(name)
    }

    pub(super) fn wal(&self) -> PathBuf {
        self.path.join(WAL)
    }

    pub(super) fn catalogue(&self) -> PathBuf {
        self.path.join(CATALOGUE)
    }

    pub(super) fn ledger(&self) -> PathBuf {
        self.path.join(LEDGER)
    }
}
