//! Text, vector and hybrid search, and suggestions.

use super::*;
use crate::index::SearchIndex;
use crate::runtime::{Task, TaskOutcome};
use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::{AtomicBool, Ordering};

fn vector(seed: u32) -> Vec<f32> {
    let mut rng = fastrand::Rng::with_seed(crate::model::mix(seed.into()));
    (0..16).map(|_| rng.f32() - 0.5).collect()
}

fn scaled(vector: Vec<f32>, factor: f32) -> Vec<f32> {
    vector.iter().map(|component| component * factor).collect()
}

fn with_vectors(db: &Db, items: impl Iterator<Item = (u32, Vec<f32>)>) {
    db.put_items(items.map(|(id, vector)| {
        Item::new(id)
            .vector(vector)
            .title(format!("item {id} of many"))
    }))
    .unwrap();
    db.flush().unwrap();
    link(db);
}

/// Builds the graph, if there are enough vectors for one.
fn link(db: &Db) {
    while db.engine().perform(Task::Link) == TaskOutcome::More {}
}

fn methods(db: &Db, query: Search) -> Vec<&'static str> {
    db.search(query.explain()).unwrap().plan.unwrap().methods
}

fn delete(db: &Db, items: impl IntoIterator<Item = impl Into<Id>>) {
    let mut batch = Batch::new();
    for item in items {
        batch.delete_item(item);
    }
    db.write(&batch).unwrap();
}

/// A number that orders vectors as `metric` does, with the nearest to `query` highest.
fn nearness(metric: Metric, vector: &[f32], query: &[f32]) -> f32 {
    let dot = |a: &[f32], b: &[f32]| a.iter().zip(b).map(|(a, b)| a * b).sum::<f32>();
    match metric {
        Metric::Cosine => dot(vector, query) / dot(vector, vector).sqrt(),
        Metric::Dot => dot(vector, query),
        Metric::L2 => 2.0 * dot(vector, query) - dot(vector, vector),
    }
}

#[test]
fn text_is_stemmed_folded_and_matched_in_any_script() {
    let site = Site::new();
    let db = site.open();
    titled(
        &db,
        &[
            "Running late",
            "Café Société",
            "Straße",
            "東京の天気",
            "京都の東",
            "서울의 날씨",
            "Ｆｕｌｌ width",
            "Don't stop",
            "Привет мир",
            "हिन्दी गाने",
        ],
    );
    let cases = [
        ("runs ", "Running late"),
        ("CAFE ", "Café Société"),
        ("socie\u{301}te\u{301} ", "Café Société"),
        ("strasse ", "Straße"),
        ("東京", "東京の天気"),
        ("天", "東京の天気"),
        ("\"京都の\"", "京都の東"),
        ("서울", "서울의 날씨"),
        ("full ", "Ｆｕｌｌ width"),
        ("don’t", "Don't stop"),
        ("ПРИВЕТ", "Привет мир"),
        ("हिन्दी", "हिन्दी गाने"),
    ];
    for (text, title) in cases {
        assert_eq!(found(&db, Search::text(text)), [title], "{text}");
    }
    db.define(Schema::new().language("german")).unwrap();
    titled(&db, &["Die Häuser"]);
    assert_eq!(found(&db, Search::text("\"haus\"")), ["Die Häuser"]);
    assert!(found(&db, Search::text("\"runs\"")).is_empty());
}

#[test]
fn phrases_prefixes_and_typos_rank_below_or_instead_as_they_should() {
    let site = Site::new();
    let db = site.open();
    titled(
        &db,
        &[
            "modal jazz",
            "jazz modal",
            "modal logic",
            "car",
            "cart",
            "care",
            "state of the art",
            "art of the state",
            "photosynthesis",
            "room 101",
        ],
    );
    send(&db, "like", "cart", 1000);
    assert_eq!(found(&db, Search::text("\"modal jazz\"")), ["modal jazz"]);
    assert_eq!(
        found(&db, Search::text("“state of the art” jazz")),
        ["state of the art"]
    );
    assert_eq!(
        found(&db, Search::text("modal ja")),
        ["modal jazz", "jazz modal", "modal logic"]
    );
    assert_eq!(
        found(&db, Search::text("car"))[..3],
        ["car", "cart", "care"]
    );
    assert_eq!(found(&db, Search::text("care ")), ["care"]);
    for text in ["photosynthe", "fotosynthesis ", "photosyntehsis "] {
        assert_eq!(found(&db, Search::text(text)), ["photosynthesis"], "{text}");
    }
    assert!(found(&db, Search::text("102 ")).is_empty());
}

