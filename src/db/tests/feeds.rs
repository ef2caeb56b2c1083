//! Formulas, paging, diversity and hard filters, case by case.

use super::*;
use crate::query::{Forced, with_plan};
use std::collections::BTreeSet;

/// Items 0 to `count` − 1, where item n has a view of weight `count` − n, and the creator that
/// `creator` gives.
fn put_ranked_items(db: &Db, count: u32, creator: impl Fn(u32) -> String) {
    let item = |n: u32| {
        Item::new(n)
            .creator(creator(n))
            .title(format!("post {n}"))
            .tags(["all"])
            .created_at(START - n * MINUTE)
    };
    db.put_items((0..count).map(item)).unwrap();
    let view = |n: u32| Signal::new("view", n).weight(f64::from(count - n));
    db.signal_batch((0..count).map(view)).unwrap();
}

fn score_of(db: &Db, profile: &str, item: &str) -> f64 {
    best_score(db, Retrieve::profile(profile).candidates([item]))
}

/// Every page of `query`, with `between` run after each.
fn all_pages(db: &Db, query: &Retrieve, mut between: impl FnMut(&Page)) -> Vec<String> {
    let mut served = Vec::new();
    let mut page = db.retrieve(query.clone()).unwrap();
    loop {
        served.extend(page.items.iter().map(|hit| hit.id.to_string()));
        between(&page);
        let Some(cursor) = page.cursor else {
            return served;
        };
        page = db.retrieve(query.clone().cursor(cursor)).unwrap();
    }
}

fn numbers(range: std::ops::Range<u32>) -> Vec<String> {
    range.map(|n| n.to_string()).collect()
}

#[test]
fn the_formulas_give_their_reference_values() {
    let site = Site::new();
    let db = site.open();
    db.put_items([
        Item::new("hot").created_at(Timestamp::from_secs(1_262_304_000)),
        Item::new("split").created_at(START - 2 * HOUR),
    ])
    .unwrap();
    for (kind, item, count) in [
        ("like", "hot", 10),
        ("like", "one", 1),
        ("like", "split", 100),
        ("dislike", "split", 50),
    ] {
        send(&db, kind, item, count);
    }
    db.define_profile(Profile::new("gravity", "gravity(count(like))"))
        .unwrap();
    let expected = [
        ("hot", "hot", 2_851.577_711_1),
        ("best", "one", 0.378_448),
        ("best", "split", 0.615_769),
        ("controversial", "split", 12.247_449),
        ("controversial", "one", 0.0),
        ("gravity", "split", 8.246_924),
    ];
    for (profile, item, value) in expected {
        let score = score_of(&db, profile, item);
        assert!(
            (score - value).abs() < 1e-6,
            "{profile} of {item} is {score}"
        );
    }
    for curve in ["exp", "gauss", "linear"] {
        db.define_profile(Profile::new("curve", format!("{curve}_decay(2h)")))
            .unwrap();
        assert_close(score_of(&db, "curve", "split"), 0.5);
    }
}

#[test]
fn the_creator_discount_is_1_then_0_625_then_0_4375() {
    let site = Site::new();
    let db = site.open();
    db.put_items((0..3).map(|n| Item::new(n).creator("ana")))
        .unwrap();
    db.signal_batch((0..3).map(|n| Signal::new("view", n)))
        .unwrap();
    for profile in ["trending", "top"] {
        let page = db
            .retrieve(Retrieve::profile(profile).creator_discount(true))
            .unwrap();
        assert_eq!(
            page.items.iter().map(|hit| hit.score).collect::<Vec<_>>(),
            [1.0, 0.625, 0.4375]
        );
    }
}

#[test]
fn rising_prefers_a_burst_to_a_steady_giant_and_to_a_single_view() {
    let site = Site::new();
    let db = site.open();
    db.signal_batch(
        (0..30 * 24 * 60).map(|minute| Signal::new("view", "steady").at(START - minute * MINUTE)),
    )
    .unwrap();
    for (item, count) in [("burst", 30), ("single", 1)] {
        send(&db, "view", item, count);
    }
    assert_eq!(
        feed(&db, Retrieve::profile("trending").half_life(HOUR)),
        ["steady", "burst", "single"]
    );
    assert_eq!(
        feed(&db, Retrieve::profile("rising")),
        ["burst", "steady", "single"]
    );
}

