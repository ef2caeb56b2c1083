//! `demo`: a small music site, a week of its traffic, and three things that ebbdb does with it.

use crate::output::{self, bold};
use crate::{query, session};
use anyhow::{Result, ensure};
use ebbdb::{Db, Item, Page, Retrieve, Search, Signal};
use std::path::Path;
use std::time::Duration;

const HOUR: Duration = Duration::from_secs(3600);
const GENRES: [&str; 4] = ["jazz", "techno", "folk", "opera"];
const SUBJECTS: [&str; 10] = [
    "Ten records to start with",
    "A night at the festival",
    "Live at the harbour",
    "Live at the library",
    "The lost tapes",
    "How the sound is made",
    "New this month",
    "A short history",
    "Five minutes on rhythm",
    "From the archive",
];
const LISTENERS: u64 = 400;

fn id(genre: usize, subject: usize) -> String {
    format!("{}-{}", GENRES[genre], subject + 1)
}

fn catalogue(db: &Db) -> Result<()> {
    let item = |(genre, subject): (usize, usize)| {
        Item::new(id(genre, subject))
            .title(format!("{}: {}", SUBJECTS[subject], GENRES[genre]))
            .creator(format!("{}-desk", GENRES[genre]))
            .tags([GENRES[genre]])
            .created_at(db.now() - HOUR * (200 + subject as u32))
    };
    Ok(db.put_items(
        (0..GENRES.len())
            .flat_map(|genre| (0..SUBJECTS.len()).map(move |subject| (genre, subject)))
            .map(item),
    )?)
}

/// Each listener comes back on three days, mostly for one genre. Nobody has found the two live
/// recordings yet.
fn traffic(db: &Db) -> Result<usize> {
    let now = db.now();
    let mut signals = Vec::new();
    let draw = |seed: [u64; 3], below: u64| {
        xxhash_rust::xxh3::xxh3_64(seed.map(u64::to_le_bytes).as_flattened()) % below
    };
    for (listener, play) in
        (0..LISTENERS).flat_map(|listener| (0..6).map(move |play| (listener, play)))
    {
        let genre = if draw([listener, play, 0], 10) == 0 {
            draw([listener, play, 1], 4)
        } else {
            listener % 4
        };
        let subject = [0, 1, 4, 5, 6, 7, 8, 9]
            [draw([listener, play, 2], 8).min(draw([listener, play, 3], 8)) as usize];
        let ago = HOUR * (2 + 50 * (2 - play as u32 / 2) + draw([listener, 0, 4], 40) as u32)
            - Duration::from_secs(60 * play);
        signals.push(
            Signal::new("view", id(genre as usize, subject))
                .user(format!("listener-{listener}"))
                .at(now - ago),
        );
    }
    signals.sort_by_key(|signal| signal.time);
    Ok(db.signal_batch(&signals)?.applied)
}

fn show(caption: &str, page: &Page) -> Result<()> {
    output::line(format_args!("\n{caption}"))?;
    Ok(query::table(&page.items).print()?)
}

fn heading(text: &str) -> Result<()> {
    Ok(output::line(format_args!("\n{}", bold(text)))?)
}

pub(crate) fn run(keep: Option<&Path>) -> Result<()> {
    let path = keep.map_or_else(session::scratch, |path| Ok(path.to_owned()))?;
    let db = session::create(&path)?;
    ensure!(
        db.stats().items == 0,
        "{} already holds data; give the demo a new directory",
        path.display()
    );
    catalogue(&db)?;
    let plays = traffic(&db)?;
    db.flush()?;
    output::line(format_args!(
        "A made-up music site: {} articles, and {} views by {LISTENERS} listeners this week.",
        db.stats().items,
        output::count(plays as u64)
    ))?;

    heading("1. One trend overtakes another")?;
    let trending = || db.retrieve(Retrieve::profile("trending").limit(3));
    show("Trending now:", &trending()?)?;
    db.signal_batch(
        (0..60).map(|fan| Signal::new("share", "folk-5").user(format!("listener-{}", 4 * fan + 2))),
    )?;
    show(
        "Sixty listeners share folk-5. The very next query:",
        &trending()?,
    )?;

    heading("2. Two users, two feeds")?;
    db.signal_batch(
        [
            ("ana", "jazz-1"),
            ("ana", "jazz-2"),
            ("bo", "techno-1"),
            ("bo", "techno-2"),
        ]
        .map(|(user, item)| Signal::new("like", item).user(user)),
    )?;
    db.flush()?;
    for (user, genre) in [("ana", "jazz"), ("bo", "techno")] {
        show(
            &format!("{user} is new, and has liked two {genre} articles. for_you:"),
            &db.retrieve(Retrieve::profile("for_you").user(user).limit(3))?,
        )?;
    }

    if query::can_search(&db) {
        heading("3. A like reorders a search")?;
        let search = || db.search(Search::text("live opera").limit(3));
        let before = search()?;
        show("Searching for: live opera", &before)?;
        let second = before.items.get(1).map_or("opera-4", |hit| hit.id.as_str());
        db.signal(Signal::new("like", second).user("cy"))?;
        show(&format!("cy likes {second}. The same search:"), &search()?)?;
    }
    let next = keep.map_or_else(
        || "ebb demo music.ebb   keeps this sample to try things on".to_owned(),
        |path| {
            format!(
                "ebb retrieve {} --profile for_you --user ana --explain",
                path.display()
            )
        },
    );
    Ok(output::line(format_args!(
        "\nEvery signal was on disk before its query ran, and nothing was trained or \
         configured.\nNext: {}",
        output::printable(&next)
    ))?)
}
