//! Many clients on one thread, each with a connection on loopback and one request in flight. HTTP
//! and Redis's protocol get the same code, so that neither pays for a heavier client.

use crate::support::Outcome;
use std::cell::Cell;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::{Duration, Instant};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::runtime::{Builder, Runtime};
use tokio::task::LocalSet;

/// What the server's `Retry-After` asks for.
const RETRY_AFTER: Duration = Duration::from_secs(1);

#[derive(Clone, Copy)]
pub(crate) enum Protocol {
    Http,
    Redis,
}

pub(crate) fn post(path: &str, body: &str) -> Vec<u8> {
    let length = body.len();
    format!(
        "POST {path} HTTP/1.1\r\nHost: localhost\r\nContent-Type: application/json\r\n\
         Content-Length: {length}\r\n\r\n{body}"
    )
    .into_bytes()
}

pub(crate) fn command(words: &[&str]) -> Vec<u8> {
    let mut bytes = Vec::new();
    crate::redis::encode(words, &mut bytes).expect("a vector takes every write");
    bytes
}

/// The first line of `bytes`, which then starts after it.
fn take_line<'b>(bytes: &mut &'b [u8]) -> Option<&'b [u8]> {
    let end = bytes.iter().position(|&byte| byte == b'\n')?;
    let (line, rest) = bytes.split_at(end + 1);
    *bytes = rest;
    Some(line.trim_ascii_end())
}

fn number(digits: &[u8]) -> Option<usize> {
    std::str::from_utf8(digits).ok()?.parse().ok()
}

impl Protocol {
    /// `Some` once `reply` has all arrived.
    fn whole(self, mut reply: &[u8]) -> Option<()> {
        match self {
            Self::Http => {
                let mut length = 0;
                loop {
                    let line = take_line(&mut reply)?;
                    if line.is_empty() {
                        return (reply.len() >= length).then_some(());
                    }
                    length = line
                        .strip_prefix(b"content-length: ")
                        .and_then(number)
                        .unwrap_or(length);
                }
            }
            Self::Redis => {
                let mut values = 1;
                while values > 0 {
                    values -= 1;
                    match take_line(&mut reply)? {
                        [b'*', count @ ..] => values += number(count)?,
                        [b'$', length @ ..] => reply = reply.get(number(length)? + 2..)?,
                        _ => {}
                    }
                }
                Some(())
            }
        }
    }

    fn is_success(self, reply: &[u8]) -> bool {
        match self {
            Self::Http => reply.starts_with(b"HTTP/1.1 200"),
            Self::Redis => !reply.starts_with(b"-"),
        }
    }
}

/// What the clients of one run did.
#[derive(Default)]
pub(crate) struct Run {
    /// The time that each request took.
    pub(crate) micros: Vec<f64>,
    pub(crate) seconds: f64,
    /// Answers with 429, after which the request was sent again.
    pub(crate) refusals: u64,
}

impl Run {
    pub(crate) fn rate(&self) -> f64 {
        self.micros.len() as f64 / self.seconds
    }

    pub(crate) fn add(&mut self, other: Self) {
        self.micros.extend(other.micros);
        self.seconds += other.seconds;
        self.refusals += other.refusals;
    }
}

pub(crate) struct Clients {
    runtime: Runtime,
    protocol: Protocol,
    address: SocketAddr,
}

impl Clients {
    pub(crate) fn new(protocol: Protocol, address: SocketAddr) -> Outcome<Self> {
        let runtime = Builder::new_current_thread().enable_all().build()?;
        Ok(Self {
            runtime,
            protocol,
            address,
        })
    }

    /// Has `count` clients share out the `requests`.
    pub(crate) fn send(&self, count: usize, requests: Vec<Vec<u8>>) -> Outcome<Run> {
        let requests: Rc<[Vec<u8>]> = requests.into();
        let next = Rc::new(Cell::new(0));
        LocalSet::new().block_on(&self.runtime, async {
            let mut tasks = Vec::new();
            let started = Instant::now();
            for _ in 0..count {
                let client = client(
                    self.protocol,
                    self.address,
                    Rc::clone(&requests),
                    Rc::clone(&next),
                );
                tasks.push(tokio::task::spawn_local(client));
            }
            let mut run = Run::default();
            for task in tasks {
                run.add(task.await??);
            }
            run.seconds = started.elapsed().as_secs_f64();
            Ok(run)
        })
    }
}

async fn client(
    protocol: Protocol,
    address: SocketAddr,
    requests: Rc<[Vec<u8>]>,
    next: Rc<Cell<usize>>,
) -> Outcome<Run> {
    let mut stream = TcpStream::connect(address).await?;
    stream.set_nodelay(true)?;
    let mut run = Run::default();
    let mut reply = Vec::with_capacity(1 << 16);
    while let Some(request) = requests.get(next.replace(next.get() + 1)) {
        let started = Instant::now();
        loop {
            stream.write_all(request).await?;
            reply.clear();
            while protocol.whole(&reply).is_none() {
                if stream.read_buf(&mut reply).await? == 0 {
                    return Err("the server closed the connection".into());
                }
            }
            if !reply.starts_with(b"HTTP/1.1 429") {
                break;
            }
            run.refusals += 1;
            tokio::time::sleep(RETRY_AFTER).await;
        }
        if !protocol.is_success(&reply) {
            return Err(String::from_utf8_lossy(&reply).into());
        }
        run.micros.push(started.elapsed().as_secs_f64() * 1e6);
    }
    Ok(run)
}
