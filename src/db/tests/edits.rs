//! An item that belongs on a page both before and after an edit is on it during the edit.

use super::*;
use std::sync::atomic::{AtomicBool, Ordering};

const EDITS: usize = 1500;

/// Asks `queries` again and again while a writer changes the item "flipped" between two `versions`.
fn assert_always_found(db: &Db, versions: [Item; 2], queries: &[Retrieve]) {
    let pages_with = |version: &Item| -> Vec<Vec<String>> {
        db.put_item(version.clone()).unwrap();
        queries.iter().map(|query| sorted_feed(db, query)).collect()
    };
    let expected = pages_with(&versions[0]);
    assert_eq!(pages_with(&versions[1]), expected);
    for page in &expected {
        assert!(page.iter().any(|id| id == "flipped"));
    }

    let done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for edit in 0..EDITS {
                // Some batches have more edits than a query can be told of.
                let count = if edit % 4 == 0 { 21 } else { 1 };
                let alternating = versions.iter().cycle().skip(edit);
                db.put_items(alternating.take(count).cloned()).unwrap();
            }
            done.store(true, Ordering::Relaxed);
        });
        while !done.load(Ordering::Relaxed) {
            for (query, expected) in queries.iter().zip(&expected) {
                assert_eq!(&sorted_feed(db, query), expected, "{query:?}");
            }
        }
    });
}

fn sorted_feed(db: &Db, query: &Retrieve) -> Vec<String> {
    let mut found = feed(db, query.clone().limit(500));
    found.sort();
    found
}

fn under_each_order(filters: &[&str]) -> Vec<Retrieve> {
    let mut queries = Vec::new();
    for filter in filters {
        for profile in ["trending", "new", "shuffle"] {
            queries.push(Retrieve::profile(profile).filter(filter.parse().unwrap()));
        }
    }
    queries
}

#[test]
fn an_item_that_moves_between_the_values_of_a_filter_is_on_every_page() {
    let site = Site::new();
    let db = site.open();
    db.put_items((0..8).map(|item| {
        Item::new(item)
            .field("color", "green")
            .field("size", "m")
            .field("price", 50)
    }))
    .unwrap();
    let version = |color: &str, size: &str, price: i32, creator: &str| {
        Item::new("flipped")
            .field("color", color)
            .field("size", size)
            .field("price", price)
            .creator(creator)
    };
    let filters = [
        r#"color in ["red", "blue"]"#,
        r#"color = "red" or size = "l""#,
        r#"not (color = "red" and size = "l")"#,
        "price in [1, 99]",
        r#"creator in ["ana", "cy"]"#,
    ];
    let versions = [
        version("red", "s", 1, "ana"),
        version("blue", "l", 99, "cy"),
    ];
    assert_always_found(&db, versions, &under_each_order(&filters));
}

#[test]
fn an_item_whose_date_or_creator_changes_is_on_every_page_with_all_its_neighbours() {
    let site = Site::new();
    let db = site.open();
    let dated = |id: Id, creator: &str, hours: u32| {
        Item::new(id)
            .creator(creator)
            .created_at(START - HOUR * hours)
    };
    db.put_items((2..200).map(|item| dated(item.into(), ["ana", "cy"][item as usize % 2], item)))
        .unwrap();
    db.add_edge(Edge::follow("bo", "ana")).unwrap();
    db.add_edge(Edge::follow("bo", "cy")).unwrap();
    let versions = [
        dated("flipped".into(), "ana", 1),
        dated("flipped".into(), "cy", 300),
    ];
    assert_always_found(
        &db,
        versions,
        &[
            Retrieve::profile("new"),
            Retrieve::profile("following").user("bo"),
        ],
    );
}
