//! The fields of one JSON object, whose names and types no other object helps to settle.

use super::cells::Form;
use super::columns::{snake_case, squash, type_among};
use super::row::{BadRow, Row};
use super::values::likely_type;
use ebbdb::{FieldType, Value};
use std::collections::BTreeMap;

/// What an object has beside its role's own fields.
#[derive(Default)]
pub(crate) struct OtherValues {
    /// By the name of the field or attribute. One that is null is `None`.
    pub(crate) values: BTreeMap<String, Option<Value>>,
    /// The keys that can be no field.
    pub(crate) unused: Vec<String>,
}

/// The type of a field whose first value this is. A string is never taken for a number, as it may
/// be in a file, since the next one might not look like any.
fn implied_type(text: &str, form: Form) -> FieldType {
    match form {
        Form::Array => FieldType::Keywords,
        Form::Literal if matches!(text, "true" | "false") => FieldType::Boolean,
        Form::Literal if !text.starts_with('{') => FieldType::Number,
        _ if starts_with_date(text) && likely_type(text) == FieldType::Time => FieldType::Time,
        _ => FieldType::Keyword,
    }
}

fn starts_with_date(text: &str) -> bool {
    let day = text.get(.."yyyy-mm-dd".len());
    day.is_some_and(|day| day.contains('-') && day.parse::<jiff::civil::Date>().is_ok())
}

impl Row<'_> {
    /// Whether it has a key for one of its role's own fields, even one that is null.
    pub(crate) fn mentions(&self, field: &str) -> bool {
        self.column(field).is_some()
    }

    /// Each key that was taken for one of the role's fields by another name than its own, with that
    /// field. The id is left out, as it cannot be mistaken.
    pub(crate) fn other_names(&self) -> impl Iterator<Item = (&str, &'static str)> {
        let fields = self.layout.role.fields().iter().zip(&self.layout.columns);
        fields.skip(1).filter_map(|(&(field, _), &column)| {
            let key = self.column_name(column?);
            (key != field && squash(key) != squash(field)).then_some((key, field))
        })
    }

    /// The fields that it is first to use are added to `declared`.
    pub(crate) fn other_values(
        &self,
        declared: &mut Vec<(String, FieldType)>,
    ) -> Result<OtherValues, BadRow> {
        let mut others = OtherValues::default();
        for (column, key) in self.layout.unassigned() {
            let name = match type_among(declared, key) {
                Some(_) => key.clone(),
                None => snake_case(key),
            };
            let known = type_among(declared, &name);
            if known.is_none() && (name.is_empty() || self.layout.role.mapped(&name).is_some()) {
                others.unused.push(key.clone());
                continue;
            }
            let mut value = None;
            if let Some((text, form)) = self.cells.get(column) {
                let field_type = known.unwrap_or_else(|| implied_type(text, form));
                if known.is_none() {
                    declared.push((name.clone(), field_type));
                }
                value = self.value(column, field_type)?;
            }
            if others.values.insert(name, value).is_some() {
                let problem = "it and an earlier key would be the same field; rename one";
                return Err(self.bad_at(Some(column), problem));
            }
        }
        Ok(others)
    }
}
