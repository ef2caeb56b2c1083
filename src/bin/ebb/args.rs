//! The command line's grammar and help.

use crate::input::{self, Reading};
use clap::{Args, Parser, Subcommand, ValueEnum};
use ebbdb::{Timestamp, Window, parse_duration};
use std::path::PathBuf;
use std::time::Duration;

/// Arguments that do not go together. Exits with 2, as clap's own errors do.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(crate) struct Usage(String);

impl Usage {
    pub(crate) fn new(message: impl Into<String>) -> Self {
        Self(message.into())
    }
}

/// Rank content by live signals.
#[derive(Parser)]
#[command(
    name = "ebb",
    version,
    after_help = "Examples:
  ebb demo
  ebb import feed.ebb --items posts.csv --events likes.csv
  ebb retrieve feed.ebb --profile for_you --user bo
  ebb search feed.ebb 'modal jazz'"
)]
pub(crate) struct Cli {
    #[command(subcommand)]
    pub(crate) command: Command,
    #[command(flatten)]
    pub(crate) database: DatabaseOptions,
}

#[derive(Args)]
#[command(next_help_heading = "Database options")]
pub(crate) struct DatabaseOptions {
    /// The memory budget, such as 512M or 8G [default: 4G, or two thirds of the memory there is]
    #[arg(long, global = true, value_name = "SIZE", value_parser = size)]
    pub(crate) memory: Option<usize>,
    /// Drop events older than this, such as 90d, at `compact` and in long runs [default: keep all]
    #[arg(long, global = true, value_name = "AGE", value_parser = parse_duration)]
    pub(crate) retention: Option<Duration>,
    /// Delete items this long after they expire, at `compact` and in long runs [default: keep them]
    #[arg(long, global = true, value_name = "AGE", value_parser = parse_duration)]
    pub(crate) delete_expired_after: Option<Duration>,
    /// Forget users who are idle for this long, at `compact` and in long runs [default: keep them]
    #[arg(long, global = true, value_name = "AGE", value_parser = parse_duration)]
    pub(crate) forget_users_after: Option<Duration>,
}

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Read events, items, users, edges and a schema from files
    #[command(after_help = "Examples:
  ebb import movies.ebb --items movies.csv --events ratings.csv
  ebb import movies.ebb --events ratings.dat --columns user,item,rating,time
  ebb import shop.ebb --events orders.jsonl.gz --kind purchase --map weight=quantity
  ebb import shop.ebb --events export.csv --dry-run")]
    Import(Import),
    /// Record one signal, or a stream of them
    #[command(after_help = "Examples:
  ebb signal feed.ebb like post-1 --user bo
  tail -f events.jsonl | ebb signal feed.ebb -")]
    Signal(Signal),
    /// Print a feed
    #[command(after_help = "Examples:
  ebb retrieve movies.ebb --half-life 30d --at latest
  ebb retrieve movies.ebb --profile for_you --user 42 --explain
  ebb retrieve feed.ebb --profile top --window 7d --filter 'tags = \"jazz\" and year >= 1990'")]
    Retrieve(Retrieve),
    /// Search by text, by vector, or by both
    #[command(after_help = "Examples:
  ebb search movies.ebb 'star wars' --facet tags
  ebb search papers.ebb --queries-from queries.jsonl --mode hybrid --json")]
    Search(Search),
    /// Complete a prefix with titles and tags
    #[command(after_help = "Example:\n  ebb suggest movies.ebb 'toy st'")]
    Suggest(Suggest),
    /// Show one item's counts, scores and history
    #[command(after_help = "Example:\n  ebb signals movies.ebb 318 --at latest")]
    Signals(Signals),
    /// Show sizes, memory and learned weights
    Stats(Stats),
    #[command(flatten)]
    Edit(Edit),
    /// Write the schema, items, users, edges and retained events as files that import reads
    Export { db: PathBuf, dir: PathBuf },
    /// Make a sample catalogue and its traffic, and show feeds change as signals arrive
    Demo {
        /// Keep the sample in this new directory
        db: Option<PathBuf>,
    },
    /// Replay an event file in time order, and compare profiles on what users did next
    #[command(
        after_help = "Example:\n  ebb eval --events ratings.csv --items movies.csv --html \
                      report.html"
    )]
    Eval(Eval),
    /// Print a shell's completion script
    #[command(after_help = "Example:\n  ebb completions bash > \
                            ~/.local/share/bash-completion/completions/ebb")]
    Completions { shell: clap_complete::Shell },
}

