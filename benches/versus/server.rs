//! `ebb serve` on loopback, beside Redis and beside the library in this process.
//!
//! Making the requests is not timed, nor is making the library's signals. The sides take turns,
//! since the disk's speed drifts.

use crate::application::{ID_SECONDS, send_batch};
use crate::clients::{Clients, Protocol, Run, command, post};
use crate::support::application::{Action, SPAN, prepare};
use crate::support::*;
use crate::workload::Forward;
use crate::{rates, redis};
use ebbdb::{Db, Retrieve, Signal};
use serde_json::{Value, json};
use std::io::{BufRead, BufReader};
use std::ops::Range;
use std::path::Path;
use std::process::{Child, Command, Stdio};

const CLIENTS: usize = 64;
const ROUNDS: usize = 5;
/// The signals of one round, sent one at a time and in batches.
const SINGLES: u64 = 60_000;
const BATCHED: u64 = 320_000;
const BATCH_SIZE: usize = 1000;
const QUERIES: usize = 2000;

/// What `versus application` has Redis do, as one atomic round trip.
const RECORD_SCRIPT: &str = "
    if not redis.call('SET', ARGV[1], '1', 'NX', 'EX', ARGV[2]) then return 0 end
    redis.call('SADD', 'seen:' .. ARGV[3], ARGV[4])
    redis.call('RPUSH', 'history:' .. ARGV[3], ARGV[5])
    redis.call('ZINCRBY', 'trending', ARGV[6], ARGV[4])
    redis.call('ZINCRBY', 'top', ARGV[7], ARGV[4])
    return 1";

struct Process(Child);

impl Drop for Process {
    fn drop(&mut self) {
        let _already_gone = self.0.kill().and_then(|()| self.0.wait());
    }
}

fn serve(db: &Path) -> Outcome<(Process, Clients)> {
    let mut command = Command::new(env!("CARGO_BIN_EXE_ebb"));
    command
        .arg("serve")
        .arg(db)
        .args(["--listen", "127.0.0.1:0"]);
    command
        .env_remove("EBB_TOKEN")
        .stdout(Stdio::piped())
        .stderr(Stdio::null());
    let mut process = Process(command.spawn()?);
    let mut line = String::new();
    BufReader::new(process.0.stdout.take().ok_or("no output")?).read_line(&mut line)?;
    let ready: Value = serde_json::from_str(&line)?;
    let address = ready["listening"].as_str().ok_or("no address")?.parse()?;
    Ok((process, Clients::new(Protocol::Http, address)?))
}

fn as_signal(action: Action, senders: Senders) -> Signal {
    match senders {
        Senders::Anonymous => Signal::new(action.kind, action.item).at(action.time),
        _ => action.signal(),
    }
}

fn signals_request(actions: &[Action], senders: Senders) -> Vec<u8> {
    let as_json = |action: &Action| {
        let mut signal =
            json!({"kind": action.kind, "item": action.item, "time": action.time.as_micros()});
        if !matches!(senders, Senders::Anonymous) {
            signal["user"] = json!(action.user);
            signal["id"] = json!(action.id);
        }
        signal
    };
    post(
        "/v1/signals",
        &Value::from_iter(actions.iter().map(as_json)).to_string(),
    )
}

struct Redis {
    _server: redis::Server,
    pipeline: redis::Client,
    clients: Clients,
    script: String,
}

impl Redis {
    fn start(directory: &Path) -> Outcome<Option<Self>> {
        let Some(server) = redis::Server::start(directory)? else {
            return Ok(None);
        };
        let mut pipeline = server.connect()?;
        let mut script = String::new();
        pipeline.queue(&["SCRIPT", "LOAD", RECORD_SCRIPT])?;
        pipeline.send(|digest| digest.clone_into(&mut script))?;
        let clients = Clients::new(Protocol::Redis, server.address)?;
        Ok(Some(Self {
            _server: server,
            pipeline,
            clients,
            script,
        }))
    }

