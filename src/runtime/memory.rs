//! The memory budget: how it is divided, how use is counted, and how room is made.

use crate::index::Indexes;
use crate::lockfree::{collect, collect_patiently, pin};
use crate::model::{ItemOrd, Ordinal, minute_of};
use crate::state::{ReadGuard, SignalCell, State, Sweep, Tier};
use parking_lot::MutexGuard;
use std::time::Duration;

/// Ordinals looked at under one hold of a gate.
const SLICE: u32 = 8192;
/// How long packing a table waits for the readers that still have its old slots.
const PATIENCE: Duration = Duration::from_secs(10);

/// Bytes in use, by the database's own count.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Memory {
    /// The budget.
    pub budget: usize,
    /// Ids and the directories that lead from them. These are never evicted.
    pub ids: usize,
    /// Scores and counts.
    pub signals: usize,
    /// Titles, creators and fields.
    pub metadata: usize,
    /// Users' attributes, edges and seen sets.
    pub users: usize,
    /// Tastes and co-engagement.
    pub personal: usize,
    /// Event ids in the dedup window.
    pub dedup: usize,
    /// Rank orders, filter bitmaps and timelines.
    pub indexes: usize,
    /// The text index's writer, and the vector index.
    pub search: usize,
    /// The full size of the caches of the catalogue, the ledger and cold entries.
    pub caches: usize,
    /// Writes that are queued, or waiting for a checkpoint.
    pub queues: usize,
    /// With the `jemalloc` feature, and jemalloc as the allocator: what the whole process has
    /// allocated from it. That includes the host's memory, so it does not count toward the budget.
    pub allocator: Option<usize>,
}

/// How full the budget is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum MemoryLevel {
    Roomy,
    /// Over 80%: idle entries are evicted.
    Evicting,
    /// Over 90%: writers wait while all that can be is saved and evicted.
    Pressed,
    /// Over 95%: if that did not help, new items and users are refused.
    Full,
}

impl Memory {
    /// The sum of the parts.
    pub fn total(&self) -> usize {
        self.parts().iter().map(|(_, bytes)| bytes).sum()
    }

    pub(crate) fn parts(&self) -> [(&'static str, usize); 10] {
        [
            ("ids", self.ids),
            ("signals", self.signals),
            ("metadata", self.metadata),
            ("users", self.users),
            ("personal", self.personal),
            ("dedup", self.dedup),
            ("indexes", self.indexes),
            ("search", self.search),
            ("caches", self.caches),
            ("queues", self.queues),
        ]
    }

    pub(crate) fn share(&self) -> f64 {
        self.total() as f64 / self.budget as f64
    }

    pub(crate) fn level(&self) -> MemoryLevel {
        [
            MemoryLevel::Roomy,
            MemoryLevel::Evicting,
            MemoryLevel::Pressed,
            MemoryLevel::Full,
        ][[0.8, 0.9, 0.95]
            .iter()
            .filter(|&&share| self.share() > share)
            .count()]
    }

    pub(crate) fn evictable(&self) -> usize {
        self.signals + self.metadata + self.users + self.personal
    }

    /// What eviction should free: down to a little under where it starts.
    pub(crate) fn excess(&self) -> usize {
        self.total().saturating_sub(self.budget / 100 * 76)
    }

    pub(crate) fn measure(
        budget: MemoryBudget,
        state: &State,
        indexes: &Indexes,
        queues: usize,
    ) -> Self {
        let layout = state.layout.load();
        let resident = |tier: &dyn Tier| tier.hot_bytes() + tier.spare_bytes();
        let mut hot = state.tiers(&layout.tables).map(resident);
        Self {
            budget: budget.0,
            ids: state.id_bytes()
                + state.store.directory_bytes()
                + state
                    .tiers(&layout.tables)
                    .chain(state.personal.tiers())
                    .map(Tier::fixed_bytes)
                    .sum::<usize>(),
            metadata: hot.next().unwrap_or(0),
            users: hot.next().unwrap_or(0),
            signals: hot.sum(),
            personal: state.personal.tiers().into_iter().map(resident).sum(),
            dedup: state.dedup.bytes(),
            indexes: indexes.bytes(),
            search: indexes
                .search_indexes()
                .into_iter()
                .map(|index| index.bytes())
                .sum(),
            caches: budget.caches(),
            queues,
            allocator: allocated(),
        }
    }
}

#[cfg(feature = "jemalloc")]
fn allocated() -> Option<usize> {
    use tikv_jemalloc_ctl::{epoch, stats};
    const PROBE_BYTES: usize = 64 << 20;
    static IN_USE: std::sync::OnceLock<bool> = std::sync::OnceLock::new();
    let read = || epoch::advance().and_then(|_| stats::allocated::read()).ok();
    // Its count can be read whether or not it is the allocator, so see if it takes in a block that
    // is never touched.
    let counts_ours = || {
        let _probe = std::hint::black_box(Vec::<u8>::with_capacity(PROBE_BYTES));
        read().is_some_and(|allocated| allocated >= PROBE_BYTES)
    };
    IN_USE.get_or_init(counts_ours).then(read)?
}

#[cfg(not(feature = "jemalloc"))]
fn allocated() -> Option<usize> {
    None
}

/// The budget in bytes. Caches and queues get fixed shares; the state has the rest.
#[derive(Clone, Copy, Debug)]
pub(crate) struct MemoryBudget(pub(crate) usize);

impl MemoryBudget {
    /// The default, where there is memory enough.
    const USUAL: u64 = 4 << 30;
    /// Under this, the text index's writer and the queues would leave no room for anything else.
    const SMALLEST: u64 = 128 << 20;

