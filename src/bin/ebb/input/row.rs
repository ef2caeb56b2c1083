//! One row, and its cells as typed values.

use super::columns::Role;
use super::json;
use super::numbers::{self, Decimal, Ids};
use super::times::{self, DateOrder, TimeUnit};
use ebbdb::{FieldType, Id, Timestamp, Value};
use std::ops::Range;

/// How a cell was written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Form {
    /// In a delimited file, where everything is text and a spreadsheet may have been at it.
    Cell,
    String,
    /// A JSON number or boolean.
    Literal,
    Array,
}

/// The cells of one row, in one buffer that every row reuses.
#[derive(Default)]
pub(super) struct Cells {
    text: String,
    spans: Vec<Option<(Range<usize>, Form)>>,
}

impl Cells {
    pub(super) fn clear(&mut self) {
        self.text.clear();
        self.spans.clear();
    }

    #[inline]
    pub(super) fn set(&mut self, column: usize, text: &str, form: Form) {
        self.spans.resize(self.spans.len().max(column + 1), None);
        self.spans[column] = Some((self.text.len()..self.text.len() + text.len(), form));
        self.text.push_str(text);
    }

    #[inline]
    pub(super) fn get(&self, column: usize) -> Option<(&str, Form)> {
        self.spans
            .get(column)?
            .as_ref()
            .map(|(span, form)| (&self.text[span.clone()], *form))
    }
}

/// How a file's columns are read.
#[derive(Clone, Debug)]
pub(super) struct Layout {
    pub(super) role: Role,
    pub(super) header: Vec<String>,
    /// The column of each of the role's fields.
    pub(super) columns: Vec<Option<usize>>,
    /// For each column, as far as the options or its values settle them.
    pub(super) conventions: Vec<(Option<Decimal>, Option<DateOrder>)>,
    /// Whether 1.234 has a decimal point unless its column shows otherwise.
    pub(super) expects_points: bool,
    pub(super) time_unit: Option<TimeUnit>,
    pub(super) ids: Option<Ids>,
}

/// A row that cannot be used.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{}{problem}", column.as_ref().map(|column| format!("column {column:?}: ")).unwrap_or_default())]
pub(crate) struct BadRow {
    pub(crate) line: u64,
    pub(crate) column: Option<String>,
    pub(crate) problem: String,
}

pub(crate) struct Row<'r> {
    pub(super) layout: &'r Layout,
    pub(super) cells: &'r Cells,
    pub(super) line: u64,
}

type Read<T> = Result<Option<T>, BadRow>;

