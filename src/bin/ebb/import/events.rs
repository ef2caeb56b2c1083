//! Rows as signals.

use super::checker::Checker;
use super::faults::Faults;
use super::kinds::{DEFAULT_KIND, Kinds, NewKinds};
use super::records::refusal;
use super::spool::Spool;
use crate::args::Files;
use crate::input::{BadRow, COHORTS, Role, Row, Sheet};
use crate::output;
use anyhow::Result;
use ebbdb::{Batch, Schema, Signal, SignalKind};
use indicatif::ProgressBar;

/// The signal of `kind` that a row describes.
#[inline]
pub(crate) fn event(row: &Row<'_>, kind: &str) -> Result<Signal, BadRow> {
    let mut signal = Signal::new(kind, row.required("item")?);
    signal.weight = row.number("weight")?.unwrap_or(1.0);
    signal.user = row.id("user")?;
    signal.time = row.time("time")?;
    signal.event_id = row.id("id")?;
    if row.text(COHORTS).is_some() {
        signal = signal.restored(row.list(COHORTS));
    }
    Ok(signal)
}

/// What checking a file of events found.
pub(super) struct CheckedEvents {
    /// The good events.
    pub(super) spool: Spool,
    pub(super) rows: u64,
    /// How many rows it has, whether good or bad, new or imported before.
    pub(super) rows_read: u64,
    /// The kinds that it is first to use.
    pub(super) new_kinds: Vec<SignalKind>,
}

/// Checks the rows of one file of events.
pub(super) struct EventChecker<'c> {
    checker: &'c mut Checker,
    kinds: Kinds,
    default_kind: &'c str,
    new_kinds: NewKinds<'c>,
}

impl<'c> EventChecker<'c> {
    pub(super) fn new(checker: &'c mut Checker, files: &'c Files) -> Self {
        Self {
            kinds: Kinds::new(&checker.schema()),
            checker,
            default_kind: files.reading.kind.as_deref().unwrap_or(DEFAULT_KIND),
            new_kinds: NewKinds::new(&files.polarity),
        }
    }

    /// Checks the rows after the first `known_rows`.
    pub(super) fn check_file(
        mut self,
        sheet: &Sheet,
        known_rows: u64,
        progress: &ProgressBar,
        faults: &mut Faults<'_>,
    ) -> Result<CheckedEvents> {
        let mut spool = Spool::default();
        let mut undated = 0;
        let mut rows = 0;
        let mut rows_read = 0;
        sheet.each_row(progress, |row| {
            rows_read += 1;
            if rows_read <= known_rows {
                return Ok(());
            }
            let checked = row.and_then(|row| self.check_row(&row));
            if let Some(signal) = faults.sift(checked)? {
                undated += u64::from(signal.time.is_none());
                spool.push(&signal, 1)?;
                rows += 1;
            }
            Ok(())
        })?;
        progress.finish_and_clear();

        let file = sheet.name();
        self.new_kinds.announce(file)?;
        if undated > 0 {
            let undated = output::count(undated);
            output::warn(format_args!(
                "{file}: {undated} events have no time, and count as now"
            ));
        }
        Ok(CheckedEvents {
            spool,
            rows,
            rows_read,
            new_kinds: self.new_kinds.kinds,
        })
    }

    #[inline]
    fn check_row(&mut self, row: &Row<'_>) -> Result<Signal, BadRow> {
        let written = row.name("kind").unwrap_or(self.default_kind);
        let kind = self.kinds.spelling(written);
        let signal = event(row, &kind)?;
        let outcome = match self.checker.check_signal(&signal) {
            Err(ebbdb::Error::Unknown { .. }) => self.define_kind_of(&signal, written),
            outcome => outcome,
        };
        outcome.map_err(|error| refusal(row, Role::Events, &error))?;
        Ok(signal)
    }

    /// The definition holds only if the signal passes too.
    fn define_kind_of(&mut self, signal: &Signal, written: &str) -> ebbdb::Result<()> {
        let kind = self.new_kinds.definition(signal.kind());
        let schema = Schema::new().signal(kind.clone());
        self.checker
            .check(Batch::new().define(schema).signal(signal.clone()))?;
        self.kinds.add(signal.kind());
        self.new_kinds.add(kind, written);
        Ok(())
    }
}
