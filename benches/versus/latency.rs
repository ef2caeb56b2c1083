//! Latency at a fixed arrival rate, while the other side of the database is busy.

use crate::support::*;
use ebbdb::{Db, Receipt, Retrieve, Signal, Ticket};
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

/// Submits signals one by one, a hundred each millisecond. Another thread waits for each ticket,
/// and times it from when the signal was due.
fn time_acknowledgements(db: &Db, signal: impl Fn(usize) -> Signal) -> Outcome<Timings> {
    const TICKS: u32 = 5000;
    const SUBMITS_PER_TICK: usize = 100;
    let (sent, tickets) = std::sync::mpsc::channel::<(Instant, Ticket<Receipt>)>();
    std::thread::scope(|scope| {
        let waiting = scope.spawn(move || {
            let mut micros = Vec::new();
            for (due, ticket) in tickets {
                ticket.wait()?;
                micros.push(due.elapsed().as_secs_f64() * 1e6);
            }
            Ok(Timings::new(micros))
        });
        let start = Instant::now();
        for tick in 0..TICKS {
            let due = start + TICK * tick;
            std::thread::sleep(due.saturating_duration_since(Instant::now()));
            for number in 0..SUBMITS_PER_TICK {
                let ticket = db.submit(signal(tick as usize * SUBMITS_PER_TICK + number))?;
                sent.send((due, ticket))
                    .map_err(|_| "the waiter has ended")?;
            }
        }
        drop(sent);
        waiting.join().map_err(|_| "the waiter panicked")?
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
    let submits = under(queries, || time_acknowledgements(db, signal))?;
    row(
        "`submit()` until it is acknowledged, at 100K/s under 5K queries/s",
        submits,
    );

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
