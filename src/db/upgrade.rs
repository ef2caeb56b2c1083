//! Bringing the files of an earlier format, or of a repair, up to date before the log is replayed.

use super::config::Config;
use crate::index::Indexes;
use crate::model::{Error, Result};
use crate::state::{CheckpointTasks, State};
use crate::storage::{Directory, Table, Wal};
use std::io::ErrorKind;

/// The events by user and by time take up to about this many times the room of those by item.
const HISTORY_GROWTH: u64 = 3;
/// For a new segment of the log, and the listing.
const SPARE_BYTES: u64 = 48 << 20;

/// Completes the tables of the history. Each step is a checkpoint, so after a crash the next
/// opening goes on from the last one. The learner's thread must be running.
pub(super) fn refile_history(state: &State, directory: &Directory, config: &Config) -> Result<()> {
    if !state.history.needs_refiling() {
        return Ok(());
    }
    let commit = state.store.commit();
    if commit.version == 1 {
        // A database that is refused must keep its format.
        Wal::verify_after(directory, commit.sequence)?;
        check_space(state, directory)?;
    }
    directory.upgrade()?;
    while state.history.needs_refiling() {
        state.history.refile_some(config.budget.refiling())?;
        let cut = state.cut(&mut state.lock_writer(), CheckpointTasks::default())?;
        state.write_checkpoint(&cut, &mut |_| ())?;
    }
    Ok(())
}

/// Refuses an upgrade that might fill the disk, while the last release can still open the database.
fn check_space(state: &State, directory: &Directory) -> Result<()> {
    let store = &state.store;
    let mut new_tables = 0;
    let mut next = Table::History.page(0).at(0);
    while let batch @ [.., last] =
        &store.chunks(next..=Table::History.end().at(u32::MAX), 1 << 20)?[..]
    {
        let bytes: usize = batch.iter().map(|chunk| chunk.bytes().len()).sum();
        new_tables += HISTORY_GROWTH * bytes as u64;
        next = last.version.next();
    }
    // A compaction copies the ledger, and converting the vector index copies that.
    let copies = store.ledger_bytes()? + new_tables + Indexes::saved_bytes(directory) as u64;
    let needed = new_tables + copies + SPARE_BYTES;
    let free = directory.disk.free_bytes(&directory.path)?;
    if free >= needed {
        return Ok(());
    }
    let problem = format!(
        "that may need {} MiB of disk, and {} MiB are free; make room and open it again. Nothing has been changed",
        needed.div_ceil(1 << 20),
        free >> 20
    );
    let cause = std::io::Error::new(ErrorKind::StorageFull, problem);
    Err(Error::io("upgrade", &directory.path, cause))
}
