//! Writes, the schema and backups.

use crate::server::Server;
use crate::{Desk, contents, files};
use serde_json::{Value, json};

fn item(server: &Server, id: &str) -> Value {
    server.ok("items/get", json!({"item": id}))
}

fn count(server: &Server, id: &str, kind: &str) -> u64 {
    let numbers = server.ok("items/signals", json!({"item": id}));
    numbers["signals"][kind]["count"]["all"]
        .as_u64()
        .unwrap_or(0)
}

#[test]
fn an_array_is_read_as_import_reads_the_same_file() {
    let arrays = [
        (
            "items",
            json!([
                {"movieId": 7, "name": "Seven", "genres": "crime|drama", "releaseYear": 1995, "sold": true,
                 "size": {"width": 2.5}, "seen": "2020-01-02", "moods": ["dark"], "created_at": 800_000_000},
                {"movieId": "007", "name": "Bond", "description": "Shaken", "author": 12, "embedding": [0.1, 2],
                 "created_at": "1962-10-05", "ebb:archived": true, "releaseYear": null},
            ]),
        ),
        ("users", json!([{"user_id": "bo", "Home Region": "north"}])),
        (
            "edges",
            json!([{"follower": "bo", "type": "Follows", "followee": 12}]),
        ),
        (
            "events",
            json!([
                {"item_id": 7.0, "userId": "bo", "event_type": "LIKE", "timestamp": 1_700_000_000_123_u64},
                {"item_id": "007", "weight": 2.5, "timestamp": "2024-03-01 14:30:00+01:00"},
            ]),
        ),
    ];
    let desk = Desk::new();
    let server = desk.serve("");
    for (role, array) in &arrays {
        desk.file(role, array.to_string());
        server.ok(&role.replace("events", "signals"), array);
    }
    server.stop();
    desk.ok("import imported --items items --users users --edges edges --events events");
    let [served, imported] =
        ["db", "imported"].map(|name| contents(&ebbdb::Db::open(desk.path(name)).unwrap()));
    assert_eq!(served, imported);
    assert_eq!(served.len(), 6);
}

