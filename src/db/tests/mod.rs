//! Tests of the whole engine. They live here so that they can shrink its sizes and fail its disk.

mod backfills;
mod cold_reads;
mod crashes;
mod damage;
mod dormant;
mod edits;
mod event_ids;
mod export;
mod feeds;
mod fields;
mod handovers;
#[cfg(feature = "text")]
mod highlights;
#[cfg(all(feature = "text", feature = "vector"))]
mod index_failures;
mod input;
mod items;
mod learning;
mod limits;
mod model;
mod opening;
mod own_signals;
mod personal;
mod pressure;
mod profiles;
mod ranking;
mod related;
mod removals;
mod retraction;
mod scores;
mod scrubs;
#[cfg(all(feature = "text", feature = "vector"))]
mod search;
mod shortage;
mod shutdown;
mod steps;
mod storage;
mod threads;
mod top_k_cache;
mod turnover;
#[cfg(feature = "text")]
mod typed;
mod upgrade;
mod workload;

use super::config::Config;
use crate::index::OnClose;
use crate::runtime::{Task, TaskOutcome};
use crate::storage::{Disk, SimulatedFileSystem};
use crate::*;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

const MINUTE: Duration = Duration::from_secs(60);
const HOUR: Duration = Duration::from_secs(3600);
const DAY: Duration = Duration::from_secs(86_400);
/// 2023-11-14 22:13:20.
const START: Timestamp = Timestamp::from_secs(1_700_000_000);

/// A directory and a clock. Background tasks run only when a test says so.
struct Site {
    dir: tempfile::TempDir,
    clock: ManualClock,
    config: Config,
}

impl Site {
    fn new() -> Self {
        // In memory where that is possible, since thousands of real syncs prove nothing more.
        let dir = tempfile::tempdir_in("/dev/shm")
            .or_else(|_| tempfile::tempdir())
            .unwrap();
        let clock = ManualClock::new(START);
        // No step of a shutdown times out for a slow machine.
        let config = Config {
            background: false,
            segment_bytes: 4096,
            shutdown_timeout: Arc::new(|_| HOUR),
            ..Db::builder("").clock(clock.clone()).config
        };
        #[cfg(feature = "_deadlock_detection")]
        threads::watch_for_deadlocks();
        Self { dir, clock, config }
    }

    /// A site where `step` passes whenever the database reads the clock.
    fn hurried(step: Duration) -> Self {
        Self::watching_clock(move |clock| clock.advance(step))
    }

    /// A site that calls `on_read` whenever the database is about to read the clock.
    fn watching_clock(on_read: impl Fn(&ManualClock) + Send + Sync + 'static) -> Self {
        struct Watched<F> {
            clock: ManualClock,
            on_read: F,
        }
        impl<F: Fn(&ManualClock) + Send + Sync + 'static> Clock for Watched<F> {
            fn now(&self) -> Timestamp {
                (self.on_read)(&self.clock);
                self.clock.now()
            }
        }

        let mut site = Self::new();
        let clock = site.clock.clone();
        site.config.clock = Arc::new(Watched { clock, on_read });
        site
    }

    /// A site whose own files, and redb's, are on a simulated disk.
    fn simulated(seed: u64) -> (Self, SimulatedFileSystem) {
        let mut site = Self::new();
        let disk = SimulatedFileSystem::new(site.dir.path(), seed);
        site.config.disk = Disk(Arc::new(disk.clone()));
        (site, disk)
    }

    fn path(&self) -> PathBuf {
        self.dir.path().join("db")
    }

    fn try_open(&self) -> Result<Db> {
        super::open::open(&self.path(), self.config.clone())
    }

    fn open(&self) -> Db {
        self.try_open().unwrap()
    }

    /// On the site's clock, since a real one would let a slow machine cut pages short.
    fn open_copy(&self, path: impl AsRef<Path>) -> Db {
        Db::builder(path).clock(self.clock.clone()).open().unwrap()
    }

    /// Opens the database again after a crash.
    fn revive(&self, db: Db) -> Db {
        kill(db);
        self.open()
    }

    /// Opens the database again after a clean shutdown.
    fn reopen(&self, db: Db) -> Db {
        db.shutdown().unwrap();
        self.open()
    }

    /// Crashes in round 0 and shuts down cleanly in later ones, so that a test of three rounds
    /// sees its state as written, as replayed from the log and as loaded from a checkpoint.
    fn restart(&self, db: Db, round: usize) -> Db {
        if round == 0 {
            self.revive(db)
        } else {
            self.reopen(db)
        }
    }
}

/// Closes the database as a killed process would: with no last checkpoint.
fn kill(db: Db) {
    let engine = db.engine();
    let _poisoned = engine
        .health
        .watch::<()>(|| Err(Error::invalid("process", "killed")));
    for index in engine.indexes.search_indexes() {
        index
            .close(&engine.state, &engine.directory, OnClose::Discard)
            .unwrap();
    }
    db.shutdown().unwrap_err();
}

/// Moves everything that can be evicted to disk. Returns the bytes that this freed.
fn evict_all(db: &Db) -> usize {
    crate::runtime::evict(&db.engine().state, usize::MAX, || ())
}

/// Does what the background does after an opening.
fn warm_up(db: &Db) {
    while db.engine().perform(Task::Warm) == TaskOutcome::More {}
}

