//! What is on disk: the log, and the checkpoint that lets it be trimmed. `specs/storage.md` has
//! the byte layouts and the crash argument.

mod backend;
mod catalogue;
mod directory;
mod fs;
mod header;
mod key;
mod ledger;
mod panic;
mod read_only;
#[cfg(test)]
mod simulated;
mod store;
mod wal;

pub(crate) use directory::Directory;
pub(crate) use fs::{Disk, OsFileSystem};
pub(crate) use header::{FORMAT_VERSION, Header};
pub(crate) use key::{PageKey, PageVersion, Table};
#[cfg(test)]
pub(crate) use simulated::{Fault, SimulatedFileSystem, SyncOf};
pub(crate) use store::{CheckpointStore, ChunkRevision, Gap, Salvaged, StoredChunk};
pub(crate) use wal::{RecordError, Wal};
