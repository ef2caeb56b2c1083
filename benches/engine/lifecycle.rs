//! Opening, closing and recovering, and a long run under a small budget.

use crate::support::*;
use ebbdb::{Db, Retrieve, Window};

pub(crate) fn run() -> Outcome {
    heading("1M items, 100K users, 3M events with users");
    let directory = scratch()?;
    let path = directory.path().to_str().ok_or("the path is not UTF-8")?;
    let unsaved: f64 = in_child(&[path])?.trim().parse()?;
    let (db, recovery) = seconds(|| Ok(Db::open(path)?))?;
    row(
        "Recovery after a kill",
        format_args!(
            "{recovery:.2} s, for {:.0}K signals after the last checkpoint",
            unsaved / 1e3
        ),
    );
    assert_eq!(db.stats().signals, 3_000_000 + unsaved as u64);
    db.checkpoint()?;
    ingest(
        &db,
        &events(200_000, (ITEMS, USERS), Popularity::Zipf).collect::<Vec<_>>(),
        true,
    )?;
    row(
        "Shutdown, 200K signals after the last checkpoint",
        format_args!("{:.2} s", seconds(|| Ok(db.shutdown()?))?.1),
    );
    row(
        "Clean open",
        format_args!("{:.2} s", seconds(|| Ok(Db::open(path)?))?.1),
    );
    Ok(())
}

/// Dies just before the log has grown enough for another checkpoint, which is the worst case.
pub(crate) fn write_and_die(path: &str) -> Outcome {
    let db = Db::open(path)?;
    put_catalogue(&db, ITEMS)?;
    ingest(
        &db,
        &events(3_000_000, (ITEMS, USERS), Popularity::Zipf).collect::<Vec<_>>(),
        true,
    )?;
    db.checkpoint()?;
    let mut more = events(10_000_000, (ITEMS, USERS), Popularity::Zipf);
    let mut sent = 0;
    while db.stats().checkpoint_lag < 62 << 20 {
        sent += db
            .signal_batch(more.by_ref().take(BATCH).map(|event| event.signal(true)))?
            .applied;
    }
    println!("{sent}");
    std::process::exit(0);
}

/// Runs in a process of its own, whose peak memory is then the database's and a few counters'.
pub(crate) fn soak() -> Outcome {
    const SIZES: (u32, u32) = (5_000_000, 1_000_000);
    const BUDGET: usize = 512 << 20;
    heading("5M items, 1M users, 512 MiB budget");
    let directory = scratch()?;
    let db = Db::builder(directory.path()).memory_budget(BUDGET).open()?;
    put_catalogue(&db, SIZES.0)?;
    // Counts modulo 256, so that the check itself takes little memory. The total is checked in
    // full.
    let mut expected = vec![0_u8; SIZES.0 as usize];
    let mut send = |events: &mut dyn Iterator<Item = Event>, with_users: bool| -> Outcome<f64> {
        let (sent, time) = seconds(|| {
            let batches = std::iter::from_fn(|| {
                Some(events.take(BATCH).collect::<Vec<_>>()).filter(|batch| !batch.is_empty())
            });
            let counted = batches.inspect(|batch| {
                for event in batch {
                    expected[event.item as usize] = expected[event.item as usize].wrapping_add(1);
                }
            });
            let sent = counted
                .map(|batch| {
                    db.signal_batch(batch.iter().map(|event| event.signal(with_users)))
                        .map(|receipt| receipt.applied)
                })
                .sum::<ebbdb::Result<usize>>()?;
            Ok(db.flush().map(|()| sent)?)
        })?;
        Ok(sent as f64 / time)
    };
    let everyone = |(number, event): (u32, Event)| Event {
        item: number,
        user: number % SIZES.1,
        like: false,
        ..event
    };
    send(
        &mut (0..)
            .zip(events(SIZES.0 as usize, SIZES, Popularity::Uniform))
            .map(everyone),
        false,
    )?;
    send(
        &mut (0..)
            .zip(events(SIZES.1 as usize, SIZES, Popularity::Uniform))
            .map(everyone),
        true,
    )?;
    db.retrieve(Retrieve::profile("trending"))?;
    row(
        "Zipf signals",
        per_second(send(
            &mut events(3_000_000, SIZES, Popularity::Zipf),
            false,
        )?),
    );
    row(
        "Zipf signals with users",
        per_second(send(&mut events(1_000_000, SIZES, Popularity::Zipf), true)?),
    );
    row(
        "`trending`",
        Timings::of(20_000, |_| {
            Ok(db.retrieve(Retrieve::profile("trending").limit(50))?)
        })?,
    );
    row(
        "`trending`, unseen, for a user on disk",
        Timings::of(5000, |run| {
            Ok(db.retrieve(
                Retrieve::profile("trending")
                    .user(run * 197)
                    .unseen()
                    .limit(50),
            )?)
        })?,
    );
    row(
        "A count of an item on disk",
        Timings::of(5000, |run| {
            Ok(db.signal_count(run * 997, "view", Window::Day)?)
        })?,
    );

    let count = |item: u32| {
        Outcome::Ok(
            db.signal_count(item, "view", Window::AllTime)?
                + db.signal_count(item, "like", Window::AllTime)?,
        )
    };
    let (total, wrong) = (0..SIZES.0).try_fold((0, 0), |(total, wrong), item| {
        count(item).map(|count| {
            (
                total + count,
                wrong + u32::from(count as u8 != expected[item as usize]),
            )
        })
    })?;
    let stats = db.stats();
    assert_eq!(
        (total, wrong, stats.items, stats.users),
        (10_000_000, 0, SIZES.0.into(), SIZES.1.into())
    );
    row(
        "Counts that are right",
        format_args!(
            "all, with {:.1}M entries on disk and the load {}",
            stats.cold_entries as f64 / 1e6,
            stats.load
        ),
    );
    row(
        "Peak resident memory",
        format_args!(
            "{:.0} MiB, {:.2} times the budget",
            resident("VmHWM") / f64::from(1 << 20),
            resident("VmHWM") / BUDGET as f64
        ),
    );
    Ok(())
}
