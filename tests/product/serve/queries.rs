//! Queries, statistics and the description of the API.

use crate::Desk;
use crate::server::Server;
use serde_json::{Value, json};

const AT: &str = "2024-03-02T00:00:00Z";

fn stocked(desk: &Desk) -> Server {
    let server = desk.serve("");
    let item = |n: u32| {
        json!({
            "id": n, "title": format!("Modal jazz {n}"), "text": "Live \u{202e} at the harbour",
            "creator": format!("c{}", n % 3), "tags": ["jazz", format!("t{}", n % 2)],
            "price": n, "created_at": 1_700_000_000 + n, "vector": [1, n],
        })
    };
    server.ok("items", Value::from_iter((1..20).map(item)));
    let signal = |n: u32| {
        let kind = ["view", "like", "skip"][n as usize % 3];
        json!({"item": 1 + n * n % 19, "user": n % 7, "kind": kind, "time": 1_709_200_000 + n * 600})
    };
    server.ok("signals", Value::from_iter((0..200).map(signal)));
    server.ok(
        "edges",
        json!([{"user": 1, "kind": "follow", "target": "c1"}]),
    );
    server.ok(
        "schema",
        json!({"profiles": {"mine": {"score": "param(w, 1) * price"}}}),
    );
    server.ok("flush", "");
    server
}

#[test]
fn every_query_answers_with_the_json_of_its_command() {
    let desk = Desk::new();
    let server = stocked(&desk);
    let cases = [
        ("retrieve", json!({}), "retrieve db"),
        (
            "retrieve",
            json!({"profile": "top", "window": "7d", "user": 1, "unseen": true, "limit": 3, "total": true}),
            "retrieve db --profile top --window 7d --user 1 --unseen --limit 3 --total",
        ),
        (
            "retrieve",
            json!({"half_life": "1h", "filter": "price>4", "exclude": [5, "6"], "fields": "price,tags", "cursor": null}),
            "retrieve db --half-life 1h --filter price>4 --exclude 5,6 --fields price,tags",
        ),
        (
            "retrieve",
            json!({"profile": "mine", "param": {"w": -2}, "max_per": {"creator": 2}, "window": "1h"}),
            "retrieve db --profile mine --param w=-2 --max-per creator=2 --window 1h",
        ),
        (
            "retrieve",
            json!({"formula": "count(like)", "facet": "tags", "facet_ranges": {"price": [0, 7.5]}}),
            "retrieve db --formula count(like) --facet tags --facet-ranges price=0,7.5",
        ),
        (
            "retrieve",
            json!({"item": 2, "limit": 5000}),
            "retrieve db --item 2 --limit 5000",
        ),
        (
            "retrieve",
            json!({"profile": "for_you", "user": "3", "allow_repeats": true, "seed": 4}),
            "retrieve db --profile for_you --user 3 --allow-repeats --seed 4",
        ),
        ("groups", json!({"field": "creator"}), "groups db creator"),
        (
            "search",
            json!({"text": "harbor", "highlight": true, "profile": "new", "max_per_creator": 1}),
            "search db harbor --highlight --profile new --max-per-creator 1",
        ),
        (
            "suggest",
            json!({"prefix": "mod", "limit": 2}),
            "suggest db mod --limit 2",
        ),
        (
            "items/signals",
            json!({"item": 2, "days": 3}),
            "signals db 2 --days 3",
        ),
    ];
    let mut expected = Vec::new();
    for (route, mut options, line) in cases {
        options["at"] = json!(AT);
        expected.push((
            format!("{line} --at {AT}"),
            server.post(route, options).body,
        ));
    }
    let history = server.post("history", json!({"user": 1, "kind": ["like"], "limit": 2}));
    expected.push((
        "history db --user 1 --kind like --limit 2".into(),
        history.body,
    ));
    expected.push((
        "followers db c1".into(),
        server.post("followers", json!({"creator": "c1"})).body,
    ));
    server.stop();

    for (line, answer) in expected {
        assert_eq!(answer, desk.ok(&format!("{line} --json")).out, "{line}");
        assert!(!answer.contains('\u{202e}'));
    }
}

#[test]
fn cursors_vectors_and_what_only_the_server_is_asked() {
    let desk = Desk::new();
    let server = stocked(&desk);
    let first = server.ok("retrieve", json!({"profile": "new", "limit": 17}));
    let rest = json!({"profile": "new", "cursor": first["cursor"]});
    assert_eq!(server.ids("retrieve", rest), ["2", "1"]);
    assert!(server.ids("retrieve", json!({"candidates": []})).is_empty());
    assert_eq!(server.ids("retrieve", "").len(), 10);

    let nearest = json!({"vector": [1, 1], "mode": "hybrid", "formula": "relevance", "limit": 1});
    let page = server.ok("search", nearest);
    assert_eq!(page["items"][0]["id"], "1");
    assert_eq!(page["ignored"], json!(["mode"]));

    let liked = json!({"user": 1, "kind": "like", "items": [2, "nothing"]});
    assert_eq!(server.ok("users/has_signals", liked)["ids"], json!(["2"]));
    let followed = json!({"user": 1, "kind": "follow"});
    assert_eq!(server.ok("users/edges", followed)["ids"], json!(["c1"]));
    assert_eq!(
        server.ok("users/sample", json!({"limit": 2}))["ids"],
        json!(["0", "1"])
    );
}

