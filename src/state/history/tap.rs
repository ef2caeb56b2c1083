//! The tap, through which a recount that runs beside the log hears of what it has not read.
//!
//! The recount reads the history a page at a time. From the moment that it takes a page, the writer
//! copies that page's new entries to the tap, so it meets every entry exactly once.

use super::chunk::{Filing, ITEMS_PER_PAGE, Threads};
use super::scan::UpTo;
use super::{Entry, Event, History, Unsaved};
use crate::model::{ItemOrd, Ordinal, Result, UserOrd};
use std::ops::ControlFlow;

/// A change that a recount must follow.
pub(crate) enum Tapped {
    Entry(Entry),
    /// The item has been deleted, or its ordinal has passed to a new one.
    Cleared(ItemOrd),
    /// The user has new attributes, or has been erased.
    Changed(UserOrd),
}

#[derive(Default)]
pub(super) struct Tap {
    /// The pages below this one have been taken.
    pages: u32,
    changes: Vec<Tapped>,
}

impl Tap {
    #[inline]
    fn follows(&self, item: ItemOrd) -> bool {
        item.get() / ITEMS_PER_PAGE < self.pages
    }

    #[inline]
    pub(super) fn note(&mut self, entry: &Entry) {
        if self.follows(entry.event.item) {
            self.changes.push(Tapped::Entry(*entry));
        }
    }
}

impl Unsaved {
    /// Passes on a change other than an entry, if a recount is running.
    pub(crate) fn tap(&mut self, change: Tapped) {
        let Some(tap) = &mut self.tap else { return };
        let is_followed = match change {
            Tapped::Cleared(item) => tap.follows(item),
            Tapped::Entry(_) | Tapped::Changed(_) => true,
        };
        if is_followed {
            tap.changes.push(change);
        }
    }
}

impl History {
    /// There is one tap, and no scrub may run while it is open.
    pub(crate) fn open_tap(&self) {
        self.unsaved.lock().tap = Some(Tap::default());
    }

    pub(crate) fn close_tap(&self) {
        self.unsaved.lock().tap = None;
    }

    /// Visits the events of the next page, and has the tap follow it. If the first `items` ordinals
    /// have no more pages, it returns false, and the tap follows every page from now on.
    pub(crate) fn take_page(
        &self,
        items: impl Fn() -> u32,
        mut visit: impl FnMut(&Event),
    ) -> Result<bool> {
        let mut unsaved = self.unsaved.lock();
        let Some(tap) = &mut unsaved.tap else {
            return Ok(false);
        };
        let number = tap.pages;
        if number >= items().div_ceil(ITEMS_PER_PAGE) {
            tap.pages = u32::MAX;
            return Ok(false);
        }
        tap.pages += 1;
        let mut snapshot = unsaved.snapshot(Filing::ByItem.page(number), Threads::All, UpTo::Now);
        drop(unsaved);
        // With no scrub to merge them, the chunks on disk stay as they are.
        self.add_stored(&mut snapshot, 0)?;
        self.events(&snapshot, |entry| {
            visit(&entry.event);
            ControlFlow::Continue(())
        })?;
        Ok(true)
    }

    /// Takes what the tap has gathered, less the entries that retention does not keep.
    pub(crate) fn drain_tap(&self) -> Vec<Tapped> {
        let mut unsaved = self.unsaved.lock();
        let retention = unsaved.retention;
        let tap = unsaved.tap.as_mut();
        let mut changes = tap
            .map(|tap| std::mem::take(&mut tap.changes))
            .unwrap_or_default();
        drop(unsaved);
        changes.retain(|change| match change {
            Tapped::Entry(entry) => retention.keeps(&entry.event),
            Tapped::Cleared(_) | Tapped::Changed(_) => true,
        });
        changes
    }
}
