//! The permission to read tiered tables, which also collects what those reads failed with.

use crate::lockfree::{Guard, pin};
use crate::model::{Error, Result};
use std::cell::OnceCell;

/// Needed for any read that may go to disk. It also keeps the thread pinned, as a [`Guard`] does.
///
/// Such reads happen deep inside iterators and scores, so one that fails gives "no entry" there and
/// leaves its error here. The only way to have a guard is [`ReadGuard::scope`], which returns that
/// error in place of whatever was worked out. So no caller can forget to look, and a failure
/// concerns only the piece of work that met it.
pub(crate) struct ReadGuard {
    pinned: Guard,
    failure: OnceCell<Error>,
}

impl ReadGuard {
    /// Runs `work`, and returns its result only if every read in it succeeded.
    #[inline]
    pub(crate) fn scope<T>(work: impl FnOnce(&Self) -> Result<T>) -> Result<T> {
        Self::try_scope(work)
    }

    /// As [`Self::scope`], for work that has an error type of its own.
    #[inline]
    pub(crate) fn try_scope<T, E: From<Error>>(
        work: impl FnOnce(&Self) -> Result<T, E>,
    ) -> Result<T, E> {
        let guard = Self {
            pinned: pin(),
            failure: OnceCell::new(),
        };
        let outcome = work(&guard);
        match guard.failure.into_inner() {
            Some(failure) => Err(failure.into()),
            None => outcome,
        }
    }

    /// The first failure so far, for work that is about to share what it has read before its scope
    /// ends.
    #[inline]
    pub(crate) fn check(&self) -> Result<()> {
        match self.failure.get() {
            Some(failure) => Err(failure.clone()),
            None => Ok(()),
        }
    }

    /// The value of a read, or `None` with its error kept for the end of the scope.
    pub(crate) fn record<T>(&self, read: Result<T>) -> Option<T> {
        match read {
            Ok(value) => Some(value),
            Err(failure) => {
                self.failure.get_or_init(|| failure);
                None
            }
        }
    }
}

impl std::ops::Deref for ReadGuard {
    type Target = Guard;

    #[inline]
    fn deref(&self) -> &Guard {
        &self.pinned
    }
}
