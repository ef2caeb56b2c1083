//! Damaged files: refusing, verifying and repairing.

use super::model::Model;
use super::*;

const SEGMENT_HEADER_LEN: usize = 32;
const FRAME_HEADER_LEN: usize = 20;

/// A database with two checkpoints and some log, as a kill left it, and its model.
fn killed_database(site: &Site, items: u32) -> Model {
    let db = site.open();
    let mut model = Model::default();
    let mut work = workload(9, items, 8);
    work.bodies = true;
    for step in 0..items * 3 / 4 {
        db.write(&work.batch(&mut model, START, 12)).unwrap();
        if [items / 4, items / 2].contains(&step) {
            db.checkpoint().unwrap();
        }
    }
    db.flush().unwrap();
    let engine = db.engine();
    for index in engine.indexes.search_indexes() {
        index
            .close(&engine.state, &engine.directory, OnClose::Save)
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
    let record_len = std::fs::read(&path).unwrap()[SEGMENT_HEADER_LEN];
    let frame_len = FRAME_HEADER_LEN + usize::from(record_len);
    let starts = (0..4).map(|number| SEGMENT_HEADER_LEN + number * frame_len);
    (path, starts.collect())
}

#[test]
fn any_flipped_bit_in_the_log_is_refused_with_its_place_and_changes_nothing() {
    let site = Site::new();
    let (log, starts) = three_frames(&site);
    for at in 0..starts[3] {
        flip(&log, at);
        let before = files(&site.path());
        let frame = starts.iter().rfind(|&&start| start <= at).unwrap_or(&0);
        let Err(Error::Damaged { path, offset, .. }) = site.try_open() else {
            panic!("a flip in byte {at} was not reported as damage");
        };
        assert_eq!(path, log);
        assert_eq!(offset, Some(*frame as u64), "byte {at}");
        assert!(files(&site.path()) == before);
        flip(&log, at);
    }
}

#[test]
fn a_torn_last_record_is_cut_off_and_later_writes_survive() {
    for kept in 0..38 {
        let site = Site::new();
        let (log, starts) = three_frames(&site);
        let torn_at = (starts[2] + kept).min(starts[3] - 1);
        let bytes = std::fs::read(&log).unwrap();
        std::fs::write(&log, &bytes[..torn_at]).unwrap();
        let db = site.open();
        send(&db, "view", "d", 1);
        kill(db);
        assert_eq!(
            feed(&site.open(), Retrieve::profile("top")),
            ["a", "b", "d"]
        );
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Harm {
    Remove,
    Empty,
    Truncate,
    FlipBit,
}

impl Harm {
    fn apply(self, path: &Path, bytes: &[u8], at: usize) {
        match self {
            Self::Remove => std::fs::remove_file(path).unwrap(),
            Self::Empty => std::fs::write(path, []).unwrap(),
            Self::Truncate => std::fs::write(path, &bytes[..at]).unwrap(),
            Self::FlipBit => flip(path, at),
        }
    }
}

/// The offsets of the bytes that are not zero, since much of a store's file is unused.
fn written_offsets(bytes: &[u8]) -> Vec<usize> {
    (0..bytes.len()).filter(|&at| bytes[at] != 0).collect()
}

/// Whether this is one of fjall's old manifests, which it removes as it opens.
fn is_superseded(path: &Path) -> bool {
    let name = path.file_name().unwrap().to_str().unwrap();
    let Some(Ok(number)) = name.strip_prefix('v').map(str::parse::<u64>) else {
        return false;
    };
    let current = std::fs::read(path.with_file_name("current")).unwrap();
    !current.starts_with(&number.to_le_bytes())
}

/// How many items both search indexes find, or `None` if searching fails.
fn search_count(db: &Db) -> Option<usize> {
    db.flush().ok()?;
    let query = Search::hybrid("words title", [1.0, 2.0, 3.0]).limit(100);
    Some(db.search(query).ok()?.items.len())
}

/// Whatever is done to a file, the database refuses by name, fails a later read, or is right.
#[test]
fn no_damage_to_any_file_gives_a_panic_or_a_wrong_answer() {
    let site = Site::new();
    let model = killed_database(&site, 40);
    let sound = site.dir.path().join("sound");
    copy_dir(&site.path(), &sound);
    let found = search_count(&site.open());
    let open_and_check = |case: &str| -> Result<(), Box<dyn std::error::Error>> {
        let before = files(&site.path());
        let db = site.try_open().inspect_err(|error| {
            let after = files(&site.path());
            for (path, bytes) in &before {
                let is_kept = after.get(path) == Some(bytes) || is_superseded(path);
                assert!(is_kept, "refusing {case} ({error}) changed {path:?}");
            }
        })?;
        model.check(&db, START)?;
        assert_eq!(search_count(&db), found, "{case}");
        Ok(())
    };

    let flips = std::env::var("EBB_FLIPS").map_or(6, |flips| flips.parse().unwrap());
    let mut harms = vec![Harm::Remove, Harm::Empty, Harm::Truncate];
    harms.extend(vec![Harm::FlipBit; flips]);
    let mut rng = fastrand::Rng::with_seed(2);
    let mut refused = 0;
    let mut right = 0;
    for (original, bytes) in files(&sound) {
        let path = site.path().join(original.strip_prefix(&sound).unwrap());
        let is_log = path.extension().is_some_and(|extension| extension == "wal");
        let written = written_offsets(&bytes);
        if written.is_empty() {
            continue;
        }
        for (number, &harm) in harms.iter().enumerate() {
            // A log cut short, or without its last segment, is what a crash leaves, and nothing
            // tells the two apart.
            if is_log && harm != Harm::FlipBit {
                continue;
            }
            copy_dir(&sound, &site.path());
            let aim = written[rng.usize(..written.len())];
            // Every other one hits a neighbour, which may be a zero byte of a length or a count.
            let miss = number % 2 * rng.usize(1..4);
            let at = (aim + miss).min(bytes.len() - 1);
            harm.apply(&path, &bytes, at);
            let case = format!("{harm:?} on {path:?} at {at}");
            let Err(problem) = open_and_check(&case) else {
                right += 1;
                continue;
            };
            let is_refusal = match problem.downcast_ref() {
                // A merge or a purge that went on after the opening has met the damage.
                Some(Error::Poisoned { cause }) => matches!(**cause, Error::Damaged { .. }),
                other => matches!(other, Some(Error::Damaged { .. })),
            };
            assert!(is_refusal, "{case}: {problem:?}");
            refused += 1;
        }
    }
    assert!(refused > 20, "{refused} refused");
    assert!(right > 20, "{right} right");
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
            std::fs::copy(older.join(name), site.path().join(name)).unwrap();
        }
        assert!(
            matches!(site.try_open(), Err(Error::Damaged { .. })),
            "{name}"
        );
        assert!(!Db::verify(site.path()).unwrap().is_empty());
        assert!(
            !Db::repair(site.path(), site.dir.path().join("copy"))
                .unwrap()
                .is_empty()
        );
    }
}

#[test]
fn repair_keeps_the_records_around_damage_in_the_log_and_names_the_lost_ones() {
    let site = Site::new();
    let (log, starts) = three_frames(&site);
    assert_sound(site.path());
    flip(&log, starts[1] + 25);
    let before = files(&site.path());
    let copy = site.dir.path().join("copy");
    assert_eq!(Db::verify(site.path()).unwrap().len(), 1);
    let losses = Db::repair(site.path(), &copy).unwrap();
    assert_eq!(losses.len(), 1, "{losses:?}");
    assert!(
        losses[0].cause.to_string().contains("records 2 to 2"),
        "{losses:?}"
    );
    for (path, bytes) in before {
        assert!(std::fs::read(&path).unwrap() == bytes, "{path:?} changed");
    }
    assert_sound(&copy);
    assert_eq!(
        feed(&site.open_copy(&copy), Retrieve::profile("top")),
        ["a", "c"]
    );
    assert_says(Db::repair(site.path(), &copy), "already holds a database");
}

#[test]
fn a_repaired_copy_is_sound_and_is_whole_unless_a_loss_is_reported() {
    let site = Site::new();
    let model = killed_database(&site, 600);
    let sound = site.dir.path().join("sound");
    let copy = site.dir.path().join("copy");
    let mut rng = fastrand::Rng::with_seed(4);
    copy_dir(&site.path(), &sound);
    let mut stores = files(&sound);
    stores.retain(|path, _| {
        let path = path.to_str().unwrap();
        path.contains("1/tables") || path.contains("catalogue") || path.contains("FORMAT")
    });
    let mut whole = 0;
    let mut lossy = 0;
    for (original, bytes) in stores.iter().cycle().take(32) {
        copy_dir(&sound, &site.path());
        let written = written_offsets(bytes);
        let path = site.path().join(original.strip_prefix(&sound).unwrap());
        flip(&path, written[rng.usize(..written.len())]);
        let _from_the_last_round = std::fs::remove_dir_all(&copy);
        let losses = Db::repair(site.path(), &copy).unwrap();
        let db = site.open_copy(&copy);
        if losses.is_empty() {
            model.check(&db, START).unwrap();
            whole += 1;
        } else {
            lossy += 1;
        }
        db.signal(Signal::new("view", "takes new writes").user("someone new"))
            .unwrap();
        db.shutdown().unwrap();
        let damage = Db::verify(&copy).unwrap();
        assert!(damage.is_empty(), "{damage:?} after {losses:?}");
    }
    assert!(whole > 4, "{whole} whole and {lossy} lossy");
    assert!(lossy > 4, "{whole} whole and {lossy} lossy");
}

#[test]
fn a_repair_from_an_older_ledger_gives_no_new_user_the_past_of_an_erased_one() {
    let site = Site::new();
    let db = site.open();
    db.put_item(Item::new("a")).unwrap();
    db.add_edge(Edge::hide("gone", "a")).unwrap();
    db.shutdown().unwrap();
    let older = site.dir.path().join("older");
    copy_dir(&site.path().join("ledger"), &older);
    let db = site.open();
    db.erase_user("gone").unwrap();
    db.shutdown().unwrap();
    copy_dir(&older, &site.path().join("ledger"));

    let copy = site.dir.path().join("copy");
    assert!(!Db::repair(site.path(), &copy).unwrap().is_empty());
    let db = site.open_copy(copy);
    db.signal(Signal::new("view", "a").user("new")).unwrap();
    assert_eq!(db.stats().users, 1);
    for user in ["new", "gone"] {
        assert_eq!(feed(&db, Retrieve::profile("top").user(user)), ["a"]);
    }
}
