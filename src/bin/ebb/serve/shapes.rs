//! What the elements of writes look like.

use crate::json;
use schemars::JsonSchema;
use serde::Deserialize;

/// A user's last signal of a kind on an item, to take back.
#[derive(JsonSchema)]
#[expect(dead_code, reason = "it describes what import's code reads")]
pub(super) struct Retraction {
    kind: String,
    item: String,
    user: String,
    /// An event id, so that a retry takes back nothing more.
    id: Option<String>,
}

/// A user whose signals, edges and taste go to another.
#[derive(Deserialize, JsonSchema)]
pub(super) struct Merge {
    pub(super) user: String,
    pub(super) into: String,
}

/// A user to remove.
#[derive(Deserialize, JsonSchema)]
pub(super) struct Erasure {
    pub(super) user: String,
    /// Also take their signals out of every score, as for a spammer.
    #[serde(default)]
    pub(super) with_signals: bool,
}

/// Something that happened to an item.
#[derive(JsonSchema)]
#[expect(dead_code, reason = "it describes what import's code reads")]
pub(super) struct Signal {
    item: String,
    user: Option<String>,
    /// A kind that the schema has. The default is view.
    kind: Option<String>,
    /// A time such as 2024-03-01T10:00:00Z, or a Unix time. The default is now.
    time: Option<String>,
    /// What it adds to decayed scores. The default is 1.
    weight: Option<f64>,
    /// An event id, so that a retry counts once.
    id: Option<String>,
}

/// A user's tie to a creator or an item.
#[derive(JsonSchema)]
#[expect(dead_code, reason = "it describes what import's code reads")]
pub(super) struct Edge {
    user: String,
    /// follow, block or mute a creator; hide an item.
    kind: String,
    target: String,
}

/// A change of any sort. It has one of these keys.
#[derive(JsonSchema)]
#[expect(dead_code, reason = "it describes what import's code reads")]
pub(super) struct Change {
    signal: Option<Signal>,
    retraction: Option<Retraction>,
    item: Option<json::Item>,
    update: Option<json::Item>,
    archive: Option<String>,
    restore: Option<String>,
    delete: Option<String>,
    user: Option<json::User>,
    merge: Option<Merge>,
    /// The user goes from queries at once, and from the files at the next checkpoint.
    erase: Option<Erasure>,
    edge: Option<Edge>,
    remove_edge: Option<Edge>,
}
