//! [`Db`]: opening, the public methods, background work and shutdown.

mod background;
mod backup;
mod builder;
mod config;
mod engine;
mod export;
mod handovers;
mod open;
mod prometheus;
#[cfg(feature = "nats")]
mod publishing;
mod read;
mod readings;
mod redefine;
mod relations;
mod repair;
mod shutdown;
mod stats;
mod submit;
#[cfg(test)]
mod tests;
mod upgrade;
mod validator;
mod verify;
mod write;

#[cfg(feature = "nats")]
pub(crate) use background::Publish;
pub use builder::Builder;
pub use export::Exported;
pub use readings::{Readings, Step};
pub use repair::Loss;
pub use stats::Stats;
pub use validator::Validator;

use crate::model::{Result, Timestamp};
use engine::Engine;
use std::path::Path;
use std::sync::Arc;

/// A handle to an open database. Clones share it, and dropping the last shuts it down.
///
/// ```
/// use ebbdb::{Db, Retrieve, Signal};
///
/// # let dir = tempfile::tempdir().unwrap();
/// let db = Db::open(dir.path().join("feed.ebb"))?;
/// db.signal(Signal::new("like", "post-1").user("bo"))?;
/// let page = db.retrieve(Retrieve::profile("trending"))?;
/// assert_eq!(page.items[0].id, "post-1");
/// # Ok::<(), ebbdb::Error>(())
/// ```
#[derive(Clone)]
pub struct Db(Arc<Handle>);

/// Only callers hold this. The database's threads hold the engine, so they do not keep it open.
struct Handle {
    engine: Arc<Engine>,
}

impl Db {
    /// Opens the database in the directory `path`, creating it if there is none.
    ///
    /// After a crash, this recovers every acknowledged write. One process at a time may have a
    /// database open. The path is resolved once, so the working directory may change afterwards.
    /// In a child that is forked later, every call gives [`Error::Forked`](crate::Error::Forked).
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        Self::builder(path).open()
    }

    /// Starts opening a database with other settings than the defaults.
    pub fn builder(path: impl AsRef<Path>) -> Builder {
        Builder::new(path.as_ref())
    }

    /// The time on the database's clock.
    pub fn now(&self) -> Timestamp {
        self.engine().now()
    }

    #[inline]
    fn engine(&self) -> &Engine {
        &self.0.engine
    }

    /// The engine, unless it has been shut down.
    #[inline]
    fn running(&self) -> Result<&Engine> {
        self.engine().check_open()?;
        Ok(self.engine())
    }
}

impl std::fmt::Debug for Db {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.debug_tuple("Db")
            .field(&self.engine().directory.path)
            .finish()
    }
}
