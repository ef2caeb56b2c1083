//! Opening, closing and recovering.

use crate::support::*;
use ebbdb::Db;

const CHECKPOINTED_EVENTS: usize = 3_000_000;
/// Just under the 64 MiB of log at which a checkpoint starts.
const LONGEST_REPLAY_BYTES: u64 = 62 << 20;

pub(crate) fn run() -> Outcome {
    heading("1M items, 100K users, 3M events with users");
    let directory = scratch()?;
    let path = directory.path().to_str().ok_or("the path is not UTF-8")?;
    let unsaved: usize = in_child(&[path])?.trim().parse()?;
    let (db, recovery) = timed(|| Ok(Db::open(path)?))?;
    let thousands = unsaved as f64 / 1e3;
    row(
        "Recovery after a kill",
        format_args!("{recovery:.2} s, for {thousands:.0}K signals after the last checkpoint"),
    );
    assert_eq!(db.stats().signals as usize, CHECKPOINTED_EVENTS + unsaved);

    db.checkpoint()?;
    ingest(&db, &zipf_events(200_000), Senders::Users)?;
    let shutdown = seconds(|| Ok(db.shutdown()?))?;
    row(
        "Shutdown, 200K signals after the last checkpoint",
        format_args!("{shutdown:.2} s"),
    );
    let opening = seconds(|| Ok(Db::open(path)?))?;
    row("Clean open", format_args!("{opening:.2} s"));
    Ok(())
}

/// Dies just before the log has grown enough for another checkpoint, which is the worst case. It
/// prints how many signals that log has.
pub(crate) fn write_and_die(path: &str) -> Outcome {
    let db = Db::open(path)?;
    put_catalogue(&db, ITEMS)?;
    ingest(&db, &zipf_events(CHECKPOINTED_EVENTS), Senders::Users)?;
    db.checkpoint()?;
    let mut more =
        events(10_000_000, USUAL, Popularity::Zipf).map(|event| event.signal(Senders::Users));
    let mut sent = 0;
    while db.stats().checkpoint_lag < LONGEST_REPLAY_BYTES {
        sent += db.signal_batch(more.by_ref().take(BATCH))?.applied;
    }
    println!("{sent}");
    std::process::exit(0);
}
