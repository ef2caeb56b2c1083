//! Items that are dated in the future, edited, or deleted and put again.

use super::*;

const YEAR_2099: Timestamp = Timestamp::from_secs(4_070_908_800);

#[test]
fn an_item_dated_in_the_future_ranks_and_ages_from_when_it_was_first_put() {
    let site = Site::new();
    let mut db = site.open();
    let post = |id: &str, created: Timestamp| Item::new(id).creator("ana").created_at(created);
    db.define_profile(Profile::new("youngest", "-age")).unwrap();
    db.add_edge(Edge::follow("bo", "ana")).unwrap();
    db.put_items([
        post("earlier", START - DAY),
        post("2099", YEAR_2099),
        post("soon", START + DAY),
    ])
    .unwrap();
    site.clock.advance(HOUR);
    db.put_item(post("later", db.now())).unwrap();
    site.clock.advance(2 * DAY);
    // By now one of the dates has passed. An edit moves neither item.
    db.put_items([
        post("2099", YEAR_2099).title("edited"),
        post("soon", START + DAY).title("edited"),
    ])
    .unwrap();

    for round in 0..3 {
        for profile in ["new", "hot", "following", "youngest", "top"] {
            let order = feed(&db, Retrieve::profile(profile).user("bo"));
            assert_eq!(order, ["later", "2099", "soon", "earlier"], "{profile}");
        }
        assert_close(hits(&db, Retrieve::profile("youngest"))[1].score, -49.0);
        let passing = |filter: Filter| feed(&db, Retrieve::profile("new").filter(filter));
        assert_eq!(
            passing(Filter::older_than(49 * HOUR)),
            ["2099", "soon", "earlier"]
        );
        assert_eq!(
            passing(Filter::field("created_at").above(db.now())),
            ["2099"]
        );
        assert_eq!(
            passing(Filter::field("created_at").at_most(db.now())),
            ["later", "soon", "earlier"]
        );
        assert_eq!(
            db.item("2099").unwrap().unwrap().created_at,
            Some(YEAR_2099)
        );
        db = site.restart(db, round);
    }
    db.put_item(post("2099", START - 2 * DAY)).unwrap();
    assert_eq!(
        feed(&db, Retrieve::profile("new")),
        ["later", "soon", "earlier", "2099"]
    );
}

#[test]
fn blocks_and_mutes_of_an_erased_creator_outlast_edits_of_their_items() {
    let site = Site::new();
    let db = site.open();
    db.put_items(["a", "b"].map(|id| Item::new(id).creator("troll")))
        .unwrap();
    db.add_edge(Edge::block("bo", "troll")).unwrap();
    db.add_edge(Edge::mute("cy", "troll")).unwrap();
    db.erase_user("troll").unwrap();
    db.put_item(db.item("a").unwrap().unwrap().title("edited"))
        .unwrap();
    db.put_item(db.item("b").unwrap().unwrap()).unwrap();
    let db = site.revive(db);
    let shown = |user: &str| feed(&db, Retrieve::profile("top").user(user));
    assert!(shown("bo").is_empty());
    assert!(shown("cy").is_empty());
    assert_eq!(shown("dee"), ["a", "b"]);

    db.put_item(Item::new("a").creator("ana")).unwrap();
    assert_eq!(shown("bo"), ["a"]);
}

#[test]
fn a_hide_made_while_an_item_is_deleted_holds_when_it_is_put_again() {
    for interruption in [|_: &Site, db: Db| db, Site::revive, Site::reopen] {
        let site = Site::new();
        let db = site.open();
        let mut batch = Batch::new();
        batch
            .put_item(Item::new("a"))
            .add_edge(Edge::hide("before", "a"))
            .add_edge(Edge::hide("twice", "a"));
        batch.delete_item("a");
        for user in ["after", "twice", "undone", "erased"] {
            batch.add_edge(Edge::hide(user, "a"));
        }
        batch
            .remove_edge(Edge::hide("undone", "a"))
            .erase_user("erased");
        db.write(&batch).unwrap();

        let db = interruption(&site, db);
        db.put_item(Item::new("a")).unwrap();
        for (user, hidden) in [
            ("after", true),
            ("twice", true),
            ("before", false),
            ("undone", false),
            ("erased", false),
        ] {
            assert_eq!(
                feed(&db, Retrieve::profile("top").user(user)).is_empty(),
                hidden,
                "{user}"
            );
            assert_eq!(
                db.has_edge(&Edge::hide(user, "a")).unwrap(),
                hidden,
                "{user}"
            );
        }
    }
}