#[test]
fn any_string_is_a_query() {
    let site = Site::new();
    let db = site.open();
    assert!(found(&db, Search::text("before anything is indexed")).is_empty());
    titled(&db, &["jazz live", "東京"]);
    for text in [
        "jazz (live",
        "re: jazz",
        "don't jazz",
        "\"jazz",
        "jazz AND NOT",
        "title:jazz*",
        "\0jazz\u{202e}",
        &format!("{}jazz", "(".repeat(1000)),
        &"jazz ".repeat(100_000),
    ] {
        assert_eq!(found(&db, Search::text(text)), ["jazz live"]);
    }
    let mut rng = fastrand::Rng::with_seed(1);
    let pieces = [
        "\"",
        " ",
        "é",
        "東",
        "京",
        "jazz",
        "\u{301}",
        "İ",
        "ﬁ",
        "👩‍🔬",
        "a",
        "\\",
        "「",
        "ß",
    ];
    for _ in 0..2000 {
        let text: String = (0..rng.usize(..90))
            .map(|_| pieces[rng.usize(..pieces.len())])
            .collect();
        assert!(
            db.search(Search::text(&text).limit(rng.usize(..3))).is_ok(),
            "{text}"
        );
        assert!(db.suggest(Suggest::prefix(&text)).is_ok(), "{text}");
    }
}

#[test]
fn signals_reorder_near_equals_and_never_beat_relevance() {
    let site = Site::new();
    let db = site.open();
    db.put_items((0..3000).map(|n| Item::new(n).title("modal jazz").vector([1.0, 0.0])))
        .unwrap();
    db.put_item(Item::new("famous").title("modal logic").vector([0.3, 1.0]))
        .unwrap();
    send(&db, "like", "famous", 100_000);
    db.flush().unwrap();
    for item in ["1500", "77"] {
        send(&db, "like", item, 1 + usize::from(item == "77"));
        assert_eq!(found(&db, Search::text("modal jazz"))[0], item);
    }
    assert!(!found(&db, Search::hybrid("modal jazz", [1.0, 0.0])).contains(&"famous".to_owned()));
    let hit = db
        .search(Search::text("modal jazz").explain())
        .unwrap()
        .items
        .remove(0);
    let percents: Vec<_> = hit
        .explanation
        .iter()
        .map(|term| (term.name.as_str(), (term.value * 100.0).round()))
        .collect();
    assert_eq!(percents, [("relevance", 100.0), ("signals", 7.0)]);
    assert_eq!(
        found(&db, Search::text("modal").profile("top"))[0],
        "famous"
    );
}

#[test]
fn the_more_popular_of_two_equal_matches_wins_however_old_its_signals() {
    let site = Site::new();
    let db = site.open();
    let counts = [("unknown", 0), ("known", 100), ("famous", 1000)];
    for (item, count) in counts {
        db.put_item(Item::new(item).title("harbour")).unwrap();
        send(&db, "view", item, count);
    }
    db.put_item(Item::new("hated").title("harbour")).unwrap();
    send(&db, "dislike", "hated", 100);
    db.flush().unwrap();
    let years_later = Search::text("harbour").at(START + HOUR * 24 * 3650);
    let page = db.search(years_later).unwrap();
    let percents: Vec<_> = (page.items.iter())
        .map(|hit| (hit.id.as_str(), (hit.score * 100.0).round()))
        .collect();
    assert_eq!(
        percents,
        [
            ("famous", 116.0),
            ("known", 113.0),
            ("unknown", 100.0),
            ("hated", 87.0)
        ]
    );
}

#[test]
fn field_weights_facets_and_mutes() {
    let site = Site::new();
    let db = site.open();
    let items = [
        Item::new("title").title("jazz").text("a b"),
        Item::new("text").title("a").text("jazz b"),
        Item::new("tag").tags(["jazz", "x"]).text("a b c d"),
    ];
    db.put_items(items.map(|item| item.creator("ana").field("open", true)))
        .unwrap();
    db.add_edge(Edge::mute("bo", "ana")).unwrap();
    db.flush().unwrap();
    // A mute holds in feeds, and not in searches.
    assert_eq!(
        found(&db, Search::text("jazz").user("bo")),
        ["title", "tag", "text"]
    );
    assert!(feed(&db, Retrieve::profile("top").user("bo")).is_empty());

    let query = Search::text("jazz").limit(1).exclude(["text"]);
    let query = query.facet("tags").facet("open").facet("creator");
    let facets = db.search(query).unwrap().facets;
    let counts = facets.iter().flat_map(|facet| &facet.counts);
    let counts: Vec<_> = counts
        .map(|(value, count)| (value.as_str(), *count))
        .collect();
    assert_eq!(counts, [("jazz", 1), ("x", 1), ("true", 2), ("ana", 2)]);
    let mut most_facets = Search::text("jazz");
    for _ in 0..16 {
        most_facets = most_facets.facet("tags");
    }
    assert!(db.search(most_facets.clone()).is_ok());
    assert!(db.search(most_facets.facet("tags")).is_err());
    db.define(Schema::new().text_weights(1, 5, 0)).unwrap();
    db.flush().unwrap();
    assert_eq!(found(&db, Search::text("jazz")), ["text", "title"]);
}

