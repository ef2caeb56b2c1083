//! Feeds of 50 from a million items.

use crate::support::*;
use ebbdb::{Batch, Db, Edge, Profile, Retrieve, Signal, Window};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

fn time_feed(db: &Db, name: &str, query: impl Fn(usize) -> Retrieve) -> Outcome {
    let (_, first) = seconds(|| Ok(db.retrieve(query(0).limit(50))?))?;
    let full = |run: usize| {
        Ok(Some(db.retrieve(query(run).limit(50))?)
            .filter(|page| page.items.len() == 50 && page.is_complete())
            .ok_or("a page was not full")?)
    };
    row(
        name,
        format_args!("{}; first {:.0} ms", Timings::of(2000, full)?, first * 1e3),
    );
    Ok(())
}

pub(crate) fn ranking() -> Outcome {
    heading("1M items, 10M Zipf events; medians");
    let directory = scratch()?;
    let db = Db::open(directory.path())?;
    row(
        "Items put",
        per_second(f64::from(ITEMS) / seconds(|| put_catalogue(&db, ITEMS))?.1),
    );
    row(
        "Durable signals in batches",
        per_second(ingest(
            &db,
            &events(10_000_000, (ITEMS, USERS), Popularity::Zipf).collect::<Vec<_>>(),
            false,
        )?),
    );
    db.define_profile(Profile::new(
        "blend",
        "decayed(view) + 5 * decayed(like, 7d) + 20 * quality",
    ))?;
    db.define_profile(Profile::new("gravity", "gravity(count(like))"))?;
    let mut follows = Batch::new();
    for edge in 0..20 * 500 {
        follows.add_edge(Edge::follow(edge % 20, format!("c{edge}")));
    }
    db.write(&follows)?;
    db.checkpoint()?;

    let filtered = |text: String| {
        text.parse()
            .into_iter()
            .fold(Retrieve::profile("trending"), Retrieve::filter)
    };
    for profile in [
        "trending", "top", "new", "hot", "best", "rising", "shuffle", "gravity",
    ] {
        time_feed(&db, &format!("`{profile}`"), |_| Retrieve::profile(profile))?;
    }
    time_feed(&db, "`top` of 24h", |_| {
        Retrieve::profile("top").window(Window::Day)
    })?;
    time_feed(&db, "Keyword filter that keeps 1%", |run| {
        filtered(format!("category = {}", run % 100))
    })?;
    time_feed(&db, "Numeric range that keeps 1%", |run| {
        filtered(format!(
            "quality >= 0.{0:02} and quality < 0.{0:02}999",
            run % 100
        ))
    })?;
    // A value that no item has makes each filter a new one, which no top-k cache serves.
    time_feed(&db, "The keyword filter, never repeated", |run| {
        filtered(format!("category in [{}, \"x{run}\"]", run % 100))
    })?;
    time_feed(&db, "The numeric range, never repeated", |run| {
        filtered(format!(
            "quality >= 0.{0:02} and quality < 0.{0:02}999{run}1",
            run % 100
        ))
    })?;
    time_feed(&db, "`trending`, with no top-k cache", |_| {
        filtered("has(id)".to_owned())
    })?;
    time_feed(&db, "The newest 1%", |_| filtered("age < 31h".to_owned()))?;
    time_feed(&db, "Three-term blend", |_| Retrieve::profile("blend"))?;
    time_feed(&db, "`following`, 500 creators", |run| {
        Retrieve::profile("following").user(run % 20)
    })?;
    time_feed(&db, "`trending`, 1 a creator, discounted", |_| {
        Retrieve::profile("trending")
            .max_per_creator(1)
            .creator_discount(true)
    })?;
    reads_beside_a_writer(&db)
}

/// The busiest items, whose every minute has a bucket.
fn reads_beside_a_writer(db: &Db) -> Outcome {
    let busiest = db.retrieve(Retrieve::profile("top").limit(100))?.items;
    let stop = AtomicBool::new(false);
    let readings: Vec<_> = busiest.iter().map(|hit| db.readings(&hit.id)).collect();
    std::thread::scope(|scope| {
        scope.spawn(|| {
            while !stop.load(Ordering::Relaxed)
                && db
                    .signal_batch(busiest.iter().map(|hit| Signal::new("view", &hit.id)))
                    .is_ok()
            {
                std::hint::spin_loop();
            }
        });
        let each = |read: &dyn Fn(&ebbdb::Readings<'_>) -> ebbdb::Result<f64>| {
            Timings::of(20_000, |_| {
                Ok(readings.iter().map(read).sum::<ebbdb::Result<f64>>()?)
            })
        };
        let timings = (
            each(&|item| item.decayed_score("view", DAY)),
            each(&|item| item.count("view", Window::Hour).map(|count| count as f64)),
        );
        stop.store(true, Ordering::Relaxed);
        row(
            "`Readings::decayed_score` beside a writer",
            format_args!("{:.0} ns", timings.0?.median() * 10.0),
        );
        row(
            "`Readings::count` of 1h beside a writer",
            format_args!("{:.0} ns", timings.1?.median() * 10.0),
        );
        Ok(())
    })
}

pub(crate) fn personal() -> Outcome {
    heading("1M items, 100K users, 10M Zipf events");
    let directory = scratch()?;
    let db = Db::open(directory.path())?;
    put_catalogue(&db, ITEMS)?;
    db.retrieve(Retrieve::profile("for_you"))?;
    row(
        "Signals with users, until learned from",
        per_second(ingest(
            &db,
            &events(10_000_000, (ITEMS, USERS), Popularity::Zipf).collect::<Vec<_>>(),
            true,
        )?),
    );
    db.checkpoint()?;
    time_feed(&db, "`for_you`", |run| {
        Retrieve::profile("for_you").user(run * 47)
    })?;
    let popular = db.retrieve(Retrieve::profile("top").limit(1000))?.items;
    time_feed(&db, "`related`", |run| {
        Retrieve::profile("related").item(&popular[run % 1000].id)
    })?;
    row(
        "`retract`",
        Timings::of(200, |run| {
            Ok(db
                .signal(Signal::new("like", run).user(run))
                .and_then(|_| db.retract("like", run, run))?)
        })?
        .to_string()
            + ", with the like before it",
    );
    row(
        "Memory",
        format_args!("{:.0} MB", db.stats().memory.total() as f64 / 1e6),
    );
    row(
        "`erase_user`",
        format_args!("{:.1} s", seconds(|| Ok(db.erase_user(7)?))?.1),
    );

    let ticks = || {
        std::fs::read_dir("/proc/self/task")
            .into_iter()
            .flatten()
            .filter_map(|task| {
                std::fs::read_to_string(task.ok()?.path().join("schedstat"))
                    .ok()?
                    .split(' ')
                    .next()?
                    .parse::<f64>()
                    .ok()
            })
            .sum::<f64>()
    };
    std::thread::sleep(Duration::from_secs(5));
    let before = ticks();
    std::thread::sleep(Duration::from_secs(10));
    row(
        "Processor time while idle",
        format_args!("{:.3}% of a core", (ticks() - before) / 1e8),
    );
    Ok(())
}
