//! Taking signals back.

use super::*;

#[test]
fn a_retraction_that_leaves_no_weight_leaves_ties_in_their_order() {
    for weight in [0.0, 1.0, 0.37] {
        for dropped_by_retention in [false, true] {
            let mut site = Site::new();
            site.config.retention = Some(DAY);
            let db = site.open();
            db.put_items(["a", "b", "c"].map(Item::new)).unwrap();
            db.signal(Signal::new("like", "b").user("cy").weight(0.0).at(START - 2 * DAY)).unwrap();
            if dropped_by_retention {
                db.compact().unwrap();
            }
            db.signal(Signal::new("like", "b").user("bo").weight(weight)).unwrap();
            assert!(db.retract("like", "b", "bo").unwrap());
            assert_eq!(feed(&db, Retrieve::profile("trending")), ["a", "b", "c"], "weight {weight}");
            assert_eq!(db.signal_count("b", "like", Window::AllTime).unwrap(), 1);
        }
    }
}

#[test]
fn a_retraction_with_an_event_id_counts_once_though_the_user_has_liked_again() {
    let site = Site::new();
    let mut db = site.open();
    let like = |db: &Db, id: &str| db.signal(Signal::new("like", "a").user("bo").event_id(id)).unwrap().applied;
    let unlike = |db: &Db, id: &str| db.retract_with_id("like", "a", "bo", id).unwrap();
    assert!(!unlike(&db, "too early"));
    // Signals and retractions do not share their ids.
    assert!(like(&db, "first") == 1 && unlike(&db, "first") && !unlike(&db, "second") && like(&db, "second") == 1);
    for round in 0..3 {
        assert!(!unlike(&db, "first") && !unlike(&db, "too early"));
        assert_eq!(db.signal_count("a", "like", Window::AllTime).unwrap(), 1);
        db = if round == 0 { site.revive(db) } else { site.reopen(db) };
    }
    site.clock.advance(DAY);
    assert!(unlike(&db, "first"));
    assert_says(db.retract_with_id("like", "a", "bo", ""), "event id");
}
