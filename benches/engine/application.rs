//! The life of an application's database: filling it, opening it and recovering it. Each has a
//! process of its own, which starts with nothing in memory.

use crate::stalls;
use crate::support::application::{Action, EVENTS, SPAN, prepare, send_all};
use crate::support::*;
use ebbdb::{Db, Retrieve, Window};
use std::time::Duration;

/// Long enough for the background to give back freed memory.
const SETTLING: Duration = Duration::from_secs(3);
const MIB: u64 = 1 << 20;
/// A checkpoint that is this far behind is no longer held to its rate.
const HURRIED_LAG: u64 = 128 * MIB;
/// Writers wait once a checkpoint is this far behind.
const GREATEST_LAG: u64 = 192 * MIB;

pub(crate) fn run() -> Outcome {
    heading("An application: 1M items, 100K users, 5M events of six kinds with ids");
    let directory = scratch()?;
    let path = as_text(&directory)?;
    print_child(&["fill", path])?;
    print_child(&["open", path])?;

    let signals: u64 = in_child(&["die", path])?.trim().parse()?;
    let (db, recovery) = timed(|| Ok(Db::open(path)?))?;
    assert_eq!(db.stats().signals, signals);
    let mebibytes = db.stats().checkpoint_lag / MIB;
    row(
        "Recovery after a kill, with checkpoints as far behind as they can be",
        format_args!("{recovery:.1} s, for {mebibytes} MiB of log"),
    );
    db.checkpoint()?;
    stalls::run(&db)
}

pub(crate) fn fill(path: &str) -> Outcome {
    let db = Db::open(path)?;
    let start = db.now() - SPAN;
    prepare(&db, start)?;
    row(
        "Signals, until learned from",
        per_second(send_all(&db, start)?),
    );
    let timings = Timings::of(2000, |run| {
        Ok(db.retrieve(Retrieve::profile("for_you").user(run * 47).limit(PAGE))?)
    })?;
    row("`for_you`", timings);
    let loaded = megabytes(resident("VmHWM"));
    db.checkpoint()?;
    std::thread::sleep(SETTLING);
    let settled = megabytes(resident("VmRSS"));
    row(
        "Resident memory",
        format_args!("{settled} at rest, {loaded} at most"),
    );

    for window in [Window::Day, Window::Week, Window::Month] {
        let timings = Timings::of(9, |run| {
            let time = db.now() - DAY * (1 + run as u32);
            Ok(db.retrieve(Retrieve::profile("top").window(window).at(time).limit(PAGE))?)
        })?;
        let [median, slowest] = [0.5, 1.0].map(|share| timings.at(share) / 1e3);
        row(
            &format!("`top` of {window}, some days ago"),
            format_args!("{median:.0} ms, at most {slowest:.0} ms"),
        );
    }
    let shutdown = seconds(|| Ok(db.shutdown()?))?;
    row("Shutdown", format_args!("{shutdown:.1} s"));
    Ok(())
}

pub(crate) fn open(path: &str) -> Outcome {
    let (db, opening) = timed(|| Ok(Db::open(path)?))?;
    let first = seconds(|| Ok(db.retrieve(Retrieve::profile("for_you").user(7).limit(PAGE))?))?;
    row(
        "Opening, and then a first `for_you`",
        format_args!("{opening:.2} s + {first:.2} s"),
    );
    Ok(db.shutdown()?)
}

/// Dies with nearly the longest log that writers can leave, and prints the total of signals.
///
/// A crawling checkpoint lets the log grow until it would be hurried, and one huge batch adds the
/// rest.
pub(crate) fn write_and_die(path: &str) -> Outcome {
    let db = Db::builder(path).background_io(MIB).open()?;
    let start = db.now() - SPAN;
    let mut signals = (EVENTS..).map(|number| Action::new(number, start).signal());
    let mut sent = 0;
    while db.stats().checkpoint_lag < HURRIED_LAG - 4 * MIB {
        db.signal_batch(signals.by_ref().take(BATCH))?;
        sent += BATCH as u64;
    }
    let lag = db.stats().checkpoint_lag;
    let rest = (GREATEST_LAG - lag).min(63 * MIB);
    db.signal_batch(signals.take((sent * rest / lag) as usize))?;
    println!("{}", db.stats().signals);
    std::process::exit(0);
}
