//! Which pages of a table have changed, and how a checkpoint gets them while writers go on.
//!
//! A cut marks the changed pages as pending. The checkpoint encodes them one at a time. A writer
//! that is about to change a pending page encodes it first, so the checkpoint still gets the page
//! as it was at the cut.

use crate::lockfree::Paged;
use parking_lot::Mutex;
use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU32, Ordering};

/// What became of the cut before this one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum LastCut {
    Committed,
    /// Its checkpoint was given up, so this cut takes over its pages.
    Abandoned,
}

#[derive(Default)]
struct Pages {
    changed: Vec<u32>,
    /// Those that the last cut took.
    cut: Vec<u32>,
    /// Those that the checkpoint has yet to write, with the bytes of those that a writer got to
    /// first.
    pending: BTreeMap<u32, Option<Vec<u8>>>,
}

/// The pages of one table that have changed since the last checkpoint.
///
/// Accesses are relaxed. A page has one writer at a time, and the lock that it holds orders it
/// after both the earlier writers and the cut.
pub(crate) struct DirtyPages {
    /// The generation that changes made now will belong to.
    generation: AtomicU32,
    /// The generation in which each page last changed.
    last_changed: Paged<AtomicU32, 1024>,
    pages: Mutex<Pages>,
}

impl DirtyPages {
    pub(crate) fn new(generation: u32) -> Self {
        Self {
            generation: AtomicU32::new(generation),
            last_changed: Paged::default(),
            pages: Mutex::default(),
        }
    }

    #[inline]
    pub(crate) fn generation(&self) -> u32 {
        self.generation.load(Ordering::Relaxed)
    }

    /// Must come before every change to `page`.
    #[inline]
    pub(crate) fn touch(&self, page: u32, encode: impl FnOnce() -> Vec<u8>) {
        let changed_in = self.last_changed.ensure(page);
        if changed_in.load(Ordering::Relaxed) != self.generation() {
            self.touch_first(page, changed_in, encode);
        }
    }

    #[cold]
    fn touch_first(&self, page: u32, changed_in: &AtomicU32, encode: impl FnOnce() -> Vec<u8>) {
        let mut pages = self.pages.lock();
        if let Some(pending) = pages.pending.get_mut(&page) {
            pending.get_or_insert_with(encode);
        }
        pages.changed.push(page);
        changed_in.store(self.generation(), Ordering::Relaxed);
    }

    /// The pages whose version on disk may be out of date.
    pub(crate) fn unsaved(&self) -> Vec<u32> {
        let pages = self.pages.lock();
        [&pages.cut[..], &pages.changed].concat()
    }

    /// Has the changes so far belong to a later `generation`, in a table that no cut has seen.
    pub(crate) fn skip_to(&self, generation: u32) {
        self.generation.store(generation, Ordering::Relaxed);
    }

    /// Ends the generation. No writer may be running.
    pub(crate) fn cut(&self, last: LastCut) {
        let Pages {
            changed,
            cut,
            pending,
        } = &mut *self.pages.lock();
        if last == LastCut::Committed {
            cut.clear();
        }
        let pages = changed.drain(..).chain(cut.drain(..));
        *pending = pages.map(|page| (page, None)).collect();
        cut.extend(pending.keys());
        self.generation.fetch_add(1, Ordering::Relaxed);
    }

    /// The next pending page, in order, as it was at the cut.
    pub(crate) fn take(&self, encode: impl FnOnce(u32) -> Vec<u8>) -> Option<(u32, Vec<u8>)> {
        // Held while encoding, which keeps this page's writer in `touch`.
        let mut pages = self.pages.lock();
        let (page, bytes) = pages.pending.pop_first()?;
        Some((page, bytes.unwrap_or_else(|| encode(page))))
    }
}
