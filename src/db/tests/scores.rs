//! Scores and counts: against the model, and the cases that other systems got wrong.

use super::model::{Model, Op};
use super::workload::CountedBatch;
use super::*;

#[test]
fn everything_equals_the_model_through_checkpoints_kills_and_reopenings() {
    for seed in 0..12 {
        let mut site = Site::new();
        site.config.signal_writers = 1 + seed as usize % 3;
        let mut db = site.open();
        let mut model = Model::default();
        let mut work = workload(seed, [6, 40, 700][seed as usize % 3], 6);
        work.bodies = seed % 2 == 0;
        for step in 0..120 {
            site.clock
                .advance(Duration::from_secs(work.pick(&[0, 1, 70, 4000, 90_000])));
            let CountedBatch { batch, applied } = work.counted_batch(&mut model, db.now(), 25);
            let receipt = db.write(&batch).unwrap();
            assert!(
                applied.is_none_or(|applied| applied == receipt.applied),
                "seed {seed} step {step}: {receipt:?} for {batch:?}"
            );
            match work.below(30) {
                0 => db = site.reopen(db),
                1 => db = site.revive(db),
                2 | 3 => db.checkpoint().unwrap(),
                4 => db.compact().unwrap(),
                5 | 6 => {
                    evict_all(&db);
                }
                _ => {}
            }
            if step % 20 == 19 {
                for at in [
                    db.now(),
                    db.now() + 7 * HOUR,
                    db.now() - 50 * MINUTE,
                    db.now() - 3 * DAY,
                ] {
                    model.check(&db, at).unwrap_or_else(|problem| {
                        panic!("seed {seed} step {step} at {at}: {problem}")
                    });
                }
            }
        }
        assert_export_gives_the_model(&db, &model, seed);
        db.shutdown().unwrap();
        assert!(Db::verify(site.path()).unwrap().is_empty(), "seed {seed}");
    }
}

fn assert_export_gives_the_model(db: &Db, model: &Model, seed: u64) {
    let other = Site::new();
    let copy = other.revive(export::reimport(db, &other));
    model
        .exported()
        .check(&copy, db.now())
        .unwrap_or_else(|problem| panic!("seed {seed}, imported: {problem}"));
}

#[test]
fn everything_equals_the_model_while_retention_drops_events() {
    // Longer than any window, since a count at a past time needs the events.
    const RETENTION: Duration = Duration::from_secs(35 * 86_400);
    for seed in 0..12 {
        let mut site = Site::new();
        site.config.retention = Some(RETENTION);
        let mut db = site.open();
        let mut model = Model::default();
        let mut work = workload(seed, [4, 30, 400][seed as usize % 3], 5);
        for step in 0..160 {
            site.clock
                .advance(work.pick(&[MINUTE, HOUR, 9 * HOUR, 3 * DAY]));
            if step == 20 {
                let definition =
                    Op::DefineKind(SignalKind::new("like").once_per_user(seed % 4 != 0));
                db.write(definition.add_to(&mut Batch::new())).unwrap();
                model.apply(&definition, db.now());
            }
            let CountedBatch { batch, applied } = work.counted_batch(&mut model, db.now(), 25);
            let receipt = db.write(&batch).unwrap();
            assert!(
                applied.is_none_or(|applied| applied == receipt.applied),
                "seed {seed} step {step}: {batch:?}"
            );
            match work.below(12) {
                0 => db = site.reopen(db),
                1 => db = site.revive(db),
                2 | 3 if step >= 20 => {
                    db.compact().unwrap();
                    model.expire(db.now() - RETENTION);
                }
                4 => {
                    evict_all(&db);
                }
                _ => {}
            }
            if step % 20 == 19 {
                // An erased user's old votes leave the history at a checkpoint.
                db.checkpoint().unwrap();
                model
                    .check(&db, db.now())
                    .unwrap_or_else(|problem| panic!("seed {seed} step {step}: {problem}"));
            }
        }
        assert!(model.has_expired());
        assert_export_gives_the_model(&db, &model, seed);
        db.shutdown().unwrap();
        assert!(Db::verify(site.path()).unwrap().is_empty(), "seed {seed}");
    }
}

#[test]
fn shuffled_events_from_several_threads_give_the_same_scores_and_ranking() {
    let mut work = workload(1, 300, 20);
    let mut model = Model::default();
    let mut signals: Vec<Signal> = (0..6000)
        .map(|_| Signal {
            event_id: None,
            ..work.signal(START)
        })
        .collect();
    for signal in &signals {
        assert_eq!(model.apply(&Op::Signal(signal.clone()), START), Some(true));
    }
    let mut rankings = Vec::new();
    for threads in [1, 2, 5] {
        let mut site = Site::new();
        site.config.signal_writers = threads;
        let mut db = site.open();
        fastrand::Rng::with_seed(threads as u64).shuffle(&mut signals);
        let mut ranking = Vec::new();
        for half in signals.chunks(3000) {
            // Built before the writes, so that they must keep it right.
            db.retrieve(Retrieve::profile("trending")).unwrap();
            std::thread::scope(|scope| {
                for share in half.chunks(half.len() / threads) {
                    scope.spawn(|| {
                        for signals in share.chunks(50) {
                            db.signal_batch(signals).unwrap();
                        }
                    });
                }
            });
            ranking = feed(&db, Retrieve::profile("trending").limit(100));
            db = site.reopen(db);
        }
        model.check(&db, START).unwrap();
        rankings.push(ranking);
    }
    for ranking in &rankings {
        assert_eq!(ranking, &rankings[0]);
    }
}

