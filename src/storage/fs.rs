//! The seam through which all of our own file I/O goes, so that tests can make it fail.

use crate::model::{Error, Result};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

/// An open file. Nothing written is durable before `sync`.
pub(crate) trait File: Send + Sync {
    fn len(&self) -> io::Result<u64>;
    fn read_at(&self, offset: u64, out: &mut [u8]) -> io::Result<()>;
    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()>;
    fn set_len(&self, len: u64) -> io::Result<()>;
    fn sync(&self) -> io::Result<()>;
    /// Takes a lock, which only readers share. False if another holder is in the way.
    fn try_lock(&self) -> io::Result<bool>;
    fn unlock(&self) -> io::Result<()>;
    /// Whether `path` still leads to this file.
    fn is_at(&self, path: &Path) -> io::Result<bool>;
}

/// An open directory. No change to its names is durable before `sync`.
pub(crate) trait Dir {
    fn sync(&self) -> io::Result<()>;
}

/// Whether opening a file or a store may make it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum OpenMode {
    Existing,
    Create,
}

/// A file system.
pub(crate) trait FileSystem: Send + Sync {
    /// The absolute path, with no links in it, of something that exists.
    fn resolve(&self, path: &Path) -> io::Result<PathBuf>;
    fn open(&self, path: &Path, mode: OpenMode) -> io::Result<Box<dyn File>>;
    fn list(&self, dir: &Path) -> io::Result<Vec<String>>;
    fn create_dir(&self, dir: &Path) -> io::Result<()>;
    fn rename(&self, from: &Path, to: &Path) -> io::Result<()>;
    /// Removes a file, or a directory and all in it.
    fn remove(&self, path: &Path) -> io::Result<()>;
    fn open_dir(&self, dir: &Path) -> io::Result<Box<dyn Dir>>;
    /// The room that is left for files in `dir`.
    fn free_bytes(&self, dir: &Path) -> io::Result<u64>;
}

/// The real file system.
pub(crate) struct OsFileSystem;

/// Whether an attempt to lock a file succeeded.
pub(super) fn is_taken(attempt: Result<(), std::fs::TryLockError>) -> io::Result<bool> {
    match attempt {
        Ok(()) => Ok(true),
        Err(std::fs::TryLockError::WouldBlock) => Ok(false),
        Err(std::fs::TryLockError::Error(error)) => Err(error),
    }
}

impl File for std::fs::File {
    fn len(&self) -> io::Result<u64> {
        self.metadata().map(|metadata| metadata.len())
    }

    fn read_at(&self, offset: u64, out: &mut [u8]) -> io::Result<()> {
        std::os::unix::fs::FileExt::read_exact_at(self, out, offset)
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        std::os::unix::fs::FileExt::write_all_at(self, bytes, offset)
    }

    fn set_len(&self, len: u64) -> io::Result<()> {
        Self::set_len(self, len)
    }

    fn sync(&self) -> io::Result<()> {
        self.sync_data()
    }

    fn try_lock(&self) -> io::Result<bool> {
        is_taken(Self::try_lock(self))
    }

    fn unlock(&self) -> io::Result<()> {
        Self::unlock(self)
    }

    fn is_at(&self, path: &Path) -> io::Result<bool> {
        let this = self.metadata()?;
        let there = std::fs::metadata(path)?;
        Ok(this.dev() == there.dev() && this.ino() == there.ino())
    }
}

impl Dir for std::fs::File {
    fn sync(&self) -> io::Result<()> {
        self.sync_all()
    }
}

impl FileSystem for OsFileSystem {
    fn free_bytes(&self, dir: &Path) -> io::Result<u64> {
        let disk = rustix::fs::statvfs(dir)?;
        // Some network and virtual file systems report no size at all.
        if disk.f_blocks == 0 {
            return Ok(u64::MAX);
        }
        Ok(disk.f_bavail.saturating_mul(disk.f_frsize))
    }

    fn resolve(&self, path: &Path) -> io::Result<PathBuf> {
        std::fs::canonicalize(path)
    }

    fn open(&self, path: &Path, mode: OpenMode) -> io::Result<Box<dyn File>> {
        let file = std::fs::OpenOptions::new()
            .read(true)
            .write(true)
            .create(mode == OpenMode::Create)
            .truncate(false)
            .open(path)?;
        Ok(Box::new(file))
    }

    fn list(&self, dir: &Path) -> io::Result<Vec<String>> {
        let mut names = Vec::new();
        for entry in std::fs::read_dir(dir)? {
            names.push(entry?.file_name().to_string_lossy().into_owned());
        }
        Ok(names)
    }

    fn create_dir(&self, dir: &Path) -> io::Result<()> {
        std::fs::create_dir(dir)
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        std::fs::rename(from, to)
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        if path.is_dir() {
            std::fs::remove_dir_all(path)
        } else {
            std::fs::remove_file(path)
        }
    }

    fn open_dir(&self, dir: &Path) -> io::Result<Box<dyn Dir>> {
        Ok(Box::new(std::fs::File::open(dir)?))
    }
}

/// A [`FileSystem`] whose errors say what was being done, and to which path.
#[derive(Clone)]
pub(crate) struct Disk(pub(crate) Arc<dyn FileSystem>);

/// A [`File`] whose errors say what was being done, and to which path.
pub(crate) struct NamedFile {
    pub(crate) file: Box<dyn File>,
    pub(crate) path: PathBuf,
}

/// The directory that holds `path`.
pub(super) fn parent(path: &Path) -> &Path {
    path.parent()
        .filter(|parent| !parent.as_os_str().is_empty())
        .unwrap_or(Path::new("."))
}

