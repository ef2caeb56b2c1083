//! The options of `serve`.

use clap::Parser;
use ebbdb::parse_duration;
use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::time::Duration;

pub(super) const ADDRESS: &str = "127.0.0.1:7878";

pub(super) const HELP: &str = "\
Environment:
  EBB_TOKEN        The bearer token that requests must have. Any address but loopback needs it
  EBB_READ_TOKEN   A second token, which can only read

Examples:
  ebb serve feed.ebb
  curl localhost:7878/v1/signals -d '[{\"kind\":\"like\",\"item\":\"post-1\",\"user\":\"bo\"}]'
  curl localhost:7878/v1/retrieve -d '{\"profile\":\"for_you\",\"user\":\"cy\"}'";

#[derive(Parser)]
pub(crate) struct Serve {
    pub(crate) db: PathBuf,
    /// Port 0 picks a free one
    #[arg(long, value_name = "HOST:PORT", default_value = ADDRESS)]
    pub(crate) listen: String,
    /// Refuse further clients with 429
    #[arg(long, value_name = "N", default_value_t = 1024)]
    #[arg(value_parser = clap::value_parser!(u32).range(1..=1_000_000))]
    pub(crate) max_connections: u32,
    /// How long a client may stay idle, take to send a request, or take to read an answer
    #[arg(long, value_name = "TIME", default_value = "30s", value_parser = time_limit)]
    pub(crate) client_timeout: Duration,
    /// How long a query may take before it gives what it has [default: 50ms]
    #[arg(long, value_name = "TIME", value_parser = time_limit)]
    pub(crate) query_budget: Option<Duration>,
    /// Let /v1/backup make copies of the database in this directory
    #[arg(long, value_name = "DIR")]
    pub(crate) backups: Option<PathBuf>,
    #[cfg(feature = "nats")]
    #[command(flatten)]
    pub(crate) replication: Replication,
}

impl Serve {
    pub(crate) fn with_defaults(db: &Path, listen: &str) -> Result<Self, clap::Error> {
        let options = ["serve", "--listen", listen, "--"].map(OsStr::new);
        Self::try_parse_from(options.into_iter().chain([db.as_os_str()]))
    }
}

#[cfg(feature = "nats")]
#[derive(clap::Args)]
#[command(next_help_heading = "Replica options")]
pub(crate) struct Replication {
    /// Be a replica of a stream at these NATS servers. To sign in, set EBB_NATS_TOKEN, or
    /// EBB_NATS_USER and EBB_NATS_PASSWORD
    #[arg(long, value_name = "ADDRESS,...")]
    pub(crate) nats: Option<String>,
    /// The stream, which is created if there is none
    #[arg(long, value_name = "NAME", default_value = "ebb", requires = "nats")]
    pub(crate) stream: String,
    /// How many NATS servers keep a new stream
    #[arg(long, value_name = "N", default_value_t = 1, requires = "nats")]
    pub(crate) copies: usize,
    /// Let a database that holds data become a replica; every replica must start from a copy of it
    #[arg(long, requires = "nats")]
    pub(crate) adopt: bool,
    /// Sign in with this .creds file
    #[arg(long, value_name = "FILE", requires = "nats")]
    pub(crate) nats_credentials: Option<PathBuf>,
    /// Insist on TLS, and trust the certificates in this PEM file
    #[arg(long, value_name = "FILE", requires = "nats")]
    pub(crate) nats_roots: Option<PathBuf>,
    /// Insist on TLS, and present this certificate; both files are PEM
    #[arg(long, value_names = ["CERTIFICATE", "KEY"], requires = "nats")]
    #[arg(num_args = 2, action = clap::ArgAction::Set)]
    pub(crate) nats_identity: Vec<PathBuf>,
}

fn time_limit(text: &str) -> Result<Duration, String> {
    const SHORTEST: Duration = Duration::from_millis(1);
    const LONGEST: Duration = Duration::from_hours(24);
    let limit = match text.strip_suffix("ms").map(str::parse) {
        Some(Ok(millis)) => Some(Duration::from_millis(millis)),
        _ => parse_duration(text).ok(),
    };
    limit
        .filter(|limit| (SHORTEST..=LONGEST).contains(limit))
        .ok_or_else(|| "give a time from 1ms to 24h, such as 200ms or 30s".to_owned())
}
