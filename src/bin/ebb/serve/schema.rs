//! The schema as JSON, with the keys of a schema file. It passes through TOML, so that the library
//! alone says what it means.

use super::app::App;
use super::body::check_shape;
use super::error::{ApiError, Result};
use super::log::Applied;
use ebbdb::Batch;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

type ByName<T> = Option<BTreeMap<String, T>>;

/// Definitions. Each replaces any of the same name, and the others stay.
#[derive(Deserialize, Serialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Schema {
    signals: ByName<SignalKind>,
    /// The type of each field of items: keyword, keywords, number, boolean or time.
    fields: ByName<String>,
    /// The same for the attributes of users.
    attributes: ByName<String>,
    /// Each is a filter on attributes.
    cohorts: ByName<String>,
    profiles: ByName<Profile>,
    search: Option<SearchSettings>,
    vectors: Option<VectorSettings>,
    for_you: Option<ForYouSettings>,
}

#[derive(Deserialize, Serialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct SignalKind {
    /// positive, negative or neutral.
    polarity: Option<String>,
    half_lives: Option<Vec<String>>,
    durability: Option<String>,
    once_per_user: Option<bool>,
}

#[derive(Deserialize, Serialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Profile {
    /// A formula, such as decayed(like, 7d) + 0.1 * count(view, 24h).
    score: String,
    /// all, following, or such as "newest 500" or "trending 500".
    candidates: Option<String>,
    filter: Option<String>,
    #[schemars(with = "Option<Vec<String>>")]
    pins: Option<Vec<toml::Value>>,
    max_per_creator: Option<u32>,
    creator_discount: Option<bool>,
}

#[derive(Deserialize, Serialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct SearchSettings {
    language: Option<String>,
    title_weight: Option<u8>,
    text_weight: Option<u8>,
    tags_weight: Option<u8>,
    synonyms: Option<Vec<Vec<String>>>,
    /// The weight of each other field that is searched.
    fields: ByName<u8>,
}

#[derive(Deserialize, Serialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct VectorSettings {
    dimensions: Option<u32>,
    metric: Option<String>,
    storage: Option<String>,
}

#[derive(Deserialize, Serialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct ForYouSettings {
    exploration: Option<f64>,
    frozen: Option<bool>,
}

pub(super) fn get(app: &App) -> Result<Schema> {
    toml::from_str(&app.db.schema().to_toml()).map_err(ApiError::internal)
}

/// The body is JSON, or a schema file as it is. That cannot start with a brace.
pub(super) fn define(app: &App, body: &str) -> Result<Applied> {
    if body.is_empty() {
        return Err(ApiError::invalid(
            "the body is empty; send a JSON object or a schema file",
        ));
    }
    let mut file = body.to_owned();
    if body.starts_with('{') {
        check_shape(body)?;
        let schema: Schema = serde_json::from_str(body).map_err(ApiError::invalid)?;
        file = toml::to_string(&schema).map_err(ApiError::invalid)?;
    }
    app.write(Batch::new().define(ebbdb::Schema::from_toml(&file)?))
}

/// Definitions to remove.
#[derive(Deserialize, JsonSchema)]
pub(super) struct Removal {
    profile: Option<String>,
    cohort: Option<String>,
}

pub(super) fn remove(app: &App, removal: Removal) -> Result<Applied> {
    let mut batch = Batch::new();
    if let Some(name) = &removal.profile {
        batch.remove_profile(name);
    }
    if let Some(name) = &removal.cohort {
        batch.remove_cohort(name);
    }
    if batch.is_empty() {
        return Err(ApiError::invalid("name a profile or a cohort"));
    }
    app.write(&batch)
}
