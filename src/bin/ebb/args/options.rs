//! What each query takes, both on the command line and in a request to the server.
//!
//! The doc comments are the help of the one, and the OpenAPI descriptions of the other. No option
//! here may be a path.

use super::values::{At, HalfLife, WindowName, cap, lists_of_starts, pairs, parameter};
#[cfg(feature = "serve")]
use super::values::{ByName, Start};
use crate::input;
use clap::{Args, ValueEnum};
use serde::Deserialize;

fn default_days() -> usize {
    30
}

fn default_limit() -> usize {
    10
}

/// What every query takes.
#[derive(Args, Deserialize)]
#[cfg_attr(feature = "serve", derive(schemars::JsonSchema))]
pub(crate) struct Audience {
    /// Who is asking
    #[arg(long, value_name = "ID", allow_hyphen_values = true)]
    pub(crate) user: Option<String>,
    /// How many to give, up to 1,000
    #[arg(long, default_value_t = default_limit(), value_name = "N")]
    #[serde(default = "default_limit")]
    pub(crate) limit: usize,
    /// The clock for decay and windows: a time, or `latest` for the newest event's [default: now]
    #[arg(long, value_name = "TIME", allow_hyphen_values = true)]
    pub(crate) at: Option<At>,
    /// 1h, 24h, 7d, 30d or 365d, unless the schema has others
    #[arg(long, value_name = "AGE")]
    pub(crate) half_life: Option<HalfLife>,
    /// Such as: tags = "jazz" and year >= 1990 and not creator in ["a", "b"]
    #[arg(long, value_name = "EXPR")]
    pub(crate) filter: Option<String>,
    /// Items to leave out
    #[arg(
        long,
        value_name = "ID,...",
        value_delimiter = ',',
        allow_hyphen_values = true
    )]
    #[serde(default)]
    pub(crate) exclude: Vec<String>,
    /// Leave out what the user has a signal on
    #[arg(long)]
    #[serde(default)]
    pub(crate) unseen: bool,
    /// Keep only what the user has a signal of this kind on
    #[arg(long, value_name = "KIND", conflicts_with = "unseen")]
    pub(crate) with_signal: Option<String>,
    /// Count only this cohort's signals
    #[arg(long, value_name = "NAME")]
    pub(crate) cohort: Option<String>,
}

/// What feeds and searches take.
#[derive(Args, Deserialize)]
#[cfg_attr(feature = "serve", derive(schemars::JsonSchema))]
pub(crate) struct Ordering {
    /// trending, top, new, hot, best, controversial, rising, following, shuffle, for_you, related,
    /// or a custom one
    #[arg(long, value_name = "NAME")]
    pub(crate) profile: Option<String>,
    /// Rank by this score without saving it, in place of that of any custom profile that is named
    #[arg(long, value_name = "EXPR", allow_hyphen_values = true)]
    pub(crate) formula: Option<String>,
    /// The window of top, hot, best and controversial: 1h, 24h, 7d, 30d or all
    #[arg(long)]
    pub(crate) window: Option<WindowName>,
    /// At most this many items of one creator
    #[arg(long, value_name = "N")]
    pub(crate) max_per_creator: Option<usize>,
    /// At most N items with one value of a field
    #[arg(long, value_name = "FIELD=N", value_parser = cap)]
    #[serde(default, deserialize_with = "pairs")]
    #[cfg_attr(feature = "serve", schemars(with = "ByName<usize>"))]
    pub(crate) max_per: Vec<(String, usize)>,
    /// Mark down each creator's later items
    #[arg(long)]
    #[serde(default)]
    pub(crate) creator_discount: bool,
    /// Mark down items like earlier ones, from 0 to below 1
    #[arg(
        long,
        value_name = "STRENGTH",
        default_value_t = 0.0,
        hide_default_value = true
    )]
    #[serde(default)]
    pub(crate) mmr: f64,
    /// The seed of `shuffle` and of exploration
    #[arg(long, default_value_t = 0, value_name = "N")]
    #[serde(default)]
    pub(crate) seed: u64,
    /// Go on after the page that gave this
    #[arg(long)]
    pub(crate) cursor: Option<String>,
    /// Give the terms of each score
    #[arg(long)]
    #[serde(default)]
    pub(crate) explain: bool,
    /// A value for a custom profile's param(NAME, default)
    #[arg(long, value_name = "NAME=NUMBER", value_parser = parameter)]
    #[serde(default, deserialize_with = "pairs")]
    #[cfg_attr(feature = "serve", schemars(with = "ByName<f64>"))]
    pub(crate) param: Vec<(String, f64)>,
    /// Give these fields of each item
    #[arg(long, value_name = "A,B,...", value_delimiter = ',')]
    #[serde(default)]
    pub(crate) fields: Vec<String>,
    /// Count all the results
    #[arg(long)]
    #[serde(default)]
    pub(crate) total: bool,
    /// Count all the results by this field's values, or by ranges of a number or a time
    #[arg(long, value_name = "FIELD")]
    #[serde(default)]
    pub(crate) facet: Vec<String>,
    /// A facet of the ranges that start at these numbers or times
    #[arg(long, value_name = "FIELD=A,B,...", value_parser = input::pair)]
    #[serde(default, deserialize_with = "lists_of_starts")]
    #[cfg_attr(feature = "serve", schemars(with = "ByName<Vec<Start>>"))]
    pub(crate) facet_ranges: Vec<(String, String)>,
    /// A facet that counts as if the filter had no conditions on its field
    #[arg(long, value_name = "FIELD")]
    #[serde(default)]
    pub(crate) facet_ignoring_own_filter: Vec<String>,
}