impl Row<'_> {
    pub(crate) fn line(&self) -> u64 {
        self.line
    }

    #[inline]
    fn column(&self, field: &str) -> Option<usize> {
        self.layout.columns[self
            .layout
            .role
            .fields()
            .iter()
            .position(|(name, _)| *name == field)?]
    }

    fn bad_at(&self, column: Option<usize>, problem: impl ToString) -> BadRow {
        BadRow {
            line: self.line,
            column: column.map(|column| self.layout.header[column].clone()),
            problem: problem.to_string(),
        }
    }

    /// A fault in the column of `field`, or in the whole row if there is no such field.
    pub(crate) fn bad(&self, field: &str, problem: impl ToString) -> BadRow {
        self.bad_at(self.column(field), problem)
    }

    #[inline]
    fn read<T>(
        &self,
        column: Option<usize>,
        read: impl FnOnce(&str, Form, usize) -> Result<Option<T>, String>,
    ) -> Read<T> {
        let cell = column.and_then(|column| Some((self.cells.get(column)?, column)));
        cell.map_or(Ok(None), |((text, form), column)| {
            read(text, form, column).map_err(|problem| self.bad_at(Some(column), problem))
        })
    }

    #[inline]
    pub(crate) fn text(&self, field: &str) -> Option<&str> {
        self.cells.get(self.column(field)?).map(|(text, _)| text)
    }

    #[inline]
    pub(crate) fn id(&self, field: &str) -> Read<Id> {
        self.read(self.column(field), |text, form, _| match form {
            _ if text.is_empty() => Ok(None),
            Form::String => Ok(Some(text.into())),
            Form::Array => Err("an id is text or an integer, and this is a list".to_owned()),
            // As databases write it in their exports.
            Form::Cell if text == "\\N" || text == "NULL" => Ok(None),
            // JSON says that it is a number, so 12.0 is 12.
            Form::Literal | Form::Cell => {
                let ids = self
                    .layout
                    .ids
                    .or((form == Form::Literal).then_some(Ids::Integers));
                Ok(Some(
                    numbers::mangled_id(text, ids)?.map_or_else(|| text.into(), Id::from),
                ))
            }
        })
    }

    /// An id that the row must have.
    #[inline]
    pub(crate) fn required(&self, field: &str) -> Result<Id, BadRow> {
        self.id(field)?
            .ok_or_else(|| self.bad(field, format_args!("the {field} is missing or empty")))
    }

    fn number_in(&self, text: &str, form: Form, column: usize) -> Result<f64, String> {
        if form == Form::Literal {
            return text
                .parse()
                .ok()
                .filter(|number: &f64| number.is_finite())
                .ok_or_else(|| format!("{text} is not a finite number"));
        }
        let usual = (self.layout.expects_points && !text.contains(',')).then_some(Decimal::Point);
        numbers::number(
            text,
            self.layout
                .conventions
                .get(column)
                .and_then(|(decimal, _)| *decimal)
                .or(usual),
        )
    }

    #[inline]
    fn time_in(&self, text: &str, column: usize) -> Result<Timestamp, String> {
        times::read(
            text,
            self.layout
                .conventions
                .get(column)
                .and_then(|(_, order)| *order),
            self.layout.time_unit,
        )
    }

    #[inline]
    pub(crate) fn number(&self, field: &str) -> Read<f64> {
        self.read(self.column(field), |text, form, column| {
            self.number_in(text, form, column).map(Some)
        })
    }

    #[inline]
    pub(crate) fn time(&self, field: &str) -> Read<Timestamp> {
        self.read(self.column(field), |text, _, column| {
            self.time_in(text, column).map(Some).or_else(|problem| {
                if text.is_empty() || numbers::is_null(text) {
                    Ok(None)
                } else {
                    Err(problem)
                }
            })
        })
    }

    pub(crate) fn list(&self, field: &str) -> Vec<String> {
        self.column(field)
            .and_then(|column| self.cells.get(column))
            .map(|(text, _)| list(text))
            .unwrap_or_default()
    }

    pub(crate) fn vector(&self, field: &str) -> Read<Vec<f32>> {
        self.read(self.column(field), |text, _, _| {
            let parts = text
                .trim_matches(['[', ']', '{', '}', '(', ')'])
                .split([',', ';', '|', ' ', '\n', '\r', '\t'])
                .filter(|part| !part.is_empty());
            let vector = parts
                .map(|part| {
                    part.parse()
                        .map_err(|_| format!("{part:?} in the vector is not a number"))
                })
                .collect::<Result<Vec<f32>, _>>()?;
            Ok((!vector.is_empty()).then_some(vector))
        })
    }

    /// The value of a column that becomes a field or an attribute.
    pub(crate) fn value(&self, column: usize, field_type: FieldType) -> Read<Value> {
        self.read(Some(column), |text, form, _| {
            let typed = match field_type {
                FieldType::Keywords => return Ok(Some(list(text).into())),
                FieldType::Keyword if form != Form::Array => return Ok(Some(text.into())),
                _ if text.is_empty() || numbers::is_null(text) => return Ok(None),
                FieldType::Number => match numbers::integer(text) {
                    Some(integer) => Ok(integer),
                    None => self
                        .number_in(text, form, column)
                        .map(|number| numbers::with_every_digit(text, number)),
                },
                FieldType::Time => self.time_in(text, column).map(Value::from),
                FieldType::Boolean => numbers::boolean(text)
                    .or(["0", "1"]
                        .iter()
                        .position(|digit| *digit == text)
                        .map(|at| at == 1))
                    .map(Value::from)
                    .ok_or_else(|| format!("{text:?} is not true or false")),
                _ => Err("it is a list".to_owned()),
            };
            typed.map(Some).map_err(|problem| {
                if problem.contains("--") {
                    problem
                } else {
                    format!(
                        "{problem}; the field's type is {field_type}, which a schema file can set \
                         before its first use"
                    )
                }
            })
        })
    }
}

/// A JSON array, a list as Python or Postgres prints one, or words between bars.
fn list(text: &str) -> Vec<String> {
    json::elements(text).unwrap_or_else(|| {
        let inner = text
            .strip_prefix("['")
            .and_then(|rest| rest.strip_suffix("']"))
            .or_else(|| text.strip_prefix('{')?.strip_suffix('}'));
        let words = inner
            .unwrap_or(text)
            .split(if inner.is_some() { ',' } else { '|' })
            .map(|word| {
                if inner.is_some() {
                    word.trim().trim_matches(['\'', '"'])
                } else {
                    word.trim()
                }
            });
        words
            .filter(|word| !word.is_empty())
            .map(str::to_owned)
            .collect()
    })
}

/// Reads events one JSON line at a time, with no view of the lines to come.
pub(crate) struct Line {
    /// Whether a key that is no field has been pointed out. Only the first is, as a stream may be
    /// endless.
    warned: bool,
    layout: Layout,
    cells: Cells,
}

impl Default for Line {
    fn default() -> Self {
        let layout = Layout {
            role: Role::Events,
            header: Vec::new(),
            columns: Vec::new(),
            conventions: Vec::new(),
            expects_points: true,
            time_unit: None,
            ids: None,
        };
        Self {
            warned: false,
            layout,
            cells: Cells::default(),
        }
    }
}

impl Line {
    pub(crate) fn parse(&mut self, text: &str) -> anyhow::Result<Row<'_>> {
        let layout = &mut self.layout;
        let known = &mut Vec::new();
        json::parse(text, known, &mut self.cells).map_err(anyhow::Error::msg)?;
        if *known != layout.header || layout.columns.is_empty() {
            layout.columns = Role::Events.assign(known, &[], &[]);
            std::mem::swap(&mut layout.header, known);
            let unused = || {
                (0..)
                    .zip(&layout.header)
                    .filter(|(at, _)| !layout.columns.contains(&Some(*at)))
            };
            if !self.warned && unused().next().is_some() {
                self.warned = true;
                crate::output::note(format_args!(
                    "unused keys: {:?}",
                    unused().map(|(_, key)| key).collect::<Vec<_>>()
                ));
            }
        }
        Ok(Row {
            layout,
            cells: &self.cells,
            line: 0,
        })
    }
}