#[test]
fn a_facets_count_is_the_size_of_the_result_when_filtered_on_that_value() {
    let site = Site::new();
    let db = site.open();
    let sized = |id: u32, title: &str, size: &str| Item::new(id).title(title).field("size", size);
    db.put_items((0..10).map(|id| sized(id, "linen tie", "L")))
        .unwrap();
    db.put_items([
        sized(10, "linen scarf", "S"),
        sized(11, "lined jug", "S"),
        sized(12, "liner soap", "M"),
    ])
    .unwrap();
    db.put_items(
        (20..320).map(|id| sized(id, "plain", ["S", "M", "L"][id as usize % 3]).vector(vector(id))),
    )
    .unwrap();
    db.flush().unwrap();
    let queries = [
        Search::text("linen"),
        Search::text("lined"),
        Search::text("\"linen\" scarf"),
        Search::text("linen").profile("new"),
        Search::text("lined").profile("top"),
        Search::vector(vector(1)),
        Search::hybrid("linen", vector(1)),
    ];
    for query in queries {
        let mut page = db.search(query.clone().facet("size")).unwrap();
        let counts = BTreeMap::from_iter(page.facets.remove(0).counts);
        for size in ["S", "M", "L"] {
            let counted = counts.get(size).copied().unwrap_or(0);
            let of_size = query.clone().filter(Filter::field("size").is(size));
            let filtered = found(&db, of_size.limit(1000));
            assert_eq!(counted, filtered.len() as u64, "{size} in {query:?}");
        }
    }
    assert_eq!(
        found(
            &db,
            Search::text("linen").filter(Filter::field("size").is("S"))
        ),
        ["10", "11"]
    );
    assert_eq!(
        found(
            &db,
            Search::text("lined").filter(Filter::field("size").is("S"))
        ),
        ["11", "10"]
    );
}

#[test]
fn every_metric_and_storage_finds_the_true_nearest() {
    let shapes = [
        (Metric::Cosine, VectorStorage::F16),
        (Metric::Cosine, VectorStorage::I8),
        (Metric::Dot, VectorStorage::F32),
        (Metric::L2, VectorStorage::F16),
    ];
    let site = Site::new();
    let db = site.open();
    with_vectors(&db, (0..600).map(|n| (n, vector(n))));
    for (metric, storage) in shapes {
        db.define(Schema::new().vector_metric(metric).vector_storage(storage))
            .unwrap();
        db.flush().unwrap();
        let mut right = 0;
        for seed in 1000..1020 {
            // Half of the queries come before the graph has been built.
            if seed == 1010 {
                link(&db);
            }
            let query = vector(seed);
            // Through the graph, and by a scan of the few that pass.
            let among = if seed % 2 == 0 { 600 } else { 50 };
            let nearness = |n: u32| nearness(metric, &vector(n), &query);
            let mut exact: Vec<u32> = (0..among).collect();
            exact.sort_by(|&a, &b| nearness(b).total_cmp(&nearness(a)));
            let filter = Filter::field("id").one_of(0..among);
            for id in found(&db, Search::vector(&query[..]).filter(filter)) {
                right += usize::from(exact[..10].contains(&id.parse().unwrap()));
            }
        }
        assert!(right >= 192, "{metric:?} {storage:?}: {right} of 200");
    }
    for (query, words) in [
        (vec![1.0], "1 dimensions"),
        (vec![f32::NAN; 16], "NaN"),
        (vec![0.0; 16], "zeros"),
    ] {
        assert_says(db.search(Search::vector(query)), words);
    }
}

