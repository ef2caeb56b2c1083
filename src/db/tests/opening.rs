//! What an opening reads, and what it leaves to the background.

use super::model::Model;
use super::*;
use crate::model::Registry;

fn filled(site: &Site) -> (Db, Model) {
    let db = site.open();
    let mut model = Model::default();
    let mut work = workload(3, 300, 40);
    for _ in 0..60 {
        db.write(&work.batch(&mut model, db.now(), 60)).unwrap();
    }
    (db, model)
}

#[test]
fn an_opening_reads_no_entry_and_a_query_reads_only_the_tables_that_it_ranks_by() {
    let site = Site::new();
    let (db, model) = filled(&site);
    let db = site.reopen(db);
    let memory = db.stats().memory;
    assert_eq!(memory.evictable(), 0, "{memory:?}");

    hits(&db, Retrieve::profile("trending"));
    let memory = db.stats().memory;
    assert!(memory.signals > 0);
    assert_eq!(memory.evictable(), memory.signals, "{memory:?}");
    model.check(&db, db.now()).unwrap();

    warm_up(&db);
    assert_eq!(db.stats().cold_entries, 0);
    model.check(&db, db.now()).unwrap();
}

#[test]
fn writes_checkpoints_and_evictions_beside_the_warming_lose_nothing() {
    let site = Site::new();
    let (mut db, mut model) = filled(&site);
    let mut work = workload(4, 300, 40);
    for _ in 0..5 {
        db = site.reopen(db);
        std::thread::scope(|scope| {
            scope.spawn(|| warm_up(&db));
            for _ in 0..4 {
                db.write(&work.batch(&mut model, db.now(), 30)).unwrap();
                db.checkpoint().unwrap();
                evict_all(&db);
            }
        });
        model.check(&db, db.now()).unwrap();
    }
}

#[test]
fn the_indexes_in_use_are_built_again_after_an_opening_until_they_have_long_gone_unused() {
    let site = Site::new();
    let (db, _) = filled(&site);
    let score = "ratio(like, view) + price + count(dislike)";
    db.define_profile(Profile::new("own", score)).unwrap();
    for profile in Registry::BUILT_IN_PROFILES.into_iter().chain(["own"]) {
        let query = Retrieve::profile(profile).user("user-1").item(0);
        hits(&db, query.clone());
        hits(&db, query.filter(Filter::field("year").at_least(2000)));
    }
    let in_use = db.engine().indexes.keys();
    assert!(in_use.len() > 15, "{in_use:?}");

    // An opening that ends before it has built them passes the list on.
    let db = site.reopen(db);
    assert!(db.engine().indexes.keys().is_empty());
    site.clock.advance(2 * DAY);
    let db = site.reopen(db);
    warm_up(&db);
    assert_eq!(db.engine().indexes.keys(), in_use);

    hits(&db, Retrieve::profile("top"));
    db.shutdown().unwrap();
    site.clock.advance(3 * DAY);
    let db = site.open();
    warm_up(&db);
    assert_eq!(db.engine().indexes.keys().len(), 1);
}
