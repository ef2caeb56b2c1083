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

pub(crate) fn run() -> Outcome {
    heading("Durable single signals, from one thread and from four");
    for items in [100_000, 100] {
        let directory = scratch()?;
        let db = Db::open(directory.path())?;
        let writer = |thread: u64| write(&db, items, thread);
        // They take turns, since the disk's speed drifts.
        let mut one = 0.0;
        let mut four = 0.0;
        for _ in 0..ROUNDS {
            one += in_threads(1, writer)? / f64::from(ROUNDS);
            four += in_threads(4, writer)? / f64::from(ROUNDS);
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