#[test]
fn future_and_missing_dates_give_no_nan_and_undated_is_oldest() {
    let site = Site::new();
    let db = site.open();
    db.put_items([
        Item::new("undated"),
        Item::new("future").created_at(START + 3 * HOUR),
        Item::new("old").created_at(START - 999 * DAY),
    ])
    .unwrap();
    db.define_profile(Profile::new(
        "fresh",
        "gravity(1) + exp_decay(1d) + gauss_decay(1d) + linear_decay(1d)",
    ))
    .unwrap();
    for profile in ["new", "hot", "fresh", "trending"] {
        let page = db.retrieve(Retrieve::profile(profile)).unwrap();
        assert_eq!(
            ids(&page),
            ["future", "old", "undated"],
            "{profile}: {page:?}"
        );
        assert!(
            page.items.iter().all(|hit| hit.score.is_finite()),
            "{profile}: {page:?}"
        );
    }
}

#[test]
fn a_downvoted_item_recovers() {
    let site = Site::new();
    let db = site.open();
    db.put_items([Item::new("a"), Item::new("quiet")]).unwrap();
    send(&db, "dislike", "a", 2);
    for profile in ["trending", "top", "hot"] {
        assert_eq!(
            feed(&db, Retrieve::profile(profile)),
            ["quiet", "a"],
            "{profile}"
        );
    }
    send(&db, "like", "a", 10);
    for profile in ["trending", "top", "hot", "best"] {
        assert_eq!(
            feed(&db, Retrieve::profile(profile)),
            ["a", "quiet"],
            "{profile}"
        );
    }
}

#[test]
fn one_value_under_two_fields_or_cohorts_is_counted_apart() {
    let site = Site::new();
    let db = site.open();
    db.put_items([
        Item::new("a").field("from", "de"),
        Item::new("b").field("to", "de"),
    ])
    .unwrap();
    assert_eq!(
        feed(
            &db,
            Retrieve::profile("top").filter(Filter::field("to").is("de"))
        ),
        ["b"]
    );
    db.put_user(User::new("bo").attribute("country", "de"))
        .unwrap();
    db.put_user(User::new("cy").attribute("language", "de"))
        .unwrap();
    db.signal(Signal::new("like", "a").user("bo")).unwrap();
    for name in ["country", "language"] {
        db.define_cohort(name, Filter::field(name).is("de"))
            .unwrap();
    }
    db.signal(Signal::new("like", "b").user("cy")).unwrap();
    for (cohort, expected) in [
        ("country", [("a", 1.0), ("b", 0.0)]),
        ("language", [("b", 1.0), ("a", 0.0)]),
    ] {
        let page = db
            .retrieve(Retrieve::profile("trending").cohort(cohort))
            .unwrap();
        assert_eq!(
            page.items
                .iter()
                .map(|hit| (hit.id.as_str(), hit.score))
                .collect::<Vec<_>>(),
            expected
        );
    }
}

#[test]
fn reading_and_marking_seen_shows_each_item_once() {
    let site = Site::new();
    let db = site.open();
    put_ranked_items(&db, 30, |_| "ana".into());
    let mark = |user: &str, page: &Page| {
        db.signal_batch(
            page.items
                .iter()
                .map(|hit| Signal::new("view", &hit.id).user(user)),
        )
        .unwrap();
    };
    let query = |user: &str| Retrieve::profile("trending").user(user).unseen();
    assert_eq!(
        all_pages(&db, &query("bo"), |page| mark("bo", page)),
        numbers(0..30)
    );
    for first in [0, 10, 20, 30] {
        let page = db.retrieve(query("cy")).unwrap();
        assert_eq!(ids(&page), numbers(first..(first + 10).min(30)));
        mark("cy", &page);
    }
}

#[test]
fn boosts_between_pages_neither_repeat_nor_lose_items() {
    let site = Site::new();
    let db = site.open();
    put_ranked_items(&db, 50, |_| "ana".into());
    let mut boosted = [3, 47, 25, 12, 48, 0].into_iter();
    let mut served = all_pages(&db, &Retrieve::profile("trending"), |_| {
        for item in boosted.by_ref().take(2) {
            send(&db, "like", item, 500);
        }
    });
    assert_eq!(served[10], "47");
    served.sort_by_key(|id| id.parse::<u32>().unwrap());
    assert_eq!(served, numbers(0..50));
}

