//! What time does to a database: event ids pile up, and items come and go. Each has a process of
//! its own, and a clock that is moved by hand.

use crate::support::application::unique_id;
use crate::support::*;
use ebbdb::{Batch, Db, Item, ManualClock, Retrieve, Signal, Timestamp};
use std::path::Path;
use std::time::Duration;

const START: Timestamp = Timestamp::from_secs(1_800_000_000);
const MIB: usize = 1 << 20;

pub(crate) fn run() -> Outcome {
    heading("Ageing");
    print_child(&["event-ids"])?;
    print_child(&["turnover"])
}

/// A day's window with 20M ids in it, under a budget of 512 MiB.
pub(crate) fn event_ids() -> Outcome {
    const IDS: u64 = 20_000_000;
    const RETRY_EVERY: usize = 1000;
    let directory = scratch()?;
    let clock = ManualClock::new(START);
    let builder = Db::builder(directory.path()).clock(clock.clone());
    let db = builder.memory_budget(512 * MIB).open()?;
    let signal = |number: u64| Signal::new("view", number % 1000).event_id(unique_id(number));
    let taking = seconds(|| {
        for first in (0..IDS).step_by(BATCH) {
            db.signal_batch((first..first + BATCH as u64).map(signal))?;
            clock.advance(Duration::from_secs(40));
        }
        Ok(())
    })?;
    let retries = (0..IDS).step_by(RETRY_EVERY).map(signal);
    let retrying = seconds(|| Ok(db.signal_batch(retries)?))?;
    assert_eq!(db.stats().signals, IDS);
    row(
        "20M event ids under 512 MiB",
        format_args!(
            "{}; old retries {}; peak {:.0} MiB",
            per_second(IDS as f64 / taking),
            per_second((IDS as usize / RETRY_EVERY) as f64 / retrying),
            resident("VmHWM") / MIB as f64
        ),
    );
    Ok(())
}

fn disk_bytes(path: &Path) -> Outcome<f64> {
    use std::os::unix::fs::MetadataExt;
    if !path.is_dir() {
        // The background may have removed it since it was listed.
        return Ok(path
            .metadata()
            .map_or(0.0, |file| file.blocks() as f64 * 512.0));
    }
    let sizes = std::fs::read_dir(path)?.map(|entry| disk_bytes(&entry?.path()));
    sizes.sum()
}

/// A news site whose stories expire after a day, and are deleted a day later.
pub(crate) fn turnover() -> Outcome {
    const DAILY: u32 = 20_000;
    /// The sizes are compared on these days.
    const DAYS: [u32; 2] = [40, 120];
    let directory = scratch()?;
    let clock = ManualClock::new(START);
    let builder = Db::builder(directory.path()).clock(clock.clone());
    let db = builder
        .retention(3 * DAY)
        .delete_expired_after(DAY)
        .open()?;
    let mut rng = seeded_by(1);
    let mut sizes = Vec::new();
    for day in 1..=DAYS[1] {
        let id = |story: u32| unique_id((day * DAILY + story).into());
        let mut batch = Batch::new();
        for story in 0..DAILY {
            let item = Item::new(id(story)).title(format!("story {}", rng.u32(..1000)));
            batch.put_item(item.creator(rng.u32(..5000)).expires_at(db.now() + DAY));
        }
        for _ in 0..2 * DAILY {
            let reader = format!("u{}", rng.u32(..5000));
            batch.signal(Signal::new("like", id(zipf(&mut rng, DAILY))).user(reader));
        }
        db.write(&batch)?;
        db.retrieve(Retrieve::profile("for_you").user("u1"))?;
        db.flush()?;
        db.compact()?;
        if DAYS.contains(&day) {
            sizes.push([resident("VmRSS"), disk_bytes(directory.path())?]);
        }
        clock.advance(DAY);
    }
    let deleted = f64::from((DAYS[1] - DAYS[0]) * DAILY);
    let [memory, disk] = [0, 1].map(|at| (sizes[1][at] - sizes[0][at]) / deleted);
    row(
        "Left by each deleted item",
        format_args!("{memory:.0} B of memory, {disk:.0} B of disk"),
    );
    Ok(())
}
