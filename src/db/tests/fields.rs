//! Fields that are missing, and numbers that a float does not hold as they were written.

use super::*;

/// The items that pass `filter`, by id.
fn passing(db: &Db, filter: &str) -> Vec<String> {
    let filter = Filter::parse(filter).unwrap();
    let mut found = feed(db, Retrieve::profile("top").filter(filter));
    found.sort();
    found
}

#[test]
fn no_comparison_holds_for_an_item_that_lacks_the_value_and_not_inverts_that() {
    let site = Site::new();
    let db = site.open();
    let full = Item::new("full")
        .creator("ana")
        .tags(["jazz"])
        .created_at(START - DAY);
    let full = full
        .field("price", 7)
        .field("lang", "en")
        .field("open", true)
        .field("due", START);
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
        assert_eq!(
            passing(&db, &format!("not {comparison}")),
            ["bare"],
            "not {comparison}"
        );
    }
    assert_eq!(passing(&db, "not price = 5"), ["bare", "full"]);
    assert_eq!(
        passing(&db, "id != 'x' and count(view) != 1"),
        ["bare", "full"]
    );
}

#[test]
fn a_user_who_lacks_an_attribute_is_in_no_cohort_that_compares_it() {
    let site = Site::new();
    let db = site.open();
    db.put_user(User::new("bo").attribute("country", "no"))
        .unwrap();
    db.put_user(User::new("stateless")).unwrap();
    db.define_cohort("abroad", Filter::parse("country != 'se'").unwrap())
        .unwrap();
    db.signal_batch(["bo", "stateless"].map(|user| Signal::new("view", "a").user(user)))
        .unwrap();
    assert_eq!(
        best_score(&db, Retrieve::profile("top").cohort("abroad")),
        1.0
    );
}

#[test]
fn coalesce_says_what_a_missing_value_is() {
    let site = Site::new();
    let db = site.open();
    db.put_item(Item::new("dear").field("price", 30).field("sale", 5))
        .unwrap();
    db.put_items([
        Item::new("cheap").field("price", 10),
        Item::new("free").field("price", 0),
    ])
    .unwrap();
    db.define_profile(Profile::new("cheapest", "0 - coalesce(price, 1000)"))
        .unwrap();
    db.define_profile(Profile::new(
        "payable",
        "-coalesce(sale, coalesce(price, 1000))",
    ))
    .unwrap();
    let scores = |profile: &str| -> Vec<(String, f64)> {
        let hits = db.retrieve(Retrieve::profile(profile)).unwrap().items;
        hits.into_iter()
            .map(|hit| (hit.id.to_string(), hit.score))
            .collect()
    };
    // The columns exist by the time a signal makes the item that has no fields.
    assert_eq!(scores("cheapest").len() + scores("payable").len(), 6);
    send(&db, "view", "unpriced", 1);

    let named = |scores: [(&str, f64); 4]| scores.map(|(id, score)| (id.to_owned(), score));
    assert_eq!(
        scores("cheapest"),
        named([
            ("free", 0.0),
            ("cheap", -10.0),
            ("dear", -30.0),
            ("unpriced", -1000.0)
        ])
    );
    assert_eq!(
        scores("payable"),
        named([
            ("free", 0.0),
            ("dear", -5.0),
            ("cheap", -10.0),
            ("unpriced", -1000.0)
        ])
    );
    assert_eq!(
        passing(&db, "coalesce(price, 99) > 20"),
        ["dear", "unpriced"]
    );
    assert_eq!(
        passing(&db, "coalesce(sale, price) < 20"),
        ["cheap", "dear", "free"]
    );
    db.put_item(Item::new("reduced").field("sale", 6)).unwrap();
    assert_eq!(
        passing(&db, "coalesce(sale, price) != 10"),
        ["dear", "free", "reduced"]
    );
    assert_eq!(
        passing(&db, "not has(coalesce(sale, 2 * price))"),
        ["unpriced"]
    );
    assert_says(
        db.define_profile(Profile::new("wrong", "coalesce(tags, 1)")),
        "holds keywords",
    );
}

