//! A search index outlasts failures that pass, and is made anew only when its files are lost.

use super::*;
use crate::runtime::{Task, TaskOutcome};

fn put(db: &Db, items: std::ops::Range<u32>) {
    db.put_items(items.map(|item| {
        Item::new(item)
            .title("song")
            .text("words")
            .vector([1.0, item as f32])
    }))
    .unwrap();
}

/// How many items a query finds, and whether its page is complete.
fn answer(db: &Db, query: Search) -> (usize, bool) {
    let page = db.search(query.limit(1000)).unwrap();
    (page.items.len(), page.is_complete())
}

fn by_text(db: &Db) -> (usize, bool) {
    answer(db, Search::text("song"))
}

fn by_vector(db: &Db) -> (usize, bool) {
    answer(db, Search::vector([1.0, 0.0]))
}

fn indexed(site: &Site, items: u32) -> Db {
    let db = site.open();
    put(&db, 0..items);
    db.flush().unwrap();
    db
}

/// Runs `during` while every use of `path` fails, though not for want of a file.
fn while_unreachable<T>(path: &Path, during: impl FnOnce() -> T) -> T {
    let aside = path.with_extension("aside");
    std::fs::rename(path, &aside).unwrap();
    std::os::unix::fs::symlink(path, path).unwrap();
    let outcome = during();
    std::fs::remove_file(path).unwrap();
    std::fs::rename(&aside, path).unwrap();
    outcome
}

#[test]
fn after_a_failed_write_text_search_goes_on_and_only_the_new_items_are_taken_in_again() {
    for failures in [1, 5] {
        let site = Site::new();
        let db = indexed(&site, 50);
        put(&db, 49..52);
        while_unreachable(&site.path().join("text"), || {
            for _ in 0..failures {
                assert_eq!(db.engine().perform(Task::Text), TaskOutcome::Retry);
                assert_eq!(by_text(&db), (50, false));
            }
        });
        assert_eq!(db.engine().state.text_backlog.len(), 3);
        let before = files(&site.path().join("text"));
        assert_eq!(db.engine().perform(Task::Text), TaskOutcome::Done);
        assert_eq!(by_text(&db), (52, true));
        let is_segment =
            |path: &&PathBuf| path.extension().is_some_and(|extension| extension == "idx");
        assert!(before.keys().filter(is_segment).all(|path| path.exists()));
        assert_eq!(by_text(&site.reopen(db)), (52, true));
    }
}

#[test]
fn an_index_that_cannot_be_read_at_opening_is_opened_later_and_not_rebuilt() {
    type Ask = fn(&Db) -> (usize, bool);
    for (name, task, ask) in [
        ("text", Task::Text, by_text as Ask),
        ("vectors.idx", Task::Vectors, by_vector),
    ] {
        let site = Site::new();
        // More than one step could take in.
        indexed(&site, 1100).shutdown().unwrap();
        let db = while_unreachable(&site.path().join(name), || {
            let db = site.open();
            assert_eq!(db.engine().perform(task), TaskOutcome::Retry);
            assert_eq!(ask(&db), (0, false));
            db
        });
        assert_eq!(db.engine().perform(task), TaskOutcome::Done);
        assert_eq!(ask(&db), (1000, true));
    }
}

#[test]
fn callers_who_try_again_at_once_do_not_use_up_the_patience() {
    let site = Site::new();
    let db = indexed(&site, 50);
    put(&db, 50..52);
    while_unreachable(&site.path().join("text"), || {
        assert!((0..10).all(|_| db.flush().is_err()));
    });
    assert_eq!(by_text(&db), (50, false));
}

#[test]
fn a_text_index_that_was_given_up_for_lost_and_comes_back_is_complete() {
    let site = Site::new();
    indexed(&site, 50).shutdown().unwrap();
    let text = site.path().join("text");
    let aside = site.path().join("aside");
    // A file in the directory's place can be neither read nor replaced.
    std::fs::rename(&text, &aside).unwrap();
    std::fs::write(&text, []).unwrap();
    let db = site.open();
    assert!((0..12).all(|_| db.engine().perform(Task::Text) == TaskOutcome::Retry));
    std::fs::remove_file(&text)
        .and_then(|()| std::fs::rename(&aside, &text))
        .unwrap();
    assert_eq!(db.engine().perform(Task::Text), TaskOutcome::Done);
    assert_eq!(by_text(&db), (50, true));
}

#[test]
fn a_text_index_whose_files_are_lost_while_it_is_open_is_made_anew() {
    let site = Site::new();
    let db = indexed(&site, 50);
    std::fs::remove_dir_all(site.path().join("text")).unwrap();
    put(&db, 50..52);
    assert!(db.flush().is_err());
    db.flush().unwrap();
    assert_eq!(by_text(&db), (52, true));
}

#[test]
fn a_failed_read_of_an_item_costs_neither_index_what_it_has() {
    let (site, disk) = Site::simulated(0);
    let db = site.reopen(indexed(&site, 50));
    db.put_items((50..52).map(|item| {
        Item::new(item)
            .text("song ".repeat(9000))
            .vector([1.0, 1.0])
    }))
    .unwrap();
    db.checkpoint().unwrap();
    let db = site.revive(db);
    disk.fail_reads(u32::MAX);
    assert_eq!(
        [Task::Text, Task::Vectors].map(|task| db.engine().perform(task)),
        [TaskOutcome::Retry; 2]
    );
    assert_eq!([by_text(&db), by_vector(&db)], [(50, false); 2]);
    assert_eq!(db.stats().indexing_lag, 4);
}

#[test]
fn a_restored_backup_that_is_shut_down_while_it_builds_its_indexes_is_sound() {
    let mut site = Site::new();
    let db = indexed(&site, 3000);
    let copy = site.dir.path().join("copy");
    db.backup(&copy).unwrap();
    site.config.create = false;
    for steps in 0..3 {
        let restored = crate::db::open::open(&copy, site.config.clone()).unwrap();
        for task in [Task::Text, Task::Vectors].repeat(steps) {
            assert_eq!(restored.engine().perform(task), TaskOutcome::More);
        }
        restored.shutdown().unwrap();
        assert_eq!(Db::verify(&copy).unwrap().len(), 0);
    }
    let restored = site.open_copy(&copy);
    restored.flush().unwrap();
    assert_eq!(
        [by_text(&restored), by_vector(&restored)],
        [(1000, true); 2]
    );
}
