//! How long other writers wait during the calls whose work grows with the database.

use crate::support::*;
use ebbdb::{Batch, Db, Filter, Retrieve, Signal, SignalKind};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

/// Prints how long `work` takes, and the slowest of the signals that another thread sends
/// meanwhile.
pub(crate) fn measure<T>(db: &Db, name: &str, work: impl FnOnce() -> ebbdb::Result<T>) -> Outcome {
    let is_done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        let writer = scope.spawn(|| -> Outcome<f64> {
            let mut slowest: f64 = 0.0;
            loop {
                let wait = seconds(|| Ok(db.signal(Signal::new("view", 1))?))?;
                slowest = slowest.max(wait);
                if is_done.load(Ordering::Relaxed) {
                    return Ok(slowest);
                }
                std::thread::sleep(Duration::from_millis(1));
            }
        });
        let took = seconds(|| Ok(work()?));
        is_done.store(true, Ordering::Relaxed);
        let slowest = writer.join().map_err(|_| "the writer panicked")??;
        let [took, slowest] = [took?, slowest].map(|seconds| seconds * 1e3);
        row(
            name,
            format_args!("{took:.0} ms; a signal waited {slowest:.1} ms"),
        );
        Ok(())
    })
}

/// `db` has the application's data.
pub(crate) fn run(db: &Db) -> Outcome {
    let top_item = scattered(0, ITEMS);
    let mut unlikes = Batch::new();
    for user in 0..USERS {
        if unlikes.len() < 200 && db.has_signal("like", top_item, user)? {
            unlikes.retract("like", top_item, user);
        }
    }
    measure(db, "200 unlikes of the top item", || db.write(&unlikes))?;
    measure(db, "The first query of a new order", || {
        db.retrieve(Retrieve::profile("best"))
    })?;
    measure(db, "A new cohort", || {
        db.define_cohort("k0", Filter::field("country").is("k0"))
    })?;
    let kind = SignalKind::new("view").half_lives([DAY, 3 * DAY]);
    measure(db, "New half-lives for views", || db.define_signal(kind))?;
    measure(db, "A checkpoint", || db.checkpoint())?;
    measure(db, "Erasing a user", || db.erase_user(5))
}
