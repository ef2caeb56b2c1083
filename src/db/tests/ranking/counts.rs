//! The totals and facets of feeds, against the model.

use super::filters::Condition;
use super::plans::worked_on;
use crate::db::tests::model::View;
use crate::db::tests::*;
use std::collections::BTreeMap;

/// A number or a time, as a float that sorts as it does.
fn float(value: &Value) -> f64 {
    match value {
        Value::Number(number) => *number,
        Value::Time(time) => time.as_micros() as f64,
        other => panic!("{other:?} has no order"),
    }
}

fn values_of(view: &View<'_>, field: &str) -> Option<Value> {
    match field {
        "created_at" => view.state.item.created_at.map(Value::Time),
        _ => view.state.item.fields.get(field).cloned(),
    }
}

fn assert_ranges_of(facet: &Facet, views: &[View<'_>]) {
    let values = views
        .iter()
        .filter_map(|view| values_of(view, &facet.field));
    let mut values: Vec<f64> = values.map(|value| float(&value)).collect();
    values.sort_by(f64::total_cmp);
    assert_eq!(facet.least.as_ref().map(float), values.first().copied());
    assert_eq!(facet.greatest.as_ref().map(float), values.last().copied());
    for (at, (start, count)) in facet.ranges.iter().enumerate() {
        let next = facet.ranges.get(at + 1);
        let end = next.map_or(f64::INFINITY, |(start, _)| float(start));
        let inside = values
            .iter()
            .filter(|value| (float(start)..end).contains(value));
        assert_eq!(*count, inside.count() as u64, "{facet:?}");
    }
    if facet.field != "year" {
        let counted: u64 = facet.ranges.iter().map(|(_, count)| count).sum();
        assert_eq!(counted, values.len() as u64, "{facet:?}");
    }
}

#[test]
fn a_feeds_total_and_facets_are_those_of_the_items_that_the_model_allows() {
    let site = Site::new();
    let mut work = workload(3, 900, 12);
    let (db, model) = worked_on(&site, &mut work);
    let mut counted = 0;
    for _ in 0..300 {
        let condition = Condition::random(&mut work, 2);
        let user = work.user_id();
        let now = work.pick(&[db.now(), db.now() + HOUR, START - HOUR]);
        let query = Retrieve::profile(work.pick(&["trending", "new", "shuffle"]))
            .user(&user)
            .filter(condition.filter)
            .at(now)
            .total()
            .facet("tags")
            .facet("price")
            .facet("created_at")
            .facet_ranges("year", [1985.0, 1990.0, 1999.5, 2010.0]);
        let page = db.retrieve(query.clone()).unwrap();

        let is_allowed = |view: &View<'_>| {
            view.is_live() && (condition.passes)(view) && model.shows(&user, &view.state.item)
        };
        let views: Vec<View<'_>> = model.views(now, None).filter(is_allowed).collect();
        assert_eq!(page.total, Some(views.len() as u64), "{query:?}");
        assert!(page.facets.iter().all(|facet| facet.is_exact));
        let mut tags: BTreeMap<String, u64> = BTreeMap::new();
        for tag in views.iter().flat_map(|view| &view.state.item.tags) {
            *tags.entry(tag.clone()).or_default() += 1;
        }
        assert_eq!(BTreeMap::from_iter(page.facets[0].counts.clone()), tags);
        for facet in &page.facets[1..] {
            assert_ranges_of(facet, &views);
        }
        counted += views.len();
    }
    assert!(counted > 10_000, "only {counted} items were counted");
}

fn shop(site: &Site) -> Db {
    let db = site.open();
    let shirts = [
        ("red", "S", 10),
        ("red", "L", 20),
        ("blue", "S", 30),
        ("green", "L", 40),
    ];
    for (number, (colour, size, price)) in (0_u32..).zip(shirts) {
        let shirt = Item::new(number).title("shirt").creator(colour);
        let shirt = shirt.created_at(START - number * DAY).field("price", price);
        db.put_item(shirt.field("colour", colour).field("size", size))
            .unwrap();
    }
    db
}

fn counts(facet: &Facet) -> Vec<String> {
    let counts = facet.counts.iter();
    counts
        .map(|(value, count)| format!("{value} {count}"))
        .collect()
}

