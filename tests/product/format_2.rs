//! What format 2 added, for `formats.rs` to store and to find again.

use crate::formats::{HOUR, NOW};
use ebbdb::*;
use std::path::Path;

/// The signals of the merge that is under way when the database is closed.
const MERGED: u32 = 30_000;

/// The database that the rest is written to. Time has passed in it, and things have come and gone.
pub(crate) fn aged(path: &Path) -> Db {
    let then = NOW - 2400 * HOUR;
    let clock = ManualClock::new(then);
    let builder = Db::builder(path).clock(clock.clone()).retention(240 * HOUR);
    let builder = builder
        .delete_expired_after(HOUR)
        .forget_users_after(240 * HOUR);
    let db = builder.open().unwrap();
    db.put_items((0..300).map(|n| Item::new(format!("expired-{n}")).expires_at(then + HOUR)))
        .unwrap();
    db.signal_batch(["old", "expired-0"].map(|item| Signal::new("view", item).user("idle")))
        .unwrap();
    clock.set(NOW);
    for _ in 0..3 {
        db.compact().unwrap();
    }

    // Listeners in sittings, each with a taste for one third of the songs.
    for turn in 0..12 {
        let plays = (0..60).flat_map(|listener| {
            let song = format!(
                "song-{}",
                listener % 3 + 3 * ((listener + turn * turn) % 20)
            );
            let time = NOW - (4 - turn / 4) * 24 * HOUR + turn * HOUR / 60;
            ["impression", "view"].map(|kind| Signal::new(kind, &song).user(listener).at(time))
        });
        db.signal_batch(plays).unwrap();
    }
    db
}

/// One of each new operation and value. Every name starts with `half`.
pub(crate) fn write_half(db: &Db, half: &str) {
    let name = |rest: &str| format!("{half}-{rest}");
    let item = name("item");
    let region = Filter::field("region").is("north");
    let schema = Schema::new()
        .field(half, FieldType::Keyword)
        .attribute("region", FieldType::Keyword)
        .searchable(half, 2)
        .synonyms([["lp", "record"]])
        .profile(Profile::new(name("removed"), "1"))
        .profile(Profile::new(
            name("kept"),
            "if(serial > 0, param(boost, 2), 0)",
        ))
        .cohort(name("removed"), region.clone())
        .cohort(name("kept"), region);
    let mut batch = Batch::new();
    batch.define(schema);
    let record = Item::new(&item).title("Old").field(half, name("label"));
    batch.put_item(record.field("serial", u64::MAX).field("debt", i64::MIN + 1));
    batch.put_item(Item::new(name("embargoed")).publish_at(NOW + HOUR));
    batch.put_item(Item::new(name("postdated")).created_at(NOW + 1000 * HOUR));
    db.write(&batch).unwrap();

    let mut batch = Batch::new();
    batch
        .remove_profile(&name("removed"))
        .remove_cohort(&name("removed"));
    batch.update_item(Update::new(&item).set("title", "A record"));
    batch.signal(Signal::new("share", &item).restored([name("kept")]));
    batch.signal(Signal::new("save", &item).user(name("fan")));
    batch.retract_with_id("save", &item, name("fan"), name("request"));
    batch.signal(Signal::new("like", &item).user(name("visitor")));
    batch.merge_users(name("visitor"), name("fan"));
    batch.signal(Signal::new("like", &item).user(name("spammer")));
    batch.purge_user(name("spammer"));
    db.write(&batch).unwrap();
    db.flush().unwrap();
}

pub(crate) fn close_during_a_merge(db: &Db) {
    let comments = (0..MERGED).map(|_| Signal::new("comment", "thread").user("before"));
    db.signal_batch(comments).unwrap();
    let merge = db.submit_batch(Batch::new().merge_users("before", "after"));
    merge.unwrap().wait().unwrap();
    db.shutdown().unwrap();
    assert_eq!(db.stats().pending_merges_and_purges, 1);
}

fn check_half(db: &Db, half: &str) {
    let name = |rest: &str| format!("{half}-{rest}");
    let item = name("item");
    let stored = db.item(&item).unwrap().unwrap();
    assert_eq!(stored.fields["serial"], Value::from(u64::MAX));
    assert_eq!(stored.fields["debt"], Value::from(i64::MIN + 1));
    let search = Search::text(format!("lp {}", name("label"))).every_word();
    assert_eq!(db.search(search).unwrap().items[0].id.as_str(), item);

    let scores = |query: Retrieve, id: &str| -> Result<Vec<f64>> {
        let page = db.retrieve(query.candidates([id]))?;
        Ok(page.items.iter().map(|hit| hit.score).collect())
    };
    let top = || Retrieve::profile("top");
    assert_eq!(
        scores(Retrieve::profile(&name("kept")), &item).unwrap(),
        [2.0]
    );
    assert_eq!(scores(top().cohort(&name("kept")), &item).unwrap(), [1.0]);
    assert!(scores(Retrieve::profile(&name("removed")), &item).is_err());
    assert!(scores(top().cohort(&name("removed")), &item).is_err());
    assert_eq!(scores(top(), &name("embargoed")).unwrap().len(), 0);
    assert_eq!(
        scores(top().at(NOW + 2 * HOUR), &name("embargoed"))
            .unwrap()
            .len(),
        1
    );
    let postdated = db.item(name("postdated")).unwrap().unwrap();
    assert_eq!(postdated.created_at, Some(NOW + 1000 * HOUR));

    assert_eq!(db.signal_count(&item, "like", Window::AllTime).unwrap(), 1);
    let history = db.history(History::of(name("fan"))).unwrap().items;
    assert_eq!(
        history.iter().map(|it| &*it.kind).collect::<Vec<_>>(),
        ["like"]
    );
    db.signal(Signal::new("save", &item).user(name("fan")))
        .unwrap();
    assert!(
        !db.retract_with_id("save", &item, name("fan"), name("request"))
            .unwrap()
    );
}

pub(crate) fn check(db: &Db, was_closed: bool) {
    for half in ["saved", "logged"] {
        check_half(db, half);
    }
    assert_eq!(db.user("idle").unwrap(), None);
    assert_eq!(
        db.signal(Signal::new("view", "expired-7")).unwrap().applied,
        0
    );
    assert_eq!(db.signal_count("old", "view", Window::AllTime).unwrap(), 1);
    assert!(db.stats().examples > 0);
    let related = db.retrieve(Retrieve::profile("related").item("song-0").limit(3));
    let is_of_its_third = |hit: &Hit| hit.id.as_str()[5..].parse::<u32>().unwrap() % 3 == 0;
    assert_eq!(
        related
            .unwrap()
            .items
            .iter()
            .filter(|hit| is_of_its_third(hit))
            .count(),
        3
    );
    if was_closed {
        let count = || {
            db.signal_count("thread", "comment", Window::AllTime)
                .unwrap()
        };
        assert_eq!(count(), u64::from(MERGED));
        assert!(db.purge_user("after").unwrap());
        assert_eq!(count(), 0);
    }
}
