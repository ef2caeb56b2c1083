//! The sample: a small music site, and a week of its traffic.

use anyhow::Result;
use ebbdb::{Db, Item, Signal, Timestamp};
use std::time::Duration;

const HOUR: Duration = Duration::from_secs(3600);
pub(super) const GENRES: [&str; 4] = ["jazz", "techno", "folk", "opera"];
/// Each title, with its text.
pub(super) const SUBJECTS: [(&str, &str); 10] = [
    (
        "Ten records to start with",
        "The albums that our critics would lend to a friend first.",
    ),
    (
        "A night at the festival",
        "Three stages, some rain, and an encore that ran past midnight.",
    ),
    (
        "Live at the harbour",
        "One take, recorded between the cranes and the fishing boats.",
    ),
    (
        "Live at the library",
        "One take, recorded between the shelves after closing time.",
    ),
    (
        "The lost tapes",
        "Forty reels turned up in an attic, and we have heard them all.",
    ),
    (
        "How the sound is made",
        "An engineer takes a famous recording apart, track by track.",
    ),
    (
        "New this month",
        "The releases and the concerts that are worth your evening.",
    ),
    (
        "A short history",
        "Where the music began, and who carried it around the world.",
    ),
    (
        "Five minutes on rhythm",
        "Clap along, and learn to hear where the beat really falls.",
    ),
    (
        "From the archive",
        "An interview from our first year, with notes on what came next.",
    ),
];
/// The places in [`SUBJECTS`] of those that get traffic, the most popular first. Nobody has found
/// the two live recordings yet.
const FOUND_SUBJECTS: [usize; 8] = [0, 1, 4, 5, 6, 7, 8, 9];
pub(super) const LISTENERS: u64 = 400;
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

pub(super) fn id(genre: usize, subject: usize) -> String {
    format!("{}-{}", GENRES[genre], subject + 1)
}

pub(super) fn put_catalogue(db: &Db) -> Result<()> {
    let mut items = Vec::new();
    for (genre, genre_name) in GENRES.into_iter().enumerate() {
        for (subject, (title, text)) in SUBJECTS.into_iter().enumerate() {
            let age = HOUR * (ARTICLE_AGE_HOURS + subject as u32);
            let item = Item::new(id(genre, subject))
                .title(format!("{title}: {genre_name}"))
                .text(text)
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

/// Gives two new users two likes each, and returns each user with their genre.
pub(super) fn add_newcomers(db: &Db) -> Result<[(&'static str, &'static str); 2]> {
    let newcomers = [("ana", "jazz"), ("bo", "techno")];
    let likes = newcomers.iter().flat_map(|(user, genre)| {
        [1, 2].map(|subject| Signal::new("like", format!("{genre}-{subject}")).user(*user))
    });
    db.signal_batch(likes)?;
    db.flush()?;
    Ok(newcomers)
}

/// Records the week's views, and says how many there were.
pub(super) fn send_traffic(db: &Db) -> Result<usize> {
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
