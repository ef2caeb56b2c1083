//! Durability levels, trimming, backup, erasure and outside logs.

use super::model::Model;
use super::*;
use crate::model::{Ordinal, UserOrd};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

fn log_bytes(site: &Site) -> usize {
    files(&site.path().join("wal")).values().map(Vec::len).sum()
}

/// Sends a signal that always has the same event id, and says whether it counted.
fn retry_counts(db: &Db) -> bool {
    let signal = Signal::new("view", "a").event_id("once");
    db.signal(signal).unwrap().applied == 1
}

#[track_caller]
fn assert_in_no_file(site: &Site, word: &str) {
    let found = files_with(site, word);
    assert!(found.is_empty(), "{word} is in {found:?}");
}

#[test]
fn what_is_queued_during_a_sync_shares_the_next_unless_it_is_immediate() {
    for (durability, syncs) in [
        (Durability::Batched, 1..=2),
        (Durability::Immediate, 1000..=1000),
    ] {
        let (mut site, disk) = Site::simulated(0);
        // A lone writer must not wait for company, however long the delay.
        site.config.max_delay = MINUTE;
        let db = site.open();
        db.define_signal(SignalKind::new("view").durability(durability))
            .unwrap();
        let before = db.stats().syncs;
        let stalled = disk.stall();
        let tickets: Vec<_> = (0..1000)
            .map(|n| db.submit(Signal::new("view", n)).unwrap())
            .collect();
        assert!(!tickets[0].is_done());
        assert_eq!(db.stats().signals, 0);
        drop(stalled);
        for ticket in tickets {
            assert_eq!(ticket.wait().unwrap().applied, 1);
        }
        let made = db.stats().syncs - before;
        assert!(syncs.contains(&made), "{durability:?}: {made}");
    }
}

#[test]
fn an_eventual_signal_returns_before_its_sync_and_still_goes_through_the_log() {
    let (site, disk) = Site::simulated(0);
    let db = site.open();
    db.define_signal(SignalKind::new("impression").durability(Durability::Eventual))
        .unwrap();
    db.engine().set_load(Load::Critical);
    let stalled = disk.stall();
    db.signal(Signal::new("impression", "a")).unwrap();
    let ticket = db.submit(Signal::new("impression", "a")).unwrap();
    assert_eq!(db.stats().signals, 0);
    drop(stalled);
    ticket.wait().unwrap();
    disk.halt();
    db.shutdown().unwrap_err();
    disk.power_cycle();
    assert_eq!(site.open().stats().signals, 2);
}

#[test]
fn a_full_queue_refuses_try_submit_and_holds_submit_without_loss() {
    let (mut site, disk) = Site::simulated(0);
    site.config.queue_capacity = 4;
    let db = site.open();
    let stalled = disk.stall();
    let mut accepted = 0;
    let refusal = loop {
        match db.try_submit(Signal::new("view", "a")) {
            Ok(_) => accepted += 1,
            Err(error) => break error,
        }
    };
    assert!(matches!(refusal, Error::Overloaded { .. }));
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for _ in 0..100 {
                drop(db.submit(Signal::new("view", "a")).unwrap());
            }
        });
        drop(stalled);
    });
    db.flush().unwrap();
    assert!(accepted >= 4);
    assert_eq!(db.stats().signals, accepted + 100);
}

#[test]
fn a_delete_survives_a_crash_and_late_signals() {
    let site = Site::new();
    let db = site.open();
    send(&db, "view", "a", 3);
    db.checkpoint().unwrap();
    assert!(db.delete_item("a").unwrap());
    let db = site.revive(db);
    assert_eq!(db.signal(Signal::new("view", "a")).unwrap().applied, 0);
    assert!(db.item("a").unwrap().is_none());
    assert!(feed(&db, Retrieve::profile("top")).is_empty());
    db.put_item(Item::new("a")).unwrap();
    assert_eq!(total(&db, "a", "view"), 0);
}

