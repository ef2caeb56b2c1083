//! The one error type.

use super::schema::RESERVED_FIELDS;
use super::time::Timestamp;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

/// A result whose error is an [`Error`].
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a call failed. The message names the cause and what to do about it.
///
/// A write that is refused for its input changes nothing.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A value is not allowed.
    #[error("invalid {what}: {problem}")]
    #[non_exhaustive]
    Invalid {
        /// Which value, such as `"weight"` or `"item id"`.
        what: &'static str,
        /// What is wrong with it.
        problem: String,
    },
    /// An input is past one of the documented limits.
    #[error("{what} is {size}, over the limit of {limit}; shorten or split it")]
    #[non_exhaustive]
    TooLarge {
        /// What was measured.
        what: &'static str,
        /// Its size.
        size: usize,
        /// The largest size allowed.
        limit: usize,
    },
    /// A name is not in the schema.
    #[error("unknown {what} {name:?}; {}", advise(what, name, suggestion.as_deref()))]
    #[non_exhaustive]
    Unknown {
        /// The sort of name: `"signal kind"`, `"profile"`, `"cohort"` or `"field"`.
        what: &'static str,
        /// The name as given.
        name: String,
        /// The nearest known name, if one is near.
        suggestion: Option<String>,
    },
    /// An event's time is more than five minutes ahead of the clock.
    #[error("event time {time} is ahead of the clock ({now}); {hint}")]
    #[non_exhaustive]
    FutureTime {
        /// The time as given.
        time: Timestamp,
        /// The database's clock.
        now: Timestamp,
        /// The likely mistake.
        hint: &'static str,
    },
    /// A filter, score expression or schema file cannot be understood.
    #[error("{problem}\n{excerpt}")]
    #[non_exhaustive]
    Syntax {
        /// The byte at which the fault starts.
        offset: usize,
        /// What is wrong there.
        problem: String,
        /// The text around the fault, with a caret under it.
        excerpt: String,
    },
    /// A cursor is damaged, has expired, or belongs to another query or database.
    #[error("the cursor {problem}; start again from the first page")]
    #[non_exhaustive]
    Cursor {
        /// What is wrong with it.
        problem: &'static str,
    },
    /// The database is open elsewhere.
    #[error(
        "{} is already open, in this process or another; close it there, or clone that handle",
        path.display()
    )]
    #[non_exhaustive]
    Locked {
        /// The database's directory.
        path: PathBuf,
    },
    /// The path holds no database, and none may be made there.
    #[error("{} is not an ebbdb database: {problem}", path.display())]
    #[non_exhaustive]
    NotADatabase {
        /// The path as given.
        path: PathBuf,
        /// What is there instead.
        problem: &'static str,
    },
    /// A later release wrote this file.
    #[error(
        "{} has format version {found}, and this release reads up to {supported}; upgrade ebbdb",
        path.display()
    )]
    #[non_exhaustive]
    NewerFormat {
        /// The file.
        path: PathBuf,
        /// Its format version.
        found: u32,
        /// The newest version that this release reads.
        supported: u32,
    },
    /// A file does not hold what was written to it.
    #[error(
        "{} is damaged{}: {problem}; restore a backup, or salvage a copy with `ebb repair`",
        path.display(),
        offset.map(|offset| format!(" at offset {offset}")).unwrap_or_default()
    )]
    #[non_exhaustive]
    Damaged {
        /// The file, or the directory of the store that holds it.
        path: PathBuf,
        /// Where in the file, if that is known.
        offset: Option<u64>,
        /// What was found.
        problem: String,
    },
    /// The operating system refused an operation.
    #[error("could not {action} {}: {cause}", path.display())]
    #[non_exhaustive]
    Io {
        /// What was being done.
        action: &'static str,
        /// The file or directory.
        path: PathBuf,
        /// The system's error.
        cause: Arc<io::Error>,
    },
    /// An earlier failure stopped all writing. Reads go on.
    ///
    /// A write that was in flight at the failure may or may not be there after reopening.
    #[error("writes have stopped, because {cause}; fix that, then reopen the database")]
    #[non_exhaustive]
    Poisoned {
        /// The first failure.
        cause: Box<Error>,
    },
    /// One of the database's threads panicked.
    #[error("the thread {thread} panicked: {message}")]
    #[non_exhaustive]
    Panicked {
        /// The thread's name.
        thread: String,
        /// The panic's message.
        message: String,
    },
    /// A bounded resource is full.
    #[error("{what} is full; {remedy}")]
    #[non_exhaustive]
    Overloaded {
        /// The resource.
        what: &'static str,
        /// What makes room.
        remedy: &'static str,
    },
    /// The database is a replica, and takes writes only from its log.
    #[error("this database is a replica of {log:?}; publish the write there")]
    #[non_exhaustive]
    Replica {
        /// The name of the log that it follows.
        log: String,
    },
    /// The message broker could not be reached, or did not do as asked.
    #[error("the broker failed: {problem}; check the servers and the link's settings")]
    #[non_exhaustive]
    Broker {
        /// What happened, and for a write, whether it may have been stored.
        problem: String,
    },
    /// A replica cannot apply the next message of its log, and never skips one.
    #[error("the replica stopped at position {position}: {problem}")]
    #[non_exhaustive]
    ReplicaStopped {
        /// The message's position in the log.
        position: u64,
        /// Why, and what to do.
        problem: String,
    },
    /// A wait ran out.
    #[error("timed out waiting for {what}; try again")]
    #[non_exhaustive]
    TimedOut {
        /// What was awaited.
        what: &'static str,
    },
    /// The database has been shut down.
    #[error("the database is shut down; open it again")]
    Closed,
    /// The call came from a child of the process that opened the database, which has none of its
    /// threads.
    #[error(
        "this process was forked from the one that opened the database; open it after forking, in \
         one process"
    )]
    Forked,
}

