//! Rows as signals.

use super::checker::Checker;
use super::kinds::{DEFAULT_KIND, Kinds, NewKinds};
use super::records::refusal;
use crate::args::Files;
use crate::input::{self, BadRow, COHORTS, Role, Row};
use crate::output::{self, quoted};
use ebbdb::{Batch, Schema, Signal};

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

/// A kind may be a small number, as some logs have them.
fn is_date(text: &str) -> bool {
    text.len() >= "yyyymmdd".len() && input::time(text).is_ok()
}

/// Checks the rows of events.
pub(super) struct EventChecker<'c> {
    checker: &'c mut Checker,
    kinds: Kinds,
    once_per_user: Vec<String>,
    has_warned_of_users: bool,
    pub(super) new_kinds: NewKinds<'c>,
}

impl<'c> EventChecker<'c> {
    pub(super) fn new(checker: &'c mut Checker, files: &'c Files) -> Self {
        let schema = checker.schema();
        let once_per_user = schema.signals.iter().filter(|kind| kind.once_per_user);
        Self {
            kinds: Kinds::new(&schema),
            has_warned_of_users: false,
            once_per_user: once_per_user.map(|kind| kind.name.clone()).collect(),
            checker,
            new_kinds: NewKinds::new(&files.polarity),
        }
    }

    #[inline]
    pub(super) fn check_row(&mut self, row: &Row<'_>) -> Result<Signal, BadRow> {
        self.check_rivals(row)?;
        let written = row.kind().unwrap_or(DEFAULT_KIND);
        let kind = self.kinds.spelling(written);
        let signal = event(row, &kind)?;
        let outcome = match self.checker.check_signal(&signal) {
            Err(ebbdb::Error::Unknown { .. }) if is_date(written) => {
                return Err(row.bad(
                    "kind",
                    format_args!(
                        "{written:?} is a time, and no kind; a cell may be missing before it"
                    ),
                ));
            }
            Err(ebbdb::Error::Unknown { .. }) => self.define_kind_of(&signal, written),
            outcome => outcome,
        };
        outcome.map_err(|error| refusal(row, Role::Events, &error))?;
        Ok(signal)
    }

    /// Refuses a row whose time or kind is in another column than that of other rows.
    #[inline]
    fn check_rivals(&mut self, row: &Row<'_>) -> Result<(), BadRow> {
        for field in ["time", "kind"] {
            if let Some(rival) = row.rival(field) {
                return Err(row.bad(
                    field,
                    format_args!(
                        "this row has its {field} in {rival:?} instead; give them one name, or to \
                     read only one, settle it with --map {field}=COLUMN"
                    ),
                ));
            }
        }
        if !self.has_warned_of_users
            && let Some(rival) = row.rival("user")
        {
            self.has_warned_of_users = true;
            let option = quoted(&format!("user={rival}"));
            output::warn(format_args!(
                "some events, such as that of line {}, have no user but have a {rival:?}; --map \
                 {option} takes that instead",
                row.line()
            ));
        }
        Ok(())
    }

    pub(super) fn is_once_per_user(&self, kind: &str) -> bool {
        self.once_per_user.iter().any(|name| name == kind)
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
