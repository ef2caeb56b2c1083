//! Writing a file so that, however often that is interrupted, each row counts once.
//!
//! The file's contents name an outside log, and each batch carries how far it has got as a
//! position.

use super::growth;
use super::plan::Checked;
use crate::args::Import;
use crate::input::{Role, Sheet};
use crate::output;
use anyhow::{Result, bail};
use ebbdb::{Batch, Db, Receipt, Ticket};
use std::collections::VecDeque;

/// A batch is sent at this size, as [`super::Record::size`] counts it.
const BATCH_BYTES: usize = 400 << 10;
const IN_FLIGHT: usize = 4;

// A position is, from the top: how often the file has been imported, a hash of the options, and the
// rows written.
const ROW_BITS: u32 = 36;
const OPTION_BITS: u32 = 12;
const FINISHED: u64 = (1 << ROW_BITS) - 1;

pub(super) fn source_of(role: Role, fingerprint: u128) -> String {
    format!("import:{}:{fingerprint:032x}", role.name())
}

pub(super) fn is_unfinished(position: u64) -> bool {
    position & FINISHED != FINISHED
}

pub(super) struct Resume {
    source: String,
    /// Rows at the start of the file that were imported before it grew.
    pub(super) known: u64,
    /// The position with no rows written.
    base: u64,
    written: u64,
}

pub(super) struct Written {
    pub(super) rows: u64,
    pub(super) applied: u64,
}

impl Resume {
    /// Where to take up `sheet`. `None` if it has been imported, and is not to be again.
    pub(super) fn find(db: Option<&Db>, sheet: &Sheet, args: &Import) -> Result<Option<Self>> {
        let source = source_of(sheet.role(), sheet.source.fingerprint);
        let known = db
            .filter(|_| !args.again)
            .map_or(Ok(0), |db| growth::known_rows(db, sheet))?;
        // Other options could give other rows, or the same in another order.
        let reading = format!(
            "{:?} {:?} {:?} {:?} {known}",
            sheet.mapping().collect::<Vec<_>>(),
            args.files.kind,
            args.files.reading.date_order,
            args.files.reading.time_unit
        );
        let options = xxhash_rust::xxh3::xxh3_64(reading.as_bytes()) % (1 << OPTION_BITS);
        let position = db
            .map_or(Ok(None), |db| db.position(&source))?
            .unwrap_or(FINISHED);
        let round = position >> (ROW_BITS + OPTION_BITS);
        let written = position & FINISHED;
        let base = |round: u64| (round << OPTION_BITS | options) << ROW_BITS;
        Ok(match (is_unfinished(position), args.again) {
            (true, _) if position - written == base(round) => Some(Self {
                source,
                known,
                base: base(round),
                written,
            }),
            (true, false) => bail!(
                "an import of {} was interrupted, and its options were different; give those \
                 again to finish it, or start over with --again",
                sheet.name()
            ),
            (false, false) if round > 0 => None,
            _ => Some(Self {
                source,
                known,
                base: base(round + 1),
                written: 0,
            }),
        })
    }

    pub(super) fn write(&self, db: &Db, file: &mut Checked) -> Result<Written> {
        growth::remember(db, &file.sheet, file.rows_read, self.known)?;
        if self.written > 0 {
            output::note(format_args!(
                "{}: resuming after row {}",
                file.sheet.name(),
                output::count(self.written)
            ));
        }
        let progress = output::progress(
            &format!("importing {}", file.sheet.name()),
            file.rows,
            false,
        );
        let mut tickets = VecDeque::<Ticket<Receipt>>::new();
        let mut applied = 0;
        let mut send = |batch: &mut Batch, rows: u64| -> Result<()> {
            tickets.push_back(db.submit_batch(batch.position(&self.source, self.base | rows))?);
            batch.clear();
            let due = tickets
                .len()
                .saturating_sub(if rows == FINISHED { 0 } else { IN_FLIGHT });
            for ticket in tickets.drain(..due) {
                applied += ticket.wait()?.applied as u64;
            }
            progress.set_position(rows);
            Ok(())
        };
        let mut batch = Batch::new();
        let mut rows = 0;
        let mut bytes = 0;
        file.each(|record| {
            rows += 1;
            if rows > self.written {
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
            rows: rows.saturating_sub(self.written),
            applied,
        })
    }
}
