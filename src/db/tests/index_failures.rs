//! A search index outlasts failures that pass, and is made anew only when its files are lost.

use super::*;
use crate::index::SearchIndex;
use crate::runtime::{Task, TaskOutcome};

fn put(db: &Db, items: std::ops::Range<u32>) {
    let song = |n: u32| {
        Item::new(n)
            .title("song")
            .text("words")
            .vector([1.0, n as f32])
    };
    db.put_items(items.map(song)).unwrap();
}

/// How many items a search found, on a page that was complete or not.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Found {
    Complete(usize),
    Partial(usize),
}

fn answer(db: &Db, query: Search) -> Found {
    let page = db.search(query.limit(1000)).unwrap();
    if page.is_complete() {
        Found::Complete(page.items.len())
    } else {
        Found::Partial(page.items.len())
    }
}

fn by_text(db: &Db) -> Found {
    answer(db, Search::text("song"))
}

fn by_vector(db: &Db) -> Found {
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
                assert_eq!(by_text(&db), Found::Partial(50));
            }
        });
        assert_eq!(db.engine().state.text_backlog.len(), 3);
        let before = files(&site.path().join("text"));
        assert_eq!(db.engine().perform(Task::Text), TaskOutcome::Done);
        assert_eq!(by_text(&db), Found::Complete(52));
        let is_segment =
            |path: &&PathBuf| path.extension().is_some_and(|extension| extension == "idx");
        assert!(before.keys().filter(is_segment).all(|path| path.exists()));
        assert_eq!(by_text(&site.reopen(db)), Found::Complete(52));
    }
}

#[test]
fn an_index_that_cannot_be_read_at_opening_is_opened_later_and_not_rebuilt() {
    type Ask = fn(&Db) -> Found;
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
            assert_eq!(ask(&db), Found::Partial(0));
            db
        });
        assert_eq!(db.engine().perform(task), TaskOutcome::Done);
        assert_eq!(ask(&db), Found::Complete(1000));
    }
}

#[test]
fn many_failures_in_quick_succession_do_not_cause_a_rebuild() {
    let site = Site::new();
    let db = indexed(&site, 50);
    put(&db, 50..52);
    while_unreachable(&site.path().join("text"), || {
        assert!((0..10).all(|_| db.flush().is_err()));
    });
    assert_eq!(by_text(&db), Found::Partial(50));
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
    std::fs::remove_file(&text).unwrap();
    std::fs::rename(&aside, &text).unwrap();
    assert_eq!(db.engine().perform(Task::Text), TaskOutcome::Done);
    assert_eq!(by_text(&db), Found::Complete(50));
}

#[test]
fn a_text_index_whose_files_are_lost_while_it_is_open_is_made_anew() {
    let site = Site::new();
    let db = indexed(&site, 50);
    std::fs::remove_dir_all(site.path().join("text")).unwrap();
    put(&db, 50..52);
    assert!(db.flush().is_err());
    db.flush().unwrap();
    assert_eq!(by_text(&db), Found::Complete(52));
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
    assert_eq!([by_text(&db), by_vector(&db)], [Found::Partial(50); 2]);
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
        [Found::Complete(1000); 2]
    );
}

#[test]
fn the_text_writer_is_stopped_by_its_own_task_and_not_by_whoever_wants_its_memory() {
    let site = Site::new();
    let db = indexed(&site, 50);
    let text = &db.engine().indexes.text;
    let with_writer = text.bytes();
    text.shrink();
    assert_eq!(text.bytes(), with_writer);
    db.engine().perform(Task::Text);
    // What is left is a byte for each document's length, and the map to their items: 13 blocks,
    // the last of which lists its two.
    assert_eq!(text.bytes(), 50 + 13 * 8 + 2 * size_of::<u32>());
    put(&db, 50..52);
    db.flush().unwrap();
    assert_eq!(by_text(&db), Found::Complete(52));
}
