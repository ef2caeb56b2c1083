//! Many threads at once, tickets, and the shutdown.

use super::*;
use crate::runtime::ShutdownStep;
use crate::storage::Fault;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::task::{Context, Poll, Wake};

/// Aborts the test run if any threads are deadlocked on `parking_lot`'s locks.
#[cfg(feature = "_deadlock_detection")]
pub(super) fn watch_for_deadlocks() {
    static STARTED: std::sync::Once = std::sync::Once::new();
    let watch = || loop {
        std::thread::park_timeout(Duration::from_secs(1));
        if let Some(cycle) = parking_lot::deadlock::check_deadlock().first() {
            for thread in cycle.iter() {
                eprintln!("deadlocked: {:?}", thread.backtrace());
            }
            std::process::abort();
        }
    };
    STARTED.call_once(|| drop(std::thread::spawn(watch)));
}

/// Four writers of 100,000 signals each and four readers, with checkpoints and eviction running.
#[test]
fn stress_no_signal_is_lost_and_no_reader_sees_an_invalid_state() {
    let mut site = Site::new();
    site.config.signal_writers = 4;
    site.config.query_executors = 4;
    site.config.background = true;
    site.config.segment_bytes = 1 << 20;
    site.config.budget.0 = 64 << 20;
    let db = site.open();
    let stop = AtomicBool::new(false);
    db.put_items((0..1000).map(Item::new)).unwrap();
    std::thread::scope(|scope| {
        let write = || {
            for n in 0..100_000 {
                let ticket = db
                    .submit(Signal::new("view", n % 1000).user("someone"))
                    .unwrap();
                if n % 500 == 499 {
                    ticket.wait().unwrap();
                    assert!(db.signal_count(n % 1000, "view", Window::Hour).unwrap() > n / 1000);
                }
            }
        };
        let writers: Vec<_> = (0..4).map(|_| scope.spawn(write)).collect();
        for profile in ["trending", "top", "for_you", "rising"] {
            let db = &db;
            let stop = &stop;
            scope.spawn(move || {
                while !stop.load(Ordering::Relaxed) {
                    let page = db
                        .retrieve_async(Retrieve::profile(profile).limit(50))
                        .unwrap()
                        .wait()
                        .unwrap();
                    assert!(
                        page.items.len() == 50
                            && page.items.iter().all(|hit| hit.score.is_finite()
                                && (hit.score >= 0.0 || profile == "for_you"))
                    );
                    assert!(
                        profile == "for_you" || page.items.is_sorted_by(|a, b| a.score >= b.score)
                    );
                    // Every signal is at one instant, so a torn read would show as a fraction.
                    assert!(
                        profile != "trending"
                            || page
                                .items
                                .iter()
                                .all(|hit| (hit.score - hit.score.round()).abs() < 1e-4)
                    );
                    if profile == "top" {
                        crate::runtime::evict(&db.engine().state, 1 << 14, || ());
                    }
                }
            });
        }
        let written = writers
            .into_iter()
            .map(|writer| writer.join())
            .collect::<Vec<_>>();
        stop.store(true, Ordering::Relaxed);
        assert!(written.iter().all(Result::is_ok));
    });
    assert!(db.stats().checkpoints > 0);
    let db = site.reopen(db);
    assert!((0..1000).all(|item| db.signal_count(item, "view", Window::AllTime).unwrap() == 400));
}

#[test]
fn a_query_needs_neither_the_writers_gate_nor_the_disk() {
    let (site, disk) = Site::simulated(0);
    let db = site.open();
    db.put_item(Item::new("a").tags(["x"]).creator("ana"))
        .unwrap();
    db.signal(Signal::new("like", "a").user("bo")).unwrap();
    db.flush().unwrap();
    let ask = || {
        ["trending", "top", "new", "for_you"].map(|profile| {
            feed(
                &db,
                Retrieve::profile(profile)
                    .user("cy")
                    .filter(Filter::field("tags").is("x")),
            )
        })
    };
    let expected = ask();
    let _held = (
        db.engine().state.lock_writer(),
        db.engine().state.personal.lock_writer(),
        disk.stall(),
    );
    assert_eq!(ask(), expected);
}

#[test]
fn a_ticket_wakes_its_task() {
    struct Flag(crossbeam_channel::Sender<()>);
    impl Wake for Flag {
        fn wake(self: Arc<Self>) {
            self.0.send(()).unwrap();
        }
    }
    let (site, disk) = Site::simulated(0);
    let (wake, woken) = crossbeam_channel::unbounded();
    let db = site.open();
    let waker = Arc::new(Flag(wake)).into();
    let stalled = disk.stall();
    let mut ticket = std::pin::pin!(db.submit(Signal::new("view", "a")).unwrap());
    assert!(
        ticket
            .as_mut()
            .poll(&mut Context::from_waker(&waker))
            .is_pending()
            && !ticket.wait_for(Duration::ZERO)
    );
    drop(stalled);
    woken.recv().unwrap();
    assert!(matches!(
        ticket.poll(&mut Context::from_waker(&waker)),
        Poll::Ready(Ok(Receipt { applied: 1 }))
    ));
}