#[test]
fn vectors_of_any_size_come_in_the_right_order() {
    // 50 are few enough to be scored one by one, and 300 are enough for the graph.
    let cases = [
        (Metric::Dot, VectorStorage::F16, 50),
        (Metric::Dot, VectorStorage::F32, 300),
        (Metric::L2, VectorStorage::F16, 300),
        (Metric::L2, VectorStorage::F32, 50),
    ];
    for (metric, storage, count) in cases {
        let answers = |size: f32| {
            let site = Site::new();
            let db = site.open();
            db.define(Schema::new().vector_metric(metric).vector_storage(storage))
                .unwrap();
            with_vectors(&db, (0..count).map(|n| (n, scaled(vector(n), size))));
            let db = site.reopen(db);
            (1000..1005)
                .map(|n| found(&db, Search::vector(scaled(vector(n), size)).limit(3)))
                .collect::<Vec<_>>()
        };
        let expected = answers(1.0);
        for exponent in [-15, -30, 12] {
            assert_eq!(
                answers(2_f32.powi(exponent)),
                expected,
                "{metric:?} {storage:?}, 2^{exponent}"
            );
        }
    }
}

#[test]
fn tiny_products_keep_their_order_beside_one_ordinary_vector() {
    let query = vector(1000);
    let nearest = |outlier: Option<Vec<f32>>| {
        let site = Site::new();
        let db = site.open();
        let schema = Schema::new().vector_metric(Metric::Dot);
        db.define(schema.vector_storage(VectorStorage::F32))
            .unwrap();
        let tiny = (1..400).map(|n| (n, scaled(vector(n), 1e-9)));
        with_vectors(&db, tiny.chain(outlier.map(|vector| (0, vector))));
        found(&db, Search::vector(&query[..]).limit(5))
    };
    let opposite = scaled(query.clone(), -1.0);
    assert_eq!(nearest(Some(opposite)), nearest(None));
}

#[test]
fn a_large_vector_can_follow_tiny_ones_and_be_asked_for_among_them() {
    let site = Site::new();
    let db = site.open();
    db.define(Schema::new().vector_metric(Metric::L2)).unwrap();
    with_vectors(&db, (1..300).map(|n| (n, vec![n as f32 * 1e-7, 1e-7])));
    assert_eq!(found(&db, Search::vector([4.0, 0.0]).limit(1)).len(), 1);
    assert_eq!(found(&db, Search::vector([6e-7, 1e-7]).limit(1)), ["6"]);
    with_vectors(&db, [(0, vec![60_000.0, 0.0])].into_iter());
    let page = db
        .search(Search::vector([50_000.0, 0.0]).limit(1000))
        .unwrap();
    assert!(page.is_complete());
    assert_eq!(page.items[0].id, "0");
    assert_eq!(page.items.len(), 300);
}

#[test]
fn distant_items_that_pass_are_found_and_deletes_leave_a_full_page() {
    let site = Site::new();
    let db = site.open();
    let is_far = |n: u32| n % 1000 == 5;
    let shifted = |n: u32| -> Vec<f32> {
        let shift = if is_far(n) { -9.0 } else { 0.7 };
        vector(n)
            .iter()
            .map(|component| component + shift)
            .collect()
    };
    let item = |n: u32| Item::new(n).vector(shifted(n)).field("far", is_far(n));
    db.put_items((0..10_000).map(item)).unwrap();
    db.flush().unwrap();
    link(&db);
    db.signal_batch((0..10).map(|n| Signal::new("save", n * 1000 + 5)))
        .unwrap();
    db.flush().unwrap();

    for filter in ["far", "count(save) > 0"] {
        let query = Search::vector(shifted(0)).filter(filter.parse().unwrap());
        assert_eq!(found(&db, query.limit(20)).len(), 10);
    }
    let nearest = found(&db, Search::vector(shifted(0)).limit(100));
    delete(&db, &nearest);
    for _ in 0..2 {
        let next_nearest = found(&db, Search::vector(shifted(0)));
        assert_eq!(next_nearest.len(), 10);
        assert!(next_nearest.iter().all(|id| !nearest.contains(id)));
        db.flush().unwrap();
    }
}

#[test]
fn after_churn_each_live_vector_finds_itself_before_and_after_the_rebuild() {
    let site = Site::new();
    let mut db = site.open();
    with_vectors(&db, (0..4000).map(|n| (n, vector(n))));
    delete(&db, 2000..4000);
    db.put_items((0..600).map(|n| Item::new(n).vector(vector(n + 9000))))
        .unwrap();
    db.flush().unwrap();
    let bloated = db.stats().memory.search;
    for _ in 0..2 {
        for n in 0..2000 {
            let current = vector(if n < 600 { n + 9000 } else { n });
            assert_eq!(
                found(&db, Search::vector(current).limit(1)),
                [n.to_string()]
            );
        }
        link(&db);
        assert!(db.stats().memory.search < bloated - 300_000);
        db = site.reopen(db);
    }
}

