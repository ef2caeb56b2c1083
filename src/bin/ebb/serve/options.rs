//! Reading a JSON object of options, guided by the schema of the type that it becomes.
//!
//! serde alone would pass over a mistyped name, and would not say which option has a bad value.

use super::error::{ApiError, Result, without_import_options};
use super::limits::{self, OPTION_VALUES, VALUES};
use crate::input::INEXACT_FROM;
use schemars::JsonSchema;
use schemars::generate::SchemaSettings;
use serde::de::DeserializeOwned;
use serde_json::{Map, Value};
use std::marker::PhantomData;

/// The lists that the command line separates with commas.
const COMMA_LISTS: [&str; 3] = ["candidates", "exclude", "fields"];
const LONG_LISTS: [&str; 4] = ["candidates", "exclude", "items", "vector"];
/// How alike a mistyped name must be to the one that is suggested, from 0 to 1.
const LIKENESS: f64 = 0.8;

pub(super) struct OptionReader<T> {
    /// The schema of each option.
    known: Map<String, Value>,
    options: PhantomData<fn() -> T>,
}

impl<T: DeserializeOwned + JsonSchema> OptionReader<T> {
    pub(super) fn new() -> Self {
        let settings = SchemaSettings::default().with(|it| it.inline_subschemas = true);
        let schema = settings.into_generator().into_root_schema_for::<T>();
        let known = schema.get("properties").and_then(Value::as_object);
        Self {
            known: known.cloned().unwrap_or_default(),
            options: PhantomData,
        }
    }

    /// No text is no options, and one that is null is left out.
    pub(super) fn read(&self, text: &str) -> Result<T> {
        let mut given = Map::new();
        if !text.is_empty() {
            given = serde_json::from_str(text).map_err(|error| {
                ApiError::invalid(format_args!("it is not a JSON object: {error}"))
            })?;
        }
        for (name, value) in &mut given {
            let schema = self.known.get(name).ok_or_else(|| self.unknown(name))?;
            if let Value::String(list) = value
                && COMMA_LISTS.contains(&name.as_str())
            {
                *value = list.split(',').take(VALUES + 1).collect();
            }
            check_length(name, value)?;
            if !value.is_null() {
                conform(value, schema)
                    .map_err(|needed| ApiError::invalid(format_args!("{name} takes {needed}")))?;
            }
        }
        given.retain(|_, value| !value.is_null());
        serde_json::from_value(Value::Object(given))
            .map_err(|error| ApiError::invalid(without_import_options(&error.to_string())))
    }

    fn unknown(&self, name: &str) -> ApiError {
        let shown = limits::shown(name);
        let likeness = |known: &str| strsim::jaro_winkler(shown, known);
        let names: Vec<&str> = self.known.keys().map(String::as_str).collect();
        let nearest = names
            .iter()
            .max_by(|a, b| likeness(a).total_cmp(&likeness(b)));
        let advice = match nearest {
            Some(known) if likeness(known) >= LIKENESS => format!("did you mean {known:?}?"),
            Some(_) => format!("the options are {}", names.join(", ")),
            None => "this route takes none".to_owned(),
        };
        ApiError::invalid(format_args!("there is no option {shown:?}; {advice}"))
    }
}

fn check_length(name: &str, value: &Value) -> Result<()> {
    let limit = if LONG_LISTS.contains(&name) {
        VALUES
    } else {
        OPTION_VALUES
    };
    let length = match value {
        Value::Array(elements) => elements.len(),
        Value::Object(members) => members.len(),
        _ => 1,
    };
    if length > limit {
        return Err(ApiError::too_large(format_args!(
            "{name} has over {limit} values; give fewer"
        )));
    }
    Ok(())
}

/// The text of an integer, unless it has lost digits on its way through a float.
pub(super) fn digits(number: &serde_json::Number) -> Option<String> {
    if !number.is_f64() {
        return Some(number.to_string());
    }
    let is_exact = |float: &f64| float.fract() == 0.0 && float.abs() < INEXACT_FROM;
    number
        .as_f64()
        .filter(is_exact)
        .map(|float| format!("{float:.0}"))
}

/// Gives `value` the type that `schema` asks for, or says what that is. As on the command line, an
/// integer will do for an id or a time, and one value for a list.
fn conform(value: &mut Value, schema: &Value) -> std::result::Result<(), String> {
    // The type of an option that may be null comes first of the two.
    let wanted = schema["type"].as_str().or(schema["type"][0].as_str());
    let require = |is_right: bool, needed: &str| {
        if is_right {
            Ok(())
        } else {
            Err(needed.to_owned())
        }
    };
    match wanted {
        Some("string") => {
            if let Some(digits) = value.as_number().and_then(digits) {
                *value = digits.into();
            }
            require(value.is_string(), "a string")
        }
        Some("integer") => require(value.is_u64(), "a whole number that is not negative"),
        Some("number") => require(value.is_number(), "a number"),
        Some("boolean") => require(value.is_boolean(), "true or false"),
        Some("array") => {
            if !value.is_array() {
                *value = Value::Array(vec![value.take()]);
            }
            let mut elements = value.as_array_mut().into_iter().flatten();
            elements
                .try_for_each(|element| conform(element, &schema["items"]))
                .map_err(|needed| format!("an array in which each is {needed}"))
        }
        Some("object") => {
            let members = value
                .as_object_mut()
                .ok_or("an object, with a value for each name")?;
            members
                .values_mut()
                .try_for_each(|member| conform(member, &schema["additionalProperties"]))
                .map_err(|needed| format!("an object in which each value is {needed}"))
        }
        _ => Ok(()),
    }
}
