//! Simulated power cuts and disk failures, at any step, during any kind of work.
//!
//! `EBB_SEEDS=17..18 cargo test crashes` replays one seed, and a long range runs many.

use super::model::Model;
use super::*;
use crate::storage::{Fault, SyncOf};

const ROUNDS: usize = 10;
const LOG: &str = "test";

/// The model after a number of writes.
#[derive(Clone, Default)]
struct Version {
    writes: u64,
    model: Model,
}

/// What the database may hold after a failure.
#[derive(Default)]
struct Expected {
    acknowledged: Version,
    /// With a write that failed, which may or may not have reached the disk.
    attempted: Option<Version>,
}

impl Expected {
    /// Checks a database that has just opened, whose contents are then what later rounds build on.
    fn check(&mut self, db: &Db) -> Result<(), Box<dyn std::error::Error>> {
        let writes = db.position(LOG)?.unwrap_or(0);
        if let Some(attempted) = self.attempted.take()
            && attempted.writes == writes
        {
            self.acknowledged = attempted;
        }
        let acknowledged = self.acknowledged.writes;
        if writes != acknowledged {
            return Err(
                format!("it has {writes} writes, and {acknowledged} were acknowledged").into(),
            );
        }
        self.acknowledged.model.check(db, db.now())
    }
}

/// Runs one seed's rounds of work and failure. Returns the number of faults that it survived.
fn survive(seed: u64, skipped_syncs: Option<SyncOf>) -> Result<usize, Box<dyn std::error::Error>> {
    use Fault::{DiskFull, Once, PowerCut};

    let (mut site, disk) = Site::simulated(seed);
    site.config.segment_bytes = 600;
    site.config.signal_writers = 1 + seed as usize % 2;
    disk.skip_syncs(skipped_syncs);
    let mut work = workload(seed, 12, 4);
    work.bodies = true;
    let mut expected = Expected::default();
    let mut faults = 0;
    for round in 0..ROUNDS {
        let fault = work.pick(&[PowerCut, PowerCut, PowerCut, Once, DiskFull]);
        // The shortest span puts the fault in recovery.
        let steps = work.pick(&[14, 60, 120]);
        disk.arm(work.below(steps).into(), fault);
        // A merge or a purge that was cut short goes on, and can meet the fault too.
        let resume = |db: Db| db.engine().finish_handovers().map(|()| db);
        match site.try_open().and_then(resume) {
            Ok(db) => {
                if let Err(problem) = expected.check(&db) {
                    return Err(format!("round {round}: {problem}").into());
                }
                work_until_failure(&site, &disk, &db, &mut expected, &mut work);
                if work.chance(2) {
                    disk.halt();
                }
                let _failed = db.shutdown();
            }
            Err(Error::Io { .. } | Error::Poisoned { .. }) if disk.has_fired() => {}
            Err(error) => return Err(format!("round {round}: {error}").into()),
        }
        faults += usize::from(disk.has_fired());
        // A process can also die and leave the operating system's cache behind.
        if (fault == PowerCut && !work.chance(4)) || work.chance(3) {
            disk.power_cycle();
        } else {
            disk.recover();
        }
    }
    let db = site.try_open()?;
    expected.check(&db)?;
    db.signal(Signal::new("view", "takes new writes"))?;
    db.shutdown()?;
    Ok(faults)
}

fn work_until_failure(
    site: &Site,
    disk: &SimulatedFileSystem,
    db: &Db,
    expected: &mut Expected,
    work: &mut workload::Workload<impl FnMut(u32) -> u32>,
) {
    // The database rides out some faults, such as one in removing a file that it is done with.
    let mut after_the_fault = 0;
    while after_the_fault < 3 {
        after_the_fault += usize::from(disk.has_fired());
        site.clock.advance(work.pick(&[MINUTE, HOUR, 9 * HOUR]));
        let mut next = expected.acknowledged.clone();
        next.writes += 1;
        let mut batch = work.batch(&mut next.model, db.now(), 8);
        if db.write(batch.position(LOG, next.writes)).is_err() {
            expected.attempted = Some(next);
            return;
        }
        expected.acknowledged = next;
        if work.chance(4) {
            disk.limit_openings(work.chance(3).then(|| work.below(24)));
            // Compacting also scrubs the history, sweeps the tables and rewrites the ledger.
            let saved = if work.chance(4) {
                db.compact()
            } else {
                db.checkpoint()
            };
            disk.limit_openings(None);
            if saved.is_err_and(|error| !error.is_shortage()) {
                return;
            }
        }
    }
}

