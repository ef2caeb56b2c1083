//! Tags and creators, ranked by the sums of their items' scores.

use super::filters::Condition;
use super::plans::worked_on;
use super::scores::{self, Case, Order};
use crate::db::tests::model::{View, is_named};
use crate::db::tests::*;
use std::collections::BTreeMap;

fn values_of(item: &Item, field: &str) -> Vec<String> {
    match (field, item.fields.get(field)) {
        ("tags", _) => item.tags.clone(),
        (_, Some(Value::Keyword(word))) => vec![word.clone()],
        ("creator", _) => Vec::from_iter(
            item.creator
                .iter()
                .filter(|id| is_named(id))
                .map(Id::to_string),
        ),
        _ => Vec::new(),
    }
}

#[test]
fn every_group_comes_once_with_the_sum_that_the_model_gives() {
    let site = Site::new();
    let mut work = workload(4, 900, 30);
    let (db, model) = worked_on(&site, &mut work);
    db.define(scores::custom_profiles()).unwrap();
    let mut compared = 0;
    for _ in 0..12 {
        for Case {
            query,
            score,
            order,
        } in scores::cases()
        {
            if matches!(order, Order::Date | Order::Following) {
                assert_says(
                    db.retrieve(query.user("u").group_by("tags")),
                    "use `trending`",
                );
                continue;
            }
            let condition = Condition::random(&mut work, 1);
            let user = work.user_id();
            let now = work.pick(&[db.now(), db.now() + 5 * HOUR, db.now() - 2 * DAY]);
            let field = work.pick(&["tags", "creator", "lang"]);
            let is_allowed = |view: &View<'_>| {
                view.is_live() && (condition.passes)(view) && model.shows(&user, &view.state.item)
            };
            // Each group's sum, and the sum of its terms' sizes.
            let mut expected: BTreeMap<String, [f64; 2]> = BTreeMap::new();
            for view in model.views(now, None).filter(is_allowed) {
                for value in values_of(&view.state.item, field) {
                    let [sum, size] = expected.entry(value).or_default();
                    *sum += score(&view);
                    *size += score(&view).abs();
                }
            }

            let query = query.user(&user).filter(condition.filter).at(now);
            let query = query.group_by(field).limit(7);
            let mut page = db.retrieve(query.clone().total()).unwrap();
            assert_eq!(page.total, Some(expected.len() as u64), "{query:?}");
            let mut hits = page.items;
            while let Some(cursor) = page.cursor {
                page = db.retrieve(query.clone().cursor(cursor)).unwrap();
                hits.append(&mut page.items);
            }
            assert!(hits.is_sorted_by(|a, b| a.score >= b.score), "{query:?}");
            for hit in hits {
                let [sum, size] = expected.remove(hit.id.as_str()).unwrap();
                let error = (hit.score - sum).abs();
                assert!(error <= 1e-7 * size + 1e-9, "{query:?}: {hit:?}, not {sum}");
                compared += 1;
            }
            assert!(expected.is_empty(), "{query:?} lacks {expected:?}");
        }
    }
    assert!(compared > 1000, "only {compared} groups were compared");
}

#[test]
fn groups_keep_their_order_when_scores_underflow_and_follow_a_moving_window() {
    let site = Site::new();
    let db = site.open();
    for (tag, views) in [("a", 1), ("b", 3), ("c", 1), ("d", 0)] {
        db.put_item(Item::new(tag).tags([tag])).unwrap();
        send(&db, "view", tag, views);
    }
    let tags = |profile| Retrieve::profile(profile).group_by("tags");
    let much_later = tags("trending").at(START + 5000 * DAY);
    assert_eq!(feed(&db, much_later), ["b", "a", "c", "d"]);

    let mut columns = Vec::new();
    for minutes in 1..=70 {
        site.clock.advance(MINUTE);
        send(&db, "view", "d", 1);
        let top = hits(&db, tags("top").window(Window::Hour));
        let of_d = top.iter().find(|hit| hit.id == "d").unwrap();
        assert_eq!(of_d.score, f64::from(minutes.min(60)));
        columns.push(db.engine().indexes.keys().len());
    }
    assert!(columns.iter().all(|&count| count == columns[0]));

    let page = db.retrieve(tags("top").mmr(0.5).fields(["title"])).unwrap();
    assert_eq!(page.ignored, ["mmr", "fields"]);
    assert_says(db.retrieve(tags("top").group_by("created_at")), "is a time");
}