    /// More than any machine has, and small enough that arithmetic on it cannot overflow.
    pub(crate) const UNLIMITED: Self = Self(usize::MAX >> 24);

    /// The budget if none is given.
    pub(crate) fn for_this_machine() -> Self {
        Self::within(super::machine::memory_limit("/".as_ref()))
    }

    /// A third of the `limit` is left for the application, and for what the allocator holds beyond
    /// our count.
    fn within(limit: Option<u64>) -> Self {
        let bytes = limit
            .map_or(Self::USUAL, |limit| limit / 3 * 2)
            .clamp(Self::SMALLEST, Self::USUAL);
        Self(usize::try_from(bytes).unwrap_or(usize::MAX))
    }

    pub(crate) fn caches(self) -> usize {
        self.0 / 24
    }

    pub(crate) fn write_queue(self) -> usize {
        (self.0 / 64).min(32 << 20)
    }

    /// The log between checkpoints. Its events wait in memory, and recovery replays it.
    pub(crate) fn checkpoint(self) -> usize {
        (self.0 / 48).min(64 << 20)
    }

    /// Signals that the learner may be behind by. Catching up on one can bring in 12 KB of
    /// neighbours.
    pub(crate) fn learner_queue(self) -> usize {
        (self.0 / 65_536).clamp(64, 1 << 16)
    }

    pub(crate) fn dedup(self) -> usize {
        self.0 / 4
    }

