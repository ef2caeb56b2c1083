//! For each node of the rank trees, the item in it that wins a tie.
//!
//! Without this, a top ten among a million equal scores would have to look at all of them.

use super::column::{FANOUT, LEVELS};
use crate::lockfree::Paged;
use crate::model::{ItemOrd, Ordinal};
use crate::state::{IdEntry, IdTable};
use std::sync::atomic::{AtomicU32, Ordering};

/// Each entry is its champion's distance from the node's first item, so a new node is right as
/// zero. Relaxed throughout: a stale champion misorders only ties with an unacknowledged item.
#[derive(Default)]
pub(crate) struct TieBreakTree([Paged<AtomicU32, 1024>; LEVELS - 1]);

fn first_item(level: usize, entry: u32) -> u32 {
    entry << (level as u32 * FANOUT.ilog2())
}

impl TieBreakTree {
    #[inline]
    fn item(&self, level: usize, entry: u32) -> ItemOrd {
        let distance = level
            .checked_sub(1)
            .and_then(|above| self.0[above].get(entry))
            .map_or(0, |distance| distance.load(Ordering::Relaxed));
        ItemOrd::new(first_item(level, entry) + distance)
    }

    /// The row of the champion of an entry of `level`.
    #[inline]
    pub(crate) fn entry<'a>(
        &self,
        ids: &'a IdTable<ItemOrd>,
        level: u8,
        entry: u32,
    ) -> Option<&'a IdEntry> {
        ids.entry(self.item(level.into(), entry))
    }

    fn set_winner(&self, level: usize, entry: u32, item: ItemOrd) {
        self.0[level - 1]
            .ensure(entry)
            .store(item.get() - first_item(level, entry), Ordering::Relaxed);
    }

    /// Takes in a new item.
    pub(crate) fn add(&self, ids: &IdTable<ItemOrd>, item: ItemOrd) {
        let Some(row) = ids.entry(item) else { return };
        for level in 1..LEVELS {
            let entry = item.get() >> (level as u32 * FANOUT.ilog2());
            if ids
                .entry(self.item(level, entry))
                .is_some_and(|tie_winner| tie_winner.precedence(row).is_gt())
            {
                return;
            }
            self.set_winner(level, entry, item);
        }
    }

    /// Takes in a change to an item's date.
    pub(crate) fn review(&self, ids: &IdTable<ItemOrd>, item: ItemOrd) {
        for level in 1..LEVELS {
            let entry = item.get() >> (level as u32 * FANOUT.ilog2());
            let children =
                (0..FANOUT as u32).map(|lane| self.item(level - 1, entry * FANOUT as u32 + lane));
            let best = children
                .map_while(|child| Some((child, ids.entry(child)?)))
                .max_by(|a, b| a.1.precedence(b.1));
            if let Some((tie_winner, _)) = best {
                self.set_winner(level, entry, tie_winner);
            }
        }
    }
}