/// What feeds of items and of groups take.
#[derive(Args, Deserialize)]
#[cfg_attr(feature = "serve", derive(schemars::JsonSchema))]
pub(crate) struct Feed {
    #[command(flatten)]
    #[serde(flatten)]
    pub(crate) ordering: Ordering,
    /// An item that `related` compares with, or several for a basket or a playlist
    #[arg(long, value_name = "ID", allow_hyphen_values = true)]
    #[serde(default)]
    pub(crate) item: Vec<String>,
    /// Relate items by this kind of signal alone, as in "also bought"
    #[arg(long, requires = "item")]
    pub(crate) kind: Option<String>,
    /// Let for_you return items that the user has had
    #[arg(long, conflicts_with = "unseen")]
    #[serde(default)]
    pub(crate) allow_repeats: bool,
    /// Rank only these items
    #[arg(
        long,
        value_name = "ID,...",
        value_delimiter = ',',
        allow_hyphen_values = true
    )]
    pub(crate) candidates: Option<Vec<String>>,
    #[command(flatten)]
    #[serde(flatten)]
    pub(crate) audience: Audience,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum, Deserialize)]
#[cfg_attr(feature = "serve", derive(schemars::JsonSchema))]
#[serde(rename_all = "lowercase")]
pub(crate) enum Mode {
    Text,
    Vector,
    Hybrid,
}

#[derive(Args, Deserialize)]
#[cfg_attr(feature = "serve", derive(schemars::JsonSchema))]
pub(crate) struct GroupQuery {
    /// tags, creator, or a field of keywords or booleans
    pub(crate) field: String,
    #[command(flatten)]
    #[serde(flatten)]
    pub(crate) feed: Feed,
}

/// What a search takes, beside its text and its vector.
#[derive(Args, Deserialize)]
#[cfg_attr(feature = "serve", derive(schemars::JsonSchema))]
pub(crate) struct Matching {
    /// Whether to use the text, the vector or both [default: whatever the query has]
    #[arg(long)]
    pub(crate) mode: Option<Mode>,
    /// Leave out the items that lack any of the words
    #[arg(long)]
    #[serde(default)]
    pub(crate) every_word: bool,
    /// Mark what matches in each result, with a snippet of its text
    #[arg(long)]
    #[serde(default)]
    pub(crate) highlight: bool,
    /// The same, with snippets of this size [default: 200]
    #[arg(long, value_name = "N")]
    pub(crate) snippet_bytes: Option<usize>,
    /// Forgive no typos
    #[arg(long)]
    #[serde(default)]
    pub(crate) no_typos: bool,
    #[command(flatten)]
    #[serde(flatten)]
    pub(crate) ordering: Ordering,
    #[command(flatten)]
    #[serde(flatten)]
    pub(crate) audience: Audience,
}

#[derive(Args, Deserialize)]
#[cfg_attr(feature = "serve", derive(schemars::JsonSchema))]
pub(crate) struct SuggestQuery {
    /// What has been typed so far
    #[arg(allow_hyphen_values = true)]
    pub(crate) prefix: String,
    /// Forgive no typos
    #[arg(long)]
    #[serde(default)]
    pub(crate) no_typos: bool,
    #[command(flatten)]
    #[serde(flatten)]
    pub(crate) audience: Audience,
}

/// What lists take that are not ranked.
#[derive(Args, Deserialize)]
#[cfg_attr(feature = "serve", derive(schemars::JsonSchema))]
pub(crate) struct Listing {
    /// How many to give, up to 1,000
    #[arg(long, default_value_t = default_limit(), value_name = "N")]
    #[serde(default = "default_limit")]
    pub(crate) limit: usize,
    /// Go on after the page that gave this
    #[arg(long)]
    pub(crate) cursor: Option<String>,
}

#[derive(Args, Deserialize)]
#[cfg_attr(feature = "serve", derive(schemars::JsonSchema))]
pub(crate) struct HistoryQuery {
    /// Whose signals to list
    #[arg(long, value_name = "ID", allow_hyphen_values = true)]
    pub(crate) user: String,
    /// Only signals of this kind, or of several
    #[arg(long)]
    #[serde(default)]
    pub(crate) kind: Vec<String>,
    /// Only signals on the items that pass this
    #[arg(long, value_name = "EXPR")]
    pub(crate) filter: Option<String>,
    /// Give these fields of each item
    #[arg(long, value_name = "A,B,...", value_delimiter = ',')]
    #[serde(default)]
    pub(crate) fields: Vec<String>,
    #[command(flatten)]
    #[serde(flatten)]
    pub(crate) listing: Listing,
}

#[derive(Args, Deserialize)]
#[cfg_attr(feature = "serve", derive(schemars::JsonSchema))]
pub(crate) struct FollowerQuery {
    /// Whose followers to list
    #[arg(allow_hyphen_values = true)]
    pub(crate) creator: String,
    #[command(flatten)]
    #[serde(flatten)]
    pub(crate) listing: Listing,
}

#[derive(Args, Deserialize)]
#[cfg_attr(feature = "serve", derive(schemars::JsonSchema))]
pub(crate) struct SignalsQuery {
    /// How many days the daily counts cover
    #[arg(long, default_value_t = default_days(), value_name = "N")]
    #[serde(default = "default_days")]
    pub(crate) days: usize,
    /// Whose numbers to give
    #[arg(allow_hyphen_values = true)]
    pub(crate) item: String,
    /// The clock for decay and windows: a time, or `latest` for the newest event's [default: now]
    #[arg(long, value_name = "TIME", allow_hyphen_values = true)]
    pub(crate) at: Option<At>,
}