/// Waits for another thread. The limit only turns a hang into a failure, so it is far off.
#[track_caller]
fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    let started = std::time::Instant::now();
    while !holds() {
        assert!(
            started.elapsed() < 2 * MINUTE,
            "gave up waiting until {what}"
        );
        std::thread::yield_now();
    }
}

fn ids(page: &Page) -> Vec<&str> {
    page.items.iter().map(|hit| hit.id.as_str()).collect()
}

/// The ids on the page of a feed.
fn feed(db: &Db, query: Retrieve) -> Vec<String> {
    let page = db.retrieve(query).unwrap();
    page.items.iter().map(|hit| hit.id.to_string()).collect()
}

/// The ids that a search returns.
#[cfg(feature = "text")]
fn found(db: &Db, query: Search) -> Vec<String> {
    let page = db.search(query).unwrap();
    page.items.iter().map(|hit| hit.id.to_string()).collect()
}

#[cfg(feature = "text")]
fn suggestions(db: &Db, query: Suggest) -> Vec<String> {
    let page = db.suggest(query).unwrap();
    page.items.into_iter().map(|found| found.text).collect()
}

/// Puts and indexes items whose ids are their titles. What follows a `|` is the item's text.
#[cfg(feature = "text")]
fn titled(db: &Db, entries: &[&str]) {
    let item = |entry: &&str| match entry.split_once('|') {
        Some((title, text)) => Item::new(entry).title(title).text(text),
        None => Item::new(entry).title(*entry),
    };
    db.put_items(entries.iter().map(item)).unwrap();
    db.flush().unwrap();
}

fn hits(db: &Db, query: Retrieve) -> Vec<Hit> {
    db.retrieve(query).unwrap().items
}

/// The score of the first hit of a feed.
fn for_you(user: impl Into<Id>) -> Retrieve {
    Retrieve::profile("for_you").user(user)
}

/// A learned weight, by its name in the statistics.
fn weight(db: &Db, name: &str) -> f64 {
    let mut weights = db.stats().weights.into_iter();
    weights.find(|(known, _)| known == name).unwrap().1
}

/// Sends a user's signals of one kind on a list of items, in order.
fn visit(db: &Db, kind: &str, user: impl Into<Id>, items: &str) {
    let user = user.into();
    let signal = |item| Signal::new(kind, item).user(user.clone());
    db.signal_batch(items.split(' ').map(signal)).unwrap();
}

fn best_score(db: &Db, query: Retrieve) -> f64 {
    hits(db, query)[0].score
}

/// How many signals of `kind` the item has ever had.
fn total(db: &Db, item: impl Into<Id>, kind: &str) -> u64 {
    db.signal_count(item, kind, Window::AllTime).unwrap()
}

/// All that an export gives.
fn exported(db: &Db) -> Vec<Exported> {
    let mut all = Vec::new();
    let keep = |exported| {
        all.push(exported);
        Ok::<(), Error>(())
    };
    db.export(keep).unwrap();
    all
}

#[track_caller]
fn assert_sound(path: impl AsRef<Path>) {
    let damage = Db::verify(path).unwrap();
    assert!(damage.is_empty(), "{damage:?}");
}

/// `count` signals of `kind` on `item`.
fn send(db: &Db, kind: &str, item: impl Into<Id>, count: usize) {
    db.signal_batch(vec![Signal::new(kind, item); count])
        .unwrap();
}

#[track_caller]
fn assert_close(found: f64, expected: f64) {
    assert!(model::close(found, expected), "{found} is not {expected}");
}

#[track_caller]
fn assert_says<T: std::fmt::Debug>(result: Result<T>, words: &str) {
    let message = result.unwrap_err().to_string();
    assert!(
        message.contains(words),
        "{message:?} does not say {words:?}"
    );
}

/// Every file under `dir`, with its contents.
fn files(dir: &Path) -> std::collections::BTreeMap<PathBuf, Vec<u8>> {
    let mut found = std::collections::BTreeMap::new();
    for entry in std::fs::read_dir(dir).unwrap() {
        let path = entry.unwrap().path();
        if path.is_dir() {
            found.extend(files(&path));
        } else if let Ok(bytes) = std::fs::read(&path) {
            found.insert(path, bytes);
        }
    }
    found
}

/// The files of the site's database that have `word` in them.
fn files_with(site: &Site, word: &str) -> Vec<PathBuf> {
    let word = word.as_bytes();
    let mut files = files(&site.path());
    files.retain(|_, bytes| bytes.windows(word.len()).any(|window| window == word));
    files.into_keys().collect()
}

fn copy_dir(from: &Path, to: &Path) {
    let _may_be_missing = std::fs::remove_dir_all(to);
    std::fs::create_dir_all(to).unwrap();
    for entry in std::fs::read_dir(from).unwrap().map(Result::unwrap) {
        let target = to.join(entry.file_name());
        if entry.path().is_dir() {
            copy_dir(&entry.path(), &target);
        } else {
            std::fs::copy(entry.path(), target).unwrap();
        }
    }
}

fn workload(seed: u64, items: u32, users: u32) -> workload::Workload<impl FnMut(u32) -> u32> {
    let mut rng = fastrand::Rng::with_seed(seed);
    workload::Workload {
        below: move |bound| rng.u32(..bound),
        items,
        users,
        bodies: false,
    }
}