#[test]
fn one_bad_element_refuses_its_whole_batch_and_is_pointed_out() {
    let desk = Desk::new();
    let server = desk.serve("");
    let long = "x".repeat(513);
    for (route, good, bad, status, words) in [
        (
            "signals",
            json!({"item": 1}),
            json!({"item": 1, "kind": "lik"}),
            400,
            "did you mean",
        ),
        (
            "signals",
            json!({"item": 1}),
            json!({"user": 1}),
            400,
            "item is missing",
        ),
        (
            "signals",
            json!({"item": 1}),
            json!({"item": 1, "weight": -1}),
            400,
            "weight",
        ),
        (
            "signals",
            json!({"item": 1}),
            json!({"item": 1, "time": "2999-01-01"}),
            400,
            "ahead",
        ),
        (
            "signals",
            json!({"item": 1}),
            json!({"item": 1, "time": "3/4/2020"}),
            400,
            "write a time as",
        ),
        (
            "signals",
            json!({"item": 1}),
            json!({"item": long}),
            413,
            "512",
        ),
        (
            "signals",
            json!({"item": 1}),
            json!(7),
            400,
            "not a JSON object",
        ),
        (
            "items",
            json!({"id": 1, "size": 2}),
            json!({"id": 2, "size": "M"}),
            400,
            "\"size\"",
        ),
        (
            "items",
            json!({"id": 1, "vector": [1]}),
            json!({"id": 2, "vector": [1, 2]}),
            400,
            "vector",
        ),
        (
            "items",
            json!({"id": 1}),
            json!({"id": 2, "a b": 1, "aB": 2}),
            400,
            "same field",
        ),
        ("items/delete", json!(1), json!({"id": 1}), 400, "id alone"),
        (
            "edges",
            json!({"user": 1, "kind": "mute", "target": 1}),
            json!({"user": 1, "target": 1}),
            400,
            "follow",
        ),
        (
            "batch",
            json!({"user": {"id": 1}}),
            json!({"delete": 1, "archive": 1}),
            400,
            "one of these keys",
        ),
    ] {
        // The longer is read on another thread.
        for before in [1, 500] {
            let mut elements = vec![good.clone(); before];
            elements.extend([bad.clone(), good.clone()]);
            let reply = server.post(route, Value::from(elements));
            assert_eq!(reply.status, status, "{}", reply.body);
            let error = &reply.json()["error"];
            assert_eq!(error["index"], before, "{error}");
            assert!(
                error["message"].as_str().unwrap().contains(words),
                "{error}"
            );
        }
    }
    server
        .post("signals", r#"{"item":1}"#)
        .is_error(400, "invalid", "array");
    server
        .post("signals", r#"[{"item":1},"#)
        .is_error(400, "invalid", "not JSON");
    assert_eq!(server.applied("signals", "[]"), 0);

    let stats = server.get("/v1/stats").json();
    assert_eq!(
        [&stats["items"], &stats["users"], &stats["signals"]],
        [0, 0, 0]
    );
    assert_eq!(server.get("/v1/schema").json()["fields"], json!({}));
}

#[test]
fn signals_count_once_for_each_id_and_can_be_taken_back() {
    let desk = Desk::new();
    let server = desk.serve("");
    let like = json!([{"kind": "like", "item": "a", "user": "bo", "id": "r1"}]);
    assert_eq!(server.ok("signals", &like), json!({"applied": 1}));
    assert_eq!(server.applied("signals", &like), 0);
    assert_eq!(count(&server, "a", "like"), 1);
    assert_eq!(server.applied("retractions", &like), 1);
    assert_eq!(count(&server, "a", "like"), 0);

    let again = server.ok(
        "signals",
        json!([{"kind": "like", "item": "a", "user": "bo", "usr": 1}]),
    );
    assert_eq!(again, json!({"applied": 1, "ignored": ["usr"]}));
    assert_eq!(server.applied("retractions", &like), 0);
    assert_eq!(
        server.applied(
            "retractions",
            json!([{"kind": "Like", "item": "a", "user": "bo"}])
        ),
        1
    );
}

#[test]
fn a_new_field_has_the_type_of_its_json_and_an_update_changes_only_what_it_names() {
    let desk = Desk::new();
    let server = desk.serve("");
    let mug = json!({
        "id": "mug", "title": "Mug", "text": "Blue", "tags": ["a"], "vector": [1.0, 0.1],
        "zip": "12345", "open": "true", "due": "2024-03-01T10:00:00Z", "serial": u64::MAX, "price": 9.5,
    });
    server.ok("items", json!([mug]));
    assert_eq!(item(&server, "mug"), mug);
    let types = json!({"zip": "keyword", "open": "keyword", "due": "time", "serial": "number", "price": "number"});
    assert_eq!(server.get("/v1/schema").json()["fields"], types);

    let updates = json!([
        {"id": "mug", "price": 7.5, "text": null, "due": null, "serial": null, "vector": [2, 3], "creator": 5},
        {"id": "absent", "price": 1},
    ]);
    assert_eq!(server.applied("items/update", updates), 1);
    let updated = json!({
        "id": "mug", "title": "Mug", "creator": "5", "tags": ["a"], "vector": [2.0, 3.0],
        "zip": "12345", "open": "true", "price": 7.5,
    });
    assert_eq!(item(&server, "mug"), updated);
}

/// Each sort of change with its route, something to ask after it, and a part of the answer.
fn changes() -> Vec<(
    &'static str,
    &'static str,
    Value,
    &'static str,
    Value,
    &'static str,
)> {
    let like = json!({"kind": "like", "item": "a", "user": "visitor"});
    let hide = json!({"user": "bo", "kind": "hide", "target": "a"});
    let bo = || json!({"user": "bo"});
    let none = r#""items":[]"#;
    vec![
        (
            "item",
            "items",
            json!({"id": "a", "title": "A"}),
            "retrieve",
            bo(),
            r#""title":"A""#,
        ),
        (
            "update",
            "items/update",
            json!({"id": "a", "title": "B"}),
            "retrieve",
            bo(),
            r#""title":"B""#,
        ),
        (
            "archive",
            "items/archive",
            json!("a"),
            "items/get",
            json!({"item": "a"}),
            r#""ebb:archived":true"#,
        ),
        (
            "restore",
            "items/restore",
            json!("a"),
            "retrieve",
            bo(),
            r#""id":"a""#,
        ),
        ("edge", "edges", hide.clone(), "retrieve", bo(), none),
        (
            "remove_edge",
            "edges/remove",
            hide,
            "retrieve",
            bo(),
            r#""id":"a""#,
        ),
        (
            "user",
            "users",
            json!({"id": "bo", "age": 3}),
            "users/get",
            bo(),
            r#""age":3"#,
        ),
        (
            "signal",
            "signals",
            like.clone(),
            "retrieve",
            json!({"profile": "top"}),
            r#""score":1.0"#,
        ),
        (
            "retraction",
            "retractions",
            like.clone(),
            "retrieve",
            json!({"profile": "top"}),
            r#""score":0.0"#,
        ),
        ("signal", "signals", like, "history", bo(), r#""events":[]"#),
        (
            "merge",
            "users/merge",
            json!({"user": "visitor", "into": "bo"}),
            "history",
            bo(),
            r#""kind":"like""#,
        ),
        (
            "erase",
            "users/erase",
            json!({"user": "bo", "with_signals": true}),
            "retrieve",
            json!({"profile": "top"}),
            r#""score":0.0"#,
        ),
        ("delete", "items/delete", json!("a"), "retrieve", bo(), none),
    ]
}

#[test]
fn every_change_takes_effect_by_its_own_route_and_in_a_batch() {
    for is_batched in [false, true] {
        let desk = Desk::new();
        let server = desk.serve("");
        for (key, route, element, query, options, expected) in changes() {
            let applied = if is_batched {
                server.applied("batch", json!([{key: element}]))
            } else {
                server.applied(route, json!([element]))
            };
            assert_eq!(applied, 1, "{key}");
            let answer = server.post(query, options).body;
            assert!(answer.contains(expected), "{key}: {answer}");
        }
    }
}

#[test]
fn the_document_describes_every_change_that_a_batch_takes() {
    let desk = Desk::new();
    let server = desk.serve("");
    let document = server.get("/openapi.json").json();
    let described = document["components"]["schemas"]["Change"]["properties"]
        .as_object()
        .unwrap();
    let keys: Vec<&str> = described.keys().map(String::as_str).collect();
    server
        .post("batch", "[{}]")
        .is_error(400, "invalid", &format!("keys: {}", keys.join(", ")));
    let batch = changes()
        .into_iter()
        .map(|(key, _, element, ..)| json!({key: element}));
    assert_eq!(
        server.applied("batch", Value::from_iter(batch)),
        changes().len() as u64
    );
}

#[test]
fn an_erasure_is_answered_when_no_file_has_the_user() {
    let desk = Desk::new();
    let server = desk.serve("");
    let is_on_disk = || {
        let mut all = files(&desk.path("db")).into_iter().flat_map(std::fs::read);
        all.any(|bytes| bytes.windows(11).any(|it| it == b"secret-name"))
    };
    server.ok("signals", json!([{"item": "a", "user": "secret-name"}]));
    assert!(is_on_disk());
    assert_eq!(
        server.applied("users/erase", json!([{"user": "secret-name"}])),
        1
    );
    assert!(!is_on_disk());
    assert_eq!(count(&server, "a", "view"), 1);
}

#[test]
fn a_schema_goes_in_as_a_file_or_as_json_and_comes_back_whole() {
    let file = r#"
        signals.tip = { polarity = "negative", half_lives = ["2h"], durability = "eventual", once_per_user = true }
        fields = { brand = "keyword" }
        attributes = { region = "keyword" }
        cohorts = { north = 'region = "north"' }
        search = { language = "german", title_weight = 3, synonyms = [["lp", "record"]], fields = { brand = 2 } }
        vectors = { dimensions = 3, metric = "dot", storage = "f16" }
        for_you = { exploration = 0.25, frozen = true }
        [profiles.front]
        score = "count(tip)"
        candidates = "newest 50"
        filter = 'brand = "x"'
        pins = [7]
        max_per_creator = 2
        creator_discount = true
    "#;
    let [first, second] = [Desk::new(), Desk::new()];
    first
        .file("schema", file)
        .ok("import imported --schema schema");
    let server = first.serve("");
    server.ok("schema", file);
    let as_json = server.get("/v1/schema").body;
    server.stop();
    let server = second.serve("");
    server.ok("schema", as_json);
    server.stop();
    for desk in [&first, &second] {
        assert_eq!(desk.ok("schema db").out, first.ok("schema imported").out);
    }

    let server = second.serve("");
    // Even a kind that the library would not wait for.
    assert_eq!(server.applied("signals", r#"[{"kind":"tip","item":1}]"#), 1);
    server
        .post("schema", r#"{"profile":{}}"#)
        .is_error(400, "invalid", "unknown field");
    server
        .post("schema", r#"{"profiles":{"a":{"score":"count("}}}"#)
        .is_error(400, "syntax", "^");
    server.ok(
        "schema/remove",
        json!({"profile": "front", "cohort": "north"}),
    );
    let schema = server.get("/v1/schema").json();
    assert_eq!([&schema["profiles"], &schema["cohorts"]], [&json!({}); 2]);
}

#[test]
fn a_backup_goes_only_where_the_operator_has_said() {
    let desk = Desk::new();
    let server = desk.serve("");
    server
        .post("backup", "")
        .is_error(403, "forbidden", "--backups");
    server.stop();

    let server = desk.serve("--backups copies");
    server.ok("signals", r#"[{"item":"a"}]"#);
    server
        .post("backup", r#"{"path":"elsewhere"}"#)
        .is_error(400, "invalid", "no option");
    let name = server.ok("backup", "")["backup"]
        .as_str()
        .unwrap()
        .to_owned();
    assert_eq!(desk.ids(&format!("retrieve copies/{name}")), ["a"]);
}

#[test]
fn another_name_for_a_built_in_part_is_reported_in_a_put_and_refused_in_an_update() {
    let desk = Desk::new();
    let server = desk.serve("");
    let put = json!([{"itemId": "a", "name": "Kettle", "createdAt": "2020-01-01", "size": {"a": 1, "b": 2}, "sizes": 3}]);
    assert_eq!(
        server.ok("items", put),
        json!({"applied": 1, "read_as": {"name": "title"}})
    );
    for update in [
        json!([{"id": "a", "owner": "ops"}]),
        json!([{"id": "a", "name": null}]),
    ] {
        server
            .post("items/update", update)
            .is_error(400, "invalid", "define the field first");
    }

    server.ok("schema", json!({"fields": {"owner": "keyword"}}));
    let update =
        json!([{"id": "a", "owner": "ops", "createdAt": null, "size": null, "colour": null}]);
    assert_eq!(
        server.ok("items/update", update),
        json!({"applied": 1, "ignored": ["colour"]})
    );
    assert_eq!(
        item(&server, "a"),
        json!({"id": "a", "title": "Kettle", "owner": "ops", "sizes": 3.0})
    );

    for (route, body, words) in [
        ("signals", r#"[{"item":"a","time":0}]"#, "1970"),
        (
            "items",
            r#"[{"id":"a","title":"cut \ud83d"}]"#,
            "\"title\" has half",
        ),
        (
            "batch",
            r#"[{"delete":"a","delete":"b"}]"#,
            "one of these keys",
        ),
        (
            "retractions",
            r#"[{"itemId":"a","userId":"bo"}]"#,
            "kind is missing",
        ),
    ] {
        let reply = server.post(route, body);
        reply.is_error(400, "invalid", words);
        assert!(!reply.body.contains("--"), "{}", reply.body);
    }
}
