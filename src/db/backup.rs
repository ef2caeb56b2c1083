//! Online backup.

use super::Db;
use crate::model::Result;
use crate::state::Chores;
use crate::storage::{Directory, Store, Wal};
use std::path::Path;

/// # Backup and export
impl Db {
    /// Copies the database into the new or empty directory `path`, while it goes on working.
    ///
    /// The copy has every write acknowledged before the call, and is a database like any other.
    /// It rebuilds its search indexes when first opened. An interrupted copy is never taken for one.
    pub fn backup(&self, path: impl AsRef<Path>) -> Result<()> {
        let engine = self.running()?;
        let (disk, store) = (engine.config.disk.clone(), &engine.state.store);
        let copy = |directory: &Directory| {
            engine.barrier()?;
            // No other checkpoint may change the pages until they are copied.
            let mut checkpoints = engine.checkpointing.lock();
            engine.checkpoint_with(&mut checkpoints, Chores::default(), false)?;
            store.copy_to(&Store::open(directory, true, engine.config.budget.caches() / 4)?)?;
            Wal::create(directory, store.commit().sequence + 1)
        };
        Directory::create(disk, path.as_ref(), Some(engine.directory.id), copy).map(drop)
    }
}
