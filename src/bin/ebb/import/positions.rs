//! What an import leaves in the database for later ones, as positions in outside logs.
//!
//! A position only ever rises, and is committed in order with the rows.

use anyhow::Result;
use ebbdb::{Batch, Db};

/// Stores each position that is above 0, in their order, with one wait for them all.
pub(super) fn store(db: &Db, positions: impl IntoIterator<Item = (String, u64)>) -> Result<()> {
    let mut tickets = Vec::new();
    for (log, position) in positions.into_iter().filter(|(_, position)| *position > 0) {
        tickets.push(db.submit_batch(Batch::new().position(&log, position))?);
    }
    for ticket in tickets {
        ticket.wait()?;
    }
    Ok(())
}

/// Stores the time as the position of `log`, in microseconds.
pub(super) fn store_now(db: &Db, log: &str) -> Result<()> {
    let micros = db.now().as_micros().try_into().unwrap_or(0);
    store(db, [(log.to_owned(), micros)])
}
