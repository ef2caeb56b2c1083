//! A process that runs out of file descriptors, at any step of any work.

use super::model::Model;
use super::*;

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
            disk.limit_openings(Some(work.below(48)));
            db.write(&work.batch(&mut model, db.now(), 20).0).unwrap();
            let upkeep = if work.chance(3) { db.compact() } else { db.checkpoint() };
            if let Err(error) = upkeep {
                assert!(error.is_shortage(), "seed {seed} step {step}: {error}");
                given_up += 1;
            }
            if work.chance(4) {
                crate::runtime::evict(&db.engine().state, usize::MAX, || ());
            }
            disk.limit_openings(None);
            match work.below(16) {
                0 => db = site.reopen(db),
                1 => db = site.revive(db),
                _ => {}
            }
            if work.chance(5) {
                model.check(&db, db.now()).unwrap_or_else(|problem| panic!("seed {seed} step {step}: {problem}"));
            }
        }
    }
    assert!((300..900).contains(&given_up), "{given_up} of 1,000 were given up");
}
