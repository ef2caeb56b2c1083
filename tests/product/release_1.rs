//! Databases that the first release wrote open whole, and answer as they did under it.
//!
//! `tests/formats/release-1.tar.gz` was made by [`generate`] at commit 2a754eb, and is never made
//! again. It holds:
//!
//! - `closed` and `crashed`: the same writes, ended by a shutdown and by a kill. They have every
//!   kind of state.
//! - `answers.txt`: what [`answers`] gave for them under that release.
//! - `cursor.txt`: the cursor of the first page of [`paged_query`].
//! - `flawed`: a closed database with the traces that the faults of that release left in stored
//!   data.

use ebbdb::*;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

const START: Timestamp = Timestamp::from_secs(1_700_000_000);
const HOUR: Duration = Duration::from_secs(3600);
const DAY: Duration = Duration::from_secs(86_400);
/// The clock when the last write was made.
const END: Timestamp = Timestamp::from_secs(1_700_000_000 + 60 * 86_400);
const ITEMS: u32 = 300;
const USERS: u32 = 20;
const KINDS: [&str; 6] = ["view", "like", "dislike", "skip", "tip", "impression"];
const WORDS: [&str; 4] = ["river", "engine", "orchard", "café"];

const SCHEMA: &str = r#"
signals.tip = { half_lives = ["2h", "24h"], durability = "immediate", once_per_user = true }
signals.impression = { durability = "eventual" }
fields = { price = "number", restocked = "time" }
attributes = { region = "keyword" }
cohorts = { north = 'region = "north"' }
search = { language = "english", title_weight = 3 }
vectors = { dimensions = 4, metric = "cosine", storage = "f16" }
for_you = { exploration = 0.1 }

[profiles.front]
score = "gravity(count(like) + 5 * count(tip)) - price / 1000"
candidates = "newest 200"
filter = "price >= 3"
pins = ["7"]
max_per_creator = 2
creator_discount = true
"#;

fn archive() -> String {
    format!(
        "{}/tests/formats/release-1.tar.gz",
        env!("CARGO_MANIFEST_DIR")
    )
}

pub(crate) fn run(program: &str, arguments: &[&str], dir: &Path) {
    let status = Command::new(program)
        .args(arguments)
        .current_dir(dir)
        .status()
        .unwrap();
    assert!(status.success());
}

/// A new copy of the archive's contents.
pub(crate) fn unpack() -> tempfile::TempDir {
    let dir = tempfile::tempdir().unwrap();
    run("tar", &["-xzf", &archive()], dir.path());
    dir
}

fn builder(path: &Path, clock: &ManualClock) -> Builder {
    Db::builder(path)
        .clock(clock.clone())
        .load_shedding(false)
        .checkpoint_interval(1000 * DAY)
}

/// Opens one of the archive's databases at the time of its last write.
pub(crate) fn open(path: &Path) -> Db {
    builder(path, &ManualClock::new(END)).open().unwrap()
}

fn item(number: u32) -> Item {
    let word = WORDS[number as usize % WORDS.len()];
    let angle = number as f32 / 50.0;
    Item::new(number)
        .title(format!("{word} {number}"))
        .text(format!("Notes on topic{number}, and 東京"))
        .creator(format!("maker{}", number % 9))
        .tags([word, ["short", "long"][number as usize % 2]])
        .created_at(START - number * HOUR)
        .vector([angle.cos(), angle.sin(), 0.5, 0.25])
        .field("price", f64::from(number % 40) / 4.0)
        .field("restocked", START - (number % 7) * DAY)
        .field("open", number.is_multiple_of(3))
        .field("lang", ["en", "de", "fr"][number as usize % 3])
        .field("moods", ["calm", word])
}

/// Forty signals, and one retraction.
fn write_a_day(db: &Db, day: u32) {
    let mut batch = Batch::new();
    for number in day * 40..(day + 1) * 40 {
        let kind = KINDS[(number % 11 % 6) as usize];
        let item = number * number % 97 % (1 + number % 31) * (1 + number % 9);
        let signal = Signal::new(kind, item)
            .at(db.now() - (number % 23) * HOUR)
            .weight(f64::from(1 + number % 3));
        batch.signal(
            signal
                .user(format!("user{}", number * 7 % USERS))
                .event_id(number),
        );
    }
    batch
        .signal(Signal::new("view", day))
        .signal(Signal::new("save", day).user("user1"));
    batch.retract("save", day, "user1");
    db.write(&batch).unwrap();
}

