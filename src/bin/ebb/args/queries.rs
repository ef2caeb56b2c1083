//! The commands that ask something.

use super::options::{
    Feed, FollowerQuery, GroupQuery, HistoryQuery, Matching, SignalsQuery, SuggestQuery,
};
use clap::Args;
use std::path::PathBuf;

/// Which pages of a feed or a search are printed, and how.
#[derive(Args)]
pub(crate) struct Pages {
    /// One user id a line; prints one result a user, in order
    #[arg(long, value_name = "FILE", conflicts_with_all = ["user", "cursor"])]
    pub(crate) users_from: Option<PathBuf>,
    /// Print one JSON object a line
    #[arg(long)]
    pub(crate) json: bool,
}

#[derive(Args)]
pub(crate) struct Retrieve {
    pub(crate) db: PathBuf,
    #[command(flatten)]
    pub(crate) feed: Feed,
    #[command(flatten)]
    pub(crate) pages: Pages,
}

#[derive(Args)]
pub(crate) struct Groups {
    pub(crate) db: PathBuf,
    #[command(flatten)]
    pub(crate) query: GroupQuery,
    #[command(flatten)]
    pub(crate) pages: Pages,
}

#[derive(Args)]
pub(crate) struct Search {
    pub(crate) db: PathBuf,
    /// Any text; words in double quotes are a phrase, and -word excludes a word
    #[arg(required_unless_present = "queries_from", allow_hyphen_values = true)]
    pub(crate) text: Option<String>,
    /// JSON Lines of {"text":"...","vector":[...]}; prints one result a query
    #[arg(long, value_name = "FILE", conflicts_with_all = ["text", "cursor"])]
    pub(crate) queries_from: Option<PathBuf>,
    #[command(flatten)]
    pub(crate) matching: Matching,
    #[command(flatten)]
    pub(crate) pages: Pages,
}

#[derive(Args)]
pub(crate) struct Suggest {
    pub(crate) db: PathBuf,
    #[command(flatten)]
    pub(crate) query: SuggestQuery,
    /// Print one JSON object
    #[arg(long)]
    pub(crate) json: bool,
}

#[derive(Args)]
pub(crate) struct History {
    pub(crate) db: PathBuf,
    #[command(flatten)]
    pub(crate) query: HistoryQuery,
    /// Print one JSON object
    #[arg(long)]
    pub(crate) json: bool,
}

#[derive(Args)]
pub(crate) struct Followers {
    pub(crate) db: PathBuf,
    #[command(flatten)]
    pub(crate) query: FollowerQuery,
    /// Print one JSON object
    #[arg(long)]
    pub(crate) json: bool,
}

#[derive(Args)]
pub(crate) struct Signals {
    pub(crate) db: PathBuf,
    #[command(flatten)]
    pub(crate) query: SignalsQuery,
    /// Print one JSON object
    #[arg(long)]
    pub(crate) json: bool,
}
