//! What is on disk: the log, and the checkpoint that lets it be trimmed. `specs/storage.md` has
//! the byte layouts and the crash argument.

mod backend;
mod catalogue;
mod directory;
mod fs;
mod header;
mod key;
mod ledger;
mod read_only;
mod salvage;
#[cfg(test)]
mod simulated;
mod store;
mod wal;

pub(crate) use directory::Directory;
pub(crate) use fs::{Disk, OsFileSystem};
pub(crate) use header::{FORMAT_VERSION, Header};
pub(crate) use key::{PageKey, Table};
pub(crate) use salvage::{Gap, salvage};
#[cfg(test)]
pub(crate) use simulated::{Fault, SimulatedFileSystem};
pub(crate) use store::CheckpointStore;
pub(crate) use wal::Wal;