/// One of every change but a signal, on items from `first` and on the user `name`.
fn write_changes(db: &Db, first: u32, name: &str) {
    let mut batch = Batch::new();
    batch
        .archive_item(first)
        .archive_item(first + 1)
        .restore_item(first + 1);
    batch
        .delete_item(first + 2)
        .delete_item(first + 3)
        .put_item(item(first + 3).title("put again"));
    batch
        .put_item(item(first + 4).expires_at(START + DAY))
        .put_item(Item::new(format!("bare, with a long id {first}")));
    batch
        .add_edge(Edge::follow(name, "maker1"))
        .add_edge(Edge::block(name, "maker2"));
    batch
        .add_edge(Edge::mute(name, "maker3"))
        .add_edge(Edge::hide(name, 0))
        .add_edge(Edge::hide(name, "unborn"));
    batch
        .add_edge(Edge::follow(name, "maker4"))
        .remove_edge(Edge::follow(name, "maker4"));
    batch.put_user(User::new(name).attribute("region", "south"));
    batch.put_user(User::new("leaver").attribute("region", "north"));
    batch
        .signal(Signal::new("like", first + 5).user("leaver"))
        .erase_user("leaver");
    db.write(batch.position("queue", first.into())).unwrap();
}

/// Leaves the database open, with a checkpoint and then twenty hours of log.
fn write_everything(path: &Path) -> Db {
    let clock = ManualClock::new(START);
    let db = builder(path, &clock).retention(45 * DAY).open().unwrap();
    db.define(Schema::from_toml(SCHEMA).unwrap()).unwrap();
    db.put_items((0..ITEMS).map(item)).unwrap();
    for number in 0..USERS {
        let region = ["north", "south", "west"][number as usize % 3];
        db.put_user(User::new(format!("user{number}")).attribute("region", region))
            .unwrap();
    }
    for day in 0..60 {
        clock.advance(DAY);
        write_a_day(&db, day);
    }
    write_changes(&db, 10, "user0");
    db.flush().unwrap();
    db.compact().unwrap();
    db.shutdown().unwrap();

    let db = open(path);
    db.define_cohort("south", Filter::field("region").is("south"))
        .unwrap();
    write_a_day(&db, 60);
    write_changes(&db, 20, "user3");
    db.set_replica_of(Some("queue")).unwrap();
    db.flush().unwrap();
    db
}

