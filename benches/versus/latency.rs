//! Latency at a fixed arrival rate, while the other side of the database is busy.

use crate::support::*;
use ebbdb::{Db, Retrieve};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

const TICK: Duration = Duration::from_millis(1);

/// How long queries are timed under writes. It is long enough to take in a periodic checkpoint.
const BUSY: Duration = Duration::from_secs(70);
const SIGNALS_PER_TICK: usize = 200;
const QUERIES_PER_TICK: usize = 5;

/// Runs `measure` while another thread calls `load` once for each millisecond.
fn under<T>(
    mut load: impl FnMut(usize) -> Outcome + Send,
    measure: impl FnOnce() -> Outcome<T>,
) -> Outcome<T> {
    let stop = AtomicBool::new(false);
    let start = Instant::now();
    std::thread::scope(|scope| {
        let loading = scope.spawn(|| {
            let mut tick = 0;
            while !stop.load(Ordering::Relaxed) {
                let due = start + TICK * tick;
                std::thread::sleep(due.saturating_duration_since(Instant::now()));
                load(tick as usize)?;
                tick += 1;
            }
            Outcome::Ok(())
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
            .retrieve(Retrieve::profile("trending").limit(PAGE))
            .map(drop)?)
    };
    let signal = |number: usize| {
        let event = Event {
            time: db.now(),
            ..events[number % events.len()]
        };
        event.signal(Senders::Anonymous)
    };
    let queries = |_: usize| (0..QUERIES_PER_TICK).try_for_each(query);
    let submit = |number: usize| Ok(db.submit(signal(number)).map(drop)?);
    let submits = under(queries, || {
        Timings::at_rate(100_000.0, Duration::from_secs(5), submit)
    })?;
    row("`submit()` at 100K/s, under 5K queries/s", submits);

    db.checkpoint()?;
    let idle = Timings::at_rate(5000.0, Duration::from_secs(10), query)?;
    let before = db.stats();
    let mut batch = ebbdb::Batch::new();
    let signals = |tick: usize| {
        batch.clear();
        for number in tick * SIGNALS_PER_TICK..(tick + 1) * SIGNALS_PER_TICK {
            batch.signal(signal(number));
        }
        Ok(db.submit_batch(&batch).map(drop)?)
    };
    let busy = under(signals, || Timings::at_rate(5000.0, BUSY, query))?;
    let after = db.stats();
    let ratio = busy.at(0.99) / idle.at(0.99);
    row("Trending at 5K/s, idle", idle);
    let rate = per_second((after.signals - before.signals) as f64 / BUSY.as_secs_f64());
    let checkpoints = after.checkpoints - before.checkpoints;
    row(
        &format!("The same, under {rate} signals and {checkpoints} checkpoints"),
        format_args!("{busy} ({ratio:.1}× idle)"),
    );
    Ok(())
}
