//! For each node of the rank trees, the item in it that wins a tie.
//!
//! Without this, a top ten among a million equal scores would have to look at all of them.

use super::column::{FANOUT, LEVELS};
use crate::lockfree::Paged;
use crate::model::{ItemOrd, Ordinal};
use crate::state::{IdEntry, IdTable};
use std::sync::atomic::{AtomicU32, Ordering};

/// Each entry holds its winner's distance from its first item, so a new entry is right as zero.
///
/// Relaxed throughout: a stale winner misorders only ties with an unacknowledged item.
#[derive(Default)]
pub(crate) struct TieBreakTree([Paged<AtomicU32, 1024>; LEVELS - 1]);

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
            .and_then(|above_items| self.0[above_items].get(entry));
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

    fn set_winner(&self, level: usize, entry: u32, item: ItemOrd) {
        let distance = item.get() - first_item(level, entry);
        self.0[level - 1]
            .ensure(entry)
            .store(distance, Ordering::Relaxed);
    }

    /// Takes in a new item.
    pub(crate) fn add(&self, ids: &IdTable<ItemOrd>, item: ItemOrd) {
        let Some(added) = ids.entry(item) else { return };
        for level in 1..LEVELS {
            let entry = entry_above(level, item);
            let winner = ids.entry(self.winner(level, entry));
            if winner.is_some_and(|winner| winner.precedence(added).is_gt()) {
                return;
            }
            self.set_winner(level, entry, item);
        }
    }

    /// Takes in a change to an item's date.
    pub(crate) fn review(&self, ids: &IdTable<ItemOrd>, item: ItemOrd) {
        for level in 1..LEVELS {
            let entry = entry_above(level, item);
            let children =
                (0..FANOUT as u32).map(|lane| self.winner(level - 1, entry * FANOUT as u32 + lane));
            let existing = children.map_while(|child| Some((child, ids.entry(child)?)));
            let best = existing.max_by(|(_, a), (_, b)| a.precedence(b));
            if let Some((tie_winner, _)) = best {
                self.set_winner(level, entry, tie_winner);
            }
        }
    }
}
