//! Built-in profiles under kinds and options other than the defaults.

use super::*;

#[test]
fn rising_holds_each_kind_against_a_half_life_that_it_keeps() {
    for long in [30 * DAY, 3 * DAY, 6 * HOUR] {
        let site = Site::new();
        let db = site.open();
        db.define_signal(SignalKind::new("play").half_lives([HOUR, long]))
            .unwrap();
        db.define_signal(SignalKind::new("ping").half_lives([HOUR]))
            .unwrap();
        db.define_signal(SignalKind::new("slow").half_lives([7 * DAY]))
            .unwrap();
        let hourly = |kind: &'static str| {
            (0..3000).map(move |hours| {
                Signal::new(kind, "steady")
                    .weight(100.0)
                    .at(START - hours * HOUR)
            })
        };
        db.signal_batch(hourly("play").chain(hourly("ping")))
            .unwrap();
        send(&db, "play", "burst", 40);
        // This has no score at 1h, so it is no part of the usual rate either.
        send(&db, "slow", "burst", 5000);

        let hits = db.retrieve(Retrieve::profile("rising")).unwrap().items;
        assert_eq!(hits[0].id, "burst", "{long:?}");
        assert_close(
            hits[0].score,
            40.0 / (40.0 * HOUR.div_duration_f64(long) + 5.0),
        );
        assert!((0.9..1.5).contains(&hits[1].score), "{hits:?}");
    }
}

#[test]
fn hot_best_and_controversial_take_the_votes_in_their_window() {
    let site = Site::new();
    let db = site.open();
    let vote = |kind: &str, item: &str, count: usize, age: Duration| {
        db.signal_batch(vec![Signal::new(kind, item).at(START - age); count])
            .unwrap();
    };
    vote("like", "last year", 1000, 300 * DAY);
    vote("dislike", "last year", 400, 300 * DAY);
    vote("like", "this week", 100, 2 * DAY);
    vote("dislike", "this week", 50, 2 * DAY);
    let undated = -1_134_028_003.0 / 45_000.0;
    for (profile, score) in [
        ("best", 0.615_769),
        ("controversial", 12.247_449),
        ("hot", 50_f64.log10() + undated),
    ] {
        assert_eq!(
            feed(&db, Retrieve::profile(profile)),
            ["last year", "this week"]
        );
        let weekly = db
            .retrieve(Retrieve::profile(profile).window(Window::Week))
            .unwrap();
        assert_eq!(ids(&weekly), ["this week", "last year"]);
        assert!((weekly.items[0].score - score).abs() < 1e-6, "{weekly:?}");

        db.define_profile(Profile::new("custom", format!("{profile}(7d)")))
            .unwrap();
        assert_eq!(
            db.retrieve(Retrieve::profile("custom")).unwrap().items,
            weekly.items
        );
    }
}

const CUSTOM: &str = r#"
attributes.region = "number"
cohorts.north = "region = 0"
for_you.exploration = 0.3
profiles.by_price = { score = "price" }
profiles.by_views = { score = "count(view)", candidates = "newest 40" }
profiles.of_trending = { score = "price", candidates = "trending 20" }
"#;

fn profiles() -> impl Iterator<Item = &'static str> {
    crate::model::Registry::BUILT_IN_PROFILES
        .into_iter()
        .chain(["by_price", "by_views", "of_trending"])
}

