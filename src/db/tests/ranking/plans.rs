//! Which plan a query gets, how much it reads, and that the plan never changes the answer.

use super::*;

const ITEMS: u32 = 40_000;

/// Items that are less popular as their numbers rise.
fn catalogue(site: &Site) -> Db {
    let db = site.open();
    let item = |n: u32| {
        Item::new(n)
            .creator(format!("c{}", n % 500))
            .created_at(START - MINUTE * n)
            .field("language", format!("l{}", n % 20))
            .field("price", f64::from(n * 7 % 1000) + 0.99)
            .field("obscure", n >= ITEMS / 2)
    };
    db.put_items((0..ITEMS).map(item)).unwrap();
    let view = |n: u32| Signal::new("view", n).weight(f64::from(ITEMS - n));
    db.signal_batch((0..ITEMS).map(view)).unwrap();
    db.signal_batch((0..5000).map(|n| Signal::new("view", n).user("heavy")))
        .unwrap();
    db
}

#[test]
fn each_shape_gets_the_plan_that_suits_it_and_examines_few_items() {
    let site = Site::new();
    let db = catalogue(&site);
    let trending = || Retrieve::profile("trending").limit(5);
    let filtered = |filter: &str| trending().filter(filter.parse().unwrap());
    let cases: [(Retrieve, &[&str], usize); 11] = [
        (trending(), &["tree"], 5),
        (Retrieve::profile("new").limit(5), &["timeline"], 5),
        (Retrieve::profile("shuffle").limit(5), &["shuffle"], 5),
        (filtered("price > 100"), &["tree"], 5),
        (filtered("creator = \"c7\""), &["bitmap"], 5),
        (filtered("price = 7.99"), &["scan"], 5),
        (filtered("price > 7.99 and price < 8"), &["scan"], 0),
        // These look promising, and are at odds with the order.
        (filtered("obscure"), &["tree", "scan"], 5),
        (trending().user("heavy").unseen(), &["tree", "scan"], 5),
        (trending().max_per("obscure", 1), &["tree", "scan"], 2),
        (
            trending().limit(50).max_per("language", 2),
            &["tree", "scan"],
            40,
        ),
    ];
    for (query, methods, len) in cases {
        let page = db.retrieve(query.clone().explain()).unwrap();
        let mut plan = page.plan.unwrap();
        plan.methods.retain(|&method| method != "cache");
        assert_eq!(plan.methods, methods, "{query:?}");
        assert_eq!(page.items.len(), len, "{query:?}");
        assert!(
            (len as u64..1000).contains(&plan.examined),
            "{plan} in {query:?}"
        );
    }
    assert_eq!(db.retrieve(trending()).unwrap().plan, None);
    assert_eq!(
        db.retrieve(trending().explain())
            .unwrap()
            .plan
            .unwrap()
            .methods,
        ["cache"]
    );
}

#[test]
fn the_sources_of_a_personal_feed_share_one_scan() {
    let site = Site::new();
    let db = site.open();
    // Every node of the trees has a popular item that the filter refuses, so bounds are of no use.
    let is_obscure = |n: u32| !n.is_multiple_of(16);
    db.put_items((0..ITEMS).map(|n| Item::new(n).field("obscure", is_obscure(n))))
        .unwrap();
    let fans = |n: u32| {
        if !is_obscure(n) {
            3
        } else {
            2 * u32::from(n % 1000 == 1)
        }
    };
    let views = |n: u32| (0..fans(n)).map(move |user| Signal::new("view", n).user(user));
    db.signal_batch((0..ITEMS).flat_map(views)).unwrap();
    db.define(Schema::new().exploration(0.0)).unwrap();
    db.flush().unwrap();

    let query = Retrieve::profile("for_you").filter("obscure".parse().unwrap());
    let page = db.retrieve(query.limit(40).explain()).unwrap();
    assert!(
        ids(&page)
            .iter()
            .all(|id| id.parse::<u32>().unwrap() % 1000 == 1)
    );
    let plan = page.plan.unwrap();
    assert_eq!(plan.methods, ["tree", "scan", "bitmap"]);
    assert!(plan.examined < 2 * u64::from(ITEMS), "{plan}");
}

