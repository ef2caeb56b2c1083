//! Telling a search index's passing failures from lasting ones.

use crate::model::{Error, Result};
use std::sync::atomic::{AtomicU32, Ordering};

/// After this many failures in the background, which pauses between them, files that cannot be read
/// count as lost.
const MAX_LASTING_FAILURES: u32 = 8;

/// Who asked for a step.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Requester {
    Background,
    /// Someone who waits for it, and may ask again at once.
    Caller,
}

/// Failures since the last step that succeeded. Relaxed: the index's lock orders the changes, and
/// others only label results.
#[derive(Default)]
pub(super) struct Failures {
    all: AtomicU32,
    /// Those that count against [`MAX_LASTING_FAILURES`].
    lasting: AtomicU32,
}

impl Failures {
    pub(super) fn count(&self) -> u32 {
        self.all.load(Ordering::Relaxed)
    }

    /// Counts the outcome of a step, and passes it on.
    pub(super) fn note<T>(&self, requester: Requester, outcome: Result<T>) -> Result<T> {
        match &outcome {
            Ok(_) => {
                self.all.store(0, Ordering::Relaxed);
                self.lasting.store(0, Ordering::Relaxed);
            }
            Err(cause) => {
                add_one(&self.all);
                if requester == Requester::Background && !cause.is_shortage() {
                    add_one(&self.lasting);
                }
            }
        }
        outcome
    }

    /// The saved index that was `loaded`, or `None` if it must be made anew. An error says to try
    /// again.
    pub(super) fn unless_lost<T>(&self, loaded: Result<Option<T>>) -> Result<Option<T>> {
        let is_patient = self.lasting.load(Ordering::Relaxed) < MAX_LASTING_FAILURES;
        match loaded {
            Err(cause @ Error::Io { .. }) if cause.is_shortage() || is_patient => Err(cause),
            Err(cause) => {
                tracing::warn!(%cause, "rebuilding a search index");
                Ok(None)
            }
            found => found,
        }
    }
}

fn add_one(counter: &AtomicU32) {
    let count = counter.load(Ordering::Relaxed);
    counter.store(count.saturating_add(1), Ordering::Relaxed);
}