#[test]
fn a_second_graph_counts_toward_memory_and_gives_way_when_there_is_no_room() {
    let site = Site::new();
    let db = site.open();
    with_vectors(&db, (0..2000).map(|n| (n, vector(n))));
    delete(&db, 1000..2000);
    db.flush().unwrap();
    let vectors = &db.engine().indexes.vectors;
    let one_graph = vectors.bytes();
    for _ in 0..10 {
        db.engine().perform(Task::Link);
    }
    assert!(vectors.bytes() > one_graph + 100_000);
    vectors.shrink();
    db.engine().perform(Task::Link);
    assert!(vectors.bytes() < one_graph / 10);
    assert_eq!(
        db.search(Search::vector(vector(7))).unwrap().partial,
        [Partial::Indexing]
    );
    db.flush().unwrap();
    let page = db.search(Search::vector(vector(7))).unwrap();
    assert!(page.is_complete());
    assert_eq!(page.items[0].id, "7");
}

#[test]
fn vectors_are_found_before_during_and_after_their_linking_by_several_threads() {
    let site = Site::new();
    let db = site.open();
    let put = |db: &Db, items: std::ops::Range<u32>| {
        let item = |n: u32| Item::new(n).vector(vector(n)).field("share", n % 10);
        db.put_items(items.map(item)).unwrap();
        db.flush().unwrap();
    };
    let assert_found = |db: &Db, count: u32| {
        for n in (0..count).step_by(3) {
            assert_eq!(
                found(db, Search::vector(vector(n)).limit(1)),
                [n.to_string()]
            );
        }
    };
    let query = Search::vector(vector(1));
    put(&db, 0..150);
    link(&db);
    assert_eq!(methods(&db, query.clone()), ["vector_scan"]);

    put(&db, 150..1500);
    for _ in 0..10 {
        db.engine().perform(Task::Link);
    }
    assert_eq!(db.stats().unlinked_vectors, 1500 - 640);
    // A graph that is half built is saved as it is.
    let db = site.reopen(db);
    assert_eq!(methods(&db, query.clone()), ["vector_graph", "vector_scan"]);
    assert_found(&db, 1500);

    put(&db, 1500..3000);
    std::thread::scope(|scope| {
        for _ in 0..3 {
            scope.spawn(|| link(&db));
        }
        assert_found(&db, 3000);
    });
    assert_found(&db, 3000);
    assert_eq!(methods(&db, query.clone()), ["vector_graph"]);
    let below = |share: u32| query.clone().filter(Filter::field("share").below(share));
    assert_eq!(methods(&db, below(8)), ["vector_graph"]);
    assert_eq!(methods(&db, below(1)), ["vector_scan"]);
}

#[test]
fn a_scan_finds_the_nearest_under_any_filter_after_the_vectors_have_all_moved() {
    let site = Site::new();
    let db = site.open();
    for shift in [0.0, 30.0] {
        let shifted = |n: u32| -> Vec<f32> { vector(n).iter().map(|it| it + shift).collect() };
        db.define(
            Schema::new()
                .vector_metric(Metric::L2)
                .vector_storage(VectorStorage::F32),
        )
        .unwrap();
        let item = |n: u32| Item::new(n).vector(shifted(n)).field("share", n % 100);
        db.put_items((0..4000).map(item)).unwrap();
        db.flush().unwrap();
        for kept in [100, 30, 5, 1] {
            let mut right = 0;
            for seed in 5000..5010 {
                let nearness = |n: u32| nearness(Metric::L2, &vector(n), &vector(seed));
                let mut exact: Vec<u32> = (0..4000).filter(|n| n % 100 < kept).collect();
                exact.sort_by_cached_key(|&n| (-1e6 * nearness(n)) as i64);
                let filter = Filter::field("share").below(kept);
                for id in found(&db, Search::vector(shifted(seed)).filter(filter)) {
                    right += usize::from(exact[..10].contains(&id.parse().unwrap()));
                }
            }
            assert!(right >= 99, "keeping {kept}%: {right} of 100");
        }
    }
}

#[test]
fn a_scan_gives_no_item_twice_when_the_near_vectors_recur_with_a_period() {
    use crate::index::vector::VectorQuery;
    for period in [12, 97, 194] {
        let site = Site::new();
        let db = site.open();
        let near = |n: u32| -> Vec<f32> {
            let pairs = vector(0).into_iter().zip(vector(n));
            pairs.map(|(query, own)| query + 0.3 * own).collect()
        };
        let item = |n: u32| {
            Item::new(n).vector(if n.is_multiple_of(period) {
                near(n)
            } else {
                vector(n)
            })
        };
        db.put_items((0..4000).map(item)).unwrap();
        db.flush().unwrap();
        let query = VectorQuery {
            vector: &vector(0),
            count: 64,
            within: None,
            wanted: &|_| true,
            prefetch: &|_| {},
            out_of_time: &|| false,
        };
        let nearest = db.engine().indexes.vectors.nearest(&query).unwrap();
        let distinct: BTreeSet<_> = nearest.items.iter().map(|(item, _)| item).collect();
        assert_eq!(distinct.len(), 64, "with a period of {period}");
    }
}