fn advise(what: &str, name: &str, suggestion: Option<&str>) -> String {
    if what == "field" && (RESERVED_FIELDS.contains(&name) || name == "publish_at") {
        return "that part of an item is built in and cannot be used here; put its value in a field too".to_owned();
    }
    match suggestion {
        Some(name) => format!("did you mean {name:?}?"),
        None if what == "field" => {
            "define the field first, or count signals with a term such as count(view)".to_owned()
        }
        None => format!("define the {what} first"),
    }
}

/// The system's code for `error`. The tempfile crate, which fjall and tantivy use, keeps it only in
/// the message.
pub(crate) fn os_error(error: &io::Error) -> Option<i32> {
    if let Some(code) = error.raw_os_error() {
        return Some(code);
    }
    let message = error.to_string();
    let (_, rest) = message.split_once("(os error ")?;
    let (code, _) = rest.split_once(')')?;
    code.parse().ok()
}

/// Runs `work`, and turns a panic in it into [`Error::Panicked`].
pub(crate) fn catch_panic<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    match std::panic::catch_unwind(std::panic::AssertUnwindSafe(work)) {
        Ok(result) => result,
        Err(panic) => Err(Error::panicked(&*panic)),
    }
}

/// The known name that `name` is most likely a typo of.
pub(crate) fn nearest<'a>(name: &str, known: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let start = name.chars().take(super::limits::NAME_BYTES);
    let name: String = start.flat_map(char::to_lowercase).collect();
    let edits_to = |known: &str| strsim::osa_distance(&name, &known.to_lowercase());
    let (edits, closest) = known
        .into_iter()
        .map(|known| (edits_to(known), known))
        .min()?;
    // Names that differ in more than a third of their letters are different words.
    let max_edits = closest.len().max(name.len()).div_ceil(3);
    (edits <= max_edits).then_some(closest)
}

/// The first few of `chars`, up to the end of the line, made safe to print.
fn excerpt(chars: impl Iterator<Item = char>) -> String {
    const MAX_CHARS: usize = 40;
    let line = chars.take_while(|&c| c != '\n').take(MAX_CHARS);
    line.map(|c| if c.is_control() { ' ' } else { c }).collect()
}

impl Error {
    pub(crate) fn invalid(what: &'static str, problem: impl Into<String>) -> Self {
        Self::Invalid {
            what,
            problem: problem.into(),
        }
    }

    pub(crate) fn unknown<'a>(
        what: &'static str,
        name: &str,
        known: impl IntoIterator<Item = &'a str>,
    ) -> Self {
        let shown = name.chars().take(super::limits::NAME_BYTES).collect();
        Self::Unknown {
            what,
            name: shown,
            suggestion: nearest(name, known).map(str::to_owned),
        }
    }

    pub(crate) fn io(action: &'static str, path: &Path, cause: io::Error) -> Self {
        Self::Io {
            action,
            path: path.to_owned(),
            cause: Arc::new(cause),
        }
    }

    /// Whether the process or the system had no file descriptor to spare. That passes, and the call
    /// that met it changed nothing.
    pub(crate) fn is_shortage(&self) -> bool {
        let Self::Io { cause, .. } = self else {
            return false;
        };
        matches!(os_error(cause), Some(libc::EMFILE | libc::ENFILE))
    }

    /// Whether a file may not be used as asked, by its permissions or on a read-only mount.
    pub(crate) fn is_denial(&self) -> bool {
        let Self::Io { cause, .. } = self else {
            return false;
        };
        matches!(
            cause.kind(),
            io::ErrorKind::PermissionDenied | io::ErrorKind::ReadOnlyFilesystem
        )
    }

    pub(crate) fn damaged(path: &Path, offset: Option<u64>, problem: impl Into<String>) -> Self {
        Self::Damaged {
            path: path.to_owned(),
            offset,
            problem: problem.into(),
        }
    }

    /// A fault at byte `offset` of `text`.
    pub(crate) fn syntax(text: &str, offset: usize, problem: impl Into<String>) -> Self {
        let (before, after) = text.split_at(text.floor_char_boundary(offset));
        let before: String = excerpt(before.chars().rev()).chars().rev().collect();
        let after = excerpt(after.chars());
        let indent = " ".repeat(before.chars().count());
        Self::Syntax {
            offset,
            problem: problem.into(),
            excerpt: format!("  {before}{after}\n  {indent}^"),
        }
    }

    /// Refuses a `size` past its `limit`.
    #[inline]
    pub(crate) fn bound(what: &'static str, size: usize, limit: usize) -> Result<()> {
        if size > limit {
            Err(Self::TooLarge { what, size, limit })
        } else {
            Ok(())
        }
    }

    /// The error for a caught panic on this thread.
    pub(crate) fn panicked(payload: &(dyn std::any::Any + Send)) -> Self {
        let literal = payload.downcast_ref::<&str>().copied();
        let formatted = payload.downcast_ref::<String>().map(String::as_str);
        let message = literal.or(formatted).unwrap_or("no message");
        let thread = std::thread::current();
        Self::Panicked {
            thread: thread.name().unwrap_or("without a name").to_owned(),
            message: message.to_owned(),
        }
    }
}