#[test]
fn the_order_of_arrival_changes_nothing() {
    let site = Site::new();
    let db = site.open();
    for (item, order) in [("in order", [1, 2, 3]), ("out of order", [3, 1, 2])] {
        for hours in order {
            db.signal(Signal::new("view", item).at(START - HOUR * (3 - hours)))
                .unwrap();
        }
        assert_close(db.decayed_score(item, "view", HOUR).unwrap(), 1.75);
        assert_eq!(
            [Window::Hour, Window::Day]
                .map(|window| db.signal_count(item, "view", window).unwrap()),
            [1, 3]
        );
    }
}

/// A signal updates a cell in each of its scopes, and a long batch is applied in parts. The
/// anonymous signals move the ends of those parts to each place among one signal's updates.
#[test]
fn a_cohorts_feed_has_every_signal_of_a_long_batch() {
    const ITEMS: usize = 400;
    for anonymous in 0..3 {
        let mut site = Site::new();
        site.config.signal_writers = 1;
        let db = site.open();
        db.put_user(User::new("bo").attribute("north", true))
            .unwrap();
        db.define_cohort("north", Filter::field("north").is(true))
            .unwrap();
        // Learning would end a part at each signal that it samples.
        db.define(Schema::new().freeze_weights(true)).unwrap();
        let query = Retrieve::profile("top")
            .cohort("north")
            .candidates(0..ITEMS)
            .limit(ITEMS);
        // The second round's signals are repeats, which have a third scope.
        for views in [1.0, 2.0] {
            // This builds the column, so that the batch must keep it right.
            feed(&db, query.clone());
            let mut batch = vec![Signal::new("view", "other"); anonymous];
            batch.extend((0..ITEMS).map(|item| Signal::new("view", item).user("bo")));
            db.signal_batch(batch).unwrap();
            let hits = hits(&db, query.clone());
            assert_eq!(hits.len(), ITEMS);
            for hit in hits {
                assert_eq!(hit.score, views, "{} after {anonymous} others", hit.id);
            }
        }
    }
}

#[test]
fn events_far_apart_give_a_finite_score() {
    let site = Site::new();
    let db = site.open();
    let old = START - 1100 * HOUR;
    let new = START - HOUR;
    for (item, times) in [("a", [old, new]), ("b", [new, old])] {
        let views = times.map(|time| Signal::new("view", item).at(time));
        db.signal_batch(views).unwrap();
        assert_eq!(db.decayed_score(item, "view", HOUR).unwrap(), 0.5);
    }
    let long_before = db.readings("a").at(Timestamp::from_secs(0));
    assert!(long_before.decayed_score("view", HOUR).unwrap().is_finite());
}

#[test]
fn scores_and_windows_follow_the_clock_with_no_write() {
    let site = Site::new();
    let db = site.open();
    send(&db, "view", "a", 1);
    assert_eq!(db.velocity("a", "view", Window::Day).unwrap(), 1.0 / 24.0);
    site.clock.advance(DAY);
    assert_eq!(best_score(&db, Retrieve::profile("trending")), 0.5);
    assert_close(
        db.readings("a").smoothed_velocity("view", DAY).unwrap(),
        0.5 * 2_f64.ln() / 24.0,
    );
    // The event was at 22:13:20, and a window ends with the bucket that holds the clock.
    for (window, last) in [
        (Window::Hour, "2023-11-14T23:12:59"),
        (Window::Day, "2023-11-15T21:59:59"),
        (Window::Week, "2023-11-21T21:59:59"),
        (Window::Month, "2023-12-13T23:59:59"),
    ] {
        for (later, expected) in [(0, 1), (1, 0)] {
            site.clock
                .set(last.parse::<Timestamp>().unwrap() + Duration::from_secs(later));
            assert_eq!(
                db.signal_count("a", "view", window).unwrap(),
                expected,
                "{window}"
            );
            assert_eq!(
                best_score(&db, Retrieve::profile("top").window(window)),
                expected as f64,
                "{window}"
            );
        }
    }
}

#[test]
fn the_order_outlives_underflow() {
    let site = Site::new();
    let db = site.open();
    let signals = [
        ("view", "a two years", 730),
        ("view", "b one year", 365),
        ("view", "c ten days", 10),
        ("skip", "d skipped", 700),
    ];
    db.signal_batch(
        signals.map(|(kind, item, days)| Signal::new(kind, item).at(START - days * DAY)),
    )
    .unwrap();
    db.put_item(Item::new("e untouched")).unwrap();
    assert_eq!(
        feed(&db, Retrieve::profile("trending").half_life(HOUR)),
        [
            "c ten days",
            "b one year",
            "a two years",
            "e untouched",
            "d skipped"
        ]
    );
}

