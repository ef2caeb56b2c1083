//! Reading a user's own signals: ranking within them, and listing them.

use super::*;

#[test]
fn any_order_can_keep_to_the_items_that_a_user_has_saved() {
    let site = Site::new();
    let db = site.open();
    db.put_items(["a", "b", "c", "d"].map(|id| Item::new(id).title("jazz")))
        .unwrap();
    visit(&db, "save", "bo", "a b c");
    visit(&db, "view", "bo", "d");
    visit(&db, "view", "cy", "b b c d d d");
    db.retract("save", "c", "bo").unwrap();
    db.flush().unwrap();

    let saved = |profile| Retrieve::profile(profile).user("bo").with_signal("save");
    assert_eq!(feed(&db, saved("trending")), ["b", "a"]);
    assert_eq!(feed(&db, saved("trending").candidates(["a", "d"])), ["a"]);
    assert_eq!(feed(&db, saved("for_you")).len(), 2);
    assert!(feed(&db, saved("trending").user("nobody")).is_empty());
    #[cfg(feature = "text")]
    {
        let search = Search::text("jazz").user("bo").with_signal("save");
        assert_eq!(ids(&db.search(search).unwrap()), ["b", "a"]);
    }
    assert_says(
        db.retrieve(Retrieve::profile("top").with_signal("save")),
        "need a user",
    );
    assert_says(db.retrieve(saved("top").with_signal("saev")), "save");

    let page = ["b", "unknown", "c", "a"];
    let answers = db.has_signals("save", page, "bo").unwrap();
    assert_eq!(answers, [true, false, false, true]);
    assert_eq!(db.has_signals("save", page, "nobody").unwrap(), [false; 4]);
}
