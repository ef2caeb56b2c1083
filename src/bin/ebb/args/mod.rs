//! The command line's grammar and help.

mod edits;
pub(crate) mod options;
mod queries;
#[cfg(feature = "serve")]
mod serve;
mod values;

pub(crate) use edits::Edit;
pub(crate) use options::{Audience, Feed, HistoryQuery, Matching, Mode, Ordering, SuggestQuery};
pub(crate) use queries::{Followers, Groups, History, Pages, Retrieve, Search, Signals, Suggest};
#[cfg(all(feature = "serve", feature = "nats"))]
pub(crate) use serve::Replication;
#[cfg(feature = "serve")]
pub(crate) use serve::Serve;
pub(crate) use values::At;

use crate::input::{self, Reading};
use clap::error::ErrorKind;
use clap::{Args, CommandFactory, FromArgMatches, Parser, Subcommand, ValueEnum};
use ebbdb::{Polarity, Timestamp, parse_duration};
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

impl Cli {
    /// Reads the process's arguments, or exits.
    pub(crate) fn read() -> Self {
        match Self::try_parse() {
            Err(error) if error.kind() == ErrorKind::MissingRequiredArgument => {
                Self::with_single_files().unwrap_or_else(|_| error.exit())
            }
            parsed => parsed.unwrap_or_else(|error| error.exit()),
        }
    }

    /// In `import --events log.csv DB`, the database would otherwise pass for one more file.
    fn with_single_files() -> Result<Self, clap::Error> {
        let command = Self::command().mut_subcommand("import", |mut import| {
            for option in ["events", "items", "users", "edges"] {
                import = import.mut_arg(option, |arg| arg.num_args(1));
            }
            import
        });
        Self::from_arg_matches(&command.try_get_matches()?)
    }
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
    #[command(after_help = "\
A FILE is CSV, TSV, JSON or Parquet, and may be compressed with gzip or zstd. Several may be
given, or a folder, a zip file, or one file in that as data.zip/ratings.csv. - is standard input.

Examples:
  ebb import movies.ebb --items movies.csv --events ratings.csv
  ebb import movies.ebb --events ratings.dat --columns user,item,rating,time
  ebb import shop.ebb --events orders.jsonl.gz --kind purchase --map weight=quantity
  ebb import shop.ebb --events logs/2024-*.parquet --dry-run")]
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
  ebb retrieve feed.ebb --profile top --window 7d --filter 'tags = \"jazz\" and year >= 1990'
  ebb retrieve shop.ebb --filter 'tags = \"mugs\"' --total --facet price --fields price,stock")]
    Retrieve(Retrieve),
    /// Rank tags, creators or the values of a field by the sum of their items' scores
    #[command(
        after_help = "The profile must rank by a score that can be added up, as trending, top and most custom
ones do. Caps, discounts and --fields have no effect.

Examples:
  ebb groups feed.ebb tags
  ebb groups feed.ebb creator --profile top --window 7d"
    )]
    Groups(Groups),
    /// List a user's signals, newest first
    #[command(after_help = "Example:\n  ebb history feed.ebb --user bo --kind like")]
    History(History),
    /// Count and list a creator's followers
    Followers(Followers),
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
    /// Answer HTTP requests, and show a console
    #[cfg(feature = "serve")]
    #[command(after_help = serve::HELP)]
    Serve(Serve),
    #[command(flatten)]
    Edit(Edit),
    /// Write the schema, items, users, edges and retained events as files that import reads
    Export { db: PathBuf, dir: PathBuf },
    /// Make a sample catalogue and its traffic, and show feeds change as signals arrive
    Demo(Demo),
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

/// The files of an import.
#[derive(Args)]
pub(crate) struct Files {
    /// Signals: item, and optionally user, kind, time, weight, id
    #[arg(long, value_name = "FILE", num_args = 1..)]
    pub(crate) events: Vec<PathBuf>,
    /// Items: id, and optionally title, text, creator, tags, created_at, publish_at, expires_at,
    /// vector and any other fields
    #[arg(long, value_name = "FILE", num_args = 1..)]
    pub(crate) items: Vec<PathBuf>,
    /// Users: id and any attributes
    #[arg(long, value_name = "FILE", num_args = 1..)]
    pub(crate) users: Vec<PathBuf>,
    /// Edges: user, kind (follow, block, mute or hide), target
    #[arg(long, value_name = "FILE", num_args = 1..)]
    pub(crate) edges: Vec<PathBuf>,
    /// Kinds of signal, fields, cohorts, profiles and search settings, in TOML
    #[arg(long, value_name = "FILE")]
    pub(crate) schema: Option<PathBuf>,
    /// Whether a new kind of event is positive, negative or neutral [default: positive, or stop if
    /// its name says otherwise]
    #[arg(long, value_name = "KIND=HOW", allow_hyphen_values = true, value_parser = polarity)]
    pub(crate) polarity: Vec<(String, Polarity)>,
    /// What a later row of the same item or user does, within a file [default: replace, unless it
    /// would wipe the first]
    #[arg(long, value_name = "HOW")]
    pub(crate) same_id: Option<SameId>,
    /// What to do with rows that look like events of the database, or of an earlier file [default:
    /// skip them if they surely are, and stop if that is unclear]
    #[arg(long, value_name = "HOW")]
    pub(crate) overlap: Option<Overlap>,
    /// Count bad rows and go on, instead of stopping before anything is written
    #[arg(long)]
    pub(crate) skip_bad: bool,
    #[command(flatten)]
    pub(crate) reading: Reading,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub(crate) enum SameId {
    /// It fills the gaps in the first, and adds to its tags
    Merge,
    /// It takes the place of the first
    Replace,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub(crate) enum Overlap {
    /// They are the same events, and are left out
    Skip,
    /// They are other events, and count
    Keep,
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
pub(crate) struct Demo {
    /// Keep the sample in this new directory
    pub(crate) db: Option<PathBuf>,
    /// Show it in the console, with live traffic
    #[cfg(feature = "serve")]
    #[arg(long)]
    pub(crate) serve: bool,
    /// Where to serve it
    #[cfg(feature = "serve")]
    #[arg(long, value_name = "HOST:PORT", default_value = serve::ADDRESS, requires = "serve")]
    pub(crate) listen: String,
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

/// Reads an argument such as `unlike=negative`.
fn polarity(text: &str) -> Result<(String, Polarity), String> {
    let (kind, name) = input::pair(text)?;
    let mut known = input::POLARITIES.into_iter();
    let (_, polarity) = known
        .find(|(known, _)| known.eq_ignore_ascii_case(&name))
        .ok_or("a kind is positive, negative or neutral")?;
    Ok((kind, polarity))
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
