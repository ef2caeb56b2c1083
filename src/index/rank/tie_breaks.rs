//! For each node of the rank trees, the item in it that wins a tie.
//!
//! Without this, a top ten among a million equal scores would have to look at all of them.

use super::Dormancy;
use super::column::{FANOUT, LEVELS};
use crate::lockfree::{Paged, prefetch};
use crate::model::{ItemOrd, Ordinal};
use crate::state::{IdEntry, IdTable};
use std::sync::atomic::{AtomicI64, AtomicU32, Ordering};

/// Relaxed throughout: a stale winner misorders only ties with an unacknowledged item.
#[derive(Default)]
pub(crate) struct TieBreakTree {
    /// Each winner's distance from its entry's first item, so a new entry is right as zero.
    distances: [Paged<AtomicU32, 1024>; LEVELS - 1],
    /// Each winner's [recency](IdEntry::recency), which settles most ties without a look at it.
    recencies: [Paged<AtomicI64, 512>; LEVELS - 1],
}

fn first_item(level: usize, entry: u32) -> u32 {
    entry << (level as u32 * FANOUT.ilog2())
}

/// The entry of `level` that `item` is under.
fn entry_above(level: usize, item: ItemOrd) -> u32 {
    item.get() >> (level as u32 * FANOUT.ilog2())
}

impl TieBreakTree {
    #[inline]
    fn winner(&self, level: usize, entry: u32) -> ItemOrd {
        let stored = level
            .checked_sub(1)
            .and_then(|above_items| self.distances[above_items].get(entry));
        let distance = stored.map_or(0, |distance| distance.load(Ordering::Relaxed));
        ItemOrd::new(first_item(level, entry) + distance)
    }

    /// The id and date of the item that wins a tie under an entry of `level`.
    #[inline]
    pub(crate) fn winning_id<'a>(
        &self,
        ids: &'a IdTable<ItemOrd>,
        level: u8,
        entry: u32,
    ) -> Option<&'a IdEntry> {
        ids.entry(self.winner(level.into(), entry))
    }

    /// Whether an item under an entry of `level`, which is above the items, wins a tie with
    /// `rival`.
    #[inline]
    pub(crate) fn beats(
        &self,
        ids: &IdTable<ItemOrd>,
        level: u8,
        entry: u32,
        rival: &IdEntry,
    ) -> bool {
        let stored = self.recencies[usize::from(level) - 1].get(entry);
        let recency = stored.map_or(0, |recency| recency.load(Ordering::Relaxed));
        if recency != rival.recency() {
            return recency > rival.recency();
        }
        self.winning_id(ids, level, entry)
            .is_none_or(|winner| winner.precedence(rival).is_gt())
    }

    /// Starts loading what [`Self::beats`] reads of the sixteen bottom nodes under `node`.
    #[inline]
    pub(crate) fn prefetch_children(&self, node: u32) {
        for lane in [0, FANOUT / 2, FANOUT - 1] {
            if let Some(recency) = self.recencies[0].get(node * FANOUT as u32 + lane as u32) {
                prefetch(recency);
            }
        }
    }

    pub(in crate::index) fn bytes(&self) -> usize {
        let distances: usize = self.distances.iter().map(Paged::bytes).sum();
        let recencies: usize = self.recencies.iter().map(Paged::bytes).sum();
        distances + recencies
    }

    fn set_winner(&self, level: usize, entry: u32, item: ItemOrd, id: &IdEntry) {
        let distance = item.get() - first_item(level, entry);
        self.distances[level - 1]
            .ensure(entry)
            .store(distance, Ordering::Relaxed);
        self.recencies[level - 1]
            .ensure(entry)
            .store(id.recency(), Ordering::Relaxed);
    }

    /// Takes in a new item, which is awake.
    pub(crate) fn add(&self, ids: &IdTable<ItemOrd>, item: ItemOrd, dormancy: &Dormancy) {
        let Some(added) = ids.entry(item) else { return };
        for level in 1..LEVELS {
            let entry = entry_above(level, item);
            let winner = self.winner(level, entry);
            let is_ahead = |winner: &IdEntry| winner.precedence(added).is_gt();
            if !dormancy.has(winner) && ids.entry(winner).is_some_and(is_ahead) {
                return;
            }
            self.set_winner(level, entry, item, added);
        }
    }

    /// Takes in a change to an item's date, id or dormancy. An item that is awake beats any that is
    /// not.
    pub(crate) fn review(&self, ids: &IdTable<ItemOrd>, item: ItemOrd, dormancy: &Dormancy) {
        for level in 1..LEVELS {
            let entry = entry_above(level, item);
            let children =
                (0..FANOUT as u32).map(|lane| self.winner(level - 1, entry * FANOUT as u32 + lane));
            let existing = children.map_while(|child| Some((child, ids.entry(child)?)));
            let best = existing.max_by(|(a, of_a), (b, of_b)| {
                let by_dormancy = dormancy.has(*b).cmp(&dormancy.has(*a));
                by_dormancy.then_with(|| of_a.precedence(of_b))
            });
            let Some((tie_winner, id)) = best else { return };
            // The levels above compare the same items as before, unless this one was or is among
            // them.
            let is_unchanged = tie_winner != item && tie_winner == self.winner(level, entry);
            self.set_winner(level, entry, tie_winner, id);
            if is_unchanged {
                return;
            }
        }
    }
}
