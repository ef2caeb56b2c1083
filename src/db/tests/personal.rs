//! What a `for_you` feed has in it.

use super::*;
use std::collections::BTreeSet;

/// Items `a0`.. and `b0`.., with nothing but ids, and users who keep to one letter over a week of
/// sessions.
fn two_tastes(site: &Site, db: &Db) {
    // Another week has other visits.
    let elapsed = db.now().as_secs() - START.as_secs();
    let mut rng = fastrand::Rng::with_seed(elapsed as u64 + 8);
    for _ in 0..7 {
        site.clock.advance(DAY);
        let mut visits = Vec::new();
        for user in 0..120 {
            for _ in 0..2 {
                let item = format!("{}{}", taste_of(user), rng.u32(..40));
                visits.push(Signal::new("view", item).user(user));
            }
        }
        db.signal_batch(visits).unwrap();
    }
    db.flush().unwrap();
}

fn taste_of(user: usize) -> char {
    ['a', 'b'][user % 2]
}

fn count_of(letter: char, items: &[String]) -> usize {
    items.iter().filter(|id| id.starts_with(letter)).count()
}

#[test]
fn two_taste_groups_get_their_own_items_and_one_like_changes_the_next_page() {
    let site = Site::new();
    let db = site.open();
    let before = db.stats().weights;
    two_tastes(&site, &db);
    assert_ne!(db.stats().weights, before);
    for user in 0..120 {
        assert_eq!(count_of(taste_of(user), &feed(&db, for_you(user))), 10);
    }
    assert!((1..10).contains(&count_of('b', &feed(&db, for_you("new")))));
    db.signal(Signal::new("like", "b3").user("new")).unwrap();
    db.flush().unwrap();
    assert_eq!(count_of('b', &feed(&db, for_you("new"))), 10);
    assert_eq!(
        count_of(
            'a',
            &feed(&db, Retrieve::profile("related").item("a5").limit(30))
        ),
        30
    );

    let hit = db
        .retrieve(for_you("new").explain())
        .unwrap()
        .items
        .remove(0);
    for term in &hit.explanation {
        let name = format!("live.{}", term.name);
        assert_eq!(term.weight, Some(weight(&db, &name)));
    }
    assert_eq!(hit.because, ["b3"]);
    assert_close(
        hit.explanation.iter().map(|term| term.value).sum(),
        hit.score,
    );
    db.retract("like", "b3", "new").unwrap();
    db.flush().unwrap();
    assert_eq!(feed(&db, for_you("new")), feed(&db, for_you("stranger")));
}

/// How much more a product weighs its short half-lives than its long ones, after 40 days in
/// each of which the popular items move on by `daily_shift`.
fn preference_for_short_half_lives(daily_shift: u32) -> f64 {
    let site = Site::new();
    let db = site.open();
    let mut rng = fastrand::Rng::with_seed(2);
    for day in 0..40 {
        for _ in 0..6 {
            site.clock.advance(4 * HOUR);
            let views = (0..40).map(|_| {
                let rank = (rng.f64().powi(3) * 60.0) as u32;
                let item = (rank + day * daily_shift) % 60;
                Signal::new("view", item).user(rng.u32(..2000))
            });
            db.signal_batch(views).unwrap();
        }
    }
    db.flush().unwrap();
    let short = weight(&db, "trending_1h") + weight(&db, "trending_24h");
    let long = weight(&db, "trending_30d") + weight(&db, "trending_365d");
    short - long
}

#[test]
fn the_half_life_that_suits_the_product_is_learned() {
    let fickle = preference_for_short_half_lives(17);
    assert!(fickle > 0.3, "{fickle}");
    let steady = preference_for_short_half_lives(0);
    assert!(steady < -0.3, "{steady}");
}

#[test]
fn frozen_weights_stay_through_new_signals_and_reopening() {
    let site = Site::new();
    let db = site.open();
    two_tastes(&site, &db);
    db.define(Schema::new().freeze_weights(true)).unwrap();
    let frozen = db.stats().weights;
    let db = site.reopen(db);
    two_tastes(&site, &db);
    assert_eq!(db.stats().weights, frozen);
    db.define(Schema::new().freeze_weights(false)).unwrap();
    two_tastes(&site, &db);
    assert_ne!(db.stats().weights, frozen);
}

