//! Keeping state in step with checkpoint pages: which changed, and which live only on disk.

mod tiered;
mod tracker;

pub(crate) use tiered::{Entry, Sweep, Tier, Tiered};
pub(crate) use tracker::Tracker;

use crate::model::{Error, Result};
use crate::storage::Store;
use std::sync::OnceLock;

/// What stands behind every table.
pub(crate) struct Backing {
    pub(crate) store: Store,
    /// The first failure to read a cold entry. That entry was taken as absent, so from then on
    /// no answer can be trusted, and every caller that checks gets this error instead.
    fault: OnceLock<Error>,
}

impl Backing {
    pub(crate) fn new(store: Store) -> Self {
        Self { store, fault: OnceLock::new() }
    }

    /// The value, or `None` with the error kept for [`Self::check`].
    pub(crate) fn latch<T>(&self, result: Result<T>) -> Option<T> {
        result.map_err(|error| self.fault.get_or_init(|| error)).ok()
    }

    /// Must pass before anything computed from the tables is returned or stored.
    #[inline]
    pub(crate) fn check(&self) -> Result<()> {
        self.fault.get().map_or(Ok(()), |error| Err(error.clone()))
    }
}
