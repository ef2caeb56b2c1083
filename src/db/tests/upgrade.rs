//! Upgrading a database of format 1. `tests/product/release_1.rs` describes the databases, and
//! checks their answers.

use super::*;
use crate::model::{Ordinal, minute_of};
use crate::state::Event;
use crate::storage::Fault;
use std::collections::BTreeMap;

/// The clock at their last write.
const END: Timestamp = Timestamp::from_secs(1_700_000_000 + 60 * 86_400);

/// Makes one of the first release's databases the site's own.
fn unpack(site: &Site, name: &str) {
    let archive = concat!(
        env!("CARGO_MANIFEST_DIR"),
        "/tests/formats/release-1.tar.gz"
    );
    let unpacked = std::process::Command::new("tar")
        .args(["-xzf", archive, name])
        .current_dir(&site.dir)
        .status();
    assert!(unpacked.unwrap().success());
    std::fs::rename(site.dir.path().join(name), site.path()).unwrap();
    site.clock.set(END);
}

/// Copies the files that go through `storage::fs` from the real disk to the site's simulated one.
fn move_to_simulated_disk(site: &Site) {
    let disk = &site.config.disk;
    disk.create_dir(&site.path().join("wal")).unwrap();
    let own_files = ["FORMAT", "catalogue.redb"].map(|name| site.path().join(name));
    for (path, bytes) in files(&site.path()) {
        if own_files.contains(&path) || path.starts_with(site.path().join("wal")) {
            disk.replace(&path, &bytes).unwrap();
        }
    }
}

fn version_of(site: &Site, file: &Path) -> u8 {
    site.config.disk.read(&site.path().join(file)).unwrap()[8]
}

/// All that an export gives, in an order that does not depend on how the history is stored.
fn contents(db: &Db) -> Vec<String> {
    let mut all: Vec<String> = exported(db).iter().map(|it| format!("{it:?}")).collect();
    all.sort();
    all
}

/// Checks that the events by user and the counts by time agree with the events by item.
fn assert_refiled(db: &Db) {
    let state = &db.engine().state;
    let items = state.items.ids.len();
    let mut expected_counts = vec![0.0; items as usize];
    let mut expected_events: BTreeMap<_, Vec<_>> = BTreeMap::new();
    let recent = Window::Month.span(END).unwrap();
    let note = |event: &Event| -> Result<()> {
        expected_counts[event.item.get() as usize] +=
            f64::from(recent.contains(minute_of(event.time)));
        if let Some(user) = event.user {
            expected_events
                .entry((user, event.kind, event.item))
                .or_default()
                .push(*event);
        }
        Ok(())
    };
    state.history.scan(&state.items, note).unwrap();
    assert!(expected_events.len() > 500);
    for ((user, kind, item), events) in expected_events {
        let last = state.history.last_event(user, kind, item).unwrap();
        assert_eq!(last.map(|entry| entry.event), Some(events[0]));
    }
    let counts = state
        .history
        .count_span(recent, &[1.0; 256], items)
        .unwrap();
    for item in state
        .items
        .ids
        .ordinals()
        .filter(|&item| state.items.header(item).exists())
    {
        assert_eq!(
            counts[item.get() as usize],
            expected_counts[item.get() as usize]
        );
    }
}

#[test]
fn an_upgrade_without_room_on_the_disk_is_refused_before_it_changes_anything() {
    let (site, disk) = Site::simulated(0);
    unpack(&site, "crashed");
    move_to_simulated_disk(&site);
    let before = files(&site.path());
    disk.report_free_bytes(Some(1 << 20));
    assert_says(site.try_open(), "1 MiB are free; make room");
    assert_eq!(version_of(&site, Path::new("FORMAT")), 1);
    assert!(files(&site.path()) == before);

    disk.report_free_bytes(Some(100 << 20));
    let db = site.open();
    assert!(db.stats().checkpoints > 3, "it takes several steps");
    assert_refiled(&db);
}

