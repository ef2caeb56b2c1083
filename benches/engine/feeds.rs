//! Feeds of 50 from a million items.

use crate::support::*;
use ebbdb::{Batch, Db, Edge, Profile, Readings, Retrieve, Signal, Window};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

const EVENTS: usize = 10_000_000;
/// This many users each follow this many creators.
const FOLLOWERS: usize = 20;
const FOLLOWED: usize = 500;
const NANOS_PER_MICRO: f64 = 1e3;

/// Times a feed. `query` is given the number of the run.
fn time_feed(db: &Db, name: &str, query: impl Fn(usize) -> Retrieve) -> Outcome {
    let first = seconds(|| Ok(db.retrieve(query(0).limit(PAGE))?))?;
    let timings = Timings::of(2000, |run| {
        let page = db.retrieve(query(run).limit(PAGE))?;
        if page.items.len() < PAGE || !page.is_complete() {
            return Err("a page was not full".into());
        }
        Ok(page)
    })?;
    row(name, format_args!("{timings}; first {:.0} ms", first * 1e3));
    Ok(())
}

/// Times `trending` under a filter that depends on the number of the run.
fn time_filter(db: &Db, name: &str, filter: impl Fn(usize) -> String) -> Outcome {
    time_feed(db, name, |run| {
        let filter = filter(run)
            .parse()
            .expect("the benchmark's filters are valid");
        Retrieve::profile("trending").filter(filter)
    })
}

pub(crate) fn ranking() -> Outcome {
    heading("1M items, 10M Zipf events; medians");
    let directory = scratch()?;
    let db = Db::open(directory.path())?;
    let putting = seconds(|| put_catalogue(&db, ITEMS))?;
    row("Items put", per_second(f64::from(ITEMS) / putting));
    let rate = ingest(&db, &zipf_events(EVENTS), Senders::Anonymous)?;
    row("Durable signals in batches", per_second(rate));

    db.define_profile(Profile::new(
        "blend",
        "decayed(view) + 5 * decayed(like, 7d) + 20 * quality",
    ))?;
    db.define_profile(Profile::new("gravity", "gravity(count(like))"))?;
    let mut follows = Batch::new();
    for creator in 0..FOLLOWERS * FOLLOWED {
        follows.add_edge(Edge::follow(creator % FOLLOWERS, format!("c{creator}")));
    }
    db.write(&follows)?;
    db.checkpoint()?;

    for profile in [
        "trending", "top", "new", "hot", "best", "rising", "shuffle", "gravity",
    ] {
        time_feed(&db, &format!("`{profile}`"), |_| Retrieve::profile(profile))?;
    }
    time_feed(&db, "`top` of 24h", |_| {
        Retrieve::profile("top").window(Window::Day)
    })?;
    filters(&db)?;
    time_feed(&db, "Three-term blend", |_| Retrieve::profile("blend"))?;
    time_feed(&db, "`following`, 500 creators", |run| {
        Retrieve::profile("following").user(run % FOLLOWERS)
    })?;
    time_feed(&db, "`trending`, 1 a creator, discounted", |_| {
        Retrieve::profile("trending")
            .max_per_creator(1)
            .creator_discount(true)
    })?;
    reads_beside_a_writer(&db)
}

fn filters(db: &Db) -> Outcome {
    time_filter(db, "Keyword filter that keeps 1%", |run| {
        format!("category = {}", run % 100)
    })?;
    let hundredth =
        |run: usize| format!("quality >= 0.{0:02} and quality < 0.{0:02}999", run % 100);
    time_filter(db, "Numeric range that keeps 1%", hundredth)?;
    // A value that no item has makes each filter a new one, which no top-k cache serves.
    time_filter(db, "The keyword filter, never repeated", |run| {
        format!("category in [{}, \"x{run}\"]", run % 100)
    })?;
    time_filter(db, "The numeric range, never repeated", |run| {
        format!("{}{run}1", hundredth(run))
    })?;
    time_filter(db, "`trending`, with no top-k cache", |_| {
        "has(id)".to_owned()
    })?;
    time_filter(db, "The newest 1%", |_| "age < 31h".to_owned())
}

