//! Reading and checking all of an import's files, before anything is written.

use super::events::{self, Kinds};
use super::records::{self, Others, Record};
use super::spool::Spool;
use crate::args::{Files, Usage};
use crate::input::{BadRow, Role, Sheet, Source};
use crate::output::{self, count};
use anyhow::{Context, Result, bail};
use ebbdb::{Batch, Db, Schema, Timestamp, Validator};
use std::path::Path;
use std::time::SystemTime;

/// Skipped rows that are described one by one.
const SHOWN: u64 = 5;

/// A file whose rows have all been checked.
pub(crate) struct Checked {
    pub(crate) sheet: Sheet,
    /// The good ones.
    pub(crate) rows: u64,
    /// For events: all of them, good or bad, new or known.
    pub(super) rows_read: u64,
    others: Others,
    /// Events wait here, to be written in time order.
    spool: Option<Spool>,
    /// What decided which of the other rows are good, so that writing decides alike.
    judge: (Validator, Timestamp),
}

pub(crate) struct Plan {
    /// Users, items, edges and events, in that order.
    pub(crate) files: Vec<Checked>,
    /// Kinds, fields and settings; and then what is built on them.
    fields: Schema,
    rankings: Schema,
}

/// Counts bad rows, or stops at the first.
pub(super) struct Faults<'s> {
    sheet: &'s Sheet,
    skipping: bool,
    count: u64,
}

impl Faults<'_> {
    pub(super) fn sift<T>(&mut self, row: Result<T, BadRow>) -> Result<Option<T>> {
        let bad = match row {
            Ok(good) => return Ok(Some(good)),
            Err(bad) => bad,
        };
        // A problem that an option settles is with the whole column, and skipping would drop good
        // rows.
        if !self.skipping || bad.problem.contains("settle it with") {
            let advice = if bad.problem.contains("--") {
                ""
            } else {
                " Correct it, or leave such rows out with --skip-bad."
            };
            bail!("{}\nNothing was written.{advice}", self.sheet.blame(&bad));
        }
        self.count += 1;
        if self.count <= SHOWN {
            output::note(format_args!("skipping {}", self.sheet.blame(&bad)));
        }
        Ok(None)
    }
}

/// Reads a schema file, forgiving what pasting leaves in it.
fn read_schema(path: &Path, files: &Files) -> Result<Schema> {
    let text = Source::open(path, files.reading.encoding)?
        .text()?
        .replace("\r\n", "\n");
    let tidy = |line: &str| match line.split_once('=') {
        _ if line.starts_with("```") => String::new(),
        Some((key, value)) if !key.contains(['"', '\'']) => {
            format!("{}={value}", key.replace('\u{a0}', " "))
        }
        _ => line.to_owned(),
    };
    Schema::from_toml(
        &text
            .split(['\n', '\r'])
            .map(tidy)
            .collect::<Vec<_>>()
            .join("\n"),
    )
    .with_context(|| path.display().to_string())
}

impl Plan {
    /// Checks the files against a database that has the schema `current`. `wanted` says how many
    /// rows at the start of each to leave out, or with `None`, the whole file.
    pub(crate) fn check(
        files: &Files,
        current: &Schema,
        wanted: impl Fn(&Sheet) -> Result<Option<u64>>,
    ) -> Result<Self> {
        let paths = [
            (Role::Users, &files.users),
            (Role::Items, &files.items),
            (Role::Edges, &files.edges),
            (Role::Events, &files.events),
        ];
        let given: Vec<&Path> = paths
            .iter()
            .map(|(_, path)| *path)
            .chain([&files.schema])
            .filter_map(Option::as_deref)
            .collect();
        if given.is_empty() {
            bail!(Usage(
                "name a file with --events, --items, --users, --edges or --schema".to_owned()
            ));
        } else if given.iter().filter(|path| **path == Path::new("-")).count() > 1 {
            bail!(Usage("only one file can be standard input".to_owned()));
        }
        let mut validator = Validator::new(current)?;
        let now = SystemTime::now().into();
        let mut fields = files
            .schema
            .as_deref()
            .map_or(Ok(Schema::new()), |path| read_schema(path, files))?;
        let mut rankings = Schema::new();
        rankings.cohorts = std::mem::take(&mut fields.cohorts);
        rankings.profiles = std::mem::take(&mut fields.profiles);
        let schema_name = || {
            files
                .schema
                .as_ref()
                .map_or_else(String::new, |path| path.display().to_string())
        };
        validator
            .check(Batch::new().define(fields.clone()), now)
            .with_context(schema_name)?;

        let mut sheets = Vec::new();
        for (role, path) in paths
            .into_iter()
            .filter_map(|(role, path)| Some((role, path.as_ref()?)))
        {
            let names: Vec<String> = records::declared(&validator.schema(), role)
                .iter()
                .map(|(name, _)| name.clone())
                .collect();
            sheets.push(Sheet::open(
                Source::open(path, files.reading.encoding)?,
                role,
                &files.reading,
                &names,
            )?);
        }
        check_map(files, &sheets)?;
        let mut checked = Vec::new();
        for sheet in sheets {
            if let Some(known) = wanted(&sheet)? {
                checked.push(Checked::new(
                    (sheet, known),
                    files,
                    (&mut validator, now),
                    &mut fields,
                )?);
            }
        }
        validator
            .check(Batch::new().define(rankings.clone()), now)
            .with_context(schema_name)?;
        Ok(Self {
            files: checked,
            fields,
            rankings,
        })
    }

