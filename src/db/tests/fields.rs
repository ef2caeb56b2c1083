//! Fields that are missing, and numbers that a float does not hold as they were written.

use super::*;

/// The items that pass `filter`, by id.
fn passing(db: &Db, filter: &str) -> Vec<String> {
    let mut found = feed(db, Retrieve::profile("top").filter(Filter::parse(filter).unwrap()));
    found.sort();
    found
}

#[test]
fn no_comparison_holds_for_an_item_that_lacks_the_value_and_not_inverts_that() {
    let site = Site::new();
    let db = site.open();
    let full = Item::new("full").creator("ana").tags(["jazz"]).created_at(START - DAY);
    let full = full.field("price", 7).field("lang", "en").field("open", true).field("due", START);
    db.put_items([full, Item::new("bare")]).unwrap();
    let comparisons = [
        "price != 5",
        "price not in [5, 6]",
        "price not in []",
        "lang != 'de'",
        "tags not in ['folk']",
        "open != false",
        "due != '2001-01-01'",
        "creator != 'dee'",
        "created_at != '2001-01-01'",
        "age != 1h",
        "abs(price) < 10",
        "min(price, 3) != 1",
        "has(abs(price))",
    ];
    for comparison in comparisons {
        assert_eq!(passing(&db, comparison), ["full"], "{comparison}");
        assert_eq!(passing(&db, &format!("not {comparison}")), ["bare"], "not {comparison}");
    }
    assert_eq!(passing(&db, "not price = 5"), ["bare", "full"]);
    assert_eq!(passing(&db, "id != 'x' and count(view) != 1"), ["bare", "full"]);
}

#[test]
fn a_user_who_lacks_an_attribute_is_in_no_cohort_that_compares_it() {
    let site = Site::new();
    let db = site.open();
    db.put_user(User::new("bo").attribute("country", "no")).unwrap();
    db.put_user(User::new("stateless")).unwrap();
    db.define_cohort("abroad", Filter::parse("country != 'se'").unwrap()).unwrap();
    db.signal_batch(["bo", "stateless"].map(|user| Signal::new("view", "a").user(user))).unwrap();
    assert_eq!(db.retrieve(Retrieve::profile("top").cohort("abroad")).unwrap().items[0].score, 1.0);
}

#[test]
fn coalesce_says_what_a_missing_value_is() {
    let site = Site::new();
    let db = site.open();
    db.put_item(Item::new("dear").field("price", 30).field("sale", 5)).unwrap();
    db.put_items([Item::new("cheap").field("price", 10), Item::new("free").field("price", 0)]).unwrap();
    db.define_profile(Profile::new("cheapest", "0 - coalesce(price, 1000)")).unwrap();
    db.define_profile(Profile::new("payable", "-coalesce(sale, coalesce(price, 1000))")).unwrap();
    let scores = |profile: &str| -> Vec<(String, f64)> {
        let hits = db.retrieve(Retrieve::profile(profile)).unwrap().items;
        hits.into_iter().map(|hit| (hit.id.to_string(), hit.score)).collect()
    };
    // The columns exist by the time a signal makes the item that has no fields.
    assert_eq!(scores("cheapest").len() + scores("payable").len(), 6);
    send(&db, "view", "unpriced", 1);

    let named = |scores: [(&str, f64); 4]| scores.map(|(id, score)| (id.to_owned(), score));
    assert_eq!(scores("cheapest"), named([("free", 0.0), ("cheap", -10.0), ("dear", -30.0), ("unpriced", -1000.0)]));
    assert_eq!(scores("payable"), named([("free", 0.0), ("dear", -5.0), ("cheap", -10.0), ("unpriced", -1000.0)]));
    assert_eq!(passing(&db, "coalesce(price, 99) > 20"), ["dear", "unpriced"]);
    assert_says(db.define_profile(Profile::new("wrong", "coalesce(tags, 1)")), "holds keywords");
}