    fn request(&self, action: &Action, senders: Senders, forward: Forward) -> Vec<u8> {
        let item = action.item.to_string();
        let score = (action.sign * forward.weight(action.time, 1.0)).to_string();
        if matches!(senders, Senders::Anonymous) {
            return command(&["ZINCRBY", "trending", &score, &item]);
        }
        let user = action.user.to_string();
        let entry = format!("{} {item} {}", action.kind, action.time.as_micros());
        let sign = action.sign.to_string();
        command(&[
            "EVALSHA",
            &self.script,
            "0",
            &action.id,
            ID_SECONDS,
            &user,
            &item,
            &entry,
            &score,
            &sign,
        ])
    }
}

/// The three sides, which all get the same events.
struct Sides {
    library: Db,
    server: Clients,
    redis: Option<Redis>,
    forward: Forward,
    sent: u64,
}

pub(crate) fn run() -> Outcome {
    heading("The server: 64 clients on loopback, 1M items");
    let directory = scratch()?;
    let paths = ["library", "served"].map(|name| directory.path().join(name));
    let library = Db::open(&paths[0])?;
    let forward = Forward {
        landmark: library.now() - SPAN,
    };
    prepare(&library, forward.landmark)?;
    library.backup(&paths[1])?;
    let (_process, server) = serve(&paths[1])?;
    let warm_up = ["trending", "top", "for_you"]
        .map(|name| post("/v1/retrieve", &json!({"profile": name}).to_string()));
    server.send(1, warm_up.into())?;
    let redis = Redis::start(directory.path())?;
    let mut sides = Sides {
        library,
        server,
        redis,
        forward,
        sent: 0,
    };
    sides.flush_server()?;

    let workloads = [
        (Senders::Users, "with users and ids"),
        (Senders::Anonymous, "with neither"),
    ];
    for (senders, name) in workloads {
        sides.singles(senders, name)?;
    }
    for (senders, name) in workloads {
        sides.batches(senders, name)?;
    }
    sides.feeds()
}

impl Sides {
    fn next_numbers(&mut self, count: u64) -> Range<u64> {
        self.sent += count;
        self.sent - count..self.sent
    }

    fn actions(&self, numbers: Range<u64>) -> Vec<Action> {
        numbers
            .map(|number| Action::new(number, self.forward.landmark))
            .collect()
    }

    fn signals(&self, numbers: Range<u64>, senders: Senders) -> Vec<Signal> {
        let actions = self.actions(numbers).into_iter();
        actions.map(|action| as_signal(action, senders)).collect()
    }

    /// The seconds until the server has learned from all that it has been sent.
    fn flush_server(&self) -> Outcome<f64> {
        Ok(self.server.send(1, vec![post("/v1/flush", "")])?.seconds)
    }

    fn send_to_server(&self, actions: &[Action], each: usize, senders: Senders) -> Outcome<Run> {
        let requests = actions
            .chunks(each)
            .map(|chunk| signals_request(chunk, senders));
        let mut run = self.server.send(CLIENTS, requests.collect())?;
        run.seconds += self.flush_server()?;
        Ok(run)
    }

    fn singles(&mut self, senders: Senders, name: &str) -> Outcome {
        let mut ours = Run::default();
        let mut theirs = Run::default();
        for _ in 0..ROUNDS {
            let numbers = self.next_numbers(SINGLES);
            let actions = self.actions(numbers.clone());
            ours.add(self.send_to_server(&actions, 1, senders)?);
            if let Some(redis) = &self.redis {
                let requests = actions
                    .iter()
                    .map(|action| redis.request(action, senders, self.forward));
                theirs.add(redis.clients.send(CLIENTS, requests.collect())?);
            }
            self.library.signal_batch(self.signals(numbers, senders))?;
            self.library.flush()?;
        }
        let of_redis = self.redis.as_ref().map(|_| theirs.rate());
        rates(
            &format!("One durable signal a request, {name}"),
            ours.rate(),
            &[("Redis", of_redis)],
        );
        row("  the server's latency", Timings::new(ours.micros));
        if of_redis.is_some() {
            row("  Redis's", Timings::new(theirs.micros));
        }
        Ok(())
    }

    /// The seconds that the library takes, from one thread that keeps its queue full.
    fn send_to_library(&self, signals: Vec<Signal>) -> Outcome<f64> {
        let mut batches = vec![ebbdb::Batch::new(); signals.len().div_ceil(BATCH_SIZE)];
        for (place, signal) in signals.into_iter().enumerate() {
            batches[place / BATCH_SIZE].signal(signal);
        }
        seconds(|| {
            let tickets: Vec<_> = batches
                .iter()
                .map(|batch| self.library.submit_batch(batch))
                .collect();
            for ticket in tickets {
                ticket?.wait()?;
            }
            Ok(self.library.flush()?)
        })
    }

