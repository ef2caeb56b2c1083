//! A file as a table: which column is which field, and how each column is read.

use super::columns::{self, Role};
use super::delimited::split;
use super::edges::edge_kind;
use super::format::{self, Detected, Format};
use super::layout::Layout;
use super::nulls::Nulls;
use super::options::Reading;
use super::row::{BadRow, Row};
use super::source::Source;
use super::survey::Survey;
use anyhow::{Context, Result, anyhow};
use ebbdb::{FieldType, Schema};
use indicatif::ProgressBar;
use std::ops::ControlFlow;

/// A file whose format and columns have been worked out.
pub(crate) struct Sheet {
    pub(crate) source: Source,
    pub(super) format: Format,
    pub(super) layout: Layout,
    /// One for each column.
    pub(super) surveys: Vec<Survey>,
    /// The columns that `--ignore` names.
    pub(super) ignored: Vec<usize>,
    /// The fields that the schema has for this role's other columns.
    pub(super) declared: Vec<(String, FieldType)>,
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
    /// Whether `--ignore` names it.
    pub(crate) is_ignored: bool,
    /// The type that the schema had for it when the file was opened.
    declared: Option<FieldType>,
}

impl OtherColumn<'_> {
    pub(super) fn field_type(&self) -> Option<FieldType> {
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
            columns: role.assign(&header, &reading.map, declared),
            header,
            expects_points,
            ids: reading.ids,
            default_kind: reading
                .kind
                .clone()
                .filter(|kind| role != Role::Edges || edge_kind(kind).is_ok()),
            nulls: match role {
                Role::Queries => Nulls::NONE,
                _ => Nulls::new(&reading.null),
            },
            ..Layout::new(role)
        };
        let mut sheet = Self {
            source,
            format,
            layout,
            surveys: Vec::new(),
            ignored: Vec::new(),
            declared: declared.to_vec(),
        };
        sheet
            .settle_layout(reading, schema)
            .with_context(|| sheet.name().to_owned())?;
        Ok(sheet)
    }

    pub(crate) fn name(&self) -> &str {
        &self.source.name
    }

    pub(crate) fn role(&self) -> Role {
        self.layout.role
    }

    pub(crate) fn field_column(&self, field: &str) -> Option<usize> {
        self.layout.column_of(field)
    }

    /// Whether it has what a `--map` calls `name`, or no columns at all.
    pub(crate) fn may_have(&self, name: &str) -> bool {
        let header = &self.layout.header;
        header.is_empty() || columns::find_parts(header, name).is_some()
    }

    /// Whether `--columns` with this `list` would fit the file, and read it in another way.
    pub(crate) fn contradicts(&self, list: &str, reading: &Reading) -> bool {
        let names = split(list, ",");
        let columns = self.role().assign(&names, &reading.map, &self.declared);
        let fits = matches!(self.format, Format::Delimited { .. })
            && names.len() == self.layout.header.len();
        let differs =
            |(listed, used): (&Option<usize>, &Option<usize>)| listed.is_some() && listed != used;
        fits && columns[0].is_some() && columns.iter().zip(&self.layout.columns).any(differs)
    }

    /// Whether its columns have the names in `list`.
    pub(crate) fn is_named_by(&self, list: &str) -> bool {
        self.layout.header.starts_with(&split(list, ","))
    }

    /// The name of the column of `field`.
    pub(crate) fn column_name(&self, field: &str) -> Option<String> {
        Some(self.layout.describe(self.field_column(field)?))
    }

    /// Each field that has a column, with that column's name.
    pub(crate) fn mapping(&self) -> impl Iterator<Item = (&str, String)> {
        let layout = &self.layout;
        let fields = layout.role.fields().iter().zip(&layout.columns);
        fields.filter_map(|(&(field, _), &column)| Some((field, layout.describe(column?))))
    }

    pub(crate) fn others(&self) -> impl Iterator<Item = OtherColumn<'_>> {
        let declared_type = |name: &str| columns::type_among(&self.declared, name);
        let is_typed = self
            .layout
            .header
            .iter()
            .all(|name| columns::split_type(name).is_some());
        self.layout.unassigned().map(move |(column, written)| {
            let spellings = [written.clone(), columns::snake_case(written)];
            let known = spellings
                .into_iter()
                .find(|name| declared_type(name).is_some());
            let (bare, written_type) = columns::split_type(written)
                .filter(|_| is_typed)
                .unwrap_or((written, ""));
            let name = known.unwrap_or_else(|| columns::snake_case(bare));
            let by_values = self.surveys[column].field_type();
            let suggested = by_values.map(|by_values| match written_type {
                "token" | "string" | "str" | "text" => FieldType::Keyword,
                "token_seq" => FieldType::Keywords,
                _ => by_values,
            });
            OtherColumn {
                column,
                written,
                suggested,
                is_ignored: self.ignored.contains(&column),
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
        anyhow!("{}{separator} {bad}", self.place(bad.line))
    }

    /// The name of the file, and of a row's place in it.
    pub(crate) fn place(&self, line: u64) -> String {
        let unit = if matches!(self.format, Format::Parquet) {
            "row"
        } else {
            "line"
        };
        format!("{} {unit} {line}", self.name())
    }

    /// Visits every row that is not blank.
    pub(crate) fn each_row(
        &self,
        progress: &ProgressBar,
        visit: impl FnMut(Result<Row<'_>, BadRow>) -> Result<()>,
    ) -> Result<()> {
        self.first_rows(u64::MAX, progress, visit)
    }

    /// Visits the first `count` rows that are not blank.
    pub(super) fn first_rows(
        &self,
        count: u64,
        progress: &ProgressBar,
        mut visit: impl FnMut(Result<Row<'_>, BadRow>) -> Result<()>,
    ) -> Result<()> {
        let layout = &self.layout;
        let mut visited = 0;
        self.scan(progress, |scanned| {
            let line = scanned.line;
            visit(scanned.cells.map(|cells| Row {
                layout,
                cells,
                line,
            }))?;
            visited += 1;
            Ok(if visited < count {
                ControlFlow::Continue(())
            } else {
                ControlFlow::Break(())
            })
        })
    }
}