/// A database in which every option that is used changes every order.
fn varied(site: &Site) -> Db {
    let db = site.open();
    let mut rng = fastrand::Rng::with_seed(1);
    let mut batch = Batch::new();
    batch.define(Schema::from_toml(CUSTOM).unwrap());
    for item in 0..90 {
        let put = Item::new(item)
            .title("word")
            .creator(format!("c{}", item % 3))
            .tags([format!("t{}", item % 2)]);
        let put = put
            .created_at(START - item * MINUTE)
            .field("price", rng.u32(..1000));
        batch.put_item(if item % 4 == 0 {
            put.expires_at(START + HOUR)
        } else {
            put
        });
    }
    for user in 0..30 {
        batch.put_user(User::new(user).attribute("region", user % 2));
    }
    for _ in 0..1500 {
        let kind = ["view", "like", "dislike"][rng.usize(..3)];
        let signal = Signal::new(kind, rng.u32(..80)).user(rng.u32(..30));
        batch.signal(signal.at(START - rng.u32(..20 * 24) * HOUR));
    }
    for creator in ["c0", "c1"] {
        batch.add_edge(Edge::follow("bo", creator));
    }
    db.write(&batch).unwrap();
    db.signal_batch(
        (0..90)
            .step_by(3)
            .map(|item| Signal::new("impression", item).user("bo")),
    )
    .unwrap();
    db.flush().unwrap();
    db
}

/// Each option that feeds and searches share, as a change to a query of either sort.
macro_rules! shared_options {
    ($query:ty) => {{
        let options: [(&str, fn($query) -> $query); 13] = [
            ("window", |query| query.window(Window::Week)),
            ("half_life", |query| query.half_life(7 * DAY)),
            ("cohort", |query| query.cohort("north")),
            ("seed", |query| query.seed(7)),
            ("limit", |query| query.limit(3)),
            ("at", |query| query.at(START + DAY)),
            ("filter", |query| {
                query.filter(Filter::field("price").below(500))
            }),
            ("exclude", |query| query.exclude(0..45)),
            ("max_per", |query| query.max_per("tags", 2)),
            ("max_per_creator", |query| query.max_per_creator(1)),
            ("creator_discount", |query| query.creator_discount(true)),
            ("mmr", |query| query.mmr(0.5)),
            ("explain", |query| query.explain()),
        ];
        options
    }};
}

#[test]
fn in_a_feed_every_option_changes_the_page_or_is_listed_as_ignored() {
    let site = Site::new();
    let db = varied(&site);
    let mut options = shared_options!(Retrieve).to_vec();
    options.push(("candidates", |query| query.candidates(10..60)));
    options.push(("item", |query| query.item(2)));
    for profile in profiles() {
        let query = Retrieve::profile(profile).user("bo").limit(30);
        let query = if profile == "related" {
            query.item(1)
        } else {
            query
        };
        let plain = db.retrieve(query.clone()).unwrap();
        assert!(plain.ignored.is_empty(), "{profile}");
        assert!(plain.items.len() >= 20, "{profile}");
        for (option, set) in &options {
            let page = db.retrieve(set(query.clone())).unwrap();
            let expected: &[&str] = if page.items == plain.items {
                &[option]
            } else {
                &[]
            };
            assert_eq!(page.ignored, expected, "{option} under {profile}");
        }
        // `for_you` always leaves out what has been seen.
        let is_unchanged = hits(&db, query.unseen()) == plain.items;
        assert_eq!(is_unchanged, profile == "for_you");
    }
}

#[cfg(feature = "text")]
#[test]
fn in_a_search_no_option_is_without_effect_unless_it_is_listed_as_ignored() {
    let site = Site::new();
    let db = varied(&site);
    let named = profiles().filter(|&profile| profile != "related").map(Some);
    for profile in named.chain([None]) {
        let mut query = Search::text("word").user("bo").limit(30);
        if let Some(profile) = profile {
            query = query.profile(profile);
        }
        let plain = db.search(query.clone()).unwrap();
        for (option, set) in shared_options!(Search) {
            let page = db.search(set(query.clone())).unwrap();
            // Under these two, signals choose the 500 matches that are ordered, and here there are
            // fewer.
            let chooses_matches = matches!(
                (profile, option),
                (Some("shuffle" | "for_you"), "half_life" | "cohort")
            );
            let has_effect = page.items != plain.items || chooses_matches;
            assert_eq!(
                page.ignored.contains(&option),
                !has_effect,
                "{option} under {profile:?}"
            );
        }
    }
    let odd = Profile::new("odd", "relevance + price")
        .candidates(Candidates::Newest(5))
        .pins([1]);
    db.define_profile(odd).unwrap();
    assert_eq!(
        db.search(Search::text("word").profile("odd"))
            .unwrap()
            .ignored,
        ["profile.pins", "profile.candidates"]
    );
    assert_eq!(
        db.retrieve(Retrieve::profile("odd")).unwrap().ignored,
        ["profile.relevance"]
    );
}

