//! Checking the files of events, and merging their good rows in time order.

use super::event_ids::{EventIds, Sighting};
use super::events::EventChecker;
use super::faults::Faults;
use super::records::Record;
use super::spool::{DATABASE, Origin, Spool, UNDATED};
use crate::args::Files;
use crate::input::{Role, Sheet};
use crate::output::{self, Unit};
use anyhow::{Result, bail};
use ebbdb::{Db, Timestamp};
use roaring::RoaringTreemap;

/// What to do about ids that are not those of events.
const KEEP_EVERY_ROW: &str = "to keep every row, settle it with --map id= (or with items or users beside them, --map events.id=)";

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
    /// The first and the last time of the rest.
    pub(super) dated: Option<(i64, i64)>,
    /// How many have an event id.
    with_ids: u64,
}

impl EventFile {
    /// The first and the last key that its events are sorted by.
    pub(super) fn times(&self) -> Option<(i64, i64)> {
        match self.undated {
            0 => self.dated,
            _ => Some((self.dated.map_or(UNDATED, |(first, _)| first), UNDATED)),
        }
    }

    pub(super) fn has_ids(&self) -> bool {
        self.with_ids == self.rows
    }
}

/// All the events of one import.
#[derive(Default)]
pub(super) struct EventFiles {
    pub(super) files: Vec<EventFile>,
    pub(super) spool: Spool,
    pub(super) ids: EventIds,
    /// The places, in time order, of the rows that repeat earlier events.
    pub(super) left_out: RoaringTreemap,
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
        let mut dated = None;
        let mut with_ids = 0;
        sheet.each_row(&bar, |row| {
            rows_read += 1;
            if rows_read <= known_rows {
                return Ok(());
            }
            let checked = row.and_then(|row| Ok((checker.check_row(&row)?, row.line())));
            if let Some((signal, line)) = faults.sift(checked)? {
                rows += 1;
                with_ids += u64::from(signal.event_id.is_some());
                match signal.time.map(Timestamp::as_micros) {
                    Some(time) => {
                        let (first, last) = dated.unwrap_or((time, time));
                        dated = Some((time.min(first), time.max(last)));
                    }
                    None => undated += 1,
                }
                self.spool.push(&signal, origin)?;
                self.ids.add(&signal, origin, line)?;
            }
            Ok(())
        })?;
        drop(bar);

        faults.report(rows);
        self.files.push(EventFile {
            sheet,
            known_rows,
            rows_read,
            rows,
            undated,
            dated,
            with_ids,
        });
        Ok(())
    }

    pub(super) fn undated(&self) -> u64 {
        self.files.iter().map(|file| file.undated).sum()
    }

    fn place(&self, row: &Sighting) -> String {
        self.files[usize::from(row.origin) - 1]
            .sheet
            .place(row.line)
    }

    /// Refuses rows that share an id and differ. If `--map` has named the ids' column, their times
    /// and weights may.
    pub(super) fn check_ids(&mut self, files: &Files) -> Result<()> {
        let Some(clash) = self.ids.find_clash()? else {
            return Ok(());
        };
        let is_of_id =
            |(field, _): &(String, String)| Role::Events.mapped(field) == Role::Events.mapped("id");
        let sheet = &self.files[usize::from(clash.rows[1].origin) - 1].sheet;
        let column = sheet
            .mapping()
            .find(|(field, _)| *field == "id")
            .unwrap_or_default()
            .1;
        let is_named = |entry: &(String, String)| is_of_id(entry) && sheet.may_have(&entry.1);
        let (difference, otherwise) = match clash.may_be_retry() {
            true if files.reading.map.iter().any(is_named) => return Ok(()),
            true => {
                let option = output::quoted(&format!("events.id={column}"));
                (
                    "times or weights",
                    format!(", or if such rows are retries, with --map {option}"),
                )
            }
            false => ("items, users or kinds", String::new()),
        };
        let [first, later] = clash.rows.map(|row| self.place(&row));
        bail!(
            "{later}, column {column:?}: the id {:?} is also that of {first}, and the two have different \
             {difference}, so only one would count; {KEEP_EVERY_ROW}{otherwise}\nNothing was written.",
            clash.id
        )
    }

    /// Refuses a file whose ids start again from where those of an earlier import did.
    pub(super) fn check_ids_against(&self, db: &Db) -> Result<()> {
        if let Some((id, row)) = self.ids.find_restart(db)? {
            bail!(
                "{}: the id {:?} was that of another event in an earlier import, so this one would not \
                 count, nor others like it; {KEEP_EVERY_ROW}\nNothing was written.",
                self.place(row),
                id.as_str()
            );
        }
        Ok(())
    }

    /// What to call them all.
    pub(super) fn name(&self) -> String {
        match &self.files[..] {
            [only] => only.sheet.name().to_owned(),
            files => format!("{} files", output::count(files.len() as u64)),
        }
    }

    /// How many are to be written.
    pub(super) fn rows(&self) -> u64 {
        self.files.iter().map(|file| file.rows).sum::<u64>() - self.left_out.len()
    }

    /// Visits them by time, and those of one time in the order of their files and rows. One that is
    /// left out is `None`.
    pub(super) fn each(
        &mut self,
        mut visit: impl FnMut(Option<Record>) -> Result<()>,
    ) -> Result<()> {
        let mut left_out = self.left_out.iter().peekable();
        let mut place = 0;
        self.spool.each(|event| {
            if event.origin == DATABASE {
                return Ok(());
            }
            let is_kept = left_out.next_if_eq(&place).is_none();
            place += 1;
            visit(is_kept.then(|| Record::Signal(event.to_signal())))
        })
    }
}
