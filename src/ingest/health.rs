//! The latch that stops all writing after the first failure.

use crate::model::{Error, Result, catch_panic};
use std::sync::OnceLock;

/// Holds the first failure, once there is one.
///
/// After a failed write or sync, what the disk holds is unknown. Going on could acknowledge a
/// record that recovery never reaches, so nothing more is written until the database is reopened.
#[derive(Default)]
pub(crate) struct Health(OnceLock<Error>);

impl Health {
    #[inline]
    pub(crate) fn check(&self) -> Result<()> {
        match self.0.get() {
            None => Ok(()),
            Some(cause) => Err(Error::Poisoned {
                cause: Box::new(cause.clone()),
            }),
        }
    }

    /// Runs `work` unless writing has stopped, and stops writing if it fails or panics.
    pub(crate) fn guard<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        self.check()?;
        self.watch(work)
    }

    /// As [`Self::guard`], for work that has changed nothing if it meets a
    /// [shortage of file descriptors](Error::is_shortage), so that writing can go on.
    pub(crate) fn guard_allowing_shortage<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        self.check()?;
        catch_panic(work).map_err(|cause| {
            if cause.is_shortage() {
                cause
            } else {
                self.poison(cause)
            }
        })
    }

    /// Runs `work` in any case, and stops writing if it fails or panics.
    pub(crate) fn watch<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        catch_panic(work).map_err(|cause| self.poison(cause))
    }

    /// Stops writing, and returns the error that writers get from now on.
    fn poison(&self, cause: Error) -> Error {
        if matches!(cause, Error::Closed | Error::Poisoned { .. }) {
            return cause;
        }
        tracing::error!(%cause, "writes have stopped");
        let first_cause = self.0.get_or_init(|| cause);
        Error::Poisoned {
            cause: Box::new(first_cause.clone()),
        }
    }
}