impl Disk {
    pub(crate) fn free_bytes(&self, dir: &Path) -> Result<u64> {
        self.0
            .free_bytes(dir)
            .map_err(|cause| Error::io("find the free space in", dir, cause))
    }

    /// The place that `path` names now, whatever later becomes of the working directory or of links
    /// on the way.
    pub(crate) fn resolve(&self, path: &Path) -> Result<PathBuf> {
        self.0
            .resolve(path)
            .map_err(|cause| Error::io("find", path, cause))
    }

    pub(crate) fn open(&self, path: &Path, mode: OpenMode) -> Result<NamedFile> {
        match self.0.open(path, mode) {
            Ok(file) => Ok(NamedFile {
                file,
                path: path.to_owned(),
            }),
            Err(cause) if mode == OpenMode::Existing && cause.kind() == io::ErrorKind::NotFound => {
                Err(Error::damaged(path, None, "it is missing"))
            }
            Err(cause) => Err(Error::io("open", path, cause)),
        }
    }

    pub(crate) fn read(&self, path: &Path) -> Result<Vec<u8>> {
        let file = self.open(path, OpenMode::Existing)?;
        let mut bytes = vec![0; file.len()? as usize];
        file.read_at(0, &mut bytes)?;
        Ok(bytes)
    }

    /// The names in `dir`, sorted; none if it is missing.
    pub(crate) fn list(&self, dir: &Path) -> Result<Vec<String>> {
        let mut names = match self.0.list(dir) {
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => Vec::new(),
            listed => listed.map_err(|cause| Error::io("list", dir, cause))?,
        };
        names.sort();
        Ok(names)
    }

    /// Makes `dir` and its missing parents, durably.
    pub(crate) fn create_dir(&self, dir: &Path) -> Result<()> {
        match self.0.create_dir(dir) {
            Err(cause) if cause.kind() == io::ErrorKind::NotFound && parent(dir) != dir => {
                self.create_dir(parent(dir))?;
                self.0
                    .create_dir(dir)
                    .map_err(|cause| Error::io("create", dir, cause))?;
            }
            Err(cause) if cause.kind() != io::ErrorKind::AlreadyExists => {
                return Err(Error::io("create", dir, cause));
            }
            _ => {}
        }
        self.sync_dir(parent(dir))
    }

    fn open_dir(&self, dir: &Path) -> Result<Box<dyn Dir>> {
        self.0
            .open_dir(dir)
            .map_err(|cause| Error::io("open", dir, cause))
    }

    pub(crate) fn sync_dir(&self, dir: &Path) -> Result<()> {
        self.change_names(dir, || Ok(()))
    }

    /// Runs `change` and makes it durable. `dir` is opened first, so that no want of a descriptor
    /// can come between.
    fn change_names(&self, dir: &Path, change: impl FnOnce() -> Result<()>) -> Result<()> {
        let open = self.open_dir(dir)?;
        change()?;
        open.sync().map_err(|cause| Error::io("sync", dir, cause))
    }

    /// Fails unless the process could open `count` more files just now.
    pub(crate) fn check_descriptors(&self, dir: &Path, count: usize) -> Result<()> {
        let mut held_open = Vec::with_capacity(count);
        for _ in 0..count {
            held_open.push(self.open_dir(dir)?);
        }
        Ok(())
    }

    /// Renames within one directory, durably.
    pub(crate) fn rename(&self, from: &Path, to: &Path) -> Result<()> {
        self.change_names(parent(to), || {
            self.0
                .rename(from, to)
                .map_err(|cause| Error::io("rename", from, cause))
        })
    }

    /// Removes `path` durably, if it is there.
    pub(crate) fn remove(&self, path: &Path) -> Result<()> {
        self.change_names(parent(path), || match self.0.remove(path) {
            Err(cause) if cause.kind() != io::ErrorKind::NotFound => {
                Err(Error::io("remove", path, cause))
            }
            _ => Ok(()),
        })
    }

    /// Makes `path` hold `bytes`, durably, and returns it open. A crash leaves the old contents or
    /// the new.
    pub(crate) fn replace(&self, path: &Path, bytes: &[u8]) -> Result<NamedFile> {
        let temporary = self.open(&path.with_extension("tmp"), OpenMode::Create)?;
        temporary.set_len(0)?;
        temporary.write_at(0, bytes)?;
        temporary.sync()?;
        if let Err(cause) = self.rename(&temporary.path, path) {
            let _it_is_never_read = self.0.remove(&temporary.path);
            return Err(cause);
        }
        Ok(NamedFile {
            file: temporary.file,
            path: path.to_owned(),
        })
    }
}

impl NamedFile {
    pub(crate) fn len(&self) -> Result<u64> {
        self.file
            .len()
            .map_err(|cause| Error::io("read", &self.path, cause))
    }

    pub(crate) fn read_at(&self, offset: u64, out: &mut [u8]) -> Result<()> {
        self.file
            .read_at(offset, out)
            .map_err(|cause| Error::io("read", &self.path, cause))
    }

    pub(crate) fn write_at(&self, offset: u64, bytes: &[u8]) -> Result<()> {
        self.file
            .write_at(offset, bytes)
            .map_err(|cause| Error::io("write", &self.path, cause))
    }

    pub(crate) fn set_len(&self, len: u64) -> Result<()> {
        self.file
            .set_len(len)
            .map_err(|cause| Error::io("resize", &self.path, cause))
    }

    pub(crate) fn sync(&self) -> Result<()> {
        self.file
            .sync()
            .map_err(|cause| Error::io("sync", &self.path, cause))
    }
}
