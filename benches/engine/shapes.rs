//! Every profile under every sort of filter, cap and user, on the application's database. A query's
//! values seldom repeat, and its time is given in plain scans of a million numbers.

use crate::scans::{Shape, measure, report, scan_time};
use crate::support::application::{SPAN, prepare, send_all};
use crate::support::*;
use ebbdb::{Batch, Db, Edge, Filter, Profile, Retrieve, Search, Signal, Window};
use fastrand::Rng;
use std::time::{Duration, Instant};

const PROFILES: [&str; 10] = [
    "trending",
    "top",
    "top of 24h",
    "hot",
    "new",
    "shuffle",
    "following",
    "gravity",
    "for_you",
    "related",
];
/// They have seen the 20,000 most popular items, and follow 5,000 creators.
pub(crate) const HEAVY_USER: &str = "heavy";

/// Each of these has its name, and then a function that makes it.
pub(crate) type FilterShape = (&'static str, fn(&mut Rng) -> String);
pub(crate) type OptionShape<Q> = (&'static str, fn(Q) -> Q);

pub(crate) const FILTERS: [FilterShape; 10] = [
    ("a tag", |rng| format!("tags = \"t{}\"", zipf(rng, 2000))),
    ("three fields", |rng| {
        let lowest = rng.u32(..800);
        let keywords = format!(
            "tags = \"t{}\" and language = \"l{}\"",
            zipf(rng, 2000),
            zipf(rng, 20)
        );
        format!(
            "{keywords} and price >= {lowest} and price <= {}",
            lowest + 200
        )
    }),
    ("one price", |rng| format!("price = {}", rng.u32(..1000))),
    ("nothing matches", |rng| {
        format!("price = {}.5", rng.u32(..1000))
    }),
    ("most pass", |rng| format!("price > {}", rng.u32(..100))),
    ("a list of prices", |rng| {
        format!("price in {:?}", [(); 30].map(|()| rng.u32(..1000)))
    }),
    ("a negation", |rng| {
        format!("not (price > {} or language = \"l0\")", rng.u32(..30))
    }),
    ("the oldest", |rng| format!("age > {}d", rng.u32(350..360))),
    ("few views", |rng| {
        format!("count(view) < {}", rng.u32(1..4))
    }),
    ("many views today", |rng| {
        format!("count(view, 24h) > {}", rng.u32(5..35))
    }),
];

const OPTIONS: [OptionShape<Retrieve>; 7] = [
    ("plain", |query| query),
    ("a heavy user", |query| query.user(HEAVY_USER)),
    ("2 each of 20 languages", |query| {
        query.max_per("language", 2)
    }),
    ("1 for each creator", |query| query.max_per_creator(1)),
    ("1 for each price", |query| query.max_per("price", 1)),
    ("a creator discount", |query| query.creator_discount(true)),
    ("MMR", |query| query.mmr(0.3)),
];

const SEARCHES: [OptionShape<Search>; 4] = [
    ("plain", |query| query),
    ("two facets", |query| query.facet("tags").facet("language")),
    ("ordered by top", |query| query.profile("top")),
    ("2 each of 20 languages", |query| {
        query.max_per("language", 2)
    }),
];

fn feed(profile: &str, rng: &mut Rng) -> Retrieve {
    let query = match profile {
        "top of 24h" => Retrieve::profile("top").window(Window::Day),
        "shuffle" => Retrieve::profile(profile).seed(rng.u64(..)),
        "related" => Retrieve::profile(profile).item(scattered(zipf(rng, ITEMS).into(), ITEMS)),
        _ => Retrieve::profile(profile),
    };
    let query = query.user(rng.u32(..USERS)).unseen().limit(PAGE);
    if profile == "following" {
        query.user(HEAVY_USER)
    } else {
        query
    }
}

pub(crate) fn search(rng: &mut Rng) -> Search {
    Search::text(format!("w{} w{}", zipf(rng, 50_000), zipf(rng, 50_000))).limit(PAGE)
}

fn feed_shapes(db: &Db, profile: &str) -> Outcome<Vec<Shape>> {
    let mut shapes = Vec::new();
    for (name, option) in OPTIONS {
        shapes.push(measure(name, |rng| {
            Ok(db.retrieve(option(feed(profile, rng)))?)
        })?);
    }
    for (name, filter) in FILTERS {
        shapes.push(measure(name, |rng| {
            let filter = Filter::parse(&filter(rng))?;
            Ok(db.retrieve(feed(profile, rng).filter(filter))?)
        })?);
    }
    Ok(shapes)
}

fn search_shapes(db: &Db) -> Outcome<Vec<Shape>> {
    let mut shapes = Vec::new();
    for (name, option) in SEARCHES {
        shapes.push(measure(name, |rng| Ok(db.search(option(search(rng)))?))?);
    }
    for (name, filter) in FILTERS {
        shapes.push(measure(name, |rng| {
            let filter = Filter::parse(&filter(rng))?;
            Ok(db.search(search(rng).filter(filter))?)
        })?);
    }
    Ok(shapes)
}

/// Caps on a field that the score follows, so that the best items all share a few values.
fn crowded_shapes(db: &Db) -> Outcome<Vec<Shape>> {
    let mut shapes = Vec::new();
    for most in [1, 3, 10] {
        shapes.push(measure(&format!("{most} for each price"), |rng| {
            Ok(db.retrieve(feed("cheapest", rng).max_per("price", most))?)
        })?);
    }
    shapes.push(measure("1 for each price, with MMR", |rng| {
        Ok(db.retrieve(feed("cheapest", rng).max_per("price", 1).mmr(0.3))?)
    })?);
    Ok(shapes)
}

/// The length of the cursor after some numbers of pages.
fn cursor_lengths(db: &Db, profile: &str) -> Outcome {
    let mut query = Retrieve::profile(profile).limit(PAGE);
    let mut lengths = Vec::new();
    for pages in 1..=100 {
        let cursor = db.retrieve(query.clone())?.cursor.ok_or("the feed ended")?;
        if [1, 10, 100].contains(&pages) {
            lengths.push(cursor.len().to_string());
        }
        query = query.cursor(cursor);
    }
    row(profile, lengths.join("; "));
    Ok(())
}

/// The rate of a feed on one thread, and on two. They take turns, since the machine's speed drifts.
fn threads(db: &Db, name: &str, query: impl Fn(&mut Rng) -> Retrieve + Sync) -> Outcome {
    const ROUNDS: u32 = 5;
    const LENGTH: Duration = Duration::from_millis(400);
    let rate = |thread: u64| {
        let mut rng = Rng::with_seed(thread);
        let started = Instant::now();
        let mut queries = 0.0;
        while started.elapsed() < LENGTH {
            db.retrieve(query(&mut rng))?;
            queries += 1.0;
        }
        Ok(queries / started.elapsed().as_secs_f64() / f64::from(ROUNDS))
    };
    let mut one = 0.0;
    let mut two = 0.0;
    for _ in 0..ROUNDS {
        one += in_threads(1, rate)?;
        two += in_threads(2, rate)?;
    }
    row(
        name,
        format_args!(
            "{}; {} ({:.2} times)",
            per_second(one),
            per_second(two),
            two / one
        ),
    );
    Ok(())
}

pub(crate) fn fill(db: &Db) -> Outcome {
    let start = db.now() - SPAN;
    prepare(db, start)?;
    send_all(db, start)?;
    let mut batch = Batch::new();
    for rank in 0..20_000 {
        batch.signal(Signal::new("view", scattered(rank, ITEMS)).user(HEAVY_USER));
    }
    for creator in 0..5000 {
        batch.add_edge(Edge::follow(HEAVY_USER, format!("c{}", 3 * creator)));
    }
    db.write(&batch)?;
    db.define_profile(Profile::new(
        "gravity",
        "gravity(count(like) - count(dislike))",
    ))?;
    db.define_profile(Profile::new("cheapest", "0 - price"))?;
    db.flush()?;
    Ok(db.checkpoint()?)
}

pub(crate) fn run() -> Outcome {
    let directory = scratch()?;
    let db = Db::builder(directory.path()).load_shedding(false).open()?;
    fill(&db)?;
    heading("The best, the median and the worst shape");
    row("One scan", format_args!("{:.0} µs", scan_time()?));
    for profile in PROFILES {
        report(profile, feed_shapes(&db, profile)?);
    }
    report("cheapest", crowded_shapes(&db)?);
    report("search", search_shapes(&db)?);

    heading("A cursor's characters after 1, 10 and 100 pages");
    cursor_lengths(&db, "trending")?;
    cursor_lengths(&db, "new")?;

    heading("Queries on one thread, and on two");
    threads(&db, "`trending`", |_| {
        Retrieve::profile("trending").limit(PAGE)
    })?;
    threads(&db, "`trending`, for a user and with a tag", |rng| {
        let tag = format!("t{}", zipf(rng, 2000));
        feed("trending", rng).filter(Filter::field("tags").is(tag))
    })?;
    threads(&db, "`for_you`", |rng| feed("for_you", rng))
}
