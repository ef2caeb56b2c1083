//! Checking the files of events, and merging their good rows in time order.

use super::editions::Columns;
use super::event_ids::EventIds;
use super::events::EventChecker;
use super::faults::Faults;
use super::known_ids::KnownIds;
use super::records::Record;
use super::spool::{Origin, Spool, Standing, UNDATED};
use crate::args::Files;
use crate::input::{Role, Row, Sheet};
use crate::output::{self, Unit};
use anyhow::{Result, bail};
use ebbdb::{Db, Signal, Timestamp};
use roaring::RoaringTreemap;

/// What to do about ids that are not those of events.
pub(super) const KEEP_EVERY_ROW: &str = "\
    to keep every row, settle it with --map id= (or with items or users beside them, --map \
    events.id=)";

/// One file of events whose rows have all been checked.
pub(super) struct EventFile {
    pub(super) sheet: Sheet,
    /// How many rows at its start were imported before it grew.
    pub(super) known_rows: u64,
    pub(super) tally: Tally,
}

/// What the rows of one file have been like.
#[derive(Default)]
pub(super) struct Tally {
    /// How many rows it has in all: good or bad, new or imported before.
    pub(super) rows_read: u64,
    pub(super) is_last_row_good: bool,
    /// How many good rows it has after the known ones.
    pub(super) rows: u64,
    /// How many of those have an event id, and how many one that the database knows.
    pub(super) with_ids: u64,
    pub(super) with_known_ids: u64,
    /// How many of the others have no time, and the first and the last time of the rest.
    pub(super) undated: u64,
    pub(super) dated: Option<(i64, i64)>,
    pub(super) columns: Columns,
}

impl Tally {
    /// The first and the last key that its new events are sorted by.
    pub(super) fn times(&self) -> Option<(i64, i64)> {
        match self.undated {
            0 => self.dated,
            _ => Some((self.dated.map_or(UNDATED, |(first, _)| first), UNDATED)),
        }
    }

    /// How many of its rows the database would count.
    pub(super) fn new_rows(&self) -> u64 {
        self.rows - self.with_known_ids
    }

    #[inline]
    fn count(&mut self, signal: &Signal, standing: Standing) {
        self.rows += 1;
        self.with_ids += u64::from(signal.event_id.is_some());
        self.columns.add(signal);
        match signal.time.map(Timestamp::as_micros) {
            _ if standing == Standing::KnownId => self.with_known_ids += 1,
            Some(time) => {
                let (first, last) = self.dated.unwrap_or((time, time));
                self.dated = Some((time.min(first), time.max(last)));
            }
            None => self.undated += 1,
        }
    }
}

/// Whether `--map` has named the column of ids in `sheet`, and so vouched for it.
fn are_ids_mapped(sheet: &Sheet, files: &Files) -> bool {
    let mut maps = files.reading.maps_of(Role::Events, "id");
    maps.any(|(_, column)| sheet.may_have(column))
}

/// All the events of one import.
#[derive(Default)]
pub(crate) struct EventFiles {
    pub(super) files: Vec<EventFile>,
    pub(super) spool: Spool,
    ids: EventIds,
    pub(super) known_ids: KnownIds,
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
        db: Option<&Db>,
    ) -> Result<()> {
        let origin = Origin::try_from(self.files.len() + 1)?;
        let doing = format!("checking {}", sheet.name());
        let bar = output::progress(&doing, sheet.source.len, Unit::Bytes);
        let mut faults = Faults::new(&sheet, files);
        let trusts_ids = are_ids_mapped(&sheet, files);
        let mut tally = Tally::default();
        sheet.each_row(&bar, |row| {
            tally.rows_read += 1;
            let line = row.as_ref().map_or(0, Row::line);
            let checked = row.and_then(|row| checker.check_row(&row));
            tally.is_last_row_good = checked.is_ok();
            if tally.rows_read <= known_rows {
                return checked.map_or(Ok(()), |signal| {
                    self.spool.push(&signal, origin, Standing::Stored)
                });
            }
            let signal = match &checked {
                Ok(signal) => signal,
                Err(bad) => return faults.add(bad),
            };
            let mut standing = Standing::New;
            if let Some((db, id)) = db.zip(signal.event_id.as_ref())
                && db.has_event_id(id)?
            {
                standing = Standing::KnownId;
                let ignores_time = trusts_ids || checker.is_once_per_user(signal.kind());
                self.known_ids.add(signal, ignores_time, origin, line);
            }
            tally.count(signal, standing);
            self.ids.add(signal, origin, line)?;
            self.spool.push(signal, origin, standing)
        })?;
        drop(bar);
        faults.report(tally.rows);
        self.files.push(EventFile {
            sheet,
            known_rows,
            tally,
        });
        Ok(())
    }

    pub(super) fn undated(&self) -> u64 {
        self.files.iter().map(|file| file.tally.undated).sum()
    }

    pub(super) fn sheet(&self, origin: Origin) -> &Sheet {
        &self.files[usize::from(origin) - 1].sheet
    }

    /// Refuses rows that share an id and differ. If `--map` has named the ids' column, their times
    /// and weights may.
    pub(super) fn check_ids(&mut self, files: &Files) -> Result<()> {
        let Some(clash) = self.ids.find_clash()? else {
            return Ok(());
        };
        let sheet = self.sheet(clash.rows[1].origin);
        let column = sheet.column_name("id").unwrap_or_default();
        let (difference, otherwise) = match clash.may_be_retry() {
            true if are_ids_mapped(sheet, files) => return Ok(()),
            true => {
                let option = output::quoted(&format!("events.id={column}"));
                (
                    "times or weights",
                    format!(", or if such rows are retries, with --map {option}"),
                )
            }
            false => ("items, users or kinds", String::new()),
        };
        let [first, later] = clash.rows.map(|row| self.sheet(row.origin).place(row.line));
        bail!(
            "{later}, column {column:?}: the id {:?} is also that of {first}, and the two have \
             different {difference}, so only one would count; {KEEP_EVERY_ROW}{otherwise}",
            clash.id
        )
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
        self.files.iter().map(|file| file.tally.rows).sum::<u64>() - self.left_out.len()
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
            if event.standing == Standing::Stored {
                return Ok(());
            }
            let is_kept = left_out.next_if_eq(&place).is_none();
            place += 1;
            visit(is_kept.then(|| Record::Signal(event.to_signal())))
        })
    }
}
