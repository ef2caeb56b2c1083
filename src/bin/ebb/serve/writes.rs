//! Writes, and the other requests that change something.

use super::app::App;
use super::changes::{Changes, Sort};
use super::error::{ApiError, Result};
use super::log::{Applied, Pending, Remarks};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::time::SystemTime;

/// A write on its way to the disk.
pub(super) struct Submitted {
    pending: Pending<Applied>,
    remarks: Remarks,
    has_purges: bool,
}

impl Submitted {
    pub(super) async fn durable(self) -> Result<Applied> {
        Ok(Applied {
            remarks: self.remarks,
            ..self.pending.await?
        })
    }
}

fn queue(app: &App, changes: Changes) -> Result<Submitted> {
    Ok(Submitted {
        pending: app.log.submit(&changes.batch)?,
        remarks: changes.remarks,
        has_purges: changes.has_purges,
    })
}

/// Queues an array of one `sort` as a batch, if it is right as it is written. For signals, this
/// never blocks, and takes a time that follows the body's length.
pub(super) fn submit_plainly(app: &App, sort: Sort, body: &str) -> Result<Submitted> {
    queue(app, Changes::read(&app.db, sort, body)?)
}

/// Queues an array that [`submit_plainly`] has refused, or says which element is at fault.
pub(super) fn submit_carefully(app: &App, sort: Sort, body: &str) -> Result<Submitted> {
    queue(app, Changes::read_carefully(&app.db, sort, body)?)
}

/// Queues an array plainly, and with more care if that is refused.
pub(super) fn submit(app: &App, sort: Sort, body: &str) -> Result<Submitted> {
    match submit_plainly(app, sort, body) {
        Err(error) if error.is_of_input() => submit_carefully(app, sort, body),
        outcome => outcome,
    }
}

/// Erases users, and waits until no file has them.
pub(super) fn erase(app: &App, body: &str) -> Result<Applied> {
    let submitted = submit(app, Sort::Erase, body)?;
    let has_purges = submitted.has_purges;
    let applied = app.runtime.block_on(submitted.durable())?;
    let finish = || {
        if has_purges {
            app.db.flush()?;
        }
        app.db.checkpoint()
    };
    // No status may say that nothing was written.
    finish().map_err(|error| {
        ApiError::unavailable(format_args!(
            "the users are gone from queries, but not yet from the files: {error}; send this again"
        ))
    })?;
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
