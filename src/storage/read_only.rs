//! Reading a database without writing to it, as on a read-only mount or another user's backup.

use super::fs::{Dir, File, FileSystem, OpenMode, OsFileSystem};
use std::io;
use std::path::{Path, PathBuf};

/// The system's files, opened for reading alone. Locks are shared, and there is nothing to sync.
pub(super) struct ReadOnlyFileSystem;

struct ReadOnlyFile(std::fs::File);

fn refuse<T>() -> io::Result<T> {
    Err(io::ErrorKind::ReadOnlyFilesystem.into())
}

impl FileSystem for ReadOnlyFileSystem {
    fn free_bytes(&self, _: &Path) -> io::Result<u64> {
        Ok(0)
    }

    fn resolve(&self, path: &Path) -> io::Result<PathBuf> {
        OsFileSystem.resolve(path)
    }

    fn open(&self, path: &Path, mode: OpenMode) -> io::Result<Box<dyn File>> {
        let file = match std::fs::File::open(path) {
            // Only the lock file is ever opened in this mode. Without it, a writer could start
            // meanwhile.
            Err(cause) if mode == OpenMode::Create && cause.kind() == io::ErrorKind::NotFound => {
                std::fs::File::create(path)?
            }
            opened => opened?,
        };
        Ok(Box::new(ReadOnlyFile(file)))
    }

    fn list(&self, dir: &Path) -> io::Result<Vec<String>> {
        OsFileSystem.list(dir)
    }

    fn create_dir(&self, _dir: &Path) -> io::Result<()> {
        refuse()
    }

    fn rename(&self, _from: &Path, _to: &Path) -> io::Result<()> {
        refuse()
    }

    fn remove(&self, _path: &Path) -> io::Result<()> {
        refuse()
    }

    fn open_dir(&self, _dir: &Path) -> io::Result<Box<dyn Dir>> {
        refuse()
    }
}

impl File for ReadOnlyFile {
    fn len(&self) -> io::Result<u64> {
        self.0.len()
    }

    fn read_at(&self, offset: u64, out: &mut [u8]) -> io::Result<()> {
        self.0.read_at(offset, out)
    }

    fn write_at(&self, _offset: u64, _bytes: &[u8]) -> io::Result<()> {
        refuse()
    }

    fn set_len(&self, _len: u64) -> io::Result<()> {
        refuse()
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }

    fn try_lock(&self) -> io::Result<bool> {
        super::fs::is_taken(self.0.try_lock_shared())
    }

    fn unlock(&self) -> io::Result<()> {
        self.0.unlock()
    }

    fn is_at(&self, path: &Path) -> io::Result<bool> {
        self.0.is_at(path)
    }
}
