//! `demo`: a small music site, a week of its traffic, and three things that ebbdb does with it.

use crate::output::{self, bold};
use crate::{page, session};
use anyhow::{Result, ensure};
use ebbdb::{Db, Item, Page, Retrieve, Search, Signal, Timestamp};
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
/// The places in [`SUBJECTS`] of those that get traffic, the most popular first. Nobody has found
/// the two live recordings yet.
const FOUND_SUBJECTS: [usize; 8] = [0, 1, 4, 5, 6, 7, 8, 9];
const LISTENERS: u64 = 400;
/// Each listener comes on this many days, and plays this many articles on each.
const VISITS: u64 = 3;
const PLAYS_PER_VISIT: u64 = 2;
const HOURS_BETWEEN_VISITS: u64 = 50;
/// One play in this many is of any genre, and the rest are of the listener's own.
const WANDERS_ONCE_IN: usize = 10;
/// Every article is at least this old, and so older than the traffic.
const ARTICLE_AGE_HOURS: u32 = 200;

/// What a random number is for. The same listener, play and purpose always give the same number.
#[derive(Clone, Copy)]
enum Purpose {
    Wandering,
    Genre,
    Subject,
    OtherSubject,
    Hour,
}

fn draw(listener: u64, play: u64, purpose: Purpose, below: usize) -> u64 {
    let seed = [listener, play, purpose as u64].map(u64::to_le_bytes);
    xxhash_rust::xxh3::xxh3_64(seed.as_flattened()) % below as u64
}

fn id(genre: usize, subject: usize) -> String {
    format!("{}-{}", GENRES[genre], subject + 1)
}

fn put_catalogue(db: &Db) -> Result<()> {
    let mut items = Vec::new();
    for (genre, genre_name) in GENRES.into_iter().enumerate() {
        for (subject, subject_name) in SUBJECTS.into_iter().enumerate() {
            let age = HOUR * (ARTICLE_AGE_HOURS + subject as u32);
            let item = Item::new(id(genre, subject))
                .title(format!("{subject_name}: {genre_name}"))
                .creator(format!("{genre_name}-desk"))
                .tags([genre_name])
                .created_at(db.now() - age);
            items.push(item);
        }
    }
    Ok(db.put_items(items)?)
}

/// One play of one listener.
fn view(listener: u64, play: u64, now: Timestamp) -> Signal {
    let wanders = draw(listener, play, Purpose::Wandering, WANDERS_ONCE_IN) == 0;
    let genre = if wanders {
        draw(listener, play, Purpose::Genre, GENRES.len())
    } else {
        listener % GENRES.len() as u64
    };
    // The lesser of two draws favours the first subjects.
    let pick = |purpose: Purpose| draw(listener, play, purpose, FOUND_SUBJECTS.len());
    let subject = FOUND_SUBJECTS[pick(Purpose::Subject).min(pick(Purpose::OtherSubject)) as usize];

    // A listener's last visit was from 2 to 41 hours ago, and plays are a minute apart.
    let last_visit_hours = 2 + draw(listener, 0, Purpose::Hour, 40);
    let later_visits = VISITS - 1 - play / PLAYS_PER_VISIT;
    let hours_ago = last_visit_hours + HOURS_BETWEEN_VISITS * later_visits;
    let ago = Duration::from_hours(hours_ago) - Duration::from_mins(play);
    Signal::new("view", id(genre as usize, subject))
        .user(format!("listener-{listener}"))
        .at(now - ago)
}

/// Records the week's views, and says how many there were.
fn send_traffic(db: &Db) -> Result<usize> {
    let now = db.now();
    let mut signals = Vec::new();
    for listener in 0..LISTENERS {
        for play in 0..VISITS * PLAYS_PER_VISIT {
            signals.push(view(listener, play, now));
        }
    }
    signals.sort_by_key(|signal| signal.time);
    Ok(db.signal_batch(&signals)?.applied)
}

fn show(caption: &str, page: &Page) -> Result<()> {
    output::line(format_args!("\n{caption}"))?;
    Ok(page::table(&page.items, &[]).print()?)
}

fn heading(text: &str) -> Result<()> {
    Ok(output::line(format_args!("\n{}", bold(text)))?)
}

fn show_a_new_trend(db: &Db) -> Result<()> {
    heading("1. One trend overtakes another")?;
    let trending = || db.retrieve(Retrieve::profile("trending").limit(3));
    show("Trending now:", &trending()?)?;
    // Every fourth listener, from the third on, likes folk.
    let fans = (2..).step_by(GENRES.len()).take(60);
    let shares =
        fans.map(|fan: u64| Signal::new("share", "folk-5").user(format!("listener-{fan}")));
    db.signal_batch(shares)?;
    show(
        "Sixty listeners share folk-5. The very next query:",
        &trending()?,
    )
}

fn show_personal_feeds(db: &Db) -> Result<()> {
    heading("2. Two users, two feeds")?;
    let likes = [
        ("ana", "jazz-1"),
        ("ana", "jazz-2"),
        ("bo", "techno-1"),
        ("bo", "techno-2"),
    ];
    db.signal_batch(likes.map(|(user, item)| Signal::new("like", item).user(user)))?;
    db.flush()?;
    for (user, genre) in [("ana", "jazz"), ("bo", "techno")] {
        let caption = format!("{user} is new, and has liked two {genre} articles. for_you:");
        let feed = db.retrieve(Retrieve::profile("for_you").user(user).limit(3))?;
        show(&caption, &feed)?;
    }
    Ok(())
}

fn show_a_reordered_search(db: &Db) -> Result<()> {
    heading("3. A like reorders a search")?;
    let search = || db.search(Search::text("live opera").limit(3));
    let before = search()?;
    show("Searching for: live opera", &before)?;
    let second = before.items.get(1).map_or("opera-4", |hit| hit.id.as_str());
    db.signal(Signal::new("like", second).user("cy"))?;
    show(&format!("cy likes {second}. The same search:"), &search()?)
}

/// Runs the demo in the directory `keep`, or else in a temporary one.
pub(crate) fn run(keep: Option<&Path>) -> Result<()> {
    let path = match keep {
        Some(path) => path.to_owned(),
        None => session::scratch()?,
    };
    let db = session::create(&path)?;
    ensure!(
        db.stats().items == 0,
        "{} already holds data; give the demo a new directory",
        path.display()
    );
    put_catalogue(&db)?;
    let plays = send_traffic(&db)?;
    db.flush()?;
    output::line(format_args!(
        "A made-up music site: {} articles, and {} views by {LISTENERS} listeners this week.",
        db.stats().items,
        output::count(plays as u64)
    ))?;

    show_a_new_trend(&db)?;
    show_personal_feeds(&db)?;
    // A build without the `text` feature refuses every search.
    if db.search(Search::text("")).is_ok() {
        show_a_reordered_search(&db)?;
    }

    let next = match keep {
        Some(path) => format!(
            "ebb retrieve {} --profile for_you --user ana --explain",
            path.display()
        ),
        None => "ebb demo music.ebb   keeps this sample to try things on".to_owned(),
    };
    Ok(output::line(format_args!(
        "\nEvery signal was on disk before its query ran, and nothing was trained or \
         configured.\nNext: {}",
        output::printable(&next)
    ))?)
}
