//! Telling a search index's passing failures from lasting ones.

use crate::model::{Error, Result};
use std::sync::atomic::{AtomicU32, Ordering};

/// After this many failures in a row, files that cannot be read count as lost.
const PATIENCE: u32 = 8;

/// How many steps in a row have failed. Relaxed: the index's lock orders the changes, and others only label results.
#[derive(Default)]
pub(super) struct Failures(AtomicU32);

impl Failures {
    pub(super) fn count(&self) -> u32 {
        self.0.load(Ordering::Relaxed)
    }

    /// Counts the outcome of a step, and passes it on.
    pub(super) fn note<T>(&self, outcome: Result<T>) -> Result<T> {
        let count = if outcome.is_ok() { 0 } else { self.count().saturating_add(1) };
        self.0.store(count, Ordering::Relaxed);
        outcome
    }

    /// The saved index that was `loaded`, or `None` if it must be made anew. An error says to try again.
    pub(super) fn unless_lost<T>(&self, loaded: Result<Option<T>>) -> Result<Option<T>> {
        match loaded {
            Err(cause @ Error::Io { .. }) if cause.is_shortage() || self.count() < PATIENCE => Err(cause),
            Err(cause) => {
                tracing::warn!(%cause, "rebuilding a search index");
                Ok(None)
            }
            found => found,
        }
    }
}
