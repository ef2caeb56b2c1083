//! Too much, too many and too slow.

use crate::Desk;
use crate::server::{Reply, Server, head};
use serde_json::json;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::{Duration, Instant};

const MIB: usize = 1 << 20;

/// Asks again until the answer comes, since the server takes a moment to notice what clients do.
#[track_caller]
fn eventually(mut is_so: impl FnMut() -> bool) {
    let started = Instant::now();
    while !is_so() {
        assert!(started.elapsed() < Duration::from_secs(120));
        std::thread::sleep(Duration::from_millis(10));
    }
}

fn begin(server: &Server, start: &str) -> TcpStream {
    let mut stream = server.connect();
    stream.write_all(start.as_bytes()).unwrap();
    stream
}

#[test]
fn a_request_past_a_limit_hears_why_even_if_it_is_still_being_sent() {
    let desk = Desk::new();
    let server = desk.serve("");
    let padded = |json: &str, size: usize| json.to_owned() + &" ".repeat(size - json.len());
    assert_eq!(
        server.applied("signals", padded(r#"[{"item":1}]"#, 32 * MIB)),
        1
    );
    server
        .post("signals", padded("[]", 32 * MIB + 1))
        .is_error(413, "too_large", "32 MiB");
    server
        .post("retrieve", padded("{}", 4 * MIB + 1))
        .is_error(413, "too_large", "4 MiB");

    let chunk = format!("{MIB:x}\r\n{}\r\n", " ".repeat(MIB));
    let start =
        "POST /v1/retrieve HTTP/1.1\r\nHost: localhost\r\nTransfer-Encoding: chunked\r\n\r\n";
    let mut endless = begin(&server, &(start.to_owned() + &chunk.repeat(5)));
    Reply::read(&mut endless)
        .unwrap()
        .is_error(413, "too_large", "4 MiB");

    server
        .post("items/delete", json!(vec![1; 100_001]))
        .is_error(413, "too_large", "100000");
    let header = format!("X: {}", "x".repeat(17 << 10));
    assert_eq!(server.send("GET /healthz", &[&header], "").status, 431);

    let nested = |depth: usize| "[".repeat(depth) + &"]".repeat(depth);
    let item = |depth: usize| format!(r#"[{{"id":"[[\"[[","a":{}}}]"#, nested(depth - 2));
    assert_eq!(server.applied("items", item(16)), 1);
    server
        .post("items", item(17))
        .is_error(400, "invalid", "nested");
    for route in ["signals", "retrieve", "schema", "users/erase"] {
        server
            .post(route, format!(r#"{{"a":{}}}"#, nested(100_000)))
            .is_error(400, "invalid", "nested");
    }
    assert_eq!(
        server
            .post("schema", format!("a = {}", nested(100_000)))
            .status,
        400
    );
}

#[test]
fn a_body_that_finds_the_memory_full_gets_a_429_and_the_room_comes_back() {
    let desk = Desk::new();
    let server = desk.serve("--client-timeout 10m");
    let all_but_a_byte = head("POST /v1/signals", &[], 32 * MIB) + &" ".repeat(32 * MIB - 1);
    let hogs: Vec<TcpStream> = (0..9).map(|_| begin(&server, &all_but_a_byte)).collect();
    let has_reply = |hog: &&TcpStream| {
        hog.set_nonblocking(true).unwrap();
        hog.peek(&mut [0]).is_ok()
    };
    eventually(|| hogs.iter().any(|hog| has_reply(&hog)));
    let mut refused = hogs.iter().find(has_reply).unwrap().try_clone().unwrap();
    refused.set_nonblocking(false).unwrap();
    let reply = Reply::read(&mut refused).unwrap();
    reply.is_error(429, "overloaded", "nothing was done");
    assert!(reply.head.contains("retry-after: 1"));
    assert_eq!(server.get("/healthz").status, 200);

    drop((hogs, refused));
    let large = "[]".to_owned() + &" ".repeat(31 * MIB);
    eventually(|| server.post("signals", &large).status == 200);
}

#[test]
fn a_client_past_the_limit_on_connections_gets_a_429() {
    let desk = Desk::new();
    let server = desk.serve("--max-connections 2 --client-timeout 10m");
    let mut admitted = [server.connect(), server.connect()];
    assert_eq!(server.get("/healthz").status, 200);
    let refused = server.get("/v1/stats");
    refused.is_error(429, "overloaded", "connections");
    assert!(refused.head.contains("retry-after: 1"));

    for _ in 0..2 {
        admitted[1]
            .write_all(head("GET /healthz", &[], 0).as_bytes())
            .unwrap();
        assert_eq!(Reply::read(&mut admitted[1]).unwrap().status, 200);
    }
    drop(admitted);
    eventually(|| server.get("/v1/stats").status == 200);
}

#[test]
fn a_client_that_stalls_is_dropped_and_holds_up_no_other() {
    let desk = Desk::new();
    let item = |id| json!({"id": id, "text": "words ".repeat(MIB / 6)}).to_string() + "\n";
    desk.file("items", (0..20).map(item).collect::<String>())
        .ok("import db --items items");
    let server = desk.serve("--client-timeout 1s");

    let idle = server.connect();
    let in_head = begin(&server, "POST /v1/signals HTTP/1.1\r\nHo");
    let mut in_body = begin(
        &server,
        &(head("POST /v1/signals", &[], 100) + r#"[{"item":1}]"#),
    );
    let query = r#"{"limit":20,"fields":["text"]}"#;
    let mut deaf = begin(
        &server,
        &(head("POST /v1/retrieve", &[], query.len()) + query),
    );

    Reply::read(&mut in_body)
        .unwrap()
        .is_error(408, "too_slow", "1s");
    for mut stream in [idle, in_head] {
        stream.read_to_end(&mut Vec::new()).unwrap();
    }
    eventually(|| {
        let stats = server.get("/v1/stats").json();
        stats["server"]["queries"]["count"] == 1 && stats["server"]["connections"] == 1
    });
    assert!(Reply::read(&mut deaf).is_none());
    assert_eq!(server.get("/v1/stats").json()["signals"], 0);
}

#[test]
fn a_small_body_cannot_ask_for_much_work() {
    let desk = Desk::new();
    let server = desk.serve("");
    let object = |prefix: &str, keys: usize| {
        serde_json::Value::from_iter((0..keys).map(|n| (format!("{prefix}{n}"), 1)))
    };
    let long_key = "k".repeat(200_000);
    let answer = server.ok("signals", json!([{"item": 1, &long_key: object("", 2000)}]));
    assert_eq!(answer["ignored"], json!([long_key[..128]]));

    let keyed_by_id = (0..600).map(|n| {
        let mut item = object(&format!("f{n}_"), 100);
        item["id"] = json!(n);
        item
    });
    for (route, body, words) in [
        (
            "items",
            keyed_by_id.collect(),
            "at index 10: there would be over 1024 fields",
        ),
        (
            "items",
            json!([{"id": 1, "note": "x".repeat(4097)}]),
            "\"note\" is over",
        ),
        (
            "items",
            json!([{"id": 1, "tags": vec![1; 250_000]}, {"id": 2}]),
            "250000 values",
        ),
        (
            "items",
            json!([{"id": 1, "tags": "a|".repeat(4 * MIB)}]),
            "8 MiB",
        ),
        (
            "retrieve",
            json!({"max_per": object("", 1025)}),
            "max_per has over",
        ),
        ("retrieve", json!({"item": vec![1; 1025]}), "item has over"),
        (
            "retrieve",
            json!({"exclude": ",".repeat(MIB)}),
            "exclude has over",
        ),
    ] {
        server.post(route, body).is_error(413, "too_large", words);
    }
    server.ok(
        "retrieve",
        json!({"exclude": vec![2; 100_000], "candidates": vec![1; 100_000]}),
    );
}
