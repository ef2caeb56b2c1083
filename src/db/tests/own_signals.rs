//! Reading a user's own signals: ranking within them, and listing them.

use super::*;
use crate::state::{Entry, Moment};

#[test]
fn any_order_can_keep_to_the_items_that_a_user_has_saved() {
    let site = Site::new();
    let db = site.open();
    db.put_items(["a", "b", "c", "d"].map(|id| Item::new(id).title("jazz")))
        .unwrap();
    visit(&db, "save", "bo", "a b c");
    visit(&db, "view", "bo", "d");
    visit(&db, "view", "cy", "b b c d d d");
    db.retract("save", "c", "bo").unwrap();
    db.flush().unwrap();

    let saved = |profile| Retrieve::profile(profile).user("bo").with_signal("save");
    assert_eq!(feed(&db, saved("trending")), ["b", "a"]);
    assert_eq!(feed(&db, saved("trending").candidates(["a", "d"])), ["a"]);
    assert_eq!(feed(&db, saved("for_you")).len(), 2);
    assert!(feed(&db, saved("trending").user("nobody")).is_empty());
    #[cfg(feature = "text")]
    {
        let search = Search::text("jazz").user("bo").with_signal("save");
        assert_eq!(ids(&db.search(search).unwrap()), ["b", "a"]);
    }
    assert_says(
        db.retrieve(Retrieve::profile("top").with_signal("save")),
        "need a user",
    );
    assert_says(db.retrieve(saved("top").with_signal("saev")), "save");

    let page = ["b", "unknown", "c", "a"];
    let answers = db.has_signals("save", page, "bo").unwrap();
    assert_eq!(answers, [true, false, false, true]);
    assert_eq!(db.has_signals("save", page, "nobody").unwrap(), [false; 4]);
}

/// Each event of a page as its kind and its item.
fn listed(page: &Page<Event>) -> Vec<String> {
    let events = page.items.iter();
    events
        .map(|event| format!("{} {}", event.kind, event.item))
        .collect()
}

#[test]
fn a_history_is_by_time_and_then_by_arrival_and_its_pages_outlast_writes() {
    let site = Site::new();
    let mut db = site.open();
    db.put_item(Item::new("a").title("A").field("price", 3))
        .unwrap();
    visit(&db, "view", "bo", "c a b a");
    visit(&db, "like", "bo", "b");
    visit(&db, "view", "bo", "d");
    let late = Signal::new("like", "a").user("bo").weight(2.0);
    db.signal(late.at(START - DAY)).unwrap();
    let all = [
        "view d", "like b", "view a", "view b", "view a", "view c", "like a",
    ];
    for round in 0..3 {
        assert_eq!(listed(&db.history(History::of("bo")).unwrap()), all);
        db = site.restart(db, round);
    }

    let likes = History::of("bo").kind("like").fields(["price"]);
    let oldest = db.history(likes.clone()).unwrap().items.remove(1);
    assert_eq!((oldest.time, oldest.weight), (START - DAY, 2.0));
    assert_eq!(oldest.title(), Some("A"));
    assert_eq!(oldest.fields["price"], 3.into());
    let priced = History::of("bo").filter(Filter::field("price").exists());
    assert_eq!(db.history(priced).unwrap().items.len(), 3);

    let first = db.history(History::of("bo").limit(3)).unwrap();
    let cursor = first.cursor.unwrap();
    db.retract("view", "a", "bo").unwrap();
    db.retract("view", "c", "bo").unwrap();
    visit(&db, "view", "bo", "e");
    db = site.reopen(db);
    let rest = db.history(History::of("bo").cursor(&cursor)).unwrap();
    assert_eq!(listed(&rest), ["view b", "view a", "like a"]);
    assert_eq!(rest.cursor, None);

    assert_says(db.history(likes.cursor(&cursor)), "another query");
    assert_says(
        db.history(History::of("cy").cursor(&cursor)),
        "another query",
    );
    assert_says(
        db.retrieve(Retrieve::profile("top").cursor(&cursor)),
        "another query",
    );
    assert_says(db.history(History::of("bo").kind("liek")), "like");
    assert!(db.history(History::of("cy")).unwrap().items.is_empty());
}

/// What a page of bo's views up to a time reads first.
fn first_stretch(db: &Db, time: Timestamp) -> Vec<Entry> {
    let state = &db.engine().state;
    let bo = state
        .people
        .ids
        .find("bo", &crate::lockfree::pin())
        .unwrap();
    let until = Moment {
        time,
        ..Moment::LAST
    };
    let mut stretches = state.history.stretches_of_user(bo, &[0], until).unwrap();
    stretches.next(|| true).unwrap().unwrap()
}

#[test]
fn a_page_of_a_long_history_reads_only_the_events_near_it() {
    let site = Site::new();
    let db = site.open();
    for _ in 0..40 {
        site.clock.advance(DAY);
        db.signal_batch((0..20).map(|item| Signal::new("view", item).user("bo")))
            .unwrap();
        db.checkpoint().unwrap();
    }
    db.compact().unwrap();
    for day in [40, 17, 1] {
        let until = START + day * DAY;
        let entries = first_stretch(&db, until);
        assert!((1..=20).contains(&entries.len()));
        assert!(entries.iter().all(|entry| entry.event.time == until));
    }

    // These all have one time, and are in one generation.
    site.clock.advance(DAY);
    db.signal_batch((0..2000).map(|item| Signal::new("view", item).user("bo")))
        .unwrap();
    for _ in 0..2 {
        assert!((1..40).contains(&first_stretch(&db, db.now()).len()));
        db.checkpoint().unwrap();
    }
}

#[test]
fn a_history_whose_events_came_in_no_order_keeps_to_its_budget() {
    let site = Site::hurried(Duration::from_millis(30));
    let db = site.open();
    // Every chunk spans all of the times, so the earliest events are spread over them all.
    let view = |n: u32| {
        Signal::new("view", n)
            .user("bo")
            .at(START - MINUTE * (n % 5))
    };
    db.signal_batch((0..20_000).map(view)).unwrap();
    let query = History::of("bo").filter(Filter::parse("not id != 4").unwrap());
    let mut page = db.history(query.clone()).unwrap();
    while let Some(cursor) = page.cursor {
        page = db.history(query.clone().cursor(cursor)).unwrap();
    }
    assert_eq!(page.partial, [Partial::OutOfTime(Stage::Candidates)]);
    assert_eq!(listed(&db.history(query.budget(DAY)).unwrap()), ["view 4"]);
}

#[test]
fn a_history_that_runs_out_of_time_says_so_and_goes_on_where_it_stopped() {
    let site = Site::hurried(Duration::from_millis(30));
    let db = site.open();
    db.signal_batch((0..2000).map(|item| Signal::new("view", item).user("bo")))
        .unwrap();
    let query = History::of("bo").filter(Filter::parse("not id != 7").unwrap());
    let mut page = db.history(query.clone()).unwrap();
    assert_eq!(page.partial, [Partial::OutOfTime(Stage::Candidates)]);
    let mut found = listed(&page);
    while let Some(cursor) = page.cursor {
        page = db.history(query.clone().cursor(cursor)).unwrap();
        found.extend(listed(&page));
    }
    assert_eq!(found, ["view 7"]);
}
