//! Writing rows so that, however often that is interrupted, each counts once.

use super::progress::FINISHED;
use super::records::Record;
use super::resume::Resume;
use crate::output::{self, Unit};
use anyhow::Result;
use ebbdb::{Batch, Db, Receipt, Ticket};
use indicatif::ProgressBar;
use std::collections::VecDeque;

/// A batch is sent at this size, as [`Record::size`] counts it.
const BATCH_BYTES: usize = 400 << 10;
/// How many batches may be on their way while the next is filled.
const IN_FLIGHT: usize = 4;

#[derive(Default)]
pub(super) struct Written {
    pub(super) rows: u64,
    /// How many of those had an effect.
    pub(super) applied: u64,
}

/// Sends rows in batches, each of which records how far it brings the import.
pub(super) struct Writer<'a> {
    db: &'a Db,
    resume: &'a Resume,
    bar: ProgressBar,
    tickets: VecDeque<Ticket<Receipt>>,
    batch: Batch,
    bytes: usize,
    /// How many rows have been passed, whether they were written or not.
    passed: u64,
    written: Written,
}

impl<'a> Writer<'a> {
    pub(super) fn new(db: &'a Db, resume: &'a Resume, name: &str, rows: u64) -> Self {
        if resume.start.rows > 0 && !resume.start.is_finished() {
            let row = output::count(resume.start.rows);
            output::note(format_args!("{name}: resuming after row {row}"));
        }
        Self {
            db,
            resume,
            bar: output::progress(&format!("importing {name}"), rows, Unit::Rows),
            tickets: VecDeque::new(),
            batch: Batch::new(),
            bytes: 0,
            passed: 0,
            written: Written::default(),
        }
    }

    /// Takes the next row. With `None` it is left out, but keeps its place.
    #[inline]
    pub(super) fn add(&mut self, record: Option<Record>) -> Result<()> {
        self.passed += 1;
        let Some(record) = record.filter(|_| self.passed > self.resume.start.rows) else {
            return Ok(());
        };
        self.written.rows += 1;
        self.bytes += record.size();
        record.add_to(&mut self.batch);
        if self.bytes >= BATCH_BYTES {
            self.send(self.passed, IN_FLIGHT)?;
            self.bar
                .set_position(self.written.rows + self.resume.start.rows);
        }
        Ok(())
    }

    /// Sends the batch as reaching `rows`, and waits until at most `may_stay` are on their way.
    fn send(&mut self, rows: u64, may_stay: usize) -> Result<()> {
        let (log, position) = self.resume.reaching(rows);
        self.batch.position(&log, position);
        self.tickets.push_back(self.db.submit_batch(&self.batch)?);
        self.batch.clear();
        self.bytes = 0;
        let due = self.tickets.len().saturating_sub(may_stay);
        for ticket in self.tickets.drain(..due) {
            self.written.applied += ticket.wait()?.applied as u64;
        }
        Ok(())
    }

    pub(super) fn finish(mut self) -> Result<Written> {
        self.send(FINISHED, 0)?;
        Ok(self.written)
    }
}