#[test]
fn copies_of_a_vector_are_saved_once_and_count_toward_starting_the_graph() {
    let site = Site::new();
    let db = site.open();
    let long = |n: u32| vector(n % 3).repeat(64);
    with_vectors(&db, (0..150).map(|n| (n, long(n))));
    let db = site.reopen(db);
    let saved = std::fs::metadata(site.path().join("vectors.idx")).unwrap();
    assert!(saved.len() < 150 * 1024 / 4, "{} bytes", saved.len());
    let query = Search::vector(long(1)).limit(50);
    let is_copy = |id: &String| id.parse::<u32>().unwrap() % 3 == 1;
    let copies = |db: &Db| found(db, query.clone()).into_iter().filter(is_copy).count();
    assert_eq!(copies(&db), 50);

    with_vectors(&db, (150..600).map(|n| (n, long(n))));
    assert_eq!(methods(&db, query.clone()), ["vector_graph"]);
    assert_eq!(copies(&db), 50);
}

#[test]
fn copies_of_one_vector_hide_nothing() {
    let site = Site::new();
    let db = site.open();
    with_vectors(
        &db,
        (0..2000).map(|n| (n, vector(if n % 2 == 0 { 0 } else { n }))),
    );
    for n in (1..2000).step_by(2) {
        assert_eq!(
            found(&db, Search::vector(vector(n)).limit(1)),
            [n.to_string()]
        );
    }
    for id in found(&db, Search::vector(vector(0)).limit(1000)) {
        assert_eq!(id.parse::<u32>().unwrap() % 2, 0);
    }
}

#[test]
fn pages_of_a_search_agree_with_one_long_page_to_any_depth() {
    let site = Site::new();
    let db = site.open();
    with_vectors(&db, (0..2500).map(|n| (n, vector(n))));
    db.signal_batch((0..300).map(|n| Signal::new("like", n * n % 2500)))
        .unwrap();
    for query in [
        Search::text("many"),
        Search::vector(vector(1)),
        Search::hybrid("item 7", vector(1)),
        Search::vector(vector(1)).mmr(0.5),
    ] {
        let mut paged: Vec<String> = Vec::new();
        let mut cursor: Option<String> = None;
        for limit in [10; 10].into_iter().chain([1000; 3]) {
            let mut next = query.clone().limit(limit);
            if let Some(cursor) = cursor {
                next = next.cursor(cursor);
            }
            let page = db.search(next).unwrap();
            paged.extend(ids(&page).into_iter().map(String::from));
            cursor = page.cursor;
        }
        assert_eq!(
            paged[..300],
            found(&db, query.clone().limit(300)),
            "{query:?}"
        );
        assert!(cursor.is_none());
        assert_eq!(BTreeSet::from_iter(paged).len(), 2500);
    }
}

#[test]
fn a_cap_finds_the_weaker_matches_behind_any_number_of_one_creators() {
    let site = Site::new();
    let db = site.open();
    let of_giant = |n: u32| {
        let item = Item::new(n).creator("giant");
        item.title("shoe").vector([1.0, n as f32 * 1e-6])
    };
    let of_other = |n: u32| {
        let title = format!("shoe{}", " and more".repeat(n as usize));
        let item = Item::new(format!("other{n}")).creator(n);
        item.title(title).vector([1.0, n as f32])
    };
    db.put_items((0..17_000).map(of_giant)).unwrap();
    db.put_items((1..4).map(of_other)).unwrap();
    db.flush().unwrap();
    for query in [Search::text("shoe "), Search::vector([1.0, 0.0])] {
        let page = db.search(query.max_per_creator(1)).unwrap();
        assert!(page.is_complete() && page.cursor.is_none());
        assert_eq!(ids(&page)[1..], ["other1", "other2", "other3"]);
        assert!(page.items[1].score < page.items[0].score);
    }
}

#[test]
fn mmr_breaks_up_near_copies() {
    let site = Site::new();
    let db = site.open();
    let vectors = [
        vec![1.0, 0.3, 0.0],
        vec![1.0, 0.31, 0.0],
        vec![1.0, 0.0, 0.5],
    ];
    with_vectors(&db, (0..).zip(vectors));
    let query = Search::vector([1.0, 0.1, 0.1]);
    assert_eq!(found(&db, query.clone()), ["0", "1", "2"]);
    assert_eq!(found(&db, query.mmr(0.7)), ["0", "2", "1"]);
}

