//! Going through the rows of a file whose format is known.

use super::RECORD_BYTES;
use super::cells::{Cells, Form};
use super::delimited::{Bounded, Strict, csv_reader};
use super::escapes::Escapes;
use super::format::Format;
use super::formats;
use super::json::{self, Objects};
use super::row::BadRow;
use super::sheet::Sheet;
use super::source::Source;
use super::table::Table;
use anyhow::Result;
use indicatif::ProgressBar;
use std::io::BufRead;
use std::ops::ControlFlow;

/// One row that is not blank.
pub(super) struct ScannedRow<'r> {
    pub(super) cells: Result<&'r mut Cells, BadRow>,
    pub(super) line: u64,
    /// In JSON and Parquet, the header grows as new keys appear.
    pub(super) header: &'r [String],
}

impl<'r> ScannedRow<'r> {
    /// `cells` is an error if the whole row cannot be used.
    #[inline]
    pub(super) fn new(
        cells: Result<&'r mut Cells, String>,
        line: u64,
        header: &'r [String],
    ) -> Self {
        let cells = cells.map_err(|problem| BadRow::whole(line, problem));
        Self {
            cells,
            line,
            header,
        }
    }
}

/// The problem with a row that is over the limit.
pub(super) fn too_long() -> String {
    format!("it is longer than {RECORD_BYTES} bytes")
}

pub(super) type Visit<'v> = dyn FnMut(ScannedRow<'_>) -> Result<ControlFlow<()>> + 'v;

impl Sheet {
    /// Visits the rows, with the values of their partitions added and their nulls marked.
    pub(super) fn scan(
        &self,
        progress: &ProgressBar,
        mut visit: impl FnMut(ScannedRow<'_>) -> Result<ControlFlow<()>>,
    ) -> Result<()> {
        let Self {
            source,
            format,
            layout,
            ..
        } = self;
        let mut partitions = Vec::new();
        for (key, value) in source
            .partitions
            .iter()
            .filter(|(_, value)| !value.is_empty())
        {
            let column = layout.header.iter().position(|name| name == key);
            partitions.extend(column.map(|column| (column, value)));
        }
        scan_as_written(source, format, &layout.header, progress, &mut |mut row| {
            if let Ok(cells) = &mut row.cells {
                for &(column, value) in &partitions {
                    if cells.written(column).is_none() {
                        cells.set(column, value, Form::Cell);
                    }
                }
                cells.mark(&layout.nulls, row.header);
            }
            visit(row)
        })
    }
}

fn scan_as_written(
    source: &Source,
    format: &Format,
    header: &[String],
    progress: &ProgressBar,
    visit: &mut Visit<'_>,
) -> Result<()> {
    let (dialect, table) = match format {
        Format::Parquet => return formats::scan_parquet(source, header.to_vec(), progress, visit),
        Format::Json => {
            return scan_json(
                Objects::new(source.reader(progress)?),
                header.to_vec(),
                visit,
            );
        }
        Format::Delimited {
            dialect,
            after,
            width,
        } => (dialect, Table::new(&header[..*width], *after, dialect)),
    };
    let input = source.reader(progress)?;
    let delimiter = &dialect.delimiter;
    let marks = source.marks;
    let is_strict_already = !marks.has_quotes
        && !marks.has_returns
        && dialect.escapes == Escapes::None
        && delimiter.len() == 1;
    if is_strict_already {
        table.scan(csv_reader(Bounded::new(input), delimiter), visit)
    } else {
        let strict = Strict::new(input, dialect);
        table.scan(csv_reader(Bounded::new(strict), delimiter), visit)
    }
}

fn scan_json(
    mut objects: Objects<impl BufRead>,
    mut header: Vec<String>,
    visit: &mut Visit<'_>,
) -> Result<()> {
    let mut cells = Cells::default();
    let mut text = Vec::new();
    while let Some(line) = objects.next(&mut text)? {
        let parsed = match std::str::from_utf8(&text) {
            Ok(text) if text.len() <= RECORD_BYTES => json::parse(text, &mut header, &mut cells),
            _ => Err(too_long()),
        };
        let row = ScannedRow::new(parsed.map(|()| &mut cells), line, &header);
        if visit(row)?.is_break() {
            break;
        }
    }
    Ok(())
}