#[test]
fn tags_creators_follows_and_vectors_each_steer_a_feed_and_skips_count_against() {
    let describe: [fn(Item, usize) -> Item; 3] = [
        |item, group| item.tags([group.to_string()]),
        |item, group| item.creator(group),
        |item, group| item.vector([group as f32, 1.0 - group as f32]),
    ];
    for describe in describe {
        let site = Site::new();
        let db = site.open();
        let item = |n: usize| {
            let group = n / 1000;
            let id = format!("{}{}", taste_of(group), n % 1000);
            describe(Item::new(id), group)
        };
        db.put_items((0..2000).map(item)).unwrap();
        db.define(Schema::new().exploration(0.0)).unwrap();
        db.signal_batch([
            Signal::new("like", "b7").user("fan"),
            Signal::new("view", "b7").user("critic"),
            Signal::new("skip", "b7").user("critic"),
        ])
        .unwrap();
        db.flush().unwrap();
        let sample = item(1);
        // Candidates that are alike only in their vectors come from the vector index.
        if cfg!(feature = "vector") || sample.vector.is_none() {
            assert_eq!(count_of('b', &feed(&db, for_you("fan").limit(5))), 5);
            // Sharing a creator does not make items related.
            let expected = if sample.creator.is_some() { 0 } else { 5 };
            let related = feed(&db, Retrieve::profile("related").item("b9").limit(5));
            assert_eq!(count_of('b', &related), expected);
        }
        let critic = db
            .retrieve(for_you("critic").candidates(["a1", "b1"]))
            .unwrap();
        assert_eq!(ids(&critic), ["a1", "b1"]);
        assert!(critic.items[0].score > critic.items[1].score);
        if sample.creator.is_some() {
            db.add_edge(Edge::follow("follower", 1)).unwrap();
            assert_eq!(count_of('b', &feed(&db, for_you("follower"))), 10);
        }
    }
}

#[test]
fn a_viewer_is_not_shown_what_they_made_or_have_seen() {
    let site = Site::new();
    let db = site.open();
    db.put_items([
        Item::new("theirs").creator("ana"),
        Item::new("seen"),
        Item::new("other"),
    ])
    .unwrap();
    send(&db, "like", "theirs", 50);
    db.signal(Signal::new("view", "seen").user("ana")).unwrap();
    assert_eq!(feed(&db, for_you("ana")), ["other"]);
    assert_eq!(feed(&db, for_you("bo"))[0], "theirs");
}

#[test]
fn a_user_with_no_history_gets_their_cohorts_trends_or_everyones() {
    let site = Site::new();
    let db = site.open();
    let mut batch = Batch::new();
    batch.define(Schema::new().cohort("north", Filter::field("north").is(true)));
    for user in 0..40 {
        batch.put_user(User::new(user).attribute("north", user < 10));
        let letter = if user < 10 { 'a' } else { 'b' };
        for n in 0..15 {
            batch.signal(Signal::new("view", format!("{letter}{n}")).user(user));
        }
    }
    db.write(batch.put_user(User::new("northerner").attribute("north", true)))
        .unwrap();
    db.flush().unwrap();
    assert_eq!(count_of('a', &feed(&db, for_you("northerner"))), 10);
    assert_eq!(count_of('b', &feed(&db, for_you("stranger"))), 10);
    assert_eq!(count_of('b', &feed(&db, Retrieve::profile("for_you"))), 10);
}

#[test]
fn one_hyperactive_user_counts_once_in_others_feeds_and_takes_bounded_memory() {
    let site = Site::new();
    let db = site.open();
    two_tastes(&site, &db);
    let after = |signals: u32| {
        let item = |n: u32| {
            if n.is_multiple_of(2) {
                "spam".into()
            } else {
                format!("a{}", n % 40)
            }
        };
        db.signal_batch((0..signals).map(|n| Signal::new("view", item(n)).user("bot")))
            .unwrap();
        db.flush().unwrap();
        [
            for_you(0),
            for_you(1),
            for_you("stranger"),
            Retrieve::profile("related").item("a5"),
        ]
        .map(|query| feed(&db, query.limit(10)))
    };
    assert_eq!(after(40), after(20_000));
    assert_eq!(feed(&db, Retrieve::profile("trending"))[0], "spam");
    db.signal_batch((0..5000).map(|n| Signal::new("view", n).user("bot")))
        .unwrap();
    db.flush().unwrap();
    let stats = db.stats();
    let items_and_users = (stats.items + stats.users) as usize;
    assert!(stats.memory.personal < items_and_users * 700);
}

