//! Items that come and go: what they give back, and that an ordinal's next item inherits nothing.

use super::*;
use crate::model::ItemOrd;

fn ordinal(db: &Db, id: &str) -> ItemOrd {
    let items = &db.engine().state.items;
    items.find(id, &crate::lockfree::pin()).unwrap()
}

/// Deletes `id`, and puts items made by `heir` until one has its ordinal. Returns that one's id.
fn pass_on_ordinal(db: &Db, id: &str, heir: impl Fn(Item) -> Item) -> String {
    let wanted = ordinal(db, id);
    db.delete_item(id).unwrap();
    for number in 0..100 {
        let next = format!("heir-{number}-of-{id}");
        db.put_item(heir(Item::new(&next))).unwrap();
        if ordinal(db, &next) == wanted {
            return next;
        }
        db.delete_item(next).unwrap();
    }
    panic!("the ordinal of {id} was never reused");
}

fn like(db: &Db, item: &str, user: &str) {
    db.signal(Signal::new("like", item).user(user)).unwrap();
}

#[test]
fn the_next_item_at_an_ordinal_is_unseen_unhidden_unrelated_and_has_no_past() {
    for round in 0..3 {
        let site = Site::new();
        let mut db = site.open();
        for user in ["bo", "cy"] {
            like(&db, "old", user);
            like(&db, "other", user);
        }
        db.add_edge(Edge::hide("di", "old")).unwrap();
        let related_to = |db: &Db, id: &str| {
            db.flush().unwrap();
            feed(db, Retrieve::profile("related").item(id))
        };
        assert_eq!(related_to(&db, "other"), ["old"]);
        let readings_of_old = db.clone();
        let readings_of_old = readings_of_old.readings("old");
        if round > 0 {
            db.compact().unwrap();
            evict_all(&db);
        }

        site.clock.advance(2 * DAY);
        let heir = pass_on_ordinal(&db, "old", |item| item);
        send(&db, "like", &heir, 1);
        assert_eq!(readings_of_old.count("like", Window::AllTime).unwrap(), 0);
        for restart in 0..3 {
            for user in ["bo", "di"] {
                let unseen = feed(&db, Retrieve::profile("top").user(user).unseen());
                assert!(unseen.contains(&heir), "{user}: {unseen:?}");
            }
            assert!(!db.has_signal("like", &heir, "bo").unwrap());
            assert!(!db.retract("like", &heir, "bo").unwrap());
            assert!(!db.has_edge(&Edge::hide("di", &heir)).unwrap());
            assert!(db.edge_targets("di", EdgeKind::Hide).unwrap().is_empty());
            assert!(related_to(&db, "other").is_empty());
            assert!(related_to(&db, &heir).is_empty());
            let series = db.readings(&heir).series("like", Step::Day, 3).unwrap();
            assert_eq!(series.iter().map(|(_, count)| count).sum::<u64>(), 1);
            let then = Retrieve::profile("top").window(Window::Day).at(START);
            assert_eq!(best_score(&db, then.candidates([&heir])), 0.0);
            assert_eq!(db.signal(Signal::new("like", "old")).unwrap().applied, 0);
            db = site.restart(db, restart);
            if round == 2 {
                db.compact().unwrap();
            }
        }
        db.shutdown().unwrap();
        assert_sound(site.path());
    }
}

#[test]
fn a_cursor_neither_skips_the_next_item_at_an_ordinal_nor_repeats_what_it_has_served() {
    let site = Site::new();
    let db = site.open();
    for (id, likes) in [("a", 9), ("b", 8), ("c", 7), ("d", 6)] {
        send(&db, "like", id, likes);
    }
    let top = || Retrieve::profile("top").limit(2);
    let first = db.retrieve(top()).unwrap().cursor.unwrap();
    let heir = pass_on_ordinal(&db, "a", |item| item);
    send(&db, "like", &heir, 20);
    let db = site.reopen(db);

    let second = db.retrieve(top().cursor(first)).unwrap();
    assert_eq!(ids(&second), [&heir, "c"]);
    assert_eq!(feed(&db, top().cursor(second.cursor.unwrap())), ["d"]);
}

#[test]
fn a_hide_of_an_id_that_is_long_gone_waits_for_it_and_brings_nothing_back() {
    let site = Site::new();
    let db = site.open();
    like(&db, "old", "bo");
    pass_on_ordinal(&db, "old", |item| item);
    let db = site.reopen(db);
    assert!(db.add_edge(Edge::hide("bo", "old")).unwrap());
    assert_eq!(db.signal(Signal::new("like", "old")).unwrap().applied, 0);

    let db = site.reopen(db);
    db.put_item(Item::new("old")).unwrap();
    let only_it = || Retrieve::profile("new").candidates(["old"]);
    assert!(feed(&db, only_it().user("bo")).is_empty());
    assert_eq!(feed(&db, only_it().user("cy")), ["old"]);
}

#[cfg(all(feature = "text", feature = "vector"))]
#[test]
fn a_search_index_that_is_behind_does_not_match_the_next_item_by_the_last_one() {
    for crashes in [false, true] {
        let site = Site::new();
        let db = site.open();
        db.put_item(Item::new("old").title("jazz").vector([1.0, 0.0]))
            .unwrap();
        db.flush().unwrap();
        let mut db = site.reopen(db);
        let heir = pass_on_ordinal(&db, "old", |item| item.title("folk").vector([0.0, 1.0]));
        if crashes {
            db.checkpoint().unwrap();
            db = site.revive(db);
        }
        assert!(db.search(Search::text("jazz")).unwrap().items.is_empty());
        assert!(
            db.search(Search::vector([1.0, 0.0]))
                .unwrap()
                .items
                .is_empty()
        );

        db.flush().unwrap();
        assert!(db.search(Search::text("jazz")).unwrap().items.is_empty());
        assert_eq!(ids(&db.search(Search::text("folk")).unwrap()), [&heir]);
        assert_eq!(
            ids(&db.search(Search::vector([0.0, 1.0])).unwrap()),
            [&heir]
        );
    }
}

