//! Event ids, wherever they are kept: in memory, in runs on disk, and behind filters of any size.

use super::*;
use std::collections::HashMap;

fn applied(db: &Db, ids: impl IntoIterator<Item = u32>) -> usize {
    let signals = ids
        .into_iter()
        .map(|id| Signal::new("view", "a").event_id(id));
    db.signal_batch(signals).unwrap().applied
}

#[test]
fn each_id_counts_once_in_its_window_through_merges_crashes_and_backups() {
    for seed in 0..6 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut site = Site::new();
        let is_cramped = seed % 2 == 0;
        if is_cramped {
            // So little that the filters are folded until they stop nothing.
            site.config.budget.0 = 4096;
        }
        let mut db = site.open();
        let mut expiries: HashMap<u32, Timestamp> = HashMap::new();
        for step in 0..120 {
            let ids: Vec<u32> = (0..rng.u32(..80)).map(|_| rng.u32(..3000)).collect();
            let mut expected = 0;
            for &id in &ids {
                if expiries.get(&id).is_none_or(|&expiry| expiry <= db.now()) {
                    expiries.insert(id, db.now() + DAY);
                    expected += 1;
                }
            }
            assert_eq!(applied(&db, ids), expected, "seed {seed}, step {step}");
            site.clock
                .advance(rng.choice([MINUTE, MINUTE, HOUR, 2 * HOUR]).unwrap());
            match rng.u32(..12) {
                0 => db = site.revive(db),
                1 => db = site.reopen(db),
                2..9 => db.checkpoint().unwrap(),
                _ => {}
            }
            if is_cramped {
                db.checkpoint().unwrap();
            }
        }
        let copy = site.dir.path().join("copy");
        db.backup(&copy).unwrap();
        assert_sound(&copy);
        let remembered = expiries.values().filter(|&&expiry| expiry > db.now());
        assert_eq!(
            applied(&site.open_copy(&copy), 0..3000),
            3000 - remembered.count()
        );
    }
}

#[test]
fn ids_past_their_share_of_memory_are_taken_and_leave_the_disk_when_they_expire() {
    let mut site = Site::new();
    site.config.budget.0 = 256 << 10;

    let db = site.open();
    let ledger_bytes = || -> usize {
        db.compact().unwrap();
        let tables = files(&site.path().join("ledger/keyspaces"));
        tables.values().map(Vec::len).sum()
    };
    // A signal for a deleted item leaves nothing behind but its event id.
    db.put_item(Item::new("a")).unwrap();
    db.delete_item("a").unwrap();
    for first in (0..40_000).step_by(500) {
        applied(&db, first..first + 500);
        db.checkpoint().unwrap();
    }
    assert!(ledger_bytes() > 16 * 40_000);
    assert_eq!(db.stats().event_ids, 40_000);
    assert!(db.stats().memory.dedup <= site.config.budget.0 / 8);

    site.clock.advance(DAY);
    db.checkpoint().unwrap();
    assert_eq!(db.stats().event_ids, 0);
    assert_eq!(db.stats().memory.dedup, 0);
    assert!(ledger_bytes() < 40_000);
}

#[test]
fn a_steady_stream_keeps_little_more_than_its_window() {
    let site = Site::new();
    let db = site.open();
    for hour in 0..100 {
        assert_eq!(applied(&db, hour * 10..(hour + 1) * 10), 10);
        db.checkpoint().unwrap();
        assert!(db.stats().event_ids <= 24 * 10 * 5 / 4, "hour {hour}");
        site.clock.advance(HOUR);
    }
}
