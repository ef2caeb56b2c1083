//! Opening an import's files of rows, and checking that they and the options go together.

use crate::args::{Files, Usage};
use crate::input::{self, Role, Sheet, Source};
use crate::session;
use anyhow::{Result, bail};
use ebbdb::Schema;
use std::path::{Path, PathBuf};

/// Every file stays open, so that one which is replaced meanwhile is still read as it was checked.
const OPEN_FILES: u64 = 10_240;
/// The fields that show two files to hold the same sort of rows.
const TELLING_FIELDS: [&str; 7] = ["item", "user", "kind", "time", "target", "title", "id"];

/// The paths of each role, in the order in which the roles are imported.
fn paths(files: &Files) -> [(Role, &[PathBuf]); 4] {
    [
        (Role::Users, &files.users),
        (Role::Items, &files.items),
        (Role::Edges, &files.edges),
        (Role::Events, &files.events),
    ]
}

pub(super) fn check_paths(files: &Files) -> Result<()> {
    let mut given: Vec<&PathBuf> = paths(files)
        .into_iter()
        .flat_map(|(_, paths)| paths)
        .collect();
    given.extend(&files.schema);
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

pub(super) fn open(files: &Files, schema: &Schema) -> Result<Vec<Sheet>> {
    // If the limit stays lower, and the files are too many, opening them says so.
    session::allow_open_files(OPEN_FILES);
    let mut sheets = Vec::new();
    for (role, paths) in paths(files) {
        let of_other_roles = sheets.len();
        for path in paths {
            let first = sheets.len();
            for source in Source::open_all(path, files.reading.encoding)? {
                let is_member = source.is_member;
                match Sheet::open(source, role, &files.reading, schema) {
                    Err(error) if is_member => bail!(
                        "{error:#}\nIf only some files in {} hold {}, name those one by one.",
                        path.display(),
                        role.name()
                    ),
                    sheet => sheets.push(sheet?),
                }
            }
            check_alike(&sheets[first..], path)?;
            input::check_count(sheets.len() - of_other_roles)?;
        }
    }
    check_map(files, &sheets)?;
    check_names(files, &sheets)?;
    Ok(sheets)
}

/// A data set often comes as one folder or zip file, in which the catalogue would pass for events.
fn check_alike(sheets: &[Sheet], path: &Path) -> Result<()> {
    let columns = |sheet: &Sheet| {
        let telling = sheet
            .mapping()
            .filter(|(field, _)| TELLING_FIELDS.contains(field));
        telling.map(|(_, column)| column).collect::<Vec<String>>()
    };
    let mut with_columns = sheets.iter().filter(|sheet| !columns(sheet).is_empty());
    let Some(first) = with_columns.next() else {
        return Ok(());
    };
    if let Some(other) = with_columns.find(|other| columns(other) != columns(first)) {
        bail!(
            "the files in {} are not alike: {} has {}, and {} has {}; name those that hold {} one \
             by one",
            path.display(),
            first.name(),
            columns(first).join(", "),
            other.name(),
            columns(other).join(", "),
            first.role().name()
        );
    }
    Ok(())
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

/// The same for `--ignore`, `--null` and `--columns`.
fn check_names(files: &Files, sheets: &[Sheet]) -> Result<()> {
    let reading = &files.reading;
    let ignored = reading.ignore.iter().map(|column| ("--ignore", column));
    let with_nulls = reading
        .null
        .iter()
        .filter_map(|null| Some(("--null", null.column.as_ref()?)));
    for (option, column) in ignored.chain(with_nulls) {
        if !sheets.iter().any(|sheet| sheet.may_have(column)) {
            bail!("{option}: there is no column called {column:?}");
        }
    }
    for list in &reading.columns {
        let is_used = sheets.iter().any(|sheet| sheet.is_named_by(list));
        if !is_used
            && let Some(sheet) = sheets.iter().find(|sheet| sheet.contradicts(list, reading))
        {
            bail!(
                "{}: it seems to have a header, which differs from --columns {list}; settle it \
                 with --first-row header or --first-row data, or leave out --columns",
                sheet.name()
            );
        }
    }
    Ok(())
}