    pub(crate) fn define_fields(&self, db: &Db) -> Result<()> {
        Ok(if self.fields == Schema::new() {
            Ok(())
        } else {
            db.define(self.fields.clone())
        }?)
    }

    pub(crate) fn define_rankings(&self, db: &Db) -> Result<()> {
        Ok(if self.rankings == Schema::new() {
            Ok(())
        } else {
            db.define(self.rankings.clone())
        }?)
    }
}

/// Every `--map` must have been of use in some file, or a slip in it would pass unnoticed.
fn check_map(files: &Files, sheets: &[Sheet]) -> Result<()> {
    for (field, column) in &files.reading.map {
        let mut concerned = sheets
            .iter()
            .filter(|sheet| sheet.role().mapped(field).is_some())
            .peekable();
        if concerned.peek().is_none() {
            bail!(Usage(format!(
                "--map {field}={column}: none of the files has a field called {field:?}; `ebb \
                 import --help` lists them"
            )));
        } else if !column.is_empty() && !concerned.any(|sheet| sheet.may_have(column)) {
            bail!("--map {field}={column}: there is no column called {column:?}");
        }
    }
    Ok(())
}

fn describe(sheet: &Sheet, others: &Others) {
    let own = sheet.mapping().map(|(field, column)| {
        if field == column {
            field.to_owned()
        } else {
            format!("{field} from {column:?}")
        }
    });
    let columns: Vec<String> = own
        .chain(
            others
                .0
                .iter()
                .map(|(_, name, field_type)| format!("{name} ({field_type})")),
        )
        .collect();
    let is_unused = |(column, name, _, field_type): &(usize, &str, String, Option<_>)| {
        others.0.iter().all(|(used, ..)| used != column)
            && (!name.is_empty() || field_type.is_some())
    };
    let unused: Vec<String> = sheet
        .others()
        .filter(is_unused)
        .map(|(column, name, ..)| {
            if name.is_empty() {
                format!("column {}", column + 1)
            } else {
                format!("{name:?}")
            }
        })
        .collect();
    let unused = if unused.is_empty() {
        String::new()
    } else {
        format!("; unused: {}", unused.join(", "))
    };
    if !columns.is_empty() {
        output::note(format_args!(
            "{}: {}{unused}",
            sheet.name(),
            columns.join(", ")
        ));
    }
}

impl Checked {
    /// Checks every row. What the file is first to define goes into `validator` and `defined`.
    fn new(
        (sheet, known): (Sheet, u64),
        files: &Files,
        (validator, now): (&mut Validator, Timestamp),
        defined: &mut Schema,
    ) -> Result<Self> {
        let others = Others::of(&sheet, &validator.schema())?;
        let declared_before = &records::declared(&validator.schema(), sheet.role()).to_vec();
        others.declare(sheet.role(), defined);
        validator
            .check(Batch::new().define(defined.clone()), now)
            .with_context(|| sheet.name().to_owned())?;
        describe(&sheet, &others);
        others.warn_of_doubts(&sheet, declared_before);
        let judge = (validator.clone(), now);
        let progress = output::progress(
            &format!("checking {}", sheet.name()),
            sheet.source.len,
            true,
        );
        let mut faults = Faults {
            sheet: &sheet,
            skipping: files.skip_bad,
            count: 0,
        };
        let mut rows = 0;
        let mut spool = None;
        let mut rows_read = 0;
        if sheet.role() == Role::Events {
            let mut kinds = Kinds::new(&validator.schema());
            let naming = (&mut kinds, files.kind.as_deref());
            let (good, read) = events::check(
                (&sheet, known),
                &progress,
                &mut faults,
                naming,
                (validator, now),
            )?;
            rows = spool.insert(good).len();
            rows_read = read;
            defined.signals.append(&mut kinds.added);
        } else {
            sheet.each_row(&progress, |row| {
                rows += u64::from(
                    faults
                        .sift(row.and_then(|row| {
                            records::check(&row, sheet.role(), &others, validator, now)
                        }))?
                        .is_some(),
                );
                Ok(())
            })?;
        }
        drop(progress);
        match (faults.count, rows) {
            (0, 0) => output::note(format_args!("{}: it has no rows", sheet.name())),
            (0, _) => {}
            (bad, _) => output::note(format_args!(
                "{}: {} bad rows are left out",
                sheet.name(),
                count(bad)
            )),
        }
        Ok(Self {
            sheet,
            rows,
            rows_read,
            others,
            spool,
            judge,
        })
    }

    /// Visits the good rows: events in time order, and the rest in the file's.
    pub(crate) fn each(&mut self, mut visit: impl FnMut(Record) -> Result<()>) -> Result<()> {
        if let Some(spool) = self.spool.take() {
            return spool.drain(|signal| visit(Record::Signal(signal)));
        }
        let (validator, now) = &mut self.judge;
        self.sheet
            .each_row(&indicatif::ProgressBar::hidden(), |row| {
                row.and_then(|row| {
                    records::check(&row, self.sheet.role(), &self.others, validator, *now)
                })
                .map_or(Ok(()), &mut visit)
            })
    }
}
