//! One row, and its cells as typed values.

use super::cells::{Cells, Form};
use super::json;
use super::layout::{LaterParts, Layout};
use super::lists::{self, Separator, read_list};
use super::money::Money;
use super::nulls;
use super::numbers::{self, Decimal, Ids};
use super::times;
use super::values::{read_boolean, read_vector};
use crate::output::quoted;
use ebbdb::{FieldType, Id, Timestamp, Value};
use std::fmt;

/// A row that cannot be used.
#[derive(Clone, Debug)]
pub(crate) struct BadRow {
    pub(crate) line: u64,
    pub(crate) column: Option<String>,
    pub(crate) problem: String,
}

impl BadRow {
    /// A fault that is in no one column.
    pub(super) fn whole(line: u64, problem: String) -> Self {
        Self {
            line,
            column: None,
            problem,
        }
    }
}

impl fmt::Display for BadRow {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(column) = &self.column {
            write!(out, "column {column:?}: ")?;
        }
        out.write_str(&self.problem)
    }
}

impl std::error::Error for BadRow {}

/// One row, whose cells are found by the name of their field.
pub(crate) struct Row<'r> {
    pub(super) layout: &'r Layout,
    pub(super) cells: &'r Cells,
    pub(super) line: u64,
}

/// The value of a cell, or `None` if the cell is empty or missing.
type Read<T> = Result<Option<T>, BadRow>;

