//! Merging one user into another, and purging one.

use super::model::Model;
use super::*;

/// Begins the merges and purges of a batch, and leaves the large ones unfinished.
fn begin(db: &Db, batch: &Batch) {
    db.submit_batch(batch).unwrap().wait().unwrap();
}

fn count_likes_once(db: &Db) {
    let like = SignalKind::new("like").once_per_user(true);
    db.define_signal(like).unwrap();
}

fn step(db: &Db) -> TaskOutcome {
    db.engine().perform(Task::Handovers)
}

fn scored(db: &Db, query: Retrieve) -> Vec<(Id, f64)> {
    let hits = hits(db, query.limit(100)).into_iter();
    hits.map(|hit| (hit.id, hit.score)).collect()
}

#[track_caller]
fn assert_same_feed(found: &Db, expected: &Db, query: Retrieve) {
    let mut found = scored(found, query.clone());
    let mut expected = scored(expected, query);
    assert!(!expected.is_empty());
    // Rounding may break a tie either way.
    found.sort_by(|a, b| a.0.cmp(&b.0));
    expected.sort_by(|a, b| a.0.cmp(&b.0));
    let is_alike = |(a, b): (&(Id, f64), &(Id, f64))| a.0 == b.0 && (a.1 - b.1).abs() < 1e-4;
    let agree = found.len() == expected.len() && found.iter().zip(&expected).all(is_alike);
    assert!(agree, "{found:?} is not {expected:?}");
}

#[test]
fn the_outcome_is_the_same_wherever_steps_checkpoints_and_crashes_fall() {
    let mut interleaved = 0;
    for seed in 0..40 {
        let site = Site::new();
        let mut db = site.open();
        let mut model = Model::default();
        let mut work = workload(seed, 6, 6);
        for round in 0..120 {
            site.clock.advance(work.pick(&[MINUTE, HOUR]));
            interleaved += usize::from(db.engine().has_handovers());
            begin(&db, &work.batch(&mut model, db.now(), 20));
            match work.below(40) {
                0..8 => drop(step(&db)),
                8..11 => db.checkpoint().unwrap(),
                11 => db = site.revive(db),
                12 => db = site.reopen(db),
                _ => {}
            }
            if round % 30 == 29
                && let Err(problem) = model.check(&db, db.now())
            {
                panic!("seed {seed}, round {round}: {problem}");
            }
        }
        db.compact().unwrap();
        model.check(&db, db.now()).unwrap();
        db.shutdown().unwrap();
        assert_sound(site.path());
    }
    assert!(interleaved > 400, "{interleaved}");
}

#[test]
fn a_visitor_who_logs_in_brings_their_signals_edges_and_taste() {
    let site = Site::new();
    let mut db = site.open();
    count_likes_once(&db);
    db.put_item(Item::new("blocked").creator("troll")).unwrap();
    for user in 0..20 {
        visit(&db, "view", user, ["pasta basil", "tea milk"][user % 2]);
    }
    visit(&db, "like", "bo", "both");
    visit(&db, "like", "visitor", "both");
    visit(&db, "view", "visitor", "pasta");
    db.add_edge(Edge::block("visitor", "troll")).unwrap();
    db.add_edge(Edge::follow("visitor", "ana")).unwrap();
    db.add_edge(Edge::follow("visitor", "bo")).unwrap();
    assert_eq!(db.follower_count("ana").unwrap(), 1);

    assert!(db.merge_users("visitor", "bo").unwrap());
    assert!(!db.merge_users("visitor", "bo").unwrap());
    assert!(!db.merge_users("bo", "bo").unwrap());
    for round in 0..3 {
        db.flush().unwrap();
        assert_eq!(total(&db, "both", "like"), 1);
        assert_eq!(total(&db, "pasta", "view"), 11);
        assert!(db.has_signal("view", "pasta", "bo").unwrap());
        assert!(!db.has_signal("view", "pasta", "visitor").unwrap());
        assert_eq!(db.history(History::of("bo")).unwrap().items.len(), 2);
        assert_eq!(db.followers("ana", 10, None).unwrap().items, ["bo"]);
        assert_eq!(db.follower_count("bo").unwrap(), 0);
        let unseen = feed(&db, Retrieve::profile("new").user("bo").unseen());
        assert_eq!(unseen.len(), 3, "{unseen:?}");
        let best = hits(&db, for_you("bo").explain()).remove(0);
        assert_eq!(
            (best.id, best.because),
            ("basil".into(), vec!["pasta".into()])
        );
        db = site.restart(db, round);
    }

    db.compact().unwrap();
    db.shutdown().unwrap();
    assert!(files_with(&site, "visitor").is_empty());
}

