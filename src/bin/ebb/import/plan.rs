//! Reading and checking all of an import's files, before anything is written.

use super::checked::{Checked, Rows};
use super::checker::Checker;
use super::event_files::EventFiles;
use super::events::EventChecker;
use super::kinds::check_polarities;
use super::others::Others;
use super::record_file::RecordFile;
use crate::args::{Files, Usage};
use crate::input::{Role, Sheet, Source};
use anyhow::{Context, Result, bail};
use ebbdb::{Db, Schema};
use std::path::Path;

/// What an import will write.
pub(crate) struct Plan {
    /// Users, items, edges and events, in that order.
    pub(crate) files: Vec<Checked>,
    /// The kinds, fields and settings to define.
    fields: Schema,
    /// The cohorts and profiles, which are built on those.
    rankings: Schema,
}

impl Plan {
    /// Checks the files against a database that has the schema `current`. `known_rows` says how
    /// many rows at the start of each to leave out, or with `None`, the whole file.
    pub(crate) fn check(
        files: &Files,
        current: &Schema,
        mut known_rows: impl FnMut(&Sheet) -> Result<Option<u64>>,
    ) -> Result<Self> {
        check_paths(files)?;
        let mut checker = Checker::new(current)?;
        let mut fields = Schema::new();
        let mut schema_name = String::new();
        if let Some(path) = &files.schema {
            fields = read_schema(path, files)?;
            schema_name = path.display().to_string();
        }
        let mut rankings = Schema::new();
        rankings.cohorts = std::mem::take(&mut fields.cohorts);
        rankings.profiles = std::mem::take(&mut fields.profiles);
        rankings.searchable = std::mem::take(&mut fields.searchable);
        checker
            .define(&fields)
            .with_context(|| schema_name.clone())?;

        let sheets = open_sheets(files, &checker.schema())?;
        check_map(files, &sheets)?;
        check_names(files, &sheets)?;
        let mut checked = Vec::new();
        let mut event_sheets = Vec::new();
        for sheet in sheets {
            let Some(known_rows) = known_rows(&sheet)? else {
                continue;
            };
            let others = Others::define(&sheet, &mut checker, &mut fields)?;
            if sheet.role() == Role::Events {
                event_sheets.push((sheet, known_rows));
            } else {
                let file = RecordFile::check(sheet, others, files, &mut checker)?;
                checked.push(Checked(Rows::Records(Box::new(file))));
            }
        }
        if !event_sheets.is_empty() {
            let events = check_events(event_sheets, files, &mut checker, &mut fields)?;
            checked.push(Checked(Rows::Events(Box::new(events))));
        }
        check_polarities(&files.polarity, &checker.schema())?;
        // These may use the fields and kinds that the files have brought.
        checker.define(&rankings).context(schema_name)?;
        Ok(Self {
            files: checked,
            fields,
            rankings,
        })
    }

    pub(crate) fn define_fields(&self, db: &Db) -> Result<()> {
        define_unless_empty(db, &self.fields)
    }

    pub(crate) fn define_rankings(&self, db: &Db) -> Result<()> {
        define_unless_empty(db, &self.rankings)
    }
}

/// Checks each sheet after its known rows. The kinds that they are first to use go into `checker`
/// and `defined`.
fn check_events(
    sheets: Vec<(Sheet, u64)>,
    files: &Files,
    checker: &mut Checker,
    defined: &mut Schema,
) -> Result<EventFiles> {
    let mut events = EventFiles::default();
    let mut event_checker = EventChecker::new(checker, files);
    for (sheet, known_rows) in sheets {
        events.add(sheet, known_rows, files, &mut event_checker)?;
    }
    event_checker.new_kinds.announce(&events.name())?;
    defined.signals.extend(event_checker.new_kinds.kinds);
    Ok(events)
}

fn define_unless_empty(db: &Db, schema: &Schema) -> Result<()> {
    if *schema != Schema::new() {
        db.define(schema.clone())?;
    }
    Ok(())
}

/// The files of rows that were given, in the order in which they are imported.
fn paths(files: &Files) -> impl Iterator<Item = (Role, &Path)> {
    let options = [
        (Role::Users, &files.users),
        (Role::Items, &files.items),
        (Role::Edges, &files.edges),
        (Role::Events, &files.events),
    ];
    options
        .into_iter()
        .filter_map(|(role, path)| Some((role, path.as_deref()?)))
}

fn check_paths(files: &Files) -> Result<()> {
    let mut given: Vec<&Path> = paths(files).map(|(_, path)| path).collect();
    given.extend(files.schema.as_deref());
    if given.is_empty() {
        bail!(Usage::new(
            "name a file with --events, --items, --users, --edges or --schema"
        ));
    }
    if given.iter().filter(|path| **path == Path::new("-")).count() > 1 {
        bail!(Usage::new("only one file can be standard input"));
    }
    Ok(())
}

fn open_sheets(files: &Files, schema: &Schema) -> Result<Vec<Sheet>> {
    let mut sheets = Vec::new();
    for (role, path) in paths(files) {
        let source = Source::open(path, files.reading.encoding)?;
        sheets.push(Sheet::open(source, role, &files.reading, schema)?);
    }
    Ok(sheets)
}

/// Reads a schema file, forgiving what pasting leaves in it: code fences, and no-break spaces in
/// keys.
fn read_schema(path: &Path, files: &Files) -> Result<Schema> {
    let text = Source::open(path, files.reading.encoding)?.text()?;
    let tidy = |line: &str| match line.split_once('=') {
        _ if line.starts_with("```") => String::new(),
        Some((key, value)) if !key.contains(['"', '\'']) => {
            format!("{}={value}", key.replace('\u{a0}', " "))
        }
        _ => line.to_owned(),
    };
    let lines: Vec<String> = text
        .replace("\r\n", "\n")
        .split(['\n', '\r'])
        .map(tidy)
        .collect();
    Schema::from_toml(&lines.join("\n")).with_context(|| path.display().to_string())
}

/// Every `--map` must have been of use in some file, or a slip in it would pass unnoticed.
fn check_map(files: &Files, sheets: &[Sheet]) -> Result<()> {
    for (field, column) in &files.reading.map {
        let has_field = |sheet: &&Sheet| sheet.role().mapped(field).is_some();
        let concerned: Vec<&Sheet> = sheets.iter().filter(has_field).collect();
        if concerned.is_empty() {
            bail!(Usage::new(format!(
                "--map {field}={column}: none of the files has a field called {field:?}; `ebb \
                 import --help` lists them"
            )));
        }
        if !column.is_empty() && !concerned.iter().any(|sheet| sheet.may_have(column)) {
            bail!("--map {field}={column}: there is no column called {column:?}");
        }
    }
    Ok(())
}

/// The same for `--ignore` and `--columns`.
fn check_names(files: &Files, sheets: &[Sheet]) -> Result<()> {
    let reading = &files.reading;
    for column in &reading.ignore {
        if !sheets.iter().any(|sheet| sheet.may_have(column)) {
            bail!("--ignore {column}: there is no column called {column:?}");
        }
    }
    for list in &reading.columns {
        let is_used = sheets.iter().any(|sheet| sheet.is_named_by(list));
        if !is_used
            && let Some(sheet) = sheets.iter().find(|sheet| sheet.contradicts(list, reading))
        {
            bail!(
                "{}: it seems to have a header, which differs from --columns {list}; settle it with \
                 --first-row header or --first-row data, or leave out --columns",
                sheet.name()
            );
        }
    }
    Ok(())
}
