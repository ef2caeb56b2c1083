//! New cohorts and half-lives, whose tables are counted while other writes go on.

use super::model::{Model, Op};
use super::steps::Stepper;
use super::*;

#[test]
fn writes_go_on_during_a_backfill_and_the_result_is_that_of_its_place_in_the_log() {
    for seed in 0..8 {
        let mut site = Site::new();
        let stepper = Stepper::new(&mut site);
        let mut db = site.open();
        let mut model = Model::default();
        let mut work = workload(seed, 900, 8);
        let mut write = |db: &Db, model: &mut Model, most: u32| {
            db.write(&work.plain_batch(model, db.now(), most)).unwrap();
            if work.chance(4) {
                db.engine().perform(Task::Checkpoint);
                evict_all(db);
            }
        };
        for _ in 0..12 {
            write(&db, &mut model, 400);
        }
        let lives = |hours: [u64; 2]| hours.map(Duration::from_hours);
        let definitions = [
            Op::DefineCohort {
                name: "north",
                region: 1,
            },
            Op::DefineKind(SignalKind::new("like").half_lives(lives([2, 24]))),
            Op::DefineCohort {
                name: "north",
                region: 2,
            },
        ];
        for (round, definition) in definitions.iter().enumerate() {
            let mut batch = Batch::new();
            definition.add_to(&mut batch);
            let define = || db.write(&batch).unwrap();
            let steps = stepper.run(define, || write(&db, &mut model, 150));
            assert!(steps >= 3, "{steps} steps");
            model.apply(definition, db.now());
            // Its tables are in no checkpoint yet, whatever generation they were begun in.
            evict_all(&db);
            model.check(&db, db.now()).unwrap();
            db = site.restart(db, round);
            model.check(&db, db.now()).unwrap();
        }
        db.shutdown().unwrap();
        assert_sound(site.path());
    }
}

#[test]
fn a_kind_that_is_defined_during_a_backfill_counts_in_the_new_cohort_too() {
    let mut site = Site::new();
    let stepper = Stepper::new(&mut site);
    let db = site.open();
    db.put_user(User::new("bo").attribute("region", 1)).unwrap();
    db.signal(Signal::new("like", "a").user("bo")).unwrap();
    let mut batch = Batch::new();
    Op::DefineCohort {
        name: "north",
        region: 1,
    }
    .add_to(&mut batch);
    let mut has_tipped = false;
    let define = || db.write(&batch).unwrap();
    stepper.run(define, || {
        if !std::mem::replace(&mut has_tipped, true) {
            db.define_signal(SignalKind::new("tip")).unwrap();
            db.signal(Signal::new("tip", "a").user("bo")).unwrap();
        }
    });
    assert_eq!(
        best_score(&db, Retrieve::profile("top").cohort("north")),
        2.0
    );
}

#[test]
fn a_removed_cohort_or_profile_gives_its_place_to_a_new_one() {
    let site = Site::new();
    let mut db = site.open();
    let region = |number: usize| Filter::field("region").is(number);
    let mut schema = Schema::new().attribute("region", FieldType::Number);
    for number in 0..62 {
        schema = schema.cohort(format!("c{number}"), region(number));
    }
    for number in 0..256 {
        schema = schema.profile(Profile::new(format!("p{number}"), "1"));
    }
    db.define(schema).unwrap();
    for (user, number) in [("ana", 3), ("bo", 61), ("cy", 99)] {
        db.put_user(User::new(user).attribute("region", number))
            .unwrap();
        visit(&db, "view", user, &format!("of-{user}"));
    }
    assert_says(db.define_cohort("new", region(99)), "number of cohorts");
    assert_says(
        db.define_profile(Profile::new("fresh", "2")),
        "number of profiles",
    );

    let cells = |db: &Db| db.stats().memory.signals;
    let before = cells(&db);
    assert!(db.remove_cohort("c3").unwrap());
    assert!(cells(&db) < before);
    assert!(db.remove_profile("p3").unwrap());
    assert!(!db.remove_cohort("c3").unwrap());
    assert!(!db.remove_cohort("").unwrap());
    assert!(!db.remove_profile("top").unwrap());

    let viewed_in = |db: &Db, cohort: &str| {
        let viewed = Filter::count("view", Window::AllTime).above(0);
        feed(db, Retrieve::profile("top").cohort(cohort).filter(viewed))
    };
    for round in 0..3 {
        assert_says(db.retrieve(Retrieve::profile("p3")), "p3");
        assert_says(db.retrieve(Retrieve::profile("top").cohort("c3")), "c3");
        assert_eq!(viewed_in(&db, "c61"), ["of-bo"]);
        db = site.restart(db, round);
    }
    db.define_cohort("new", region(99)).unwrap();
    db.define_profile(Profile::new("fresh", "2")).unwrap();
    assert_eq!(viewed_in(&db, "new"), ["of-cy"]);

    let mut swap = Batch::new();
    swap.remove_cohort("new")
        .define(Schema::new().cohort("newer", region(3)));
    db.write(&swap).unwrap();
    assert_eq!(viewed_in(&db, "newer"), ["of-ana"]);
}
