//! Taking signals back.

use super::*;
use crate::storage::Table;

#[test]
fn a_retraction_that_leaves_no_weight_leaves_ties_in_their_order() {
    for weight in [0.0, 1.0, 0.37] {
        for dropped_by_retention in [false, true] {
            let mut site = Site::new();
            site.config.retention = Some(DAY);
            let db = site.open();
            db.put_items(["a", "b", "c"].map(Item::new)).unwrap();
            db.signal(
                Signal::new("like", "b")
                    .user("cy")
                    .weight(0.0)
                    .at(START - 2 * DAY),
            )
            .unwrap();
            if dropped_by_retention {
                db.compact().unwrap();
            }
            db.signal(Signal::new("like", "b").user("bo").weight(weight))
                .unwrap();
            assert!(db.retract("like", "b", "bo").unwrap());
            assert_eq!(
                feed(&db, Retrieve::profile("trending")),
                ["a", "b", "c"],
                "weight {weight}"
            );
            assert_eq!(total(&db, "b", "like"), 1);
        }
    }
}

#[test]
fn a_retraction_with_an_event_id_counts_once_though_the_user_has_liked_again() {
    let site = Site::new();
    let mut db = site.open();
    let like = |db: &Db, id: &str| {
        db.signal(Signal::new("like", "a").user("bo").event_id(id))
            .unwrap()
            .applied
    };
    let unlike = |db: &Db, id: &str| db.retract_with_id("like", "a", "bo", id).unwrap();
    assert!(!unlike(&db, "too early"));
    // Signals and retractions do not share their ids.
    assert_eq!(like(&db, "first"), 1);
    assert!(unlike(&db, "first"));
    assert!(!unlike(&db, "second"));
    assert_eq!(like(&db, "second"), 1);
    for round in 0..3 {
        assert!(!unlike(&db, "first"));
        assert!(!unlike(&db, "too early"));
        assert_eq!(total(&db, "a", "like"), 1);
        db = site.restart(db, round);
    }
    site.clock.advance(DAY);
    assert!(unlike(&db, "first"));
    assert_says(db.retract_with_id("like", "a", "bo", ""), "event id");
}

/// A database that keeps ten days of events, with `like` as given and one user in a cohort.
fn with_retention(like: SignalKind) -> (Site, Db) {
    let mut site = Site::new();
    site.config.retention = Some(10 * DAY);
    let db = site.open();
    let schema = Schema::new()
        .attribute("region", FieldType::Number)
        .cohort("north", Filter::field("region").is(0));
    db.define(schema.signal(like)).unwrap();
    db.put_user(User::new("bo").attribute("region", 0)).unwrap();
    (site, db)
}

#[track_caller]
fn assert_likes(db: &Db, expected: u64) {
    assert_eq!(
        db.signal_count("a", "like", Window::Month).unwrap(),
        expected
    );
    assert_eq!(total(db, "a", "like"), expected);
}

#[test]
fn a_once_per_user_like_older_than_the_retention_can_be_changed_to_a_dislike() {
    let (site, db) = with_retention(SignalKind::new("like").once_per_user(true));
    db.signal(Signal::new("like", "a").user("bo").weight(3.0))
        .unwrap();
    db.signal(Signal::new("like", "a").user("cy").at(START - DAY))
        .unwrap();
    site.clock.advance(20 * DAY);
    db.compact().unwrap();
    db.put_user(User::new("bo").attribute("region", 1)).unwrap();

    let mut change = Batch::new();
    change
        .retract("like", "a", "bo")
        .signal(Signal::new("dislike", "a").user("bo"));
    assert_eq!(db.write(&change).unwrap().applied, 2);
    let db = site.revive(db);
    assert!(!db.has_signal("like", "a", "bo").unwrap());
    assert!(db.has_signal("dislike", "a", "bo").unwrap());
    assert_likes(&db, 1);
    assert_close(db.decayed_score("a", "like", 7 * DAY).unwrap(), 0.125);
    assert_eq!(
        best_score(&db, Retrieve::profile("top").cohort("north")),
        0.0
    );
    let series = db.readings("a").series("like", Step::Day, 30).unwrap();
    assert_eq!(series.iter().map(|(_, count)| count).sum::<u64>(), 1);
    db.shutdown().unwrap();
    assert_sound(site.path());
}

#[test]
fn old_likes_that_were_taken_back_or_whose_user_was_erased_leave_the_disk() {
    let (site, db) = with_retention(SignalKind::new("like").once_per_user(true));
    let history_bytes = || {
        let store = &db.engine().state.store;
        let all = Table::History.page(0).at(0)..=Table::BusyUsers.end().at(u32::MAX);
        let chunks = store.chunks(all, usize::MAX).unwrap();
        chunks
            .iter()
            .map(|chunk| chunk.bytes().len())
            .sum::<usize>()
    };

    let like = |user: &str| {
        db.signal(Signal::new("like", "a").user(user).at(START))
            .unwrap()
    };
    like("cy");
    db.checkpoint().unwrap();
    let one_event = history_bytes();
    like("leaver");
    for _ in 0..5 {
        db.checkpoint().unwrap();
        assert!(db.retract("like", "a", "cy").unwrap());
        like("cy");
    }
    site.clock.advance(20 * DAY);
    db.compact().unwrap();
    db.erase_user("leaver").unwrap();
    assert_eq!(history_bytes(), one_event);
    assert!(db.retract("like", "a", "cy").unwrap());
    assert_likes(&db, 1);
}

#[test]
fn a_like_that_was_dropped_before_its_kind_became_once_per_user_can_be_taken_back() {
    let (site, db) = with_retention(SignalKind::new("like"));
    db.signal_batch(["bo", "cy"].map(|user| Signal::new("like", "a").user(user)))
        .unwrap();
    site.clock.advance(14 * DAY);
    db.signal(Signal::new("like", "a").user("dee")).unwrap();
    db.compact().unwrap();
    assert!(!db.retract("like", "a", "bo").unwrap());

    db.define_signal(SignalKind::new("like").once_per_user(true))
        .unwrap();
    for (user, left, score) in [("bo", 2, 1.25), ("cy", 1, 1.0)] {
        assert!(db.retract("like", "a", user).unwrap());
        assert!(!db.has_signal("like", "a", user).unwrap());
        assert_likes(&db, left);
        assert_eq!(db.stats().signals, left);
        assert_close(db.decayed_score("a", "like", 7 * DAY).unwrap(), score);
    }
    assert_eq!(
        best_score(&db, Retrieve::profile("top").cohort("north")),
        0.0
    );
    db.shutdown().unwrap();
    assert_sound(site.path());
}
