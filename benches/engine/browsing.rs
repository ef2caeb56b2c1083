//! What an application asks around its feeds, on the application's database: totals, facets, groups,
//! histories and followers, and then updates, merges and purges.

use crate::scans::{Shape, measure, measure_call, report, scan_time};
use crate::shapes::{self, FILTERS, HEAVY_USER, OptionShape};
use crate::stalls;
use crate::support::*;
use ebbdb::{Batch, Db, Edge, Filter, History, Page, Profile, Retrieve, Signal, Update, Window};
use fastrand::Rng;

/// Every user follows them.
const STAR: &str = "c1";

const COUNTS: [OptionShape<Retrieve>; 7] = [
    ("A total", Retrieve::total),
    ("A facet of 20 languages", |query| query.facet("language")),
    ("A facet of 2,000 tags", |query| query.facet("tags")),
    ("A facet of 50,000 creators", |query| query.facet("creator")),
    ("A facet of prices", |query| query.facet("price")),
    ("A facet of dates", |query| query.facet("created_at")),
    ("A facet that ignores its own filter", |query| {
        query.facet_ignoring_own_filter("price")
    }),
];

const GROUPS: [(&str, &str, Option<Window>); 6] = [
    ("tags", "trending", None),
    ("creator", "trending", None),
    ("tags", "top", None),
    ("tags", "top", Some(Window::Day)),
    ("creator", "top", Some(Window::Week)),
    ("tags", "gravity", None),
];

/// Measures a query with no filter, for the heavy user, and under each sort of filter.
fn under_each_filter<T>(
    ask: impl Fn(&mut Rng, &str, Option<Filter>) -> ebbdb::Result<Page<T>>,
) -> Outcome<Vec<Shape>> {
    let as_anyone = |rng: &mut Rng, filter| {
        let user = rng.u32(..USERS).to_string();
        Ok(ask(rng, &user, filter)?)
    };
    let mut shapes = vec![
        measure("plain", |rng| as_anyone(rng, None))?,
        measure("a heavy user", |rng| Ok(ask(rng, HEAVY_USER, None)?))?,
    ];
    for (name, filter) in FILTERS {
        shapes.push(measure(name, |rng| {
            let filter = Filter::parse(&filter(rng))?;
            as_anyone(rng, Some(filter))
        })?);
    }
    Ok(shapes)
}

fn report_feed(db: &Db, title: &str, query: impl Fn(&mut Rng) -> Retrieve) -> Outcome {
    let shapes = under_each_filter(|rng, user, filter| {
        let query = query(rng).user(user).limit(PAGE);
        db.retrieve(filter.into_iter().fold(query, Retrieve::filter))
    })?;
    report(title, shapes);
    Ok(())
}

fn feeds(db: &Db) -> Outcome {
    let trending = || Retrieve::profile("trending");
    for (title, count) in COUNTS {
        report_feed(db, title, |_| count(trending().unseen()))?;
    }
    for (field, profile, window) in GROUPS {
        let of_window = window.map(|window| format!(" of {window}"));
        let title = format!(
            "Groups of `{field}` by {profile}{}",
            of_window.unwrap_or_default()
        );
        let query = Retrieve::profile(profile).group_by(field);
        let query = window.into_iter().fold(query, Retrieve::window);
        report_feed(db, &title, |_| query.clone())?;
    }
    report_feed(db, "Within what the user has viewed", |_| {
        trending().with_signal("view")
    })?;
    report_feed(db, "With four fields", |_| {
        trending()
            .unseen()
            .fields(["title", "price", "tags", "creator"])
    })?;
    report_feed(db, "A formula with `if` and `param`", |rng| {
        Retrieve::profile("boosted").param("boost", 1.0 + rng.f64())
    })
}