#[derive(Subcommand)]
pub(crate) enum Edit {
    /// Remove an item and its signals
    Delete {
        db: PathBuf,
        #[arg(long, value_name = "ID", allow_hyphen_values = true)]
        item: String,
    },
    /// Take an item out of every result, and keep its signals
    Archive {
        db: PathBuf,
        #[arg(long, value_name = "ID", allow_hyphen_values = true)]
        item: String,
        /// Bring it back instead
        #[arg(long)]
        undo: bool,
    },
    /// Add or undo a follow, block, mute or hide
    #[command(
        allow_negative_numbers = true,
        after_help = "Example:\n  ebb edge feed.ebb follow ana --user bo"
    )]
    Edge {
        db: PathBuf,
        /// follow, block or mute a creator; hide an item
        #[arg(value_parser = input::edge_kind)]
        kind: ebbdb::EdgeKind,
        target: String,
        #[arg(long, value_name = "ID", allow_hyphen_values = true)]
        user: String,
        /// Remove the edge instead
        #[arg(long)]
        undo: bool,
    },
    /// Take back a user's last signal of a kind on an item
    #[command(allow_negative_numbers = true)]
    Retract {
        db: PathBuf,
        kind: String,
        item: String,
        #[arg(long, value_name = "ID", allow_hyphen_values = true)]
        user: String,
        /// An event id, so that a retry takes back nothing more
        #[arg(long, allow_hyphen_values = true)]
        id: Option<String>,
    },
    /// Remove a user from every query and every file
    Erase {
        db: PathBuf,
        #[arg(long, value_name = "ID", allow_hyphen_values = true)]
        user: String,
    },
    /// Print the schema in force, as a schema file
    Schema { db: PathBuf },
    /// Drop old events, expired items and idle users as the options say, and give back disk space
    Compact { db: PathBuf },
    /// Check every checksum and index; exit with 1 on damage
    Verify { db: PathBuf },
    /// Salvage what can be read into a copy, and say what was lost
    Repair {
        db: PathBuf,
        /// A new directory [default: DB.repaired]
        dest: Option<PathBuf>,
    },
    /// Copy the database into a new directory
    Backup { db: PathBuf, dest: PathBuf },
}

/// Each is CSV, TSV, JSON Lines or a JSON array, plain or gzipped; - is standard input.
#[derive(Args)]
pub(crate) struct Files {
    /// Signals: item, and optionally user, kind, time, weight, id
    #[arg(long, value_name = "FILE")]
    pub(crate) events: Option<PathBuf>,
    /// Items: id, and optionally title, text, creator, tags, created_at, publish_at, expires_at,
    /// vector and any other fields
    #[arg(long, value_name = "FILE")]
    pub(crate) items: Option<PathBuf>,
    /// Users: id and any attributes
    #[arg(long, value_name = "FILE")]
    pub(crate) users: Option<PathBuf>,
    /// Edges: user, kind (follow, block, mute or hide), target
    #[arg(long, value_name = "FILE")]
    pub(crate) edges: Option<PathBuf>,
    /// Kinds of signal, fields, cohorts, profiles and search settings, in TOML
    #[arg(long, value_name = "FILE")]
    pub(crate) schema: Option<PathBuf>,
    /// The kind of events that name none [default: view]
    #[arg(long)]
    pub(crate) kind: Option<String>,
    /// Count bad rows and go on, instead of stopping before anything is written
    #[arg(long)]
    pub(crate) skip_bad: bool,
    #[command(flatten)]
    pub(crate) reading: Reading,
}

#[derive(Args)]
pub(crate) struct Import {
    pub(crate) db: PathBuf,
    /// Import a file even if it has been before
    #[arg(long)]
    pub(crate) again: bool,
    /// Check the files, show how they would be read, and write nothing
    #[arg(long)]
    pub(crate) dry_run: bool,
    #[command(flatten)]
    pub(crate) files: Files,
}

