//! Memory, opening and query time at one and ten million items, each in a process of its own.

use crate::support::*;
use ebbdb::{Db, Retrieve, Signal};

pub(crate) fn run() -> Outcome {
    heading("One kind of signal, three events an item");
    for items in [ITEMS, 10 * ITEMS] {
        let directory = scratch()?;
        let path = directory.path().to_str().ok_or("the path is not UTF-8")?;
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
    let before = resident("VmRSS");
    let (db, opening) = seconds(|| Ok(Db::open(&arguments[0])?))?;
    if let Some(items) = arguments
        .get(1)
        .map(|items| items.parse::<u32>())
        .transpose()?
    {
        // Every item once, and then twice as many by popularity.
        let each_once = (0..)
            .zip(events(items as usize, (items, USERS), Popularity::Uniform))
            .map(|(item, event)| Event { item, ..event });
        let mut signals = each_once
            .chain(events(2 * items as usize, (items, USERS), Popularity::Zipf))
            .map(|event| Signal::new("view", event.item).at(event.time));
        while db.signal_batch(signals.by_ref().take(BATCH))?.applied > 0 {}
        return Ok(db.shutdown()?);
    }
    let timings = Timings::of(5000, |_| {
        Ok(db.retrieve(Retrieve::profile("trending").limit(50))?)
    })?;
    let stats = db.stats();
    assert_eq!(stats.cold_entries, 0);
    println!(
        "{:.0} resident bytes an item; open {opening:.2} s; trending {:.1} µs",
        (resident("VmRSS") - before) / stats.items as f64,
        timings.median()
    );
    Ok(())
}
