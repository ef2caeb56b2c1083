//! What each release stored opens whole. The files in `tests/formats` are never regenerated.

use crate::format_2;
use crate::release_1::run;
use ebbdb::*;
use std::path::Path;
use std::time::Duration;

pub(crate) const NOW: Timestamp = Timestamp::from_secs(1_700_000_000);
pub(crate) const HOUR: Duration = Duration::from_secs(3600);
const SCHEMA: &str = r#"
signals.tip = { polarity = "positive", half_lives = ["2h", "24h"], durability = "immediate", once_per_user = true }
fields = { year = "number" }
attributes = { region = "keyword" }
cohorts = { north = 'region = "north"' }
search = { language = "english", title_weight = 3 }
vectors = { dimensions = 3, metric = "cosine", storage = "f16" }
for_you = { exploration = 0.0 }

[profiles.front]
score = "count(view, all) + 100 * count(tip, all)"
filter = "year >= 1992"
pins = ["7"]
max_per_creator = 2
"#;

fn open(path: &Path) -> Db {
    Db::builder(path)
        .clock(ManualClock::new(NOW))
        .open()
        .unwrap()
}

fn archive(version: u32) -> String {
    format!(
        "{}/tests/formats/v{version}.tar.gz",
        env!("CARGO_MANIFEST_DIR")
    )
}

/// Items `first..first + 10`, and one of every other operation. Item n has n views, an hour apart.
fn write_half(db: &Db, first: u32) {
    for n in first..first + 10 {
        let item = Item::new(n)
            .title(format!("Running notes {n}"))
            .text(format!("about topic{n}"))
            .tags(["jazz"]);
        let item = item
            .creator(format!("c{}", n % 4))
            .created_at(NOW - 100 * HOUR)
            .expires_at(NOW + 100 * HOUR);
        let item = item
            .field("year", 1990 + n)
            .field("open", n % 2 == 0)
            .field("lang", "en")
            .field("seen", NOW);
        db.put_item(
            item.field("moods", ["calm", "blue"])
                .vector([1.0, n as f32 / 10.0, 0.5]),
        )
        .unwrap();
        db.put_user(
            User::new(format!("u{n}")).attribute("region", if n < 3 { "north" } else { "south" }),
        )
        .unwrap();
        db.signal_batch((0..n).map(|k| {
            Signal::new("view", n)
                .user(format!("u{k}"))
                .at(NOW - k * HOUR)
        }))
        .unwrap();
    }
    let user = format!("fan{first}");
    let mut batch = Batch::new();
    batch.signal(
        Signal::new("tip", first + 5)
            .user(&user)
            .weight(2.5)
            .event_id(first),
    );
    batch
        .signal(Signal::new("like", first + 5).user(&user))
        .retract("like", first + 5, &user);
    batch
        .archive_item(first + 1)
        .archive_item(first + 2)
        .restore_item(first + 2)
        .delete_item(first + 3);
    batch
        .add_edge(Edge::follow(&user, "c0"))
        .add_edge(Edge::block(&user, "c1"))
        .add_edge(Edge::mute(&user, "c2"));
    batch
        .add_edge(Edge::hide(&user, 8))
        .add_edge(Edge::follow(&user, "c3"))
        .remove_edge(Edge::follow(&user, "c3"));
    batch
        .signal(Signal::new("share", first + 4).user("gone"))
        .erase_user("gone");
    db.write(batch.position("log", (first + 1).into())).unwrap();
}

/// Run once for each new format version:
/// `EBB_FORMAT=3 cargo test --test product formats::generate -- --ignored`.
#[test]
#[ignore = "writes into the source tree"]
fn generate() {
    let archive = archive(std::env::var("EBB_FORMAT").unwrap().parse().unwrap());
    assert!(
        !Path::new(&archive).exists(),
        "a released fixture is never replaced"
    );
    let dir = tempfile::tempdir().unwrap();
    let db = open(&dir.path().join("clean"));
    db.define(Schema::from_toml(SCHEMA).unwrap()).unwrap();
    write_half(&db, 0);
    db.flush().unwrap();
    db.compact().unwrap();
    db.shutdown().unwrap();

    let db = open(&dir.path().join("clean"));
    let checkpoints = db.stats().checkpoints;
    db.define_cohort("south", Filter::field("region").is("south"))
        .unwrap();
    write_half(&db, 10);
    db.set_replica_of(Some("log")).unwrap();
    db.flush().unwrap();
    copy_as_if_killed(&db, dir.path(), ["clean", "killed"], checkpoints);
    db.shutdown().unwrap();

    let db = format_2::aged(&dir.path().join("clean-2"));
    format_2::write_half(&db, "saved");
    db.shutdown().unwrap();
    let db = open(&dir.path().join("clean-2"));
    let checkpoints = db.stats().checkpoints;
    format_2::write_half(&db, "logged");
    copy_as_if_killed(&db, dir.path(), ["clean-2", "killed-2"], checkpoints);
    format_2::close_during_a_merge(&db);

    let options = [
        "--owner=0",
        "--group=0",
        "--numeric-owner",
        "-czf",
        &archive,
    ];
    let databases = ["clean", "killed", "clean-2", "killed-2"];
    run("tar", &[&options[..], &databases].concat(), dir.path());
}

