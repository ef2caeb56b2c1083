//! A query that is asked again and again comes from a top-k cache, and must get the same answer as
//! without one.

use super::model::Model;
use super::workload::TAGS;
use super::*;
use crate::model::{FieldOwner, Predicate, parse_filter};
use crate::query::{Forced, with_plan};
use crate::state::{ColumnKey, Scope};
use std::sync::atomic::{AtomicU32, Ordering};

/// Four filters, which is as many caches as a column has in tests, under three orders.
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

/// Compares each favourite with what a scan gives, which uses no cache.
#[track_caller]
fn assert_as_searched(db: &Db, adjust: impl Fn(Retrieve) -> Retrieve) {
    for query in favourites().into_iter().map(adjust) {
        let searched = with_plan(Some(Forced::Scan), || db.retrieve(query.clone()).unwrap());

        let page = db.retrieve(query.clone()).unwrap();
        assert_eq!(page.items, searched.items, "{query:?}");
        assert_eq!(
            page.cursor.is_some(),
            searched.cursor.is_some(),
            "{query:?}"
        );
    }
}

/// Whether the favourite for `trending` has a cache under `filter`.
fn has_cache(db: &Db, filter: &Predicate) -> bool {
    let engine = db.engine();
    let column_key = ColumnKey::net_decayed(crate::model::DAY.times(7), Scope::ALL);
    let borrowed = crate::index::Borrowed::default();
    let built = borrowed.build(&engine.indexes.columns, &[column_key], &engine.state);
    let column = built.unwrap()[0];

    column
        .caches
        .find(filter, filter.digest().unwrap())
        .is_some()
}

fn open_with_fields(site: &Site) -> Db {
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
fn caches_follow_every_kind_of_change_for_any_user_time_and_depth() {
    let mut served = 0;
    for seed in 0..4 {
        let site = Site::new();
        let db = open_with_fields(&site);
        let mut model = Model::default();
        let mut work = workload(seed, [25, 300][seed as usize % 2], 6);
        for _ in 0..300 {
            site.clock.advance(work.pick(&[MINUTE, HOUR]));
            db.write(&work.batch(&mut model, db.now(), 30)).unwrap();
            served += usize::from(has_cache(&db, &Predicate::All(Vec::new())));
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
    assert!(served > 600, "a cache outlasted only {served} writes");
}

#[test]
fn caches_that_are_made_while_a_writer_runs_give_the_right_pages() {
    let site = Site::new();
    let db = open_with_fields(&site);
    let mut model = Model::default();
    let mut work = workload(5, 300, 6);
    for _ in 0..100 {
        let batches: Vec<Batch> = (0..8).map(|_| work.batch(&mut model, START, 30)).collect();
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

/// A search reads the clock as it goes, so a write can be made at each of those moments in turn.
#[test]
fn a_write_at_any_moment_in_the_making_of_a_cache_is_in_it() {
    type Write = Box<dyn FnOnce() + Send>;
    let reads_left = Arc::new(AtomicU32::new(0));
    let write = Arc::new(parking_lot::Mutex::new(None::<Write>));
    let site = Site::watching_clock({
        let reads_left = Arc::clone(&reads_left);
        let write = Arc::clone(&write);
        move |_| {
            if reads_left.fetch_sub(1, Ordering::Relaxed) == 1 {
                let write = write.lock().take();
                write.unwrap()();
            }
        }
    });

    // The leading items all fail the filter, which makes each search long.
    let mut db = open_with_fields(&site);
    db.put_items((0..40).map(|item| Item::new(item).field("year", 2000)))
        .unwrap();
    for item in 0..40 {
        db.signal(Signal::new("view", item).weight(f64::from(item)))
            .unwrap();
    }
    db.signal_batch((100..1000).map(|item| Signal::new("view", item).weight(f64::from(item))))
        .unwrap();
    let filter = Filter::field("year").exists();
    let query = Retrieve::profile("trending")
        .half_life(7 * DAY)
        .filter(filter.clone())
        .limit(3);

    for moment in 1.. {
        db = site.reopen(db);
        // The second query makes the cache, after its page.
        feed(&db, query.clone());
        let lift = Signal::new("view", 0).user("bo").weight(50.0);
        let writer = db.clone();
        *write.lock() = Some(Box::new(move || {
            writer.signal(lift).unwrap();
        }));
        reads_left.store(moment, Ordering::Relaxed);
        with_plan(Some(Forced::Walk(u64::MAX)), || feed(&db, query.clone()));
        reads_left.store(0, Ordering::Relaxed);
        if write.lock().take().is_some() {
            assert!(
                moment > 9,
                "the three searches read the clock only {moment} times"
            );
            break;
        }

        let registry = &db.engine().state.layout.load().registry;
        let predicate = parse_filter(filter.as_str(), registry, FieldOwner::Item).unwrap();
        assert!(has_cache(&db, &predicate));
        assert_eq!(feed(&db, query.clone())[0], "0", "at moment {moment}");
        // The item must start each round low, where a search that misses the write would not look.
        assert!(db.retract("view", 0, "bo").unwrap());
    }
}
