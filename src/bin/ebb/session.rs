//! The one database that a command has open, and closing it on every way out.

use crate::args::DatabaseOptions;
use anyhow::{Result, anyhow};
use ebbdb::{Builder, Db};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;
use std::io::{ErrorKind, IsTerminal};
use std::path::{Path, PathBuf};
use std::sync::{Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::Duration;
use tempfile::TempDir;

const DENIALS: [ErrorKind; 2] = [ErrorKind::PermissionDenied, ErrorKind::ReadOnlyFilesystem];

/// What shells report for a command that Ctrl-C ended.
const EXIT_INTERRUPTED: i32 = 130;
const QUERY_BUDGET: Duration = Duration::from_secs(60);

static OPTIONS: OnceLock<DatabaseOptions> = OnceLock::new();
static SESSION: Mutex<Session> = Mutex::new(Session {
    db: None,
    scratch: None,
    on_interrupt: None,
});

/// What must be closed before the process ends.
struct Session {
    db: Option<Db>,
    /// The directory of a temporary database.
    scratch: Option<TempDir>,
    on_interrupt: Option<Box<dyn FnOnce() + Send>>,
}

impl Session {
    fn lock() -> MutexGuard<'static, Self> {
        SESSION.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn close(&mut self) -> Result<()> {
        let closed = self.db.as_ref().map_or(Ok(()), Db::shutdown);
        self.scratch = None;
        Ok(closed?)
    }
}

/// On SIGINT or SIGTERM the database is shut down in order, and the process exits with 130.
pub(crate) fn start(options: DatabaseOptions) -> Result<()> {
    OPTIONS.get_or_init(|| options);
    // With no terminal to lose, SIGHUP is left as it is, since `nohup` may be ignoring it.
    let hangup = std::io::stderr().is_terminal().then_some(SIGHUP);
    let mut signals = Signals::new([SIGINT, SIGTERM].into_iter().chain(hangup))?;
    let listener = std::thread::Builder::new().name("ebb-signals".to_owned());
    listener.spawn(move || {
        for _ in &mut signals {
            interrupt();
        }
    })?;
    Ok(())
}

fn interrupt() {
    let mut session = Session::lock();
    if let Some(stop) = session.on_interrupt.take() {
        return stop();
    }
    // The lock is never released, so that the main thread, whose next call fails, does not report
    // that and exit first.
    if let Err(error) = session.close() {
        crate::output::note(format_args!("error: {error}"));
    }
    std::process::exit(EXIT_INTERRUPTED);
}

/// Has the next interrupt call `stop` in place of ending the process.
#[cfg(feature = "serve")]
pub(crate) fn on_interrupt(stop: impl FnOnce() + Send + 'static) {
    Session::lock().on_interrupt = Some(Box::new(stop));
}

pub(crate) fn finish() -> Result<()> {
    Session::lock().close()
}

/// A command has nobody else to keep waiting, so it takes its time and sheds nothing.
fn builder(path: &Path) -> Builder {
    configured(path)
        .query_budget(QUERY_BUDGET)
        .load_shedding(false)
}

/// The library's settings, with those that the database options give.
pub(crate) fn configured(path: &Path) -> Builder {
    let mut builder = Db::builder(path);
    if let Some(bytes) = OPTIONS.get().and_then(|options| options.memory) {
        builder = builder.memory_budget(bytes);
    }
    if let Some(age) = retention() {
        builder = builder.retention(age);
    }
    if let Some(age) = OPTIONS
        .get()
        .and_then(|options| options.delete_expired_after)
    {
        builder = builder.delete_expired_after(age);
    }
    if let Some(age) = OPTIONS.get().and_then(|options| options.forget_users_after) {
        builder = builder.forget_users_after(age);
    }
    builder
}

pub(crate) fn retention() -> Option<Duration> {
    OPTIONS.get()?.retention
}

pub(crate) fn open_with(builder: Builder) -> ebbdb::Result<Db> {
    let db = builder.open()?;
    Session::lock().db = Some(db.clone());
    // The background would see to it, but a command ends too soon for that.
    if db.stats().pending_merges_and_purges > 0 {
        crate::output::note("Finishing a merge or a purge that was interrupted.");
        db.flush()?;
    }
    Ok(db)
}

/// Opens a database that must exist.
pub(crate) fn open(path: &Path) -> Result<Db> {
    open_with(builder(path).create(false)).map_err(|error| match &error {
        ebbdb::Error::Io { cause, .. } if DENIALS.contains(&cause.kind()) => {
            anyhow!(
                "{error}; this command must be able to write there, so use `ebb backup` to make a \
                 copy in a writable place"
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
    let path = directory.path().join("db");
    Session::lock().scratch = Some(directory);
    Ok(path)
}

/// Raises the limit on open files toward `wanted`, as far as the system lets it, and returns the
/// limit that then holds.
pub(crate) fn allow_open_files(wanted: u64) -> u64 {
    let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
    let allowed = current.unwrap_or(u64::MAX);
    let reachable = maximum.unwrap_or(u64::MAX).min(wanted);
    let raised = Rlimit {
        current: Some(reachable),
        maximum,
    };
    if reachable > allowed && setrlimit(Resource::Nofile, raised).is_ok() {
        return reachable;
    }
    allowed
}
