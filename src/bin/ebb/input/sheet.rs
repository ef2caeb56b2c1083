//! A file as a table: which column is which field, and how each column is read.

use super::columns::{self, Role};
use super::format::{self, Detected, Format};
use super::nulls::Nulls;
use super::options::Reading;
use super::row::{BadRow, Conventions, Layout, Row};
use super::scan::scan;
use super::separators::SeparatorSurvey;
use super::source::Source;
use super::survey::Survey;
use crate::output::{self, Unit};
use anyhow::{Context, Result, anyhow, bail};
use ebbdb::{FieldType, Schema};
use indicatif::ProgressBar;
use std::collections::BTreeMap;
use std::ops::ControlFlow;

/// How many rows show whether a file of events needs a full survey.
const SAMPLE: u64 = 1000;
/// The fields that hold times.
const TIME_FIELDS: [&str; 4] = ["time", "created_at", "publish_at", "expires_at"];

/// A file whose format and columns have been worked out.
pub(crate) struct Sheet {
    pub(crate) source: Source,
    format: Format,
    layout: Layout,
    /// One for each column.
    surveys: Vec<Survey>,
    /// The fields that the schema has for this role's other columns.
    declared: Vec<(String, FieldType)>,
}

/// A column that is none of its role's own fields.
pub(crate) struct OtherColumn<'s> {
    pub(crate) column: usize,
    /// Its name in the header.
    pub(crate) written: &'s str,
    /// Its name as a field or an attribute.
    pub(crate) name: String,
    /// The type that its values suggest. `None` if it has none.
    pub(crate) suggested: Option<FieldType>,
    /// The type that the schema had for it when the file was opened.
    declared: Option<FieldType>,
}

impl OtherColumn<'_> {
    fn field_type(&self) -> Option<FieldType> {
        self.declared.or(self.suggested)
    }
}

impl Sheet {
    pub(crate) fn open(
        source: Source,
        role: Role,
        reading: &Reading,
        schema: &Schema,
    ) -> Result<Self> {
        let declared = role.declared(schema);
        let Detected { format, header } = format::detect(&source, role, reading)?;
        // Semicolons separate columns where the comma is the decimal mark.
        let expects_points =
            !matches!(&format, Format::Delimited { dialect, .. } if dialect.delimiter == ";");
        let layout = Layout {
            role,
            columns: role.assign(&header, &reading.map, declared),
            header,
            conventions: Vec::new(),
            separators: BTreeMap::new(),
            expects_points,
            time_unit: reading.time_unit,
            ids: reading.ids,
            nulls: Nulls::new(&reading.null),
        };
        let mut sheet = Self {
            source,
            format,
            layout,
            surveys: Vec::new(),
            declared: declared.to_vec(),
        };
        sheet
            .settle_layout(reading)
            .with_context(|| sheet.name().to_owned())?;
        Ok(sheet)
    }

    fn settle_layout(&mut self, reading: &Reading) -> Result<()> {
        self.survey()?;
        let layout = &mut self.layout;
        layout.columns = layout
            .role
            .assign(&layout.header, &reading.map, &self.declared);
        for survey in &self.surveys {
            layout.conventions.push(Conventions {
                decimal: reading.decimal.or(survey.decimal()),
                date_order: reading.date_order.or(survey.date_order()),
                is_na_null: reading.null.is_empty() && !survey.has_only_short_codes(),
            });
            if survey.has_commas() && survey.field_type() == Some(FieldType::Number) {
                layout.expects_points = false;
            }
        }
        self.check_columns()?;
        self.check_time_units()?;
        self.settle_separators(reading)
    }

    /// The columns of tags and of other lists.
    fn list_columns(&self) -> Vec<usize> {
        let is_of_lists = |other: &OtherColumn<'_>| other.field_type() == Some(FieldType::Keywords);
        let others = self.others().filter(is_of_lists).map(|other| other.column);
        let kept = others.filter(|_| self.role().keeps_others());
        self.field_column("tags").into_iter().chain(kept).collect()
    }

    fn settle_separators(&mut self, reading: &Reading) -> Result<()> {
        let mut surveys = BTreeMap::new();
        for column in self.list_columns() {
            if let Some(given) = &reading.tag_separator {
                self.layout.separators.insert(column, given.clone());
            } else if self.surveys[column].may_have_separators {
                surveys.insert(column, SeparatorSurvey::default());
            }
        }
        if surveys.is_empty() {
            return Ok(());
        }
        self.each_row(&ProgressBar::hidden(), |row| {
            for (&column, survey) in &mut surveys {
                if let Some((text, _)) = row.as_ref().ok().and_then(|row| row.cells.get(column)) {
                    survey.add(text);
                }
            }
            Ok(())
        })?;
        for (column, survey) in surveys {
            let separator = survey.separator().map_err(|[one, other]| {
                anyhow!(
                    "it is not clear what separates the values in column {:?}; settle it with \
                     --tag-separator '{one}' or --tag-separator '{other}'",
                    self.layout.header[column]
                )
            })?;
            self.layout.separators.insert(column, separator);
        }
        Ok(())
    }