#[test]
fn thirty_two_threads_search_while_the_indexes_grow_by_themselves() {
    let mut site = Site::new();
    site.config.background = true;
    let db = site.open();
    let stop = AtomicBool::new(false);
    with_vectors(&db, (0..150).map(|n| (n, vector(n))));
    std::thread::scope(|scope| {
        for thread in 0..32 {
            let db = &db;
            let stop = &stop;
            scope.spawn(move || {
                while !stop.load(Ordering::Relaxed) {
                    assert_eq!(
                        found(db, Search::hybrid(format!("{thread} "), vector(thread)))[0],
                        thread.to_string()
                    );
                    std::thread::yield_now();
                }
            });
        }
        let item = |n: u32| Item::new(n).vector(vector(n)).title(format!("item {n}"));
        for first in (150..900).step_by(150) {
            db.put_items((first..first + 150).map(item)).unwrap();
        }
        while found(&db, Search::text("899 ")).is_empty() || db.stats().indexing_lag > 0 {}
        stop.store(true, Ordering::Relaxed);
    });
}

#[test]
fn an_index_that_is_behind_older_newer_or_missing_is_caught_up_or_rebuilt() {
    let site = Site::new();
    let snapshots = [0, 1].map(|n| site.dir.path().join(n.to_string()));
    let mut db = site.open();
    for (round, snapshot) in (0..).zip(&snapshots) {
        with_vectors(&db, [(round, vector(round))].into_iter());
        db.shutdown().unwrap();
        copy_dir(&site.path(), snapshot);
        db = site.open();
    }
    db.put_item(Item::new(2).title("item").vector(vector(2)))
        .unwrap();
    let all = |db: &Db| {
        db.flush().unwrap();
        [Search::text("item"), Search::vector(vector(0))].map(|query| found(db, query).len())
    };
    db = site.revive(db);
    assert!(db.search(Search::text("item")).unwrap().is_complete());
    assert_eq!(all(&db), [3, 3]);
    drop(db);
    let [older, newer] = &snapshots;
    for (data, indexes, items) in [
        (newer, Some(older), 2),
        (older, Some(newer), 1),
        (newer, None, 2),
    ] {
        copy_dir(data, &site.path());
        std::fs::remove_dir_all(site.path().join("text")).unwrap();
        std::fs::remove_file(site.path().join("vectors.idx")).unwrap();
        if let Some(from) = indexes {
            copy_dir(&from.join("text"), &site.path().join("text"));
            std::fs::copy(from.join("vectors.idx"), site.path().join("vectors.idx")).unwrap();
        }
        let db = site.open();
        let page = db.search(Search::text("item")).unwrap();
        assert_eq!(page.partial, [Partial::Indexing]);
        assert_eq!(all(&db), [items; 2]);
        assert!(
            db.search(Search::hybrid("item", vector(0)))
                .unwrap()
                .is_complete()
        );
    }
}

#[test]
fn suggestions_complete_titles_and_tags_by_live_signals() {
    let site = Site::new();
    let db = site.open();
    db.put_items((0..3000).map(|n| Item::new(n).title(format!("Filler number {n}"))))
        .unwrap();
    db.put_items([
        Item::new("a").title("Modal Jazz").tags(["jazz", "piano"]),
        Item::new("b").title("Jázmin tea").tags(["jazz"]),
        Item::new("c").title("東京の天気"),
    ])
    .unwrap();
    db.flush().unwrap();
    let suggested = |prefix: &str| suggestions(&db, Suggest::prefix(prefix).limit(3));
    send(&db, "like", "b", 1);
    assert_eq!(suggested("JA"), ["jazz", "Jázmin tea", "Modal Jazz"]);
    send(&db, "like", "a", 2);
    send(&db, "like", 2999, 1);
    assert_eq!(suggested("jaz"), ["jazz", "Modal Jazz", "Jázmin tea"]);
    assert_eq!(suggested("modal j"), ["Modal Jazz"]);
    assert_eq!(suggested("jazm"), ["Jázmin tea"]);
    assert_eq!(suggested("東京"), ["東京の天気"]);
    assert!(suggested("jaz ").is_empty());
    assert!(suggested("").is_empty());
    assert_eq!(suggested("f")[0], "Filler number 2999");
    assert_eq!(suggested("number 299")[0], "Filler number 2999");
}

