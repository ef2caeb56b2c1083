//! Export followed by import gives the same database.

use super::*;

/// Writes the schema of `db`, and all that it exports, to a new database.
pub(super) fn reimport(db: &Db, into: &Site) -> Db {
    let mut batch = Batch::new();
    batch.define(db.schema());
    for record in exported(db) {
        match record {
            Exported::Item { item, archived } => {
                let id = item.id.clone();
                batch.put_item(*item);
                if archived {
                    batch.archive_item(id);
                }
            }
            Exported::User(user) => {
                batch.put_user(user);
            }
            Exported::Edge(edge) => {
                batch.add_edge(edge);
            }
            Exported::Signal(signal) => {
                batch.signal(signal);
            }
        }
    }
    into.clock.set(db.now());
    let copy = into.open();
    copy.write(&batch).unwrap();
    copy
}

#[test]
fn counts_are_the_same_after_users_moved_or_were_erased_and_a_kind_became_once_per_user() {
    let site = Site::new();
    let db = site.open();
    let live_in = |user: &str, region: &str| {
        db.put_user(User::new(user).attribute("region", region))
            .unwrap();
    };
    let like = |user: &str| db.signal(Signal::new("like", "a").user(user)).unwrap();
    for user in ["stays", "moves", "leaves", "repeats"] {
        live_in(user, "north");
        like(user);
    }
    for region in ["north", "south"] {
        db.define_cohort(region, Filter::field("region").is(region))
            .unwrap();
    }
    like("repeats");
    db.define_signal(SignalKind::new("like").once_per_user(true))
        .unwrap();
    live_in("moves", "south");
    db.erase_user("leaves").unwrap();

    let other = Site::new();
    let copy = other.revive(reimport(&db, &other));
    let top = Retrieve::profile("top");
    for (query, likes) in [
        (top.clone(), 5.0),
        (top.clone().cohort("north"), 5.0),
        (top.cohort("south"), 0.0),
    ] {
        assert_eq!(best_score(&db, query.clone()), likes);
        assert_eq!(best_score(&copy, query), likes);
    }
    let repeat = Signal::new("like", "a").user("repeats");
    assert_eq!(copy.signal(repeat).unwrap().applied, 0);
    for has_a_like_left in [true, true, false] {
        assert_eq!(
            copy.retract("like", "a", "repeats").unwrap(),
            has_a_like_left
        );
    }
}

#[test]
fn a_block_of_an_erased_creator_still_holds_in_the_copy() {
    let site = Site::new();
    let db = site.open();
    db.put_items([Item::new("theirs").creator("troll"), Item::new("other")])
        .unwrap();
    db.add_edge(Edge::block("bo", "troll")).unwrap();
    db.erase_user("troll").unwrap();
    let other = Site::new();
    assert_eq!(
        feed(&reimport(&db, &other), Retrieve::profile("top").user("bo")),
        ["other"]
    );
}
