//! Single values that are read the same way in a file and on the command line.

use super::cells::Form;
use super::lists::{Separator, read_list};
use super::money::Money;
use super::numbers::{self, Decimal};
use super::survey::Survey;
use super::{json, times};
use ebbdb::{FieldType, Value};

/// A value on the command line, for a field of this type. One with no type yet gets the type that
/// the value suggests.
pub(crate) fn value(text: &str, field_type: Option<FieldType>) -> Result<Value, String> {
    match field_type.unwrap_or_else(|| likely_type(text)) {
        FieldType::Keywords => Ok(read_list(text, &Separator::default()).into()),
        FieldType::Number => read_number(text),
        FieldType::Time => times::time(text).map(Value::from),
        FieldType::Boolean => read_boolean(text).map(Value::from),
        _ if json::elements(text).is_some() => {
            Err("it is a list, and the field takes one keyword".to_owned())
        }
        _ => Ok(text.into()),
    }
}

pub(super) fn likely_type(text: &str) -> FieldType {
    let is_list = json::elements(text).is_some() || text.contains('|');
    if !is_list && (matches!(text, "t" | "f") || Money::of(text).is_some()) {
        // It takes a whole column of these to show what they are.
        return FieldType::Keyword;
    }
    let mut survey = Survey::default();
    survey.add(text, if is_list { Form::Array } else { Form::Cell });
    survey.field_type().unwrap_or(FieldType::Keyword)
}

fn read_number(text: &str) -> Result<Value, String> {
    if let Some(integer) = numbers::integer(text) {
        return Ok(integer);
    }
    if text.contains(',') {
        return Err(format!(
            "{text:?} has a comma; write a number such as 1500 or 1.5"
        ));
    }
    let number = numbers::number(text, Some(Decimal::Point))?;
    Ok(numbers::with_every_digit(text, number))
}

/// In a field that is known to be boolean, 0 and 1 will do too.
pub(super) fn read_boolean(text: &str) -> Result<bool, String> {
    match text {
        "0" => Ok(false),
        "1" => Ok(true),
        _ => numbers::boolean(text).ok_or_else(|| format!("{text:?} is not true or false")),
    }
}

/// Numbers in any brackets or none, with any of the usual separators.
pub(crate) fn read_vector(text: &str) -> Result<Vec<f32>, String> {
    let inner = text.trim_matches(['[', ']', '{', '}', '(', ')']);
    let parts = inner.split([',', ';', '|', ' ', '\n', '\r', '\t']);
    let component = |part: &str| {
        part.parse()
            .map_err(|_| format!("{part:?} in the vector is not a number"))
    };
    parts
        .filter(|part| !part.is_empty())
        .map(component)
        .collect()
}
