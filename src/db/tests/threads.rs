//! Many threads at once, and tickets.

use super::*;
use crate::runtime::{Task, TaskOutcome};
use crate::storage::Fault;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, Wake};

/// Aborts the test run if any threads are deadlocked on `parking_lot`'s locks.
#[cfg(feature = "_deadlock_detection")]
pub(super) fn watch_for_deadlocks() {
    static STARTED: std::sync::Once = std::sync::Once::new();
    let watch = || loop {
        std::thread::park_timeout(Duration::from_secs(1));
        if let Some(cycle) = parking_lot::deadlock::check_deadlock().first() {
            for thread in cycle {
                eprintln!("deadlocked: {:?}", thread.backtrace());
            }
            std::process::abort();
        }
    };
    STARTED.call_once(|| drop(std::thread::spawn(watch)));
}

const ITEMS: u64 = 1000;
const WRITERS: u64 = 4;
const SIGNALS_PER_WRITER: u64 = 100_000;

/// Submits views of each item in turn. Now and then it waits, and checks that its own last write
/// shows.
fn write_views(db: &Db, writer: u64) {
    let own_item = format!("of-writer-{writer}");
    let mut own_count = 0;
    for n in 0..SIGNALS_PER_WRITER {
        let view = Signal::new("view", n % ITEMS).user("someone");
        let _unawaited = db.submit(view).unwrap();
        if n % 500 == 499 {
            // No other thread writes this, so no other write can stand in for it.
            db.signal(Signal::new("impression", &own_item)).unwrap();
            own_count += 1;
            let seen = db
                .signal_count(&own_item, "impression", Window::Hour)
                .unwrap();
            assert_eq!(seen, own_count);
        }
    }
}

/// Checks a feed, and the numbers of its first item, while views are being added.
fn check_feed(db: &Db, profile: &str) {
    let query = Retrieve::profile(profile).limit(50);
    let page = db.retrieve_async(query).unwrap().wait().unwrap();
    let scores: Vec<f64> = page.items.iter().map(|hit| hit.score).collect();
    assert_eq!(scores.len(), 50);
    assert!(scores.iter().all(|score| score.is_finite()));
    if profile != "for_you" {
        assert!(scores.is_sorted_by(|a, b| a >= b), "{scores:?}");
        assert!(scores[49] >= 0.0, "{scores:?}");
    }

    // Every view is at one instant, so an item's decayed score is its count at some moment.
    let readings = db.readings(&page.items[0].id);
    let count = || readings.count("view", Window::AllTime).unwrap() as f64;
    let before = count();
    let decayed = readings.decayed_score("view", DAY).unwrap();
    let after = count();
    assert!((decayed - decayed.round()).abs() < 1e-4, "{decayed}");
    // The score and the count of one signal are stored one after the other.
    assert!(
        (before - 1.0..=after + 1.0).contains(&decayed.round()),
        "{before} {decayed} {after}"
    );
    if profile == "top" {
        assert!(scores[0] <= after, "{} {after}", scores[0]);
    }
}

/// Four writers and four readers, with checkpoints and eviction running.
#[test]
fn under_stress_no_signal_is_lost_and_no_reader_sees_an_invalid_state() {
    let mut site = Site::new();
    site.config.signal_writers = 4;
    site.config.query_executors = 4;
    site.config.background = true;
    site.config.segment_bytes = 1 << 20;
    site.config.budget.0 = 64 << 20;
    let db = &site.open();
    let is_done = &AtomicBool::new(false);
    db.put_items((0..ITEMS).map(Item::new)).unwrap();
    // These have no later signals, so there is always something that can be evicted.
    db.signal_batch((0..ITEMS).map(|item| Signal::new("impression", item)))
        .unwrap();
    db.checkpoint().unwrap();
    let checkpoints_before = db.stats().checkpoints;

    let mut most_evicted = 0;
    std::thread::scope(|scope| {
        let writers: Vec<_> = (0..WRITERS)
            .map(|writer| scope.spawn(move || write_views(db, writer)))
            .collect();
        for profile in ["trending", "top", "for_you", "rising"] {
            scope.spawn(move || {
                while !is_done.load(Ordering::Relaxed) {
                    check_feed(db, profile);
                }
            });
        }
        while !writers.iter().all(|writer| writer.is_finished()) {
            crate::runtime::evict(&db.engine().state, 1 << 14, || ());
            most_evicted = most_evicted.max(db.stats().cold_entries);
            check_feed(db, "top");
        }
        is_done.store(true, Ordering::Relaxed);
    });
    assert!(most_evicted > 0);
    assert!(db.stats().checkpoints > checkpoints_before);

    let db = site.reopen(db.clone());
    for item in 0..ITEMS {
        let views = total(&db, item, "view");
        assert_eq!(views, WRITERS * SIGNALS_PER_WRITER / ITEMS);
    }
}

