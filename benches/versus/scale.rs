//! Memory, opening and query time at one and ten million items, each in a process of its own.

use crate::support::*;
use ebbdb::{Db, Retrieve, Signal};

pub(crate) fn run() -> Outcome {
    heading("One kind of signal, three events an item");
    for items in [ITEMS, 10 * ITEMS] {
        let directory = scratch()?;
        let path = as_text(&directory)?;
        in_child(&[path, &items.to_string()])?;
        row(
            &format!("{}M items", items / ITEMS),
            in_child(&[path])?.trim(),
        );
    }
    Ok(())
}

/// With a number of items, makes the database. Without, opens it and measures.
pub(crate) fn child(arguments: &[String]) -> Outcome {
    match arguments {
        [path, items] => make(path, items.parse()?),
        [path] => measure(path),
        _ => Err("give a path, and perhaps a number of items".into()),
    }
}

/// Gives every item one view, and then twice as many by popularity.
fn make(path: &str, items: u32) -> Outcome {
    let db = Db::open(path)?;
    let population = Population {
        items,
        users: USERS,
    };
    let numbered = (0..).zip(events(items as usize, population, Popularity::Uniform));
    let each_once = numbered.map(|(item, event)| Event { item, ..event });
    let by_popularity = events(2 * items as usize, population, Popularity::Zipf);
    let mut signals = each_once
        .chain(by_popularity)
        .map(|event| Signal::new("view", event.item).at(event.time));
    while db.signal_batch(signals.by_ref().take(BATCH))?.applied > 0 {}
    Ok(db.shutdown()?)
}

fn measure(path: &str) -> Outcome {
    let trending = || Retrieve::profile("trending").limit(PAGE);
    let before = resident("VmRSS");
    let (db, opening) = timed(|| Ok(Db::open(path)?))?;
    let first = seconds(|| Ok(db.retrieve(trending())?))?;
    let median = Timings::of(5000, |_| Ok(db.retrieve(trending())?))?.median();
    let stats = db.stats();
    assert_eq!(stats.cold_entries, 0);
    let per_item = (resident("VmRSS") - before) / stats.items as f64;
    println!(
        "{per_item:.0} resident bytes an item; open {opening:.2} s; first query {first:.2} s; trending {median:.1} µs"
    );
    Ok(())
}
