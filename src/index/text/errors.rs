//! Turning tantivy's errors into ours.

use crate::model::{Error, os_error};
use std::io;
use std::path::Path;
use tantivy::TantivyError;
use tantivy::directory::error::{LockError, OpenDirectoryError, OpenReadError, OpenWriteError};

/// Our error for a failure of the index at `path`.
pub(super) fn failed(path: &Path, error: impl Into<TantivyError>) -> Error {
    let error = error.into();
    let cause = match system_error(&error) {
        Some(code) => io::Error::from_raw_os_error(code),
        None => io::Error::other(error.to_string()),
    };
    Error::io("use the text index at", path, cause)
}

/// The operating system's error behind one of tantivy's, if that is what it comes from.
pub(super) fn system_error(error: &TantivyError) -> Option<i32> {
    match error {
        TantivyError::IoError(io_error)
        | TantivyError::LockFailure(LockError::IoError(io_error), _)
        | TantivyError::OpenDirectoryError(OpenDirectoryError::IoError { io_error, .. })
        | TantivyError::OpenReadError(OpenReadError::IoError { io_error, .. })
        | TantivyError::OpenWriteError(OpenWriteError::IoError { io_error, .. }) => {
            os_error(io_error)
        }
        _ => None,
    }
}
