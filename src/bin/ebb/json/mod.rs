//! The JSON that the commands print and the server answers with.
//!
//! Scripts rely on every key and code here, so they are only ever added to. The doc comments of
//! the types are their descriptions in the OpenAPI document.

mod facet;
mod lists;
mod page;
mod records;
mod signals;
mod stats;
mod status;

pub(crate) use lists::{FollowerPage, HistoryPage, SuggestionPage, suggestion_type};
pub(crate) use page::Page;
pub(crate) use records::{Item, User};
pub(crate) use signals::ItemSignals;
pub(crate) use stats::Stats;
