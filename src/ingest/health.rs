//! The latch that stops all writing after the first failure.

use crate::model::{Error, Result, catch_panic};
use std::sync::OnceLock;

/// After a failed write or sync, what the disk holds is unknown. Going on could acknowledge a
/// record that recovery never reaches, so nothing more is written until the database is reopened.
#[derive(Default)]
pub(crate) struct Health(OnceLock<Error>);

impl Health {
    #[inline]
    pub(crate) fn check(&self) -> Result<()> {
        self.0.get().map_or(Ok(()), |cause| {
            Err(Error::Poisoned {
                cause: Box::new(cause.clone()),
            })
        })
    }

    /// Runs `work` unless writing has stopped, and stops writing if it fails or panics.
    pub(crate) fn guard<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        self.check()?;
        self.watch(work)
    }

    /// As [`Self::guard`], for work that has changed nothing if it meets a
    /// [shortage](Error::is_shortage).
    pub(crate) fn guard_unless_short<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        self.guard(|| match work() {
            Err(cause) if cause.is_shortage() => Ok(Err(cause)),
            outcome => outcome.map(Ok),
        })?
    }

    /// Runs `work` in any case, and stops writing if it fails or panics.
    pub(crate) fn watch<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        catch_panic(work).map_err(|cause| match cause {
            Error::Closed | Error::Poisoned { .. } => cause,
            cause => {
                tracing::error!(%cause, "writes have stopped");
                Error::Poisoned {
                    cause: Box::new(self.0.get_or_init(|| cause).clone()),
                }
            }
        })
    }
}
