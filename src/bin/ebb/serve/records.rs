//! JSON objects as items, updates and users.

use super::error::{ApiError, Result};
use super::limits::{FIELDS, KEYWORD_BYTES};
use super::log::Remarks;
use crate::import::records;
use crate::input::{ARCHIVED, Row};
use ebbdb::{FieldType, Item, Update, User, Value};
use std::collections::BTreeMap;

/// The schema's fields or attributes, with those that a write has been first to use so far.
type Declared = Vec<(String, FieldType)>;

/// The fields or attributes of `row`. One that is null is `None`.
fn own_values(
    row: &Row<'_>,
    declared: &mut Declared,
    remarks: &mut Remarks,
) -> Result<BTreeMap<String, Option<Value>>> {
    let others = row.other_values(declared)?;
    if declared.len() > FIELDS {
        return Err(ApiError::too_large(format_args!(
            "there would be over {FIELDS} fields, since each new key makes one; use fewer keys"
        )));
    }
    for (name, value) in &others.values {
        if matches!(value, Some(Value::Keyword(word)) if word.len() > KEYWORD_BYTES) {
            return Err(ApiError::too_large(format_args!(
                "{name:?} is over a field's limit of {KEYWORD_BYTES} bytes; only an item's text \
                 may be longer"
            )));
        }
    }
    for key in &others.unused {
        remarks.ignore(key);
    }
    Ok(others.values)
}

fn without_nulls(values: BTreeMap<String, Option<Value>>) -> BTreeMap<String, Value> {
    let present = values
        .into_iter()
        .filter_map(|(name, value)| Some((name, value?)));
    present.collect()
}

pub(super) fn user(row: &Row<'_>, declared: &mut Declared, remarks: &mut Remarks) -> Result<User> {
    let mut user = User::new(row.required("id")?);
    user.attributes = without_nulls(own_values(row, declared, remarks)?);
    Ok(user)
}

pub(super) fn item(row: &Row<'_>, declared: &mut Declared, remarks: &mut Remarks) -> Result<Item> {
    let mut item = records::item(row)?;
    item.fields = without_nulls(own_values(row, declared, remarks)?);
    for (key, part) in row.other_names() {
        remarks.read_as(key, part);
    }
    Ok(item)
}

/// Sets each part that `row` has a value for, and unsets each that is null there.
pub(super) fn update(
    row: &Row<'_>,
    declared: &mut Declared,
    remarks: &mut Remarks,
) -> Result<Update> {
    // A guess would overwrite what the item has.
    if let Some((key, part)) = row.other_names().next() {
        return Err(ApiError::invalid(format_args!(
            "{key:?} may mean the item's {part} or a new field; write {part:?}, or define the \
             field first"
        )));
    }
    if row.mentions(ARCHIVED) {
        remarks.ignore(ARCHIVED);
    }
    let item = records::item(row)?;
    let built_in = [
        ("title", item.title.map(Value::from)),
        ("text", item.text.map(Value::from)),
        ("creator", item.creator.map(|id| id.as_str().into())),
        ("tags", (!item.tags.is_empty()).then(|| item.tags.into())),
        ("created_at", item.created_at.map(Value::from)),
        ("publish_at", item.publish_at.map(Value::from)),
        ("expires_at", item.expires_at.map(Value::from)),
        // One that is given is set last.
        ("vector", None),
    ];
    let mut update = Update::new(item.id);
    for (name, value) in built_in.into_iter().filter(|(name, _)| row.mentions(name)) {
        update = match value {
            Some(value) => update.set(name, value),
            None => update.unset(name),
        };
    }
    for (name, value) in own_values(row, declared, remarks)? {
        update = match value {
            Some(value) => update.set(name, value),
            None => unset_with_inner(update, &name, declared, remarks),
        };
    }
    Ok(match item.vector {
        Some(vector) => update.vector(vector),
        None => update,
    })
}

/// Unsets a field, and those that came of an object of that name, such as `size.width`.
fn unset_with_inner(
    update: Update,
    name: &str,
    declared: &Declared,
    remarks: &mut Remarks,
) -> Update {
    let is_meant = |known: &&String| {
        let rest = known.strip_prefix(name);
        rest.is_some_and(|rest| rest.is_empty() || rest.starts_with('.'))
    };
    let meant: Vec<&String> = declared
        .iter()
        .map(|(known, _)| known)
        .filter(is_meant)
        .collect();
    if meant.is_empty() {
        remarks.ignore(name);
    }
    meant.into_iter().fold(update, Update::unset)
}