#[test]
fn a_scan_that_runs_out_of_time_gives_nothing_out_of_order() {
    let site = Site::hurried(Duration::from_millis(1));
    let db = catalogue(&site);
    let query = Retrieve::profile("trending")
        .filter("obscure".parse().unwrap())
        .limit(20);
    let expected = feed(&db, query.clone().budget(MINUTE));
    let mut partial_pages = 0;
    for millis in 0..20 {
        let mut hurried = query.clone().budget(Duration::from_millis(millis));
        if millis % 2 == 1 {
            hurried = hurried.max_per_creator(20);
        }
        let page = with_plan(Some(Forced::Scan), || db.retrieve(hurried).unwrap());
        assert_eq!(ids(&page), expected[..page.items.len()]);
        assert_eq!(
            page.finished_stages().contains(&Stage::Scoring),
            page.is_complete()
        );
        assert!(page.items.len() == 20 || !page.is_complete());
        partial_pages += usize::from(!page.is_complete());
    }
    assert!((1..20).contains(&partial_pages), "{partial_pages}");
}

/// A database and its model, after a random workload in which items have expired.
pub(super) fn worked_on(site: &Site, work: &mut Workload<impl FnMut(u32) -> u32>) -> (Db, Model) {
    let db = site.open();
    let mut model = Model::default();
    let mut batch = Batch::new();
    for op in puts(work, 700) {
        op.add_to(&mut batch);
        model.apply(&op, START);
    }
    db.write(&batch).unwrap();
    for _ in 0..20 {
        site.clock.advance(5 * MINUTE);
        db.write(&work.batch(&mut model, db.now(), 100)).unwrap();
    }
    db.flush().unwrap();
    (db, model)
}

#[test]
fn the_profiles_that_the_model_cannot_rank_are_the_same_under_every_plan() {
    let site = Site::new();
    let mut work = workload(1, 900, 12);
    let (db, _) = worked_on(&site, &mut work);
    let mut items = 0;
    for _ in 0..150 {
        let mut query = Retrieve::profile(work.pick(&["for_you", "related", "shuffle"]))
            .item(work.item_id())
            .user(work.user_id())
            .filter(Condition::random(&mut work, 1).filter)
            .at(work.pick(&[db.now(), START]));
        if work.chance(3) {
            query = query.max_per(work.pick(&["lang", "year", "creator"]), 2);
        }
        let pages = |plan: Option<Forced>| with_plan(plan, || read_pages(&db, &query, 20).items);
        let expected = pages(Some(Forced::Scan));
        for plan in plans(work.below(60).into()) {
            assert_eq!(pages(plan), expected, "{plan:?} of {query:?}");
        }
        items += expected.len();
    }
    assert!(items > 2000, "only {items} places were compared");
}

#[cfg(feature = "text")]
#[test]
fn facets_count_exactly_the_matches_that_the_model_allows() {
    use crate::db::tests::model::is_named;
    use std::collections::BTreeMap;
    let site = Site::new();
    let mut work = workload(2, 900, 12);
    let (db, model) = worked_on(&site, &mut work);
    let mut counted = 0;
    for _ in 0..300 {
        let condition = Condition::random(&mut work, 2);
        let user = work.user_id();
        let unseen = work.chance(3);
        let now = work.pick(&[db.now(), db.now() + HOUR, START - HOUR]);
        let mut query = Search::text("title ")
            .user(&user)
            .filter(condition.filter)
            .at(now);
        if unseen {
            query = query.unseen();
        }

        let mut expected: [BTreeMap<String, u64>; 3] = Default::default();
        for view in model.views(now, None) {
            let item = &view.state.item;
            let is_blocked = |creator: &Id| model.edges.contains(&Edge::block(&user, creator));
            let is_match = item.title.is_some()
                && view.is_live()
                && (condition.passes)(&view)
                && !model.edges.contains(&Edge::hide(&user, &item.id))
                && !item.creator.as_ref().is_some_and(is_blocked)
                && !(unseen && view.seen_by(&user));
            let open = item
                .fields
                .get("open")
                .map(|open| *open == Value::from(true));
            let values = [
                item.tags.clone(),
                Vec::from_iter(
                    item.creator
                        .iter()
                        .filter(|id| is_named(id))
                        .map(Id::to_string),
                ),
                Vec::from_iter(open.map(|open| open.to_string())),
            ];
            for (counts, values) in expected.iter_mut().zip(values).filter(|_| is_match) {
                for value in values {
                    *counts.entry(value).or_default() += 1;
                }
            }
        }
        let query = query.facet("tags").facet("creator").facet("open");
        for (facet, expected) in db
            .search(query.clone())
            .unwrap()
            .facets
            .into_iter()
            .zip(expected)
        {
            assert!(facet.is_exact);
            counted += expected.values().sum::<u64>();
            assert_eq!(BTreeMap::from_iter(facet.counts), expected, "{query:?}");
        }
    }
    assert!(counted > 20_000, "only {counted} values were counted");
}

