//! Which column of a file is which field, and how the values of each are written.

use super::columns::Role;
use super::lists::Separator;
use super::nulls::Nulls;
use super::numbers::{Decimal, Ids};
use super::times::{DateOrder, TimeUnit};
use std::collections::BTreeMap;

/// How one column writes numbers and dates, as far as the options or its values settle that.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Conventions {
    pub(super) decimal: Option<Decimal>,
    pub(super) date_order: Option<DateOrder>,
    pub(super) time_unit: Option<TimeUnit>,
    /// Whether the keyword `NA` is null, and not a code such as Namibia's.
    pub(super) is_na_null: bool,
}

/// The columns after the first, of a time that is spread over several.
#[derive(Clone, Debug)]
pub(super) enum LaterParts {
    /// After a date: a time of day or an hour, and any AM or PM, or offset.
    OfClock(Vec<usize>),
    /// After a year: a month, a day, and any hour, minute and second.
    OfCalendar(Vec<usize>),
}

impl LaterParts {
    pub(super) fn columns(&self) -> &[usize] {
        let (Self::OfClock(columns) | Self::OfCalendar(columns)) = self;
        columns
    }
}

/// How a file's columns are read.
#[derive(Clone, Debug)]
pub(super) struct Layout {
    pub(super) role: Role,
    pub(super) header: Vec<String>,
    /// The column of each of the role's fields.
    pub(super) columns: Vec<Option<usize>>,
    /// By the column that each such time starts in.
    pub(super) later_parts: BTreeMap<usize, LaterParts>,
    /// Unused columns that are also named for a field, each with that field.
    pub(super) rivals: Vec<(&'static str, usize)>,
    /// One for each column, or none for a stream.
    pub(super) conventions: Vec<Conventions>,
    /// What separates the values in each column of lists, where that is not a bar.
    pub(super) separators: BTreeMap<usize, Separator>,
    /// Whether 1.234 has a decimal point unless its column shows otherwise.
    pub(super) expects_points: bool,
    pub(super) ids: Option<Ids>,
    pub(super) nulls: Nulls,
    /// The kind of the rows that name none, from `--kind`.
    pub(super) default_kind: Option<String>,
}

impl Layout {
    /// One with no columns, and nothing said of how to read them.
    pub(super) fn new(role: Role) -> Self {
        Self {
            role,
            header: Vec::new(),
            columns: Vec::new(),
            later_parts: BTreeMap::new(),
            rivals: Vec::new(),
            conventions: Vec::new(),
            separators: BTreeMap::new(),
            expects_points: true,
            ids: None,
            nulls: Nulls::NONE,
            default_kind: None,
        }
    }

    /// The columns that are none of the role's fields, each with its place.
    pub(super) fn unassigned(&self) -> impl Iterator<Item = (usize, &String)> {
        let columns = self.header.iter().enumerate();
        let is_part = |column: &usize| {
            self.later_parts
                .values()
                .any(|parts| parts.columns().contains(column))
        };
        columns
            .filter(move |(column, _)| !self.columns.contains(&Some(*column)) && !is_part(column))
    }

    /// The column of a field, if the role has that field.
    pub(super) fn column_of(&self, field: &str) -> Option<usize> {
        self.columns[self.role.mapped(field)?]
    }

    pub(super) fn assign(&mut self, field: &str, column: Option<usize>) {
        if let Some(place) = self.role.mapped(field) {
            self.columns[place] = column;
        }
    }

    /// The name of a column, with those of any later parts of its time, as `--map` takes them.
    pub(super) fn describe(&self, column: usize) -> String {
        let later = self
            .later_parts
            .get(&column)
            .into_iter()
            .flat_map(LaterParts::columns);
        let parts = [&column].into_iter().chain(later);
        let names: Vec<&str> = parts.map(|&part| &*self.header[part]).collect();
        names.join("+")
    }

    #[inline]
    pub(super) fn conventions_of(&self, column: usize) -> Conventions {
        self.conventions.get(column).copied().unwrap_or_default()
    }
}
