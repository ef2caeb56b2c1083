//! Telling a process from the children that it forks.
//!
//! A child has the parent's memory and files, but none of its threads. Whatever it asked of them
//! would never be done, and a lock that one of them held would never be released.

use super::{Error, Result};
use std::sync::atomic::{AtomicU32, Ordering};

/// Relaxed: it changes only in a new child, before that has a second thread.
static FORKS: AtomicU32 = AtomicU32::new(0);

/// To be run in each child, straight after the fork.
pub(crate) extern "C" fn count_fork() {
    FORKS.fetch_add(1, Ordering::Relaxed);
}

/// The process that something was made in.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Process(u32);

impl Process {
    #[inline]
    pub(crate) fn current() -> Self {
        Self(FORKS.load(Ordering::Relaxed))
    }

    #[inline]
    pub(crate) fn is_current(self) -> bool {
        self == Self::current()
    }

    /// Refuses a call from a child of this process.
    #[inline]
    pub(crate) fn check(self) -> Result<()> {
        if self.is_current() {
            Ok(())
        } else {
            Err(Error::Forked)
        }
    }
}
