//! The settings that delete expired items and forget idle users.

use super::*;
use crate::model::Mutation;

/// Does what the background does each hour.
fn remove_due(db: &Db) {
    while db.engine().perform(Task::Removals) == TaskOutcome::More {}
}

#[test]
fn an_item_is_deleted_once_it_has_been_expired_for_long_enough() {
    let mut site = Site::new();
    site.config.delete_expired_after = Some(DAY);
    let db = site.open();
    for hours in 0..10 {
        db.put_item(Item::new(hours).expires_at(START + hours * HOUR))
            .unwrap();
        send(&db, "view", hours, 1);
    }
    db.put_item(Item::new("lasting")).unwrap();
    db.archive_item(1).unwrap();
    site.clock.advance(DAY);
    remove_due(&db);
    assert_eq!(db.stats().items, 11);

    site.clock.advance(7 * HOUR + MINUTE);
    remove_due(&db);
    let db = site.revive(db);
    assert_eq!((db.stats().items, db.stats().signals), (3, 2));
    assert!(db.item(8).unwrap().is_some());
    assert_eq!(db.signal(Signal::new("view", 0)).unwrap().applied, 0);

    site.clock.advance(DAY);
    db.compact().unwrap();
    assert_eq!(feed(&db, Retrieve::profile("new").at(START)), ["lasting"]);
}

#[test]
fn a_removal_that_was_overtaken_by_a_write_does_nothing() {
    let site = Site::new();
    let db = site.open();
    db.put_item(Item::new("renewed").expires_at(START + DAY))
        .unwrap();
    db.signal(Signal::new("view", "renewed").user("returned"))
        .unwrap();
    let mut late = Batch::new();
    late.push_own(Mutation::DeleteExpired {
        item: "renewed".into(),
        before: START,
    });
    late.push_own(Mutation::ForgetIdle {
        user: "returned".into(),
        before: START,
    });
    assert_eq!(db.write(&late).unwrap().applied, 0);
}

#[test]
fn an_idle_user_is_forgotten_and_the_next_visitor_at_their_ordinal_has_no_past() {
    let mut site = Site::new();
    site.config.forget_users_after = Some(DAY);
    let mut db = site.open();
    db.put_item(Item::new("a").creator("ana")).unwrap();
    db.signal(Signal::new("like", "a").user("ana")).unwrap();
    for day in 0..12 {
        for visit in 0..10 {
            let visitor = format!("visit-{day}-{visit}");
            assert!(!db.retract("like", "a", &visitor).unwrap());
            db.signal(Signal::new("like", "a").user(&visitor)).unwrap();
            assert!(db.add_edge(Edge::block(&visitor, "ana")).unwrap());
        }
        db.signal(Signal::new("view", "a").user("regular")).unwrap();
        site.clock.advance(13 * HOUR);
        db.compact().unwrap();
        db = site.restart(db, day % 2);
        assert_eq!(db.stats().users, 12, "day {day}");
    }
    assert!(db.engine().state.people.ids.len() <= 22);
    assert_eq!(total(&db, "a", "like"), 121);
    assert!(db.has_signal("like", "a", "ana").unwrap());
    let mut likers: Vec<String> = Vec::new();
    for exported in exported(&db) {
        if let Exported::Signal(signal) = exported
            && signal.kind() == "like"
        {
            likers.extend(signal.user.map(|user| user.to_string()));
        }
    }
    likers.sort();
    let last_visitors = (0..10).map(|visit| format!("visit-11-{visit}"));
    assert!(
        likers
            .into_iter()
            .eq(["ana".to_owned()].into_iter().chain(last_visitors))
    );

    db.shutdown().unwrap();
    assert_sound(site.path());
    assert!(files_with(&site, "visit-9-").is_empty());
}

#[test]
fn without_the_settings_nothing_is_removed() {
    let site = Site::new();
    let db = site.open();
    db.put_item(Item::new("a").expires_at(START)).unwrap();
    db.signal(Signal::new("like", "a").user("bo")).unwrap();
    site.clock.advance(900 * DAY);
    db.compact().unwrap();
    assert_eq!((db.stats().items, db.stats().users), (1, 1));
}

#[test]
fn erasing_someone_leaves_no_trace_in_the_files_though_they_were_already_forgotten() {
    let mut site = Site::new();
    site.config.forget_users_after = Some(DAY);
    let db = site.open();
    db.put_item(Item::new("a").creator("zqxjk")).unwrap();
    db.signal(Signal::new("like", "a").user("wvkzq")).unwrap();
    db.checkpoint().unwrap();
    let is_named = |name: &str| !files_with(&site, name).is_empty();
    assert!(db.erase_user("zqxjk").unwrap());
    assert!(!is_named("zqxjk"));

    site.clock.advance(2 * DAY);
    remove_due(&db);
    db.checkpoint().unwrap();
    assert_eq!(db.stats().users, 0);
    assert!(!db.erase_user("wvkzq").unwrap());
    assert!(!is_named("wvkzq"));
}

#[test]
fn a_clock_that_was_far_ahead_for_one_write_makes_nobody_idle() {
    let mut site = Site::new();
    site.config.forget_users_after = Some(30 * DAY);
    let db = site.open();
    db.signal(Signal::new("like", "a").user("bo")).unwrap();
    site.clock.set(START + 365 * DAY);
    send(&db, "view", "a", 1);
    site.clock.set(START + HOUR);
    db.engine().perform(Task::Checkpoint);
    db.flush().unwrap();
    remove_due(&db);
    assert_eq!(db.stats().users, 1);
    site.clock.advance(31 * DAY);
    remove_due(&db);
    assert_eq!(db.stats().users, 0);
}
