//! The shutdown, with other threads at work.

use super::*;
use crate::runtime::ShutdownStep;
use std::sync::atomic::{AtomicU64, Ordering};

#[test]
fn calls_that_race_with_a_shutdown_finish_or_are_told_it_is_closed() {
    for round in 0..5 {
        let mut site = Site::new();
        site.config.background = true;
        site.config.queue_capacity = 8;
        let db = site.open();
        let acknowledged = AtomicU64::new(0);
        let tickets = parking_lot::Mutex::new(Vec::new());

        let signal = || {
            db.signal(Signal::new("view", "a").user("bo"))?;
            acknowledged.fetch_add(1, Ordering::Relaxed);
            Ok(())
        };
        let submit = || {
            let ticket = db.submit(Signal::new("view", "a"))?;
            tickets.lock().push(ticket);
            Ok(())
        };
        let put = || db.put_item(Item::new("b").title("words").text("more").vector([1.0]));
        let query = || {
            db.retrieve_async(Retrieve::profile("for_you").user("bo"))?
                .wait()?;
            Ok(())
        };
        let flush = || db.flush();
        let checkpoint = || db.checkpoint();
        let read = || db.item("b").map(drop);
        let calls: [&(dyn Fn() -> Result<()> + Sync); 7] =
            [&signal, &submit, &put, &query, &flush, &checkpoint, &read];

        std::thread::scope(|scope| {
            for call in calls {
                scope.spawn(move || {
                    let error = std::iter::repeat_with(call).find_map(Result::err);
                    assert!(matches!(error, Some(Error::Closed)), "{error:?}");
                });
            }
            wait_until("some signals are in", || {
                acknowledged.load(Ordering::Relaxed) >= 20 * round
            });
            db.shutdown().unwrap();
        });

        // A write that was given a ticket was accepted, so it has been finished too.
        let mut accepted = acknowledged.into_inner();
        for ticket in tickets.into_inner() {
            assert!(ticket.wait_for(Duration::ZERO));
            accepted += ticket.wait().unwrap().applied as u64;
        }
        assert_eq!(site.open().stats().signals, accepted);
    }
}

#[test]
fn dropping_the_last_handle_drains_the_queue_checkpoints_and_unlocks() {
    let (site, disk) = Site::simulated(0);
    let first = site.open();
    let last = first.clone();
    let write_queue = Arc::clone(&first.engine().write_queue);
    drop(first);

    // With the disk stalled, these are all still on their way when the shutdown starts.
    let stalled = disk.stall();
    for item in 0..500 {
        let _unawaited = last.submit(Signal::new("view", item)).unwrap();
    }
    let closing = std::thread::spawn(move || drop(last));
    wait_until("writes are refused", || write_queue.check().is_err());
    assert!(!closing.is_finished());
    drop(stalled);
    closing.join().unwrap();

    let stats = site.open().stats();
    assert_eq!(stats.signals, 500);
    assert_eq!(stats.checkpoint_lag, 0);
}

/// Anything that is kept only to be dropped later.
trait Held {}
impl<T> Held for T {}

/// Keeps `step` from ending until the result is dropped.
fn block<'a>(step: ShutdownStep, db: &'a Db, disk: &'a SimulatedFileSystem) -> Box<dyn Held + 'a> {
    let engine = db.engine();
    let threads = match step {
        ShutdownStep::RefuseWrites => unreachable!("it waits for nothing"),
        ShutdownStep::DrainLog => {
            let stalled = disk.stall();
            let _unawaited = db.submit(Signal::new("view", "a")).unwrap();
            return Box::new(stalled);
        }
        ShutdownStep::Checkpoint => return Box::new(engine.checkpoint_lock.lock()),
        ShutdownStep::EndQueries => &engine.threads.executors,
        ShutdownStep::SaveSearchIndexes => &engine.threads.background,
        ShutdownStep::CloseStores => &engine.threads.write_path,
    };
    let (release, released) = crossbeam_channel::bounded::<()>(0);
    let stuck = move || released.recv().unwrap_or(());
    threads.spawn("stuck".into(), None, stuck).unwrap();
    Box::new(release)
}

#[test]
fn a_stuck_step_of_the_shutdown_times_out_and_the_rest_follows_when_it_is_freed() {
    for step in ShutdownStep::ALL {
        if step == ShutdownStep::RefuseWrites {
            continue;
        }
        let (mut site, disk) = Site::simulated(0);
        let short = Duration::from_millis(30);
        site.config.shutdown_timeout =
            Arc::new(move |timed| if timed == step { short } else { HOUR });
        let db = site.open();
        send(&db, "view", "a", 1);

        let blocker = block(step, &db, &disk);
        assert_says(db.shutdown(), step.waits_for());
        assert!(matches!(
            db.signal(Signal::new("view", "a")),
            Err(Error::Closed)
        ));
        // Until every step has run, nobody else may have the files. A stalled disk would not even
        // say so.
        if step != ShutdownStep::DrainLog {
            assert!(
                matches!(site.try_open(), Err(Error::Locked { .. })),
                "{step:?}"
            );
        }
        drop(blocker);

        let mut reopened = None;
        wait_until("the directory is unlocked", || {
            reopened = site.try_open().ok();
            reopened.is_some()
        });
        let expected = if step == ShutdownStep::DrainLog { 2 } else { 1 };
        assert_eq!(reopened.unwrap().stats().signals, expected);
    }
}