impl Row<'_> {
    pub(crate) fn line(&self) -> u64 {
        self.line
    }

    #[inline]
    pub(super) fn column(&self, field: &str) -> Option<usize> {
        let fields = self.layout.role.fields();
        let place = fields.iter().position(|(name, _)| *name == field)?;
        self.layout.columns[place]
    }

    pub(crate) fn column_name(&self, column: usize) -> &str {
        &self.layout.header[column]
    }

    pub(crate) fn bad_at(&self, column: Option<usize>, problem: impl ToString) -> BadRow {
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
        let Some(column) = column else {
            return Ok(None);
        };
        let Some((text, form)) = self.cells.get(column) else {
            return Ok(None);
        };
        read(text, form, column).map_err(|problem| self.bad_at(Some(column), problem))
    }

    #[inline]
    pub(crate) fn text(&self, field: &str) -> Option<&str> {
        self.cells.get(self.column(field)?).map(|(text, _)| text)
    }

    /// The kind of an event or an edge, as it is written or as `--kind` gives it.
    #[inline]
    pub(crate) fn kind(&self) -> Option<&str> {
        self.name("kind").or(self.layout.default_kind.as_deref())
    }

    /// The text of a field that names something, unless it is empty or says that there is none.
    #[inline]
    pub(crate) fn name(&self, field: &str) -> Option<&str> {
        let (text, form) = self.cells.get(self.column(field)?)?;
        let is_none = text.is_empty() || self.layout.nulls.include_as_name(text, form);
        (!is_none).then_some(text)
    }

    #[inline]
    fn id_in(&self, text: &str, form: Form) -> Result<Option<Id>, String> {
        match form {
            _ if text.is_empty() => Ok(None),
            Form::Null => Ok(None),
            Form::String | Form::Wrapped => Ok(Some(text.into())),
            Form::Array => Err("an id is text or an integer, and this is a list".to_owned()),
            Form::Cell => read_id(text, self.layout.ids).map(Some),
            // JSON says that it is a number, so 12.0 is 12.
            Form::Literal => read_id(text, self.layout.ids.or(Some(Ids::Integers))).map(Some),
        }
    }

    /// An id that the row may lack.
    #[inline]
    pub(crate) fn id(&self, field: &str) -> Read<Id> {
        self.read(self.column(field), |text, form, _| {
            if self.layout.nulls.include_as_name(text, form) {
                return Ok(None);
            }
            self.id_in(text, form)
        })
    }

    /// An id that the row must have.
    #[inline]
    pub(crate) fn required(&self, field: &str) -> Result<Id, BadRow> {
        let column = self.column(field);
        if let Some(id) = self.read(column, |text, form, _| self.id_in(text, form))? {
            return Ok(id);
        }
        let problem = match column.and_then(|column| self.cells.written(column)) {
            Some((word, Form::Null)) => format!(
                "the {field} is missing, since {word} stands for no value; leave such rows out \
                 with --skip-bad, or if it is an id, keep it with --null ''"
            ),
            _ => format!("the {field} is missing or empty"),
        };
        Err(self.bad(field, problem))
    }

    fn number_in(&self, text: &str, form: Form, column: usize) -> Result<f64, String> {
        if form == Form::Literal {
            return numbers::finite(text).ok_or_else(|| format!("{text} is not a finite number"));
        }
        let expects_point = Money::of(text).map_or(self.layout.expects_points, |money| {
            money.has_point_for_decimals()
        });
        let usual = (expects_point && !text.contains(',')).then_some(Decimal::Point);
        numbers::number(text, self.layout.conventions_of(column).decimal.or(usual))
    }

    #[inline]
    fn time_in(&self, text: &str, column: usize) -> Result<Timestamp, String> {
        let conventions = self.layout.conventions_of(column);
        times::read(text, conventions.date_order, conventions.time_unit)
    }

    /// The time that starts with `first`, the text in `column`.
    fn time_in_parts(
        &self,
        first: &str,
        column: usize,
        later: &LaterParts,
    ) -> Result<Timestamp, String> {
        let parts: Vec<&str> = later
            .columns()
            .iter()
            .map(|&column| self.cells.text(column))
            .collect();
        if let LaterParts::OfCalendar(_) = later {
            let [month, day, hour, minute, second] =
                std::array::from_fn(|at| *parts.get(at).unwrap_or(&"0"));
            let whole = format!("{first}-{month}-{day} {hour}:{minute:0>2}:{second:0>2}");
            return times::read(&whole, None, None);
        }

        let day = self.time_in(first, column)?;
        let name = &self.layout.header[later.columns()[0]];
        let text = match parts[0] {
            "" => return Ok(day),
            hour if hour.len() <= 2 => format!("{hour}:00 {}", parts[1..].join(" ")),
            _ => parts.join(" "),
        };
        let Some(clock) = times::clock(&text) else {
            return Err(format!(
                "{:?} in column {name:?} is not a time of day",
                parts.join(" ")
            ));
        };
        if !times::is_midnight(day) {
            return Err(format!(
                "{first:?} has a time of day already, so that in column {name:?} cannot be added"
            ));
        }
        Ok(Timestamp::from_micros(
            day.as_micros().saturating_add(clock),
        ))
    }

    /// A column that has the `field` which this row lacks in the column that was chosen, as when a
    /// key has been renamed half-way through a log.
    #[inline]
    pub(crate) fn rival(&self, field: &str) -> Option<&str> {
        let mut rivals = self.layout.rivals.iter();
        let (_, column) =
            rivals.find(|(of, column)| *of == field && !self.cells.text(*column).is_empty())?;
        self.name(field)
            .is_none()
            .then(|| self.column_name(*column))
    }

    /// Refuses a number that is taken for Unix time only for want of a unit, and lands in 1970.
    #[inline]
    fn unless_in_1970(
        &self,
        time: Timestamp,
        text: &str,
        column: usize,
    ) -> Result<Timestamp, String> {
        let is_guessed = || {
            self.layout
                .conventions
                .get(column)
                .is_some_and(|it| it.time_unit.is_none())
        };
        if times::is_near_1970(time) && is_guessed() && numbers::finite(text).is_some() {
            return Err(format!(
                "as Unix time, {text} is {time}; if it stands for no time, say so with --null \
                 {}, and if it is right, with --time-unit s",
                quoted(&format!("{}={text}", self.layout.header[column]))
            ));
        }
        Ok(time)
    }

    #[inline]
    pub(crate) fn number(&self, field: &str) -> Read<f64> {
        self.read(self.column(field), |text, form, column| {
            match self.number_in(text, form, column) {
                Err(_) if nulls::is_no_quantity(text) => Ok(None),
                number => number.map(Some),
            }
        })
    }

    #[inline]
    pub(crate) fn time(&self, field: &str) -> Read<Timestamp> {
        self.read(self.column(field), |text, _, column| {
            let time = match self.layout.later_parts.get(&column) {
                Some(later) => self.time_in_parts(text, column, later),
                None => self.time_in(text, column),
            };
            match time {
                Ok(time) => self.unless_in_1970(time, text, column).map(Some),
                Err(_) if nulls::is_no_quantity(text) => Ok(None),
                Err(problem) => Err(problem),
            }
        })
    }

    /// A title or a text. One that comes as a list is joined with spaces.
    pub(crate) fn prose(&self, field: &str) -> Option<String> {
        let (text, form) = self.cells.get(self.column(field)?)?;
        let parts = match form {
            Form::Array => json::elements(text),
            Form::Cell => lists::of_strings(text),
            _ => None,
        };
        match parts {
            Some(parts) if parts.is_empty() => None,
            Some(parts) => Some(parts.join(" ")),
            None => Some(text.to_owned()),
        }
    }

    fn list_in(&self, text: &str, column: usize) -> Vec<String> {
        match self.layout.separators.get(&column) {
            Some(separator) => read_list(text, separator),
            None => read_list(text, &Separator::default()),
        }
    }

    pub(crate) fn list(&self, field: &str) -> Vec<String> {
        match self.name(field).zip(self.column(field)) {
            Some((text, column)) => self.list_in(text, column),
            None => Vec::new(),
        }
    }

    pub(crate) fn vector(&self, field: &str) -> Read<Vec<f32>> {
        self.read(self.column(field), |text, _, _| {
            let vector = read_vector(text)?;
            Ok((!vector.is_empty()).then_some(vector))
        })
    }

    /// The value of a column that becomes a field or an attribute.
    pub(crate) fn value(&self, column: usize, field_type: FieldType) -> Read<Value> {
        self.read(Some(column), |text, form, _| {
            let is_na = || text == "NA" && form == Form::Cell;
            let typed = match field_type {
                _ if is_na() && self.layout.conventions_of(column).is_na_null => return Ok(None),
                FieldType::Keywords => return Ok(Some(self.list_in(text, column).into())),
                FieldType::Keyword if form != Form::Array => return Ok(Some(text.into())),
                _ if nulls::is_no_quantity(text) => return Ok(None),
                FieldType::Number => match numbers::integer(text) {
                    Some(integer) => Ok(integer),
                    None => self
                        .number_in(text, form, column)
                        .map(|number| numbers::with_every_digit(text, number)),
                },
                FieldType::Time => self.time_in(text, column).map(Value::from),
                FieldType::Boolean => read_boolean(text).map(Value::from),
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

#[inline]
fn read_id(text: &str, ids: Option<Ids>) -> Result<Id, String> {
    Ok(match numbers::mangled_id(text, ids)? {
        Some(integer) => integer.into(),
        None => text.into(),
    })
}