/// A copy of an idle, open database is what a kill leaves. Its last writes must be in the log alone.
fn copy_as_if_killed(db: &Db, dir: &Path, [from, to]: [&str; 2], checkpoints: u64) {
    run("cp", &["-R", from, to], dir);
    assert_eq!(db.stats().checkpoints, checkpoints);
}

fn check_answers(db: &Db) {
    let ids = |page: Result<Page>| {
        page.unwrap()
            .items
            .iter()
            .map(|hit| hit.id.to_string())
            .collect::<Vec<_>>()
    };
    for n in (0..20).filter(|n| n % 10 != 3) {
        assert_eq!(
            db.signal_count(n, "view", Window::AllTime).unwrap(),
            n as u64
        );
        let exact: f64 = (0..n).map(|hours| 0.5_f64.powi(hours)).sum();
        assert!((db.decayed_score(n, "view", HOUR).unwrap() - exact).abs() < 1e-9);
        let item = db.item(n).unwrap().unwrap();
        assert_eq!(item.text, Some(format!("about topic{n}")));
        assert_eq!(item.vector, Some(vec![1.0, n as f32 / 10.0, 0.5]));
        assert_eq!(item.fields.len(), 5);
        assert_eq!(&item.fields["year"], &Value::from(1990 + n));
    }
    for first in [0, 10] {
        assert_eq!(db.item(first + 3).unwrap(), None);
        assert_eq!(
            db.signal_count(first + 5, "like", Window::AllTime).unwrap(),
            0
        );
        assert_eq!(
            db.signal_count(first + 4, "share", Window::Hour).unwrap(),
            1
        );
        assert!((db.decayed_score(first + 5, "tip", 2 * HOUR).unwrap() - 2.5).abs() < 1e-9);
        let fan = format!("fan{first}");
        assert_eq!(
            ids(db.retrieve(Retrieve::profile("following").user(&fan))).len(),
            4
        );
        for id in ids(db.retrieve(Retrieve::profile("for_you").user(&fan))) {
            let creator = id.parse::<u32>().unwrap() % 4;
            assert_ne!(creator, 1, "that creator is blocked");
        }
        assert_eq!(
            ids(db.search(Search::text(format!("topic{}", first + 2)).limit(1))),
            [(first + 2).to_string()]
        );
    }
    assert_eq!(
        ids(db.retrieve(Retrieve::profile("front").limit(4))),
        ["7", "15", "5", "18"]
    );
    assert_eq!(ids(db.search(Search::text("runs").limit(50))).len(), 16);
    let hits = db
        .search(Search::vector([1.0, 0.0, 0.5]).limit(50).explain())
        .unwrap()
        .items;
    let nearest = hits
        .iter()
        .max_by(|a, b| a.explanation[0].value.total_cmp(&b.explanation[0].value))
        .unwrap();
    assert_eq!(hits.len(), 16);
    assert_eq!(nearest.id.as_str(), "0");
    assert_eq!(
        db.suggest(Suggest::prefix("ja")).unwrap().items[0].text,
        "jazz"
    );
    let top = |cohort| {
        db.retrieve(
            Retrieve::profile("top")
                .window(Window::AllTime)
                .cohort(cohort),
        )
        .unwrap()
        .items[0]
            .score
    };
    assert_eq!(top("north"), 3.0);
    assert_eq!(top("south"), 16.0);
    let days = db.readings(19).series("view", Step::Day, 2).unwrap();
    assert_eq!(days.iter().map(|(_, count)| count).sum::<u64>(), 19);
    assert_eq!(db.user("gone").unwrap(), None);
    assert_eq!(db.position("log").unwrap(), Some(11));
    assert_eq!(db.replica_of().as_deref(), Some("log"));
}

#[test]
fn format_1_opens_whole_whether_it_was_closed_or_killed() {
    check_archive(1);
}

#[test]
fn format_2_opens_whole_whether_it_was_closed_or_killed() {
    let dir = check_archive(2);
    for name in ["clean-2", "killed-2"] {
        let path = dir.path().join(name);
        assert!(Db::verify(&path).unwrap().is_empty());
        let db = open(&path);
        db.flush().unwrap();
        format_2::check(&db, name == "clean-2");
    }
}

/// Unpacks an archive, and checks the two databases that every version has.
fn check_archive(version: u32) -> tempfile::TempDir {
    let dir = tempfile::tempdir().unwrap();
    run("tar", &["-xzf", &archive(version)], dir.path());
    let held = ["clean", "killed"].map(|name| {
        let path = dir.path().join(name);
        assert!(Db::verify(&path).unwrap().is_empty());
        let db = open(&path);
        db.flush().unwrap();
        check_answers(&db);
        let held = crate::contents(&db);
        db.set_replica_of(None).unwrap();
        let applied = |signal: Signal| db.signal(signal).unwrap().applied;
        assert_eq!(applied(Signal::new("tip", 5).weight(2.5).event_id(0)), 0);
        assert_eq!(applied(Signal::new("tip", 15).user("fan10")), 0);
        assert_eq!(applied(Signal::new("view", 0)), 1);
        db.shutdown().unwrap();
        assert_eq!(
            open(&path)
                .signal_count(0, "view", Window::AllTime)
                .unwrap(),
            1
        );
        held
    });
    assert_eq!(held[0], held[1]);
    dir
}
