//! Facets.

use crate::{facets, fields};
use ebbdb::{FieldType, Schema};
use indexmap::IndexMap;
use serde::Serialize;
use serde_json::Value as Json;

/// The ranges of a number or a time, or else the count of each value.
#[derive(Serialize)]
#[cfg_attr(feature = "serve", derive(schemars::JsonSchema))]
#[serde(untagged)]
pub(super) enum Facet {
    Ranges(Ranges),
    Counts(IndexMap<String, u64>),
}

#[derive(Serialize)]
#[cfg_attr(feature = "serve", derive(schemars::JsonSchema))]
pub(super) struct Ranges {
    /// The least number or time, or null if no result has one.
    min: Json,
    /// The greatest.
    max: Json,
    ranges: Vec<Range>,
}

/// It includes its start, and not its end.
#[derive(Serialize)]
#[cfg_attr(feature = "serve", derive(schemars::JsonSchema))]
struct Range {
    /// A number or a time.
    from: Json,
    /// It is null in the last range.
    to: Json,
    count: u64,
}

impl Facet {
    /// Its shape follows the field's type, and not whether any result has a value.
    pub(super) fn new(facet: &ebbdb::Facet, schema: &Schema) -> Self {
        let field_type = fields::type_of(&facet.field, schema);
        if !matches!(field_type, Some(FieldType::Number | FieldType::Time)) {
            return Self::Counts(facet.counts.iter().cloned().collect());
        }
        let or_null = |value: Option<&ebbdb::Value>| value.map_or(Json::Null, fields::json);
        let ranges = facets::ranges(facet).map(|(start, end, count)| Range {
            from: fields::json(start),
            to: or_null(end),
            count,
        });
        Self::Ranges(Ranges {
            min: or_null(facet.least.as_ref()),
            max: or_null(facet.greatest.as_ref()),
            ranges: ranges.collect(),
        })
    }
}
