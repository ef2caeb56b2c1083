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
            let items = self.dormancy.awake_in(block);
            looked_at += items.len();
            let soonest = ReadGuard::scope(|guard| {
                let sweep = |item: ItemOrd| self.sweep_item(state, item, time, guard);
                Ok(items.into_iter().filter_map(sweep).min())
            })?;
            self.dormancy.finish_block(block, soonest);

            if looked_at >= SLICE {
                looked_at = 0;
                MutexGuard::bump(&mut writer);
            }
        }
        Ok(())
    }

    /// Makes the item dormant if it has expired by `time`, and otherwise returns when it will.
    fn sweep_item(
        &self,
        state: &State,
        item: ItemOrd,
        time: Timestamp,
        guard: &ReadGuard,
    ) -> Option<Timestamp> {
        let metadata = state.items.get_metadata(item, guard);
        let expires = metadata.as_ref()?.expires.get()?;
        if expires > time {
            return Some(expires);
        }

        self.dormancy.count_expired(item, expires);
        self.set_dormant(state, item, true);
        let awake = ItemVersion {
            header: state.items.header(item),
            metadata: metadata.as_deref(),
        };
        self.shift_in_timelines(state, item, Some(awake), None, guard);
        None
    }
}
