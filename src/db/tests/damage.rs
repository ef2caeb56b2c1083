//! Damaged files: refusing, verifying and repairing.

use super::model::Model;
use super::*;

/// A database with two checkpoints and some log, as a kill left it, and its model.
fn wreckable(site: &Site, items: u32) -> Model {
    let db = site.open();
    let mut model = Model::default();
    let mut work = workload(9, items, 8);
    work.bodies = true;
    for step in 0..items * 3 / 4 {
        db.write(&work.batch(&mut model, START, 12).0).unwrap();
        if [items / 4, items / 2].contains(&step) {
            db.checkpoint().unwrap();
        }
    }
    db.flush().unwrap();
    for index in db.engine().indexes.search_indexes() {
        index
            .close(
                &db.engine().state,
                &db.engine().directory,
                crate::index::OnClose::Save,
            )
            .unwrap();
    }
    kill(db);
    model
}

fn flip(path: &Path, offset: usize) {
    let mut bytes = std::fs::read(path).unwrap();
    bytes[offset] ^= 1 << (offset % 8);
    std::fs::write(path, bytes).unwrap();
}

/// The log of three signals, one to a frame, and where each frame and the seal start.
fn three_frames(site: &Site) -> (PathBuf, Vec<usize>) {
    let db = site.open();
    for item in ["a", "b", "c"] {
        send(&db, "view", item, 1);
    }
    kill(db);
    let path = site.path().join("wal/00000000000000000001.wal");
    let frame = 20 + usize::from(std::fs::read(&path).unwrap()[32]);
    (path, (0..4).map(|number| 32 + number * frame).collect())
}

#[test]
fn any_flipped_bit_in_the_log_is_refused_with_its_place_and_changes_nothing() {
    let site = Site::new();
    let (log, starts) = three_frames(&site);
    for at in 0..starts[3] {
        flip(&log, at);
        let before = files(&site.path());
        let frame = starts
            .iter()
            .rev()
            .find(|&&start| start <= at)
            .map_or(0, |&start| start as u64);
        assert!(
            matches!(site.try_open(), Err(Error::Damaged { path, offset, .. }) if path == log && offset == Some(frame)),
            "byte {at}"
        );
        assert!(files(&site.path()) == before);
        flip(&log, at);
    }
}

#[test]
fn a_torn_last_record_is_cut_off_and_later_writes_survive() {
    for kept in 0..38 {
        let site = Site::new();
        let (log, starts) = three_frames(&site);
        std::fs::write(
            &log,
            &std::fs::read(&log).unwrap()[..(starts[2] + kept).min(starts[3] - 1)],
        )
        .unwrap();
        let db = site.open();
        send(&db, "view", "d", 1);
        kill(db);
        assert_eq!(
            feed(&site.open(), Retrieve::profile("top")),
            ["a", "b", "d"]
        );
    }
}

/// Whatever is done to a file, the database refuses by name, fails a later read, or is right.
#[test]
fn no_damage_to_any_file_gives_a_panic_or_a_wrong_answer() {
    let site = Site::new();
    let model = wreckable(&site, 40);
    let sound = site.dir.path().join("sound");
    let mut rng = fastrand::Rng::with_seed(2);
    copy_dir(&site.path(), &sound);
    let searched = |db: &Db| {
        db.flush()
            .and_then(|()| db.search(Search::hybrid("words title", [1.0, 2.0, 3.0]).limit(100)))
            .map(|page| page.items.len())
            .ok()
    };
    let found = searched(&site.open());
    // fjall removes its old manifests as it opens.
    let superseded = |path: &Path| {
        let number = path
            .file_name()
            .unwrap()
            .to_str()
            .unwrap()
            .strip_prefix('v')
            .and_then(|it| it.parse::<u64>().ok());
        number.is_some_and(|number| {
            !std::fs::read(path.with_file_name("current"))
                .unwrap()
                .starts_with(&number.to_le_bytes())
        })
    };
    let flips = std::env::var("EBB_FLIPS").map_or(6, |flips| flips.parse().unwrap());
    let mut refused = 0;
    let mut right = 0;
    for (original, bytes) in files(&sound) {
        let path = site.path().join(original.strip_prefix(&sound).unwrap());
        let written = (0..bytes.len())
            .filter(|&at| bytes[at] != 0)
            .collect::<Vec<_>>();
        for harm in (0..flips + 3).filter(|_| !written.is_empty()) {
            // A log cut short, or without its last segment, is what a crash leaves, and nothing
            // tells the two apart.
            if harm < 3 && path.extension().is_some_and(|extension| extension == "wal") {
                continue;
            }
            copy_dir(&sound, &site.path());
            // Every other one hits a neighbour, which may be a zero byte of a length or a count.
            let at = (written[rng.usize(..written.len())] + harm % 2 * rng.usize(1..4))
                .min(bytes.len() - 1);
            match harm {
                0 => std::fs::remove_file(&path).unwrap(),
                1 => std::fs::write(&path, []).unwrap(),
                2 => std::fs::write(&path, &bytes[..at]).unwrap(),
                _ => flip(&path, at),
            }
            let before = files(&site.path());
            let problem = match site.try_open() {
                Ok(db) => model
                    .check(&db, START)
                    .map(|()| assert_eq!(searched(&db), found, "{} at {at}", path.display()))
                    .err(),
                Err(error) => {
                    let after = files(&site.path());
                    let changed = before
                        .iter()
                        .filter(|(path, bytes)| after.get(*path) != Some(bytes));
                    let changed: Vec<_> = changed
                        .map(|(path, _)| path)
                        .filter(|path| !superseded(path))
                        .collect();
                    assert!(
                        changed.is_empty(),
                        "refusing {path:?} at {at} ({error}) changed {changed:?}"
                    );
                    Some(error.into())
                }
            };
            match problem.map(|problem| problem.downcast::<Error>()) {
                None => right += 1,
                Some(Ok(error)) if matches!(*error, Error::Damaged { .. }) => refused += 1,
                Some(other) => panic!("harm {harm} to {} at {at}: {other:?}", path.display()),
            }
        }
    }
    assert!(
        refused > 20 && right > 20,
        "{refused} refused and {right} right"
    );
}

