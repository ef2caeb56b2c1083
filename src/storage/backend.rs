//! redb's view of its file.
//!
//! redb writes while it opens a file. Those writes are held in memory until the first checkpoint,
//! so a database that is refused, verified or only read keeps its catalogue byte for byte.

use super::fs::File;
use parking_lot::RwLock;
use redb::BackendError;
use std::io;
use std::sync::Arc;

/// After one failed read redb refuses every other, so a read is tried this many times before redb
/// hears that it failed.
const READ_ATTEMPTS: usize = 3;

/// A change that redb makes to its file.
enum Operation {
    Write(u64, Vec<u8>),
    Resize(u64),
    Sync,
}

/// The changes that have not reached the file yet.
struct Deferred {
    operations: Vec<Operation>,
    /// The file's length on disk.
    on_disk: u64,
    /// The file's length as redb believes it to be.
    len: u64,
}

#[derive(Clone)]
pub(super) struct RedbBackend(Arc<Shared>);

struct Shared {
    file: Box<dyn File>,
    /// `None` once changes go straight to the file.
    deferred: RwLock<Option<Deferred>>,
}

impl RedbBackend {
    pub(super) fn new(file: Box<dyn File>) -> io::Result<Self> {
        let len = file.len()?;
        let deferred = Deferred {
            operations: Vec::new(),
            on_disk: len,
            len,
        };
        Ok(Self(Arc::new(Shared {
            file,
            deferred: RwLock::new(Some(deferred)),
        })))
    }

    /// Makes the deferred changes in order, and defers no more. After an error they all stay
    /// deferred.
    pub(super) fn release(&self) -> io::Result<()> {
        let file = &self.0.file;
        let mut deferred = self.0.deferred.write();
        for operation in deferred.iter().flat_map(|deferred| &deferred.operations) {
            match operation {
                Operation::Write(offset, bytes) => file.write_at(*offset, bytes)?,
                Operation::Resize(len) => file.set_len(*len)?,
                Operation::Sync => file.sync()?,
            }
        }
        *deferred = None;
        Ok(())
    }

    /// Defers the operation that `make` gives. Returns false if the file has been released.
    fn try_defer(&self, make: impl FnOnce() -> Operation) -> bool {
        if self.0.deferred.read().is_none() {
            return false;
        }
        let mut deferred = self.0.deferred.write();
        let Some(deferred) = deferred.as_mut() else {
            return false;
        };
        let operation = make();
        match &operation {
            Operation::Write(offset, bytes) => {
                deferred.len = deferred.len.max(offset + bytes.len() as u64);
            }
            Operation::Resize(len) => deferred.len = *len,
            Operation::Sync => {}
        }
        deferred.operations.push(operation);
        true
    }

    fn read_once(&self, offset: u64, out: &mut [u8]) -> io::Result<()> {
        match &*self.0.deferred.read() {
            Some(deferred) => deferred.read(&*self.0.file, offset, out),
            None => self.0.file.read_at(offset, out),
        }
    }
}

impl Deferred {
    /// Reads the file as it would be with the deferred changes made.
    fn read(&self, file: &dyn File, offset: u64, out: &mut [u8]) -> io::Result<()> {
        let end = offset
            .checked_add(out.len() as u64)
            .filter(|&end| end <= self.len)
            .ok_or(io::ErrorKind::UnexpectedEof)?;
        let within = |at: u64| (at.clamp(offset, end) - offset) as usize;
        let (stored, beyond) = out.split_at_mut(within(self.on_disk));
        beyond.fill(0);
        file.read_at(offset, stored)?;
        for step in &self.operations {
            match step {
                Operation::Write(at, bytes) if *at < end && at + bytes.len() as u64 > offset => {
                    let target = &mut out[within(*at)..within(at + bytes.len() as u64)];
                    let skipped = offset.saturating_sub(*at) as usize;
                    target.copy_from_slice(&bytes[skipped..skipped + target.len()]);
                }
                Operation::Resize(len) => out[within(*len)..].fill(0),
                Operation::Write(..) | Operation::Sync => {}
            }
        }
        Ok(())
    }
}

impl std::fmt::Debug for RedbBackend {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.write_str("Backend")
    }
}

impl redb::StorageBackend for RedbBackend {
    fn len(&self) -> Result<u64, BackendError> {
        match &*self.0.deferred.read() {
            Some(deferred) => Ok(deferred.len),
            None => self.0.file.len().map_err(BackendError::Io),
        }
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        for _ in 1..READ_ATTEMPTS {
            if self.read_once(offset, out).is_ok() {
                return Ok(());
            }
        }
        self.read_once(offset, out).map_err(BackendError::Io)
    }

    fn set_len(&self, len: u64) -> Result<(), BackendError> {
        if self.try_defer(|| Operation::Resize(len)) {
            return Ok(());
        }
        self.0.file.set_len(len).map_err(BackendError::Io)
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        if self.try_defer(|| Operation::Sync) {
            return Ok(());
        }
        self.0.file.sync().map_err(BackendError::Io)
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        if self.try_defer(|| Operation::Write(offset, data.to_vec())) {
            return Ok(());
        }
        self.0.file.write_at(offset, data).map_err(BackendError::Io)
    }
}