fn write_flaws(path: &Path) {
    let clock = ManualClock::new(START);
    let db = builder(path, &clock).retention(10 * DAY).open().unwrap();
    let schema = Schema::new()
        .signal(SignalKind::new("like").once_per_user(true))
        .vector_metric(Metric::Dot);
    let abroad = Filter::parse(r#"country != "se""#).unwrap();
    db.define(
        schema
            .attribute("country", FieldType::Keyword)
            .cohort("abroad", abroad),
    )
    .unwrap();
    db.put_user(User::new("stateless")).unwrap();
    db.put_user(User::new("bo").attribute("country", "no"))
        .unwrap();
    db.signal_batch(["bo", "cy"].map(|user| Signal::new("like", "liked long ago").user(user)))
        .unwrap();
    clock.set(END);
    db.signal(Signal::new("like", "liked long ago").user("dee"))
        .unwrap();
    db.put_item(Item::new("postdated").created_at("2099-01-01".parse::<Timestamp>().unwrap()))
        .unwrap();
    db.put_item(Item::new("widened").field("price", 19.99_f32))
        .unwrap();
    db.signal_batch(
        ["bo", "cy"].map(|user| Signal::new("share", "weightless").user(user).weight(0.0)),
    )
    .unwrap();
    db.retract("share", "weightless", "bo").unwrap();
    db.put_items(
        (1..=3).map(|size| Item::new(format!("faint{size}")).vector([size as f32 * 1e-9, 1e-9])),
    )
    .unwrap();
    db.flush().unwrap();
    db.compact().unwrap();
    db.shutdown().unwrap();
}

fn paged_query() -> Retrieve {
    Retrieve::profile("top").limit(5)
}

fn describe_page(page: Result<Page>) -> String {
    let page = page.unwrap();
    let hits: Vec<String> = page
        .items
        .iter()
        .map(|hit| format!("{}={:.5e}", hit.id, hit.score))
        .collect();
    format!("{:?} {}", page.partial, hits.join(" "))
}

/// Every item, user, edge and retained event, by the fields that the first release had.
fn describe_contents(db: &Db) -> Vec<String> {
    let mut lines = Vec::new();
    let describe = |exported| match exported {
        Exported::Item { item, archived, .. } => {
            let words = (&item.title, &item.text, &item.creator, &item.tags);
            let dates = (item.created_at, item.expires_at);
            format!(
                "item {} {archived} {words:?} {dates:?} {:?} {:?}",
                item.id, item.vector, item.fields
            )
        }
        Exported::User(user) => format!("user {} {:?}", user.id, user.attributes),
        Exported::Edge(edge) => format!("edge {} {:?} {}", edge.user, edge.kind, edge.target),
        Exported::Signal(signal) => {
            format!(
                "signal {} {} {:?}",
                signal.kind(),
                signal.item,
                (&signal.user, signal.time, signal.weight)
            )
        }
        _ => String::new(),
    };
    db.export(|exported| {
        lines.push(describe(exported));
        Ok::<(), Error>(())
    })
    .unwrap();
    lines.retain(|line| !line.is_empty());
    lines.sort();
    lines
}

fn describe_readings(db: &Db, item: u32, kind: &str) -> String {
    let readings = db.readings(item);
    let windows = [
        Window::Hour,
        Window::Day,
        Window::Week,
        Window::Month,
        Window::AllTime,
    ];
    let counts = windows.map(|window| readings.count(kind, window).unwrap());
    let score = readings.decayed_score(kind, DAY).unwrap();
    let series = readings.series(kind, Step::Day, 61).unwrap();
    let days: Vec<u64> = series.into_iter().map(|(_, count)| count).collect();
    let users: Vec<u32> = (0..USERS)
        .filter(|user| db.has_signal(kind, item, format!("user{user}")).unwrap())
        .collect();
    format!("{kind} on {item}: {counts:?} {score:.5e} {days:?} {users:?}")
}

/// What the database holds and answers, leaving out the orders that later releases may improve.
pub(crate) fn answers(db: &Db) -> Vec<String> {
    db.flush().unwrap();
    let stats = db.stats();
    let schema = db.schema();
    let mut lines = vec![
        format!(
            "totals {:?}",
            (stats.items, stats.users, stats.signals, stats.latest_event)
        ),
        format!("learned {}", stats.examples > 0),
        format!(
            "logs {:?} {:?}",
            db.position("queue").unwrap(),
            db.replica_of()
        ),
        format!(
            "kinds {:?}",
            schema
                .signals
                .iter()
                .map(|kind| (&kind.name, &kind.half_lives))
                .collect::<Vec<_>>()
        ),
        format!("fields {:?} {:?}", schema.fields, schema.attributes),
    ];
    lines.extend(describe_contents(db));
    for item in 0..30 {
        lines.extend(KINDS.map(|kind| describe_readings(db, item, kind)));
    }
    for profile in [
        "trending",
        "top",
        "new",
        "hot",
        "best",
        "controversial",
        "following",
        "front",
    ] {
        for user in ["user0", "user3"] {
            let query = Retrieve::profile(profile).user(user).limit(12);
            let filter =
                Filter::parse(r#"lang in ["en", "de"] and price < 8 and restocked > "2023-11-10""#)
                    .unwrap();
            lines.push(format!(
                "{profile} {}",
                describe_page(db.retrieve(query.clone()))
            ));
            lines.push(format!(
                "{profile} {}",
                describe_page(db.retrieve(query.unseen().filter(filter)))
            ));
        }
    }
    for cohort in ["north", "south"] {
        for window in [Window::Week, Window::AllTime] {
            let query = Retrieve::profile("top")
                .cohort(cohort)
                .window(window)
                .limit(30);
            lines.push(format!("{cohort} {}", describe_page(db.retrieve(query))));
        }
    }
    let by_text = db
        .search(Search::text("cafe ").limit(500).facet("lang"))
        .unwrap();
    let by_vector = db
        .search(Search::vector([1.0, 0.0, 0.5, 0.25]).limit(500))
        .unwrap();
    let suggested = db.suggest(Suggest::prefix("orch").limit(3)).unwrap();
    let personal = db
        .retrieve(Retrieve::profile("for_you").user("user5"))
        .unwrap();
    let related = db.retrieve(Retrieve::profile("related").item(4)).unwrap();
    let sizes = [
        by_text.items.len(),
        by_vector.items.len(),
        suggested.items.len(),
    ];
    lines.push(format!("found {sizes:?} {:?}", by_text.facets[0].counts));
    lines.push(format!(
        "personal {} {}",
        personal.items.len(),
        related.items.len()
    ));
    lines
}

#[test]
#[ignore = "writes into the source tree, and is for commit 2a754eb alone"]
fn generate() {
    assert!(
        !Path::new(&archive()).exists(),
        "a released fixture is never replaced"
    );
    let dir = tempfile::tempdir().unwrap();
    let db = write_everything(&dir.path().join("closed"));
    // A copy of an idle, open database is what a kill leaves.
    assert!(db.stats().checkpoint_lag > 0);
    run("cp", &["-R", "closed", "crashed"], dir.path());
    let cursor = db.retrieve(paged_query()).unwrap().cursor.unwrap();
    std::fs::write(dir.path().join("cursor.txt"), cursor).unwrap();
    std::fs::write(dir.path().join("answers.txt"), answers(&db).join("\n")).unwrap();
    db.shutdown().unwrap();
    write_flaws(&dir.path().join("flawed"));
    let contents = ["closed", "crashed", "flawed", "answers.txt", "cursor.txt"];
    let options = [
        "--owner=0",
        "--group=0",
        "--numeric-owner",
        "-czf",
        &archive(),
    ];
    run("tar", &[&options[..], &contents].concat(), dir.path());
}

/// Checks `db` against the answers in the unpacked archive `dir`.
#[track_caller]
pub(crate) fn assert_answers_as_released(db: &Db, dir: &Path) {
    let released = std::fs::read_to_string(dir.join("answers.txt")).unwrap();
    let found = answers(db);
    for (found, released) in found.iter().zip(released.lines()) {
        assert_eq!(found, released);
    }
    assert_eq!(found.len(), released.lines().count());
}

#[test]
fn closed_and_crashed_databases_answer_as_they_did_and_still_do_after_reopening() {
    let dir = unpack();
    for name in ["closed", "crashed"] {
        let path = dir.path().join(name);
        for _ in 0..2 {
            assert!(Db::verify(&path).unwrap().is_empty(), "{name}");
            let db = open(&path);
            assert_answers_as_released(&db, dir.path());
            db.shutdown().unwrap();
        }
    }
}

#[test]
fn old_cursors_event_ids_deletions_and_hides_still_hold() {
    let dir = unpack();
    let cursor = std::fs::read_to_string(dir.path().join("cursor.txt")).unwrap();
    for name in ["closed", "crashed"] {
        let db = open(&dir.path().join(name));
        let ten = db.retrieve(paged_query().limit(10)).unwrap();
        assert_eq!(
            db.retrieve(paged_query().cursor(&cursor)).unwrap().items,
            ten.items[5..]
        );

        db.set_replica_of(None).unwrap();
        let counts = |signal: Signal| db.signal(signal).unwrap().applied == 1;
        assert!(
            !counts(Signal::new("view", 1).event_id(59 * 40)),
            "an id from the checkpoint"
        );
        assert!(
            !counts(Signal::new("view", 1).event_id(60 * 40)),
            "an id from the log"
        );
        assert!(
            counts(Signal::new("view", 1).event_id(0)),
            "an id that has expired"
        );
        assert!(!counts(Signal::new("view", 12)), "deleted items");
        assert!(!counts(Signal::new("view", 22)), "deleted items");

        db.put_item(Item::new("unborn")).unwrap();
        let only_unborn = Retrieve::profile("new").candidates(["unborn"]);
        assert!(
            db.retrieve(only_unborn.clone().user("user0"))
                .unwrap()
                .items
                .is_empty()
        );
        assert_eq!(
            db.retrieve(only_unborn.user("user1")).unwrap().items.len(),
            1
        );
    }
}
