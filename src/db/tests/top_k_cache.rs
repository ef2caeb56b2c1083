//! A query that is asked again and again comes from a list of leaders, and must not differ for
//! that.

use super::model::Model;
use super::workload::TAGS;
use super::*;
use crate::model::{KindSet, Measure, Predicate};
use crate::state::{ColumnKey, Scope};

/// Four filters, which is as many lists as a column has in tests, under three orders.
fn favourites() -> Vec<Retrieve> {
    let field = Filter::field;
    let filters = [
        field("tags").is(TAGS[0]),
        field("year").at_least(1995).and(!field("open").is(true)),
        field("year").is(1981),
    ];
    let orders = [
        Retrieve::profile("trending").half_life(7 * DAY),
        Retrieve::profile("top"),
        Retrieve::profile("hot"),
    ];
    let filtered = |order: &Retrieve| filters.clone().map(|filter| order.clone().filter(filter));
    orders
        .iter()
        .flat_map(filtered)
        .chain(orders.clone())
        .collect()
}

/// Each favourite against itself with a condition that every item passes and no list can serve.
#[track_caller]
fn assert_as_searched(db: &Db, dress: impl Fn(Retrieve) -> Retrieve) {
    for query in favourites().into_iter().map(dress) {
        let searched = db
            .retrieve(query.clone().filter(Filter::field("id").exists()))
            .unwrap();
        let page = db.retrieve(query.clone()).unwrap();
        assert_eq!(
            (page.items, page.cursor.is_some()),
            (searched.items, searched.cursor.is_some()),
            "{query:?}"
        );
    }
}

fn has_list(db: &Db) -> bool {
    let column_key = ColumnKey::Measure(
        Measure::Decayed(KindSet::Net, crate::model::DAY.times(7)),
        Scope::ALL,
    );
    let column = db
        .engine()
        .indexes
        .column(column_key, &db.engine().state)
        .unwrap()
        .index;
    let everything = Predicate::All(Vec::new());
    column
        .caches
        .find(&everything, everything.digest().unwrap())
        .is_some()
}

fn stocked(site: &Site) -> Db {
    let db = site.open();
    db.define(
        Schema::new()
            .field("year", FieldType::Number)
            .field("open", FieldType::Boolean),
    )
    .unwrap();
    db
}

#[test]
fn lists_follow_every_kind_of_change_for_any_user_time_and_depth() {
    let mut served = 0;
    for seed in 0..4 {
        let site = Site::new();
        let db = stocked(&site);
        let mut model = Model::default();
        let mut work = workload(seed, [25, 300][seed as usize % 2], 6);
        for _ in 0..300 {
            site.clock.advance(work.pick(&[MINUTE, HOUR]));
            db.write(&work.batch(&mut model, db.now(), 30).0).unwrap();
            served += usize::from(has_list(&db));
            let user = work.user_id();
            let limit = work.pick(&[3, 3, 3, 10]);
            let now = db.now();
            assert_as_searched(&db, |query| query.limit(limit));
            assert_as_searched(&db, |query| {
                query
                    .limit(3)
                    .user(&user)
                    .unseen()
                    .at(now - 9 * DAY)
                    .max_per_creator(1)
            });
        }
    }
    assert!(served > 600, "a list outlasted only {served} writes");
}

#[test]
fn a_list_made_beside_the_writer_misses_nothing() {
    let site = Site::new();
    let db = stocked(&site);
    let mut model = Model::default();
    let mut work = workload(5, 300, 6);
    for _ in 0..100 {
        let batches: Vec<Batch> = (0..8)
            .map(|_| work.batch(&mut model, START, 30).0)
            .collect();
        std::thread::scope(|scope| {
            let writer = scope.spawn(|| {
                for batch in &batches {
                    db.write(batch).unwrap();
                }
            });
            while !writer.is_finished() {
                for query in favourites() {
                    drop(db.retrieve(query.limit(8)).unwrap());
                }
            }
        });
        assert_as_searched(&db, |query| query.limit(8));
    }
}
