//! What requests act on.

use super::error::Result;
use super::log::{Applied, Log};
use super::metrics::Metrics;
use ebbdb::{Batch, Db};
use std::path::PathBuf;
use tokio::runtime::Handle;

pub(super) struct App {
    pub(super) db: Db,
    pub(super) log: Box<dyn Log>,
    pub(super) metrics: Metrics,
    /// The directory for backups, if they are allowed.
    pub(super) backups: Option<PathBuf>,
    pub(super) runtime: Handle,
}

impl App {
    /// Blocks until `batch` is durable and visible, so it is for a pool's threads.
    pub(super) fn write(&self, batch: &Batch) -> Result<Applied> {
        let pending = self.log.submit(batch)?;
        Ok(self.runtime.block_on(pending)?)
    }
}