#[test]
fn a_huge_count_in_a_ledger_table_is_refused_before_anything_is_allocated_for_it() {
    let site = Site::new();
    site.open().shutdown().unwrap();
    let (table, mut bytes) = files(&site.path().join("ledger/keyspaces/1/tables"))
        .pop_last()
        .unwrap();
    let count = bytes
        .windows(4)
        .rposition(|magic| magic == b"TOC!")
        .unwrap()
        + 4;
    bytes[count + 3] ^= 0x80;
    std::fs::write(&table, bytes).unwrap();
    assert!(matches!(site.try_open(), Err(Error::Damaged { path, .. }) if path == table));
}

#[test]
fn an_older_copy_of_either_store_is_refused() {
    for name in ["ledger", "catalogue.redb"] {
        let site = Site::new();
        let older = site.dir.path().join("older");
        let mut db = site.open();
        for round in 0..3 {
            send(&db, "view", round, 1);
            db.shutdown().unwrap();
            if round == 1 {
                copy_dir(&site.path(), &older);
            }
            db = site.open();
        }
        drop(db);
        if name == "ledger" {
            copy_dir(&older.join(name), &site.path().join(name));
        } else {
            std::fs::copy(older.join(name), site.path().join(name))
                .map(drop)
                .unwrap();
        }
        assert!(
            matches!(site.try_open(), Err(Error::Damaged { .. })),
            "{name}"
        );
        assert!(
            !Db::verify(site.path()).unwrap().is_empty()
                && !Db::repair(site.path(), site.dir.path().join("copy"))
                    .unwrap()
                    .is_empty()
        );
    }
}

#[test]
fn repair_keeps_the_records_around_damage_in_the_log_and_names_the_lost_ones() {
    let site = Site::new();
    let (log, starts) = three_frames(&site);
    assert!(Db::verify(site.path()).unwrap().is_empty());
    flip(&log, starts[1] + 25);
    let before = files(&site.path());
    let copy = site.dir.path().join("copy");
    assert_eq!(Db::verify(site.path()).unwrap().len(), 1);
    let losses = Db::repair(site.path(), &copy).unwrap();
    assert!(
        losses.len() == 1 && losses[0].cause.to_string().contains("records 2 to 2"),
        "{losses:?}"
    );
    assert!(
        before
            .iter()
            .all(|(path, bytes)| std::fs::read(path).unwrap() == *bytes)
            && Db::verify(&copy).unwrap().is_empty()
    );
    assert_eq!(
        feed(&site.open_copy(&copy), Retrieve::profile("top")),
        ["a", "c"]
    );
    assert_says(Db::repair(site.path(), &copy), "already holds a database");
}

#[test]
fn a_repaired_copy_is_sound_and_is_whole_unless_a_loss_is_reported() {
    let site = Site::new();
    let model = wreckable(&site, 600);
    let sound = site.dir.path().join("sound");
    let copy = site.dir.path().join("copy");
    let mut rng = fastrand::Rng::with_seed(4);
    copy_dir(&site.path(), &sound);
    let stores: Vec<_> = files(&sound)
        .into_iter()
        .filter(|(path, _)| {
            ["1/tables", "catalogue", "FORMAT"]
                .iter()
                .any(|part| path.to_str().unwrap().contains(part))
        })
        .collect();
    let mut whole = 0;
    let mut lossy = 0;
    for (original, bytes) in stores.iter().cycle().take(32) {
        copy_dir(&sound, &site.path());
        let written: Vec<usize> = (0..bytes.len()).filter(|&at| bytes[at] != 0).collect();
        flip(
            &site.path().join(original.strip_prefix(&sound).unwrap()),
            written[rng.usize(..written.len())],
        );
        let _from_the_last_round = std::fs::remove_dir_all(&copy);
        let losses = Db::repair(site.path(), &copy).unwrap();
        let db = site.open_copy(&copy);
        if losses.is_empty() {
            model.check(&db, START).unwrap();
        }
        whole += usize::from(losses.is_empty());
        lossy += usize::from(!losses.is_empty());
        db.signal(Signal::new("view", "takes new writes").user("someone new"))
            .unwrap();
        db.shutdown().unwrap();
        let damage = Db::verify(&copy).unwrap();
        assert!(damage.is_empty(), "{damage:?} after {losses:?}");
    }
    assert!(whole > 4 && lossy > 4, "{whole} whole and {lossy} lossy");
}