    fn batches(&mut self, senders: Senders, name: &str) -> Outcome {
        let mut ours = Run::default();
        let mut library_seconds = 0.0;
        let mut redis_seconds = 0.0;
        for _ in 0..ROUNDS {
            let numbers = self.next_numbers(BATCHED);
            let actions = self.actions(numbers.clone());
            ours.add(self.send_to_server(&actions, BATCH_SIZE, senders)?);
            library_seconds += self.send_to_library(self.signals(numbers, senders))?;
            redis_seconds += self.send_to_redis(actions, senders)?;
        }
        let rate = |seconds: f64| (seconds > 0.0).then(|| BATCHED as f64 * ROUNDS as f64 / seconds);
        let peers = [
            ("the library", rate(library_seconds)),
            ("Redis", rate(redis_seconds)),
        ];
        rates(
            &format!("Batches of 1,000, {name}"),
            ours.rate() * BATCH_SIZE as f64,
            &peers,
        );
        row("  refused with 429, and sent again", ours.refusals);
        Ok(())
    }

    /// The seconds that Redis takes. It is quickest with long pipelines of sums, on a Unix socket.
    fn send_to_redis(&mut self, mut actions: Vec<Action>, senders: Senders) -> Outcome<f64> {
        let Some(Redis { pipeline, .. }) = &mut self.redis else {
            return Ok(0.0);
        };
        let before = pipeline.seconds;
        while !actions.is_empty() {
            let batch: Vec<Action> = actions.drain(..BATCH.min(actions.len())).collect();
            match senders {
                Senders::Anonymous => send_scores(pipeline, &batch, self.forward)?,
                Senders::Users => send_batch(pipeline, batch, self.forward)?,
            }
        }
        Ok(pipeline.seconds - before)
    }

    fn feeds(&self) -> Outcome {
        for (profile, limit) in [("trending", 10), ("trending", PAGE), ("for_you", PAGE)] {
            let user = |number: usize| scattered(number as u64, USERS);
            let request = |number: usize| {
                let options = json!({"profile": profile, "limit": limit, "user": user(number)});
                post("/v1/retrieve", &options.to_string())
            };
            let ask_library = |number: usize| {
                let query = Retrieve::profile(profile).limit(limit).user(user(number));
                Ok(self.library.retrieve(query)?)
            };
            let mut direct = Vec::new();
            let mut served = Vec::new();
            let share = QUERIES / 20;
            for first in (0..QUERIES).step_by(share) {
                for number in first..first + share {
                    direct.push(timed(|| ask_library(number))?.1 * 1e6);
                }
                served.extend(
                    self.server
                        .send(1, (first..first + share).map(request).collect())?
                        .micros,
                );
            }
            let direct = Timings::new(direct);
            let served = Timings::new(served);
            let added = served.median() - direct.median();
            row(
                &format!("{profile}, {limit} items, one client"),
                format!("{served}; {added:.0} µs added"),
            );
            row("  the library", direct);

            let requests = if profile == "trending" {
                50 * QUERIES
            } else {
                2 * QUERIES
            };
            let ours = self
                .server
                .send(CLIENTS, (0..requests).map(request).collect())?;
            let mut of_redis = None;
            if let Some(redis) = self.redis.as_ref().filter(|_| profile == "trending") {
                let top = command(&[
                    "ZREVRANGE",
                    "trending",
                    "0",
                    &(limit - 1).to_string(),
                    "WITHSCORES",
                ]);
                of_redis = Some(redis.clients.send(CLIENTS, vec![top; requests])?.rate());
            }
            rates(
                "  64 clients",
                ours.rate(),
                &[("Redis, with no titles or user", of_redis)],
            );
        }
        Ok(())
    }
}

fn send_scores(pipeline: &mut redis::Client, actions: &[Action], forward: Forward) -> Outcome {
    let score = |action: &Action| (action.item, action.sign * forward.weight(action.time, 1.0));
    pipeline.add_scores(actions.iter().map(score))
}