#[test]
fn power_lost_at_any_step_of_an_upgrade_loses_nothing_and_leaves_no_new_file_under_an_old_label() {
    for name in ["closed", "crashed"] {
        let undisturbed = Site::new();
        unpack(&undisturbed, name);
        let expected = contents(&undisturbed.open());
        for step in 0.. {
            let (site, disk) = Site::simulated(step);
            unpack(&site, name);
            move_to_simulated_disk(&site);
            disk.arm(step, Fault::PowerCut);
            let _cut_short = site.try_open().and_then(|db| db.shutdown());
            disk.power_cycle();

            let label = version_of(&site, Path::new("FORMAT"));
            let segments = site.config.disk.list(&site.path().join("wal")).unwrap();
            for segment in segments.iter().filter(|name| name.ends_with(".wal")) {
                assert!(
                    version_of(&site, &Path::new("wal").join(segment)) <= label,
                    "{name}, step {step}"
                );
            }
            let db = site.open();
            assert!(contents(&db) == expected, "{name}, step {step}");
            assert_refiled(&db);
            if !disk.has_fired() {
                assert!(step > 15);
                assert_eq!(label, 2);
                break;
            }
        }
    }
}

#[test]
fn a_database_that_is_verified_repaired_or_refused_keeps_its_format() {
    let site = Site::new();
    unpack(&site, "crashed");
    assert_sound(site.path());
    let copy = site.dir.path().join("copy");
    assert!(Db::repair(site.path(), &copy).unwrap().is_empty());
    assert_eq!(site.open_copy(&copy).stats().signals, 2302);
    std::fs::write(site.path().join("catalogue.redb"), "damaged").unwrap();
    assert!(matches!(site.try_open(), Err(Error::Damaged { .. })));
    assert_eq!(version_of(&site, Path::new("FORMAT")), 1);
}

fn flawed() -> (Site, Db) {
    let site = Site::new();
    unpack(&site, "flawed");
    let db = site.open();
    (site, db)
}

#[test]
fn the_trace_of_a_retracted_weight_of_0_is_gone() {
    let (_site, db) = flawed();
    assert_eq!(
        feed(
            &db,
            Retrieve::profile("trending").candidates(["weightless", "faint1"])
        ),
        ["faint1", "weightless"]
    );
}

#[test]
fn an_f32_that_was_stored_widened_still_matches_an_f32_and_now_its_decimal() {
    let (_site, db) = flawed();
    let price = || Filter::field("price");
    for filter in [
        price().is(19.99_f32),
        price().is(19.99),
        price().at_least(19.99_f32),
    ] {
        assert_eq!(
            feed(&db, Retrieve::profile("top").filter(filter)),
            ["widened"]
        );
    }
}

#[test]
fn an_item_dated_in_the_future_ranks_from_the_last_checkpoint_for_good() {
    let (site, mut db) = flawed();
    for round in 0..3 {
        site.clock.advance(HOUR);
        db.put_item(Item::new("fresh").created_at(END + MINUTE))
            .unwrap();
        let hits = db
            .retrieve(Retrieve::profile("new").limit(2))
            .unwrap()
            .items;
        assert_eq!(hits[1].id, "postdated", "{hits:?}");
        assert_eq!(hits[1].score, END.as_secs() as f64, "{hits:?}");
        assert_eq!(
            db.item("postdated").unwrap().unwrap().created_at,
            "2099-01-01".parse().ok()
        );
        db = site.restart(db, round);
    }
}

#[test]
fn a_user_who_lacks_an_attribute_leaves_the_cohort_that_compares_it() {
    let (_site, db) = flawed();
    db.signal_batch(["bo", "stateless"].map(|user| Signal::new("view", "a").user(user)))
        .unwrap();
    let page = db
        .retrieve(Retrieve::profile("top").cohort("abroad").candidates(["a"]))
        .unwrap();
    assert_eq!(page.items[0].score, 1.0);
}

#[test]
fn a_once_per_user_like_whose_event_was_dropped_can_be_taken_back() {
    let (_site, db) = flawed();
    assert!(db.retract("like", "liked long ago", "bo").unwrap());
    assert!(!db.has_signal("like", "liked long ago", "bo").unwrap());
    assert_eq!(total(&db, "liked long ago", "like"), 2);
    assert_close(
        db.decayed_score("liked long ago", "like", 30 * DAY)
            .unwrap(),
        1.25,
    );
}

#[cfg(feature = "text")]
#[test]
fn the_text_index_is_sound_and_is_rebuilt_once_while_pages_say_so() {
    let site = Site::new();
    unpack(&site, "closed");
    assert_sound(site.path());
    let query = || Search::text("cafe ").limit(500);
    let db = site.open();
    assert_eq!(db.search(query()).unwrap().partial, [Partial::Indexing]);
    let suggested = db.suggest(Suggest::prefix("caf")).unwrap();
    assert_eq!(suggested.partial, [Partial::Indexing]);
    db.flush().unwrap();
    let rebuilt = db.search(query()).unwrap();
    assert!(rebuilt.is_complete() && !rebuilt.items.is_empty());
    let reopened = site.reopen(db).search(query()).unwrap();
    assert!(reopened.is_complete());
    assert_eq!(reopened.items, rebuilt.items);
}

