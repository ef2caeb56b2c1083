//! A file as a table: finding its format and header, and going through its rows.

use super::columns::{self, Role};
use super::delimited::{Bounded, Strict, one_byte};
use super::json::{self, Objects};
use super::row::{BadRow, Cells, Form, Layout, Row};
use super::survey::Survey;
use super::{RECORD_BYTES, Source};
use crate::args::Reading;
use crate::output;
use anyhow::{Context, Result, anyhow, bail};
use ebbdb::FieldType;
use indicatif::ProgressBar;
use std::io::Read;

const DELIMITERS: [&str; 5] = ["::", "\t", ",", ";", "|"];
/// Lines in which the header is looked for.
const PREAMBLE: usize = 30;
/// Rows that show whether a file of events needs a full survey.
const SAMPLE: u64 = 1000;

enum Format {
    Json,
    /// The rows start after this line.
    Delimited {
        delimiter: String,
        after: u64,
    },
}

/// Gets each row's cells and line, and the header so far. Says whether to go on.
type Visit<'v> = dyn FnMut(Result<(&Cells, u64), BadRow>, &[String]) -> Result<bool> + 'v;

pub(crate) struct Sheet {
    pub(crate) source: Source,
    format: Format,
    layout: Layout,
    surveys: Vec<Survey>,
    /// The names that the schema has for this role's other columns.
    declared: Vec<String>,
}

fn tidy(cell: &str) -> &str {
    cell.trim_matches(|c: char| c.is_whitespace() || c == '\0' || c == '\u{feff}')
}

fn reader<R: Read>(input: R, delimiter: &str) -> csv::Reader<R> {
    csv::ReaderBuilder::new()
        .has_headers(false)
        .flexible(true)
        .delimiter(one_byte(delimiter))
        .buffer_capacity(1 << 16)
        .from_reader(input)
}

fn split(line: &str, delimiter: &str) -> Vec<String> {
    let record = reader(Strict::new(line.as_bytes(), delimiter), delimiter)
        .byte_records()
        .next()
        .and_then(Result::ok)
        .unwrap_or_default();
    record
        .iter()
        .map(|cell| tidy(&String::from_utf8_lossy(cell)).to_owned())
        .collect()
}

impl Sheet {
    pub(crate) fn open(
        source: Source,
        role: Role,
        reading: &Reading,
        declared: &[String],
    ) -> Result<Self> {
        let mut start = Vec::new();
        source
            .reader(&ProgressBar::hidden())
            .take(1 << 20)
            .read_to_end(&mut start)?;
        let start = String::from_utf8_lossy(&start).replace("\r\n", "\n");
        let lines: Vec<&str> = start.split(['\n', '\r']).take(PREAMBLE).collect();
        let first = lines.iter().map(|line| tidy(line)).find(|line| {
            !line.is_empty() && !["//", "```", "#"].iter().any(|mark| line.starts_with(mark))
        });
        let is_json = |line: &str| {
            line.starts_with('{')
                || line.strip_prefix('[').is_some_and(|rest| {
                    rest.trim_start().is_empty() || rest.trim_start().starts_with(['{', ']'])
                })
        };
        let (format, header) = if start.trim().is_empty() || first.is_some_and(is_json) {
            (Format::Json, Vec::new())
        } else {
            Self::find_header(&lines, role, reading, &source.name)?
        };
        let expects_points =
            !matches!(&format, Format::Delimited { delimiter, .. } if delimiter == ";");
        let layout = Layout {
            role,
            columns: role.assign(&header, &reading.map, declared),
            header,
            conventions: Vec::new(),
            expects_points,
            time_unit: reading.time_unit,
            ids: reading.ids,
        };
        let mut sheet = Self {
            source,
            format,
            layout,
            surveys: Vec::new(),
            declared: declared.to_vec(),
        };
        sheet
            .survey(reading)
            .with_context(|| sheet.name().to_owned())?;
        Ok(sheet)
    }