/// A day of news: 100 stories come, those of two days ago go, and users like the new ones.
fn live_a_day(db: &Db, day: u32, users: u32, rng: &mut fastrand::Rng) {
    let id = |number: u32| format!("a-story-with-a-long-id-{number}");
    let mut batch = Batch::new();
    for number in day * 100..(day + 1) * 100 {
        batch.put_item(Item::new(id(number)).tags([format!("t{}", number % 5)]));
        if day >= 2 {
            batch.delete_item(id(number - 200));
        }
    }
    for _ in 0..400 {
        let like = Signal::new("like", id(day * 100 + rng.u32(..100)));
        batch.signal(like.user(rng.u32(..users)));
    }
    db.write(&batch).unwrap();
}

#[test]
fn steady_turnover_leaves_only_a_digest_of_each_id() {
    let site = Site::new();
    let db = site.open();
    let mut rng = fastrand::Rng::with_seed(1);
    let mut sizes = Vec::new();
    for day in 0..60 {
        live_a_day(&db, day, 20, &mut rng);
        site.clock.advance(DAY);
        if day % 20 == 19 {
            db.compact().unwrap();
            db.compact().unwrap();
            let ledger = files(&site.path().join("ledger/keyspaces"));
            let ledger_bytes: usize = ledger.values().map(Vec::len).sum();
            sizes.push((db.stats().memory.evictable(), ledger_bytes));
        }
    }
    assert!(db.engine().state.items.ids.len() < 250);
    let [(memory, disk), _, (later_memory, later_disk)] = sizes[..] else {
        unreachable!()
    };
    assert!(later_memory < memory * 11 / 10, "{sizes:?}");
    // A test's pages hold few digests each, so their keys take more than the digests do.
    assert!(later_disk < disk + 4000 * 50, "{sizes:?}");
}

#[test]
fn what_is_learned_does_not_depend_on_when_freed_ordinals_are_swept_away() {
    let learned = |is_swept: bool| {
        let site = Site::new();
        let mut db = site.open();
        let mut rng = fastrand::Rng::with_seed(2);
        for day in 0..12 {
            live_a_day(&db, day, 150, &mut rng);
            site.clock.advance(5 * HOUR);
            if is_swept {
                db.compact().unwrap();
                db = site.restart(db, day as usize % 2);
            }
        }
        db.flush().unwrap();
        assert!(db.stats().examples > 100);
        let feed_of = |user: u32| hits(&db, Retrieve::profile("for_you").user(user));
        (
            db.stats().weights,
            (0..150).map(feed_of).collect::<Vec<_>>(),
        )
    };
    assert!(learned(false) == learned(true));
}

#[test]
fn a_query_beside_turnover_never_returns_an_item_for_the_merits_of_another() {
    let site = Site::new();
    let db = site.open();
    let put = |batch: &mut Batch, number: u32| {
        let parity = if number.is_multiple_of(2) {
            "even"
        } else {
            "odd"
        };
        let id = format!("an-{parity}-item-with-a-long-id-{number}");
        batch.put_item(Item::new(&id).title(&id).tags([parity]));
        id
    };
    std::thread::scope(|scope| {
        let writer = scope.spawn(|| {
            let mut live = std::collections::VecDeque::new();
            for first in (0..6000).step_by(15) {
                let mut batch = Batch::new();
                for number in first..first + 15 {
                    live.push_back(put(&mut batch, number));
                    if live.len() > 21 {
                        batch.delete_item(live.pop_front().unwrap());
                    }
                }
                db.write(&batch).unwrap();
            }
        });
        while !writer.is_finished() {
            for profile in ["top", "new", "shuffle"] {
                let even = Filter::field("tags").is("even");
                for hit in hits(&db, Retrieve::profile(profile).filter(even).limit(50)) {
                    assert!(hit.id.as_str().starts_with("an-even"), "{hit:?}");
                    assert!(hit.title().is_none_or(|title| hit.id == title));
                }
            }
        }
    });
}

#[test]
fn followers_come_in_the_order_that_they_were_first_met_though_ordinals_are_reused() {
    let site = Site::new();
    let db = site.open();
    let follow = |user: &str| db.add_edge(Edge::follow(user, "ana")).unwrap();
    for user in ["gone", "a", "b", "blocked"] {
        follow(user);
    }
    assert_eq!(db.follower_count("ana").unwrap(), 4);
    db.erase_user("gone").unwrap();
    db.add_edge(Edge::block("ana", "blocked")).unwrap();
    follow("c");
    follow("d");

    let first = db.followers("ana", 2, None).unwrap();
    assert_eq!(first.items, ["a", "b"]);
    assert_eq!(first.total, Some(4));
    db.remove_edge(Edge::follow("a", "ana")).unwrap();
    let cursor = first.cursor.as_deref();
    let rest = db.followers("ana", 2, cursor).unwrap();
    assert_eq!(rest.items, ["c", "d"]);
    assert_eq!(rest.cursor, None);
    assert_says(db.followers("bo", 2, cursor), "another query");
    assert_eq!(db.follower_count("nobody").unwrap(), 0);
}