#[test]
fn an_item_that_is_deleted_and_put_again_between_pages_is_served_once() {
    for interruption in [|_: &Site, db: Db| db, Site::revive, Site::reopen] {
        for profile in ["new", "top", "shuffle", "for_you"] {
            let site = Site::new();
            let mut db = site.open();
            let post = |id: &str| Item::new(id).created_at(START - DAY);
            db.put_items(["a", "b", "c", "d", "e", "f"].map(post))
                .unwrap();
            let query = Retrieve::profile(profile).limit(2);
            let mut page = db.retrieve(query.clone()).unwrap();
            let mut served: Vec<String> = Vec::new();
            loop {
                served.extend(ids(&page).into_iter().map(str::to_owned));
                let Some(cursor) = page.cursor else { break };
                for id in served.iter().map(String::as_str).chain(["f"]) {
                    db.write(Batch::new().delete_item(id).put_item(post(id)))
                        .unwrap();
                }
                db = interruption(&site, db);
                page = db.retrieve(query.clone().cursor(cursor)).unwrap();
                assert!(served.len() < 6, "{profile}: {served:?}");
            }
            served.sort();
            assert_eq!(served, ["a", "b", "c", "d", "e", "f"], "{profile}");
        }
    }
}

#[test]
fn an_item_is_in_no_result_until_it_is_published_and_then_ranks_as_new() {
    let site = Site::new();
    let mut db = site.open();
    let post = |id: &str| Item::new(id).creator("ana").title("modal jazz");
    let friday = START + 4 * DAY;
    let scheduled = [
        post("dated").created_at(START).publish_at(friday),
        post("undated").publish_at(friday + MINUTE),
    ];
    db.put_items(scheduled.clone()).unwrap();
    db.put_item(post("old").created_at(START - DAY)).unwrap();
    db.add_edge(Edge::follow("bo", "ana")).unwrap();
    visit(&db, "like", "cy", "old dated undated");
    db.define_profile(Profile::new("pinned", "1").pins(["dated"]))
        .unwrap();

    let assert_all_give = |db: &Db, expected: &[&str]| {
        db.flush().unwrap();
        let profiles = [
            "trending",
            "new",
            "following",
            "shuffle",
            "for_you",
            "pinned",
        ];
        // Enough times for a top-k cache to be made.
        for profile in profiles.repeat(10) {
            let mut found = feed(db, Retrieve::profile(profile).user("bo"));
            found.sort();
            assert_eq!(found, expected, "{profile}");
        }
        let related = feed(db, Retrieve::profile("related").item("old"));
        assert_eq!(related.len(), expected.len() - 1);
        #[cfg(feature = "text")]
        {
            let found = db.search(Search::text("jazz").facet("creator")).unwrap();
            assert_eq!(found.items.len(), expected.len());
            assert_eq!(found.facets[0].counts[0].1, expected.len() as u64);
        }
    };
    for round in 0..3 {
        assert_all_give(&db, &["old"]);
        for item in &scheduled {
            assert_eq!(db.item(&item.id).unwrap().as_ref(), Some(item));
        }
        db = site.restart(db, round);
    }
    assert_all_give(&db, &["old"]);
    site.clock.advance(4 * DAY);
    assert_all_give(&db, &["dated", "old"]);
    site.clock.advance(MINUTE);
    db.put_item(post("thursday").created_at(friday - DAY))
        .unwrap();
    let newest = feed(&db, Retrieve::profile("new"));
    assert_eq!(newest, ["undated", "dated", "thursday", "old"]);
    let undated = Retrieve::profile("new").filter(!Filter::field("created_at").exists());
    assert_eq!(feed(&db, undated), ["undated"]);
}

#[test]
fn updates_of_different_fields_from_two_threads_lose_no_change() {
    let site = Site::new();
    let db = site.open();
    let mug = Item::new("mug").title("Mug").tags(["kitchen"]);
    db.put_item(mug.clone()).unwrap();
    std::thread::scope(|scope| {
        for field in ["price", "stock"] {
            let db = &db;
            scope.spawn(move || {
                for number in 1..=200 {
                    assert!(
                        db.update_item(Update::new("mug").set(field, number))
                            .unwrap()
                    );
                    let read = db.item("mug").unwrap().unwrap();
                    assert_eq!(read.fields[field], number.into());
                }
            });
        }
    });
    let expected = mug.field("price", 200).field("stock", 200);
    assert_eq!(db.item("mug").unwrap(), Some(expected));
}

