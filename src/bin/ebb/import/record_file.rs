//! Checking every row of a file of items, users or edges, and giving the good ones again to be
//! written.

use super::checker::Checker;
use super::continuations::{Finder, Merger};
use super::faults::Faults;
use super::others::Others;
use super::records::{self, Record};
use crate::args::Files;
use crate::input::Sheet;
use crate::output::{self, Unit};
use anyhow::{Result, anyhow, bail};
use ebbdb::Id;
use indicatif::ProgressBar;
use roaring::RoaringTreemap;

/// A file whose rows have all been checked. They are read from it again when they are needed.
pub(crate) struct RecordFile {
    pub(super) sheet: Sheet,
    /// How many records its good rows make.
    pub(super) records: u64,
    others: Others,
    /// The good rows that a later one adds to.
    continued: RoaringTreemap,
    /// The checker as it was before the first row, so that reading again finds the same rows good.
    checker: Checker,
}

impl RecordFile {
    pub(super) fn check(
        sheet: Sheet,
        others: Others,
        files: &Files,
        checker: &mut Checker,
        finder: &mut Finder,
    ) -> Result<Self> {
        let checker_before = checker.clone();
        let name = sheet.name();
        let bar = output::progress(&format!("checking {name}"), sheet.source.len, Unit::Bytes);
        let mut faults = Faults::new(&sheet, files);
        finder.start_file(&sheet);
        let mut rows = 0;
        sheet.each_row(&bar, |row| {
            let checked = row.and_then(|row| {
                let record = records::check(&row, sheet.role(), &others, checker)?;
                finder
                    .add(&record, files.same_id)
                    .map_err(|problem| row.bad("id", problem))
            });
            rows += u64::from(checked.is_ok());
            checked.or_else(|bad| faults.add(&bad))
        })?;
        drop(bar);
        faults.report(rows);

        let continued = finder.end_file();
        let file = Self {
            records: rows - continued.len(),
            sheet,
            others,
            continued,
            checker: checker_before,
        };
        if !file.continued.is_empty() {
            file.check_merged(files, checker)?;
        }
        Ok(file)
    }

    /// Rows that each pass may be too much together.
    fn check_merged(&self, files: &Files, checker: &mut Checker) -> Result<()> {
        let name = self.sheet.name();
        let mut merger = Merger::new(&self.continued);
        self.merge(&mut merger, |record| {
            let id = record.id().map(Id::to_string).unwrap_or_default();
            checker.check_record(record).map_err(|error| {
                anyhow!(
                    "{name}: the rows of {id:?} cannot be merged: {error}\n--same-id replace \
                     keeps only the last."
                )
            })
        })?;
        if let Some(id) = merger.first_doubt.filter(|_| files.same_id.is_none()) {
            bail!(
                "{name}: a later row of {:?} changes some values, and would wipe others; settle \
                 it with --same-id replace to keep only the last row, or --same-id merge to keep \
                 the first value of each field",
                id.as_str()
            );
        }
        output::note(format_args!(
            "{name}: merging {} into an earlier one with the same id, whose values stay where both \
             have one; --same-id replace changes that",
            output::counted(self.continued.len(), "rows")
        ));
        Ok(())
    }

    /// Visits the records in the order of their last rows.
    pub(super) fn each(&self, visit: impl FnMut(Record) -> Result<()>) -> Result<()> {
        self.merge(&mut Merger::new(&self.continued), visit)
    }

    fn merge(
        &self,
        merger: &mut Merger<'_>,
        mut visit: impl FnMut(Record) -> Result<()>,
    ) -> Result<()> {
        let role = self.sheet.role();
        let mut checker = self.checker.clone();
        self.sheet.each_row(&ProgressBar::hidden(), |row| {
            let checked =
                row.and_then(|row| records::check(&row, role, &self.others, &mut checker));
            // A bad row has been reported already.
            match checked.ok().and_then(|record| merger.add(record)) {
                Some(record) => visit(record),
                None => Ok(()),
            }
        })
    }
}