#[test]
fn the_log_is_trimmed_while_the_catalogue_and_the_indexes_stand_still() {
    let site = Site::new();
    let db = site.open();
    // The search indexes never get to this, and nothing else ever changes the catalogue.
    db.put_item(Item::new("a").title("jazz").vector([1.0]))
        .unwrap();
    for _ in 0..5 {
        for _ in 0..20 {
            send(&db, "view", "a", 100);
        }
        assert!(log_bytes(&site) > 4096);
        db.checkpoint().unwrap();
        assert_eq!(log_bytes(&site), 32, "only a segment's header is left");
    }
    let db = site.revive(db);
    db.flush().unwrap();
    if cfg!(all(feature = "text", feature = "vector")) {
        let page = db.search(Search::hybrid("jazz", [1.0])).unwrap();
        assert_eq!(ids(&page), ["a"]);
    }
}

#[test]
fn a_crash_does_not_put_off_the_next_checkpoint() {
    let site = Site::new();
    let db = site.open();
    db.signal_batch((0..100).map(|user| Signal::new("view", "a").user(user)))
        .unwrap();
    send(&db, "view", "a", 100);
    let unsaved = db.engine().write_queue.unsaved();
    assert_eq!(site.revive(db).engine().write_queue.unsaved(), unsaved);
}

#[test]
fn an_erased_user_is_in_no_query_and_no_file() {
    const GONE: &str = "someone-who-left";
    for crash in [false, true] {
        let site = Site::new();
        let mut db = site.open();
        for round in 0..4 {
            let mut batch = Batch::new();
            batch
                .put_user(User::new(GONE).attribute("town", "Secretville"))
                .put_item(Item::new("theirs").creator(GONE).title("kept"))
                .add_edge(Edge::follow(GONE, "ana"))
                .add_edge(Edge::follow("bo", GONE));
            for n in 0..300 {
                batch
                    .signal(Signal::new("like", n).user(GONE))
                    .signal(Signal::new("view", n).user(n));
            }
            db.write(&batch).unwrap();
            db.flush().unwrap();
            if round < 3 {
                db.checkpoint().unwrap();
            }
        }
        assert!(!files_with(&site, GONE).is_empty());
        assert!(!files_with(&site, "Secretville").is_empty());
        if crash {
            db.write(Batch::new().erase_user(GONE)).unwrap();
            db = site.revive(db);
        }
        assert_eq!(db.erase_user(GONE).unwrap(), !crash);
        for _ in 0..2 {
            assert_in_no_file(&site, GONE);
            assert_in_no_file(&site, "Secretville");
            assert!(db.user(GONE).unwrap().is_none());
            assert!(db.item("theirs").unwrap().unwrap().creator.is_none());
            assert_eq!(total(&db, 7, "like"), 4);
            let unseen = Retrieve::profile("top").user(GONE).unseen().limit(1000);
            assert_eq!(feed(&db, unseen).len(), 301);
            assert!(!format!("{:?}", exported(&db)).contains(GONE));
            // Not even the number that stood for them is left in the history.
            let state = &db.engine().state;
            let scanned = state.history.scan(&state.items, |event| -> Result<()> {
                assert_ne!(event.user, Some(UserOrd::new(0)));
                Ok(())
            });
            scanned.unwrap();
            db = site.reopen(db);
        }
    }
}

#[test]
fn a_backup_and_a_checkpoint_taken_under_writers_each_hold_a_prefix_of_the_log() {
    let mut site = Site::new();
    site.config.signal_writers = 2;
    let db = site.open();
    let stop = AtomicBool::new(false);
    let acknowledged = AtomicU64::new(0);
    let copies: Vec<PathBuf> = (0..4)
        .map(|number| site.dir.path().join(format!("copy-{number}")))
        .collect();
    let at_least = std::thread::scope(|scope| {
        scope.spawn(|| {
            let mut model = Model::default();
            let mut work = workload(3, 900, 50);
            for number in (1..=1500).take_while(|_| !stop.load(Ordering::Relaxed)) {
                db.write(work.batch(&mut model, START, 30).position("log", number))
                    .unwrap();
                acknowledged.store(number, Ordering::Release);
            }
        });
        let mut at_least = Vec::new();
        for copy in &copies {
            at_least.push(acknowledged.load(Ordering::Acquire));
            db.backup(copy).unwrap();
        }
        stop.store(true, Ordering::Relaxed);
        at_least
    });
    let mut model = Model::default();
    let mut work = workload(3, 900, 50);
    let mut applied = 0;
    for (copy, at_least) in copies.iter().zip(at_least) {
        assert_sound(copy);
        let copy = site.open_copy(copy);
        let position = copy.position("log").unwrap().unwrap_or(0);
        while applied < position {
            work.batch(&mut model, START, 30);
            applied += 1;
        }
        assert!(position >= at_least);
        model.check(&copy, START).unwrap();
    }
}