#[test]
fn a_facet_can_ignore_the_conditions_on_its_own_field_and_no_others() {
    let site = Site::new();
    let db = shop(&site);
    let page_of = |profile: &str, filter: &str| {
        let query = Retrieve::profile(profile)
            .user("bo")
            .filter(Filter::parse(filter).unwrap())
            .facet_ignoring_own_filter("colour")
            .facet("size")
            .facet_ignoring_own_filter("price");
        db.retrieve(query.total()).unwrap()
    };
    let page = page_of(
        "top",
        r#"(colour = "red" or colour = "tan") and size = "S" and price < 99"#,
    );
    assert_eq!(page.total, Some(1));
    assert_eq!(counts(&page.facets[0]), ["blue 1", "red 1"]);
    assert_eq!(counts(&page.facets[1]), ["S 1"]);

    let page = page_of("top", "price >= 20 and price != 40");
    assert_eq!(counts(&page.facets[0]), ["blue 1", "red 1"]);
    assert_eq!(page.facets[2].least, Some(10.into()));
    assert_eq!(page.facets[2].greatest, Some(40.into()));

    let page = page_of("top", r#"colour = "green" or size = "S""#);
    assert_eq!(counts(&page.facets[0]), ["blue 1", "green 1", "red 1"]);

    let not_blue = Filter::parse(r#"colour != "blue""#).unwrap();
    db.define_profile(Profile::new("own", "1").filter(not_blue))
        .unwrap();
    db.add_edge(Edge::block("bo", "green")).unwrap();
    let page = page_of("own", r#"colour = "tan""#);
    assert_eq!(page.total, Some(0));
    assert_eq!(counts(&page.facets[0]), ["red 2"]);
}

#[test]
fn the_total_is_what_all_the_pages_hold_under_every_profile() {
    let site = Site::new();
    let db = shop(&site);
    visit(&db, "like", "bo", "0 1");
    visit(&db, "like", "cy", "0 1 2");
    db.add_edge(Edge::follow("bo", "red")).unwrap();
    let newest = Profile::new("newest", "price").candidates(Candidates::Newest(2));
    db.define_profile(newest.pins([3])).unwrap();
    db.flush().unwrap();
    for (profile, total) in [
        ("top", 4),
        ("following", 2),
        ("for_you", 2),
        ("related", 2),
        ("newest", 3),
    ] {
        let query = Retrieve::profile(profile).user("bo").item(0).limit(1);
        let mut page = db.retrieve(query.clone()).unwrap();
        assert_eq!(page.total, None);
        let mut served = 1;
        while let Some(cursor) = page.cursor {
            page = db.retrieve(query.clone().total().cursor(cursor)).unwrap();
            assert_eq!(page.total, Some(total), "{profile}");
            served += page.items.len() as u64;
        }
        assert_eq!(served, total, "{profile}");
    }
    #[cfg(feature = "text")]
    for search in [Search::text("shirt"), Search::text("shirt").profile("new")] {
        let cheap = search.filter(Filter::field("price").below(35));
        let page = db.search(cheap.total().facet("price").limit(1)).unwrap();
        assert_eq!(page.total, Some(3));
        assert_eq!(page.facets[0].greatest, Some(30.into()));
    }
}

#[test]
fn a_facet_of_long_integers_is_exact_and_bad_ranges_are_refused() {
    let site = Site::new();
    let db = shop(&site);
    let long = 1_u64 << 60;
    for number in 1..=3 {
        db.update_item(Update::new(number).set("code", long + number))
            .unwrap();
    }
    let top = || Retrieve::profile("top");
    let page = db.retrieve(top().facet_ranges("code", [0, long + 2]));
    let facet = page.unwrap().facets.remove(0);
    assert_eq!(facet.ranges, [(0.into(), 1), ((long + 2).into(), 2)]);
    assert_eq!(facet.least, Some((long + 1).into()));
    assert_eq!(facet.greatest, Some((long + 3).into()));

    assert_says(
        db.retrieve(top().facet_ranges("price", [2, 2])),
        "must rise",
    );
    assert_says(
        db.retrieve(top().facet_ranges("price", [START])),
        "at a number",
    );
    assert_says(
        db.retrieve(top().facet_ranges("price", [f64::NAN])),
        "finite",
    );
    assert_says(db.retrieve(top().facet_ranges("size", [1])), "no ranges");
}
