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
