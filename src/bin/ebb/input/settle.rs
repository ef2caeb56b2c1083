//! Looking at a file's values to settle how its columns are read, and refusing what stays unclear.

use super::columns::{self, Role, TIME_FIELDS};
use super::format::Format;
use super::guess::Guesser;
use super::layout::{Conventions, LaterParts, Layout};
use super::lists::Separator;
use super::options::Reading;
use super::separators::SeparatorSurvey;
use super::sheet::{OtherColumn, Sheet};
use super::survey::{Look, Survey};
use super::times::TimeUnit;
use crate::output::{self, Unit};
use anyhow::{Result, anyhow, bail};
use ebbdb::{FieldType, Schema};
use indicatif::ProgressBar;
use std::collections::BTreeMap;
use std::ops::ControlFlow;

/// How many values of a column of events show how to read it, unless they leave that open.
const SAMPLE: u64 = 1000;

/// How much of a column must be surveyed.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Need {
    Whole,
    /// Enough to see that it has values, and that they are Unix times if they are numbers.
    Time,
    /// Enough to see that it has values.
    Values,
    Nothing,
}

impl Need {
    /// Event files are the largest, and most of their columns need only a sample.
    fn of(role: Role, name: &str, reading: &Reading) -> Self {
        if role != Role::Events {
            return Self::Whole;
        }
        let alone = role.assign(&[name.to_owned()], &reading.map, &[]);
        let is = |field: &str| {
            role.mapped(field)
                .is_some_and(|place| alone[place].is_some())
        };
        if is("weight") {
            Self::Whole
        } else if is("time") {
            Self::Time
        } else if name.is_empty() {
            Self::Nothing
        } else {
            Self::Values
        }
    }

    fn is_met(self, survey: &Survey) -> bool {
        let has_enough = match self {
            Self::Whole => false,
            Self::Time => survey.values() > 0 && !survey.has_only_small_numbers(),
            Self::Values => survey.values() > 0,
            Self::Nothing => true,
        };
        has_enough && !survey.leaves_order_open()
    }
}

impl Sheet {
    pub(super) fn settle_layout(&mut self, reading: &Reading, schema: &Schema) -> Result<()> {
        self.survey(reading)?;
        let layout = &mut self.layout;
        layout.columns = layout
            .role
            .assign(&layout.header, &reading.map, &self.declared);
        self.ignored = reading
            .ignore
            .iter()
            .filter_map(|name| columns::find(&layout.header, name))
            .collect();
        for column in &mut layout.columns {
            column.take_if(|column| self.ignored.contains(column));
        }
        for &column in &self.ignored {
            // With no values, it looks like nothing.
            self.surveys[column] = Survey::default();
        }
        let guesser = Guesser {
            file: &self.source.name,
            header: &layout.header.clone(),
            surveys: &self.surveys,
            reading,
            declared: &self.declared,
            kinds: &schema.signals,
        };
        guesser.refine(layout)?;
        self.check_columns(reading)?;
        self.settle_conventions(reading);
        self.check_time_units(reading)?;
        self.settle_separators(reading)
    }

