//! Search and suggestions among a million titles, as people type them.

use crate::support::*;
use ebbdb::{Db, Item, Search, Suggest};

const VOCABULARY: u32 = 50_000;
const QUERIES: usize = 1000;
/// The commonest words, as in English.
const STOP_WORDS: [&str; 6] = ["the", "of", "and", "a", "in", "to"];
const CONSONANTS: &str = "bcdfghklllmnnnprrrsssttttvw";
const VOWELS: &str = "aaeeeiioou";

/// A word that can be said. Common ones are short, so many are a slip apart or part of another.
fn word(rank: u32) -> String {
    if let Some(stop_word) = STOP_WORDS.get(rank as usize) {
        return (*stop_word).to_owned();
    }
    let mut rng = seeded_by(rank.into());
    let letters = 2 + rank.ilog(10) as usize + rng.usize(..5);
    let alphabets = [CONSONANTS, VOWELS].into_iter().cycle().take(letters);
    alphabets
        .filter_map(|it| rng.choice(it.bytes()))
        .map(char::from)
        .collect()
}

fn title(item: u32) -> String {
    let mut rng = seeded_by(u64::from(VOCABULARY + item));
    let words: Vec<String> = (0..rng.u32(1..8))
        .map(|_| word(zipf(&mut rng, VOCABULARY)))
        .collect();
    words.join(" ")
}

/// Changes a title into what is typed for it.
type Way = fn(String, &mut fastrand::Rng) -> String;

fn unfinished(mut title: String, rng: &mut fastrand::Rng) -> String {
    title.truncate(rng.usize(1..=title.len()));
    title
}

/// Drops a letter of the longest word, if that has six or more.
fn with_slip(title: String, rng: &mut fastrand::Rng) -> String {
    let longest = title
        .split(' ')
        .max_by_key(|word| word.len())
        .unwrap_or_default();
    if longest.len() < 6 {
        return title;
    }
    let mut slipped = longest.to_owned();
    slipped.remove(rng.usize(1..longest.len() - 1));
    title.replacen(longest, &slipped, 1)
}

pub(crate) fn run() -> Outcome {
    heading("1M titles of 1 to 7 words, top 10");
    let directory = scratch()?;
    let path = directory.path().join("db");
    let db = Db::open(&path)?;
    let items: Vec<Item> = (0..ITEMS)
        .map(|id| Item::new(id).title(title(id)))
        .collect();
    let indexing = seconds(|| {
        for batch in items.chunks(BATCH) {
            db.put_items(batch.to_vec())?;
        }
        Ok(db.flush()?)
    })?;
    row(
        "Items put and indexed",
        per_second(f64::from(ITEMS) / indexing),
    );
    ingest(&db, &zipf_events(1_000_000), Senders::Anonymous)?;
    // Closing waits for the index's merges.
    db.shutdown()?;
    let mut bytes = 0;
    for file in std::fs::read_dir(path.join("text"))? {
        bytes += file?.metadata()?.len();
    }
    row("The text index", megabytes(bytes as f64));

    let db = Db::open(&path)?;
    let first = seconds(|| Ok(db.search(Search::text(title(0))).map(drop)?))?;
    row("The first search", format_args!("{:.0} ms", first * 1e3));
    let ways: [(&str, Way); 3] = [
        ("whole", |title, _| title),
        ("unfinished", unfinished),
        ("with a slip", with_slip),
    ];
    let mut rng = fastrand::Rng::with_seed(7);
    for (name, way) in ways {
        let typed = |_| way(title(rng.u32(..ITEMS)), &mut rng);
        let texts: Vec<String> = (0..QUERIES).map(typed).collect();
        let searching = Timings::of(QUERIES, |run| Ok(db.search(Search::text(&texts[run]))?))?;
        row(&format!("`search`, {name}"), searching);
        let suggesting = Timings::of(QUERIES, |run| Ok(db.suggest(Suggest::prefix(&texts[run]))?))?;
        row(&format!("`suggest`, {name}"), suggesting);
    }
    Ok(())
}
