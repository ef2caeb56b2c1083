//! What the benchmarks share: a workload, timing, and Markdown rows.
#![allow(dead_code, reason = "each benchmark uses its own part")]

pub(crate) mod application;
pub(crate) mod embeddings;

use ebbdb::{Db, Item, Signal, Timestamp};
use std::time::{Duration, Instant, SystemTime};

pub(crate) type Outcome<T = ()> = Result<T, Box<dyn std::error::Error + Send + Sync>>;

pub(crate) const DAY: Duration = Duration::from_secs(86_400);
pub(crate) const ITEMS: u32 = 1_000_000;
pub(crate) const USERS: u32 = 100_000;
/// Signals in one durable batch, for every system.
pub(crate) const BATCH: usize = 10_000;

/// How many items a page has, for every system.
pub(crate) const PAGE: usize = 50;
/// A prime that scatters consecutive numbers over the ids.
const SCATTER: u64 = 7_368_787;

/// How many items and users the events are drawn from.
#[derive(Clone, Copy)]
pub(crate) struct Population {
    pub(crate) items: u32,
    pub(crate) users: u32,
}

pub(crate) const USUAL: Population = Population {
    items: ITEMS,
    users: USERS,
};

/// Whether signals say who sent them. Those that do are also learned from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Senders {
    Anonymous,
    Users,
}

/// The id of the item with this rank among `items`.
pub(crate) fn scattered(rank: u64, items: u32) -> u32 {
    (rank.wrapping_mul(SCATTER) % u64::from(items)) as u32
}

/// A generator whose numbers depend on `number` alone.
pub(crate) fn seeded_by(number: u64) -> fastrand::Rng {
    /// 2^64 over the golden ratio, which spreads small numbers over all the bits.
    const SPREAD: u64 = 0x9e37_79b9_7f4a_7c15;
    fastrand::Rng::with_seed(number.wrapping_mul(SPREAD))
}

/// Whether the command line names `section`, or names none.
fn wanted(section: &str) -> bool {
    let named: Vec<String> = std::env::args()
        .skip(1)
        .filter(|argument| !argument.starts_with('-'))
        .collect();
    named.is_empty() || named.iter().any(|name| name == section)
}