    /// Reads the rows once for what their values show, and for the keys of a JSON file.
    fn survey(&mut self) -> Result<()> {
        // Event files are the largest. If only their times need a survey, and those are numbers, a
        // sample of the rows is enough.
        let only_times = matches!(self.format, Format::Delimited { .. })
            && self.role() == Role::Events
            && self.field_column("weight").is_none();
        let time = self.field_column("time");
        let progress = output::progress(
            &format!("reading {}", self.name()),
            self.source.len,
            Unit::Bytes,
        );
        let mut surveys = Vec::<Survey>::new();
        let mut header = self.layout.header.clone();
        let mut rows = 0;
        scan(&self.source, &self.format, &self.layout, &progress, |row| {
            header.extend_from_slice(&row.header[header.len()..]);
            surveys.resize(header.len(), Survey::default());
            rows += 1;
            for (column, survey) in surveys.iter_mut().enumerate() {
                if (!only_times || time == Some(column))
                    && let Ok(cells) = &row.cells
                    && let Some((text, form)) = cells.written(column)
                {
                    survey.add(text, form);
                }
            }
            let are_times_open = || time.is_some_and(|time| surveys[time].leaves_times_open());
            if only_times && rows >= SAMPLE && !are_times_open() {
                return Ok(ControlFlow::Break(()));
            }
            Ok(ControlFlow::Continue(()))
        })?;
        surveys.resize(header.len(), Survey::default());
        self.layout.header = header;
        self.surveys = surveys;
        Ok(())
    }

    /// Refuses a file that lacks a required column, or has two of a name that is in use.
    fn check_columns(&self) -> Result<()> {
        let Layout {
            role,
            header,
            columns,
            ..
        } = &self.layout;
        if header.is_empty() {
            return Ok(());
        }
        let names = || header.join(", ");
        if *role == Role::Queries && columns.iter().all(Option::is_none) {
            bail!(
                "a query has a text or a vector, and these have only {}",
                names()
            );
        }
        for ((field, _), column) in role
            .fields()
            .iter()
            .zip(columns)
            .take(role.required_fields())
        {
            if column.is_none() {
                bail!(
                    "no column is the {field}; name one of {} with --map {field}=COLUMN",
                    names()
                );
            }
        }
        for &column in columns.iter().flatten() {
            let name = &header[column];
            if header.iter().filter(|other| *other == name).count() > 1 {
                bail!("two columns are called {name:?}; rename one");
            }
        }
        Ok(())
    }

    /// Refuses times that are numbers and do not look like Unix time, unless their unit was given.
    fn check_time_units(&self) -> Result<()> {
        if self.layout.time_unit.is_some() {
            return Ok(());
        }
        for column in TIME_FIELDS
            .into_iter()
            .filter_map(|field| self.field_column(field))
        {
            if let Some((likeness, unit)) = self.surveys[column].unlike_unix_time() {
                bail!(
                    "the numbers in column {:?} look like {likeness}, not Unix time; settle it \
                     with --time-unit {unit} or --time-unit s",
                    self.layout.header[column]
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
        let header = &self.layout.header;
        let wanted = columns::squash(column);
        header.is_empty() || header.iter().any(|name| columns::squash(name) == wanted)
    }

    /// Each field that has a column, with that column's name.
    pub(crate) fn mapping(&self) -> impl Iterator<Item = (&str, &str)> {
        let Layout {
            role,
            header,
            columns,
            ..
        } = &self.layout;
        let fields = role.fields().iter().zip(columns);
        fields.filter_map(|(&(field, _), &column)| Some((field, header[column?].as_str())))
    }

    pub(crate) fn others(&self) -> impl Iterator<Item = OtherColumn<'_>> {
        let declared_type = |name: &str| {
            let (_, field_type) = self.declared.iter().find(|(known, _)| known == name)?;
            Some(*field_type)
        };
        self.layout.unassigned().map(move |(column, written)| {
            let name = match declared_type(written) {
                Some(_) => written.clone(),
                None => columns::snake_case(written),
            };
            OtherColumn {
                column,
                written,
                suggested: self.surveys[column].field_type(),
                declared: declared_type(&name),
                name,
            }
        })
    }

    /// A value that makes keywords of a column in which most are numbers.
    pub(crate) fn odd_one_among_numbers(&self, column: usize) -> Option<&str> {
        self.surveys[column].odd_one_among_numbers()
    }

    /// The error for a bad row of this file.
    pub(crate) fn blame(&self, bad: &BadRow) -> anyhow::Error {
        let separator = if bad.column.is_some() { ',' } else { ':' };
        anyhow!("{} line {}{separator} {bad}", self.name(), bad.line)
    }

    /// Visits every row that is not blank.
    pub(crate) fn each_row(
        &self,
        progress: &ProgressBar,
        mut visit: impl FnMut(Result<Row<'_>, BadRow>) -> Result<()>,
    ) -> Result<()> {
        let layout = &self.layout;
        scan(&self.source, &self.format, layout, progress, |scanned| {
            let line = scanned.line;
            visit(scanned.cells.map(|cells| Row {
                layout,
                cells,
                line,
            }))?;
            Ok(ControlFlow::Continue(()))
        })
    }
}