fn lists(db: &Db) -> Outcome {
    let searches = under_each_filter(|rng, user, filter| {
        let query = shapes::search(rng).user(user).total();
        db.search(filter.into_iter().fold(query, ebbdb::Search::filter))
    })?;
    report("A search with its total", searches);
    let histories = under_each_filter(|_, user, filter| {
        let query = History::of(user).limit(PAGE);
        db.history(filter.into_iter().fold(query, History::filter))
    })?;
    report("A history", histories);

    let followers = |creator: &str| Ok(db.followers(creator, PAGE, None)?);
    let shapes = vec![
        measure("few", |rng| followers(&format!("c{}", rng.u32(..15_000))))?,
        measure("100,000", |_| followers(STAR))?,
    ];
    report("Followers", shapes);
    let liked = measure_call("any user", |rng| {
        let page = [(); PAGE].map(|()| scattered(zipf(rng, ITEMS).into(), ITEMS));
        Ok(db.has_signals("like", page, rng.u32(..USERS))?.len() == PAGE)
    })?;
    report("Which of a page's items are liked", vec![liked]);
    Ok(())
}

fn reads(db: &Db) -> Outcome {
    let boosted = "decayed(view, 24h) * if(price < 100, param(boost, 2), 1)";
    db.define_profile(Profile::new("boosted", boosted))?;
    let mut batch = Batch::new();
    for user in 0..USERS {
        batch.add_edge(Edge::follow(user, STAR));
    }
    db.write(&batch)?;
    db.checkpoint()?;

    heading("The best, the median and the worst shape");
    row("One scan", format_args!("{:.0} µs", scan_time()?));
    feeds(db)?;
    lists(db)
}

/// Every index that [`reads`] has made is kept up meanwhile.
fn updates(db: &Db) -> Outcome {
    let mut rng = Rng::with_seed(3);
    let took = seconds(|| {
        for _ in 0..ITEMS as usize / BATCH {
            let mut batch = Batch::new();
            for _ in 0..BATCH {
                let update = Update::new(rng.u32(..ITEMS)).set("price", rng.u32(..1000));
                batch.update_item(update.set("stock", rng.u32(..50)));
            }
            db.write(&batch)?;
        }
        Ok(db.flush()?)
    })?;
    row(
        "Updates of a price and a stock",
        per_second(f64::from(ITEMS) / took),
    );
    Ok(())
}

/// Puts off the publication of the most popular tenth of the items.
fn unpublished(db: &Db) -> Outcome {
    let mut batch = Batch::new();
    for rank in 0..ITEMS / 10 {
        let update = Update::new(scattered(rank.into(), ITEMS));
        batch.update_item(update.set("publish_at", db.now() + DAY * (1 + rank % 30)));
    }
    db.write(&batch)?;
    db.checkpoint()?;
    heading("With the top 100,000 items yet to be published");
    for profile in ["new", "trending", "for_you"] {
        report_feed(db, profile, |_| Retrieve::profile(profile).unseen())?;
    }
    Ok(())
}

/// Sends a million views by one user.
fn flood(db: &Db, user: &str, mut item: impl FnMut() -> u32) -> Outcome {
    for _ in 0..1_000_000 / BATCH {
        db.signal_batch((0..BATCH).map(|_| Signal::new("view", item()).user(user)))?;
    }
    db.flush()?;
    Ok(db.checkpoint()?)
}

fn handovers(db: &Db) -> Outcome {
    let logins = Timings::of(1000, |run| Ok(db.merge_users(run + 10_000, run + 20_000)?))?;
    row("Merging a user of 50 signals", logins);
    stalls::measure(db, "Merging a user of 20,000 signals", || {
        db.merge_users(HEAVY_USER, 1)
    })?;
    let mut rng = Rng::with_seed(4);
    flood(db, "crawler", || {
        scattered(zipf(&mut rng, ITEMS).into(), ITEMS)
    })?;
    stalls::measure(db, "Merging a user of 1M signals", || {
        db.merge_users("crawler", 2)
    })?;
    stalls::measure(db, "Purging them", || db.write(Batch::new().purge_user(2)))?;
    flood(db, "spammer", || scattered(0, ITEMS))?;
    stalls::measure(db, "Purging 1M views of the top item", || {
        db.write(Batch::new().purge_user("spammer"))
    })
}

fn writes(db: &Db) -> Outcome {
    heading("Updates, merges and purges");
    updates(db)?;
    db.checkpoint()?;
    handovers(db)?;
    unpublished(db)
}

pub(crate) fn run() -> Outcome {
    let directory = scratch()?;
    let db = Db::builder(directory.path()).load_shedding(false).open()?;
    shapes::fill(&db)?;
    reads(&db)?;
    writes(&db)
}
