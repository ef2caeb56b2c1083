//! The same work for ebbdb, Redis, SQLite and Qdrant, in one run, with the answers checked against
//! each other.
//!
//!     cargo bench --bench versus [application] [zipf] [uniform] [contended] [writers]
//!         [scale] [vectors] [server]

mod application;
#[cfg(feature = "serve")]
mod clients;
mod latency;
mod queries;
mod redis;
mod scale;
#[cfg(feature = "serve")]
mod server;
mod sqlite;
#[path = "../support/mod.rs"]
mod support;
#[cfg(feature = "vector")]
mod vectors;
mod workload;

use ebbdb::{Db, Retrieve, Signal};
use redis::Server;
use sqlite::Sqlite;
use std::time::Duration;
use support::*;
use workload::{Forward, agree, floor, rate, raw_syncs};

const EVENTS: usize = 10_000_000;
/// The peers are timed on the last this many events, as all of them would take minutes.
const PEER_EVENTS: usize = 1_000_000;

const WRITER_THREADS: u64 = 64;

fn main() -> Outcome {
    if let Some(arguments) = child_arguments() {
        return scale::child(&arguments);
    }
    if Server::start(scratch()?.path())?.is_none() {
        println!("redis-server is not installed, so Redis is left out.");
    }
    run_sections(&[
        ("application", application::run),
        ("zipf", || compare(Popularity::Zipf)),
        ("uniform", || compare(Popularity::Uniform)),
        ("contended", || compare(Popularity::Contended)),
        ("writers", blocking_writers),
        ("scale", scale::run),
        #[cfg(feature = "vector")]
        ("vectors", vectors::run),
        #[cfg(feature = "serve")]
        ("server", server::run),
    ])
}

/// Prints our rate beside that of each peer that was run.
fn rates(measure: &str, ours: f64, peers: &[(&str, Option<f64>)]) {
    let mut result = per_second(ours);
    for &(name, rate) in peers {
        if let Some(rate) = rate {
            result += &format!("; {name} {} ({:.2}×)", per_second(rate), ours / rate);
        }
    }
    row(measure, result);
}

/// Events a second, when they are given to `record` in batches.
fn batch_rate(events: &[Event], mut record: impl FnMut(&[Event]) -> Outcome) -> Outcome<f64> {
    let seconds = seconds(|| events.chunks(BATCH).try_for_each(&mut record))?;
    Ok(events.len() as f64 / seconds)
}

fn redis_rate(client: &mut redis::Client, events: &[Event], forward: Forward) -> Outcome<f64> {
    let (untimed, timed) = events.split_at(EVENTS - PEER_EVENTS);
    client.record(untimed, forward)?;
    batch_rate(timed, |batch| client.record(batch, forward))
}

fn sqlite_rate(sqlite: &mut Sqlite, events: &[Event]) -> Outcome<f64> {
    let (untimed, timed) = events.split_at(EVENTS - PEER_EVENTS);
    sqlite.load(untimed)?;
    batch_rate(timed, |batch| sqlite.record(batch))
}

/// Our trending page at the landmark, where a peer's stored scores equal ours.
fn trending_at_landmark(db: &Db, forward: Forward) -> Outcome<Vec<ebbdb::Hit>> {
    let query = Retrieve::profile("trending")
        .limit(PAGE)
        .at(forward.landmark);
    Ok(db.retrieve(query)?.items)
}

/// A database with the catalogue in it, which keeps the trending order up from the start, as the
/// peers do.
fn open(directory: &std::path::Path) -> Outcome<Db> {
    let db = Db::open(directory.join("ebb"))?;
    put_catalogue(&db, ITEMS)?;
    db.retrieve(Retrieve::profile("trending"))?;
    db.checkpoint()?;
    Ok(db)
}

fn compare(popularity: Popularity) -> Outcome {
    heading(&format!("{popularity:?} popularity"));
    let directory = scratch()?;
    let events: Vec<Event> = events(EVENTS, USUAL, popularity).collect();
    let forward = Forward {
        landmark: events[0].time,
    };
    let db = open(directory.path())?;
    let ours = ingest(&db, &events, Senders::Anonymous)?;
    db.checkpoint()?;

    let server = Server::start(directory.path())?;
    let mut client = server.as_ref().map(Server::connect).transpose()?;
    let mut of_redis = None;
    if let Some(client) = &mut client {
        of_redis = Some(redis_rate(client, &events, forward)?);
    }
    let mut sqlite = Sqlite::create(&directory.path().join("sqlite"), forward)?;
    let of_sqlite = sqlite_rate(&mut sqlite, &events)?;
    let of_floor = floor(directory.path(), &events, forward)?;
    let peers = [
        ("Redis", of_redis),
        ("SQLite", Some(of_sqlite)),
        ("floor", Some(of_floor)),
    ];
    rates(
        "Durable batched signals, with no users or ids",
        ours,
        &peers,
    );

    // With 100 items, a filter keeps one of them, and the rest of a page is ties at zero.
    if matches!(popularity, Popularity::Contended) {
        let top = trending_at_landmark(&db, forward)?;
        return agree("contended", &top, &sqlite.trending()?, 1.0);
    }
    queries::run(&db, client.as_mut(), &sqlite, forward)?;
    drop((server, sqlite));
    if matches!(popularity, Popularity::Zipf) {
        latency::run(&db, &events)?;
    }
    Ok(())
}

/// Mean rates of blocking writers.
#[derive(Default)]
struct WriterRates {
    one: f64,
    many: f64,
}

fn blocking_writers() -> Outcome {
    const ROUNDS: u32 = 5;
    const LENGTH: Duration = Duration::from_secs(1);
    heading("Blocking writers, one signal a call");
    let directory = scratch()?;
    let db = open(directory.path())?;
    let server = Server::start(directory.path())?;
    let item_of = |thread: u64, number: u64| scattered((thread << 32) + number, ITEMS);
    let our_writer = |thread: u64| {
        rate(LENGTH, |number| {
            db.signal(Signal::new("view", item_of(thread, number)))?;
            Ok(())
        })
    };
    let redis_writer = |server: &Server, thread: u64| {
        let mut client = server.connect()?;
        rate(LENGTH, |number| {
            let item = item_of(thread, number).to_string();
            client.queue(&["ZINCRBY", "trending", "1", &item])?;
            client.send(|_| ())
        })
    };

    // They take turns, since the disk's speed drifts.
    let share = 1.0 / f64::from(ROUNDS);
    let mut ours = WriterRates::default();
    let mut redis = WriterRates::default();
    let mut syncs = 0.0;
    for _ in 0..ROUNDS {
        if let Some(server) = &server {
            redis.one += share * redis_writer(server, 0)?;
            redis.many +=
                share * in_threads(WRITER_THREADS, |thread| redis_writer(server, thread))?;
        }
        ours.one += share * our_writer(0)?;
        syncs += share * raw_syncs(directory.path(), LENGTH)?;
        ours.many += share * in_threads(WRITER_THREADS, our_writer)?;
    }
    let if_run = |rate: f64| server.is_some().then_some(rate);
    rates(
        "One",
        ours.one,
        &[("raw syncs", Some(syncs)), ("Redis", if_run(redis.one))],
    );
    rates("64", ours.many, &[("Redis", if_run(redis.many))]);
    Ok(())
}
