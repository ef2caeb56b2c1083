//! The one database that a command has open, and closing it on every way out.

use crate::args::DatabaseOptions;
use anyhow::{Result, anyhow};
use ebbdb::{Builder, Db};
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, OnceLock, PoisonError};
use std::time::Duration;
use tempfile::TempDir;

const DENIALS: [ErrorKind; 2] = [ErrorKind::PermissionDenied, ErrorKind::ReadOnlyFilesystem];

static SETTINGS: OnceLock<DatabaseOptions> = OnceLock::new();
static OPEN: Mutex<(Option<Db>, Option<TempDir>)> = Mutex::new((None, None));

/// On SIGINT or SIGTERM the database is shut down in order, and the process exits with 130.
pub(crate) fn start(settings: DatabaseOptions) -> Result<()> {
    SETTINGS.get_or_init(|| settings);
    Ok(ctrlc::set_handler(|| {
        // Never released, so that the main thread, whose next call fails, does not report that and
        // exit first.
        let mut open = OPEN.lock().unwrap_or_else(PoisonError::into_inner);
        if let Err(error) = close(&mut open) {
            crate::output::note(format_args!("error: {error}"));
        }
        std::process::exit(130);
    })?)
}

fn close((db, scratch): &mut (Option<Db>, Option<TempDir>)) -> Result<()> {
    let closed = db.as_ref().map_or(Ok(()), Db::shutdown);
    *scratch = None;
    Ok(closed?)
}

pub(crate) fn finish() -> Result<()> {
    close(&mut OPEN.lock().unwrap_or_else(PoisonError::into_inner))
}

/// A command has nobody else to keep waiting, so it takes its time and sheds nothing.
pub(crate) fn builder(path: &Path) -> Builder {
    let mut builder = Db::builder(path)
        .query_budget(Duration::from_secs(60))
        .load_shedding(false);
    if let Some(settings) = SETTINGS.get() {
        builder = settings
            .memory
            .into_iter()
            .fold(builder, Builder::memory_budget);
        builder = settings
            .retention
            .into_iter()
            .fold(builder, Builder::retention);
    }
    builder
}

pub(crate) fn retention() -> Option<Duration> {
    SETTINGS.get()?.retention
}

pub(crate) fn open_with(builder: Builder) -> ebbdb::Result<Db> {
    let db = builder.open()?;
    OPEN.lock().unwrap_or_else(PoisonError::into_inner).0 = Some(db.clone());
    Ok(db)
}

/// Opens a database that must exist.
pub(crate) fn open(path: &Path) -> Result<Db> {
    open_with(builder(path).create(false)).map_err(|error| match &error {
        ebbdb::Error::Io { cause, .. } if DENIALS.contains(&cause.kind()) => {
            anyhow!(
                "{error}; this command must be able to write there, so use `ebb backup` to make a \
                 copy that it can"
            )
        }
        _ => error.into(),
    })
}

/// Opens the database if there is one, so that input can be checked before any is made.
pub(crate) fn open_if_present(path: &Path) -> Result<Option<Db>> {
    match open_with(builder(path).create(false)) {
        Err(ebbdb::Error::NotADatabase { .. }) => Ok(None),
        opened => Ok(Some(opened?)),
    }
}

pub(crate) fn create(path: &Path) -> Result<Db> {
    Ok(open_with(builder(path))?)
}

/// A path for a database that is removed when the command ends.
pub(crate) fn scratch() -> Result<PathBuf> {
    let directory = tempfile::Builder::new().prefix("ebb-").tempdir()?;
    Ok(OPEN
        .lock()
        .unwrap_or_else(PoisonError::into_inner)
        .1
        .insert(directory)
        .path()
        .join("db"))
}
