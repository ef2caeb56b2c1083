//! Working out what the quotes and the backslashes of a delimited file mean.

use super::delimited::{Bounded, Dialect, Quotes, Strict, csv_reader, first_line, split};
use super::escapes::{Backslashes, Escapes};
use super::options::Reading;
use super::source::Source;
use super::table::Shape;
use crate::output;
use anyhow::{Result, bail};
use indicatif::ProgressBar;
use std::io;

/// Completes `dialect`, for rows of `columns` columns.
pub(super) fn settle(
    dialect: &mut Dialect,
    source: &Source,
    columns: usize,
    reading: &Reading,
) -> Result<()> {
    match reading.escapes {
        Some(escapes) => dialect.escapes = escapes,
        None if source.marks.has_backslashes && dialect.escapes == Escapes::None => {
            settle_escapes(dialect, source)?;
        }
        None => {}
    }
    match reading.quotes {
        Some(quotes) => dialect.quotes = quotes,
        None if source.marks.has_open_quotes && dialect.quotes == Quotes::Multiline => {
            settle_quotes(dialect, source, columns)?;
        }
        None => {}
    }
    Ok(())
}

fn settle_escapes(dialect: &mut Dialect, source: &Source) -> Result<()> {
    let found = Backslashes::of(source.reader(&ProgressBar::hidden())?, &dialect.delimiter)?;
    let escaping = Dialect {
        escapes: Escapes::Backslash,
        ..dialect.clone()
    };
    if found.has_escaped_quotes && stray_quotes(source, &escaping)? < stray_quotes(source, dialect)?
    {
        *dialect = escaping;
        return Ok(());
    }
    if found.has_plain {
        return Ok(());
    }
    let has_tabs = dialect.delimiter == "\t";
    let has_escapes = found.first_escape_line.is_some() || found.has_escaped_endings;
    if found.has_nulls && has_escapes {
        *dialect = escaping;
        if has_tabs && !found.has_escaped_quotes {
            // A writer that had used quotes would have had no need of escapes.
            dialect.quotes = Quotes::None;
        }
    } else if let Some(line) = found
        .first_escape_line
        .filter(|_| has_tabs && !found.has_escaped_quotes)
    {
        bail!(
            "line {line} has a backslash that may be an escape, as \\n is in Postgres's COPY text; \
             settle it with --escapes backslash or --escapes none"
        );
    }
    Ok(())
}

/// How many fields start with a quote that does not enclose them.
fn stray_quotes(source: &Source, dialect: &Dialect) -> io::Result<u64> {
    let mut strict = Strict::new(source.reader(&ProgressBar::hidden())?, dialect);
    io::copy(&mut strict, &mut io::sink())?;
    Ok(strict.stray_quotes)
}

/// A quote that opens a title, and an inch mark some rows below, look like one value of many lines.
fn settle_quotes(dialect: &mut Dialect, source: &Source, columns: usize) -> Result<()> {
    let strict = Strict::new(source.reader(&ProgressBar::hidden())?, dialect);
    let mut reader = csv_reader(Bounded::new(strict), &dialect.delimiter);
    let mut record = csv::ByteRecord::new();
    let mut first_doubt = None;
    let mut has_long_values = false;
    while reader.read_byte_record(&mut record)? {
        if !record.as_slice().contains(&b'\n') {
            continue;
        }
        if has_swallowed_rows(&record, columns, &dialect.delimiter) {
            first_doubt.get_or_insert(first_line(&record, reader.position().line()));
        } else {
            has_long_values = true;
        }
    }
    drop(reader);
    let Some(line) = first_doubt else {
        return Ok(());
    };
    // Text often has commas and semicolons, but seldom a tab on every line.
    if has_long_values || matches!(&*dialect.delimiter, "," | ";") {
        bail!(
            "a quote on line {line} opens a value that spans lines, and those look like rows; \
             settle it with --quotes one-line if they are rows, or --quotes multiline if not"
        );
    }
    output::note(format_args!(
        "{}: a quote on line {line} would open a value that spans lines, but those look like \
         rows, and are read so; --quotes multiline changes that",
        source.name
    ));
    dialect.quotes = Quotes::OneLine;
    Ok(())
}

/// Whether most of the lines that a value of `record` runs on to would be whole rows.
fn has_swallowed_rows(record: &csv::ByteRecord, columns: usize, delimiter: &str) -> bool {
    let cells: Vec<_> = record.iter().map(String::from_utf8_lossy).collect();
    let Some(column) = cells.iter().position(|cell| cell.contains('\n')) else {
        return false;
    };
    let lines: Vec<&str> = cells[column].split('\n').collect();
    let first_cell = cells[0]
        .split('\n')
        .next()
        .and_then(|line| line.split(delimiter).next());
    let shape = Shape::of(first_cell.unwrap_or(""));
    let as_in_prose = format!("{delimiter} ");

    let later_lines = &lines[1..];
    let mut rows = 0;
    for (at, line) in later_lines.iter().enumerate() {
        let is_last = at + 1 == later_lines.len();
        let after_quote = if is_last { cells.len() - column - 1 } else { 0 };
        let inner = split(line, delimiter);
        let is_whole = inner.len() + after_quote == columns;
        let starts_alike = inner.first().is_some_and(|first| Shape::of(first) == shape);
        let has_prose = matches!(delimiter, "," | ";") && line.contains(&as_in_prose);
        rows += usize::from(is_whole && starts_alike && !has_prose && inner.len() > 1);
    }
    rows * 2 > later_lines.len()
}