    /// The line and the delimiter that give the most known columns, or else the names from
    /// `--columns`.
    fn find_header(
        lines: &[&str],
        role: Role,
        reading: &Reading,
        name: &str,
    ) -> Result<(Format, Vec<String>)> {
        let stated = lines
            .first()
            .and_then(|line| line.trim_matches('"').strip_prefix("sep="))
            .filter(|delimiter| !delimiter.is_empty());
        let given = reading
            .delimiter
            .as_deref()
            .map(|given| {
                if given == "tab" || given == "\\t" {
                    "\t"
                } else {
                    given
                }
            })
            .or(stated);
        let delimiters = given.as_ref().map_or(&DELIMITERS[..], std::slice::from_ref);
        let candidates = || {
            lines.iter().zip(1_u64..).flat_map(|(line, number)| {
                delimiters
                    .iter()
                    .map(move |delimiter| (number, *delimiter, split(line, delimiter)))
            })
        };
        let known = |header: &[String]| {
            let columns = role.assign(header, &reading.map, &[]);
            (columns[0].is_some() || role == Role::Queries)
                .then(|| columns.iter().flatten().count())
                .filter(|&count| count > 0)
        };
        let found = |delimiter: &str, after: u64, header: Vec<String>| {
            Ok((
                Format::Delimited {
                    delimiter: delimiter.to_owned(),
                    after,
                },
                header,
            ))
        };

        // Of the lists of names, the one that suits this role best and fits the rows.
        let mut lists: Vec<Vec<String>> = reading
            .columns
            .iter()
            .map(|list| split(list, ","))
            .filter(|names| known(names).is_some())
            .collect();
        lists.sort_by_key(|names| std::cmp::Reverse(known(names)));
        let header = candidates()
            .filter_map(|(line, delimiter, cells)| Some((known(&cells)?, line, delimiter, cells)));
        let header = header.max_by_key(|(known, line, delimiter, cells)| {
            (
                *known,
                cells.len() > 1,
                std::cmp::Reverse(*line),
                cells.len(),
                *delimiter == ",",
            )
        });
        if let Some((_, line, delimiter, cells)) =
            header.filter(|(known, line, ..)| lists.is_empty() || *known > 1 || *line == 1)
        {
            let skipped = lines[..line as usize - 1]
                .iter()
                .filter(|line| !line.trim().is_empty())
                .count();
            if skipped > usize::from(stated.is_some()) {
                output::note(format_args!(
                    "{name}: the header is on line {line}, and what is above it is left out"
                ));
            }
            return found(delimiter, line, cells);
        }
        let first_row = lines
            .iter()
            .zip(0..)
            .skip(stated.is_some().into())
            .find(|(line, _)| !line.trim().is_empty())
            .map_or(("", 0), |(line, after)| (*line, after));
        for names in &lists {
            if let Some(delimiter) = delimiters
                .iter()
                .find(|delimiter| split(first_row.0, delimiter).len() == names.len())
            {
                return found(delimiter, first_row.1, names.clone());
            }
        }
        let field = role.fields()[0].0;
        let shown = first_row.0.chars().take(80).collect::<String>();
        match lists.first() {
            Some(names) => bail!(
                "{name}: --columns names {} columns, and its first row does not have that many: \
                 {shown}",
                names.len()
            ),
            None => bail!(
                "{name}: no column is the {field}. It starts: {shown}\nName the column with --map \
                 {field}=COLUMN, or if the file has no header, name them all with --columns."
            ),
        }
    }

    /// Reads the rows once for what their values show, and settles the layout.
    fn survey(&mut self, reading: &Reading) -> Result<()> {
        let role = self.layout.role;
        // The largest files are of events with numbers for times, and a sample shows all there is
        // to know of those.
        let sampled = matches!(self.format, Format::Delimited { .. })
            && role == Role::Events
            && self.field_column("weight").is_none();
        let time = self.field_column("time");
        let progress = output::progress(&format!("reading {}", self.name()), self.source.len, true);
        let mut surveys = Vec::<Survey>::new();
        let mut header = self.layout.header.clone();
        let mut rows = 0;
        self.scan(&progress, &mut |row, seen| {
            header.extend_from_slice(&seen[header.len()..]);
            surveys.resize(header.len(), Survey::default());
            rows += 1;
            for (column, survey) in surveys
                .iter_mut()
                .enumerate()
                .filter(|(column, _)| !sampled || time == Some(*column))
            {
                for (text, form) in row.iter().filter_map(|(cells, _)| cells.get(column)) {
                    survey.add(text, form);
                }
            }
            Ok(!sampled
                || rows < SAMPLE
                || time.is_some_and(|time| surveys[time].leaves_times_open()))
        })?;
        surveys.resize(header.len(), Survey::default());
        self.layout.columns = role.assign(&header, &reading.map, &self.declared);
        self.layout.conventions = surveys
            .iter()
            .map(|survey| {
                (
                    reading.decimal.or(survey.decimal()),
                    reading.date_order.or(survey.date_order()),
                )
            })
            .collect();
        self.layout.expects_points &= !surveys
            .iter()
            .any(|survey| survey.has_commas() && survey.field_type() == Some(FieldType::Number));
        self.layout.header = header;
        self.surveys = surveys;
        self.check_layout()
    }