/// Reads the busiest items, whose every minute has a bucket.
fn reads_beside_a_writer(db: &Db) -> Outcome {
    let busiest = db.retrieve(Retrieve::profile("top").limit(100))?.items;
    let readings: Vec<_> = busiest.iter().map(|hit| db.readings(&hit.id)).collect();
    let nanos_each = |read: &dyn Fn(&Readings<'_>) -> ebbdb::Result<f64>| -> Outcome<f64> {
        let read_all = |_| Ok(readings.iter().map(read).sum::<ebbdb::Result<f64>>()?);
        let micros = Timings::of(20_000, read_all)?.median();
        Ok(micros * NANOS_PER_MICRO / readings.len() as f64)
    };
    let view_all = || db.signal_batch(busiest.iter().map(|hit| Signal::new("view", &hit.id)));

    let stop = AtomicBool::new(false);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            while !stop.load(Ordering::Relaxed) && view_all().is_ok() {
                std::hint::spin_loop();
            }
        });
        let score = nanos_each(&|item| item.decayed_score("view", DAY));
        let count = nanos_each(&|item| item.count("view", Window::Hour).map(|count| count as f64));
        stop.store(true, Ordering::Relaxed);
        row(
            "`Readings::decayed_score` beside a writer",
            format_args!("{:.0} ns", score?),
        );
        row(
            "`Readings::count` of 1h beside a writer",
            format_args!("{:.0} ns", count?),
        );
        Ok(())
    })
}

pub(crate) fn personal() -> Outcome {
    heading("1M items, 100K users, 10M Zipf events");
    let directory = scratch()?;
    let db = Db::open(directory.path())?;
    put_catalogue(&db, ITEMS)?;
    // The writer keeps up the feed's columns from here on, as it would in an application.
    db.retrieve(Retrieve::profile("for_you"))?;
    let rate = ingest(&db, &zipf_events(EVENTS), Senders::Users)?;
    row("Signals with users, until learned from", per_second(rate));
    db.checkpoint()?;

    time_feed(&db, "`for_you`", |run| {
        Retrieve::profile("for_you").user(run * 47)
    })?;
    let popular = db.retrieve(Retrieve::profile("top").limit(1000))?.items;
    time_feed(&db, "`related`", |run| {
        Retrieve::profile("related").item(&popular[run % popular.len()].id)
    })?;
    let retracting = Timings::of(200, |run| {
        db.signal(Signal::new("like", run).user(run))?;
        Ok(db.retract("like", run, run)?)
    })?;
    row(
        "`retract`",
        format_args!("{retracting}, with the like before it"),
    );
    let megabytes = db.stats().memory.total() as f64 / 1e6;
    row("Memory", format_args!("{megabytes:.0} MB"));
    let erasing = seconds(|| Ok(db.erase_user(7)?))?;
    row("`erase_user`", format_args!("{erasing:.1} s"));
    row(
        "Processor time while idle",
        format_args!("{:.3}% of a core", 100.0 * idle_share()),
    );
    Ok(())
}

/// The share of one core that this process uses once its background work has ended.
fn idle_share() -> f64 {
    const SETTLING: Duration = Duration::from_secs(5);
    const MEASURED: Duration = Duration::from_secs(10);
    std::thread::sleep(SETTLING);
    let before = processor_nanos();
    std::thread::sleep(MEASURED);
    (processor_nanos() - before) / MEASURED.as_nanos() as f64
}

/// How long this process's threads have run. It is zero off Linux.
fn processor_nanos() -> f64 {
    let of_task = |task: std::fs::DirEntry| -> Option<f64> {
        let statistics = std::fs::read_to_string(task.path().join("schedstat")).ok()?;
        statistics.split(' ').next()?.parse().ok()
    };
    let tasks = std::fs::read_dir("/proc/self/task").into_iter().flatten();
    tasks.filter_map(|task| of_task(task.ok()?)).sum()
}