#[test]
fn a_position_makes_a_redelivered_batch_count_once_and_a_replica_refuses_other_writes() {
    let site = Site::new();
    let db = site.open();
    let deliver = |db: &Db, position| {
        let mut batch = Batch::new();
        batch.signal(Signal::new("view", "a"));
        batch.position("topic", position).arrived_at(START - DAY);
        db.write(&batch).unwrap().applied
    };
    db.set_replica_of(Some("topic")).unwrap();
    assert_eq!(
        [1, 2, 2, 1].map(|position| deliver(&db, position)),
        [1, 1, 0, 0]
    );
    let db = site.reopen(site.revive(db));
    assert_eq!(db.position("topic").unwrap(), Some(2));
    assert_eq!(db.position("other").unwrap(), None);
    assert_eq!(deliver(&db, 2), 0);
    assert_eq!(deliver(&db, 3), 1);
    assert_eq!(db.latest_event_time(), Some(START - DAY));
    assert!(matches!(
        db.signal(Signal::new("view", "a")),
        Err(Error::Replica { .. })
    ));
    assert!(db.write(Batch::new().position("other", 1)).is_err());
    assert!(db.delete_item("a").is_err());
    db.set_replica_of(None).unwrap();
    send(&db, "view", "a", 1);
}

#[test]
fn hundreds_of_checkpoints_with_no_background_work_leave_a_ledger_that_opens() {
    let site = Site::new();
    let db = site.open();
    for _ in 0..300 {
        send(&db, "view", "a", 1);
        db.checkpoint().unwrap();
    }
    assert!(files(&site.path().join("ledger")).len() < 60);
    assert_eq!(
        site.reopen(db)
            .signal_count("a", "view", Window::AllTime)
            .unwrap(),
        300
    );
}

#[test]
fn erasure_holds_during_an_export_and_in_a_copy_that_lacks_the_empty_journal() {
    let site = Site::new();
    let mut db = site.open();
    for _ in 0..3 {
        db.signal_batch(
            ["first-to-go", "second-to-go"].map(|user| Signal::new("view", "a").user(user)),
        )
        .unwrap();
        db = site.reopen(db);
    }
    db.export(|exported| {
        if matches!(exported, Exported::Signal(_)) && db.erase_user("first-to-go")? {
            assert_in_no_file(&site, "first-to-go");
        }
        Ok::<(), Error>(())
    })
    .unwrap();
    db.shutdown().unwrap();
    std::fs::remove_file(site.path().join("ledger/0.jnl")).unwrap();
    let db = site.open();
    assert!(!db.erase_user("first-to-go").unwrap());
    assert!(db.erase_user("second-to-go").unwrap());
    assert_in_no_file(&site, "second-to-go");
    assert_eq!(
        site.reopen(db)
            .signal_count("a", "view", Window::AllTime)
            .unwrap(),
        6
    );
}

#[test]
fn event_ids_go_on_expiring_after_a_clock_that_was_far_ahead_is_put_back() {
    let site = Site::new();
    let db = site.open();

    assert_says(
        db.write(Batch::new().arrived_at(START + HOUR)),
        "time of arrival",
    );
    site.clock.set(START + 9000 * DAY);
    send(&db, "view", "b", 1);
    site.clock.set(START);
    db.engine().perform(crate::runtime::Task::Checkpoint);
    assert!(retry_counts(&db));
    site.clock.advance(23 * HOUR);
    let db = site.revive(db);
    assert!(!retry_counts(&db));
    let db = site.reopen(db);
    site.clock.advance(2 * HOUR);
    assert!(retry_counts(&db));
    assert!(!retry_counts(&db));
}

#[test]
fn a_checkpoint_under_a_clock_that_is_briefly_far_ahead_leaves_event_ids_their_whole_window() {
    let site = Site::new();
    let db = site.open();

    send(&db, "view", "b", 1);
    site.clock.set(START + 9000 * DAY);
    db.checkpoint().unwrap();
    site.clock.set(START);
    assert!(retry_counts(&db));
    site.clock.advance(23 * HOUR);
    assert!(!retry_counts(&db));
    site.clock.advance(2 * HOUR);
    assert!(retry_counts(&db));
}
