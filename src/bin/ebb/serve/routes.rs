//! Every route of the API. Programs rely on their paths and names, so those never change.

use super::changes::Sort;
use super::route::Lane::{Queries, Status, Upkeep};
use super::route::{Route, route};
use super::shapes::{Change, Edge, Erasure, Merge, Retraction, Signal};
use super::{reads, schema, status, writes};
use crate::json::{Item, User};

pub(super) fn all() -> Vec<Route> {
    [writes(), queries(), operations()]
        .into_iter()
        .flatten()
        .collect()
}

fn writes() -> Vec<Route> {
    vec![
        route("/v1/signals", "record_signals", "Record signals").writes::<Signal>(Sort::Signal),
        route("/v1/retractions", "retract_signals", "Take signals back")
            .writes::<Retraction>(Sort::Retraction),
        route("/v1/items", "put_items", "Add or replace items").writes::<Item>(Sort::Item),
        route(
            "/v1/items/update",
            "update_items",
            "Change the parts of items that are given; null removes one",
        )
        .writes::<Item>(Sort::Update),
        route(
            "/v1/items/archive",
            "archive_items",
            "Take items out of every result",
        )
        .writes::<String>(Sort::Archive),
        route(
            "/v1/items/restore",
            "restore_items",
            "Bring archived items back",
        )
        .writes::<String>(Sort::Restore),
        route(
            "/v1/items/delete",
            "delete_items",
            "Remove items and their signals",
        )
        .writes::<String>(Sort::Delete),
        route("/v1/users", "put_users", "Replace users' attributes").writes::<User>(Sort::User),
        route(
            "/v1/users/merge",
            "merge_users",
            "Give users' signals to others",
        )
        .writes::<Merge>(Sort::Merge),
        route("/v1/edges", "add_edges", "Follow, block, mute or hide").writes::<Edge>(Sort::Edge),
        route("/v1/edges/remove", "remove_edges", "Undo edges").writes::<Edge>(Sort::RemoveEdge),
        route(
            "/v1/batch",
            "write_batch",
            "Make changes of several sorts as one",
        )
        .writes::<Change>(Sort::Any),
        route(
            "/v1/users/erase",
            "erase_users",
            "Remove users from every query and file",
        )
        .writes_slowly::<Vec<Erasure>>(writes::erase),
        route("/v1/schema", "define", "Add or replace definitions")
            .writes_slowly::<schema::Schema>(schema::define),
        route(
            "/v1/schema/remove",
            "undefine",
            "Remove a profile or a cohort",
        )
        .takes(Upkeep, schema::remove),
    ]
}

fn queries() -> Vec<Route> {
    vec![
        route("/v1/retrieve", "retrieve", "Get a page of a feed").takes(Queries, reads::retrieve),
        route("/v1/groups", "groups", "Rank tags, creators or values")
            .takes(Queries, reads::groups),
        route("/v1/search", "search", "Search by text, vector or both")
            .takes(Queries, reads::search),
        route("/v1/suggest", "suggest", "Complete a prefix").takes(Queries, reads::suggest),
        route("/v1/history", "history", "List a user's signals").takes(Queries, reads::history),
        route("/v1/followers", "followers", "List a creator's followers")
            .takes(Queries, reads::followers),
        route("/v1/items/get", "get_item", "Get an item").takes(Queries, reads::item),
        route(
            "/v1/items/signals",
            "item_signals",
            "Get an item's counts and scores",
        )
        .takes(Queries, reads::item_signals),
        route("/v1/users/get", "get_user", "Get a user's attributes").takes(Queries, reads::user),
        route(
            "/v1/users/edges",
            "edge_targets",
            "List the targets of a user's edges",
        )
        .takes(Queries, reads::edge_targets),
        route(
            "/v1/users/has_signals",
            "has_signals",
            "Say which items a user has a signal on",
        )
        .takes(Queries, reads::has_signals),
        route("/v1/users/sample", "sample_users", "List some users")
            .takes(Queries, reads::sample_users),
        route("/v1/schema", "get_schema", "Get every definition").gets(Queries, schema::get),
    ]
}

fn operations() -> Vec<Route> {
    vec![
        route(
            "/v1/flush",
            "flush",
            "Wait until search and for_you have every write",
        )
        .takes(Upkeep, writes::flush),
        route("/v1/backup", "backup", "Copy the database").takes(Upkeep, writes::backup),
        route("/v1/stats", "stats", "Get the statistics").gets(Status, status::stats),
        route("/metrics", "metrics", "Get the statistics for Prometheus")
            .gets_text(Status, status::metrics),
        health(),
    ]
}

pub(super) fn health() -> Route {
    route("/healthz", "health", "Check that the server is well")
        .gets(Status, status::health)
        .without_token()
}
