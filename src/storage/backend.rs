//! redb's view of its file.
//!
//! redb writes while it opens a file. Those writes are held in memory until the first checkpoint,
//! so a database that is refused, verified or only read keeps its catalogue byte for byte.

use super::fs::File;
use parking_lot::RwLock;
use redb::BackendError;
use std::io;
use std::sync::Arc;

enum Step {
    Write(u64, Vec<u8>),
    Resize(u64),
    Sync,
}

struct Held {
    steps: Vec<Step>,
    /// The file's length on disk, and as redb believes it to be.
    on_disk: u64,
    len: u64,
}

#[derive(Clone)]
pub(super) struct RedbBackend(Arc<Shared>);

type Shared = (Box<dyn File>, RwLock<Option<Held>>);

impl RedbBackend {
    pub(super) fn new(file: Box<dyn File>) -> io::Result<Self> {
        let len = file.len()?;
        Ok(Self(Arc::new((
            file,
            RwLock::new(Some(Held {
                steps: Vec::new(),
                on_disk: len,
                len,
            })),
        ))))
    }

    fn perform(&self, step: &Step) -> io::Result<()> {
        match step {
            Step::Write(offset, bytes) => self.0.0.write_at(*offset, bytes),
            Step::Resize(len) => self.0.0.set_len(*len),
            Step::Sync => self.0.0.sync(),
        }
    }

    /// Does what was held, in order, and holds nothing more. After an error it all stays held.
    pub(super) fn release(&self) -> io::Result<()> {
        let mut held = self.0.1.write();
        for step in held.iter().flat_map(|held| &held.steps) {
            self.perform(step)?;
        }
        *held = None;
        Ok(())
    }

    /// Holds the step that `make` gives, unless the file has been released.
    fn hold(&self, make: impl FnOnce() -> Step) -> bool {
        if self.0.1.read().is_none() {
            return false;
        }
        let mut held = self.0.1.write();
        let Some(held) = held.as_mut() else {
            return false;
        };
        let step = make();
        match &step {
            Step::Write(offset, bytes) => held.len = held.len.max(offset + bytes.len() as u64),
            Step::Resize(len) => held.len = *len,
            Step::Sync => {}
        }
        held.steps.push(step);
        true
    }
}

impl Held {
    fn read(&self, file: &dyn File, offset: u64, out: &mut [u8]) -> io::Result<()> {
        let end = offset
            .checked_add(out.len() as u64)
            .filter(|&end| end <= self.len)
            .ok_or(io::ErrorKind::UnexpectedEof)?;
        let within = |at: u64| (at.clamp(offset, end) - offset) as usize;
        let (stored, beyond) = out.split_at_mut(within(self.on_disk));
        beyond.fill(0);
        file.read_at(offset, stored)?;
        for step in &self.steps {
            match step {
                Step::Write(at, bytes) if *at < end && at + bytes.len() as u64 > offset => {
                    let target = &mut out[within(*at)..within(at + bytes.len() as u64)];
                    target.copy_from_slice(
                        &bytes[offset.saturating_sub(*at) as usize..][..target.len()],
                    );
                }
                Step::Resize(len) => out[within(*len)..].fill(0),
                Step::Write(..) | Step::Sync => {}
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
        self.0
            .1
            .read()
            .as_ref()
            .map_or_else(|| self.0.0.len(), |held| Ok(held.len))
            .map_err(BackendError::Io)
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        let mut attempt = || match &*self.0.1.read() {
            Some(held) => held.read(&*self.0.0, offset, out),
            None => self.0.0.read_at(offset, out),
        };
        // After one failed read redb refuses every other, so a passing failure must not reach it.
        attempt()
            .or_else(|_| attempt())
            .or_else(|_| attempt())
            .map_err(BackendError::Io)
    }

    fn set_len(&self, len: u64) -> Result<(), BackendError> {
        if self.hold(|| Step::Resize(len)) {
            Ok(())
        } else {
            self.0.0.set_len(len).map_err(BackendError::Io)
        }
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        if self.hold(|| Step::Sync) {
            Ok(())
        } else {
            self.0.0.sync().map_err(BackendError::Io)
        }
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        if self.hold(|| Step::Write(offset, data.to_vec())) {
            Ok(())
        } else {
            self.0.0.write_at(offset, data).map_err(BackendError::Io)
        }
    }
}