    fn settle_conventions(&mut self, reading: &Reading) {
        let layout = &mut self.layout;
        let past_times = [layout.column_of("time"), layout.column_of("created_at")];
        for (column, survey) in self.surveys.iter().enumerate() {
            let is_compact = survey.is_compact(past_times.contains(&Some(column)));
            layout.conventions.push(Conventions {
                decimal: reading.decimal.or(survey.decimal()),
                date_order: reading.date_order.or(survey.date_order()),
                time_unit: reading
                    .time_unit
                    .or(is_compact.then_some(TimeUnit::Compact)),
                is_na_null: layout.nulls.has_usual && !survey.has_only_short_codes(),
            });
            if survey.has_commas() && survey.field_type() == Some(FieldType::Number) {
                layout.expects_points = false;
            }
        }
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
            } else if self.layout.header[column].ends_with(":token_seq") {
                self.layout.separators.insert(column, Separator::Space);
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
            let separator = survey.separator().map_err(|marks| {
                let [one, other] = marks.map(|mark| mark.replace('\n', "\\n"));
                anyhow!(
                    "it is not clear what separates the values in column {:?}; settle it with \
                     --tag-separator '{one}' or --tag-separator '{other}'",
                    self.layout.header[column]
                )
            })?;
            if separator != Separator::default()
                && let Separator::Text(mark) = &separator
            {
                let name = &self.layout.header[column];
                output::note_once(format!(
                    "column {name:?} is split at {mark:?}; --tag-separator changes that"
                ));
            }
            self.layout.separators.insert(column, separator);
        }
        Ok(())
    }

    /// Reads the rows once for what their values show, and for the keys of a JSON file.
    fn survey(&mut self, reading: &Reading) -> Result<()> {
        let doing = format!("reading {}", self.name());
        let progress = output::progress(&doing, self.source.len, Unit::Bytes);
        let has_all_keys = matches!(self.format, Format::Delimited { .. });
        let mut header = self.layout.header.clone();
        let mut columns = Vec::<(Survey, Need)>::new();
        let mut rows = 0;
        self.scan(&progress, |row| {
            header.extend_from_slice(row.header.get(header.len()..).unwrap_or_default());
            for name in &header[columns.len()..] {
                columns.push((Survey::default(), Need::of(self.role(), name, reading)));
            }
            rows += 1;
            let mut are_all_met = true;
            for (column, (survey, need)) in columns.iter_mut().enumerate() {
                let is_met = need.is_met(survey);
                are_all_met &= is_met;
                if (!is_met || survey.values() < SAMPLE)
                    && let Ok(cells) = &row.cells
                    && let Some((text, form)) = cells.written(column)
                {
                    survey.add(text, form);
                }
            }
            if has_all_keys && rows > SAMPLE && are_all_met {
                return Ok(ControlFlow::Break(()));
            }
            Ok(ControlFlow::Continue(()))
        })?;
        if rows == 0 && !has_all_keys {
            header.clear();
        }
        self.surveys = columns.into_iter().map(|(survey, _)| survey).collect();
        self.surveys.resize(header.len(), Survey::default());
        self.layout.header = header;
        Ok(())
    }

    /// Refuses a file that lacks a required column, or has two of a name that is in use.
    fn check_columns(&self, reading: &Reading) -> Result<()> {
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
            let has_default = *field == "kind" && self.layout.default_kind.is_some();
            if column.is_none() && !has_default {
                let mapped = reading.maps_of(*role, field).next();
                if let Some((mapped, name)) = mapped.filter(|(_, name)| !name.is_empty()) {
                    bail!(
                        "--map {mapped}={name}: there is no column called {name:?}, only {}",
                        names()
                    );
                }
                let holds_records = |survey: &Survey| survey.has_lists_of_objects;
                let otherwise = match self.surveys.iter().position(holds_records) {
                    Some(column) => format!(
                        ". If the rows are inside {0:?}, take them out first, as with jq -c \
                         '.{0}[]'",
                        header[column]
                    ),
                    None if *field == "kind" => {
                        ", or give one to all rows, as with --kind follow".to_owned()
                    }
                    None => String::new(),
                };
                bail!(
                    "no column is the {field}; name one of {} with --map {field}=COLUMN{otherwise}",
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

    /// Refuses times that do not look as they would in their unit or their order.
    fn check_time_units(&self, reading: &Reading) -> Result<()> {
        for field in TIME_FIELDS {
            let Some(column) = self.field_column(field) else {
                continue;
            };
            let is_year_of_parts = matches!(
                self.layout.later_parts.get(&column),
                Some(LaterParts::OfCalendar(_))
            );
            let survey = &self.surveys[column];
            let name = &self.layout.header[column];
            match self.layout.conventions[column].time_unit {
                _ if is_year_of_parts => {}
                _ if reading.date_order.is_none() && survey.may_start_with_years() => bail!(
                    "the dates in column {name:?} may start with the year or the day; settle it \
                     with --date-order ymd or --date-order dmy"
                ),
                None if let Some((likeness, unit)) = survey.unlike_unix_time() => bail!(
                    "the numbers in column {name:?} look like {likeness}, not Unix time; settle it \
                     with --time-unit {unit} or --time-unit s"
                ),
                None if matches!(survey.look(), Look::Numbers | Look::Flags)
                    && survey.lands_in_1970(None) =>
                {
                    bail!(
                        "as Unix times, the numbers in column {name:?} would all be in 1970; \
                         settle it with --time-unit s if that is right, or else with --map \
                         {field}=COLUMN, or --map {field}= to do without"
                    )
                }
                unit @ Some(TimeUnit::Ms | TimeUnit::Us | TimeUnit::Ns)
                    if survey.look() == Look::TimeNumbers && survey.lands_in_1970(unit) =>
                {
                    bail!(
                        "in that --time-unit, the times in column {name:?} would all be in 1970; \
                     settle it by leaving the option out"
                    )
                }
                _ => {}
            }
        }
        Ok(())
    }
}
