//! `ebb serve` as a replica.

use crate::server::Server;
use crate::servers::Servers;
use serde_json::json;
use std::process::Command;

fn command(servers: &Servers, name: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_ebb"));
    command.current_dir(&servers.dir).env_remove("EBB_TOKEN");
    command.args(["serve", name, "--query-budget", "60s"]);
    command
}

fn replica(servers: &Servers, name: &str) -> Server {
    Server::start(command(servers, name).args(["--nats", &servers.addresses()]))
}

#[test]
fn any_of_several_servers_takes_a_write_and_any_can_be_made_to_see_it() {
    let servers = Servers::start(1, "").unwrap();
    let pair = [replica(&servers, "first"), replica(&servers, "second")];
    let top = r#"{"profile":"top"}"#;
    for round in 0..20 {
        // The first of each pair is a retry of what the other server took.
        let signals =
            json!([{"item": "a", "id": round}, {"item": "a", "user": "bo", "id": round + 1}]);
        let written = pair[round % 2].ok("signals", signals);
        assert_eq!(written["applied"], if round == 0 { 2 } else { 1 });
        let position = format!("Ebb-Min-Position: {}", written["position"]);
        let page = pair[1 - round % 2].send("POST /v1/retrieve", &[&position], top);
        assert_eq!(page.json()["items"][0]["score"], round as f64 + 2.0);
    }
    pair[0]
        .post("signals", r#"[{"item":1},{"item":1,"kind":"tip"}]"#)
        .is_error(400, "unknown", "index 1");
    let defined = pair[0].ok("schema", r#"{"signals":{"tip":{}}}"#);
    let position = format!("Ebb-Min-Position: {}", defined["position"]);
    let tip = r#"[{"item":"b","kind":"tip","user":"bo"}]"#;
    assert_eq!(
        pair[1].send("POST /v1/signals", &[&position], tip).status,
        200
    );
    assert_eq!(
        pair[1].applied("users/erase", r#"[{"user":"bo","with_signals":true}]"#),
        1
    );

    // A new one has caught up by the time that it listens.
    let late = replica(&servers, "late");
    assert_eq!(late.ok("retrieve", top)["items"][0]["score"], 1.0);
    assert_eq!(late.applied("signals", r#"[{"item":"b","kind":"tip"}]"#), 1);
    assert_eq!(late.get("/v1/stats").json()["replica"]["lag"], 0);
    assert!(
        late.get("/metrics")
            .body
            .contains("ebbdb_replica_connected 1")
    );
    late.stop();

    let alone = Server::start(&mut command(&servers, "late"));
    assert_eq!(alone.ids("retrieve", top).len(), 2);
    alone
        .post("signals", r#"[{"item":1}]"#)
        .is_error(409, "replica", "--nats");
}

#[test]
fn a_replica_that_has_stopped_tells_the_load_balancer() {
    let servers = Servers::start(1, "").unwrap();
    let options = ["--nats", &servers.addresses(), "--stream", "feed"];
    let server = Server::start(command(&servers, "db").args(options));
    assert_eq!(server.get("/healthz").status, 200);
    crate::publish_junk(&servers);
    let waited = server.send("POST /v1/retrieve", &["Ebb-Min-Position: 1"], "");
    waited.is_error(503, "unavailable", "stopped at position 1");
    server
        .get("/healthz")
        .is_error(503, "unavailable", "/v1/stats");
    assert_eq!(server.post("retrieve", "").status, 200);
}
