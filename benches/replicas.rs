//! Signals through one NATS server that syncs every message, and into a replica.
//!
//!     cargo bench --features nats --bench replicas

#[allow(dead_code, reason = "no server is killed here")]
#[path = "../tests/cluster/servers.rs"]
mod servers;
mod support;

use ebbdb::nats::{Link, Replica};
use ebbdb::{Batch, Db};
use std::time::{Duration, Instant};
use support::*;

/// Publishes `batches` at `rate` a second, with at most `window` unapplied. Returns the time taken,
/// and each one's lag.
fn run(replica: &Replica, batches: &[Batch], rate: f64, window: usize) -> Outcome<(f64, Timings)> {
    let start = Instant::now();
    let (sent, in_flight) = std::sync::mpsc::sync_channel(window);
    std::thread::scope(|scope| {
        let publisher = scope.spawn(move || -> Outcome {
            for (number, batch) in batches.iter().enumerate() {
                let due = start + Duration::from_secs_f64(number as f64 / rate);
                std::thread::sleep(due.saturating_duration_since(Instant::now()));
                sent.send((due, replica.publish(batch)?))?;
            }
            Ok(())
        });
        let mut lags = Vec::new();
        for (due, ticket) in in_flight {
            replica.wait_for(ticket.wait()?)?.wait()?;
            lags.push(due.elapsed().as_secs_f64() * 1e6);
        }
        publisher.join().map_err(|_| "the publisher panicked")??;
        Ok((start.elapsed().as_secs_f64(), Timings::new(lags)))
    })
}

fn main() -> Outcome {
    const SIGNALS: usize = 1_000_000;
    const PER_BATCH: usize = 100;
    let servers = servers::Servers::start(1, "")?;
    heading("Through one broker");
    for (stream, senders) in [("anonymous", Senders::Anonymous), ("users", Senders::Users)] {
        let db = Db::open(servers.dir.path().join(stream))?;
        let replica = Replica::start(&db, Link::new(servers.addresses(), stream))?;
        let mut batches = vec![Batch::new(); SIGNALS / PER_BATCH];
        for (number, event) in events(SIGNALS, USUAL, Popularity::Zipf).enumerate() {
            batches[number / PER_BATCH].signal(event.signal(senders));
        }
        let (taken, _) = run(&replica, &batches, f64::INFINITY, 500)?;
        row(
            &format!("Published and applied, {stream}"),
            per_second(SIGNALS as f64 / taken),
        );
        db.flush()?;
        let (_, lags) = run(&replica, &batches, 1e5 / PER_BATCH as f64, 5000)?;
        row(&format!("Lag at 100K/s, {stream}"), lags);
    }
    Ok(())
}