#[cfg(feature = "vector")]
#[test]
fn an_index_that_lost_the_digits_of_tiny_vectors_is_rebuilt() {
    let (_site, db) = flawed();
    db.flush().unwrap();
    let query = db.item("faint1").unwrap().unwrap().vector.unwrap();
    assert_eq!(
        ids(&db.search(Search::vector(query)).unwrap()),
        ["faint3", "faint2", "faint1"]
    );
}

#[cfg(feature = "vector")]
#[test]
fn an_index_of_ordinary_vectors_is_converted_and_not_rebuilt() {
    let site = Site::new();
    unpack(&site, "closed");
    for _ in 0..2 {
        let db = site.open();
        let dimensions = db.engine().state.layout.load().registry.settings.dimensions;
        let query = Search::vector(vec![1.0; dimensions.unwrap()]);
        let page = db.search(query).unwrap();
        assert!(page.is_complete());
        assert_eq!(page.items.len(), 10);
        let file = std::fs::read(site.path().join("vectors.idx")).unwrap();
        assert!(!file.starts_with(b"ebbdbVEC"));
    }
}

fn awaits_relearning(db: &Db) -> bool {
    db.engine().state.personal.awaits_relearning()
}

fn personal_pages(db: &Db) -> Vec<Vec<Hit>> {
    let of_user = |user: u32| for_you(format!("user{user}")).allow_repeats().explain();
    (0..20).map(|user| hits(db, of_user(user))).collect()
}

#[test]
fn the_old_weights_serve_until_the_history_has_been_relearned_and_a_crash_only_delays_that() {
    let undisturbed = Site::new();
    unpack(&undisturbed, "closed");
    let db = undisturbed.open();
    assert_eq!(weight(&db, "live.next"), 0.0);
    assert_eq!(weight(&db, "live.tags"), weight(&db, "tags"));
    let cohort = weight(&db, "cohort");
    db.flush().unwrap();
    assert!(weight(&db, "live.next") > 0.0);
    assert_eq!(weight(&db, "cohort"), cohort);
    let expected = personal_pages(&db);
    let terms = || expected.iter().flatten().flat_map(|hit| &hit.explanation);
    for feature in ["age", "own_count"] {
        assert!(terms().any(|term| term.name == feature && term.value != 0.0));
    }
    let db = undisturbed.reopen(db);
    assert!(!awaits_relearning(&db));
    assert!(personal_pages(&db) == expected);

    for steps in 0.. {
        let site = Site::new();
        unpack(&site, "closed");
        let db = site.open();
        for _ in 0..steps {
            db.engine().perform(Task::Relearn);
        }
        db.checkpoint().unwrap();
        let db = site.revive(db);
        let was_done = !awaits_relearning(&db);
        db.flush().unwrap();
        assert!(personal_pages(&db) == expected, "after {steps} steps");
        if was_done {
            assert!(steps > 4);
            break;
        }
    }
}

#[test]
fn relearning_leaves_frozen_weights_and_brings_back_no_one_who_was_erased_meanwhile() {
    for steps in 0.. {
        let site = Site::new();
        unpack(&site, "closed");
        let db = site.open();
        db.set_replica_of(None).unwrap();
        db.define(Schema::new().freeze_weights(true).exploration(0.0))
            .unwrap();
        let frozen = db.stats().weights;
        for _ in 0..steps {
            db.engine().perform(Task::Relearn);
        }
        let was_done = !awaits_relearning(&db);
        db.erase_user("user5").unwrap();
        db.compact().unwrap();
        // One of these has the ordinal that was freed.
        for user in ["user5", "heir"] {
            visit(&db, "view", user, "7");
        }
        db.flush().unwrap();
        visit(&db, "view", "latecomer", "7");
        db.flush().unwrap();
        assert_eq!(db.stats().weights, frozen);
        let page = |user: &str| hits(&db, for_you(user).allow_repeats().explain());
        assert!(page("user5") == page("latecomer"), "after {steps} steps");
        assert!(page("heir") == page("latecomer"), "after {steps} steps");
        if was_done {
            break;
        }
    }
}
