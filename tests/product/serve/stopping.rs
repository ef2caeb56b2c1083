//! What is left after the server is stopped or killed.

use crate::Desk;
use crate::server::{Reply, head};
use ebbdb::{Db, Window};
use std::io::{Read, Write};
use std::net::TcpStream;
use std::sync::mpsc::{Sender, channel};

const BATCH: u64 = 3;

/// Sends batches of views of `item` until the server goes. Returns how many were acknowledged.
fn write_until_cut_off(mut stream: TcpStream, item: usize, progress: &Sender<()>) -> u64 {
    let body =
        serde_json::json!(vec![serde_json::json!({"item": item}); BATCH as usize]).to_string();
    let request = head("POST /v1/signals", &[], body.len()) + &body;
    let mut acknowledged = 0;
    while stream.write_all(request.as_bytes()).is_ok()
        && let Some(reply) = Reply::read(&mut stream)
    {
        assert_eq!(reply.status, 200, "{}", reply.body);
        acknowledged += 1;
        progress.send(()).unwrap();
    }
    acknowledged
}

#[test]
fn a_kill_loses_no_answered_batch_and_a_termination_answers_every_one_that_it_keeps() {
    for is_killed in [true, false] {
        let desk = Desk::new();
        let mut server = desk.serve("");
        let (progress, answers) = channel();
        let spawn = |item| {
            let stream = server.connect();
            let progress = progress.clone();
            std::thread::spawn(move || write_until_cut_off(stream, item, &progress))
        };
        let writers: Vec<_> = (0..16).map(spawn).collect();
        drop(progress);
        assert_eq!(answers.iter().take(500).count(), 500);
        if is_killed {
            server.process.kill().unwrap();
        } else {
            server.terminate();
        }
        assert_eq!(server.wait().success(), !is_killed);

        let db = Db::open(desk.path("db")).unwrap();
        assert_eq!(db.stats().checkpoints > 0, !is_killed);
        for (item, writer) in writers.into_iter().enumerate() {
            let answered = writer.join().unwrap() * BATCH;
            let kept = db
                .signal_count(item.to_string(), "view", Window::AllTime)
                .unwrap();
            assert!(
                kept == answered || (is_killed && kept == answered + BATCH),
                "{kept} of {answered}"
            );
        }
    }
}

#[test]
fn a_termination_waits_for_a_request_that_has_begun_unless_it_is_repeated() {
    for is_repeated in [false, true] {
        let desk = Desk::new();
        let server = desk.serve("--client-timeout 10m");
        let body = r#"[{"item":"a"}]"#;
        let mut idle = server.connect();
        let mut sending = server.connect();
        let start = head("POST /v1/signals", &["Expect: 100-continue"], body.len());
        sending.write_all(start.as_bytes()).unwrap();
        assert_eq!(Reply::read(&mut sending).unwrap().status, 100);

        server.terminate();
        assert_eq!(idle.read(&mut [0]).unwrap(), 0);
        assert!(TcpStream::connect(&server.address).is_err());
        if is_repeated {
            server.terminate();
        } else {
            sending.write_all(body.as_bytes()).unwrap();
            assert_eq!(Reply::read(&mut sending).unwrap().status, 200);
        }
        assert_eq!(
            server.wait().code(),
            Some(if is_repeated { 130 } else { 0 })
        );
        assert_eq!(desk.json("stats db")["signals"], u64::from(!is_repeated));
    }
}

#[test]
fn under_nohup_it_outlasts_a_hangup_and_keeps_other_commands_out() {
    let desk = Desk::new();
    let mut command = std::process::Command::new("nohup");
    command
        .args([env!("CARGO_BIN_EXE_ebb"), "serve"])
        .arg(desk.path("db"));
    let server = crate::server::Server::start(command.env_remove("EBB_TOKEN"));
    server.signal(rustix::process::Signal::HUP);
    desk.fails("stats db", 1, &["already open", "ebb serve"]);
    assert_eq!(server.applied("signals", r#"[{"item":1}]"#), 1);
    server.stop();
}

#[test]
#[cfg(target_os = "linux")]
fn when_the_disk_is_full_writes_and_the_health_check_fail_and_queries_go_on() {
    use rustix::process::{Pid, Resource, Rlimit, prlimit};
    let desk = Desk::new();
    let mut command = std::process::Command::new("sh");
    command.args([
        "-c",
        r#"trap '' XFSZ; exec "$0" "$@""#,
        env!("CARGO_BIN_EXE_ebb"),
        "serve",
    ]);
    let server = crate::server::Server::start(command.arg(desk.path("db")).env_remove("EBB_TOKEN"));
    server.ok("signals", r#"[{"item":"kept"}]"#);
    let no_room = Rlimit {
        current: Some(0),
        maximum: Some(0),
    };
    prlimit(
        Some(Pid::from_child(&server.process)),
        Resource::Fsize,
        no_room,
    )
    .unwrap();

    for _ in 0..2 {
        server
            .post("signals", r#"[{"item":"lost"}]"#)
            .is_error(503, "unavailable", "too large");
    }
    server
        .get("/healthz")
        .is_error(503, "unavailable", "/v1/stats");
    assert!(server.get("/v1/stats").json()["failure"].is_string());
    assert_eq!(server.post("retrieve", "").status, 200);
    server.terminate();
    assert_eq!(server.wait().code(), Some(1));
    assert_eq!(desk.ids("retrieve db"), ["kept"]);
}
