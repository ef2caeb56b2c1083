//! Writing a file so that, however often that is interrupted, each row counts once.

use super::checked::{Checked, Rows};
use super::growth;
use super::progress::{FINISHED, Progress, hash_options, log_of};
use crate::args::Import;
use crate::input::Sheet;
use crate::output::{self, Unit};
use anyhow::{Result, bail};
use ebbdb::{Batch, Db, Receipt, Ticket};
use std::collections::VecDeque;

/// A batch is sent at this size, as [`super::Record::size`] counts it.
const BATCH_BYTES: usize = 400 << 10;
/// How many batches may be on their way while the next is filled.
const IN_FLIGHT: usize = 4;

/// Where the import of a file is taken up.
pub(super) struct Resume {
    log: String,
    /// How many rows at the start of the file were imported before it grew.
    pub(super) known_rows: u64,
    start: Progress,
}

pub(super) struct Written {
    pub(super) rows: u64,
    /// How many of those had an effect.
    pub(super) applied: u64,
}

impl Resume {
    /// Where to take up `sheet`. `None` if it has been imported, and is not to be again.
    pub(super) fn find(db: Option<&Db>, sheet: &Sheet, args: &Import) -> Result<Option<Self>> {
        let log = log_of(sheet.role(), sheet.source.fingerprint);
        let mut known_rows = 0;
        let mut earlier = None;
        if let Some(db) = db {
            if !args.again {
                known_rows = growth::known_rows(db, sheet)?;
            }
            earlier = db.position(&log)?.map(Progress::from_position);
        }

        // Other options could give other rows, or the same in another order.
        let mapping: Vec<(&str, String)> = sheet.mapping().collect();
        let files = &args.files;
        let options = hash_options(&format!(
            "{mapping:?} {:?} {:?} {:?} {known_rows}",
            files.reading.kind, files.reading.date_order, files.reading.time_unit
        ));
        let afresh = |round: u64| Progress {
            round,
            options,
            rows: 0,
        };
        let start = match earlier {
            None => afresh(1),
            Some(earlier) if !earlier.is_finished() && earlier.options == options => earlier,
            Some(earlier) if args.again => afresh(earlier.round + 1),
            Some(earlier) if earlier.is_finished() => return Ok(None),
            Some(_) => bail!(
                "an import of {} was interrupted, and its options were different; give those \
                 again to finish it, or start over with --again",
                sheet.name()
            ),
        };
        Ok(Some(Self {
            log,
            known_rows,
            start,
        }))
    }

    pub(super) fn write(&self, db: &Db, file: &mut Checked) -> Result<Written> {
        if let Rows::Events(events) = &file.0 {
            for file in &events.files {
                growth::remember(db, &file.sheet, file.rows_read, file.known_rows)?;
            }
        }
        let name = file.name();
        let written_before = self.start.rows;
        if written_before > 0 {
            let row = output::count(written_before);
            output::note(format_args!("{name}: resuming after row {row}"));
        }
        let bar = output::progress(&format!("importing {name}"), file.len(), Unit::Rows);

        let mut tickets = VecDeque::<Ticket<Receipt>>::new();
        let mut applied = 0;
        let mut send = |batch: &mut Batch, rows: u64| -> Result<()> {
            let reached = Progress { rows, ..self.start };
            tickets.push_back(db.submit_batch(batch.position(&self.log, reached.to_position()))?);
            batch.clear();
            let may_stay = if reached.is_finished() { 0 } else { IN_FLIGHT };
            let due = tickets.len().saturating_sub(may_stay);
            for ticket in tickets.drain(..due) {
                applied += ticket.wait()?.applied as u64;
            }
            bar.set_position(rows);
            Ok(())
        };

        let mut batch = Batch::new();
        let mut rows = 0;
        let mut bytes = 0;
        file.each(|record| {
            rows += 1;
            if rows > written_before {
                bytes += record.size();
                record.add_to(&mut batch);
            }
            if bytes >= BATCH_BYTES {
                bytes = 0;
                send(&mut batch, rows)?;
            }
            Ok(())
        })?;
        send(&mut batch, FINISHED)?;
        Ok(Written {
            rows: rows.saturating_sub(written_before),
            applied,
        })
    }
}