#[test]
fn new_items_get_their_seeded_share_of_places() {
    let site = Site::new();
    let db = site.open();
    two_tastes(&site, &db);
    db.put_items((0..50).map(|n| Item::new(format!("new{n}")).created_at(db.now())))
        .unwrap();
    let shown = |seed| {
        (0..100)
            .map(|user| feed(&db, for_you(user).limit(21).seed(seed)))
            .collect::<Vec<_>>()
    };
    for (share, expected) in [(0.0, 0), (0.05, 100), (0.25, 500)] {
        db.define(Schema::new().exploration(share)).unwrap();
        assert_eq!(count_of('n', &shown(1).concat()), expected);
    }
    assert_eq!(shown(1), shown(1));
    assert!(shown(1) != shown(2));
    let mut explored = BTreeSet::from_iter(shown(1).concat());
    explored.retain(|id| id.starts_with('n'));
    assert_eq!(explored.len(), 50);
}

#[test]
fn every_tenth_place_goes_to_an_item_near_the_users_own_however_unpopular() {
    let site = Site::new();
    let db = site.open();
    db.define(Schema::new().freeze_weights(true)).unwrap();
    visit(&db, "view", "kindred", "rare niche");
    visit(&db, "view", "me", "rare");
    for hit in 0..12 {
        let view = |_| Signal::new("view", format!("hit{hit}")).weight(1e6);
        db.signal_batch((0..10).map(view)).unwrap();
    }
    db.flush().unwrap();
    let page = hits(&db, for_you("me").limit(12).explain());
    let explored: Vec<usize> = (0..12).filter(|&at| page[at].is_exploration).collect();
    assert_eq!(explored, [9]);
    assert_eq!(page[9].id, "niche");
    assert_eq!(page[9].because, ["rare"]);

    let with_repeats = hits(&db, for_you("me").allow_repeats());
    assert!(with_repeats.iter().all(|hit| !hit.is_exploration));

    let has_niche = || feed(&db, for_you("me")).contains(&"niche".to_owned());
    visit(&db, "impression", "me", "niche");
    assert!(!has_niche());
    site.clock.advance(4 * DAY);
    assert!(has_niche());
    db.define(Schema::new().exploration(0.0)).unwrap();
    assert!(!has_niche());
}

#[test]
fn an_explanation_names_the_liked_items_behind_a_hit_but_none_that_is_gone_or_hidden() {
    let site = Site::new();
    let db = site.open();
    db.put_items(["tagged", "alike"].map(|id| Item::new(id).tags(["jazz"])))
        .unwrap();
    for user in 0..9 {
        let first = ["strong", "strong", "weak"][user % 3];
        visit(&db, "view", user, &format!("{first} target"));
    }
    visit(&db, "view", "other", "unrelated");
    visit(&db, "view", "me", "strong weak tagged");
    db.flush().unwrap();
    let because = |item: &str| {
        let query = for_you("me").candidates([item]).explain();
        hits(&db, query).remove(0).because
    };
    assert_eq!(because("target"), ["strong", "weak"]);
    assert_eq!(because("alike"), ["tagged"]);
    assert!(because("unrelated").is_empty());
    assert!(hits(&db, for_you("me"))[0].because.is_empty());
    db.delete_item("strong").unwrap();
    assert_eq!(because("target"), ["weak"]);
    db.add_edge(Edge::hide("me", "weak")).unwrap();
    assert!(because("target").is_empty());
}

