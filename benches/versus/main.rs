//! The same work for ebbdb, Redis and SQLite, in one run, with the answers checked against each
//! other.
//!
//!     cargo bench --bench versus [zipf] [uniform] [contended] [users] [writers] [scale]

mod latency;
mod redis;
mod scale;
mod sqlite;
#[path = "../support/mod.rs"]
mod support;
mod workload;

use ebbdb::{Db, Filter, Profile, Retrieve, Signal};
use redis::Server;
use sqlite::Sqlite;
use std::time::Duration;
use support::*;
use workload::{Forward, agree, floor, rate, raw_syncs};

const EVENTS: usize = 10_000_000;
/// The peers are timed on the last this many events, as all of them would take minutes.
const PEER_EVENTS: usize = 500_000;

fn main() -> Outcome {
    if let Some(arguments) = child_arguments() {
        return scale::child(&arguments);
    }
    if Server::start(scratch()?.path())?.is_none() {
        println!("redis-server is not installed, so Redis is left out.");
    }
    type Section = fn() -> Outcome;
    let sections: [(&str, Section); 6] = [
        ("zipf", || compare(Popularity::Zipf)),
        ("uniform", || compare(Popularity::Uniform)),
        ("contended", || compare(Popularity::Contended)),
        ("users", with_users),
        ("writers", blocking_writers),
        ("scale", scale::run),
    ];
    for (_, run) in sections.into_iter().filter(|(name, _)| wanted(name)) {
        run()?;
    }
    Ok(())
}

/// Our rate beside each peer's.
fn rates(measure: &str, ours: f64, peers: &[(&str, Option<f64>)]) {
    let peers = peers.iter().filter_map(|&(name, rate)| {
        rate.map(|rate| format!("; {name} {} ({:.2}×)", per_second(rate), ours / rate))
    });
    row(measure, per_second(ours) + &peers.collect::<String>());
}

fn redis_rate(
    client: &mut redis::Client,
    events: &[Event],
    forward: Forward,
    with_users: bool,
) -> Outcome<f64> {
    let (untimed, timed) = events.split_at(EVENTS - PEER_EVENTS);
    client.load(untimed, forward)?;
    Ok(timed.len() as f64
        / seconds(|| {
            timed
                .chunks(BATCH)
                .try_for_each(|batch| client.record(batch, forward, with_users))
        })?
        .1)
}

/// A database with the catalogue in it, which keeps the trending order up from the start, as the
/// peers do.
fn open(directory: &std::path::Path) -> Outcome<Db> {
    let db = Db::open(directory.join("ebb"))?;
    put_catalogue(&db, ITEMS)?;
    db.retrieve(Retrieve::profile("trending"))?;
    Ok(db.checkpoint().map(|()| db)?)
}

fn compare(popularity: Popularity) -> Outcome {
    heading(&format!("{popularity:?} popularity"));
    let directory = scratch()?;
    let events = events(EVENTS, (ITEMS, USERS), popularity).collect::<Vec<_>>();
    let db = open(directory.path())?;
    let forward = Forward(events[0].time);
    let ours = ingest(&db, &events, false)?;
    db.checkpoint()?;
    let server = Server::start(directory.path())?;
    let mut client = server.as_ref().map(Server::connect).transpose()?;
    let redis = client
        .as_mut()
        .map(|client| redis_rate(client, &events, forward, false))
        .transpose()?;
    let mut sqlite = Sqlite::create(&directory.path().join("sqlite"), forward)?;
    let (untimed, timed) = events.split_at(EVENTS - PEER_EVENTS);
    sqlite.load(untimed)?;
    let sqlite_rate = PEER_EVENTS as f64
        / seconds(|| {
            timed
                .chunks(BATCH)
                .try_for_each(|batch| sqlite.record(batch))
        })?
        .1;
    rates(
        "Durable batched signals",
        ours,
        &[
            ("Redis", redis),
            ("SQLite", Some(sqlite_rate)),
            ("floor", Some(floor(directory.path(), &events, forward)?)),
        ],
    );
    // With 100 items, a filter keeps one of them, and the rest of a page is ties at zero.
    if matches!(popularity, Popularity::Contended) {
        return agree(
            "contended",
            &db.retrieve(Retrieve::profile("trending").limit(50).at(forward.0))?
                .items,
            &sqlite.top(
                "SELECT id, score FROM items ORDER BY score DESC LIMIT 50",
                [],
            )?,
            1.0,
        );
    }

    db.define_profile(Profile::new(
        "blend",
        "decayed(view) + 5 * decayed(like, 7d) + 20 * quality",
    ))?;
    let now = db.now();
    let field = |name: &str, value: usize| Filter::field(name).is(value.to_string());
    let day = forward.weight(now, 1.0);
    let week = forward.weight(now, 7.0);
    let feed = |profile: &str| Retrieve::profile(profile).limit(50).at(now);
    let versus = |measure: &str,
                  peer: &str,
                  query: &dyn Fn(usize) -> Retrieve,
                  theirs: &mut dyn FnMut(usize) -> Outcome<Vec<(u32, f64)>>,
                  (runs, divisor): (usize, f64)| {
        (0..runs.min(100)).try_for_each(|run| {
            agree(
                measure,
                &db.retrieve(query(run))?.items,
                &theirs(run)?,
                divisor,
            )
        })?;
        let ours = Timings::of(3000, |run| Ok(db.retrieve(query(run))?))?.median();
        let theirs = Timings::of(runs, theirs)?.median();
        row(
            measure,
            format_args!(
                "{ours:.1} µs; {peer} {theirs:.1} µs ({:.2}×)",
                theirs / ours
            ),
        );
        Outcome::Ok(())
    };
    if let Some(client) = &mut client {
        versus(
            "Trending top 50",
            "Redis",
            &|_| feed("trending"),
            &mut |_| client.trending(),
            (3000, day),
        )?;
    }
    versus(
        "Trending top 50",
        "SQLite",
        &|_| feed("trending"),
        &mut |_| {
            sqlite.top(
                "SELECT id, score FROM items ORDER BY score DESC LIMIT 50",
                [],
            )
        },
        (3000, day),
    )?;
    let indexed = &mut |run: usize| {
        sqlite.top(
            "SELECT id, score FROM items WHERE category = ? ORDER BY score DESC LIMIT 50",
            [run as i64 % 100],
        )
    };
    versus(
        "1% filter, which SQLite has an index for",
        "SQLite",
        &|run| feed("trending").filter(field("category", run % 100)),
        indexed,
        (3000, day),
    )?;
    let unindexed = &mut |run: usize| {
        sqlite.top(
            "SELECT id, score FROM items WHERE language = ? AND size = ? ORDER BY score DESC \
             LIMIT 50",
            [run as i64 % 10, run as i64 / 10 % 10],
        )
    };
    versus(
        "1% filter on two fields",
        "SQLite",
        &|run| {
            feed("trending").filter(field("language", run % 10).and(field("size", run / 10 % 10)))
        },
        unindexed,
        (300, day),
    )?;
    let blend = &mut |_| {
        sqlite.top(
            "SELECT id, views / ? + 5 * likes / ? + 20 * quality AS blend FROM items ORDER BY \
             blend DESC LIMIT 50",
            [day, week],
        )
    };
    versus(
        "Three-term blend",
        "SQLite",
        &|_| feed("blend"),
        blend,
        (10, 1.0),
    )?;
    drop((server, sqlite));
    if matches!(popularity, Popularity::Zipf) {
        latency::run(&db, &events)
    } else {
        Ok(())
    }
}

