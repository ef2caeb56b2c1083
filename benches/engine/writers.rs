//! Several threads that each submit single signals.

use crate::support::*;
use ebbdb::{Db, Signal};
use std::collections::VecDeque;
use std::time::{Duration, Instant};

const ROUNDS: u32 = 5;
const LENGTH: Duration = Duration::from_secs(1);
/// How many of one thread's signals may be waiting for their acknowledgements.
const IN_FLIGHT: usize = 1000;

/// Acknowledged signals a second, over one round.
fn write(db: &Db, items: u32, seed: u64) -> Outcome<f64> {
    let mut rng = seeded_by(seed);
    let mut tickets = VecDeque::new();
    let mut acknowledged = 0;
    let started = Instant::now();
    while started.elapsed() < LENGTH {
        while tickets.len() < IN_FLIGHT {
            tickets.push_back(db.submit(Signal::new("view", rng.u32(..items)))?);
        }
        for ticket in tickets.drain(..IN_FLIGHT / 2) {
            acknowledged += ticket.wait()?.applied;
        }
    }
    Ok(acknowledged as f64 / started.elapsed().as_secs_f64())
}

fn write_together(db: &Db, items: u32, threads: u64) -> Outcome<f64> {
    std::thread::scope(|scope| {
        let spawn = |thread: u64| scope.spawn(move || write(db, items, thread));
        let writers: Vec<_> = (0..threads).map(spawn).collect();
        let mut sum = 0.0;
        for writer in writers {
            sum += writer.join().map_err(|_| "a writer panicked")??;
        }
        Ok(sum)
    })
}

pub(crate) fn run() -> Outcome {
    heading("Durable single signals, from one thread and from four");
    for items in [100_000, 100] {
        let directory = scratch()?;
        let db = Db::open(directory.path())?;
        // They take turns, since the disk's speed drifts.
        let mut one = 0.0;
        let mut four = 0.0;
        for _ in 0..ROUNDS {
            one += write_together(&db, items, 1)? / f64::from(ROUNDS);
            four += write_together(&db, items, 4)? / f64::from(ROUNDS);
        }
        row(
            &format!("On {items} items"),
            format_args!(
                "{} and {} ({:.2}×)",
                per_second(one),
                per_second(four),
                four / one
            ),
        );
    }
    Ok(())
}