    fn check_layout(&self) -> Result<()> {
        let Layout {
            role,
            header,
            columns,
            ..
        } = &self.layout;
        if *role == Role::Queries && !header.is_empty() && columns.iter().all(Option::is_none) {
            bail!(
                "a query has a text or a vector, and these have only {}",
                header.join(", ")
            );
        }
        let required = if *role == Role::Edges {
            3
        } else {
            usize::from(*role != Role::Queries)
        };
        if let Some(((field, _), _)) = role
            .fields()
            .iter()
            .zip(columns)
            .take(required)
            .find(|(_, column)| column.is_none() && !header.is_empty())
        {
            bail!(
                "no column is the {field}; name one of {} with --map {field}=COLUMN",
                header.join(", ")
            );
        }
        if let Some(name) = columns
            .iter()
            .flatten()
            .map(|&column| &header[column])
            .find(|name| header.iter().filter(|other| other == name).count() > 1)
        {
            bail!("two columns are called {name:?}; rename one");
        }
        for column in ["time", "created_at", "expires_at"]
            .into_iter()
            .filter_map(|field| self.field_column(field))
            .filter(|_| self.layout.time_unit.is_none())
        {
            if let Some((likeness, unit)) = self.surveys[column].unlike_unix_time() {
                bail!(
                    "the numbers in column {:?} look like {likeness}, not Unix time; settle it \
                     with --time-unit {unit} or --time-unit s",
                    header[column]
                );
            }
        }
        Ok(())
    }

    pub(crate) fn name(&self) -> &str {
        &self.source.name
    }

    pub(crate) fn role(&self) -> Role {
        self.layout.role
    }

    pub(crate) fn field_column(&self, field: &str) -> Option<usize> {
        self.layout.columns[self.layout.role.mapped(field)?]
    }

    /// Whether it has a column of this name, in any case and spacing, or no columns at all.
    pub(crate) fn may_have(&self, column: &str) -> bool {
        self.layout.header.is_empty()
            || self
                .layout
                .header
                .iter()
                .any(|name| columns::squash(name) == columns::squash(column))
    }

    /// Each field that has a column, with that column's name.
    pub(crate) fn mapping(&self) -> impl Iterator<Item = (&str, &str)> {
        self.layout
            .role
            .fields()
            .iter()
            .zip(&self.layout.columns)
            .filter_map(|((field, _), column)| {
                Some((*field, self.layout.header[(*column)?].as_str()))
            })
    }

    /// The columns of no field: each with its place, its name as written and as a field, and the
    /// type of its values.
    pub(crate) fn others(&self) -> impl Iterator<Item = (usize, &str, String, Option<FieldType>)> {
        let others = self
            .layout
            .header
            .iter()
            .enumerate()
            .filter(|(column, _)| !self.layout.columns.contains(&Some(*column)));
        let as_field = |name: &String| {
            if self.declared.contains(name) {
                name.clone()
            } else {
                columns::snake_case(name)
            }
        };
        others.map(move |(column, name)| {
            (
                column,
                name.as_str(),
                as_field(name),
                self.surveys[column].field_type(),
            )
        })
    }

    /// A value that makes keywords of a column in which most are numbers.
    pub(crate) fn odd_one_among_numbers(&self, column: usize) -> Option<&str> {
        self.surveys[column].odd_one_among_numbers()
    }

    /// The error for a bad row of this file.
    pub(crate) fn blame(&self, bad: &BadRow) -> anyhow::Error {
        anyhow!(
            "{} line {}{} {bad}",
            self.name(),
            bad.line,
            if bad.column.is_some() { ',' } else { ':' }
        )
    }