fn with_users() -> Outcome {
    heading("Zipf popularity, with users");
    let directory = scratch()?;
    let events = events(EVENTS, (ITEMS, USERS), Popularity::Zipf).collect::<Vec<_>>();
    let db = open(directory.path())?;
    let forward = Forward(events[0].time);
    let ours = ingest(&db, &events, true)?;
    let top = db
        .retrieve(Retrieve::profile("trending").limit(50).at(forward.0))?
        .items;
    db.shutdown()?;
    let redis = Server::start(directory.path())?.map(|server| {
        let mut client = server.connect()?;
        let rate = redis_rate(&mut client, &events, forward, true)?;
        agree("with users", &top, &client.trending()?, 1.0).map(|()| rate)
    });
    rates(
        "Durable batched signals, derived state caught up",
        ours,
        &[("Redis", redis.transpose()?)],
    );
    Ok(())
}

fn blocking_writers() -> Outcome {
    heading("Blocking writers, one signal a call");
    let directory = scratch()?;
    let second = Duration::from_secs(1);
    let db = open(directory.path())?;
    let server = Server::start(directory.path())?;
    let item = |number: u64| number.wrapping_mul(7_368_787) % u64::from(ITEMS);
    let signal = |number: u64| Ok(db.signal(Signal::new("view", item(number))).map(drop)?);
    let increments = |server: &Server, first: u64| {
        let mut client = server.connect()?;
        rate(second, |number| {
            client
                .queue(&[
                    "ZINCRBY",
                    "trending",
                    "1",
                    &item(first + number).to_string(),
                ])
                .and_then(|()| client.send(|_| ()))
        })
    };
    let in_threads = |writer: &(dyn Fn(u64) -> Outcome<f64> + Sync)| {
        std::thread::scope(|scope| {
            (0..64)
                .map(|thread| scope.spawn(move || writer(thread << 32)))
                .collect::<Vec<_>>()
                .into_iter()
                .map(|thread| thread.join().map_err(|_| "a writer panicked")?)
                .sum::<Outcome<f64>>()
        })
    };
    // Turn by turn, since the disk's speed drifts.
    let mut sums = [0.0; 5];
    for _ in 0..5 {
        let redis = server.as_ref().map_or(Ok([0.0; 2]), |server| {
            Outcome::Ok([
                increments(server, 0)?,
                in_threads(&|first| increments(server, first))?,
            ])
        })?;
        let round = [
            rate(second, signal)?,
            raw_syncs(directory.path(), second)?,
            redis[0],
            in_threads(&|first| rate(second, |number| signal(first + number)))?,
            redis[1],
        ];
        for (sum, rate) in sums.iter_mut().zip(round) {
            *sum += rate / 5.0;
        }
    }
    rates(
        "One",
        sums[0],
        &[
            ("raw syncs", Some(sums[1])),
            ("Redis", server.as_ref().map(|_| sums[2])),
        ],
    );
    rates(
        "64",
        sums[3],
        &[("Redis", server.as_ref().map(|_| sums[4]))],
    );
    Ok(())
}