#[derive(Args)]
pub(crate) struct Eval {
    /// Also measure this profile, which may be a custom one from --schema
    #[arg(long, value_name = "NAME")]
    pub(crate) profile: Vec<String>,
    /// Which feeds are judged
    #[arg(long, value_enum, default_value_t = Protocol::Returning)]
    pub(crate) protocol: Protocol,
    /// Let feeds have items that the user has had, and judge them on those too
    #[arg(long)]
    pub(crate) allow_repeats: bool,
    /// Items in each feed
    #[arg(long, default_value_t = 10, value_name = "N")]
    #[arg(value_parser = clap::value_parser!(u16).range(1..=1000))]
    pub(crate) limit: u16,
    /// Write a report with charts
    #[arg(long, value_name = "FILE")]
    pub(crate) html: Option<PathBuf>,
    /// Print one JSON object a line
    #[arg(long)]
    pub(crate) json: bool,
    #[command(flatten)]
    pub(crate) files: Files,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub(crate) enum Protocol {
    /// One feed for each user, against all that they do in the next 5% of the events
    Returning,
    /// A feed just before an event, against that one event
    NextEvent,
}

#[derive(Args)]
#[command(allow_negative_numbers = true)]
pub(crate) struct Signal {
    pub(crate) db: PathBuf,
    /// The kind of signal, or - to read JSON Lines from standard input and print {"acked":N} as
    /// they become durable
    pub(crate) kind: String,
    pub(crate) item: Option<String>,
    /// Who did it
    #[arg(long, value_name = "ID", allow_hyphen_values = true, requires = "item")]
    pub(crate) user: Option<String>,
    /// When it happened [default: now]
    #[arg(long, value_name = "TIME", value_parser = input::time, requires = "item")]
    pub(crate) at: Option<Timestamp>,
    /// What it adds to decayed scores [default: 1]
    #[arg(long, requires = "item")]
    pub(crate) weight: Option<f64>,
    /// An event id, so that a retry counts once
    #[arg(long, allow_hyphen_values = true, requires = "item")]
    pub(crate) id: Option<String>,
}

/// A query's time.
#[derive(Clone, Copy)]
pub(crate) enum At {
    Time(Timestamp),
    Latest,
}

impl At {
    pub(crate) fn resolve(at: Option<Self>, db: &ebbdb::Db) -> Timestamp {
        match at {
            Some(Self::Time(time)) => time,
            Some(Self::Latest) => db.latest_event_time().unwrap_or_else(|| db.now()),
            None => db.now(),
        }
    }

    /// Says so if the time asked for is before some events, which is seldom what it is taken to
    /// mean.
    pub(crate) fn warn_if_early(at: Option<Self>, db: &ebbdb::Db) {
        if let (Some(Self::Time(time)), Some(latest)) = (at, db.latest_event_time())
            && time < latest
        {
            crate::output::note(format_args!(
                "--at sets the clock, and does not leave out the later events, up to {latest}. \
                 They are in all-time counts, and in decayed scores at more than their weight."
            ));
        }
    }
}

/// What every query takes.
#[derive(Args)]
pub(crate) struct Audience {
    /// Who is asking
    #[arg(long, value_name = "ID", allow_hyphen_values = true)]
    pub(crate) user: Option<String>,
    /// How many to print
    #[arg(long, default_value_t = 10, value_name = "N")]
    pub(crate) limit: usize,
    /// The clock for decay and windows: a time, or `latest` for the newest event's [default: now]
    #[arg(long, value_name = "TIME", allow_hyphen_values = true, value_parser = at)]
    pub(crate) at: Option<At>,
    /// 1h, 24h, 7d, 30d or 365d, unless the schema has others
    #[arg(long, value_name = "AGE", value_parser = parse_duration)]
    pub(crate) half_life: Option<Duration>,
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
    pub(crate) exclude: Vec<String>,
    /// Leave out what the user has a signal on
    #[arg(long)]
    pub(crate) unseen: bool,
    /// Count only this cohort's signals
    #[arg(long, value_name = "NAME")]
    pub(crate) cohort: Option<String>,
    /// Print one JSON object a line
    #[arg(long)]
    pub(crate) json: bool,
}

/// What feeds and searches take.
#[derive(Args)]
pub(crate) struct Ordering {
    /// trending, top, new, hot, best, controversial, rising, following, shuffle, for_you, related,
    /// or a custom one
    #[arg(long, value_name = "NAME")]
    pub(crate) profile: Option<String>,
    /// One user id a line; prints one result a user, in order
    #[arg(long, value_name = "FILE", conflicts_with_all = ["user", "cursor"])]
    pub(crate) users_from: Option<PathBuf>,
    /// The window of top, hot, best and controversial: 1h, 24h, 7d, 30d or all
    #[arg(long)]
    pub(crate) window: Option<Window>,
    /// At most this many items of one creator
    #[arg(long, value_name = "N")]
    pub(crate) max_per_creator: Option<usize>,
    /// At most N items with one value of a field
    #[arg(long, value_name = "FIELD=N", value_parser = cap)]
    pub(crate) max_per: Vec<(String, usize)>,
    /// Mark down each creator's later items
    #[arg(long)]
    pub(crate) creator_discount: bool,
    /// Mark down items like earlier ones, from 0 to below 1
    #[arg(
        long,
        value_name = "STRENGTH",
        default_value_t = 0.0,
        hide_default_value = true
    )]
    pub(crate) mmr: f64,
    /// The seed of `shuffle` and of exploration
    #[arg(long, default_value_t = 0, value_name = "N")]
    pub(crate) seed: u64,
    /// Go on after the page that printed this
    #[arg(long)]
    pub(crate) cursor: Option<String>,
    /// Show the terms of each score
    #[arg(long)]
    pub(crate) explain: bool,
}

