//! Going through the rows of a file whose format is known.

use super::RECORD_BYTES;
use super::cells::{Cells, Form};
use super::delimited::{Bounded, Strict, csv_reader, tidy};
use super::format::Format;
use super::json::{self, Objects};
use super::row::BadRow;
use super::source::Source;
use anyhow::Result;
use indicatif::ProgressBar;
use std::io::{BufRead, Read};
use std::ops::ControlFlow;

/// How a spreadsheet's last row starts, if that holds sums.
const TOTALS: [&str; 5] = ["Total", "TOTAL", "Totals", "Grand Total", "Sum"];

/// One row that is not blank.
pub(super) struct ScannedRow<'r> {
    pub(super) cells: Result<&'r Cells, BadRow>,
    pub(super) line: u64,
    /// In JSON, the header grows as new keys appear.
    pub(super) header: &'r [String],
}

type Visit<'v> = dyn FnMut(ScannedRow<'_>) -> Result<ControlFlow<()>> + 'v;

pub(super) fn scan(
    source: &Source,
    format: &Format,
    header: &[String],
    progress: &ProgressBar,
    visit: &mut Visit<'_>,
) -> Result<()> {
    let input = source.reader(progress);
    let Format::Delimited { delimiter, after } = format else {
        return scan_json(Objects::new(input), header.to_vec(), visit);
    };
    let table = Table::new(header, *after, source.plain);
    if source.plain && delimiter.len() == 1 {
        table.scan(csv_reader(Bounded::new(input), delimiter), visit)
    } else {
        let strict = Strict::new(input, delimiter);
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
            _ => Err(format!("it is longer than {RECORD_BYTES} bytes")),
        };
        let cells = match parsed {
            Ok(()) => Ok(&cells),
            Err(problem) => Err(BadRow::whole(line, problem)),
        };
        if visit(ScannedRow {
            cells,
            line,
            header: &header,
        })?
        .is_break()
        {
            break;
        }
    }
    Ok(())
}

/// What is known of a delimited file.
struct Table<'h> {
    header: &'h [String],
    /// The header without the nameless columns at its end.
    named: &'h [String],
    /// The rows start after this line.
    after: u64,
    /// Whether it has no quotes, so that no row spans lines.
    is_plain: bool,
}

/// Which cells of a row are not empty.
#[derive(Default)]
struct Filled {
    count: usize,
    last_column: usize,
}

impl<'h> Table<'h> {
    fn new(header: &'h [String], after: u64, is_plain: bool) -> Self {
        let last_named = header.iter().rposition(|name| !name.is_empty());
        let named = &header[..last_named.map_or(0, |last| last + 1)];
        Self {
            header,
            named,
            after,
            is_plain,
        }
    }

    fn scan(&self, mut reader: csv::Reader<impl Read>, visit: &mut Visit<'_>) -> Result<()> {
        let mut record = csv::ByteRecord::new();
        let mut cells = Cells::default();
        while reader.read_byte_record(&mut record)? {
            let line = self.first_line(&record, reader.position().line());
            let filled = fill(&mut cells, &record)?;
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

    /// The line that `record` starts on, given the one that the reader has reached after it.
    ///
    /// The reader's own line for a record is that of any blank lines before it.
    #[inline]
    fn first_line(&self, record: &csv::ByteRecord, next_line: u64) -> u64 {
        let inner_lines = if self.is_plain {
            0
        } else {
            record
                .as_slice()
                .iter()
                .filter(|&&byte| byte == b'\n')
                .count() as u64
        };
        let counted_back = (next_line - 1).saturating_sub(inner_lines);
        counted_back.max(record.position().map_or(0, csv::Position::line))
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
fn fill(cells: &mut Cells, record: &csv::ByteRecord) -> Result<Filled> {
    let text = std::str::from_utf8(record.as_slice())?;
    let mut filled = Filled::default();
    cells.clear();
    for column in 0..record.len() {
        let cell = record
            .range(column)
            .and_then(|range| text.get(range))
            .map_or("", tidy);
        if !cell.is_empty() {
            cells.set(column, cell, Form::Cell);
            filled.count += 1;
            filled.last_column = column;
        }
    }
    Ok(filled)
}
