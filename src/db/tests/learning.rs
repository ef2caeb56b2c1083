//! What `for_you` learns from logs that were made with a known habit in them.

use super::*;

/// Makes the feed go by its scores alone.
fn open(site: &Site) -> Db {
    let db = site.open();
    db.define(Schema::new().exploration(0.0)).unwrap();
    db
}

fn best_for(db: &Db, query: Retrieve) -> String {
    db.flush().unwrap();
    feed(db, query).remove(0)
}

/// Each of `users` watches four episodes in a row of a series of sixty, and is never seen again.
fn watch_series(site: &Site, db: &Db, users: std::ops::Range<u32>) {
    let mut rng = fastrand::Rng::with_seed(users.start.into());
    for user in users {
        site.clock.advance(MINUTE);
        let first = rng.u32(..60);
        let episodes = [0, 1, 2, 3].map(|later| ((first + later) % 60).to_string());
        visit(db, "view", user, &episodes.join(" "));
    }
}

#[test]
fn visitors_with_no_logins_teach_what_comes_next() {
    let site = Site::new();
    let db = open(&site);
    watch_series(&site, &db, 0..400);
    for episode in 1..59 {
        let user = format!("new{episode}");
        visit(&db, "view", &user, &episode.to_string());
        assert_eq!(best_for(&db, for_you(&user)), (episode + 1).to_string());
    }
    assert!(db.stats().examples > 1000);
}

#[test]
fn a_user_in_a_sitting_gets_more_of_the_same_and_one_who_returns_gets_the_news() {
    let site = Site::new();
    let db = open(&site);
    let mut rng = fastrand::Rng::with_seed(1);
    // Everyone starts their day with its news, and goes on to one topic at random.
    for day in 0..12 {
        site.clock.advance(DAY);
        for user in 0..40 {
            let topic = rng.u32(..100);
            let items = format!("news{day} {topic}a {topic}b {topic}c");
            visit(&db, "view", user, &items);
        }
    }
    visit(&db, "view", "me", "7a");
    assert_eq!(best_for(&db, for_you("me")), "7b");
    site.clock.advance(2 * HOUR);
    assert_eq!(best_for(&db, for_you("me")), "news11");
}

/// Whether a user's own favourite leads their feed, where `share` of all plays are of such a one.
fn favourite_leads(share: f64) -> bool {
    let site = Site::new();
    let db = open(&site);
    let mut rng = fastrand::Rng::with_seed(2);
    visit(&db, "view", "me", "mine mine mine");
    for _ in 0..30 {
        site.clock.advance(DAY);
        let play = |user: u32| {
            let song = if rng.f64() < share {
                1000 + user
            } else {
                rng.u32(..200)
            };
            Signal::new("view", song).user(user)
        };
        db.signal_batch((0..50).map(play)).unwrap();
    }
    db.flush().unwrap();
    let all = |query: Retrieve| feed(&db, query.limit(1000));
    assert!(!all(for_you("me")).contains(&"mine".to_owned()));
    assert_eq!(
        all(for_you("me").allow_repeats().unseen()),
        all(for_you("me"))
    );
    assert!(all(for_you("me").allow_repeats()).contains(&"mine".to_owned()));
    best_for(&db, for_you("me").allow_repeats()) == "mine"
}

#[test]
fn repeats_rank_high_only_where_people_repeat() {
    assert!(favourite_leads(0.6));
    assert!(!favourite_leads(0.0));
}

#[test]
fn the_kind_that_foretells_what_a_user_does_next_counts_for_more() {
    for (telling, idle) in [("share", "view"), ("view", "share")] {
        let site = Site::new();
        let db = open(&site);
        let mut rng = fastrand::Rng::with_seed(3);
        for user in 0..1200 {
            site.clock.advance(MINUTE);
            let topic = rng.u32(..20);
            let mut signals = [
                Signal::new(telling, format!("{topic}a")),
                Signal::new(idle, format!("{}a", rng.u32(..20))),
                Signal::new(telling, format!("{topic}b")),
            ];
            rng.shuffle(&mut signals[..2]);
            db.signal_batch(signals.map(|signal| signal.user(user)))
                .unwrap();
        }
        visit(&db, telling, "me", "1a");
        visit(&db, idle, "me", "2a");
        assert_eq!(best_for(&db, for_you("me").candidates(["1b", "2b"])), "1b");
        let strength = |kind: &str| weight(&db, &format!("kind.{kind}"));
        assert!(strength(telling) > strength(idle) + 0.5);
    }
}

