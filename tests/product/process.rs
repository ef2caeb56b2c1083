//! What the process around a database may do to it: change directory, run short of descriptors or
//! memory, or fork.

use super::*;
use ebbdb::{Batch, Db, Error, Item, Retrieve, Schema, Search, Signal, SignalKind, Window};

/// Set in a process that runs one test alone.
const ALONE: &str = "EBB_TEST_ALONE";

/// Runs the calling test again in a process of its own, with few file descriptors. True in that
/// process.
fn is_alone() -> bool {
    if std::env::var_os(ALONE).is_some() {
        return true;
    }
    let name = std::thread::current().name().unwrap().to_owned();
    let mut command = Command::new("sh");
    command
        .args(["-c", r#"ulimit -n 200 && exec "$@""#, "sh"])
        .arg(std::env::current_exe().unwrap());
    let output = command
        .args(["--exact", &name, "--nocapture"])
        .env(ALONE, "1")
        .output()
        .unwrap();
    let said = String::from_utf8_lossy(&output.stdout) + String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success(), "{said}");
    assert!(said.contains("1 passed"), "{said}");
    false
}

/// Adds an item that is in both search indexes, and a view of it.
fn add(db: &Db, item: u32) -> ebbdb::Result<()> {
    db.put_item(Item::new(item).title("song").vector([1.0, item as f32]))?;
    db.signal(Signal::new("view", item).user(item).event_id(item))
        .map(drop)
}

/// Checks that the database at `path` is sound, and has just what [`add`] gave it for `items`.
#[track_caller]
fn assert_holds(path: impl AsRef<Path>, items: std::ops::Range<u32>) {
    let damage = Db::verify(&path).unwrap();
    assert!(damage.is_empty(), "{damage:?}");
    let db = Db::builder(path)
        .create(false)
        .query_budget(std::time::Duration::from_secs(600))
        .open()
        .unwrap();
    db.flush().unwrap();
    assert_eq!(db.stats().signals, items.len() as u64);
    for item in items.clone() {
        assert_eq!(db.signal_count(item, "view", Window::AllTime).unwrap(), 1);
    }
    for query in [Search::text("song"), Search::vector([1.0, 0.0])] {
        assert_eq!(
            db.search(query.limit(1000)).unwrap().items.len(),
            items.len()
        );
    }
}

/// A closed database whose only item is 100.
fn bystander(path: &Path) -> Vec<(PathBuf, Vec<u8>)> {
    add(&Db::open(path).unwrap(), 100).unwrap();
    snapshot(path)
}

#[test]
fn a_change_of_working_directory_loses_nothing_and_harms_no_other_database() {
    if !is_alone() {
        return;
    }
    let home = Desk::new();
    let away = Desk::new();
    let before = bystander(&away.path("db"));
    for item in [0, 2] {
        std::env::set_current_dir(&home.0).unwrap();
        let db = Db::open("db").unwrap();
        add(&db, item).unwrap();
        std::env::set_current_dir(&away.0).unwrap();
        db.checkpoint().unwrap();
        add(&db, item + 1).unwrap();
        db.flush().unwrap();
        db.shutdown().unwrap();
    }
    assert_holds(home.path("db"), 0..4);
    assert!(snapshot(&away.path("db")) == before);
}

#[test]
fn a_link_that_is_pointed_elsewhere_changes_nothing_for_an_open_database() {
    let desk = Desk::new();
    let before = bystander(&desk.path("other"));
    std::fs::create_dir(desk.path("first")).unwrap();
    std::os::unix::fs::symlink("first", desk.path("current")).unwrap();
    let db = Db::open(desk.path("current")).unwrap();
    add(&db, 0).unwrap();
    std::fs::remove_file(desk.path("current")).unwrap();
    std::os::unix::fs::symlink("other", desk.path("current")).unwrap();
    db.checkpoint().unwrap();
    add(&db, 1).unwrap();
    db.flush().unwrap();
    db.shutdown().unwrap();
    assert_holds(desk.path("first"), 0..2);
    assert!(snapshot(&desk.path("other")) == before);
}

#[test]
fn a_database_that_is_moved_while_open_stops_writing_and_leaves_its_successor_alone() {
    let desk = Desk::new();
    let db = Db::open(desk.path("db")).unwrap();
    add(&db, 0).unwrap();
    db.flush().unwrap();
    std::fs::rename(desk.path("db"), desk.path("moved")).unwrap();
    let before = bystander(&desk.path("db"));
    let refusal = db.checkpoint().unwrap_err().to_string();
    assert!(refusal.contains("moved, removed or replaced"), "{refusal}");
    assert!(matches!(add(&db, 1), Err(Error::Poisoned { .. })));
    assert!(db.shutdown().is_err());
    assert_holds(desk.path("moved"), 0..1);
    assert!(snapshot(&desk.path("db")) == before);
}

/// Takes every file descriptor but `spare`, until the result is dropped.
fn hog(spare: usize) -> Vec<std::fs::File> {
    let mut taken: Vec<_> = std::iter::from_fn(|| std::fs::File::open("/dev/null").ok()).collect();
    taken.truncate(taken.len() - spare);
    taken
}

#[track_caller]
fn assert_done_or_refused<T>(outcome: ebbdb::Result<T>) {
    if let Err(error) = outcome {
        assert!(matches!(error, Error::Io { .. }), "{error}");
    }
}

#[test]
fn running_out_of_file_descriptors_refuses_upkeep_and_never_stops_writes() {
    if !is_alone() {
        return;
    }
    let desk = Desk::new();
    let db = Db::open(desk.path("db")).unwrap();
    for spare in 0..24 {
        let item = spare as u32 * 2;
        let hogged = hog(spare);
        add(&db, item).unwrap();
        // The indexer would take and free descriptors at moments of its own choosing.
        let indexed = db.flush();
        let outcomes = [
            indexed,
            db.checkpoint(),
            db.erase_user(item).map(drop),
            db.compact(),
        ];
        for outcome in outcomes {
            assert!(spare > 0 || outcome.is_err());
            assert_done_or_refused(outcome);
        }
        add(&db, item + 1).unwrap();
        drop(hogged);
        db.flush().unwrap();
    }
    db.shutdown().unwrap();
    assert_holds(desk.path("db"), 0..48);
}

#[test]
fn running_out_of_file_descriptors_is_never_taken_for_damage() {
    if !is_alone() {
        return;
    }
    let desk = Desk::new();
    let path = desk.path("db");
    bystander(&path);
    for spare in 0..24 {
        let hogged = hog(spare);
        assert_done_or_refused(
            Db::verify(&path).inspect(|damage| assert!(damage.is_empty(), "{damage:?}")),
        );
        let repaired = Db::repair(&path, desk.path(&format!("copy-{spare}")));
        assert_done_or_refused(repaired.inspect(|losses| assert!(losses.is_empty(), "{losses:?}")));
        assert_done_or_refused(Db::open(&path).and_then(|db| db.shutdown()));
        drop(hogged);
    }
    assert_holds(path, 100..101);
}

#[test]
fn a_forked_child_gets_an_error_from_every_call_and_leaves_the_parent_unharmed() {
    if !is_alone() {
        return;
    }
    let desk = Desk::new();
    let db = Db::open(desk.path("db")).unwrap();
    add(&db, 0).unwrap();
    let ticket = db.retrieve_async(Retrieve::profile("top")).unwrap();
    let (db, ticket) = fork::in_child((db, ticket), |(db, ticket)| {
        let view = Signal::new("view", 0);
        assert!(ticket.is_done());
        assert!(ticket.wait_for(std::time::Duration::MAX));
        let outcomes = [
            ticket.wait().map(drop),
            add(&db, 1),
            db.signal(view.clone()).map(drop),
            db.try_submit(view.clone()).map(drop),
            db.submit_batch(Batch::new().signal(view)).map(drop),
            db.define(Schema::new().signal(SignalKind::new("tip"))),
            db.set_replica_of(Some("log")),
            db.erase_user(0).map(drop),
            db.retrieve(Retrieve::profile("top")).map(drop),
            db.search_async(Search::text("song")).map(drop),
            db.signal_count(0, "view", Window::AllTime).map(drop),
            db.item(0).map(drop),
            db.flush(),
            db.checkpoint(),
            db.backup(desk.path("copy")),
            db.stats().failure.map_or(Ok(()), Err),
            db.shutdown(),
        ];
        assert!(
            outcomes
                .iter()
                .all(|outcome| matches!(outcome, Err(Error::Forked))),
            "{outcomes:?}"
        );
    });
    assert!(matches!(
        Db::open(desk.path("db")),
        Err(Error::Locked { .. })
    ));
    ticket.wait().unwrap();
    add(&db, 1).unwrap();
    db.shutdown().unwrap();
    assert_holds(desk.path("db"), 0..2);
}

#[test]
fn a_child_that_is_forked_while_no_database_is_open_can_open_one() {
    if !is_alone() {
        return;
    }
    let desk = Desk::new();
    add(&Db::open(desk.path("db")).unwrap(), 0).unwrap();
    fork::in_child((), |()| {
        add(&Db::open(desk.path("db")).unwrap(), 1).unwrap();
    });
    assert_holds(desk.path("db"), 0..2);
}

/// usearch allocates the graph by itself, so any block of ours as large as the file is a second
/// copy.
#[test]
fn the_vector_index_is_saved_checked_and_loaded_without_a_second_copy_in_memory() {
    if !is_alone() {
        return;
    }
    let desk = Desk::new();
    let path = desk.path("db");
    let vector = |item: u32| -> Vec<f32> {
        (0..8192)
            .map(|place| ((item * 8192 + place) as f32).sin())
            .collect()
    };
    let db = Db::open(&path).unwrap();
    db.define(Schema::from_toml("vectors = { dimensions = 8192, storage = 'f32' }").unwrap())
        .unwrap();
    db.put_items((0..500).map(|item| Item::new(item).vector(vector(item))))
        .unwrap();
    db.flush().unwrap();
    db.shutdown().unwrap();

    let largest = allocations::largest_during(|| {
        let db = Db::open(&path).unwrap();
        db.put_item(Item::new(500).vector(vector(500))).unwrap();
        db.flush().unwrap();
        db.shutdown().unwrap();
        assert!(Db::verify(&path).unwrap().is_empty());
    });
    let saved = path.join("vectors.idx").metadata().unwrap().len() as usize;
    assert!(
        saved > 501 * 8192 * 4,
        "a block of {largest} bytes, for a file of {saved}"
    );
    assert!(
        largest < saved / 2,
        "a block of {largest} bytes, for a file of {saved}"
    );
}
