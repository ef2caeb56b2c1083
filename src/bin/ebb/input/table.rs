//! The rows of a delimited file, and the lines in it that are no rows.

use super::cells::{Cells, Form};
use super::delimited::{Dialect, first_line, tidy};
use super::scan::{ScannedRow, Visit};
use anyhow::{Result, bail};
use std::io::Read;

/// How a spreadsheet's last row starts, if that holds sums.
const TOTALS: [&str; 5] = ["Total", "TOTAL", "Totals", "Grand Total", "Sum"];
/// The line after the rows, in a dump from Postgres.
const END_OF_COPY: &str = "\\.";
const PRINTED_TABLE: &str = "\
    a value has the delimiter in it, which a printed table cannot show; export it as CSV, as \
    psql --csv does";
/// How many rows show what a row's first cell looks like.
const EXAMPLES: u64 = 1000;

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

/// What the rows so far have been like.
#[derive(Default)]
struct RowsAbove {
    count: u64,
    shapes: Vec<Shape>,
    has_short_rows: bool,
    /// Whether there has been a line of dashes, which shows the table to be a printed one.
    has_rule: bool,
}

impl RowsAbove {
    #[inline]
    fn add(&mut self, cells: &Cells, is_short: bool) {
        self.has_short_rows |= is_short;
        self.count += 1;
        if self.count <= EXAMPLES {
            let shape = Shape::of(cells.text(0));
            if !self.shapes.contains(&shape) {
                self.shapes.push(shape);
            }
        }
    }

    /// Whether a first cell of this shape would stand out. Words and codes mix freely as ids,
    /// unless all have been codes.
    fn are_unlike(&self, shape: Shape) -> bool {
        match shape {
            Shape::Empty | Shape::Code => false,
            Shape::Word => self.shapes == [Shape::Code],
            Shape::Phrase => self.count > 0 && !self.shapes.contains(&shape),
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
        let mut above = RowsAbove::default();
        while reader.read_byte_record(&mut record)? {
            let next_line = reader.position().line();
            let line = first_line(&record, next_line);
            if line <= self.after {
                continue;
            }
            let filled = fill(&mut cells, &record, self.dialect)?;
            if filled.count == 1 && cells.text(0) == END_OF_COPY {
                return refuse_another_table(reader);
            }
            if self.is_rule(&cells, &filled, line) {
                above.has_rule = true;
                continue;
            }
            if self.is_no_row(&cells, &filled, &above) {
                continue;
            }
            let problem = if record.len() < self.named.len() {
                // The reader counts a line when it passes its end.
                let is_unfinished = next_line == line;
                self.problem_of_short_row(&cells, record.len(), is_unfinished, &above)
            } else if above.has_rule && record.len() > self.header.len() {
                Some(PRINTED_TABLE.to_owned())
            } else {
                None
            };
            let cells = match problem.or_else(|| self.problem(&cells, &filled, record.len())) {
                None => {
                    above.add(&cells, record.len() < self.named.len());
                    Ok(&mut cells)
                }
                Some(problem) => Err(problem),
            };
            if visit(ScannedRow::new(cells, line, self.header))?.is_break() {
                break;
            }
        }
        Ok(())
    }

    /// Files that were joined repeat their header, pasted ones end in a code fence, and a table
    /// that a database has printed has a count.
    #[inline]
    fn is_no_row(&self, cells: &Cells, filled: &Filled, above: &RowsAbove) -> bool {
        let first = cells.text(0);
        let is_count = || above.has_rule && is_count_of_rows(first);
        let is_footer = || filled.count == 1 && (first == "```" || is_count());
        let is_header = || {
            self.named
                .iter()
                .enumerate()
                .all(|(column, name)| cells.text(column) == name)
        };
        filled.count == 0 || is_footer() || is_header()
    }

    /// Whether it is a line of dashes under the header, or at the foot of a printed table.
    #[inline]
    fn is_rule(&self, cells: &Cells, filled: &Filled, line: u64) -> bool {
        let may_be =
            filled.count > 0 && (line == self.after + 1 || cells.text(0).starts_with("+-"));
        let mut texts = (0..=filled.last_column).map(|column| cells.text(column));
        may_be && texts.all(|text| text.is_empty() || is_dashes(text))
    }

    /// A short row has empty cells, unless it seems to be a remark, or a part of a row.
    fn problem_of_short_row(
        &self,
        cells: &Cells,
        columns: usize,
        is_unfinished: bool,
        above: &RowsAbove,
    ) -> Option<String> {
        let first = cells.text(0);
        let shape = Shape::of(first);
        let is_remark = first.starts_with('#') || (columns == 1 && shape == Shape::Phrase);
        let cause = if is_remark || above.are_unlike(shape) {
            "it does not start as rows do; it may be a remark, or the rest of a value whose line \
             break needs quotes"
        } else if is_unfinished && !above.has_short_rows {
            "the file ends inside it, and so may be cut short; if the row is whole, end its line"
        } else {
            return None;
        };
        let named = self.named.len();
        Some(format!(
            "the row is short, with {columns} of {named} columns, and {cause}"
        ))
    }

    /// Why a row of `columns` columns cannot be used, if it cannot.
    #[inline]
    fn problem(&self, cells: &Cells, filled: &Filled, columns: usize) -> Option<String> {
        let named = self.named.len();
        if filled.last_column >= self.header.len() {
            return Some(format!(
                "it has {columns} columns, and the header has {named}; a value with the delimiter \
                 in it needs quotes, and each column needs a name"
            ));
        }
        let is_totals =
            filled.count < named && TOTALS.contains(&cells.text(0).trim_end_matches(':'));
        is_totals.then(|| "it looks like a row of totals; remove it".to_owned())
    }
}

/// Whether `text` is like `(3 rows)` or `3 rows in set`.
fn is_count_of_rows(text: &str) -> bool {
    let is_digit = |c: char| c.is_ascii_digit();
    match text.strip_prefix('(') {
        Some(inner) => {
            inner.trim_start_matches(is_digit).starts_with(" row") && inner.ends_with(')')
        }
        None => {
            text.starts_with(is_digit)
                && (text.contains(" rows in set") || text.contains(" row in set"))
        }
    }
}

fn is_dashes(text: &str) -> bool {
    text.contains("--") && text.chars().all(|c| "-+: ".contains(c))
}

/// Reads what is left of a dump from Postgres after its first table.
fn refuse_another_table(mut reader: csv::Reader<impl Read>) -> Result<()> {
    for record in reader.byte_records() {
        if record?.as_slice().starts_with(b"COPY ") {
            bail!("it is a dump of several tables; dump one with pg_dump --data-only --table");
        }
    }
    Ok(())
}

/// The text in `="text"`.
#[inline]
fn unwrap_formula(cell: &str) -> Option<&str> {
    let inner = cell.strip_prefix("=\"")?.strip_suffix('"')?;
    (!inner.contains('"')).then_some(inner)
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
        if let Some(inner) = unwrap_formula(cell) {
            if inner.is_empty() {
                continue;
            }
            cells.set(column, inner, Form::Wrapped);
        } else {
            cells.set(column, &dialect.decode(cell), Form::Cell);
        }
        filled.count += 1;
        filled.last_column = column;
    }
    Ok(filled)
}
