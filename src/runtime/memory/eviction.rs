//! Moving entries between memory and the checkpoint, and giving free memory back.
//!
//! All of it works in slices, and releases the table's writer lock after each, so that writers go
//! on.

use crate::lockfree::{collect, collect_patiently, pin};
use crate::model::{ItemOrd, Ordinal, minute_of};
use crate::state::{Layout, ReadGuard, SignalCell, SignalTable, State, Sweep, Tier};
use parking_lot::MutexGuard;
use std::ops::Range;
use std::time::Duration;

/// Ordinals looked at under one hold of a writer lock.
const SLICE: u32 = 8192;
/// How long packing a table waits for the readers that still have its old slots.
const READER_TIMEOUT: Duration = Duration::from_secs(10);
/// Eviction first takes the entries that have not changed for this many checkpoints, and then
/// younger ones.
const IDLE_CHECKPOINTS: [u32; 4] = [64, 8, 1, 0];
/// A table is worth packing when its free slots take more than one part in this many.
const LOOSENESS: usize = 32;
/// Writers go on during packing, and may put a few entries near the end, so it is tried this often.
const PACKING_ROUNDS: usize = 3;

/// Whose lock guards a table.
#[derive(Clone, Copy)]
enum Owner {
    Learner,
    Writer,
}

/// A tiered table, with the way to lock it.
struct LockableTier<'a> {
    state: &'a State,
    owner: Owner,
    tier: &'a dyn Tier,
}

impl LockableTier<'_> {
    /// Runs `work` under the table's writer lock, and then lets a waiting writer have it.
    fn with_lock(&self, work: impl FnOnce(&dyn Tier)) {
        match self.owner {
            Owner::Learner => {
                let lock = self.state.personal.lock_writer();
                work(self.tier);
                MutexGuard::unlock_fair(lock);
            }
            Owner::Writer => {
                let lock = self.state.lock_writer();
                work(self.tier);
                MutexGuard::unlock_fair(lock);
            }
        }
    }

    /// Evicts `share` of the table's memory, from the entries unchanged since the generation
    /// `idle_since`. Returns the bytes freed.
    fn evict_share(&self, share: f64, idle_since: u32, between: &dyn Fn()) -> usize {
        let before = self.tier.hot_bytes();
        let target = before.saturating_sub((before as f64 * share).ceil() as usize);
        let sweep = Sweep {
            length: SLICE,
            idle_since,
        };
        // A sweep starts anywhere, so going round once may take a slice more.
        for _ in 0..=self.tier.ordinals() / SLICE + 1 {
            if self.tier.hot_bytes() <= target {
                break;
            }
            self.with_lock(|tier| tier.evict(sweep));
            collect();
            between();
        }
        before.saturating_sub(self.tier.hot_bytes())
    }

    /// Gives the table's free slots back to the system. Returns false if readers still hold the
    /// slots that were vacated, in which case moving entries would only take more.
    fn pack(&self, between: &dyn Fn()) -> bool {
        for round in 0..PACKING_ROUNDS {
            if self.tier.spare_bytes() <= self.tier.hot_bytes() / LOOSENESS {
                break;
            }
            // The first round moves nothing, since the free slots may be at the end already.
            if round > 0 {
                // Pinned throughout, or a slot that was moved out of could be freed and moved into.
                let _pinned = pin();
                for slice in slices(self.tier.ordinals()) {
                    self.with_lock(|tier| attempt(|guard| tier.pack(slice, guard)));
                    between();
                }
            }
            if !collect_patiently(READER_TIMEOUT) {
                return false;
            }
            self.with_lock(|tier| tier.shrink());
        }
        true
    }
}

fn tiers<'a>(state: &'a State, layout: &'a Layout) -> impl Iterator<Item = LockableTier<'a>> {
    let owned_by = move |owner: Owner| move |tier| LockableTier { state, owner, tier };
    let learners = state.personal.tiers().map(owned_by(Owner::Learner));
    let writers = state.tiers(&layout.tables).map(owned_by(Owner::Writer));
    learners.chain(writers)
}

