//! `demo`: a small music site, and three things that ebbdb does with it.

#[cfg(feature = "serve")]
mod live;
mod sample;

use crate::args::Demo;
use crate::output::{self, bold};
use crate::{page, session};
use anyhow::{Result, ensure};
use ebbdb::{Db, Page, Retrieve, Search, Signal};
use sample::{GENRES, LISTENERS};
use std::path::Path;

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
    for (user, genre) in sample::add_newcomers(db)? {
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

/// The sample must never be mixed into real data.
fn check_empty(db: &Db, path: &Path) -> Result<()> {
    let stats = db.stats();
    ensure!(
        stats.items == 0 && stats.users == 0,
        "{} already holds data; give the demo a new directory",
        path.display()
    );
    Ok(())
}

/// Runs the demo in the directory that is given, or else in a temporary one.
pub(crate) fn run(args: &Demo) -> Result<()> {
    let keep = args.db.as_deref();
    let path = match keep {
        Some(path) => path.to_owned(),
        None => session::scratch()?,
    };
    #[cfg(feature = "serve")]
    if args.serve {
        return live::run(&path, &args.listen);
    }
    let db = session::create(&path)?;
    check_empty(&db, &path)?;
    sample::put_catalogue(&db)?;
    let plays = sample::send_traffic(&db)?;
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
