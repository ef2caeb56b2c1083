//! Archived and expired items, which no query should have to pass over.

use super::*;
use std::sync::atomic::{AtomicU64, Ordering};

const ITEMS: u32 = 20_000;
/// One item in this many stays live.
const LIVE: u32 = 100;

/// The dead items are newer and more popular than the live ones, and are mixed in among them.
fn fill(db: &Db) {
    let mut batch = Batch::new();
    for number in 0..ITEMS {
        let is_live = number.is_multiple_of(LIVE);
        let age = if is_live { DAY } else { HOUR };
        let mut item = Item::new(number)
            .creator("ana")
            .created_at(START - age)
            .field("price", u32::from(is_live));
        if !is_live && number % 2 == 1 {
            item = item.expires_at(START + HOUR);
        }
        batch.put_item(item);
        if !is_live {
            batch.signal(Signal::new("like", number));
        }
        if !is_live && number % 2 == 0 {
            batch.archive_item(number);
        }
    }
    batch.add_edge(Edge::follow("bo", "ana"));
    db.write(&batch).unwrap();
    db.define_profile(Profile::new("cheap", "0 - price"))
        .unwrap();
}

#[test]
fn a_feed_takes_no_steps_for_items_that_are_archived_or_have_expired() {
    // A query looks at the clock once for every 256 steps, so this counts its work.
    let looks = Arc::new(AtomicU64::new(0));
    let counter = Arc::clone(&looks);
    let site = Site::watching_clock(move |_| {
        counter.fetch_add(1, Ordering::Relaxed);
    });
    let mut db = site.open();
    fill(&db);
    let profiles = ["trending", "top", "new", "following", "cheap", "for_you"];
    let query = |profile: &str| Retrieve::profile(profile).user("bo").limit(5);
    for profile in profiles {
        hits(&db, query(profile));
    }
    site.clock.advance(2 * HOUR);
    for round in 0..2 {
        db.flush().unwrap();
        for profile in profiles {
            hits(&db, query(profile));
            let before = looks.load(Ordering::Relaxed);
            let found = feed(&db, query(profile));
            let taken = looks.load(Ordering::Relaxed) - before;
            assert!(taken < 15, "{profile} looked at the clock {taken} times");
            assert_eq!(found.len(), 5);
            assert!(
                found
                    .iter()
                    .all(|id| id.parse::<u32>().unwrap().is_multiple_of(LIVE))
            );
        }
        db = site.restart(db, round);
    }
}

#[test]
fn an_expired_item_is_back_for_an_earlier_time_and_when_it_is_given_longer() {
    let site = Site::new();
    let db = site.open();
    fill(&db);
    send(&db, "like", 77, 2);
    let best = |profile: &str, time: Timestamp| {
        feed(&db, Retrieve::profile(profile).user("bo").limit(1).at(time))
    };
    site.clock.advance(2 * HOUR);
    db.flush().unwrap();
    for _ in 0..4 {
        assert_eq!(best("top", db.now()), ["0"]);
        assert_eq!(best("top", START), ["77"]);
        assert_eq!(best("following", START), ["1"]);
    }

    let longer = Item::new(77)
        .creator("ana")
        .created_at(START)
        .expires_at(START + DAY);
    db.put_item(longer).unwrap();
    for profile in ["top", "new", "following"] {
        assert_eq!(best(profile, db.now()), ["77"]);
    }
    db.restore_item(2).unwrap();
    site.clock.advance(DAY);
    db.flush().unwrap();
    for profile in ["top", "new", "following"] {
        assert_eq!(best(profile, db.now()), ["2"]);
    }
}

#[test]
fn a_query_about_a_moment_ago_looks_only_at_what_has_expired_since() {
    let site = Site::new();
    let db = site.open();
    let item = |number: u32| Item::new(number).expires_at(START + number * MINUTE);
    db.put_items((0..5000).map(item)).unwrap();
    site.clock.advance(4000 * MINUTE);
    db.flush().unwrap();
    let time = START + 3990 * MINUTE;
    let dormancy = &db.engine().indexes.dormancy;
    assert!(dormancy.expired_after(time, 5000).count() < 64);
    send(&db, "like", 3991, 1);
    send(&db, "like", 3989, 2);
    assert_eq!(
        feed(&db, Retrieve::profile("top").at(time).limit(1)),
        ["3991"]
    );
}
