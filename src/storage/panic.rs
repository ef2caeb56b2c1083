//! Containing the panics of redb and fjall.

use crate::model::{Error, Result};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::Path;

/// Runs a dependency on the files at `path`, and reports a panic as damage to them, which is what
/// causes one.
pub(super) fn panic_as_damage<T>(path: &Path, work: impl FnOnce() -> Result<T>) -> Result<T> {
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|panic| {
        let problem = Error::panicked(&*panic).to_string();
        Err(Error::damaged(path, None, problem))
    })
}
