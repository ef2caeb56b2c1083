//! A Redis server of our own, and just enough of its protocol.

use crate::support::{Event, Outcome};
use crate::workload::{Forward, PeerPage};
use std::collections::HashMap;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpListener};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

pub(crate) struct Server {
    process: Child,
    socket: PathBuf,
    /// It listens on loopback too.
    #[cfg_attr(not(feature = "serve"), expect(dead_code))]
    pub(crate) address: SocketAddr,
    /// Short, as a socket's path must be.
    _directory: tempfile::TempDir,
}

impl Server {
    /// Starts a server that syncs every write into `data`. `None` if Redis is not installed.
    pub(crate) fn start(data: &Path) -> Outcome<Option<Self>> {
        let directory = tempfile::tempdir()?;
        let socket = directory.path().join("redis.sock");
        let address = TcpListener::bind("127.0.0.1:0")?.local_addr()?;
        let mut command = Command::new("redis-server");
        command
            .args(["--bind", "127.0.0.1", "--port", &address.port().to_string()])
            .args(["--save", ""])
            .args(["--appendonly", "yes"])
            .args(["--appendfsync", "always"])
            .args(["--auto-aof-rewrite-percentage", "0"]);
        command.arg("--unixsocket").arg(&socket);
        command.arg("--dir").arg(data);
        let server = match command.stdout(Stdio::null()).spawn() {
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => return Ok(None),
            process => Self {
                process: process?,
                socket,
                address,
                _directory: directory,
            },
        };
        for _ in (0..500).take_while(|_| server.connect().is_err()) {
            std::thread::sleep(std::time::Duration::from_millis(10));
        }
        Ok(Some(server))
    }

    pub(crate) fn connect(&self) -> Outcome<Client> {
        Ok(Client {
            stream: BufReader::with_capacity(1 << 16, UnixStream::connect(&self.socket)?),
            pipeline: Vec::new(),
            queued: 0,
            line: String::new(),
            seconds: 0.0,
        })
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _already_gone = self.process.kill().and_then(|()| self.process.wait());
    }
}

pub(crate) struct Client {
    stream: BufReader<UnixStream>,
    pipeline: Vec<u8>,
    queued: usize,
    line: String,
    /// The time that its round trips have taken, without the making of their commands.
    pub(crate) seconds: f64,
}

/// Appends a command as the protocol writes it.
pub(crate) fn encode(words: &[&str], bytes: &mut Vec<u8>) -> std::io::Result<()> {
    write!(bytes, "*{}\r\n", words.len())?;
    for word in words {
        write!(bytes, "${}\r\n{word}\r\n", word.len())?;
    }
    Ok(())
}

impl Client {
    pub(crate) fn queue(&mut self, words: &[&str]) -> Outcome {
        encode(words, &mut self.pipeline)?;
        self.queued += 1;
        Ok(())
    }

    /// Sends what is queued, and gives `each` every string of the replies. A nil is empty.
    pub(crate) fn send(&mut self, mut each: impl FnMut(&str)) -> Outcome {
        let started = std::time::Instant::now();
        self.stream.get_mut().write_all(&self.pipeline)?;
        self.pipeline.clear();
        while self.queued > 0 {
            self.queued -= 1;
            self.line.clear();
            self.stream.read_line(&mut self.line)?;
            match self.line.trim_end().split_at_checked(1) {
                Some(("*", count)) => self.queued += count.parse::<usize>()?,
                Some(("$", "-1")) => each(""),
                Some(("$", len)) => {
                    let len = len.parse::<u64>()? + 2;
                    self.line.clear();
                    self.stream
                        .by_ref()
                        .take(len)
                        .read_to_string(&mut self.line)?;
                    each(self.line.trim_end());
                }
                Some(("+", status)) => each(status),
                Some((":", _)) => {}
                _ => return Err(format!("Redis said {:?}", self.line).into()),
            }
        }
        self.seconds += started.elapsed().as_secs_f64();
        Ok(())
    }

    /// Adds each item's sum of forward-decayed weights over `events`, in one pipeline.
    pub(crate) fn record(&mut self, events: &[Event], forward: Forward) -> Outcome {
        let score = |event: &Event| (event.item, forward.weight(event.time, 1.0));
        self.add_scores(events.iter().map(score))
    }

    /// One round trip, with each item's scores summed first.
    pub(crate) fn add_scores(&mut self, scores: impl Iterator<Item = (u32, f64)>) -> Outcome {
        let mut sums = HashMap::<u32, f64>::new();
        for (item, score) in scores {
            *sums.entry(item).or_default() += score;
        }

        for (item, sum) in sums {
            self.queue(&["ZINCRBY", "trending", &sum.to_string(), &item.to_string()])?;
        }
        self.send(|_| ())
    }

    pub(crate) fn resident_bytes(&mut self) -> Outcome<f64> {
        let mut bytes = None;
        self.queue(&["INFO", "memory"])?;
        self.send(|report| {
            let mut lines = report.lines();
            bytes = lines.find_map(|line| line.strip_prefix("used_memory_rss:")?.parse().ok());
        })?;
        Ok(bytes.ok_or("Redis did not report its memory")?)
    }

    /// The top 50 with their stored scores.
    pub(crate) fn trending(&mut self) -> Outcome<PeerPage> {
        let mut numbers = Vec::with_capacity(100);
        self.queue(&["ZREVRANGE", "trending", "0", "49", "WITHSCORES"])?;
        self.send(|text| numbers.extend(text.parse::<f64>()))?;
        Ok(numbers
            .chunks(2)
            .map(|pair| (pair[0] as u32, pair[1]))
            .collect())
    }
}