/// The ordinals below `end`, a slice at a time.
fn slices(end: u32) -> impl Iterator<Item = Range<u32>> {
    let starts = (0..end).step_by(SLICE as usize);
    starts.map(|start| start..start.saturating_add(SLICE))
}

/// Runs housekeeping that leaves an entry as it was if it cannot read or move it.
fn attempt(work: impl FnOnce(&ReadGuard)) {
    let outcome = ReadGuard::scope(|guard| {
        work(guard);
        Ok(())
    });
    if let Err(cause) = outcome {
        tracing::warn!(%cause, "an entry stays where it is");
    }
}

/// Evicts about `excess` bytes of the entries that the checkpoint has, the longest unchanged first.
/// Calls `between` after each slice, and returns what is still to be freed.
pub(crate) fn evict(state: &State, mut excess: usize, between: impl Fn()) -> usize {
    let committed = state.store.commit().generation;
    // Free slots can be given back for nothing, unless a reader that goes on and on keeps
    // everything in place.
    let Some(freed) = pack_all(state, &between) else {
        return excess;
    };
    excess = excess.saturating_sub(freed);
    for idle in IDLE_CHECKPOINTS
        .into_iter()
        .filter(|&idle| idle < committed)
    {
        if excess == 0 {
            break;
        }
        let layout = state.layout.load_full();
        let hot_bytes: usize = state.all_tiers(&layout).map(Tier::hot_bytes).sum();
        // Every table gives up the same share, so that none is emptied for the others.
        let share = excess as f64 / hot_bytes.max(1) as f64;
        for table in tiers(state, &layout) {
            let freed = table.evict_share(share, committed - idle, &between);
            excess = excess.saturating_sub(freed);
        }
    }
    pack_all(state, &between);
    excess
}

/// Gives tables' free slots back to the system, so that any other table can have the room, and
/// returns the bytes. `None` if a pinned thread was waited for in vain.
fn pack_all(state: &State, between: &dyn Fn()) -> Option<usize> {
    let layout = state.layout.load_full();
    let mut freed = 0;
    for table in tiers(state, &layout) {
        let before = table.tier.spare_bytes();
        if !table.pack(between) {
            return None;
        }
        freed += before.saturating_sub(table.tier.spare_bytes());
    }
    Some(freed)
}

/// Promotes the cold entries that queries have read lately.
pub(crate) fn promote(state: &State) {
    let layout = state.layout.load_full();
    for table in tiers(state, &layout).filter(|table| table.tier.is_wanted()) {
        table.with_lock(|tier| attempt(|guard| tier.promote_wanted(guard)));
    }
}

/// Frees the buckets of items whose last signal is beyond every window.
pub(crate) fn expire_buckets(state: &State) {
    let Some(minute) = state.latest().map(minute_of) else {
        return;
    };
    for table in &state.layout.load_full().tables {
        for slice in slices(table.cells.end()) {
            let expired = || {
                ItemOrd::range(slice.clone())
                    .filter(|&item| has_expired_buckets(table, item, minute))
            };
            // Most slices have none, and then no writer is held up.
            if expired().next().is_none() {
                continue;
            }
            let _lock = state.lock_writer();
            attempt(|guard| {
                for item in expired() {
                    table
                        .cells
                        .update(item, guard, SignalCell::default, |cell| {
                            cell.expire_buckets(minute, guard);
                        });
                }
            });
        }
    }
}

fn has_expired_buckets(table: &SignalTable, item: ItemOrd, minute: i64) -> bool {
    let guard = &pin();
    let mut has_expired = false;
    table.cells.peek(item, guard, |cell| {
        has_expired = cell.has_expired_buckets(minute, guard);
    });
    has_expired
}