/// A part of a benchmark, with the name that picks it on the command line.
pub(crate) type Section = (&'static str, fn() -> Outcome);

pub(crate) fn run_sections(sections: &[Section]) -> Outcome {
    for (name, run) in sections {
        if wanted(name) {
            run()?;
        }
    }
    Ok(())
}

/// A directory on the disk that holds the build, since the temporary one may be memory.
pub(crate) fn scratch() -> Outcome<tempfile::TempDir> {
    Ok(tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR"))?)
}

/// A path as an argument for [`in_child`].
pub(crate) fn as_text(directory: &tempfile::TempDir) -> Outcome<&str> {
    Ok(directory.path().to_str().ok_or("the path is not UTF-8")?)
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Popularity {
    /// Exponent 1, with the ranks scattered over the ids.
    Zipf,
    Uniform,
    /// 100 items take everything.
    Contended,
}

#[derive(Clone, Copy)]
pub(crate) struct Event {
    pub(crate) item: u32,
    pub(crate) user: u32,
    /// One in ten is a like, and the rest are views.
    pub(crate) like: bool,
    pub(crate) time: Timestamp,
}

impl Event {
    pub(crate) fn signal(&self, senders: Senders) -> Signal {
        let kind = if self.like { "like" } else { "view" };
        let signal = Signal::new(kind, self.item).at(self.time);
        match senders {
            Senders::Anonymous => signal,
            Senders::Users => signal.user(self.user),
        }
    }
}

/// A rank below `count`, whose chance falls as 1 / rank.
pub(crate) fn zipf(rng: &mut fastrand::Rng, count: u32) -> u32 {
    let from_one = f64::from(count + 1).powf(rng.f64()) as u32;
    (from_one - 1).min(count - 1)
}

/// Events in time order over the last day, each with its own time.
pub(crate) fn events(
    count: usize,
    population: Population,
    popularity: Popularity,
) -> impl Iterator<Item = Event> {
    let Population { items, users } = population;
    let mut rng = fastrand::Rng::with_seed(count as u64);
    let start = Timestamp::from(SystemTime::now()) - DAY;
    (0..count).map(move |number| {
        let rank = match popularity {
            Popularity::Zipf => zipf(&mut rng, items),
            Popularity::Uniform => rng.u32(..items),
            Popularity::Contended => rng.u32(..100),
        };
        let time = start + DAY.mul_f64(number as f64 / count as f64);
        Event {
            item: scattered(rank.into(), items),
            user: rng.u32(..users),
            like: rng.u8(..10) == 0,
            time,
        }
    })
}

/// Events of Zipf popularity on the usual items, made before any timing starts.
pub(crate) fn zipf_events(count: usize) -> Vec<Event> {
    events(count, USUAL, Popularity::Zipf).collect()
}

/// An item's fields.
pub(crate) struct Fields {
    pub(crate) category: u32,
    pub(crate) language: u32,
    pub(crate) size: u32,
    /// From 0 to 1.
    pub(crate) quality: f64,
    pub(crate) creator: u32,
}

impl Fields {
    pub(crate) fn of(item: u32) -> Self {
        let mut rng = seeded_by(item.into());
        Self {
            category: rng.u32(..100),
            language: rng.u32(..10),
            size: rng.u32(..10),
            quality: rng.f64(),
            creator: rng.u32(..10_000),
        }
    }
}

/// Puts items that were created evenly from 30 days ago to yesterday.
pub(crate) fn put_catalogue(db: &Db, items: u32) -> Outcome {
    let start = db.now() - 30 * DAY;
    let item = |id: u32| {
        let fields = Fields::of(id);
        let created_at = start + (29 * DAY).mul_f64(f64::from(id) / f64::from(items));
        Item::new(id)
            .creator(format!("c{}", fields.creator))
            .created_at(created_at)
            .field("category", fields.category.to_string())
            .field("language", fields.language.to_string())
            .field("size", fields.size.to_string())
            .field("quality", fields.quality)
    };
    for first in (0..items).step_by(BATCH) {
        let end = items.min(first + BATCH as u32);
        db.put_items((first..end).map(item))?;
    }
    Ok(())
}

/// Sends blocking batches, and returns the signals a second, counted until derived state has caught
/// up.
pub(crate) fn ingest(db: &Db, events: &[Event], senders: Senders) -> Outcome<f64> {
    let started = Instant::now();
    for batch in events.chunks(BATCH) {
        db.signal_batch(batch.iter().map(|event| event.signal(senders)))?;
    }
    db.flush()?;
    Ok(events.len() as f64 / started.elapsed().as_secs_f64())
}

/// Sorted timings, in microseconds.
pub(crate) struct Timings(Vec<f64>);

impl Timings {
    pub(crate) fn new(mut micros: Vec<f64>) -> Self {
        micros.sort_by(f64::total_cmp);
        Self(micros)
    }

    /// Times `runs` calls one after another, after one that is not timed.
    pub(crate) fn of<T>(runs: usize, mut call: impl FnMut(usize) -> Outcome<T>) -> Outcome<Self> {
        call(0)?;
        let time_one = |run: usize| {
            let started = Instant::now();
            std::hint::black_box(call(run)?);
            Ok(started.elapsed().as_secs_f64() * 1e6)
        };
        Ok(Self::new((0..runs).map(time_one).collect::<Outcome<_>>()?))
    }

    /// Makes `rate` calls a second. Each is timed from when it was due, so a stall counts for every
    /// call that it delays.
    pub(crate) fn at_rate<T>(
        rate: f64,
        length: Duration,
        mut call: impl FnMut(usize) -> Outcome<T>,
    ) -> Outcome<Self> {
        let start = Instant::now();
        let time_one = |run: usize| {
            let due = start + Duration::from_secs_f64(run as f64 / rate);
            while Instant::now() < due {}
            std::hint::black_box(call(run)?);
            Ok(due.elapsed().as_secs_f64() * 1e6)
        };
        let runs = (rate * length.as_secs_f64()) as usize;
        Ok(Self::new((0..runs).map(time_one).collect::<Outcome<_>>()?))
    }

    pub(crate) fn at(&self, share: f64) -> f64 {
        self.0[((self.0.len() - 1) as f64 * share) as usize]
    }

    pub(crate) fn median(&self) -> f64 {
        self.at(0.5)
    }
}

impl std::fmt::Display for Timings {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(out, "{:.1} µs, p99 {:.1} µs", self.median(), self.at(0.99))
    }
}

pub(crate) fn heading(title: &str) {
    println!("\n| {title} | Result |\n|---|---|");
}

pub(crate) fn row(measure: &str, result: impl std::fmt::Display) {
    println!("| {measure} | {result} |");
}

pub(crate) fn per_second(rate: f64) -> String {
    if rate >= 1e6 {
        format!("{:.2}M/s", rate / 1e6)
    } else {
        format!("{:.1}K/s", rate / 1e3)
    }
}

/// The result of `work`, and the seconds that it took.
pub(crate) fn timed<T>(work: impl FnOnce() -> Outcome<T>) -> Outcome<(T, f64)> {
    let started = Instant::now();
    let value = work()?;
    Ok((value, started.elapsed().as_secs_f64()))
}

/// The seconds that `work` takes.
pub(crate) fn seconds<T>(work: impl FnOnce() -> Outcome<T>) -> Outcome<f64> {
    let (_, seconds) = timed(work)?;
    Ok(seconds)
}

/// The sum of the rates of many writers at once. Each is given its number.
pub(crate) fn in_threads(
    threads: u64,
    writer: impl Fn(u64) -> Outcome<f64> + Sync,
) -> Outcome<f64> {
    std::thread::scope(|scope| {
        let writer = &writer;
        let spawn = |thread: u64| scope.spawn(move || writer(thread));
        let writers: Vec<_> = (0..threads).map(spawn).collect();
        let mut sum = 0.0;
        for writer in writers {
            sum += writer.join().map_err(|_| "a writer panicked")??;
        }
        Ok(sum)
    })
}

pub(crate) fn megabytes(bytes: f64) -> String {
    format!("{:.0} MB", bytes / 1e6)
}

/// A size from `/proc/self/status`, in bytes: `VmRSS`, or `VmHWM` for its peak. Zero off Linux.
pub(crate) fn resident(key: &str) -> f64 {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let value = status
        .lines()
        .find_map(|line| line.strip_prefix(key))
        .unwrap_or_default();
    let kibibytes = value.trim_matches([':', ' ', '\t', 'k', 'B']).parse();
    kibibytes.unwrap_or(0.0) * 1024.0
}

/// Runs this program again with `arguments`, so that its memory is measured alone, and returns what
/// it prints.
pub(crate) fn in_child(arguments: &[&str]) -> Outcome<String> {
    let output = std::process::Command::new(std::env::current_exe()?)
        .arg("--child")
        .args(arguments)
        .stderr(std::process::Stdio::inherit())
        .output()?;
    if !output.status.success() {
        return Err(format!("the process for {arguments:?} failed").into());
    }
    Ok(String::from_utf8(output.stdout)?)
}

/// As [`in_child`], for a child that prints its own rows.
pub(crate) fn print_child(arguments: &[&str]) -> Outcome {
    print!("{}", in_child(arguments)?);
    Ok(())
}

/// The arguments that [`in_child`] gave this process, if it did.
pub(crate) fn child_arguments() -> Option<Vec<String>> {
    let mut arguments = std::env::args().skip(1);
    (arguments.next()? == "--child").then(|| arguments.collect())
}
