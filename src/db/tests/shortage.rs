//! A process that runs out of file descriptors, at any step of any work.

use super::model::Model;
use super::*;
use crate::storage::Fault;

#[test]
fn checkpoints_that_are_given_up_lose_nothing_and_stop_no_writes() {
    let mut given_up = 0;
    for seed in 0..10 {
        let (mut site, disk) = Site::simulated(seed);
        site.config.segment_bytes = 600;
        let mut db = site.open();
        let mut model = Model::default();
        let mut work = workload(seed, [8, 300][seed as usize % 2], 6);
        work.bodies = true;
        for step in 0..100 {
            site.clock.advance(work.pick(&[MINUTE, HOUR, 9 * HOUR]));
            disk.limit_openings(Some(work.below(64)));
            db.write(&work.batch(&mut model, db.now(), 20)).unwrap();
            let maintenance = if work.chance(3) {
                db.compact()
            } else {
                db.checkpoint()
            };
            if let Err(error) = maintenance {
                assert!(error.is_shortage(), "seed {seed} step {step}: {error}");
                given_up += 1;
            }
            if work.chance(4) {
                evict_all(&db);
            }
            disk.limit_openings(None);
            match work.below(16) {
                0 => db = site.reopen(db),
                1 => db = site.revive(db),
                _ => {}
            }
            if work.chance(5) {
                model
                    .check(&db, db.now())
                    .unwrap_or_else(|problem| panic!("seed {seed} step {step}: {problem}"));
            }
        }
    }
    assert!(
        (300..900).contains(&given_up),
        "{given_up} of 1,000 were given up"
    );
}

/// Has a checkpoint given up after its cut, which uses up a generation.
fn abandon_a_checkpoint(db: &Db, disk: &SimulatedFileSystem) {
    disk.limit_openings(Some(5));
    assert!(db.checkpoint().unwrap_err().is_shortage());
    disk.limit_openings(None);
    let state = &db.engine().state;
    assert!(state.has_abandoned_cut(&state.lock_writer()));
}

#[test]
fn events_of_a_checkpoint_that_never_committed_stay_out_whichever_generations_follow() {
    for (step, abandons_first) in (0..16).flat_map(|step| [(step, true), (step, false)]) {
        let (site, disk) = Site::simulated(step);
        let db = site.open();
        send(&db, "view", "a", 3);
        if abandons_first {
            abandon_a_checkpoint(&db, &disk);
        }
        disk.arm(step, Fault::PowerCut);
        let _cut_short = db.shutdown();
        disk.power_cycle();

        let db = site.open();
        send(&db, "view", "a", 1);
        if !abandons_first {
            abandon_a_checkpoint(&db, &disk);
        }
        for _ in 0..2 {
            db.put_user(User::new("bo")).unwrap();
            db.checkpoint().unwrap();
        }
        let (_, today) = db.readings("a").series("view", Step::Day, 1).unwrap()[0];
        assert_eq!(today, 4, "step {step}");
        let mut events = exported(&db);
        events.retain(|record| matches!(record, Exported::Signal(_)));
        assert_eq!(events.len(), 4, "step {step}");
    }
}

#[test]
fn a_retraction_that_was_too_late_stays_so_though_retention_was_never_checkpointed() {
    let (mut site, disk) = Site::simulated(0);
    site.config.retention = Some(DAY);
    let db = site.open();
    db.signal(Signal::new("view", "a").user("bo").at(START - 2 * DAY))
        .unwrap();
    disk.limit_openings(Some(5));
    assert!(db.compact().unwrap_err().is_shortage());
    disk.limit_openings(None);
    assert!(!db.retract("view", "a", "bo").unwrap());
    assert_eq!(site.revive(db).stats().signals, 1);
}
