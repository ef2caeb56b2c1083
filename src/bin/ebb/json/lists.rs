//! Pages of suggestions, of events and of followers.

use super::status::Status;
use crate::fields;
use ebbdb::Id;
use serde::Serialize;
use serde_json::Value as Json;
use std::collections::BTreeMap;

/// Completions of a prefix.
#[derive(Serialize)]
#[cfg_attr(feature = "serve", derive(schemars::JsonSchema))]
pub(crate) struct SuggestionPage {
    user: Option<String>,
    items: Vec<Suggestion>,
    #[serde(flatten)]
    status: Status,
}

#[derive(Serialize)]
#[cfg_attr(feature = "serve", derive(schemars::JsonSchema))]
struct Suggestion {
    /// The best item that has this title or tag.
    id: String,
    score: f64,
    /// The completion.
    title: String,
    /// Whether it is a title or a tag.
    r#type: &'static str,
}

pub(crate) fn suggestion_type(suggestion: &ebbdb::Suggestion) -> &'static str {
    if suggestion.is_tag { "tag" } else { "title" }
}

impl SuggestionPage {
    pub(crate) fn new(page: &ebbdb::Page<ebbdb::Suggestion>, user: Option<&str>) -> Self {
        let items = page.items.iter().map(|suggestion| Suggestion {
            id: suggestion.item.to_string(),
            score: suggestion.score,
            title: suggestion.text.clone(),
            r#type: suggestion_type(suggestion),
        });
        Self {
            user: user.map(str::to_owned),
            items: items.collect(),
            status: Status::of(page),
        }
    }
}

/// A user's signals, newest first.
#[derive(Serialize)]
#[cfg_attr(feature = "serve", derive(schemars::JsonSchema))]
pub(crate) struct HistoryPage {
    events: Vec<Event>,
    #[serde(flatten)]
    status: Status,
}

#[derive(Serialize)]
#[cfg_attr(feature = "serve", derive(schemars::JsonSchema))]
struct Event {
    item: String,
    kind: String,
    time: String,
    weight: f64,
    title: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    fields: Option<BTreeMap<String, Json>>,
}

impl HistoryPage {
    /// A page whose query asked for the fields of these `names`.
    pub(crate) fn new(page: &ebbdb::Page<ebbdb::Event>, names: &[String]) -> Self {
        let events = page.items.iter().map(|event| Event {
            item: event.item.to_string(),
            kind: event.kind.clone(),
            time: event.time.to_string(),
            weight: event.weight,
            title: event.title().map(str::to_owned),
            fields: (!names.is_empty()).then(|| fields::json_members(&event.fields)),
        });
        Self {
            events: events.collect(),
            status: Status::of(page),
        }
    }
}

/// The users who follow a creator.
#[derive(Serialize)]
#[cfg_attr(feature = "serve", derive(schemars::JsonSchema))]
pub(crate) struct FollowerPage {
    followers: Vec<String>,
    #[serde(flatten)]
    status: Status,
}

impl FollowerPage {
    pub(crate) fn new(page: &ebbdb::Page<Id>) -> Self {
        Self {
            followers: page.items.iter().map(Id::to_string).collect(),
            status: Status::of(page),
        }
    }
}