#[test]
fn after_a_purge_every_feed_is_as_if_the_spammer_had_never_come() {
    let sites = [Site::new(), Site::new()];
    let [mut spammed, clean] = [0, 1].map(|at| sites[at].open());
    let mut rng = fastrand::Rng::with_seed(3);
    for db in [&spammed, &clean] {
        db.put_items((0..12).map(Item::new)).unwrap();
    }
    for turn in 0..400 {
        for site in &sites {
            site.clock.advance(MINUTE);
        }
        let honest = Signal::new("view", rng.u32(..12)).user(turn / 4);
        clean.signal(honest.clone()).unwrap();
        spammed.signal(honest).unwrap();
        let kind = ["view", "like", "skip"][rng.usize(..3)];
        let spam = Signal::new(kind, rng.u32(..12)).user("spammer");
        spammed.signal(spam).unwrap();
    }
    spammed.checkpoint().unwrap();

    begin(&spammed, Batch::new().purge_user("spammer"));
    for round in 0..2 {
        for _ in 0..20 {
            assert!(step(&spammed) == TaskOutcome::More);
        }
        spammed = sites[0].restart(spammed, round);
    }
    for db in [&spammed, &clean] {
        db.flush().unwrap();
    }
    assert_eq!(spammed.stats().signals, 400);
    assert_eq!(spammed.stats().users, 100);
    for profile in ["trending", "top", "hot", "rising"] {
        assert_same_feed(&spammed, &clean, Retrieve::profile(profile));
    }
    for item in 0..12 {
        let related = Retrieve::profile("related").item(item);
        assert_same_feed(&spammed, &clean, related.clone());
        assert_same_feed(&spammed, &clean, related.kind("view"));
    }

    assert!(!spammed.purge_user("spammer").unwrap());
    spammed.shutdown().unwrap();
    assert!(files_with(&sites[0], "spammer").is_empty());
    assert_sound(sites[0].path());
}

#[test]
fn a_purge_of_a_flood_on_one_item_leaves_its_faint_honest_score_exact() {
    let site = Site::new();
    let db = site.open();
    db.signal(Signal::new("view", "a").user("bo")).unwrap();
    site.clock.advance(2 * DAY);
    let flood = Signal::new("view", "a").user("spammer").weight(1e6);
    db.signal_batch(vec![flood; 200]).unwrap();

    assert!(db.purge_user("spammer").unwrap());
    assert_eq!(total(&db, "a", "view"), 1);
    let score = db.readings("a").decayed_score("view", HOUR).unwrap();
    assert_close(score / 0.5_f64.powi(48), 1.0);
}

#[test]
fn other_writes_are_applied_while_a_large_merge_goes_on() {
    let site = Site::new();
    let db = site.open();
    count_likes_once(&db);
    db.signal_batch((0..100).map(|item| Signal::new("like", item).user("visitor")))
        .unwrap();
    begin(&db, Batch::new().merge_users("visitor", "bo"));
    assert!(step(&db) == TaskOutcome::More);

    let like = |user| db.signal(Signal::new("like", 99).user(user)).unwrap();
    assert_eq!(like("bo").applied, 0, "the visitor's like is theirs");
    assert_eq!(like("visitor").applied, 1, "this is a new visitor");
    assert!(db.retract("like", 98, "bo").unwrap());
    assert!(!db.has_signal("like", 97, "bo").unwrap());
    assert!(db.engine().state.handover_counts.bytes.get() > 0);

    db.flush().unwrap();
    assert!(db.has_signal("like", 97, "bo").unwrap());
    assert_eq!(db.stats().signals, 100);
    assert_eq!(db.engine().state.handover_counts.bytes.get(), 0);
}

#[test]
fn a_like_during_a_merge_answers_the_visitors_impressions() {
    let scores = [false, true].map(|waits| {
        let site = Site::new();
        let db = site.open();
        db.signal_batch((0..50).map(|item| Signal::new("view", item).user("visitor")))
            .unwrap();
        visit(&db, "impression", "visitor", "x x x x");
        begin(&db, Batch::new().merge_users("visitor", "bo"));
        if waits {
            db.flush().unwrap();
        }
        visit(&db, "like", "bo", "x");
        db.flush().unwrap();
        best_score(&db, for_you("bo").allow_repeats().candidates(["x"]))
    });
    assert_close(scores[0], scores[1]);
}

#[test]
fn a_step_that_ends_one_purge_goes_on_with_small_ones() {
    let site = Site::new();
    let db = site.open();
    let mut batch = Batch::new();
    for user in 0..7 {
        visit(&db, "view", user, "a");
        batch.purge_user(user);
    }
    begin(&db, &batch);
    assert_eq!(db.stats().pending_merges_and_purges, 4);
    step(&db);
    assert_eq!(db.stats().pending_merges_and_purges, 0);
    assert_eq!(total(&db, "a", "view"), 0);
}
