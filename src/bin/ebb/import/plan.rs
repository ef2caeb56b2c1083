//! Reading and checking all of an import's files, before anything is written.

use super::checked::Checked;
use super::checker::Checker;
use super::continuations::Finder;
use super::event_files::EventFiles;
use super::events::EventChecker;
use super::kinds::check_polarities;
use super::others::{self, Others};
use super::overlap;
use super::record_file::RecordFile;
use super::sheets;
use crate::args::{Files, Overlap};
use crate::input::{Role, Sheet, Source};
use crate::output;
use anyhow::{Context, Result};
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
    /// Checks the files against `db`, or a new database. `known_rows` says how
    /// many rows at the start of each to leave out, or with `None`, the whole file.
    pub(crate) fn check(
        files: &Files,
        db: Option<&Db>,
        mut known_rows: impl FnMut(&Sheet) -> Result<Option<u64>>,
    ) -> Result<Self> {
        sheets::check_paths(files)?;
        let mut checker = Checker::new(&db.map(Db::schema).unwrap_or_default())?;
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

        let sheets = sheets::open(files, &checker.schema())?;
        others::declare_disputed(&sheets, &checker.schema(), &mut fields);
        checker.define(&fields)?;
        let mut checked = Vec::new();
        let mut finder = Finder::default();
        let mut event_sheets = Vec::new();
        // A folder may have thousands of files that are all read alike.
        let mut last_description = String::new();
        for sheet in sheets {
            let Some(known_rows) = known_rows(&sheet)? else {
                continue;
            };
            let others = Others::define(&sheet, &mut checker, &mut fields)?;
            let description = others.describe(&sheet);
            if !description.is_empty() && description != last_description {
                output::note(format_args!("{}: {description}", sheet.name()));
                last_description = description;
            }
            if sheet.role() == Role::Events {
                event_sheets.push((sheet, known_rows));
            } else {
                let file = RecordFile::check(sheet, others, files, &mut checker, &mut finder)?;
                checked.push(Checked::Records(Box::new(file)));
            }
        }
        drop(finder);
        if !event_sheets.is_empty() {
            let events = check_events(event_sheets, files, &mut checker, &mut fields, db)?;
            checked.push(Checked::Events(Box::new(events)));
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

    pub(super) fn record_files(&self) -> impl Iterator<Item = &RecordFile> {
        self.files.iter().filter_map(|file| match file {
            Checked::Records(file) => Some(&**file),
            Checked::Events(_) => None,
        })
    }

    pub(super) fn events(&mut self) -> Option<&mut EventFiles> {
        match self.files.last_mut()? {
            Checked::Events(events) => Some(events),
            Checked::Records(_) => None,
        }
    }

    /// Sees to it that events which are in several of the files count once.
    pub(crate) fn settle_overlap(&mut self, choice: Option<Overlap>) -> Result<()> {
        self.events()
            .map_or(Ok(()), |events| overlap::settle(events, None, choice))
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
    db: Option<&Db>,
) -> Result<EventFiles> {
    let mut events = EventFiles::default();
    let mut event_checker = EventChecker::new(checker, files);
    for (sheet, known_rows) in sheets {
        events.add(sheet, known_rows, files, &mut event_checker, db)?;
    }
    events.check_ids(files)?;
    event_checker.new_kinds.announce(&events.name())?;
    if events.undated() > 0 {
        let undated = output::counted(events.undated(), "events");
        output::warn(format_args!(
            "{}: {undated} with no time will count as now",
            events.name()
        ));
    }
    defined.signals.extend(event_checker.new_kinds.kinds);
    Ok(events)
}

fn define_unless_empty(db: &Db, schema: &Schema) -> Result<()> {
    if *schema != Schema::new() {
        db.define(schema.clone())?;
    }
    Ok(())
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