#[test]
fn integers_beyond_a_float_are_stored_returned_and_compared_exactly() {
    const BIG: i64 = 1 << 60;
    let site = Site::new();
    let mut db = site.open();
    let values = [
        ("a", i64::MIN + 1),
        ("b", BIG - 1),
        ("c", BIG),
        ("d", BIG + 1),
        ("e", BIG + 2),
    ];
    db.put_items(values.map(|(id, value)| Item::new(id).field("n", value)))
        .unwrap();
    db.put_item(Item::new("f").field("n", u64::MAX)).unwrap();
    db.put_item(Item::new(BIG + 1)).unwrap();
    for round in 0..3 {
        for (id, value) in values {
            assert_eq!(
                db.item(id).unwrap().unwrap().fields["n"].as_integer(),
                Some(value.into())
            );
            assert_eq!(
                passing(&db, &Filter::field("n").is(value).to_string()),
                [id]
            );
        }
        assert_eq!(
            db.item("f").unwrap().unwrap().fields["n"],
            Value::Integer(u64::MAX.into())
        );
        assert_eq!(passing(&db, "n > 1152921504606846977"), ["e", "f"]);
        assert_eq!(
            passing(&db, "n > 1152921504606846976 and n <= 1152921504606846977"),
            ["d"]
        );
        assert_eq!(passing(&db, "n = 1152921504606846977.00"), ["d"]);
        assert_eq!(passing(&db, "n < 1152921504606846976"), ["a", "b"]);
        assert_eq!(
            passing(&db, "n in [18446744073709551614, - 9223372036854775807]"),
            ["a"]
        );
        assert_eq!(
            passing(&db, &Filter::field("id").is(BIG + 1).to_string()),
            ["1152921504606846977"]
        );
        assert_eq!(feed(&db, Retrieve::profile("top").max_per("n", 1)).len(), 7);
        db = site.restart(db, round);
    }
    assert_eq!(Value::from(BIG), Value::Number(BIG as f64));
    assert_says(
        db.put_item(Item::new("g").field("n", Value::Integer(1 << 64))),
        "over 64 bits",
    );
}

#[test]
fn times_a_microsecond_apart_are_told_apart_in_any_year() {
    let site = Site::new();
    let db = site.open();
    let first = "9000-01-01T00:00:00.000001Z";
    let second = "9000-01-01T00:00:00.000002Z";
    for (id, time) in [("first", first), ("second", second)] {
        let due: Timestamp = time.parse().unwrap();
        db.put_item(Item::new(id).field("due", due)).unwrap();
    }
    assert_eq!(passing(&db, &format!("due = '{first}'")), ["first"]);
    assert_eq!(passing(&db, &format!("due > '{first}'")), ["second"]);
}

#[test]
fn an_f32_is_the_decimal_that_was_written_on_either_side_of_a_filter() {
    let site = Site::new();
    let db = site.open();
    for (narrow, wide) in [
        (19.99_f32, 19.99_f64),
        (0.1, 0.1),
        (-7.3, -7.3),
        (1e-7, 1e-7),
        (300_000.1, 300_000.1),
    ] {
        let near = [
            ("under", wide - wide.abs() * 1e-10),
            ("over", wide + wide.abs() * 1e-10),
        ];
        let same = [
            ("f32", Value::from(narrow)),
            ("f64", wide.into()),
            ("widened", f64::from(narrow).into()),
        ];
        db.put_items(near.map(|(id, price)| Item::new(id).field("price", price)))
            .unwrap();
        db.put_items(same.map(|(id, price)| Item::new(id).field("price", price)))
            .unwrap();
        assert_eq!(
            db.item("f32").unwrap().unwrap().fields["price"],
            Value::Number(wide)
        );
        assert_eq!(
            passing(&db, &Filter::field("price").is(narrow).to_string()),
            ["f32", "f64", "widened"]
        );
        assert_eq!(
            passing(&db, &format!("price = {wide}")),
            ["f32", "f64", "widened"]
        );
        assert_eq!(
            passing(&db, &format!("price >= {wide} and price <= {wide}")),
            ["f32", "f64", "widened"]
        );
        assert_eq!(passing(&db, &format!("price > {wide}")), ["over"]);
        assert_eq!(passing(&db, &format!("price < {wide}")), ["under"]);
    }
    // This is what 123456790 rounds to as an `f32`, and is a number in its own right.
    db.put_item(Item::new("whole").field("price", 123_456_792))
        .unwrap();
    assert!(passing(&db, "price = 123456790").is_empty());
}
