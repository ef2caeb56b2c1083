//! Dropping freed ordinals from the sets and lists that nothing else has changed in this era.
//!
//! It only gives their room back. What they mean is the same before and after.

use super::pages::{Entry, Tiered};
use super::{ReadGuard, State};
use crate::model::{Ordinal, Result};
use parking_lot::{Mutex, MutexGuard};

/// Entries that are looked at for each hold of a writer lock.
const SLICE: u32 = 512;

/// Has `clean` change each entry of `table` that `is_stale`, under the table's writer lock.
pub(super) fn sweep_table<T: Entry, W>(
    table: &Tiered<T>,
    writer: &Mutex<W>,
    is_stale: impl Fn(&T) -> bool,
    clean: impl Fn(T::Key, &T),
    between: &mut dyn FnMut() -> Result<()>,
) -> Result<()> {
    for first in (0..table.end()).step_by(SLICE as usize) {
        ReadGuard::scope(|guard| {
            let slice = T::Key::range(first..first.saturating_add(SLICE));
            let stale: Vec<T::Key> = slice
                .filter(|&key| table.inspect(key, guard, &is_stale) == Some(true))
                .collect();
            if !stale.is_empty() {
                let lock = writer.lock();
                for key in stale {
                    table.update_existing(key, guard, |entry| clean(key, entry));
                }
                MutexGuard::unlock_fair(lock);
            }
            Ok(())
        })?;
        between()?;
    }
    Ok(())
}

impl State {
    /// Sweeps users' sets, tastes and neighbour lists. `between` is called after each slice.
    pub(crate) fn sweep(&self, between: &mut dyn FnMut() -> Result<()>) -> Result<()> {
        let eras = &*self.items.numbering.eras;
        sweep_table(
            &self.people.users,
            &self.writer,
            |user| user.read().has_freed_items(eras),
            |_, user| user.write().drop_freed_items(eras),
            between,
        )?;
        self.personal.sweep(between)
    }
}
