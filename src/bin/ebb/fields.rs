//! The values of items' fields: reading them from arguments, and printing them.

use crate::args::Usage;
use crate::input::{self, INEXACT_FROM};
use ebbdb::{FieldType, Schema, Value};
use serde_json::{Value as Json, json};
use std::collections::BTreeMap;

/// The parts that take any text as it is.
const FREE_TEXT: [&str; 3] = ["title", "text", "creator"];

/// The type of a field, or of a part that every item can have. `None` if it has had no value.
pub(crate) fn type_of(name: &str, schema: &Schema) -> Option<FieldType> {
    let declared = schema.fields.iter().find(|(known, _)| known == name);
    let built_in = match name {
        _ if FREE_TEXT.contains(&name) => Some(FieldType::Keyword),
        "tags" => Some(FieldType::Keywords),
        "created_at" | "publish_at" | "expires_at" => Some(FieldType::Time),
        _ => None,
    };
    declared.map(|&(_, field_type)| field_type).or(built_in)
}

/// Reads `text` as a value of the field `name`.
pub(crate) fn parse(name: &str, text: &str, schema: &Schema) -> Result<Value, Usage> {
    if FREE_TEXT.contains(&name) {
        return Ok(text.into());
    }
    let value = input::value(text, type_of(name, schema));
    value.map_err(|problem| Usage::new(format!("bad value for {name}: {problem}")))
}

pub(crate) fn json(value: &Value) -> Json {
    match value {
        Value::Keyword(word) => json!(word),
        Value::Keywords(words) => json!(words),
        Value::Number(number) => match value.as_integer() {
            // The shortest spelling of a long one would be another integer.
            Some(integer) if number.abs() >= INEXACT_FROM => json!(integer),
            _ => json!(number),
        },
        Value::Integer(integer) => json!(integer),
        Value::Boolean(flag) => json!(flag),
        Value::Time(time) => json!(time.to_string()),
        _ => Json::Null,
    }
}

pub(crate) fn json_members(fields: &BTreeMap<String, Value>) -> BTreeMap<String, Json> {
    let members = fields
        .iter()
        .map(|(name, value)| (name.clone(), json(value)));
    members.collect()
}

/// A value for a table.
pub(crate) fn text(value: &Value) -> String {
    match value {
        Value::Keyword(word) => word.clone(),
        Value::Keywords(words) => words.join(", "),
        Value::Number(number) => number.to_string(),
        Value::Time(time) => time.to_string(),
        other => json(other).to_string(),
    }
}

/// The cells of a table's row for the fields of these `names`.
pub(crate) fn cells(names: &[String], fields: &BTreeMap<String, Value>) -> Vec<String> {
    let cell = |name| fields.get(name).map(text).unwrap_or_default();
    names.iter().map(cell).collect()
}
