//! The latest edits of live items, for queries that overlap them.
//!
//! A query reads an index in several steps, such as one bitmap for each value of an `in` list. An
//! item that moves from a part not yet read to a part already read would be in none of them. So the
//! query notes an [`EditPosition`] first, and afterwards looks at the items edited since.

use crate::model::ItemOrd;
use parking_lot::Mutex;
use std::collections::VecDeque;
use std::sync::atomic::{AtomicU64, Ordering};

/// How many edits are remembered.
const REMEMBERED: usize = if cfg!(test) { 8 } else { 4096 };

/// A place in the sequence of edits.
#[derive(Clone, Copy)]
pub(crate) struct EditPosition(u64);

/// Says that more edits were made since a mark than are remembered.
pub(crate) struct TooManyEdits;

#[derive(Default)]
pub(crate) struct EditLog {
    /// The items of the latest edits, oldest first.
    items: Mutex<VecDeque<ItemOrd>>,
    /// Changed under the lock on `items`. Relaxed: it rises before an index changes, and whoever
    /// sees that change has acquired it through the index's own lock or pointers.
    begun: AtomicU64,
    finished: AtomicU64,
}

impl EditLog {
    /// Runs `change`, which moves `item` within the indexes. It needs the writer lock.
    pub(super) fn record(&self, item: ItemOrd, change: impl FnOnce()) {
        let mut items = self.items.lock();
        if items.len() == REMEMBERED {
            items.pop_front();
        }
        items.push_back(item);
        let number = self.begun.fetch_add(1, Ordering::Relaxed) + 1;
        drop(items);
        change();
        // Release: publishes the change to a query whose mark is past it.
        self.finished.store(number, Ordering::Release);
    }

    /// The place before every edit that the indexes may not yet show in full.
    #[inline]
    pub(crate) fn mark(&self) -> EditPosition {
        // Acquire: pairs with `record`.
        EditPosition(self.finished.load(Ordering::Acquire))
    }

    /// The items edited since `mark`, which is then moved past them.
    #[inline]
    pub(crate) fn since(&self, mark: &mut EditPosition) -> Result<Vec<ItemOrd>, TooManyEdits> {
        if self.begun.load(Ordering::Relaxed) == mark.0 {
            return Ok(Vec::new());
        }
        let items = self.items.lock();
        let begun = self.begun.load(Ordering::Relaxed);
        let count = (begun - mark.0) as usize;
        let first = items.len().checked_sub(count).ok_or(TooManyEdits)?;
        *mark = EditPosition(begun);
        Ok(items.range(first..).copied().collect())
    }
}
