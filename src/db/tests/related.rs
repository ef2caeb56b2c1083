//! `related`, for several items and for one kind of signal.

use super::*;
use std::collections::BTreeSet;

fn related(items: &str) -> Retrieve {
    Retrieve::profile("related").items(items.split(' '))
}

#[test]
fn what_goes_with_the_whole_basket_leads_and_the_basket_is_left_out() {
    let site = Site::new();
    let db = site.open();
    let baskets = [
        "pasta basil",
        "tomato basil",
        "pasta cheese",
        "pasta tomato",
        "tea milk",
    ];
    for user in 0..50 {
        visit(&db, "view", user, baskets[user % 5]);
    }
    db.flush().unwrap();
    let page = hits(&db, related("pasta unknown tomato pasta").explain());
    assert_eq!(page.len(), 2);
    assert_eq!(page[0].id, "basil");
    assert_eq!(page[0].because, ["tomato", "pasta"]);
    assert_eq!(page[1].id, "cheese");
    assert_eq!(page[1].because, ["pasta"]);
    assert_eq!(feed(&db, related("pasta").item("tea")), ["milk"]);

    let of_numbers = |count: u32| db.retrieve(Retrieve::profile("related").items(0..count));
    assert!(of_numbers(0).unwrap().items.is_empty());
    assert!(of_numbers(100).is_ok());
    assert_says(of_numbers(101), "number of items");
    let cursor = db
        .retrieve(related("pasta").limit(1))
        .unwrap()
        .cursor
        .unwrap();
    for other in [related("pasta tea"), related("pasta").kind("view")] {
        assert_says(db.retrieve(other.cursor(&cursor)), "another query");
    }
}

#[test]
fn an_item_with_many_neighbours_keeps_its_best() {
    let site = Site::new();
    let db = site.open();
    let mut rng = fastrand::Rng::with_seed(1);
    let view = |user: u32| {
        let others = [
            format!("often{}", user % 90),
            format!("once{}", rng.u32(..)),
        ];
        let items = others.into_iter().chain(["hub".to_owned()]);
        items.map(move |item| Signal::new("view", item).user(user))
    };
    db.signal_batch((0..900).flat_map(view)).unwrap();
    db.flush().unwrap();
    let found = feed(&db, related("hub").limit(90));
    let kept = found.iter().filter(|id| id.starts_with("often")).count();
    assert!(kept >= 85, "{kept}");
}

#[test]
fn by_kind_it_gives_the_cosines_of_the_users_who_have_that_kind_now() {
    let site = Site::new();
    let mut db = site.open();
    let mut rng = fastrand::Rng::with_seed(2);
    let mut sharers = vec![BTreeSet::new(); 30];
    db.put_items((0..31).map(|item| Item::new(item).tags(["same"])))
        .unwrap();
    for _ in 0..400 {
        let user = rng.u32(..40);
        let item = rng.usize(..30);
        if rng.u32(..5) > 0 {
            visit(&db, "share", user, &item.to_string());
            visit(&db, "view", user, "30");
            sharers[item].insert(user);
        } else {
            while db.retract("share", item, user).unwrap() {}
            sharers[item].remove(&user);
        }
    }
    let similarity = |other: usize| {
        let shared = sharers[0].intersection(&sharers[other]).count() as f64;
        shared / (sharers[other].len() as f64).sqrt() * shared / (shared + 5.0)
    };
    let neighbours: Vec<usize> = (1..30).filter(|&other| similarity(other) > 0.0).collect();
    let best = (1..30).map(similarity).fold(0.0, f64::max);
    for round in 0..3 {
        let page = hits(&db, related("0").kind("share").limit(50).explain());
        assert_eq!(page.len(), neighbours.len());
        for hit in page {
            let expected = similarity(hit.id.as_str().parse().unwrap()) / best;
            assert_close(hit.explanation[0].value, expected);
        }
        db = site.restart(db, round);
    }

    for &user in &sharers[0] {
        db.erase_user(user).unwrap();
    }
    assert!(feed(&db, related("0").kind("share")).is_empty());
    assert_says(db.retrieve(related("0").kind("shar")), "share");
    let page = db.retrieve(Retrieve::profile("top").kind("share")).unwrap();
    assert_eq!(page.ignored, ["kind"]);
}
