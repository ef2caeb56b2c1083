//! The rows of a delimited file, and the lines in it that are no rows.

use super::cells::{Cells, Form};
use super::delimited::{Dialect, first_line, tidy};
use super::escapes::{Escapes, unescape};
use super::row::BadRow;
use super::scan::{ScannedRow, Visit};
use anyhow::Result;
use std::io::Read;

/// How a spreadsheet's last row starts, if that holds sums.
const TOTALS: [&str; 5] = ["Total", "TOTAL", "Totals", "Grand Total", "Sum"];

/// Roughly what a row's first cell looks like. That tells a row from a line that is none.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Shape {
    Empty,
    /// A time, or one word with a digit in it, as most ids are.
    Code,
    Word,
    Phrase,
}

impl Shape {
    pub(super) fn of(cell: &str) -> Self {
        let cell = tidy(cell);
        let is_digit = |c: char| c.is_ascii_digit();
        if cell.is_empty() {
            Self::Empty
        } else if cell.contains(char::is_whitespace)
            && !(cell.starts_with(is_digit) && cell.contains(':'))
        {
            Self::Phrase
        } else if cell.contains(is_digit) {
            Self::Code
        } else {
            Self::Word
        }
    }
}

/// What is known of a delimited file.
pub(super) struct Table<'h> {
    header: &'h [String],
    /// The header without the nameless columns at its end.
    named: &'h [String],
    /// The rows start after this line.
    after: u64,
    dialect: &'h Dialect,
}

/// Which cells of a row are not empty.
#[derive(Default)]
struct Filled {
    count: usize,
    last_column: usize,
}

impl<'h> Table<'h> {
    pub(super) fn new(header: &'h [String], after: u64, dialect: &'h Dialect) -> Self {
        let last_named = header.iter().rposition(|name| !name.is_empty());
        let named = &header[..last_named.map_or(0, |last| last + 1)];
        Self {
            header,
            named,
            after,
            dialect,
        }
    }

    pub(super) fn scan(
        &self,
        mut reader: csv::Reader<impl Read>,
        visit: &mut Visit<'_>,
    ) -> Result<()> {
        let mut record = csv::ByteRecord::new();
        let mut cells = Cells::default();
        while reader.read_byte_record(&mut record)? {
            let line = first_line(&record, reader.position().line());
            let filled = fill(&mut cells, &record, self.dialect)?;
            if line <= self.after || self.is_no_row(&cells, &filled) {
                continue;
            }
            let cells = match self.problem(&cells, &filled, record.len()) {
                None => Ok(&cells),
                Some(problem) => Err(BadRow::whole(line, problem)),
            };
            if visit(ScannedRow {
                cells,
                line,
                header: self.header,
            })?
            .is_break()
            {
                break;
            }
        }
        Ok(())
    }

    /// Files that were joined repeat their header, and pasted ones end in a code fence.
    #[inline]
    fn is_no_row(&self, cells: &Cells, filled: &Filled) -> bool {
        let is_fence = || filled.count == 1 && cells.text(0) == "```";
        let is_header = || {
            self.named
                .iter()
                .enumerate()
                .all(|(column, name)| cells.text(column) == name)
        };
        filled.count == 0 || is_fence() || is_header()
    }

    /// Why a row of `columns` columns cannot be used, if it cannot.
    #[inline]
    fn problem(&self, cells: &Cells, filled: &Filled, columns: usize) -> Option<String> {
        let named = self.named.len();
        if columns < named || filled.last_column >= self.header.len() {
            return Some(format!(
                "it has {columns} columns, and the header has {named}; a value with the delimiter \
                 in it needs quotes"
            ));
        }
        let is_totals =
            filled.count < named && TOTALS.contains(&cells.text(0).trim_end_matches(':'));
        is_totals.then(|| "it looks like a row of totals; remove it".to_owned())
    }
}

#[inline]
fn fill(cells: &mut Cells, record: &csv::ByteRecord, dialect: &Dialect) -> Result<Filled> {
    let text = std::str::from_utf8(record.as_slice())?;
    let mut filled = Filled::default();
    cells.clear();
    for column in 0..record.len() {
        let cell = record
            .range(column)
            .and_then(|range| text.get(range))
            .map_or("", tidy);
        if cell.is_empty() {
            continue;
        }
        if dialect.escapes == Escapes::Backslash && cell.contains('\\') {
            cells.set(column, &unescape(cell, &dialect.delimiter), Form::Cell);
        } else {
            cells.set(column, cell, Form::Cell);
        }
        filled.count += 1;
        filled.last_column = column;
    }
    Ok(filled)
}