#[derive(Args)]
pub(crate) struct Retrieve {
    pub(crate) db: PathBuf,
    #[command(flatten)]
    pub(crate) ordering: Ordering,
    /// An item that `related` compares with; repeat it for a basket or a playlist
    #[arg(long, value_name = "ID", allow_hyphen_values = true)]
    pub(crate) item: Vec<String>,
    /// Relate items by this kind of signal alone, as in "also bought"
    #[arg(long, requires = "item")]
    pub(crate) kind: Option<String>,
    /// Let for_you return items that the user has had
    #[arg(long, conflicts_with = "unseen")]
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
    pub(crate) audience: Audience,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub(crate) enum Mode {
    Text,
    Vector,
    Hybrid,
}

#[derive(Args)]
pub(crate) struct Search {
    pub(crate) db: PathBuf,
    /// Any text; words in double quotes are a phrase
    #[arg(required_unless_present = "queries_from", allow_hyphen_values = true)]
    pub(crate) text: Option<String>,
    /// JSON Lines of {"text":"...","vector":[...]}; prints one result a query
    #[arg(long, value_name = "FILE", conflicts_with_all = ["text", "cursor"])]
    pub(crate) queries_from: Option<PathBuf>,
    /// [default: whatever the query has]
    #[arg(long)]
    pub(crate) mode: Option<Mode>,
    /// Count the matches by this field's values
    #[arg(long, value_name = "FIELD")]
    pub(crate) facet: Vec<String>,
    #[command(flatten)]
    pub(crate) ordering: Ordering,
    #[command(flatten)]
    pub(crate) audience: Audience,
}

#[derive(Args)]
pub(crate) struct Suggest {
    pub(crate) db: PathBuf,
    #[arg(allow_hyphen_values = true)]
    pub(crate) prefix: String,
    #[command(flatten)]
    pub(crate) audience: Audience,
}

#[derive(Args)]
pub(crate) struct Signals {
    pub(crate) db: PathBuf,
    #[arg(allow_hyphen_values = true)]
    pub(crate) item: String,
    /// The clock for decay and windows: a time, or `latest` for the newest event's [default: now]
    #[arg(long, value_name = "TIME", allow_hyphen_values = true, value_parser = at)]
    pub(crate) at: Option<At>,
    /// Print one JSON object
    #[arg(long)]
    pub(crate) json: bool,
}

#[derive(Args)]
pub(crate) struct Stats {
    pub(crate) db: PathBuf,
    /// Print one JSON object
    #[arg(long)]
    pub(crate) json: bool,
    /// Print Prometheus's text format
    #[arg(long, conflicts_with = "json")]
    pub(crate) prometheus: bool,
}

fn at(text: &str) -> Result<At, String> {
    if text == "latest" {
        Ok(At::Latest)
    } else {
        input::time(text).map(At::Time)
    }
}

fn cap(text: &str) -> Result<(String, usize), String> {
    let (field, most) = input::pair(text)?;
    let count = most
        .parse()
        .map_err(|_| format!("{most:?} is not a count"))?;
    Ok((field, count))
}

/// Reads a size such as `512M`, `512MB` or `512MiB`.
fn size(text: &str) -> Result<usize, String> {
    const MIB: f64 = (1 << 20) as f64;
    const GIB: f64 = (1 << 30) as f64;
    let unit_at = text.find(char::is_alphabetic).unwrap_or(text.len());
    let (number, unit) = text.split_at(unit_at);
    let unit = unit.to_lowercase();
    match (
        number.trim().parse::<f64>(),
        unit.trim_end_matches(['i', 'b']),
    ) {
        (Ok(number), "m") => Ok((number * MIB) as usize),
        (Ok(number), "g") => Ok((number * GIB) as usize),
        _ => Err("give a size such as 512M or 8G".to_owned()),
    }
}