#[test]
fn a_query_needs_neither_the_writer_lock_nor_the_disk() {
    let (site, disk) = Site::simulated(0);
    let db = site.open();
    db.put_item(Item::new("a").tags(["x"]).creator("ana"))
        .unwrap();
    db.signal(Signal::new("like", "a").user("bo")).unwrap();
    db.flush().unwrap();
    let check_feeds = || {
        for profile in ["trending", "top", "new", "for_you"] {
            let query = Retrieve::profile(profile)
                .user("cy")
                .filter(Filter::field("tags").is("x"));
            assert_eq!(feed(&db, query), ["a"], "{profile}");
        }
    };
    db.put_user(User::new("cy")).unwrap();
    // The first queries build their indexes, which does take the lock.
    check_feeds();

    let state = &db.engine().state;
    std::thread::scope(|scope| {
        let _writer = state.lock_writer();
        let _learner = state.personal.lock_writer();
        let _stalled = disk.stall();
        // Enough to make top-k caches too.
        let queries = scope.spawn(|| {
            for _ in 0..3 {
                check_feeds();
            }
        });
        wait_until("the queries have ended", || queries.is_finished());
    });
}

#[test]
fn a_ticket_wakes_its_task() {
    #[derive(Default)]
    struct Flag(AtomicBool);
    impl Wake for Flag {
        fn wake(self: Arc<Self>) {
            self.0.store(true, Ordering::Relaxed);
        }
    }

    let (site, disk) = Site::simulated(0);
    let db = site.open();
    let flag = Arc::new(Flag::default());
    let waker = Arc::clone(&flag).into();
    let mut context = Context::from_waker(&waker);
    let is_woken = || flag.0.load(Ordering::Relaxed);

    let stalled = disk.stall();
    let mut ticket = std::pin::pin!(db.submit(Signal::new("view", "a")).unwrap());
    assert!(ticket.as_mut().poll(&mut context).is_pending());
    assert!(!ticket.wait_for(Duration::ZERO));
    assert!(!is_woken());
    drop(stalled);
    wait_until("the task is woken", is_woken);
    assert!(matches!(
        ticket.poll(&mut context),
        Poll::Ready(Ok(Receipt { applied: 1 }))
    ));
}

#[test]
fn a_panic_in_a_checkpoint_is_reported_and_frees_the_writers_waiting_for_it() {
    let in_the_background =
        |db: &Db| assert_eq!(db.engine().perform(Task::Checkpoint), TaskOutcome::Done);
    let for_a_caller = |db: &Db| assert_says(db.checkpoint(), "an injected panic");
    for checkpoint in [in_the_background, for_a_caller] {
        let (mut site, disk) = Site::simulated(0);
        site.config.budget.0 = 1 << 20;
        let db = site.open();
        while let Ok(ticket) = db.try_submit(Signal::new("view", "a")) {
            ticket.wait().unwrap();
        }
        // It is not scoped, so that the test can fail while it still waits.
        let writer = std::thread::spawn({
            let db = db.clone();
            move || db.signal(Signal::new("view", "a"))
        });
        wait_until("the writer waits", || {
            db.engine().write_queue.has_waiting_writers()
        });

        // Past the log's own part, which the WAL thread does.
        disk.arm(9, Fault::Panic);
        checkpoint(&db);
        wait_until("the writer is freed", || writer.is_finished());
        assert_says(writer.join().unwrap(), "panicked: an injected panic");
    }
}

/// The cores that each thread of this name may run on, as Linux lists them.
#[cfg(target_os = "linux")]
fn cores_of_threads(name: &str) -> Vec<String> {
    let mut cores = Vec::new();
    for task in std::fs::read_dir("/proc/self/task").unwrap().flatten() {
        // A thread may end while it is being looked at.
        let status = std::fs::read_to_string(task.path().join("status")).unwrap_or_default();
        let value = |key: &str| status.lines().find_map(|line| line.strip_prefix(key));
        if value("Name:\t") == Some(name) {
            cores.extend(value("Cpus_allowed_list:\t").map(str::to_owned));
        }
    }
    cores
}

#[cfg(target_os = "linux")]
#[test]
fn threads_are_named_and_can_be_pinned() {
    let site = Site::new();
    let cores = core_affinity::get_core_ids().unwrap();
    let first = cores[0].id;
    let last = cores[cores.len() - 1].id;
    // No other test pins threads, or has pools this large.
    let builder = Db::builder(site.path())
        .signal_writers(9)
        .materializers(3)
        .indexers(3)
        .query_executors(17);
    let db = builder
        .wal_core(last)
        .writer_cores([first, last])
        .open()
        .unwrap();
    for name in [
        "ebb-material-2",
        "ebb-index-2",
        "ebb-query-16",
        "ebb-migrate-0",
        "ebb-learner",
    ] {
        wait_until(name, || !cores_of_threads(name).is_empty());
    }
    for (name, core) in [
        ("ebb-wal", last),
        ("ebb-writer-0", first),
        ("ebb-writer-7", last),
        ("ebb-writer-8", first),
    ] {
        wait_until(name, || cores_of_threads(name).contains(&core.to_string()));
    }
    drop(db);
    assert_says(
        Db::builder(site.path()).wal_core(1 << 20).open(),
        "invalid core",
    );
}
