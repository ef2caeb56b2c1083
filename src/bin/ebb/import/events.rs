//! Rows as signals.

use super::plan::Faults;
use super::records::refusal;
use super::spool::Spool;
use crate::input::{BadRow, Role, Row, Sheet};
use crate::output;
use anyhow::Result;
use ebbdb::{Batch, Schema, Signal, SignalKind, Timestamp, Validator};
use indicatif::ProgressBar;
use std::borrow::Cow;
use unicode_normalization::UnicodeNormalization;

/// The column in which an export lists the cohorts of an event that would otherwise count
/// differently on import.
pub(crate) const COHORTS: &str = "ebb:cohorts";

/// The kinds of signal, matched without regard to case.
pub(crate) struct Kinds {
    known: Vec<String>,
    /// Those that a file was first to use.
    pub(super) added: Vec<SignalKind>,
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
            added: Vec::new(),
        }
    }

    /// The kind's own spelling of `name`, or for a new kind, the spelling that it would get.
    #[inline]
    pub(crate) fn spelling<'n>(&self, name: &'n str) -> Cow<'n, str> {
        if self.known.iter().any(|known| known == name) {
            return name.into();
        }
        let name = folded(name);
        self.known
            .iter()
            .find(|known| folded(known) == name)
            .cloned()
            .unwrap_or(name)
            .into()
    }
}

#[inline]
pub(crate) fn event(row: &Row<'_>, kind: &str) -> Result<Signal, BadRow> {
    let mut signal =
        Signal::new(kind, row.required("item")?).weight(row.number("weight")?.unwrap_or(1.0));
    signal.user = row.id("user")?;
    signal.time = row.time("time")?;
    signal.event_id = row.id("id")?;
    Ok(if row.text(COHORTS).is_some() {
        signal.restored(row.list(COHORTS))
    } else {
        signal
    })
}

/// Checks the rows after the first `known`, and defines the new kinds as positive. Returns the good
/// events, and how many rows there are in all.
pub(super) fn check(
    (sheet, known): (&Sheet, u64),
    progress: &ProgressBar,
    faults: &mut Faults<'_>,
    (kinds, usual): (&mut Kinds, Option<&str>),
    (validator, now): (&mut Validator, Timestamp),
) -> Result<(Spool, u64)> {
    let mut spool = Spool::default();
    let mut undated = 0;
    let mut read = 0;
    sheet.each_row(progress, |row| {
        read += 1;
        if read <= known {
            return Ok(());
        }
        let checked = row.and_then(|row| {
            let kind = kinds.spelling(
                row.text("kind")
                    .filter(|kind| !kind.is_empty())
                    .or(usual)
                    .unwrap_or("view"),
            );
            let signal = event(&row, &kind)?;
            let outcome = validator.check_signal(&signal, now).or_else(|error| {
                if !matches!(error, ebbdb::Error::Unknown { .. }) {
                    return Err(error);
                }
                // The definition holds only if the signal passes too.
                validator.check(
                    Batch::new()
                        .define(Schema::new().signal(SignalKind::new(&*kind)))
                        .signal(signal.clone()),
                    now,
                )?;
                kinds.known.push(kind.to_string());
                kinds.added.push(SignalKind::new(kind));
                Ok(())
            });
            outcome
                .map(|()| signal)
                .map_err(|error| refusal(&row, Role::Events, &error))
        });
        faults.sift(checked)?.map_or(Ok(()), |signal| {
            undated += u64::from(signal.time.is_none());
            spool.push(&signal)
        })
    })?;
    progress.finish_and_clear();
    if !kinds.added.is_empty() {
        let names: Vec<&str> = kinds.added.iter().map(|kind| kind.name.as_str()).collect();
        output::note(format_args!(
            "{}: new kinds, defined as positive: {}",
            sheet.name(),
            names.join(", ")
        ));
    }
    if undated > 0 {
        output::note(format_args!(
            "{}: {} events have no time, and count as now",
            sheet.name(),
            output::count(undated)
        ));
    }
    Ok((spool, read))
}
