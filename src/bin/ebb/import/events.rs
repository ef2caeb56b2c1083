//! Rows as signals.

use super::checker::Checker;
use super::faults::Faults;
use super::records::refusal;
use super::spool::Spool;
use crate::input::{BadRow, COHORTS, Role, Row, Sheet};
use crate::output;
use anyhow::Result;
use ebbdb::{Batch, Schema, Signal, SignalKind};
use indicatif::ProgressBar;
use std::borrow::Cow;
use unicode_normalization::UnicodeNormalization;

/// The kind of an event that names none.
pub(crate) const DEFAULT_KIND: &str = "view";

/// The kinds of signal, matched without regard to case.
pub(crate) struct Kinds {
    known: Vec<String>,
}

fn folded(name: &str) -> String {
    name.trim().nfkc().flat_map(char::to_lowercase).collect()
}

impl Kinds {
    pub(crate) fn new(schema: &Schema) -> Self {
        Self {
            known: schema
                .signals
                .iter()
                .map(|kind| kind.name.clone())
                .collect(),
        }
    }

    /// The kind's own spelling of `name`, or for a new kind, the spelling that it would get.
    #[inline]
    pub(crate) fn spelling<'n>(&self, name: &'n str) -> Cow<'n, str> {
        if self.known.iter().any(|known| known == name) {
            return name.into();
        }
        let name = folded(name);
        let known = self.known.iter().find(|known| folded(known) == name);
        known.cloned().unwrap_or(name).into()
    }
}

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
    /// How many rows it has, whether good or bad, new or imported before.
    pub(super) rows_read: u64,
    /// The kinds that it is first to use. They are defined as positive.
    pub(super) new_kinds: Vec<SignalKind>,
}

/// Checks the rows of one file of events.
pub(super) struct EventChecker<'c> {
    checker: &'c mut Checker,
    kinds: Kinds,
    default_kind: &'c str,
    new_kinds: Vec<SignalKind>,
}

impl<'c> EventChecker<'c> {
    pub(super) fn new(checker: &'c mut Checker, default_kind: Option<&'c str>) -> Self {
        Self {
            kinds: Kinds::new(&checker.schema()),
            checker,
            default_kind: default_kind.unwrap_or(DEFAULT_KIND),
            new_kinds: Vec::new(),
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
        let mut rows_read = 0;
        sheet.each_row(progress, |row| {
            rows_read += 1;
            if rows_read <= known_rows {
                return Ok(());
            }
            let checked = row.and_then(|row| self.check_row(&row));
            if let Some(signal) = faults.sift(checked)? {
                undated += u64::from(signal.time.is_none());
                spool.push(&signal)?;
            }
            Ok(())
        })?;
        progress.finish_and_clear();

        let file = sheet.name();
        if !self.new_kinds.is_empty() {
            let names: Vec<&str> = self
                .new_kinds
                .iter()
                .map(|kind| kind.name.as_str())
                .collect();
            let names = names.join(", ");
            output::note(format_args!(
                "{file}: new kinds, defined as positive: {names}"
            ));
        }
        if undated > 0 {
            let undated = output::count(undated);
            output::note(format_args!(
                "{file}: {undated} events have no time, and count as now"
            ));
        }
        Ok(CheckedEvents {
            spool,
            rows_read,
            new_kinds: self.new_kinds,
        })
    }

    #[inline]
    fn check_row(&mut self, row: &Row<'_>) -> Result<Signal, BadRow> {
        let kind = self
            .kinds
            .spelling(row.name("kind").unwrap_or(self.default_kind));
        let signal = event(row, &kind)?;
        let outcome = match self.checker.check_signal(&signal) {
            Err(ebbdb::Error::Unknown { .. }) => self.define_kind_of(&signal),
            outcome => outcome,
        };
        outcome.map_err(|error| refusal(row, Role::Events, &error))?;
        Ok(signal)
    }

    /// The definition holds only if the signal passes too.
    fn define_kind_of(&mut self, signal: &Signal) -> ebbdb::Result<()> {
        let kind = SignalKind::new(signal.kind());
        let schema = Schema::new().signal(kind.clone());
        self.checker
            .check(Batch::new().define(schema).signal(signal.clone()))?;
        self.kinds.known.push(signal.kind().to_owned());
        self.new_kinds.push(kind);
        Ok(())
    }
}