#[test]
fn no_acknowledged_write_is_lost() {
    let seeds = std::env::var("EBB_SEEDS").unwrap_or("0..110".into());
    let (first, end) = seeds.split_once("..").unwrap();
    let first: u64 = first.parse().unwrap();
    let end: u64 = end.parse().unwrap();
    let mut faults = 0;
    for seed in first..end {
        match survive(seed, None) {
            Ok(survived) => faults += survived,
            Err(problem) => panic!("EBB_SEEDS={seed}..{}: {problem}", seed + 1),
        }
    }
    println!("{faults} simulated crashes, and no loss");
    assert_eq!(faults, (end - first) as usize * ROUNDS);
}

#[test]
fn the_simulator_catches_a_missing_file_sync() {
    assert!((0..5).any(|seed| survive(seed, Some(SyncOf::Files)).is_err()));
}

/// One of these is power lost between a rename and the directory's sync.
#[test]
fn the_simulator_catches_a_missing_directory_sync() {
    assert!((0..5).any(|seed| survive(seed, Some(SyncOf::Directories)).is_err()));
}

#[test]
fn a_power_cut_at_any_step_of_creating_checkpointing_or_closing_loses_nothing() {
    for step in 0.. {
        let (site, disk) = Site::simulated(step);
        disk.arm(step, Fault::PowerCut);
        let mut acknowledged = 0;
        let _cut_short = site.try_open().and_then(|db| {
            for _ in 0..2 {
                acknowledged += db.signal(Signal::new("view", "a"))?.applied as u64;
                db.checkpoint()?;
            }
            db.shutdown()
        });
        disk.power_cycle();
        let kept = site.open().stats().signals;
        assert!(
            kept == acknowledged || kept == acknowledged + 1,
            "step {step}"
        );
        if !disk.has_fired() {
            assert!(step > 40);
            assert_eq!(acknowledged, 2);
            break;
        }
    }
}

#[test]
fn a_commit_whose_sync_failed_is_not_relied_on_by_the_next_opening() {
    for (step, seed) in (0..30).flat_map(|step| (0..4).map(move |seed| (step, seed))) {
        let (site, disk) = Site::simulated(seed);
        let db = site.open();
        send(&db, "view", "a", 1);
        disk.arm(step, Fault::Once);
        let _may_fail = db.shutdown();
        disk.recover();
        kill(site.open());
        disk.power_cycle();
        assert_eq!(site.open().stats().signals, 1, "step {step}");
    }
}

#[test]
fn after_a_failed_write_or_a_panic_nothing_more_is_acknowledged() {
    for (step, fault) in (0..3).flat_map(|step| [(step, Fault::Once), (step, Fault::Panic)]) {
        let (site, disk) = Site::simulated(step);
        let db = site.open();
        send(&db, "view", "kept", 1);
        disk.arm(step, fault);
        let stalled = disk.stall();
        let tickets: Vec<_> = (0..20)
            .map(|_| db.submit(Signal::new("view", "in flight")).unwrap())
            .collect();
        drop(stalled);
        for ticket in tickets {
            assert!(matches!(ticket.wait(), Err(Error::Poisoned { .. })));
        }

        // The disk works again, and reads do, but writes stay stopped with the cause.
        assert_says(db.signal(Signal::new("view", "later")), "injected");
        assert_eq!(feed(&db, Retrieve::profile("top")), ["kept"]);
        assert!(db.stats().failure.is_some());
        assert!(db.flush().is_err());
        assert!(db.checkpoint().is_err());
        assert_says(db.shutdown(), "injected");
        let db = site.open();
        assert_eq!(db.stats().checkpoints, 0);
        assert!(db.item("kept").unwrap().is_some());
        assert!(db.item("later").unwrap().is_none());
    }
}
