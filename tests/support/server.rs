//! A running `ebb serve`, and just enough of HTTP to be a rude client of it.
#![allow(dead_code, reason = "each test binary uses a part")]

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::Duration;

/// Only so that a hang fails.
const PATIENCE: Duration = Duration::from_secs(120);

pub(crate) struct Server {
    pub(crate) process: Child,
    pub(crate) address: String,
}

#[derive(Debug)]
pub(crate) struct Reply {
    pub(crate) status: u16,
    /// The headers, in lower case.
    pub(crate) head: String,
    pub(crate) body: String,
}

impl Reply {
    /// `None` if the connection ends first.
    pub(crate) fn read(stream: &mut TcpStream) -> Option<Self> {
        let mut input = BufReader::new(stream);
        let mut head = String::new();
        while !head.ends_with("\r\n\r\n") {
            input.read_line(&mut head).ok().filter(|&read| read > 0)?;
        }
        let head = head.to_lowercase();
        let length = head
            .lines()
            .find_map(|line| line.strip_prefix("content-length: "));
        let mut body = vec![0; length.map_or(0, |length| length.parse().unwrap())];
        input.read_exact(&mut body).ok()?;
        Some(Self {
            status: head.split(' ').nth(1)?.parse().unwrap(),
            head,
            body: String::from_utf8(body).unwrap(),
        })
    }

    pub(crate) fn json(&self) -> Value {
        serde_json::from_str(&self.body).unwrap()
    }

    /// Checks that it is an error with this status and code, whose message has these words.
    #[track_caller]
    pub(crate) fn is_error(&self, status: u16, code: &str, words: &str) {
        assert_eq!(self.status, status, "{}", self.body);
        let error = &self.json()["error"];
        assert_eq!(error["code"], code, "{error}");
        assert!(
            error["message"].as_str().unwrap().contains(words),
            "{error}"
        );
    }
}

/// A request's line and headers. `line` is such as `GET /`, and any `Host` in `headers` is kept.
pub(crate) fn head(line: &str, headers: &[&str], length: usize) -> String {
    let mut head = format!("{line} HTTP/1.1\r\nContent-Length: {length}\r\n");
    if !headers.iter().any(|header| header.starts_with("Host")) {
        head += "Host: localhost\r\n";
    }
    for header in headers {
        head += &format!("{header}\r\n");
    }
    head + "\r\n"
}

impl Server {
    /// Runs a command that serves, on a free port unless it names an address.
    pub(crate) fn start(command: &mut Command) -> Self {
        if !command.get_args().any(|argument| argument == "--listen") {
            command.args(["--listen", "127.0.0.1:0"]);
        }
        let mut process = command
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap();
        let mut line = String::new();
        BufReader::new(process.stdout.as_mut().unwrap())
            .read_line(&mut line)
            .unwrap();
        let Ok(ready) = serde_json::from_str::<Value>(&line) else {
            panic!("{:?}", process.wait_with_output());
        };
        let address = ready["listening"]
            .as_str()
            .unwrap()
            .replace("0.0.0.0", "127.0.0.1");
        Self { process, address }
    }

    pub(crate) fn connect(&self) -> TcpStream {
        let stream = TcpStream::connect(&self.address).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream
    }

    pub(crate) fn send(&self, line: &str, headers: &[&str], body: &str) -> Reply {
        let mut stream = self.connect();
        let request = head(line, headers, body.len()) + body;
        stream.write_all(request.as_bytes()).unwrap();
        Reply::read(&mut stream).unwrap()
    }

    pub(crate) fn get(&self, path: &str) -> Reply {
        self.send(&format!("GET {path}"), &[], "")
    }

    /// `route` is what follows `/v1/`.
    pub(crate) fn post(&self, route: &str, body: impl ToString) -> Reply {
        self.send(&format!("POST /v1/{route}"), &[], &body.to_string())
    }

    #[track_caller]
    pub(crate) fn ok(&self, route: &str, body: impl ToString) -> Value {
        let reply = self.post(route, body);
        assert_eq!(reply.status, 200, "{route}: {}", reply.body);
        reply.json()
    }

    #[track_caller]
    pub(crate) fn applied(&self, route: &str, body: impl ToString) -> u64 {
        self.ok(route, body)["applied"].as_u64().unwrap()
    }

    #[track_caller]
    pub(crate) fn ids(&self, route: &str, body: impl ToString) -> Vec<String> {
        let page = self.ok(route, body);
        let hits = page["items"].as_array().unwrap().iter();
        hits.map(|hit| hit["id"].as_str().unwrap().to_owned())
            .collect()
    }

    pub(crate) fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.process), signal).unwrap();
    }

    pub(crate) fn terminate(&self) {
        self.signal(Signal::TERM);
    }

    pub(crate) fn wait(mut self) -> ExitStatus {
        self.process.wait().unwrap()
    }

    #[track_caller]
    pub(crate) fn stop(self) {
        self.terminate();
        assert_eq!(self.wait().code(), Some(0));
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _already_gone = self.process.kill().and_then(|()| self.process.wait());
    }
}
