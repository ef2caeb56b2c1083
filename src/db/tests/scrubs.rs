//! Scrubs, which take long, and what goes on beside them.

use super::steps::Stepper;
use super::*;
use crate::runtime::MemoryBudget;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{OnceLock, Weak};

/// A database whose daily task stops between its steps, until the test lets it go on.
fn stepped() -> (Site, Db, Stepper) {
    let mut site = Site::new();
    let stepper = Stepper::new(&mut site);
    let db = site.open();
    let likes = (0..3000).map(|number| Signal::new("like", number).user(number % 70));
    db.signal_batch(likes).unwrap();
    (site, db, stepper)
}

/// Runs the daily task on another thread, calls `meanwhile` between its steps, and counts those.
fn scrub_beside(db: &Db, stepper: &Stepper, meanwhile: impl FnMut()) -> usize {
    stepper.run(|| db.engine().perform(Task::Retention), meanwhile)
}

#[test]
fn checkpoints_and_backups_go_on_between_the_steps_of_a_scrub() {
    let (site, db, stepper) = stepped();
    let copy = site.dir.path().join("copy");
    let steps = scrub_beside(&db, &stepper, || {
        send(&db, "view", 7, 1);
        db.checkpoint().unwrap();
        assert_eq!(db.stats().checkpoint_lag, 0);
        if total(&db, 7, "view") == 5 {
            db.backup(&copy).unwrap();
        }
    });
    assert!(steps > 10);
    assert_eq!(exported(&site.revive(db)).len(), 3000 + 3000 + steps);
    assert_eq!(exported(&site.open_copy(copy)).len(), 3000 + 3000 + 5);
}

#[test]
fn the_daily_scrub_gives_way_to_a_definition_and_to_a_shutdown() {
    let (site, db, stepper) = stepped();
    let engine = db.engine();
    std::thread::scope(|scope| {
        let steps = scrub_beside(&db, &stepper, || {
            scope.spawn(|| {
                db.define_signal(SignalKind::new("like").half_lives([DAY]))
                    .unwrap();
            });
            wait_until("the definition waits", || {
                engine.upkeep_waiters.load(Ordering::Relaxed) > 0
            });
        });
        assert_eq!(steps, 1);
    });
    assert_eq!(
        scrub_beside(&db, &stepper, || engine.write_queue.refuse()),
        1
    );
    db.shutdown().unwrap();
    assert_sound(site.path());
}

#[test]
fn a_sweep_of_cold_entries_keeps_within_the_memory_budget() {
    const BUDGET: usize = 6 << 20;
    let mut site = Site::new();
    let db = site.open();
    let likes = (0..60_000).map(|number| Signal::new("like", number / 2).user(number % 1009));
    db.signal_batch(likes).unwrap();
    let mut deletions = Batch::new();
    for item in (0..30_000).step_by(8) {
        deletions.delete_item(item);
    }
    db.write(&deletions).unwrap();
    db.flush().unwrap();
    assert!(db.stats().memory.personal > BUDGET);

    let engine = Arc::new(OnceLock::<Weak<crate::db::engine::Engine>>::new());
    let peak = Arc::new(AtomicUsize::new(0));
    site.config.budget = MemoryBudget(BUDGET);
    site.config.between_steps = Arc::new({
        let (engine, peak) = (Arc::clone(&engine), Arc::clone(&peak));
        move || {
            let memory = engine.get().unwrap().upgrade().unwrap().memory();
            peak.fetch_max(memory.total(), Ordering::Relaxed);
        }
    });
    let db = site.reopen(db);
    engine.set(Arc::downgrade(&db.0.engine)).unwrap();
    db.compact().unwrap();
    let peak = peak.load(Ordering::Relaxed);
    assert!((BUDGET / 2..BUDGET * 5 / 4).contains(&peak), "{peak}");
}

#[test]
fn an_export_that_a_scrub_overtakes_brings_back_no_retracted_signal() {
    for (is_erased, is_once_per_user) in [(true, false), (false, false), (false, true)] {
        let mut site = Site::new();
        site.config.retention = (!is_erased).then_some(DAY);
        let db = site.open();
        db.define_signal(SignalKind::new("like").once_per_user(is_once_per_user))
            .unwrap();
        let like = |item: &str, user: &str| Signal::new("like", item).user(user);
        db.signal_batch([like("a", "fickle"), like("a", "steady")])
            .unwrap();
        db.checkpoint().unwrap();
        // The retraction goes in a chunk of the item's own, which is read only when it is reached.
        site.clock.advance(2 * DAY);
        db.signal_batch((0..30).map(|user| like("a", &user.to_string())))
            .unwrap();
        assert!(db.retract("like", "a", "fickle").unwrap());
        db.checkpoint().unwrap();
        db.signal(like("first", "bo")).unwrap();

        let mut likers = Vec::new();
        let note = |exported| {
            if let Exported::Signal(signal) = exported {
                if likers.is_empty() && is_erased {
                    db.erase_user("fickle")?;
                } else if likers.is_empty() {
                    db.compact()?;
                }
                likers.push(signal.user.map(|user| user.to_string()));
            }
            Ok::<(), Error>(())
        };
        db.export(note).unwrap();
        let has_steady = is_erased || is_once_per_user;
        assert_eq!(likers.len(), 31 + usize::from(has_steady), "{likers:?}");
        assert_eq!(likers.contains(&Some("steady".to_owned())), has_steady);
    }
}
