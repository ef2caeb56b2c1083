//! Latency at a fixed arrival rate, while the other side of the database is busy.

use crate::support::*;
use ebbdb::{Db, Retrieve};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

const TICK: Duration = Duration::from_millis(1);

/// Runs `measure` while another thread calls `load` once for each millisecond.
fn under<T>(
    mut load: impl FnMut(usize) -> Outcome + Send,
    measure: impl FnOnce() -> Outcome<T>,
) -> Outcome<T> {
    let stop = AtomicBool::new(false);
    let start = Instant::now();
    std::thread::scope(|scope| {
        let loading = scope.spawn(|| {
            (0..)
                .take_while(|_| !stop.load(Ordering::Relaxed))
                .try_for_each(|tick| {
                    std::thread::sleep(
                        (start + TICK * tick).saturating_duration_since(Instant::now()),
                    );
                    load(tick as usize)
                })
        });
        let measured = measure();
        stop.store(true, Ordering::Relaxed);
        loading
            .join()
            .map_err(|_| "the load panicked")?
            .and(measured)
    })
}

pub(crate) fn run(db: &Db, events: &[Event]) -> Outcome {
    let query = |_: usize| {
        Ok(db
            .retrieve(Retrieve::profile("trending").limit(50))
            .map(drop)?)
    };
    let signal = |number: usize| {
        Event {
            time: db.now(),
            ..events[number % events.len()]
        }
        .signal(false)
    };
    let submits = under(
        |_| (0..5).try_for_each(query),
        || {
            Timings::at_rate(100_000.0, Duration::from_secs(5), |number| {
                Ok(db.submit(signal(number)).map(drop)?)
            })
        },
    )?;
    row("`submit()` at 100K/s, under 5K queries/s", submits);

    db.checkpoint()?;
    let idle = Timings::at_rate(5000.0, Duration::from_secs(10), query)?;
    let before = db.stats();
    let mut batch = ebbdb::Batch::new();
    let signals = |tick: usize| {
        batch.clear();
        for number in tick * 200..(tick + 1) * 200 {
            batch.signal(signal(number));
        }
        Ok(db.submit_batch(&batch).map(drop)?)
    };
    let busy = under(signals, || {
        Timings::at_rate(5000.0, Duration::from_secs(70), query)
    })?;
    let after = db.stats();
    let ratio = busy.at(0.99) / idle.at(0.99);
    row("Trending at 5K/s, idle", idle);
    row(
        &format!(
            "The same, under {} signals and {} checkpoints",
            per_second((after.signals - before.signals) as f64 / 70.0),
            after.checkpoints - before.checkpoints
        ),
        format_args!("{busy} ({ratio:.1}× idle)"),
    );
    Ok(())
}