#[test]
fn a_bad_option_is_named_as_it_is_spelled_in_json() {
    let desk = Desk::new();
    let server = stocked(&desk);
    for (route, body, code, words) in [
        (
            "retrieve",
            r#"{"limt":3}"#,
            "invalid",
            "did you mean \"limit\"",
        ),
        (
            "retrieve",
            r#"{"limit":-1}"#,
            "invalid",
            "limit takes a whole number",
        ),
        (
            "retrieve",
            r#"{"user":1e30}"#,
            "invalid",
            "user takes a string",
        ),
        (
            "retrieve",
            r#"{"exclude":[{}]}"#,
            "invalid",
            "exclude takes an array",
        ),
        (
            "retrieve",
            r#"{"param":{"w":"x"}}"#,
            "invalid",
            "each value is a number",
        ),
        (
            "retrieve",
            r#"{"at":"03/04/2020"}"#,
            "invalid",
            "write a time as",
        ),
        (
            "retrieve",
            r#"{"with_signal":"like"}"#,
            "invalid",
            "unseen, with_signal and",
        ),
        (
            "retrieve",
            r#"{"profile":"trendng"}"#,
            "unknown",
            "did you mean \"trending\"",
        ),
        ("retrieve", r#"{"filter":"price >"}"#, "syntax", "^"),
        ("retrieve", r#"{"cursor":"x"}"#, "cursor", "first page"),
        (
            "retrieve",
            r#"{"users_from":"db/FORMAT"}"#,
            "invalid",
            "no option",
        ),
        (
            "search",
            r#"{"queries_from":"db/FORMAT"}"#,
            "invalid",
            "no option",
        ),
        ("retrieve", "[]", "invalid", "not a JSON object"),
        ("retrieve?limit=3", "{}", "invalid", "not in the URL"),
        ("search", "{}", "invalid", "give a text"),
        (
            "search",
            r#"{"text":"a","mode":"vector"}"#,
            "invalid",
            "needs a vector",
        ),
        ("history", "{}", "invalid", "user"),
        (
            "retrieve",
            r#"{"user":1,"unseen":true,"with_signal":"like"}"#,
            "invalid",
            "both",
        ),
    ] {
        let reply = server.post(route, body);
        reply.is_error(400, code, words);
        assert!(!reply.body.contains("--"), "{}", reply.body);
    }
    server
        .post("retrieve", r#"{"item":"x"}"#)
        .is_error(404, "not_found", "no item \"x\"");
    server
        .post("users/get", r#"{"user":"x"}"#)
        .is_error(404, "not_found", "no user");
    server
        .get("/v2")
        .is_error(404, "not_found", "/openapi.json");
    let wrong = server.get("/v1/retrieve");
    wrong.is_error(405, "wrong_method", "GET");
    assert!(wrong.head.contains("allow: post"));
}

#[test]
fn statistics_count_what_the_server_has_done() {
    let desk = Desk::new();
    let server = desk.serve("");
    server.ok("signals", r#"[{"item":1,"user":2}]"#);
    server.ok("retrieve", "{}");
    server.ok("retrieve", "{}");
    assert_eq!(server.post("retrieve", "{").status, 400);

    let stats = server.get("/v1/stats").json();
    assert_eq!(
        [&stats["items"], &stats["users"], &stats["signals"]],
        [1, 1, 1]
    );
    assert_eq!(stats["server"]["writes"]["count"], 1);
    assert_eq!(stats["server"]["queries"]["count"], 2);
    assert_eq!(stats["server"]["bad_requests"], 1);
    let metrics = server.get("/metrics");
    assert!(metrics.head.contains("content-type: text/plain"));
    for line in [
        "ebbdb_signals 1",
        "ebbdb_http_query_seconds_bucket{le=\"+Inf\"} 2",
    ] {
        assert!(
            metrics.body.lines().any(|it| it == line),
            "{}",
            metrics.body
        );
    }
    assert_eq!(server.get("/healthz").json(), json!({"status": "ok"}));
}

#[test]
fn the_demo_serves_its_sample_with_traffic_and_leaves_nothing_behind() {
    let desk = Desk::new();
    let server = Server::start(desk.command("demo --serve").env("TMPDIR", desk.path("")));
    let signals = || server.get("/v1/stats").json()["signals"].as_u64();
    let before = signals();
    assert_eq!(
        server
            .ids("retrieve", r#"{"profile":"following","user":"ana"}"#)
            .len(),
        10
    );
    assert!((0..100_000).any(|_| signals() > before));
    server.stop();
    assert_eq!(std::fs::read_dir(desk.path("")).unwrap().count(), 0);
}