#[test]
fn impressions_without_a_response_give_a_fresh_page_and_then_wear_off() {
    let site = Site::new();
    let mut db = site.open();
    two_tastes(&site, &db);
    site.clock.advance(DAY);
    // Popularity is measured to the last event, which then stays where it is.
    send(&db, "impression", "a0", 1);
    let first = feed(&db, for_you(0));
    let score_of_best = |db: &Db| best_score(db, for_you(0).candidates([&first[0]]));
    let unshown = score_of_best(&db);
    visit(&db, "impression", 0, &first.join(" "));
    for round in 0..3 {
        assert!(feed(&db, for_you(0)).iter().all(|id| !first.contains(id)));
        db = site.restart(db, round);
        db.flush().unwrap();
    }

    let mut penalties = Vec::new();
    for pause in [DAY, 6 * DAY, 60 * DAY] {
        site.clock.advance(pause);
        penalties.push(unshown - score_of_best(&db));
    }
    assert!(penalties.is_sorted_by(|a, b| a > b), "{penalties:?}");
    assert!(penalties[0] > 0.1 && penalties[2] < 1e-3, "{penalties:?}");
    assert_eq!(feed(&db, for_you(0)), first);
    let unseen = feed(&db, for_you(0).unseen().limit(100));
    assert!(unseen.iter().all(|id| !first.contains(id)));
}

#[test]
fn a_custom_profile_mixes_the_learned_score_with_other_terms() {
    let site = Site::new();
    let db = site.open();
    let item = |id: &str| Item::new(id).field("margin", 500);
    db.put_items(["a1", "b1"].map(item)).unwrap();
    two_tastes(&site, &db);
    db.define(Schema::new().exploration(0.0)).unwrap();
    for (name, score) in [("same", "for_you()"), ("shop", "2 * for_you() + margin")] {
        db.define_profile(Profile::new(name, score)).unwrap();
    }
    visit(&db, "view", "me", "a1");
    db.flush().unwrap();
    let custom = |name: &str| Retrieve::profile(name).user("me").limit(100);
    assert_eq!(
        hits(&db, custom("same")),
        hits(&db, for_you("me").limit(100))
    );

    let best = hits(&db, custom("shop").explain()).remove(0);
    assert_eq!(best.id, "b1");
    let learned = best_score(&db, for_you("me").candidates(["b1"]));
    let terms: Vec<f64> = best.explanation.iter().map(|term| term.value).collect();
    assert_eq!(terms, [2.0 * learned, 500.0]);
    assert!(feed(&db, custom("shop").allow_repeats())[..2].contains(&"a1".to_owned()));

    let filter = Filter::parse("max(for_you(), 1) > 2").unwrap();
    let refused = db.retrieve(Retrieve::profile("top").filter(filter));
    assert_says(refused, "a filter cannot use for_you()");
}

#[test]
fn discoveries_are_the_same_whatever_the_size_of_pages_under_discounts() {
    let site = Site::new();
    let db = site.open();
    let item =
        |n: usize| Item::new(format!("{}{}", taste_of(n), n / 2)).creator(format!("c{}", n % 3));
    db.put_items((0..80).map(item)).unwrap();
    two_tastes(&site, &db);
    site.clock.advance(DAY);
    for user in 0..10 {
        let query = for_you(user).creator_discount(true);
        let first = db.retrieve(query.clone().limit(9)).unwrap();
        let second = hits(&db, query.clone().limit(1).cursor(first.cursor.unwrap()));
        assert_eq!(hits(&db, query)[9..], second);
    }
}

#[test]
fn a_rare_tag_brings_candidates_ahead_of_tags_that_nearly_everything_has() {
    let site = Site::new();
    let db = site.open();
    db.define(Schema::new().exploration(0.0)).unwrap();
    let common = |n: u32| Item::new(n).tags(["a", "b", "c", "d"]);
    db.put_items((0..3000).map(common)).unwrap();
    let rare = ["a", "b", "c", "d", "rare"];
    db.put_items(["had", "wanted"].map(|id| Item::new(id).tags(rare)))
        .unwrap();
    let faint = |n: u32| Signal::new("view", n).weight(0.001);
    db.signal_batch((0..3000).map(faint)).unwrap();
    visit(&db, "view", "me", "1 had");
    db.flush().unwrap();
    assert_eq!(feed(&db, for_you("me"))[0], "wanted");
}
