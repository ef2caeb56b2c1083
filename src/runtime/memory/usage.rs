//! Counting the memory in use.

use super::{MemoryBudget, jemalloc};
use crate::index::Indexes;
use crate::state::{State, Tier};

/// Eviction stops at this percentage of the budget, a little under where it starts.
const EVICTION_TARGET_PERCENT: usize = 76;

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
    /// The event ids since the last checkpoint, and the filters over those on disk.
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
        self.parts().map(|(_, bytes)| bytes).sum()
    }

    /// The name and the bytes of each part. Later releases may add others.
    pub fn parts(&self) -> impl Iterator<Item = (&'static str, usize)> + use<> {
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
        .into_iter()
    }

    pub(crate) fn share(&self) -> f64 {
        self.total() as f64 / self.budget as f64
    }

    pub(crate) fn level(&self) -> MemoryLevel {
        match self.share() {
            share if share > 0.95 => MemoryLevel::Full,
            share if share > 0.9 => MemoryLevel::Pressed,
            share if share > 0.8 => MemoryLevel::Evicting,
            _ => MemoryLevel::Roomy,
        }
    }

    pub(crate) fn evictable(&self) -> usize {
        self.signals + self.metadata + self.users + self.personal
    }

    /// What eviction should free.
    pub(crate) fn excess(&self) -> usize {
        self.total()
            .saturating_sub(self.budget / 100 * EVICTION_TARGET_PERCENT)
    }

    pub(crate) fn measure(
        budget: MemoryBudget,
        state: &State,
        indexes: &Indexes,
        queues: usize,
    ) -> Self {
        let layout = state.layout.load();
        let resident = |tier: &dyn Tier| tier.hot_bytes() + tier.spare_bytes();
        let directories: usize = state.all_tiers(&layout).map(Tier::fixed_bytes).sum();
        let cells = layout.tables.iter().map(|table| resident(&table.cells));
        let search_indexes = indexes
            .search_indexes()
            .into_iter()
            .map(|index| index.bytes());
        Self {
            budget: budget.0,
            ids: state.id_bytes() + state.store.directory_bytes() + directories,
            metadata: resident(state.items.tier()),
            users: resident(state.people.tier()),
            signals: cells.sum(),
            personal: state.personal.tiers().map(resident).sum(),
            dedup: state.event_ids.bytes(),
            indexes: indexes.bytes(),
            search: search_indexes.sum(),
            caches: budget.caches(),
            queues,
            allocator: jemalloc::allocated(),
        }
    }
}
