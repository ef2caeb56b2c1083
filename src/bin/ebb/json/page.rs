//! Pages of feeds and searches.

use super::facet::Facet;
use super::status::Status;
use crate::fields;
use ebbdb::{Db, Id};
use indexmap::IndexMap;
use serde::Serialize;
use serde_json::Value as Json;
use std::collections::BTreeMap;

/// A page of a feed or a search.
#[derive(Serialize)]
#[cfg_attr(feature = "serve", derive(schemars::JsonSchema))]
pub(crate) struct Page {
    user: Option<String>,
    items: Vec<Hit>,
    #[serde(flatten)]
    status: Status,
    #[serde(skip_serializing_if = "IndexMap::is_empty")]
    facets: IndexMap<String, Facet>,
    /// The facets that time ran out on.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    inexact_facets: Vec<String>,
    /// The facets that have more values than are listed.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    truncated_facets: Vec<String>,
}

impl Page {
    /// A page that was made for `user`, whose query asked for the fields of these `names`.
    pub(crate) fn new(page: &ebbdb::Page, user: Option<&str>, names: &[String], db: &Db) -> Self {
        let facets_where = |is_listed: fn(&&ebbdb::Facet) -> bool| {
            let listed = page.facets.iter().filter(is_listed);
            listed.map(|facet| facet.field.clone()).collect()
        };
        let mut facets = IndexMap::new();
        if !page.facets.is_empty() {
            let schema = db.schema();
            for facet in &page.facets {
                facets.insert(facet.field.clone(), Facet::new(facet, &schema));
            }
        }
        Self {
            user: user.map(str::to_owned),
            items: page.items.iter().map(|hit| Hit::new(hit, names)).collect(),
            status: Status::of(page),
            facets,
            inexact_facets: facets_where(|facet| !facet.is_exact),
            truncated_facets: facets_where(|facet| facet.has_more),
        }
    }
}

/// An item, or a group of items.
#[derive(Serialize)]
#[cfg_attr(feature = "serve", derive(schemars::JsonSchema))]
struct Hit {
    id: String,
    score: f64,
    title: Option<String>,
    /// The terms that add up to the score.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    explain: Vec<Term>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    highlights: Vec<Highlight>,
    /// The user's items that led to this one.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    because: Vec<String>,
    /// Whether it has its place to be tried out, and not for its score.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    exploration: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    fields: Option<BTreeMap<String, Json>>,
}

impl Hit {
    fn new(hit: &ebbdb::Hit, names: &[String]) -> Self {
        Self {
            id: hit.id.as_str().to_owned(),
            score: hit.score,
            title: hit.title().map(str::to_owned),
            explain: hit.explanation.iter().map(Term::new).collect(),
            highlights: hit.highlights.iter().map(Highlight::new).collect(),
            because: hit.because.iter().map(Id::to_string).collect(),
            exploration: hit.is_exploration,
            fields: (!names.is_empty()).then(|| fields::json_members(&hit.fields)),
        }
    }
}

#[derive(Serialize)]
#[cfg_attr(feature = "serve", derive(schemars::JsonSchema))]
struct Term {
    name: String,
    /// What it adds to the score.
    value: f64,
    /// The learned weight that the value includes, for a feature of for_you.
    weight: Option<f64>,
}

impl Term {
    fn new(term: &ebbdb::Contribution) -> Self {
        Self {
            name: term.name.clone(),
            value: term.value,
            weight: term.weight,
        }
    }
}

/// What matches in one part of an item.
#[derive(Serialize)]
#[cfg_attr(feature = "serve", derive(schemars::JsonSchema))]
struct Highlight {
    field: String,
    /// Plain text, which a web page must escape.
    text: String,
    /// The start and the end of each match, in UTF-8 bytes of the text.
    ranges: Vec<[usize; 2]>,
    /// Where a snippet begins in the item's text.
    start: usize,
    has_more: bool,
}

impl Highlight {
    fn new(highlight: &ebbdb::Highlight) -> Self {
        let ranges = highlight.ranges.iter();
        Self {
            field: highlight.field.clone(),
            text: highlight.text.clone(),
            ranges: ranges.map(|range| [range.start, range.end]).collect(),
            start: highlight.start,
            has_more: highlight.has_more,
        }
    }
}