#[test]
fn a_query_passes_numbers_to_a_formula_and_its_cursor_holds_them() {
    let site = Site::new();
    let db = site.open();
    db.put_items([("a", 5), ("b", 20)].map(|(id, price)| Item::new(id).field("price", price)))
        .unwrap();
    send(&db, "like", "a", 2);
    send(&db, "view", "b", 3);
    let score = "param(w, 4) * count(like) + count(view) ^ param(power, 1) \
                 + if(price < param(cheap, -1), 100, 0)";
    db.define_profile(Profile::new("p", score)).unwrap();
    let query = || Retrieve::profile("p");
    let scores = |query| -> Vec<f64> { hits(&db, query).iter().map(|hit| hit.score).collect() };

    assert_eq!(scores(query()), [8.0, 3.0]);
    assert_eq!(
        scores(query().param("w", 9.0).param("w", -1.0)),
        [3.0, -2.0]
    );
    assert_eq!(scores(query().param("power", 2.0)), [9.0, 8.0]);
    assert_eq!(scores(query().param("cheap", 10.0)), [108.0, 3.0]);

    let ignored = |query| db.retrieve(query).unwrap().ignored;
    assert!(ignored(query().param("w", 1.0)).is_empty());
    assert_eq!(ignored(query().param("x", 1.0)), ["param"]);
    assert_eq!(ignored(Retrieve::profile("top").param("w", 1.0)), ["param"]);

    let first = query().param("w", 1.0).param("cheap", 0.0).limit(1);
    let cursor = db.retrieve(first).unwrap().cursor.unwrap();
    let next = query().param("cheap", 0.0).cursor(cursor);
    assert_eq!(feed(&db, next.clone().param("w", 1.0)), ["a"]);
    assert_says(db.retrieve(next.param("w", 2.0)), "another query");

    assert_says(db.retrieve(query().param("w", f64::NAN)), "finite");
    assert_says(db.retrieve(query().param("power", 0.0)), "above zero");
    let filter = |text| query().filter(Filter::parse(text).unwrap());
    assert_says(
        db.retrieve(filter("price < param(x, 1)")),
        "profile's score",
    );
    assert_says(
        db.retrieve(filter("if(price < 1, 1, 0) > 0")),
        "cannot use if",
    );
    assert_says(db.define_profile(Profile::new("q", "param(w)")), "default");
}

#[test]
fn an_unsaved_profile_ranks_as_it_does_once_defined_and_changes_nothing() {
    let site = Site::new();
    let db = varied(&site);
    let profile = |score| Profile::new("mine", score).pins([3]).max_per_creator(2);
    db.define_profile(profile("0 - count(view)")).unwrap();
    let saved_feed = || {
        db.retrieve(Retrieve::profile("mine").limit(4).explain())
            .unwrap()
            .items
    };
    let before = saved_feed();

    let tried = profile("2 * count(like) + decayed(view, 7d)");
    let query = Retrieve::unsaved_profile(tried.clone()).limit(4).explain();
    let preview = db.retrieve(query).unwrap();
    assert_ne!(preview.items, before);
    assert_eq!(saved_feed(), before);

    let other = Retrieve::unsaved_profile(profile("count(like)")).cursor(preview.cursor.unwrap());
    assert!(matches!(db.retrieve(other), Err(Error::Cursor { .. })));
    let mistyped = Retrieve::unsaved_profile(profile("count(like"));
    assert!(matches!(db.retrieve(mistyped), Err(Error::Syntax { .. })));

    db.define_profile(tried).unwrap();
    assert_eq!(saved_feed(), preview.items);
}