#[test]
fn a_word_is_stemmed_with_its_accents_and_found_without_them() {
    let site = Site::new();
    let db = site.open();
    db.define(Schema::new().language("russian")).unwrap();
    titled(&db, &["новая книга", "новые дома", "старый дом"]);
    assert_eq!(
        found(&db, Search::text("\"новый\"")),
        ["новая книга", "новые дома"]
    );
    db.define(Schema::new().language("french")).unwrap();
    titled(&db, &["très fatiguée", "généralité"]);
    for (text, title) in [
        ("\"fatigué\"", "très fatiguée"),
        ("\"tres fatiguee\"", "très fatiguée"),
        ("\"generalite\"", "généralité"),
    ] {
        assert_eq!(found(&db, Search::text(text)), [title], "{text}");
    }
}

#[test]
fn the_very_words_in_a_title_beat_other_forms_of_them() {
    let site = Site::new();
    let db = site.open();
    let items = [
        Item::new("film").title("Star Wars: Episode IV, A New Hope"),
        Item::new("other").title("Starring Pancho").tags(["war"]),
    ];
    db.put_items(
        items
            .into_iter()
            .chain((0..20).map(|n| Item::new(n).title("some other long title"))),
    )
    .unwrap();
    db.flush().unwrap();
    assert_eq!(found(&db, Search::text("star wars")), ["film", "other"]);
}

#[test]
fn a_profile_without_relevance_ranks_every_match_that_has_all_the_words() {
    let site = Site::new();
    let db = site.open();
    let song = |n: u32| {
        Item::new(n)
            .title(if n < 699 {
                "love song"
            } else {
                "a song of love, at length"
            })
            .created_at(START - HOUR * (700 - n))
    };
    db.put_items((0..700).map(song).chain([
        Item::new("half").title("song"),
        Item::new("pin").title("rules"),
    ]))
    .unwrap();
    send(&db, "view", "half", 5);
    send(&db, "view", 698, 2);
    db.define_profile(Profile::new("pinned", "count(view)").pins(["pin"]))
        .unwrap();
    db.flush().unwrap();
    let by = |text: &str, profile: &str| found(&db, Search::text(text).profile(profile).limit(2));
    assert_eq!(by("love song", "new"), ["699", "698"]);
    assert_eq!(by("love son", "top"), ["698", "699"]);
    assert_eq!(by("rules song", "pinned"), ["half", "698"]);
    assert_eq!(by("love", "pinned"), ["698", "699"]);
}

#[test]
fn an_archived_expired_or_deleted_item_with_every_word_does_not_keep_the_others_out() {
    let removals: [fn(&Db); 3] = [
        |db| assert!(db.archive_item("modal jazz").unwrap()),
        |db| assert!(db.delete_item("modal jazz").unwrap()),
        |db| {
            let expired = Item::new("modal jazz")
                .title("modal jazz")
                .expires_at(START);
            db.put_item(expired).unwrap();
        },
    ];
    for remove in removals {
        let site = Site::new();
        let db = site.open();
        titled(&db, &["modal jazz", "jazz piano"]);
        let query = Search::text("modal jazz").profile("top");
        assert_eq!(found(&db, query.clone()), ["modal jazz"]);
        assert!(found(&db, query.clone().exclude(["modal jazz"])).is_empty());
        remove(&db);
        assert_eq!(found(&db, query.clone()), ["jazz piano"]);
        db.flush().unwrap();
        assert_eq!(found(&db, query), ["jazz piano"]);
    }
}

#[test]
fn one_popular_tag_hides_no_other_suggestion() {
    let site = Site::new();
    let db = site.open();
    db.put_items((0..700).map(|n| Item::new(n).tags(["jazz"]).created_at(START)))
        .unwrap();
    db.put_items(["jam", "japan", "jazz fusion"].map(|tag| Item::new(tag).tags([tag])))
        .unwrap();
    db.flush().unwrap();
    let texts = suggestions(&db, Suggest::prefix("ja"));
    assert_eq!(texts, ["jazz", "jam", "japan", "jazz fusion"]);
}

#[test]
fn a_vector_search_that_runs_out_of_time_says_so_and_keeps_its_filter() {
    let site = Site::hurried(Duration::from_millis(1));
    let db = site.open();
    with_vectors(&db, (0..3000).map(|n| (n, vector(n))));
    db.signal_batch((0..3000).step_by(10).map(|n| Signal::new("like", n)))
        .unwrap();
    let rare = Search::vector(vector(1)).filter(Filter::count("like", Window::AllTime).above(0));
    let page = db.search(rare.budget(Duration::from_millis(10))).unwrap();
    assert!(
        page.partial
            .contains(&Partial::OutOfTime(Stage::Candidates)),
        "{page:?}"
    );
    assert!(!page.items.is_empty(), "{page:?}");
    assert!(
        page.items.iter().all(|hit| hit.id.as_str().ends_with('0')),
        "{page:?}"
    );
}
