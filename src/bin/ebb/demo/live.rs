//! `demo --serve`: the console on the sample, with visitors who keep coming.

use super::sample::{self, GENRES, SUBJECTS};
use crate::args::Serve;
use crate::output;
use crate::serve::Server;
use anyhow::Result;
use ebbdb::{Batch, Db, Edge, Signal};
use std::io::IsTerminal;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Duration;

const STEP: Duration = Duration::from_millis(200);
/// A visitor plays this many articles, one in each step.
const PLAYS_PER_VISITOR: u64 = 4;
/// For this many steps, one article is the talk of the site, and then another is.
const STEPS_PER_CRAZE: u64 = 150;

pub(super) fn run(path: &Path, listen: &str) -> Result<()> {
    let options = Serve::with_defaults(path, listen)?;
    let server = Server::bind(&options)?;
    let db = server.open()?;
    super::check_empty(&db, path)?;
    sample::put_catalogue(&db)?;
    // They come first, so that the console opens on one of them.
    db.write(
        Batch::new()
            .add_edge(Edge::follow("ana", "jazz-desk"))
            .add_edge(Edge::follow("bo", "folk-desk")),
    )?;
    sample::send_traffic(&db)?;
    sample::add_newcomers(&db)?;

    let visited = db.clone();
    std::thread::spawn(move || send_visitors(&visited));
    server.run(db, |url| {
        output::note("Made-up visitors keep arriving at a made-up music site. Ctrl-C stops it.");
        open_in_browser(url);
    })
}

/// Goes on until the database is closed.
fn send_visitors(db: &Db) {
    for step in 0.. {
        if db.signal_batch(play(step)).is_err() {
            return;
        }
        std::thread::sleep(STEP);
    }
}

/// The same `number` and `purpose` always give the same choice.
fn choose(number: u64, purpose: &str, below: usize) -> usize {
    xxhash_rust::xxh3::xxh3_64_with_seed(purpose.as_bytes(), number) as usize % below
}

/// What the visitor of the moment does with one article.
fn play(step: u64) -> Vec<Signal> {
    let visitor = step / PLAYS_PER_VISITOR;
    let craze = step / STEPS_PER_CRAZE;
    let article = if step.is_multiple_of(PLAYS_PER_VISITOR) {
        sample::id(
            choose(craze, "craze's genre", GENRES.len()),
            choose(craze, "craze's subject", SUBJECTS.len()),
        )
    } else {
        sample::id(
            choose(visitor, "genre", GENRES.len()),
            choose(step, "subject", SUBJECTS.len()),
        )
    };
    let kinds: &[&str] = match choose(step, "reaction", 20) {
        0..4 => &["view", "like"],
        4 => &["view", "share"],
        5 => &["view", "dislike"],
        _ => &["view"],
    };
    let signal = |kind: &&str| Signal::new(kind, &article).user(format!("visitor-{visitor}"));
    kinds.iter().map(signal).collect()
}

/// Only for someone at a desktop. The address has been printed, so a failure loses nothing.
fn open_in_browser(url: &str) {
    let is_mac = cfg!(target_os = "macos");
    let has_display = ["DISPLAY", "WAYLAND_DISPLAY"]
        .iter()
        .any(|name| std::env::var_os(name).is_some());
    if !std::io::stdout().is_terminal() || !(is_mac || has_display) {
        return;
    }
    let mut opener = Command::new(if is_mac { "open" } else { "xdg-open" });
    opener
        .arg(url)
        .stdin(Stdio::null())
        .stdout(Stdio::null())
        .stderr(Stdio::null());
    std::thread::spawn(move || opener.status());
}
