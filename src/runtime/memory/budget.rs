//! The memory budget, and the shares of it that caches and queues get.

use crate::state::StateBounds;

/// The budget in bytes. Caches and queues get fixed shares; the state has the rest.
#[derive(Clone, Copy, Debug)]
pub(crate) struct MemoryBudget(pub(crate) usize);

const MIB: usize = 1 << 20;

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

    /// The caches of the stores and of cold pages.
    pub(crate) fn caches(self) -> usize {
        self.0 / 24
    }

    /// The records that are queued and not yet applied.
    pub(crate) fn write_queue(self) -> usize {
        (self.0 / 64).min(32 * MIB)
    }

    /// The log between checkpoints. Its events wait in memory, and recovery replays it.
    pub(crate) fn checkpoint(self) -> usize {
        (self.0 / 48).min(64 * MIB)
    }

    /// How many events the learner may be behind by. Catching up on one can bring in 7 KB of
    /// neighbours, or several times that for popular items, which are seldom cold.
    fn learner_queue(self) -> usize {
        const BUDGET_PER_EVENT: usize = 64 << 10;
        const FEWEST: usize = 64;
        const MOST: usize = 1 << 16;
        (self.0 / BUDGET_PER_EVENT).clamp(FEWEST, MOST)
    }

    pub(crate) fn for_state(self) -> StateBounds {
        StateBounds {
            learner_queue: self.learner_queue(),
            event_id_filters: self.0 / 8,
            deleted_id_filters: self.0 / 16,
        }
    }

    /// One step of refiling the history.
    pub(crate) fn refiling(self) -> usize {
        if cfg!(test) {
            16 << 10
        } else {
            (self.0 / 4).min(256 * MIB)
        }
    }

    /// How many events a relearning plays. Each can take a few hundred bytes until it ends.
    pub(crate) fn relearned_events(self) -> usize {
        const BUDGET_PER_EVENT: usize = 4 << 10;
        const MOST: usize = 1 << 20;
        (self.0 / BUDGET_PER_EVENT).clamp(1, MOST)
    }

    /// What warming may fill with hot entries, which leaves room for the indexes that queries
    /// build.
    pub(crate) fn at_open(self) -> usize {
        self.0 / 10 * 6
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
