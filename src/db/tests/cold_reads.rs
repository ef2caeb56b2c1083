//! A read from disk that fails is an error for the call that needed it, and for no other.

use super::*;

/// Gives every item likes and a title, and moves them all to disk.
fn evicted(site: &Site, items: u32) -> Db {
    let db = site.open();
    let titled = |item| Item::new(item).title("x".repeat(2000));
    db.put_items((0..items).map(titled)).unwrap();
    let like = |item| Signal::new("like", item).weight(f64::from(item));
    db.signal_batch((0..items).map(like)).unwrap();
    db.flush().unwrap();
    let db = site.reopen(db);
    evict_all(&db);
    db
}

/// Changes every byte of the ledger's tables in place. Doing it again puts them back.
fn invert_ledger(site: &Site) {
    use std::os::unix::fs::FileExt;
    for (path, bytes) in files(&site.path().join("ledger/keyspaces/1/tables")) {
        let inverted: Vec<u8> = bytes.iter().map(|byte| !byte).collect();
        let file = std::fs::File::options().write(true).open(path).unwrap();
        file.write_all_at(&inverted, 0).unwrap();
    }
}

/// A site whose caches hold next to nothing.
fn with_small_caches(mut site: Site) -> Site {
    site.config.budget.0 = 1 << 20;
    site.config.checkpoint_interval = 1000 * DAY;
    site
}

fn trending(db: &Db) -> Vec<String> {
    feed(db, Retrieve::profile("trending").limit(2))
}

#[test]
fn calls_that_do_not_need_an_unreadable_entry_go_on_and_the_rest_recover_with_the_disk() {
    let site = with_small_caches(Site::new());
    let db = evicted(&site, 20);
    send(&db, "view", "in memory", 1);
    invert_ledger(&site);

    assert!(matches!(
        db.signal_count(7, "like", Window::AllTime),
        Err(Error::Damaged { .. })
    ));
    assert!(matches!(
        db.retrieve(Retrieve::profile("trending")),
        Err(Error::Damaged { .. })
    ));
    assert_eq!(total(&db, "in memory", "view"), 1);
    assert_eq!(feed(&db, Retrieve::profile("new").limit(2)), ["0", "1"]);
    send(&db, "view", "in memory", 1);

    invert_ledger(&site);
    assert_eq!(total(&db, 7, "like"), 1);
    assert_eq!(trending(&db), ["19", "18"]);
    db.shutdown().unwrap();
}

#[test]
fn a_write_that_needs_an_unreadable_entry_stops_writing_and_leaves_rankings_as_acknowledged() {
    let site = with_small_caches(Site::new());
    let db = evicted(&site, 20);
    assert_eq!(trending(&db), ["19", "18"]);
    evict_all(&db);
    // A checkpoint makes the cached pages stale, so that the next read goes to disk.
    db.put_user(User::new("bo")).unwrap();
    db.checkpoint().unwrap();
    invert_ledger(&site);
    assert!(matches!(
        db.signal(Signal::new("view", 19)),
        Err(Error::Poisoned { .. })
    ));
    assert_eq!(trending(&db), ["19", "18"]);
}

#[test]
fn a_passing_failure_to_read_the_catalogue_goes_unnoticed() {
    let (site, disk) = Site::simulated(0);
    let site = with_small_caches(site);
    let db = evicted(&site, 20);
    for item in 0..20 {
        disk.fail_reads(1);
        assert!(
            db.item(item)
                .unwrap()
                .is_some_and(|item| item.title.is_some())
        );
    }
}