#[cfg(feature = "text")]
#[test]
fn a_facet_that_runs_out_of_time_says_that_it_is_not_exact() {
    let site = Site::hurried(Duration::from_millis(1));
    let db = site.open();
    let item = |n: u32| {
        Item::new(n)
            .title("jazz")
            .field("open", n.is_multiple_of(4))
    };
    db.put_items((0..4000).map(item)).unwrap();
    db.flush().unwrap();
    let query = Search::text("jazz").facet("open");
    let mut inexact = 0;
    for millis in (10..200).step_by(10) {
        let page = db
            .search(query.clone().budget(Duration::from_millis(millis)))
            .unwrap();
        let facet = &page.facets[0];
        let total: u64 = facet.counts.iter().map(|(_, count)| count).sum();
        assert_eq!(facet.is_exact, total == 4000);
        assert_eq!(
            facet.is_exact,
            page.finished_stages().contains(&Stage::Facets)
        );
        assert_ne!(
            facet.is_exact,
            page.partial.contains(&Partial::OutOfTime(Stage::Facets))
        );
        inexact += usize::from(!facet.is_exact);
    }
    assert!((1..19).contains(&inexact), "{inexact}");
}

#[cfg(feature = "text")]
#[test]
fn erased_creators_take_no_place_in_a_facet() {
    let site = Site::new();
    let db = site.open();
    // The first hundred creators have two items each, and five more have one.
    let item = |n: u32| Item::new(n).title("jazz").creator(n % 105);
    db.put_items((0..205).map(item)).unwrap();

    db.erase_user(3).unwrap();
    db.flush().unwrap();
    let facets = db
        .search(Search::text("jazz").facet("creator"))
        .unwrap()
        .facets;
    assert_eq!(facets[0].counts.len(), 100);
    assert!(facets[0].counts.iter().all(|(creator, _)| creator != "3"));
}

#[test]
fn filling_a_column_keeps_the_values_of_items_that_were_put_meanwhile() {
    use crate::index::{Column, Index};
    use crate::model::{ItemOrd, Measure, Ordinal};
    use crate::state::{ColumnKey, ReadGuard, Scope};
    let site = Site::new();
    let db = site.open();
    db.put_items((0..21).map(|n| Item::new(n).created_at(START)))
        .unwrap();
    let state = &db.engine().state;
    let key = ColumnKey::Measure(Measure::Created, Scope::ALL);
    let column = Column::new(key, &Default::default());
    let late = ItemOrd::new(20);
    ReadGuard::scope(|guard| {
        column.update([(late, 7.0)].into_iter(), &state.items, guard);
        Column::fill(&[(key, &column)], state, 0..20, guard);
        Ok(())
    })
    .unwrap();
    assert_eq!(column.value(ItemOrd::new(19)), START.seconds());
    assert_eq!(column.value(late), 7.0);
}

#[cfg(feature = "text")]
#[test]
fn among_many_equally_common_values_a_facet_has_those_that_sort_first() {
    let site = Site::new();
    let db = site.open();
    let name = |n: u32| format!("{:04}", n * 7 % 1000);
    let item = |n: u32| {
        let item = Item::new(n).title("jazz");
        item.creator(name(n)).field("sku", name(n))
    };
    // The last of them shares the value 0994.
    db.put_items((0..1000).chain([1142]).map(item)).unwrap();
    db.flush().unwrap();
    let mut expected = vec![("0994".to_owned(), 2)];
    expected.extend((0..99).map(|n| (format!("{n:04}"), 1)));
    let query = Search::text("jazz").facet("sku").facet("creator");
    for facet in db.search(query).unwrap().facets {
        assert_eq!(facet.counts, expected);
    }
}

#[cfg(feature = "text")]
#[test]
fn a_facet_has_more_only_when_the_matches_have_over_a_hundred_values() {
    let site = Site::new();
    let db = site.open();
    let item = |n: u32| Item::new(n).title("jazz").creator(n).field("rank", n);
    db.put_items((0..102).map(item)).unwrap();
    db.flush().unwrap();
    for (matches, shown, has_more) in [(99, 99, false), (100, 100, false), (101, 100, true)] {
        let filter = format!("rank < {matches}").parse().unwrap();
        let query = Search::text("jazz").filter(filter).facet("creator");
        let facet = db.search(query).unwrap().facets.remove(0);
        assert_eq!((facet.counts.len(), facet.has_more), (shown, has_more));
    }
}