#[test]
fn five_pages_of_ten_are_one_page_of_fifty() {
    let site = Site::new();
    let db = site.open();
    put_ranked_items(&db, 900, |n| format!("creator-{}", n * n % 41));
    db.put_items((900..960).map(|n| Item::new(n).tags(["all", "fresh"])))
        .unwrap();
    db.signal_batch((0..40).map(|n| Signal::new("like", n * 7).user(n % 3)))
        .unwrap();
    db.flush().unwrap();
    for profile in ["trending", "new", "shuffle", "for_you", "related"] {
        let plain = Retrieve::profile(profile).user(1).item(7).seed(4);
        for query in [
            plain.clone(),
            plain.clone().max_per_creator(3),
            plain.clone().creator_discount(true),
            plain.mmr(0.4),
        ] {
            let paged = all_pages(
                &db,
                &query.clone().limit(10).filter(Filter::field("id").exists()),
                |_| (),
            );
            assert_eq!(paged[..50], feed(&db, query.clone().limit(50)), "{query:?}");
        }
    }
}

#[test]
fn an_exclude_list_leaves_a_full_page_and_changes_no_counter() {
    let site = Site::new();
    let db = site.open();
    put_ranked_items(&db, 20, |_| "ana".into());
    assert_eq!(
        feed(
            &db,
            Retrieve::profile("trending").exclude(["0", "1", "2", "unknown"])
        ),
        numbers(3..13)
    );
    assert_eq!(db.stats().signals, 20);
    assert_eq!(db.stats().items, 20);
    assert_eq!(feed(&db, Retrieve::profile("trending")), numbers(0..10));
}

#[test]
fn a_cap_still_fills_the_page_when_one_creator_owns_the_top() {
    let site = Site::new();
    let db = site.open();
    put_ranked_items(&db, 520, |n| format!("creator-{}", n.saturating_sub(499)));
    assert_eq!(
        feed(&db, Retrieve::profile("trending").max_per_creator(2)),
        [numbers(0..2), numbers(500..508)].concat()
    );
}

/// Whether item 0 is shown to "bo", for each profile, each sort of search, and suggestions.
fn appearances(db: &Db) -> Vec<bool> {
    let mut pages = Vec::new();
    for profile in crate::model::Registry::BUILT_IN_PROFILES
        .into_iter()
        .chain(["pinned"])
    {
        let query = Retrieve::profile(profile).user("bo").item(1);
        pages.push(db.retrieve(query).unwrap());
    }
    if cfg!(all(feature = "text", feature = "vector")) {
        for query in [
            Search::text("post"),
            Search::vector([1.0, 0.0]),
            Search::hybrid("post", [1.0, 0.0]),
        ] {
            pages.push(db.search(query.user("bo")).unwrap());
        }
    }
    let mut shown: Vec<bool> = pages.iter().map(|page| ids(page).contains(&"0")).collect();
    if cfg!(feature = "text") {
        let suggestions = db.suggest(Suggest::prefix("pos").user("bo")).unwrap();
        shown.push(suggestions.items.iter().any(|found| found.item == "0"));
    }
    shown
}

#[test]
fn what_is_hidden_archived_deleted_expired_or_blocked_is_gone_from_everything() {
    fn post(n: u32) -> Item {
        Item::new(n)
            .creator(format!("creator-{n}"))
            .title(format!("post {n}"))
            .tags(["all"])
            .vector([1.0, n as f32])
    }
    type Removal = fn(&Db) -> Result<bool>;
    let removals: [Removal; 5] = [
        |db| db.add_edge(Edge::hide("bo", 0)),
        |db| db.archive_item(0),
        |db| db.delete_item(0),
        |db| db.add_edge(Edge::block("bo", "creator-0")),
        |db| db.put_item(post(0).expires_at(START)).map(|()| true),
    ];
    for remove in removals {
        for load in [Load::Normal, Load::Critical] {
            let site = Site::new();
            let db = site.open();
            db.put_items((0..6).map(post)).unwrap();
            db.define_profile(Profile::new("pinned", "1").pins([0]))
                .unwrap();
            for n in 0..6 {
                let follow = Edge::follow("bo", format!("creator-{n}"));
                assert!(db.add_edge(follow).unwrap());
            }
            let likes = [0, 0, 1].map(|item| Signal::new("like", item).user("cy"));
            db.signal_batch(likes).unwrap();
            db.flush().unwrap();
            db.engine().set_load(load);
            let before = appearances(&db);
            assert!(!before.contains(&false), "{before:?}");

            // No flush: the search indexes have not heard of it.
            assert!(remove(&db).unwrap());
            let after = appearances(&db);
            assert!(!after.contains(&true), "{after:?}");
        }
    }
}

