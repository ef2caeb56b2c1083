//! Backups, of an open database and of a closed one.

use super::Db;
use super::background::Pace;
use crate::model::Result;
use crate::runtime::MemoryBudget;
use crate::state::CheckpointTasks;
use crate::storage::{CheckpointStore, Directory, Wal};
use std::path::Path;

/// # Backup and export
impl Db {
    /// Copies the database into the new or empty directory `path`, while it goes on working.
    ///
    /// The copy has every write acknowledged before the call, and is a database like any other.
    /// It rebuilds its search indexes when first opened. An interrupted copy is never taken for
    /// one.
    pub fn backup(&self, path: impl AsRef<Path>) -> Result<()> {
        let engine = self.running()?;
        let disk = engine.config.disk.clone();
        let store = &engine.state.store;
        let copy = |directory: &Directory| {
            engine.barrier()?;
            let upkeep_lock = engine.lock_upkeep_for_erasures()?;
            // No other checkpoint may change the pages until they are copied.
            let mut lock = engine.checkpoint_lock.lock();
            // A checkpoint leaves out the counts of the items that are freed while it is written.
            // The log makes up for that, but the copy will have none.
            let eras = &engine.state.items.numbering.eras;
            loop {
                let era = eras.current();
                engine.checkpoint_with(&mut lock, CheckpointTasks::default(), Pace::FullSpeed)?;
                if eras.current() == era {
                    break;
                }
            }
            drop(upkeep_lock);
            store.copy_to(&create_store(directory, engine.config.budget)?)?;
            Wal::create(directory, store.commit().sequence.next())
        };
        Directory::create(disk, path.as_ref(), Some(engine.directory.id), copy).map(drop)
    }

    /// Copies the database at `path`, which is not open, into the new or empty directory `copy`.
    ///
    /// It only reads, so the database may be read-only, and one of an earlier format is not
    /// upgraded: the copy has that format too. Damage in what it reads is an error.
    pub fn backup_closed(path: impl AsRef<Path>, copy: impl AsRef<Path>) -> Result<()> {
        let config = Self::builder(&copy).config;
        let source = Directory::open_to_read(path.as_ref())?;
        let store = CheckpointStore::open(&source, config.budget.caches())?;
        store.load(|_, _| Ok(()))?;
        let fill = |directory: &Directory| {
            Wal::copy(&source, directory, store.commit().sequence)?;
            store.copy_to(&create_store(directory, config.budget)?)?;
            directory.keep_format_of(&source)
        };
        Directory::create(config.disk.clone(), copy.as_ref(), Some(source.id), fill).map(drop)
    }
}

/// Makes the store of a copy. That is only written, so it gets a small part of the caches.
fn create_store(directory: &Directory, budget: MemoryBudget) -> Result<CheckpointStore> {
    CheckpointStore::create(directory, budget.caches() / 4)
}
