//! The columns that become fields of items, or attributes of users.

use super::checker::Checker;
use crate::input::{BadRow, Role, Row, Sheet};
use crate::output;
use anyhow::{Context, Result, bail};
use ebbdb::{FieldType, Schema, Value};
use std::collections::{BTreeMap, BTreeSet};

fn declarations(schema: &mut Schema, role: Role) -> &mut Vec<(String, FieldType)> {
    match role {
        Role::Users => &mut schema.attributes,
        _ => &mut schema.fields,
    }
}

/// Where several files suggest different types for a new field, adds to `defined` the one that
/// holds all their values.
pub(super) fn declare_disputed(sheets: &[Sheet], schema: &Schema, defined: &mut Schema) {
    for role in [Role::Users, Role::Items] {
        let mut types = BTreeMap::<String, Vec<FieldType>>::new();
        let of_role = sheets.iter().filter(|sheet| sheet.role() == role);
        for other in of_role.flat_map(Sheet::others) {
            let is_new = role.declared_type(schema, &other.name).is_none()
                && role.mapped(&other.name).is_none();
            if is_new && !other.name.is_empty() {
                types.entry(other.name).or_default().extend(other.suggested);
            }
        }
        for (name, suggested) in types {
            if suggested.iter().all(|it| *it == suggested[0]) {
                continue;
            }
            let has_lists = suggested.contains(&FieldType::Keywords);
            let common = if has_lists {
                FieldType::Keywords
            } else {
                FieldType::Keyword
            };
            output::warn(format_args!(
                "{name} has values of several types, and so is of the type {common}; a schema \
                 file can give it another"
            ));
            declarations(defined, role).push((name, common));
        }
    }
}

struct TypedColumn {
    column: usize,
    name: String,
    field_type: FieldType,
}

/// The columns of one file that are kept, beside its role's own fields.
pub(super) struct Others(Vec<TypedColumn>);

impl Others {
    /// Those of `sheet`. What it is first to define goes into
    /// `checker` and `defined`.
    pub(super) fn define(
        sheet: &Sheet,
        checker: &mut Checker,
        defined: &mut Schema,
    ) -> Result<Self> {
        let schema_before = checker.schema();
        let others = Self::of(sheet, &schema_before)?;
        let role = sheet.role();
        let is_new = |kept: &&TypedColumn| role.declared_type(&schema_before, &kept.name).is_none();
        let mut new = Schema::new();
        for kept in others.0.iter().filter(is_new) {
            for schema in [&mut new, &mut *defined] {
                declarations(schema, role).push((kept.name.clone(), kept.field_type));
            }
        }
        checker
            .define(&new)
            .with_context(|| sheet.name().to_owned())?;
        others.warn_of_doubts(sheet, &schema_before);
        sheet.remark_on_nulls();
        Ok(others)
    }

    /// A type that the schema has comes before the one that the values suggest.
    fn of(sheet: &Sheet, schema: &Schema) -> Result<Self> {
        let role = sheet.role();
        let mut kept = Vec::<TypedColumn>::new();
        let mut names = BTreeSet::new();
        for other in sheet.others() {
            let name = other.name;
            if !role.keeps_others() || name.is_empty() || other.is_ignored {
                continue;
            }
            // A column that has a built-in field's name and was not mapped to it is left unused.
            let suggested = other.suggested.filter(|_| role.mapped(&name).is_none());
            let Some(field_type) = role.declared_type(schema, &name).or(suggested) else {
                continue;
            };
            if !names.insert(name.clone()) {
                bail!(
                    "{}: {:?} and an earlier column would both be the field {name:?}; rename one, \
                     or leave it out with --ignore",
                    sheet.name(),
                    other.written
                );
            }
            kept.push(TypedColumn {
                column: other.column,
                name,
                field_type,
            });
        }
        Ok(Self(kept))
    }

    /// How every column of the file is read, and which are not.
    pub(super) fn describe(&self, sheet: &Sheet) -> String {
        let mut used = Vec::new();
        for (field, column) in sheet.mapping() {
            used.push(if field == column {
                field.to_owned()
            } else {
                format!("{field} from {column:?}")
            });
        }
        for kept in &self.0 {
            used.push(format!("{} ({})", kept.name, kept.field_type));
        }
        if used.is_empty() {
            return String::new();
        }

        let mut unused = Vec::new();
        for other in sheet.others() {
            if self.0.iter().any(|kept| kept.column == other.column) {
                continue;
            }
            if !other.written.is_empty() {
                unused.push(format!("{:?}", other.written));
            } else if other.suggested.is_some() {
                unused.push(format!("column {}", other.column + 1));
            }
        }
        let mut description = used.join(", ");
        if !unused.is_empty() {
            description += &format!("; unused: {}", unused.join(", "));
        }
        description
    }

    /// A field's type is for good, so one that a few odd values have decided is pointed out.
    fn warn_of_doubts(&self, sheet: &Sheet, schema_before: &Schema) {
        for TypedColumn { column, name, .. } in &self.0 {
            let is_new = sheet.role().declared_type(schema_before, name).is_none();
            if is_new && let Some(odd) = sheet.odd_one_among_numbers(*column) {
                output::warn(format_args!(
                    "{}: {name} is mostly numbers, but is read as keywords because of values such \
                     as {odd:?}; a schema file can make it a number",
                    sheet.name()
                ));
            }
        }
    }

    /// Each column's place, and its name as a field.
    pub(super) fn columns(&self) -> impl Iterator<Item = (usize, &str)> {
        self.0.iter().map(|kept| (kept.column, &*kept.name))
    }

    pub(super) fn values(&self, row: &Row<'_>) -> Result<BTreeMap<String, Value>, BadRow> {
        let mut values = BTreeMap::new();
        for kept in &self.0 {
            if let Some(value) = row.value(kept.column, kept.field_type)? {
                values.insert(kept.name.clone(), value);
            }
        }
        Ok(values)
    }
}