/// The weight of popularity, where the popular items are those that are shown most, and the one
/// obscure item on each page is taken twice as often as any of those.
fn weight_of_popularity(logs_impressions: bool) -> f64 {
    let site = Site::new();
    let db = open(&site);
    let mut rng = fastrand::Rng::with_seed(4);
    for user in 0..600 {
        site.clock.advance(MINUTE);
        let obscure = format!("obscure{}", rng.u32(..40));
        if logs_impressions {
            visit(&db, "impression", user, &format!("a b c {obscure}"));
        }
        let taken = ["a", "b", "c", &obscure, &obscure][rng.usize(..5)];
        visit(&db, "view", user, taken);
    }
    db.flush().unwrap();
    let features = [
        "users",
        "trending_1h",
        "trending_24h",
        "trending_7d",
        "trending_30d",
    ];
    let features = features
        .into_iter()
        .chain(["trending_365d", "trending_for_novice"]);
    features
        .map(|name| weight(&db, &format!("newcomer.{name}")))
        .sum()
}

#[test]
fn items_that_were_shown_and_passed_over_are_the_rivals() {
    let [without, with] = [false, true].map(weight_of_popularity);
    assert!(without > 0.5 && with < 0.0, "{without} {with}");
}

#[test]
fn the_words_of_titles_steer_a_feed() {
    let site = Site::new();
    let db = open(&site);
    let titles = [
        ("1", "Red Lantern"),
        ("2", "Paper lantern"),
        ("3", "Blue Teapot"),
    ];
    db.put_items(titles.map(|(id, title)| Item::new(id).title(title)))
        .unwrap();
    visit(&db, "view", "me", "1");
    assert_eq!(best_for(&db, for_you("me")), "2");
    visit(&db, "dislike", "me", "1");
    assert_eq!(best_for(&db, for_you("me")), "3");
}

#[test]
fn crashes_checkpoints_and_eviction_change_nothing_that_is_learned() {
    let learned = |is_disturbed: bool| {
        let site = Site::new();
        let mut db = open(&site);
        for round in 0..4 {
            watch_series(&site, &db, 0..40 + 20 * round);
            for user in 0..20 {
                visit(&db, "impression", user, "5 6 7 8");
                visit(&db, "like", user, &(5 + (user + round) % 4).to_string());
            }
            db.retract("like", "5", 0).unwrap();
            if is_disturbed {
                db = site.restart(db, round as usize % 2);
                evict_all(&db);
            }
        }
        db.flush().unwrap();
        let feeds = (0..20).flat_map(|user| [for_you(user), for_you(user).allow_repeats()]);
        let pages: Vec<_> = feeds.map(|query| hits(&db, query.explain())).collect();
        (db.stats().weights, pages)
    };
    assert!(learned(true) == learned(false));
}

#[test]
fn an_erased_user_is_a_stranger_to_every_part_of_the_feed() {
    let site = Site::new();
    let mut db = open(&site);
    watch_series(&site, &db, 0..50);
    visit(&db, "view", "me", "1 2 2 2 3");
    visit(&db, "impression", "me", "4 5 6");
    db.erase_user("me").unwrap();
    db.put_user(User::new("me")).unwrap();
    for round in 0..3 {
        db.flush().unwrap();
        let page = |user: &str| hits(&db, for_you(user).allow_repeats().limit(60).explain());
        assert_eq!(page("me"), page("stranger"));
        db = site.restart(db, round);
    }
}