#[test]
fn an_update_gives_work_only_to_the_search_index_whose_input_it_changes() {
    let site = Site::new();
    let db = site.open();
    let item = Item::new("mug").title("Mug").text("Blue").tags(["kitchen"]);
    db.put_item(item.vector([1.0, 0.0])).unwrap();
    let mug = || Update::new("mug");
    for (update, expected) in [
        (mug().set("price", 3).set("creator", 7), [0, 0]),
        (
            mug().set("title", "Mug").set("expires_at", START + DAY),
            [0, 0],
        ),
        (mug().set("title", "Cup"), [1, 0]),
        (mug().set("text", "Red"), [1, 0]),
        (mug().unset("tags"), [1, 0]),
        (mug().vector([0.0, 1.0]), [0, 1]),
    ] {
        let state = &db.engine().state;
        let backlogs = [&state.text_backlog, &state.vector_backlog];
        db.flush().unwrap();
        let before = backlogs.map(|backlog| backlog.len());
        assert!(db.update_item(update.clone()).unwrap());
        let added = [0, 1].map(|at| backlogs[at].len() - before[at]);
        if cfg!(all(feature = "text", feature = "vector")) {
            assert_eq!(added, expected, "{update:?}");
        }
    }
    let expected = Item::new("mug").title("Cup").text("Red").creator(7);
    let expected = expected.expires_at(START + DAY).field("price", 3);
    assert_eq!(db.item("mug").unwrap(), Some(expected.vector([0.0, 1.0])));
}

#[test]
fn a_bad_update_is_refused_by_name_and_changes_nothing() {
    let site = Site::new();
    let db = site.open();
    let long = || vec!["x".repeat(4000), "y".repeat(4000), "z".repeat(4000)];
    let mut item = Item::new("mug").field("price", 3);
    for name in ["a", "b", "c", "d", "e"] {
        item = item.field(name, long());
    }
    db.put_item(item.clone()).unwrap();
    let mug = || Update::new("mug").set("price", 4);
    assert_says(db.update_item(mug().set("f", long())), "64 KiB");
    assert_says(
        db.update_item(mug().set("price", "low")),
        "has the type number",
    );
    assert_says(db.update_item(mug().set("title", 5)), "takes a string");
    assert_says(
        db.update_item(mug().set("publish_at", "soon")),
        "takes a time",
    );
    assert_says(db.update_item(mug().set("id", "cup")), "built in");
    assert!(
        db.update_item(Update::new("mug").unset("never used"))
            .unwrap()
    );
    assert_eq!(db.item("mug").unwrap(), Some(item));
    assert!(!db.update_item(Update::new("cup").set("new", 4)).unwrap());
    assert_eq!(db.item("cup").unwrap(), None);
}

#[test]
fn a_change_that_finds_nothing_to_change_defines_nothing_and_is_not_counted() {
    let site = Site::new();
    let db = site.open();
    assert!(!db.update_item(Update::new("a").set("price", 1)).unwrap());
    assert!(db.schema().fields.is_empty());
    let mut batch = Batch::new();
    batch
        .remove_profile("none")
        .put_item(Item::new("a").field("price", 1));
    assert_eq!(db.write(&batch).unwrap().applied, 1);
}

#[test]
fn a_filter_finds_what_is_scheduled_until_a_field_takes_that_name() {
    let site = Site::new();
    let mut db = site.open();
    db.put_items([Item::new("now"), Item::new("later").publish_at(START + DAY)])
        .unwrap();
    let scheduled = Filter::field("publish_at").above(START);
    db.define_profile(Profile::new("scheduled", "1").filter(scheduled))
        .unwrap();
    let query = Retrieve::profile("scheduled").at(START + 9 * DAY).total();
    assert_eq!(feed(&db, query.clone()), ["later"]);
    assert_eq!(db.retrieve(query.clone()).unwrap().total, Some(1));

    db.put_item(Item::new("now").field("publish_at", true))
        .unwrap_err();
    db.put_item(Item::new("now").field("publish_at", START + DAY))
        .unwrap();
    for round in 0..2 {
        assert_eq!(feed(&db, query.clone()), ["now"]);
        db = site.restart(db, round);
    }
    assert_says(db.retrieve(query.facet("title")), "built in");
}