    /// What opening may fill with hot entries, which leaves room for the indexes that queries
    /// build.
    pub(crate) fn at_open(self) -> usize {
        self.0 / 10 * 6
    }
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

/// Gives `visit` each table, with a way to run something under that table's gate.
fn each_tier(state: &State, mut visit: impl FnMut(&dyn Tier, &dyn Fn(&dyn Fn()))) {
    let layout = state.layout.load_full();
    for tier in state.personal.tiers() {
        visit(tier, &|work| {
            let gate = state.personal.lock_writer();
            work();
            MutexGuard::unlock_fair(gate);
        });
    }
    for tier in state.tiers(&layout.tables) {
        visit(tier, &|work| {
            let gate = state.lock_writer();
            work();
            MutexGuard::unlock_fair(gate);
        });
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
    for age in [64, 8, 1, 0].into_iter().filter(|&age| age < committed) {
        if excess == 0 {
            break;
        }
        let mut hot = 0;
        each_tier(state, |tier, _| hot += tier.hot_bytes());
        // Every table gives up the same share, so that none is emptied for the others.
        let share = excess as f64 / hot.max(1) as f64;
        each_tier(state, |tier, gated| {
            let before = tier.hot_bytes();
            let target = before.saturating_sub((before as f64 * share).ceil() as usize);
            for _ in (0..=tier.ordinals() / SLICE + 1).take_while(|_| tier.hot_bytes() > target) {
                gated(&|| {
                    tier.evict(Sweep {
                        length: SLICE,
                        idle_since: committed - age,
                    });
                });
                collect();
                between();
            }
            excess = excess.saturating_sub(before.saturating_sub(tier.hot_bytes()));
        });
    }
    pack_all(state, &between);
    excess
}

/// Whether a table has enough free slots to be worth packing.
fn is_loose(tier: &dyn Tier) -> bool {
    tier.spare_bytes() > tier.hot_bytes() / 32
}

/// Gives tables' free slots back to the system, so that any other table can have the room, and
/// returns the bytes. `None` if a pinned thread was waited for in vain.
fn pack_all(state: &State, between: &dyn Fn()) -> Option<usize> {
    let mut freed = Some(0);
    each_tier(state, |tier, gated| {
        let before = tier.spare_bytes();
        freed = freed
            .filter(|_| pack(tier, gated, between))
            .map(|freed| freed + before.saturating_sub(tier.spare_bytes()));
    });
    freed
}

/// False if the slots that were vacated could not be had, in which case moving entries would only
/// take more.
fn pack(tier: &dyn Tier, gated: &dyn Fn(&dyn Fn()), between: &dyn Fn()) -> bool {
    // Writers go on meanwhile, and may put a few entries near the end.
    for round in (0..3).take_while(|_| is_loose(tier)) {
        if round > 0 {
            // Pinned throughout, or a slot that was moved out of could be freed and moved into.
            let _pinned = pin();
            for first in (0..tier.ordinals()).step_by(SLICE as usize) {
                gated(&|| attempt(|guard| tier.pack(first..first.saturating_add(SLICE), guard)));
                between();
            }
        }
        if !collect_patiently(PATIENCE) {
            return false;
        }
        gated(&|| tier.shrink());
    }
    true
}

/// Promotes the cold entries that queries have read lately.
pub(crate) fn promote(state: &State) {
    each_tier(state, |tier, gated| {
        if tier.is_wanted() {
            gated(&|| attempt(|guard| tier.promote_wanted(guard)));
        }
    });
}

/// Frees the buckets of items whose last signal is beyond every window.
pub(crate) fn expire_buckets(state: &State) {
    let Some(minute) = state.latest().map(minute_of) else {
        return;
    };
    for table in &state.layout.load_full().tables {
        let has_expired = |&item: &ItemOrd| {
            let mut expired = false;
            let guard = &pin();
            table.cells.peek(item, guard, |cell| {
                expired = cell.has_expired_buckets(minute, guard);
            });
            expired
        };
        for first in (0..table.cells.end()).step_by(SLICE as usize) {
            if ItemOrd::range(first..first.saturating_add(SLICE)).any(|item| has_expired(&item)) {
                let _gate = state.lock_writer();
                attempt(|guard| {
                    for item in
                        ItemOrd::range(first..first.saturating_add(SLICE)).filter(has_expired)
                    {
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
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_default_budget_is_two_thirds_of_the_limit_between_its_bounds() {
        let mebibytes =
            |limit: Option<u64>| MemoryBudget::within(limit.map(|limit| limit << 20)).0 >> 20;
        let limits = [None, Some(65_536), Some(1024), Some(384), Some(64)];
        assert_eq!(limits.map(mebibytes), [4096, 4096, 682, 256, 128]);
    }
}
