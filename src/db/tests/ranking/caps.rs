//! Caps on a field that the score follows, so that the best items all share a few values.

use super::*;

/// An item whose fields mostly agree with its `level`.
fn item_of_level(number: u32, level: u32, rng: &mut fastrand::Rng) -> Item {
    let mut near_level = || match rng.u32(..12) {
        0 => rng.u32(..=level),
        _ => level,
    };
    let mut item = Item::new(number)
        .created_at(START - MINUTE * near_level())
        .creator(near_level())
        .tags(BTreeSet::from(
            [(); 2].map(|()| format!("t{}", near_level())),
        ))
        .field("open", near_level() < 3)
        .field("level", level);
    // These are too close for the index of numbers to tell apart.
    let hair = f64::from(level.is_multiple_of(5) && rng.bool()) * 1e-9;
    item = item.field("price", f64::from(level) + 1.0 + hair);
    if rng.u32(..100) > 0 {
        item = item.field("lang", format!("l{level}"));
    }
    item
}

/// A database and its model. A third of the items have expired, and a fifth had a view that has just
/// left the last hour, so that their bounds are above their scores.
fn catalogue(site: &Site, levels: u32, rng: &mut fastrand::Rng) -> (Db, Model) {
    let db = site.open();
    let mut model = Model::default();
    let mut batch = Batch::new();
    for number in 0..2500 {
        let mut item = item_of_level(number, rng.u32(..levels), rng);
        if number % 3 == 0 {
            item = item.expires_at(START + MINUTE);
        }
        let op = Op::PutItem(Box::new(item));
        op.add_to(&mut batch);
        model.apply(&op, START);
    }
    db.write(&batch).unwrap();
    // This is early in one of the quarters of an hour by which a window's column moves on.
    site.clock.advance(3 * MINUTE);
    db.signal_batch((0..500).map(|n| Signal::new("view", 5 * n)))
        .unwrap();
    site.clock.advance(HOUR + 2 * MINUTE);
    // With no signal in a window, its count would need no bounds.
    db.signal(Signal::new("view", 0)).unwrap();
    db.define_profile(Profile::new("exact", "100 - level"))
        .unwrap();
    db.define_profile(Profile::new("loose", "100 - level + count(view, 1h) / 2"))
        .unwrap();
    db.flush().unwrap();
    (db, model)
}

#[test]
fn a_cap_that_the_score_follows_gives_the_models_page() {
    let mut rng = fastrand::Rng::with_seed(1);
    for levels in [8, 25, 60] {
        let site = Site::new();
        let (db, model) = catalogue(&site, levels, &mut rng);
        let score_of = |view: View<'_>| {
            let is_level = |&level: &u32| view.state.item.fields["level"] == level.into();
            f64::from(100 - (0..levels).find(is_level).unwrap())
        };
        for _ in 0..40 {
            let cases = [("exact", db.now()), ("loose", db.now()), ("exact", START)];
            let (profile, now) = rng.choice(cases).unwrap();
            let mut candidates = Vec::new();
            for view in model.views(now, None).filter(View::is_live) {
                let state = view.state;
                let score = score_of(view);
                candidates.push(Scored { state, score });
            }

            let most = rng.usize(1..4);
            let field = rng.choice(["level", "price", "lang", "open"]).unwrap();
            let diversity = Diversity {
                per_creator: (rng.u32(..3) == 0).then_some(rng.usize(1..4)),
                per_tag: (rng.u32(..3) == 0).then_some(rng.usize(1..4)),
                per_value: (rng.u32(..4) > 0).then_some((field, most)),
                discount: rng.u32(..4) == 0,
            };
            let query = diversity
                .add_to(Retrieve::profile(profile))
                .at(now)
                .explain();
            let expected = diversity.page(candidates, DEPTH + 1);
            let size = rng.choice([8, DEPTH]).unwrap();
            for plan in plans(rng.u64(..60)) {
                let found = with_plan(plan, || read_pages(&db, &query, size));
                assert_same_ranking(&query, Order::Count, &found, &expected);
            }
        }
    }
}

#[test]
fn a_cap_that_the_score_follows_takes_a_few_passes_and_not_one_for_each_group() {
    const ITEMS: u32 = 40_000;
    let site = Site::new();
    let db = site.open();
    let item = |n: u32| {
        let price = n * 7 % 100;
        let item = Item::new(n).creator(price).field("price", price);
        item.field("band", format!("b{price}"))
    };
    db.put_items((0..ITEMS).map(item)).unwrap();
    db.define_profile(Profile::new("dearest", "price")).unwrap();
    for field in ["price", "band", "creator"] {
        let query = Retrieve::profile("dearest").max_per(field, 1).limit(80);
        let page = db.retrieve(query.explain()).unwrap();
        let scores: Vec<f64> = page.items.iter().map(|hit| hit.score).collect();
        assert_eq!(scores, Vec::from_iter((20..100).rev().map(f64::from)));
        let plan = page.plan.unwrap();
        assert!(plan.examined < 5 * u64::from(ITEMS), "{plan} by {field}");
    }
}
