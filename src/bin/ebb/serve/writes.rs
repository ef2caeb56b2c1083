//! Writes, and the other requests that change something.

use super::app::App;
use super::changes::{Changes, Sort, elements};
use super::error::{ApiError, Result};
use super::log::{Applied, Pending};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::time::SystemTime;

/// A write on its way to the disk.
pub(super) struct Submitted {
    pending: Pending<Applied>,
    ignored: Vec<String>,
    has_purges: bool,
}

impl Submitted {
    pub(super) async fn durable(self) -> Result<Applied> {
        Ok(Applied {
            ignored: self.ignored,
            ..self.pending.await?
        })
    }
}

/// Reads an array of one `sort`, and queues it as one batch. Signals never make it block.
pub(super) fn submit(app: &App, sort: Sort, body: &str) -> Result<Submitted> {
    let elements = elements(body)?;
    let queue = |changes: Changes| -> Result<Submitted> {
        Ok(Submitted {
            pending: app.log.submit(&changes.batch)?,
            ignored: changes.ignored,
            has_purges: changes.has_purges,
        })
    };
    match queue(Changes::read(&app.db, sort, &elements)?) {
        Err(error) if error.is_of_input() => {
            queue(Changes::read_carefully(&app.db, sort, &elements)?)
        }
        outcome => outcome,
    }
}

/// Erases users, and waits until no file has them.
pub(super) fn erase(app: &App, body: &str) -> Result<Applied> {
    let submitted = submit(app, Sort::Erase, body)?;
    let has_purges = submitted.has_purges;
    let applied = app.runtime.block_on(submitted.durable())?;
    if has_purges {
        app.db.flush()?;
    }
    app.db.checkpoint()?;
    Ok(applied)
}

/// An empty object.
#[derive(Deserialize, Serialize, JsonSchema)]
pub(super) struct Nothing {}

pub(super) fn flush(app: &App, _: Nothing) -> Result<Nothing> {
    app.db.flush()?;
    Ok(Nothing {})
}

#[derive(Serialize, JsonSchema)]
pub(super) struct Backup {
    /// Its name in the server's directory for backups.
    backup: String,
}

/// The server names the copy, since no request may name a path.
pub(super) fn backup(app: &App, _: Nothing) -> Result<Backup> {
    let directory = app.backups.as_ref().ok_or_else(|| {
        ApiError::forbidden("this server makes no backups; start it with --backups DIR")
    })?;
    let now = jiff::Timestamp::try_from(SystemTime::now()).map_err(ApiError::internal)?;
    let name = now.strftime("%Y%m%dT%H%M%S%.6fZ.ebb").to_string();
    app.db.backup(directory.join(&name))?;
    Ok(Backup { backup: name })
}
