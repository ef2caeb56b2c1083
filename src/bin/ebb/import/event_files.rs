//! Checking the files of events, and merging their good rows in time order.

use super::events::EventChecker;
use super::faults::Faults;
use super::records::Record;
use super::spool::{DATABASE, Origin, Spool};
use crate::args::Files;
use crate::input::Sheet;
use crate::output::{self, Unit};
use anyhow::Result;

/// One file of events whose rows have all been checked.
pub(super) struct EventFile {
    pub(super) sheet: Sheet,
    /// How many rows at its start were imported before it grew.
    pub(super) known_rows: u64,
    /// How many rows it has in all: good or bad, new or imported before.
    pub(super) rows_read: u64,
    /// How many of them are new and good.
    pub(super) rows: u64,
    /// How many of those have no time.
    pub(super) undated: u64,
}

/// All the events of one import.
#[derive(Default)]
pub(super) struct EventFiles {
    pub(super) files: Vec<EventFile>,
    pub(super) spool: Spool,
}

impl EventFiles {
    /// Checks the rows of `sheet` after the first `known_rows`, and keeps the good ones.
    pub(super) fn add(
        &mut self,
        sheet: Sheet,
        known_rows: u64,
        files: &Files,
        checker: &mut EventChecker<'_>,
    ) -> Result<()> {
        let origin = Origin::try_from(self.files.len() + 1)?;
        let name = sheet.name();
        let bar = output::progress(&format!("checking {name}"), sheet.source.len, Unit::Bytes);
        let mut faults = Faults::new(&sheet, files);
        let mut rows_read = 0;
        let mut rows = 0;
        let mut undated = 0;
        sheet.each_row(&bar, |row| {
            rows_read += 1;
            if rows_read <= known_rows {
                return Ok(());
            }
            let checked = row.and_then(|row| checker.check_row(&row));
            if let Some(signal) = faults.sift(checked)? {
                rows += 1;
                undated += u64::from(signal.time.is_none());
                self.spool.push(&signal, origin)?;
            }
            Ok(())
        })?;
        drop(bar);

        faults.report(rows);
        if undated > 0 {
            let undated = output::count(undated);
            output::warn(format_args!(
                "{name}: {undated} events have no time, and count as now"
            ));
        }
        self.files.push(EventFile {
            sheet,
            known_rows,
            rows_read,
            rows,
            undated,
        });
        Ok(())
    }

    /// What to call them all.
    pub(super) fn name(&self) -> String {
        match &self.files[..] {
            [only] => only.sheet.name().to_owned(),
            files => format!("{} files", output::count(files.len() as u64)),
        }
    }

    pub(super) fn rows(&self) -> u64 {
        self.files.iter().map(|file| file.rows).sum()
    }

    /// Visits them by time, and those of one time in the order of their files and rows.
    pub(super) fn each(&mut self, mut visit: impl FnMut(Record) -> Result<()>) -> Result<()> {
        self.spool.each(|event| match event.origin {
            DATABASE => Ok(()),
            _ => visit(Record::Signal(event.to_signal())),
        })
    }
}
