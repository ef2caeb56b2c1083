//! Checking every row of one file, and giving the good ones again to be written.

use super::checker::Checker;
use super::events::EventChecker;
use super::faults::Faults;
use super::others::Others;
use super::records::{self, Record};
use super::spool::Spool;
use crate::args::Files;
use crate::input::{Role, Sheet};
use crate::output::{self, Unit};
use anyhow::{Context, Result};
use ebbdb::Schema;
use indicatif::ProgressBar;

/// A file whose rows have all been checked.
pub(crate) struct CheckedFile {
    pub(crate) sheet: Sheet,
    /// How many good rows it has.
    pub(crate) rows: u64,
    /// For events, how many rows it has in all: good or bad, new or imported before.
    pub(super) rows_read: u64,
    others: Others,
    /// Events wait here, to be written in time order. Other rows are read from the file again.
    spool: Option<Spool>,
    /// The checker as it was before the first row, so that reading again finds the same rows good.
    checker: Checker,
}

impl CheckedFile {
    /// Checks every row after the first `known_rows`. What the file is first to define goes into
    /// `checker` and `defined`.
    pub(super) fn new(
        sheet: Sheet,
        known_rows: u64,
        files: &Files,
        checker: &mut Checker,
        defined: &mut Schema,
    ) -> Result<Self> {
        let name = sheet.name();
        let schema_before = checker.schema();
        let others = Others::of(&sheet, &schema_before)?;
        others.declare(sheet.role(), defined);
        checker.define(defined).with_context(|| name.to_owned())?;
        others.describe(&sheet);
        others.warn_of_doubts(&sheet, &schema_before);
        let checker_before = checker.clone();

        let bar = output::progress(&format!("checking {name}"), sheet.source.len, Unit::Bytes);
        let mut faults = Faults::new(&sheet, files);
        let mut rows = 0;
        let mut rows_read = 0;
        let mut spool = None;
        if sheet.role() == Role::Events {
            let event_checker = EventChecker::new(checker, files);
            let events = event_checker.check_file(&sheet, known_rows, &bar, &mut faults)?;
            defined.signals.extend(events.new_kinds);
            rows = events.rows;
            rows_read = events.rows_read;
            spool = Some(events.spool);
        } else {
            sheet.each_row(&bar, |row| {
                let record =
                    row.and_then(|row| records::check(&row, sheet.role(), &others, checker));
                if faults.sift(record)?.is_some() {
                    rows += 1;
                }
                Ok(())
            })?;
        }
        drop(bar);

        if faults.count > 0 {
            let bad = output::count(faults.count);
            output::note(format_args!("{name}: {bad} bad rows are left out"));
        } else if rows == 0 {
            output::note(format_args!("{name}: it has no rows"));
        }
        Ok(Self {
            sheet,
            rows,
            rows_read,
            others,
            spool,
            checker: checker_before,
        })
    }

    /// Visits the good rows: events in time order, and the rest in the file's.
    pub(crate) fn each(&mut self, mut visit: impl FnMut(Record) -> Result<()>) -> Result<()> {
        if let Some(spool) = &mut self.spool {
            return spool.each(|event| visit(Record::Signal(event.to_signal())));
        }
        let role = self.sheet.role();
        self.sheet.each_row(&ProgressBar::hidden(), |row| {
            match row.and_then(|row| records::check(&row, role, &self.others, &mut self.checker)) {
                Ok(record) => visit(record),
                Err(_reported_already) => Ok(()),
            }
        })
    }
}