#[test]
fn logs_and_quotients_of_anything_are_finite() {
    let site = Site::new();
    let db = site.open();
    db.put_item(Item::new("a").field("big", 1e300)).unwrap();
    for (score, value) in [
        ("ln(count(like))", 1e-9_f64.ln()),
        ("log10(-1)", -9.0),
        ("1 / count(like)", 0.0),
        ("sqrt(-4)", 0.0),
        ("big * big ^ 9 - big * big", 0.0),
    ] {
        db.define_profile(Profile::new("odd", score)).unwrap();
        assert_close(best_score(&db, Retrieve::profile("odd")), value);
    }
}

#[test]
fn a_cursor_outlives_reopening_goes_ten_thousand_deep_and_refuses_strangers() {
    let site = Site::new();
    let db = site.open();
    put_ranked_items(&db, 10_005, |_| "ana".into());
    let query = Retrieve::profile("trending").limit(1000);
    let cursor = db
        .retrieve(query.clone().limit(10))
        .unwrap()
        .cursor
        .unwrap();
    let db = site.reopen(db);
    assert_eq!(
        feed(&db, query.clone().limit(5).cursor(&cursor)),
        numbers(10..15)
    );
    let mut partial: Vec<Partial> = Vec::new();
    assert_eq!(
        all_pages(&db, &query, |page| partial.extend(&page.partial)),
        numbers(0..10_000)
    );
    assert_eq!(partial, [Partial::DepthReached]);

    assert_says(
        db.retrieve(Retrieve::profile("top").cursor(&cursor)),
        "another query",
    );
    assert_says(
        db.retrieve(query.clone().user("bo").cursor(&cursor)),
        "another query",
    );
    let other = Site::new();
    assert_says(
        other.open().retrieve(query.clone().cursor(&cursor)),
        "another query or database",
    );
    for at in 0..cursor.len() {
        let other_letter = if &cursor[at..=at] == "Q" { "g" } else { "Q" };
        let changed = [&cursor[..at], other_letter, &cursor[at + 1..]].concat();
        for damaged in [&changed, &cursor[..at]] {
            assert_says(db.retrieve(query.clone().cursor(damaged)), "damaged");
        }
    }
}

#[test]
fn short_cursors_give_the_same_pages_until_they_expire() {
    let site = Site::new();
    let db = site.open();
    put_ranked_items(&db, 20_000, |_| "ana".into());
    let query = Retrieve::profile("shuffle").limit(250);
    let mut cursors = Vec::new();
    let pages = all_pages(&db, &query.clone().short_cursor(), |page| {
        cursors.extend(page.cursor.clone());
    });
    assert_eq!(pages, all_pages(&db, &query, |_| ()));
    assert!(cursors.iter().all(|cursor| cursor.len() <= 1000));

    let after = |db: &Db, page: usize| db.retrieve(query.clone().cursor(&cursors[page]));
    assert_eq!(ids(&after(&db, 38).unwrap()), pages[9750..]);
    assert_says(after(&db, 10), "expired");
    assert_says(
        db.retrieve(Retrieve::profile("top").cursor(&cursors[38])),
        "another query",
    );
    // The first is short enough to stand by itself.
    let db = site.reopen(db);
    assert_eq!(ids(&after(&db, 0).unwrap()), pages[250..500]);
    assert_says(after(&db, 38), "expired");
}

#[test]
fn a_shuffle_is_a_seeded_permutation_whatever_the_filter() {
    let site = Site::new();
    let db = site.open();
    put_ranked_items(&db, 700, |n| format!("creator-{}", n % 100));
    let shuffled = |seed| feed(&db, Retrieve::profile("shuffle").seed(seed).limit(1000));
    assert_eq!(shuffled(1), shuffled(1));
    assert!(shuffled(1)[..10] != shuffled(2)[..10]);
    assert_eq!(BTreeSet::from_iter(shuffled(1)).len(), 700);

    let number = |id: &str| id.parse::<u32>().unwrap();
    let mut of_one_creator = shuffled(1);
    of_one_creator.retain(|id| number(id) % 100 == 7);
    let filter = Filter::field("creator").is("creator-7");
    let filtered = Retrieve::profile("shuffle").seed(1).filter(filter);
    assert_eq!(feed(&db, filtered), of_one_creator);

    let first = |seed| feed(&db, Retrieve::profile("shuffle").seed(seed).limit(1)).remove(0);
    let low_firsts = (0..400).filter(|&seed| number(&first(seed)) < 350).count();
    assert!((160..240).contains(&low_firsts), "{low_firsts}");
}

