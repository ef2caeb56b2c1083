//! The commands that change one thing, or look after the files.

use crate::input;
use clap::{ArgGroup, Subcommand};
use std::path::PathBuf;

#[derive(Subcommand)]
pub(crate) enum Edit {
    /// Remove an item and its signals
    Delete {
        db: PathBuf,
        #[arg(long, value_name = "ID", allow_hyphen_values = true)]
        item: String,
    },
    /// Change some fields of an item, and leave the rest
    #[command(after_help = "Example:
  ebb update shop.ebb --item mug --set price=9.5 --set 'tags=kitchen|sale' --unset old_price")]
    #[command(group = ArgGroup::new("changes").required(true).multiple(true))]
    Update {
        db: PathBuf,
        #[arg(long, value_name = "ID", allow_hyphen_values = true)]
        item: String,
        /// A field, or title, text, creator, tags, created_at, publish_at, expires_at or vector
        #[arg(long, value_name = "FIELD=VALUE", value_parser = input::pair, group = "changes")]
        set: Vec<(String, String)>,
        /// Remove a field
        #[arg(long, value_name = "FIELD", group = "changes")]
        unset: Vec<String>,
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
        /// Also take their signals out of every score, as for a spammer
        #[arg(long)]
        with_signals: bool,
    },
    /// Give one user's signals, edges and taste to another, as when a visitor logs in
    #[command(after_help = "Example:\n  ebb merge feed.ebb --user visitor-7 --into bo")]
    Merge {
        db: PathBuf,
        #[arg(long, value_name = "FROM", allow_hyphen_values = true)]
        user: String,
        #[arg(long, value_name = "TO", allow_hyphen_values = true)]
        into: String,
    },
    /// Remove a custom profile or a cohort from the schema
    #[command(group = ArgGroup::new("definition").required(true))]
    Undefine {
        db: PathBuf,
        #[arg(long, value_name = "NAME", group = "definition")]
        profile: Option<String>,
        #[arg(long, value_name = "NAME", group = "definition")]
        cohort: Option<String>,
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
