//! Tokens, and what protects a server that has none.

use crate::Desk;
use crate::server::Server;

/// Each operation that the document lists, as its name and a request's line.
fn operations(server: &Server) -> Vec<(String, String)> {
    let document = server.get("/openapi.json").json();
    let mut operations = Vec::new();
    for (path, methods) in document["paths"].as_object().unwrap() {
        for (method, operation) in methods.as_object().unwrap() {
            let name = operation["operationId"].as_str().unwrap().to_owned();
            operations.push((name, format!("{} {path}", method.to_uppercase())));
        }
    }
    operations
}

#[test]
fn every_route_with_data_needs_a_token_and_the_second_can_only_read() {
    const READS: &str = "retrieve groups search suggest history followers get_item item_signals \
        get_user edge_targets has_signals sample_users get_schema stats metrics health";
    let desk = Desk::new();
    let mut command = desk.command("serve db --backups copies");
    let server = Server::start(
        command
            .env("EBB_TOKEN", "writer")
            .env("EBB_READ_TOKEN", "reader"),
    );
    let operations = operations(&server);
    assert!(operations.len() > 30);
    for (name, line) in operations {
        let send = |credentials: &str| {
            server.send(
                &line,
                &[&format!("Authorization: {credentials}"), "Host: db.example"],
                "",
            )
        };
        for wrong in [
            "",
            "Bearer",
            "Bearer write",
            "Bearer writers",
            "Basic writer",
            "writer",
        ] {
            let reply = send(wrong);
            assert_eq!(
                reply.status,
                if name == "health" { 200 } else { 401 },
                "{line}"
            );
            assert_eq!(
                reply.head.contains("www-authenticate: bearer"),
                name != "health"
            );
        }
        assert!([200, 400].contains(&send("bearer writer").status), "{line}");
        let is_read = READS.split(' ').any(|read| read == name);
        let allowed: &[u16] = if is_read { &[200, 400] } else { &[403] };
        assert!(allowed.contains(&send("Bearer reader").status), "{line}");
    }
    server
        .get("/v1/stats")
        .is_error(401, "unauthorized", "Bearer");
    assert_eq!(server.get("/").status, 200);
}

#[test]
fn with_no_token_no_other_sites_page_gets_an_answer() {
    let desk = Desk::new();
    let server = desk.serve("");
    let mut lines: Vec<String> = operations(&server)
        .into_iter()
        .map(|(_, line)| line)
        .collect();
    lines.extend(
        [
            "GET /",
            "GET /openapi.json",
            "GET /nothing",
            "OPTIONS /v1/signals",
        ]
        .map(String::from),
    );
    for line in lines {
        for header in ["Host: evil.example:7878", "Origin: https://evil.example"] {
            server
                .send(&line, &[header], r#"[{"item":1}]"#)
                .is_error(403, "forbidden", "");
        }
    }
    let status = |headers: &[&str]| server.send("GET /v1/stats", headers, "").status;
    for host in [
        "localhost.evil.example",
        "127.0.0.1.evil.example",
        "evil.example@localhost",
        "10.0.0.1",
        "",
    ] {
        assert_eq!(status(&[&format!("Host: {host}")]), 403, "{host}");
    }
    for origin in [
        "null",
        "http://localhost:3000",
        "http://localhost:7878.evil.example",
    ] {
        assert_eq!(
            status(&["Host: localhost:7878", &format!("Origin: {origin}")]),
            403,
            "{origin}"
        );
    }
    for host in ["localhost:7878", "LOCALHOST", "127.0.0.1:9", "[::1]:7878"] {
        assert_eq!(
            status(&[&format!("Host: {host}"), &format!("Origin: http://{host}")]),
            200,
            "{host}"
        );
    }
    assert_eq!(server.get("/v1/stats").json()["signals"], 0);
}

#[test]
fn an_unsafe_or_impossible_start_is_refused_before_a_database_is_made() {
    let desk = Desk::new();
    desk.fails("serve db --listen 0.0.0.0:0", 2, &["EBB_TOKEN"]);
    desk.fails("demo db --serve --listen 0.0.0.0:0", 2, &["EBB_TOKEN"]);
    desk.fails("serve db --listen 7878", 2, &["127.0.0.1:7878"]);
    let taken = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    desk.fails(
        &format!("serve db --listen {}", taken.local_addr().unwrap()),
        1,
        &["--listen"],
    );
    for variables in [
        &[("EBB_TOKEN", "")][..],
        &[("EBB_TOKEN", "two words")],
        &[("EBB_READ_TOKEN", "reader")],
        &[("EBB_TOKEN", "same"), ("EBB_READ_TOKEN", "same")],
    ] {
        let mut command = desk.command("serve db --listen 127.0.0.1:0");
        let output = command.envs(variables.iter().copied()).output().unwrap();
        assert_eq!(output.status.code(), Some(2), "{variables:?}");
    }
    assert!(!desk.path("db").exists());

    let server = Server::start(
        desk.command("serve db --listen 0.0.0.0:0")
            .env("EBB_TOKEN", "writer"),
    );
    assert_eq!(server.get("/v1/stats").status, 401);
}
