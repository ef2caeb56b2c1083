//! Telling that a file of events is one imported earlier with more rows at its end, as a log is.
//!
//! What is known of earlier files is kept as positions in outside logs, named by hashes of their
//! contents.

use super::resume::{is_unfinished, source_of};
use crate::input::{Role, Sheet};
use anyhow::{Result, bail};
use ebbdb::{Batch, Db};

/// The length of the longest file imported that starts with these bytes and is under twice as long
/// as they are.
fn length_log(head: u128) -> String {
    format!("import:length:{head:032x}")
}

/// How many rows, good and bad, the file has.
fn rows_log(file: u128) -> String {
    format!("import:rows:{file:032x}")
}

/// How many of them an earlier file had.
fn known_log(file: u128) -> String {
    format!("import:known:{file:032x}")
}

/// How many rows at the start of `sheet` have been imported as part of an earlier file.
pub(super) fn known_rows(db: &Db, sheet: &Sheet) -> Result<u64> {
    let source = &sheet.source;
    if sheet.role() != Role::Events {
        return Ok(0);
    } else if let Some(rows) = db.position(&known_log(source.fingerprint))? {
        return Ok(rows);
    }
    for &head in source.heads.iter().rev() {
        let Some(len) = db
            .position(&length_log(head))?
            .filter(|&len| len < source.content_len)
        else {
            continue;
        };
        let (earlier, cut_short) = source.start(len)?;
        match db.position(&source_of(Role::Events, earlier))? {
            Some(position) if is_unfinished(position) => bail!(
                "an import of the first {len} bytes of {} was interrupted; import those bytes \
                 alone to finish it, and then the whole file",
                sheet.name()
            ),
            // A row that was still being written is read again, now that it is whole.
            Some(_) => {
                return Ok(db
                    .position(&rows_log(earlier))?
                    .unwrap_or(0)
                    .saturating_sub(cut_short.into()));
            }
            // It was remembered, and then nothing of it was written.
            None => match db.position(&known_log(earlier))? {
                Some(rows) => return Ok(rows),
                None => continue,
            },
        }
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
    for (log, position) in facts.into_iter().filter(|(_, position)| *position > 0) {
        db.write(Batch::new().position(&log, position))?;
    }
    Ok(())
}