#[test]
fn a_profile_from_a_schema_file_has_sources_pins_and_can_be_replaced() {
    let site = Site::new();
    let db = site.open();
    put_ranked_items(&db, 30, |n| format!("creator-{}", n % 3));
    db.add_edge(Edge::follow("bo", "creator-2")).unwrap();
    let define = |rest: &str| {
        let text = format!("[profiles.home]\nscore = '-decayed(view)'\n{rest}");
        db.define(Schema::from_toml(&text).unwrap()).unwrap();
    };
    let cases: [(&str, &[u32]); 6] = [
        ("", &[29, 28, 27, 26]),
        ("candidates = 'newest 3'", &[2, 1, 0]),
        (
            "candidates = 'trending 6'\nfilter = 'creator != \"creator-0\"'",
            &[8, 7, 5, 4],
        ),
        ("candidates = 'following'", &[29, 26, 23, 20]),
        ("pins = [5, 'gone', '29']", &[5, 29, 28, 27]),
        ("max_per_creator = 1", &[29, 28, 27]),
    ];
    for (rest, expected) in cases {
        define(rest);
        assert_eq!(
            feed(&db, Retrieve::profile("home").user("bo").limit(4)),
            expected.iter().map(u32::to_string).collect::<Vec<_>>(),
            "{rest}"
        );
        let schema = db.schema();
        let mut read_back = Schema::from_toml(&schema.to_toml()).unwrap();
        let place = |kind: &SignalKind| schema.signals.iter().position(|known| known == kind);
        read_back.signals.sort_by_key(place);
        assert_eq!(read_back, schema);
    }
    assert_eq!(
        feed(
            &db,
            Retrieve::profile("trending").candidates(["20", "unknown", "4", "20"])
        ),
        ["4", "20"]
    );
}

#[test]
fn explain_names_each_term() {
    let site = Site::new();
    let db = site.open();
    db.put_item(Item::new("a").field("price", 4)).unwrap();
    for (kind, count) in [("like", 3), ("skip", 1)] {
        send(&db, kind, "a", count);
    }
    db.define_profile(Profile::new("blend", "2 * decayed(like) - price / 8 + 1"))
        .unwrap();
    let terms = |profile| -> Vec<String> {
        let hit = hits(&db, Retrieve::profile(profile).explain()).remove(0);
        let describe = |term: &Contribution| format!("{} = {}", term.name, term.value);
        hit.explanation.iter().map(describe).collect()
    };
    assert_eq!(
        terms("blend"),
        ["2 * decayed(like) = 6", "- price / 8 = -0.5", "1 = 1"]
    );
    assert_eq!(terms("trending"), ["like = 3", "skip = -1"]);
}

#[test]
fn a_query_that_runs_out_of_time_returns_a_true_prefix_and_says_so() {
    let site = Site::hurried(Duration::from_millis(10));
    let db = site.open();
    put_ranked_items(&db, 5000, |n| format!("creator-{}", n.saturating_sub(4990)));
    let query = Retrieve::profile("trending").max_per_creator(2);
    let walk = Some(Forced::Walk(u64::MAX));
    let page = with_plan(walk, || db.retrieve(query.clone()).unwrap());
    assert_eq!(ids(&page), ["0", "1"]);
    assert_eq!(page.partial, [Partial::OutOfTime(Stage::Diversity)]);
    assert_eq!(page.finished_stages(), [Stage::Candidates]);
    let rest = db
        .retrieve(query.cursor(page.cursor.unwrap()).budget(MINUTE))
        .unwrap();
    assert!(rest.is_complete());
    assert_eq!(ids(&rest), numbers(4991..5000));
}

#[test]
fn a_top_ten_among_equal_scores_reads_few_of_them() {
    // A clock that has run out at once: the query may take only the steps between two looks at it.
    let site = Site::hurried(Duration::from_secs(1));
    let db = site.open();
    let id = |n: u32| format!("item-{n:05}");
    // Multiplying by a prime scatters the ids, so that they do not arrive in order.
    let scattered = (0..50_000).rev().map(|n| id(n * 7919 % 50_000));
    db.signal_batch(scattered.map(|id| Signal::new("view", id)))
        .unwrap();
    let first_ten: Vec<String> = (0..10).map(id).collect();
    for profile in ["trending", "top", "best"] {
        let page = db.retrieve(Retrieve::profile(profile)).unwrap();
        assert!(page.is_complete(), "{profile}: {page:?}");
        assert_eq!(ids(&page), first_ten, "{profile}: {page:?}");
    }
}