#[test]
fn only_an_event_id_merges_signals_and_only_within_its_window() {
    let site = Site::new();
    let mut db = site.open();
    send(&db, "view", "real", 2);
    let retry = |db: &Db| {
        db.signal(Signal::new("view", "retried").event_id("request-1"))
            .unwrap()
            .applied
    };
    assert!(!db.has_event_id("request-1").unwrap());
    assert_eq!([retry(&db), retry(&db)], [1, 0]);
    db = site.revive(db);
    assert_eq!(retry(&db), 0);
    site.clock.advance(DAY - MINUTE);
    db = site.reopen(db);
    assert_eq!(retry(&db), 0);
    assert_eq!(
        ["real", "retried"].map(|item| total(&db, item, "view")),
        [2, 1]
    );
    assert!(db.has_event_id("request-1").unwrap());
    site.clock.advance(MINUTE);
    assert!(!db.has_event_id("request-1").unwrap());
    assert_eq!(retry(&db), 1);
}

#[test]
fn no_real_event_is_taken_for_a_duplicate() {
    let site = Site::new();
    let db = site.open();
    let views = (0..200_000).map(|id| Signal::new("view", "a").event_id(id));
    assert_eq!(db.signal_batch(views).unwrap().applied, 200_000);
}

#[test]
fn ids_come_back_as_given() {
    let site = Site::new();
    let db = site.open();
    let given = [
        "-34",
        "007",
        "2637283987631399372",
        "7",
        "a/v cables",
        "東京",
    ];
    db.signal_batch(given.map(|id| Signal::new("view", id)))
        .unwrap();
    db.signal_batch([
        Signal::new("like", 7),
        Signal::new("like", -34),
        Signal::new("like", 2_637_283_987_631_399_372_u64),
    ])
    .unwrap();
    let db = site.reopen(db);
    assert_eq!(feed(&db, Retrieve::profile("new")), given);
    assert_eq!(given.map(|id| total(&db, id, "like")), [1, 0, 1, 1, 0, 0]);
}

#[test]
fn a_retraction_uncovers_scores_that_it_had_rounded_away() {
    let site = Site::new();
    let db = site.open();
    let like = |hours: u32| Signal::new("like", "a").user("bo").at(START - hours * HOUR);
    db.signal_batch((0..30).rev().map(|step| like(9 * step)))
        .unwrap();
    db.checkpoint().unwrap();
    for step in 1..30 {
        assert!(db.retract("like", "a", "bo").unwrap());
        let left = (step..30).map(|step| (-9.0 * f64::from(step)).exp2());
        assert_close(db.decayed_score("a", "like", HOUR).unwrap(), left.sum());
    }
    assert!(db.retract("like", "a", "bo").unwrap());
    assert!(!db.retract("like", "a", "bo").unwrap());
    assert_eq!(db.decayed_score("a", "like", HOUR).unwrap(), 0.0);
    assert_eq!(
        feed(&db, Retrieve::profile("top").user("bo").unseen()),
        ["a"]
    );
}

#[test]
fn a_series_is_the_same_from_events_and_from_rollups_and_outlives_retention() {
    let mut site = Site::new();
    site.config.retention = Some(20 * DAY);
    let db = site.open();
    let ages = [0, 0, 1, 30, 24 * 50, 24 * 50, 24 * 300];
    db.signal_batch(ages.map(|hours| Signal::new("view", "a").user("bo").at(START - hours * HOUR)))
        .unwrap();
    db.signal(Signal::new("view", "a").user("cy")).unwrap();
    // The buckets that are not empty, each as how many steps ago it is and its count.
    let series = |step, buckets| -> Vec<(usize, u64)> {
        let series = db.readings("a").series("view", step, buckets).unwrap();
        let newest_first = series.iter().rev().map(|(_, count)| *count);
        newest_first
            .enumerate()
            .filter(|(_, count)| *count > 0)
            .collect()
    };
    assert_eq!(series(Step::Day, 400), [(0, 4), (1, 1), (50, 2), (300, 1)]);
    assert_eq!(
        series(Step::Hour, 2000),
        [(0, 3), (1, 1), (30, 1), (1200, 2)]
    );
    db.compact().unwrap();
    db.retract("view", "a", "cy").unwrap();
    assert_eq!(series(Step::Day, 400), [(0, 3), (1, 1), (50, 2)]);
    assert_eq!(series(Step::Hour, 48), [(0, 2), (1, 1), (30, 1)]);
    assert_says(
        db.readings("a").series("view", Step::Hour, 2000),
        "retention",
    );
    assert_eq!(total(&db, "a", "view"), 7);
    let yesterday = Retrieve::profile("top")
        .window(Window::Month)
        .at(START - DAY);
    assert_eq!(
        db.retrieve(yesterday).unwrap().partial,
        [Partial::Retention]
    );
}
