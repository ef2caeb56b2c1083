//! Telling that a file of events is one imported earlier with more rows at its end, as a log is.
//!
//! What is known of earlier files is kept as positions in outside logs, named by hashes of their
//! contents.

use super::event_files::EventFile;
use super::progress::{Progress, log_of};
use crate::args::Overlap;
use crate::input::{Role, Sheet};
use crate::output;
use anyhow::{Result, ensure};
use ebbdb::Db;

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

/// The log that has a position if the file ended inside a line, which was imported as a row.
fn unended_log(file: u128) -> String {
    format!("import:unended:{file:032x}")
}

/// How many rows at the start of `sheet` have been imported as part of an earlier file.
pub(super) fn known_rows(db: &Db, sheet: &Sheet, overlap: Option<Overlap>) -> Result<u64> {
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
            ensure!(
                overlap == Some(Overlap::Skip),
                "an import of the first {len} bytes of {} was interrupted; settle it with \
                 --overlap skip, which leaves out the rows that went in",
                sheet.name()
            );
            continue;
        }
        let rows = db.position(&rows_log(earlier))?.unwrap_or(0);
        if !prefix.ends_inside_line {
            return Ok(rows);
        }
        if db.position(&unended_log(earlier))?.is_some() {
            output::warn(format_args!(
                "{}: row {rows} was imported while it was still being written, and stays as it \
                 was then",
                sheet.name()
            ));
            return Ok(rows);
        }
        // It was a bad row then, and is read again now that it is whole.
        return Ok(rows.saturating_sub(1));
    }
    Ok(0)
}

/// What to store of a file before any of it is written.
pub(super) fn facts(file: &EventFile) -> Vec<(String, u64)> {
    let source = &file.sheet.source;
    let Some(&head) = source.heads.last() else {
        return Vec::new();
    };
    let is_unended = source.ends_inside_line && file.tally.is_last_row_good;
    // In this order, since the last may hide the earlier file that the first was worked out from.
    vec![
        (known_log(source.fingerprint), file.known_rows),
        (rows_log(source.fingerprint), file.tally.rows_read),
        (unended_log(source.fingerprint), is_unended.into()),
        (length_log(head), source.content_len),
    ]
}
