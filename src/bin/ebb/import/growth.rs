//! Telling that a file of events is one imported earlier with more rows at its end, as a log is.
//!
//! What is known of earlier files is kept as positions in outside logs, named by hashes of their
//! contents.

use super::progress::{Progress, log_of};
use crate::input::{Role, Sheet};
use anyhow::{Result, bail};
use ebbdb::{Batch, Db};

/// The name of the log whose position records a file's length. That file is the longest imported
/// one whose first bytes have the hash `head`, among those under twice as long as these bytes.
fn length_log(head: u128) -> String {
    format!("import:length:{head:032x}")
}

/// The log whose position is how many rows, good and bad, the file has.
fn rows_log(file: u128) -> String {
    format!("import:rows:{file:032x}")
}

/// The log whose position is how many of them an earlier file had.
fn known_log(file: u128) -> String {
    format!("import:known:{file:032x}")
}

/// How many rows at the start of `sheet` have been imported as part of an earlier file.
pub(super) fn known_rows(db: &Db, sheet: &Sheet) -> Result<u64> {
    let source = &sheet.source;
    if sheet.role() != Role::Events {
        return Ok(0);
    }
    if let Some(rows) = db.position(&known_log(source.fingerprint))? {
        return Ok(rows);
    }
    for &head in source.heads.iter().rev() {
        let Some(len) = db
            .position(&length_log(head))?
            .filter(|&len| len < source.content_len)
        else {
            continue;
        };
        let prefix = source.prefix(len)?;
        let earlier = prefix.fingerprint;
        let Some(position) = db.position(&log_of(Role::Events, earlier))? else {
            // The earlier file may have been remembered, and then nothing of it written.
            match db.position(&known_log(earlier))? {
                Some(rows) => return Ok(rows),
                None => continue,
            }
        };
        if !Progress::from_position(position).is_finished() {
            bail!(
                "an import of the first {len} bytes of {} was interrupted; import those bytes \
                 alone to finish it, and then the whole file",
                sheet.name()
            );
        }
        let rows = db.position(&rows_log(earlier))?.unwrap_or(0);
        // A row that was still being written is read again, now that it is whole.
        return Ok(rows.saturating_sub(prefix.ends_inside_line.into()));
    }
    Ok(0)
}

/// Records a file of `rows` rows, of which the first `known` are left out, before any of it is
/// written.
pub(super) fn remember(db: &Db, sheet: &Sheet, rows: u64, known: u64) -> Result<()> {
    let source = &sheet.source;
    let Some(&head) = source.heads.last().filter(|_| sheet.role() == Role::Events) else {
        return Ok(());
    };
    // In this order, since the last may hide the earlier file that the first was worked out from.
    let facts = [
        (known_log(source.fingerprint), known),
        (rows_log(source.fingerprint), rows),
        (length_log(head), source.content_len),
    ];
    for (log, position) in facts {
        if position > 0 {
            db.write(Batch::new().position(&log, position))?;
        }
    }
    Ok(())
}