    /// Visits every row that is not blank.
    pub(crate) fn each_row(
        &self,
        progress: &ProgressBar,
        mut visit: impl FnMut(Result<Row<'_>, BadRow>) -> Result<()>,
    ) -> Result<()> {
        self.scan(progress, &mut |row, _| {
            visit(row.map(|(cells, line)| Row {
                layout: &self.layout,
                cells,
                line,
            }))
            .map(|()| true)
        })
    }

    fn scan(&self, progress: &ProgressBar, visit: &mut Visit<'_>) -> Result<()> {
        let input = self.source.reader(progress);
        match &self.format {
            Format::Json => self.scan_json(Objects::new(input), visit),
            Format::Delimited { delimiter, after } if self.source.plain && delimiter.len() == 1 => {
                self.scan_delimited(reader(Bounded(input, 0), delimiter), *after, visit)
            }
            Format::Delimited { delimiter, after } => self.scan_delimited(
                reader(Bounded(Strict::new(input, delimiter), 0), delimiter),
                *after,
                visit,
            ),
        }
    }

    fn scan_json(
        &self,
        mut objects: Objects<impl std::io::BufRead>,
        visit: &mut Visit<'_>,
    ) -> Result<()> {
        let mut header = self.layout.header.clone();
        let mut cells = Cells::default();
        let mut text = Vec::new();
        while let Some(line) = objects.next(&mut text)? {
            let parsed = match std::str::from_utf8(&text) {
                Ok(text) if text.len() <= RECORD_BYTES => {
                    json::parse(text, &mut header, &mut cells)
                }
                _ => Err(format!("it is longer than {RECORD_BYTES} bytes")),
            };
            if !visit(
                parsed.map(|()| (&cells, line)).map_err(|problem| BadRow {
                    line,
                    column: None,
                    problem,
                }),
                &header,
            )? {
                break;
            }
        }
        Ok(())
    }

    fn scan_delimited(
        &self,
        mut reader: csv::Reader<impl Read>,
        after: u64,
        visit: &mut Visit<'_>,
    ) -> Result<()> {
        let header = &self.layout.header;
        let mut record = csv::ByteRecord::new();
        let mut cells = Cells::default();
        let named = header
            .iter()
            .rposition(|name| !name.is_empty())
            .map_or(0, |last| last + 1);
        while reader.read_byte_record(&mut record)? {
            // The reader's own line for a record is that of any blank lines before it.
            let inner_lines = if self.source.plain {
                0
            } else {
                record
                    .as_slice()
                    .iter()
                    .filter(|&&byte| byte == b'\n')
                    .count() as u64
            };
            let line =
                (reader.position().line() - 1 - inner_lines.min(reader.position().line() - 1))
                    .max(record.position().map_or(0, csv::Position::line));
            let text = std::str::from_utf8(record.as_slice())?;
            let mut filled = 0;
            let mut last = 0;
            cells.clear();
            for (column, cell) in (0..record.len())
                .filter_map(|column| Some((column, tidy(text.get(record.range(column)?)?))))
                .filter(|(_, cell)| !cell.is_empty())
            {
                cells.set(column, cell, Form::Cell);
                filled += 1;
                last = column;
            }
            let cell = |column: usize| cells.get(column).map_or("", |(text, _)| text);
            // Files that were joined repeat their header, and pasted ones end in a code fence.
            if line <= after
                || filled == 0
                || filled == 1 && cell(0) == "```"
                || (0..named).all(|column| cell(column) == header[column])
            {
                continue;
            }
            let problem = if record.len() < named || last >= header.len() {
                Some(format!(
                    "it has {} columns, and the header has {named}; a value with the delimiter in \
                     it needs quotes",
                    record.len().max(last + 1)
                ))
            } else if filled < named
                && matches!(
                    cell(0).trim_end_matches(':'),
                    "Total" | "TOTAL" | "Totals" | "Grand Total" | "Sum"
                )
            {
                Some("it looks like a row of totals; remove it".to_owned())
            } else {
                None
            };
            if !visit(
                problem.map_or(Ok((&cells, line)), |problem| {
                    Err(BadRow {
                        line,
                        column: None,
                        problem,
                    })
                }),
                header,
            )? {
                break;
            }
        }
        Ok(())
    }
}
