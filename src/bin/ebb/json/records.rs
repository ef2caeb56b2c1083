//! Items and users, in the form that import reads.

use crate::fields;
use ebbdb::{Id, Timestamp};
use serde::Serialize;
use serde_json::Value as Json;
use std::collections::BTreeMap;

/// An item. Any other key is a field, which can be filtered on, unless it is another name for one
/// of these. The answer to a write lists those in read_as.
#[derive(Serialize)]
#[cfg_attr(feature = "serve", derive(schemars::JsonSchema))]
pub(crate) struct Item {
    id: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    title: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    text: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    creator: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    tags: Option<Vec<String>>,
    /// A time such as 2024-03-01T10:00:00Z, or a Unix time.
    #[serde(skip_serializing_if = "Option::is_none")]
    created_at: Option<String>,
    /// It is in no result until then.
    #[serde(skip_serializing_if = "Option::is_none")]
    publish_at: Option<String>,
    /// It is in no result from then on.
    #[serde(skip_serializing_if = "Option::is_none")]
    expires_at: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    vector: Option<Vec<f64>>,
    /// It is there if the item is archived. Putting an item with it archives that too.
    #[serde(rename = "ebb:archived", skip_serializing_if = "Option::is_none")]
    archived: Option<bool>,
    #[serde(flatten)]
    fields: BTreeMap<String, Json>,
}

/// Widens components through text, so that 0.1 is not written with the digits of a wider float.
fn widen(vector: &[f32]) -> Vec<f64> {
    vector
        .iter()
        .filter_map(|component| component.to_string().parse().ok())
        .collect()
}

impl Item {
    pub(crate) fn new(item: ebbdb::Item, is_archived: bool, schema: &ebbdb::Schema) -> Self {
        let text_of = |time: Option<Timestamp>| time.map(|time| time.to_string());
        let mut fields = fields::json_members(&item.fields);
        let mut publish_at = text_of(item.publish_at);
        // A field may have this name, and import then takes another spelling for the time.
        let is_taken = || schema.fields.iter().any(|(name, _)| name == "publish_at");
        if let Some(time) = publish_at.take_if(|_| is_taken()) {
            fields.insert("Publish At".to_owned(), time.into());
        }
        Self {
            id: item.id.to_string(),
            title: item.title,
            text: item.text,
            creator: item.creator.as_ref().map(Id::to_string),
            tags: (!item.tags.is_empty()).then_some(item.tags),
            created_at: text_of(item.created_at),
            publish_at,
            expires_at: text_of(item.expires_at),
            vector: item.vector.as_deref().map(widen),
            archived: is_archived.then_some(true),
            fields,
        }
    }
}

/// A user. Any other key is an attribute, which cohorts can be defined on.
#[derive(Serialize)]
#[cfg_attr(feature = "serve", derive(schemars::JsonSchema))]
pub(crate) struct User {
    id: String,
    #[serde(flatten)]
    attributes: BTreeMap<String, Json>,
}

impl User {
    pub(crate) fn new(user: &ebbdb::User) -> Self {
        Self {
            id: user.id.to_string(),
            attributes: fields::json_members(&user.attributes),
        }
    }
}
