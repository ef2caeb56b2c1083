//! Putting items to sleep once they have expired.

use super::{Indexes, ItemVersion};
use crate::model::{ItemOrd, Micros, Result, SECOND, Timestamp};
use crate::state::{ReadGuard, State};
use parking_lot::MutexGuard;

/// An item stays awake for this long after it expires, so that queries which are under way by then
/// seldom have to start again.
const GRACE: Micros = SECOND.times(5);
/// About how many items are looked at for each hold of the writer lock.
const SLICE: usize = 1024;

impl Indexes {
    /// Makes dormant the items that have expired by a little before `now`.
    pub(crate) fn sweep_expired(&self, state: &State, now: Timestamp) -> Result<()> {
        let time = now.minus(GRACE);
        if !self.dormancy.is_any_due(time) {
            return Ok(());
        }
        let mut writer = state.try_lock_writer()?;
        let mut looked_at = 0;
        for block in self.dormancy.due_blocks(state.items.ids.len(), time) {
            let items = self.dormancy.take_block(block);
            looked_at += items.len();
            let swept = ReadGuard::scope(|guard| {
                for item in items {
                    self.sweep_item(state, item, block, time, guard);
                }
                Ok(())
            });
            swept.inspect_err(|_| self.dormancy.look_again(block, time))?;
            if looked_at >= SLICE {
                looked_at = 0;
                MutexGuard::bump(&mut writer);
            }
        }
        Ok(())
    }

    fn sweep_item(
        &self,
        state: &State,
        item: ItemOrd,
        block: u32,
        time: Timestamp,
        guard: &ReadGuard,
    ) {
        let metadata = state.items.get_metadata(item, guard);
        let Some(expires) = metadata
            .as_ref()
            .and_then(|metadata| metadata.expires.get())
        else {
            return;
        };
        if expires > time {
            return self.dormancy.look_again(block, expires);
        }
        self.dormancy.count_expired(item, expires);
        self.set_dormant(state, item, true);
        let awake = ItemVersion {
            header: state.items.header(item),
            metadata: metadata.as_deref(),
        };
        self.shift_in_timelines(state, item, Some(awake), None, guard);
    }
}
