//! What the targets share: the tests' model and workload, and a database with a little of
//! everything.
#![allow(
    dead_code,
    reason = "the tests use more of the model than the targets do"
)]

#[path = "../../src/db/tests/model/mod.rs"]
mod model;
#[path = "../../src/db/tests/workload.rs"]
mod workload;

pub use ebbdb::*;
use model::Model;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;
use std::time::Duration;
use tempfile::TempDir;
use workload::{CountedBatch, Workload};

pub const NOW: Timestamp = Timestamp::from_secs(1_700_000_000);

/// In memory where that is possible.
pub fn scratch() -> TempDir {
    tempfile::tempdir_in("/dev/shm")
        .or_else(|_| tempfile::tempdir())
        .unwrap()
}

pub fn open(path: &Path) -> Result<Db> {
    Db::builder(path)
        .clock(ManualClock::new(NOW))
        .load_shedding(false)
        .open()
}

/// A closed database, as the contents of its files, and its model.
pub struct Sample {
    pub files: Vec<(PathBuf, Vec<u8>)>,
    model: Model,
}

pub static SAMPLE: LazyLock<Sample> = LazyLock::new(|| {
    // A linear congruential generator, with Knuth's multiplier.
    let mut state = 1_u64;
    let below = |bound: u32| {
        state = state
            .wrapping_mul(6_364_136_223_846_793_005)
            .wrapping_add(1);
        (state >> 33) as u32 % bound
    };
    let dir = scratch();
    let mut model = Model::default();
    let mut work = Workload {
        below,
        items: 40,
        users: 4,
        bodies: true,
    };
    let db = open(dir.path()).unwrap();
    for _ in 0..25 {
        let batch = work.batch(&mut model, NOW, 20);
        db.write(&batch).unwrap();
    }
    db.shutdown().unwrap();
    let files = files_in(dir.path());
    Sample { files, model }
});

/// Every file below `dir`, by its path from there, in order.
fn files_in(dir: &Path) -> Vec<(PathBuf, Vec<u8>)> {
    let mut files = Vec::new();
    let mut paths = vec![dir.to_owned()];
    while let Some(path) = paths.pop() {
        if let Ok(entries) = std::fs::read_dir(&path) {
            paths.extend(entries.map(|entry| entry.unwrap().path()));
            continue;
        }
        let name = path.strip_prefix(dir).unwrap().to_owned();
        files.push((name, std::fs::read(&path).unwrap()));
    }
    files.sort();
    files
}

/// The sample, open for the whole run.
pub fn shared() -> &'static Db {
    static SHARED: LazyLock<(Db, TempDir)> = LazyLock::new(|| {
        let dir = SAMPLE.copy();
        (open(dir.path()).unwrap(), dir)
    });
    let (db, _) = &*SHARED;
    db
}

impl Sample {
    pub fn copy(&self) -> TempDir {
        let dir = scratch();
        for (name, bytes) in &self.files {
            std::fs::create_dir_all(dir.path().join(name).parent().unwrap()).unwrap();
            std::fs::write(dir.path().join(name), bytes).unwrap();
        }
        dir
    }

    /// Panics if `db` gives a wrong answer. An error is passed on.
    pub fn check(&self, db: &Db) -> Result<()> {
        self.model
            .check(db, NOW)
            .map_err(|problem| *problem.downcast::<Error>().unwrap())
    }
}

/// Runs the operations that `choices` spell, against the model.
pub fn run_against_model(choices: &[u8]) {
    let dir = scratch();
    let clock = ManualClock::new(NOW);
    let mut bytes = choices.iter().cycle();
    let below = |bound: u32| {
        let width = if bound > 256 { 4 } else { 1 };
        let mut number = 0;
        for &byte in bytes.by_ref().take(width) {
            number = (number << 8) | u32::from(byte);
        }
        number % bound
    };
    let open = || {
        Db::builder(dir.path())
            .clock(clock.clone())
            .load_shedding(false)
            .open()
            .unwrap()
    };
    let mut db = open();
    let mut model = Model::default();
    let mut work = Workload {
        below,
        items: 8,
        users: 3,
        bodies: true,
    };
    for _ in 0..choices.len().div_ceil(32) {
        clock.advance(Duration::from_secs(work.pick(&[0, 70, 4000, 90_000])));
        let CountedBatch { batch, applied } = work.counted_batch(&mut model, db.now(), 6);
        let receipt = db.write(&batch).unwrap();
        assert!(applied.is_none_or(|applied| applied == receipt.applied));
        match work.below(40) {
            1 => db.checkpoint().unwrap(),
            2 => {
                db.shutdown().unwrap();
                db = open();
            }
            _ => {}
        }
    }
    model.check(&db, db.now()).unwrap();
}