#[test]
fn calls_that_race_with_a_shutdown_finish_or_are_told_it_is_closed() {
    for round in 0..5 {
        let mut site = Site::new();
        site.config.background = true;
        site.config.queue_capacity = 8;
        let db = site.open();
        let acknowledged = AtomicU64::new(0);
        let calls: [&(dyn Fn() -> Result<()> + Sync); 6] = [
            &|| {
                db.signal(Signal::new("view", "a").user("bo"))
                    .map(|_| assert!(acknowledged.fetch_add(1, Ordering::Relaxed) < u64::MAX))
            },
            &|| db.put_item(Item::new("b").title("words").text("more").vector([1.0])),
            &|| {
                db.retrieve_async(Retrieve::profile("for_you").user("bo"))?
                    .wait()
                    .map(drop)
            },
            &|| db.flush(),
            &|| db.checkpoint(),
            &|| db.item("b").map(drop),
        ];
        std::thread::scope(|scope| {
            for call in calls {
                scope.spawn(move || {
                    assert!(matches!(
                        std::iter::repeat_with(call).find_map(Result::err),
                        Some(Error::Closed)
                    ));
                });
            }
            while acknowledged.load(Ordering::Relaxed) < 20 * round {
                std::thread::yield_now();
            }
            db.shutdown().unwrap();
        });
        assert_eq!(site.open().stats().signals, acknowledged.into_inner());
    }
}

#[test]
fn dropping_the_last_handle_drains_the_queue_checkpoints_and_unlocks() {
    let site = Site::new();
    let db = site.open();
    let clone = db.clone();
    drop(db);
    for n in 0..500 {
        drop(clone.submit(Signal::new("view", n)).unwrap());
    }
    drop(clone);
    let stats = site.open().stats();
    assert_eq!((stats.signals, stats.checkpoint_lag), (500, 0));
}

#[test]
fn a_stuck_step_of_the_shutdown_times_out_and_the_rest_follows_when_it_is_freed() {
    // Refusing writes waits for nothing, so it cannot be made to stick.
    for step in ShutdownStep::ALL
        .into_iter()
        .filter(|&step| step != ShutdownStep::RefuseWrites)
    {
        let (mut site, disk) = Site::simulated(0);
        site.config.shutdown_timeout = Arc::new(move |timed| {
            if timed == step {
                Duration::from_millis(30)
            } else {
                HOUR
            }
        });
        let db = site.open();
        send(&db, "view", "a", 1);
        let engine = db.engine();
        let (release, released) = crossbeam_channel::bounded::<()>(0);
        let stuck = move || released.recv().unwrap_or(());
        let mut held: Vec<Box<dyn Held + '_>> = vec![Box::new(release)];
        match step {
            ShutdownStep::DrainLog => held.push(Box::new((
                disk.stall(),
                db.submit(Signal::new("view", "a")).unwrap(),
            ))),
            ShutdownStep::EndQueries => engine
                .threads
                .executors
                .spawn("query".into(), None, stuck)
                .unwrap(),
            ShutdownStep::SaveSearchIndexes => engine
                .threads
                .background
                .spawn("indexer".into(), None, stuck)
                .unwrap(),
            ShutdownStep::Checkpoint => held.push(Box::new(engine.checkpoint_lock.lock())),
            _ => engine
                .threads
                .write_path
                .spawn("writer".into(), None, stuck)
                .unwrap(),
        }
        assert_says(db.shutdown(), step.waits_for());
        assert!(matches!(
            db.signal(Signal::new("view", "a")),
            Err(Error::Closed)
        ));
        drop(held);
        let reopened = std::iter::repeat_with(|| site.try_open())
            .find(|opened| !matches!(opened, Err(Error::Locked { .. })))
            .unwrap();
        assert_eq!(
            reopened.unwrap().stats().signals,
            1 + u64::from(step == ShutdownStep::DrainLog)
        );
    }
}

/// Anything that is kept only to be dropped later.
trait Held {}
impl<T> Held for T {}

#[test]
fn a_panic_in_a_checkpoint_is_reported_and_frees_the_writers_waiting_for_it() {
    let (mut site, disk) = Site::simulated(0);
    site.config.budget.0 = 1 << 20;
    let db = site.open();
    while db
        .try_submit(Signal::new("view", "a"))
        .map(Ticket::wait)
        .is_ok()
    {}
    std::thread::scope(|scope| {
        let waiting = scope.spawn(|| db.signal(Signal::new("view", "a")));
        // Past the log's own part, which the WAL thread does.
        disk.arm(9, Fault::Panic);
        assert_eq!(
            db.engine().perform(crate::runtime::Task::Checkpoint),
            crate::runtime::TaskOutcome::Done
        );
        assert_says(waiting.join().unwrap(), "panicked: an injected panic");
    });
}

#[cfg(target_os = "linux")]
#[test]
fn threads_are_named_and_can_be_pinned() {
    let site = Site::new();
    let core = core_affinity::get_core_ids().unwrap().pop().unwrap().id;
    let db = Db::builder(site.path())
        .signal_writers(9)
        .materializers(3)
        .indexers(3)
        .query_executors(17)
        .wal_core(core)
        .writer_cores([core])
        .open()
        .unwrap();
    let status = |name: &str| loop {
        let statuses = std::fs::read_dir("/proc/self/task")
            .unwrap()
            .filter_map(|task| std::fs::read_to_string(task.ok()?.path().join("status")).ok());
        let pinned = |status: &String| {
            !name.contains("writer") || status.contains(&format!("Cpus_allowed_list:\t{core}\n"))
        };
        if statuses
            .filter(pinned)
            .any(|status| status.starts_with(&format!("Name:\t{name}\n")))
        {
            break true;
        }
    };
    assert!(
        [
            "ebb-wal",
            "ebb-writer-8",
            "ebb-material-2",
            "ebb-index-2",
            "ebb-query-16",
            "ebb-migrate-0",
            "ebb-learner"
        ]
        .into_iter()
        .all(status)
    );
    drop(db);
    assert_says(
        Db::builder(site.path()).wal_core(1 << 20).open(),
        "invalid core",
    );
}
