//! Finding the stream, and reading it in order through failures of the broker.

use super::link::Link;
use super::receipts::Receipts;
use super::status::Progress;
use crate::model::{Error, Result};
use async_nats::jetstream::consumer::{AckPolicy, DeliverPolicy, PullConsumer, pull};
use async_nats::jetstream::{self, Context, stream};
use futures_util::StreamExt;
use std::convert::Infallible;
use std::fmt::Display;
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep, timeout};

/// How many messages are asked for at once, and the most that wait to be applied.
pub(super) const WINDOW: usize = 64;
/// A request that takes longer is taken as lost.
pub(super) const REQUEST_TIMEOUT: Duration = Duration::from_secs(2);
/// The pause before a failed request is tried again.
pub(super) const PAUSE: Duration = Duration::from_millis(100);
/// How many answers must agree that the stream has lost messages. As an election ends, a server
/// that is behind may answer with its own end and the new leader's name.
const ANSWERS_TO_BELIEVE_A_LOSS: usize = 5;
/// A new stream drops repeated messages for at least this long.
const SHORTEST_DUPLICATE_WINDOW: Duration = Duration::from_secs(120);
/// The broker removes a consumer that has been unused for this long.
const CONSUMER_LIFETIME: Duration = Duration::from_secs(30);
/// The key, in a stream's metadata, of a number that tells it from an earlier stream of its name.
const ID_KEY: &str = "ebbdb.id";

/// A message from the stream.
pub(super) struct Delivery {
    pub(super) position: u64,
    pub(super) message: async_nats::Message,
}

/// What to do if there is no stream of the link's name.
#[derive(Clone, Copy)]
pub(super) enum IfMissing {
    Create,
    Fail,
}

/// A connection to the stream.
pub(super) struct Broker {
    pub(super) link: Link,
    pub(super) context: Context,
    /// The name that the database knows this stream by.
    pub(super) source: String,
    pub(super) receipts: Arc<Receipts>,
}

/// Why reading broke off.
enum Interruption {
    Transient,
    Fatal(Error),
}

/// Any failure of a request may pass.
fn transient<E>(_: E) -> Interruption {
    Interruption::Transient
}

/// The stream cannot supply the message at `position`, and never will.
fn stopped(position: u64, problem: String) -> Interruption {
    Interruption::Fatal(Error::ReplicaStopped { position, problem })
}

/// The stream has dropped the message at `position`.
fn gone(position: u64, resumes_at: u64) -> Interruption {
    let problem = format!(
        "the stream no longer holds it, and resumes at {resumes_at}; start from a newer backup"
    );
    stopped(position, problem)
}

fn broker_error(problem: impl Display) -> Error {
    Error::Broker {
        problem: problem.to_string(),
    }
}

fn source_of(info: &stream::Info) -> String {
    let id = info.config.metadata.get(ID_KEY);
    let id = id.map_or(0, |id| crc32fast::hash(id.as_bytes()));
    format!("nats_{}_{id:08x}", info.config.name)
}

/// A number that no other process will pick.
pub(super) fn unique() -> u64 {
    RandomState::new().hash_one(std::process::id())
}

fn new_stream_config(link: &Link) -> stream::Config {
    stream::Config {
        name: link.stream.clone(),
        subjects: vec![link.subject()],
        num_replicas: link.copies,
        duplicate_window: (link.timeout * 4).max(SHORTEST_DUPLICATE_WINDOW),
        metadata: [(ID_KEY.to_owned(), format!("{:016x}", unique()))].into(),
        ..stream::Config::default()
    }
}

/// Refuses a stream that could drop a message before every replica has it, or store one twice.
fn check_stream_config(config: &stream::Config, link: &Link) -> Result<()> {
    if config.subjects != [link.subject()] || config.retention != stream::RetentionPolicy::Limits {
        let problem = format!(
            "it must have limits retention and the one subject {}",
            link.subject()
        );
        return Err(Error::invalid("stream", problem));
    }
    if config.duplicate_window < link.timeout * 2 {
        let problem = "its duplicate window must be at least twice the link's time-out";
        return Err(Error::invalid("stream", problem));
    }
    Ok(())
}

impl Broker {
    /// Connects, and finds the stream. It gives up when the link's time-out has passed since
    /// `started`.
    pub(super) async fn connect(
        link: Link,
        if_missing: IfMissing,
        started: Instant,
    ) -> Result<Self> {
        let addresses = link.check()?;
        let connecting = link.options().await?.connect(addresses);
        let Ok(connected) = timeout(link.timeout, connecting).await else {
            return Err(broker_error("no server answered"));
        };
        let mut context = jetstream::new(connected.map_err(broker_error)?);
        context.set_timeout(REQUEST_TIMEOUT.min(link.timeout));

        let config = new_stream_config(&link);
        let deadline = started + link.timeout;
        // A cluster may be electing, or another replica may be creating the stream.
        let stream = loop {
            let found = match if_missing {
                IfMissing::Create => context
                    .get_or_create_stream(config.clone())
                    .await
                    .map_err(broker_error),
                IfMissing::Fail => context.get_stream(&link.stream).await.map_err(|error| {
                    broker_error(format!(
                        "{error}, and none is created for a database that is a replica already"
                    ))
                }),
            };
            match found {
                Err(_) if Instant::now() + PAUSE < deadline => sleep(PAUSE).await,
                found => break found?,
            }
        };
        let info = stream.cached_info();
        check_stream_config(&info.config, &link)?;
        Ok(Self {
            source: source_of(info),
            receipts: Arc::new(Receipts::new()),
            link,
            context,
        })
    }

    /// Waits out any election, and makes sure that the stream can supply the message at `next`, now
    /// or later.
    pub(super) async fn check_holds(
        &self,
        next: u64,
        started: Instant,
        progress: &Progress,
    ) -> Result<()> {
        let deadline = started + self.link.timeout;
        loop {
            match self.inspect(next, progress).await {
                Ok(_) => return Ok(()),
                Err(Interruption::Fatal(error)) => return Err(error),
                Err(Interruption::Transient) if Instant::now() + PAUSE < deadline => {
                    sleep(PAUSE).await;
                }
                Err(Interruption::Transient) => {
                    return Err(broker_error(
                        "the stream has no leader just now, so try again",
                    ));
                }
            }
        }
    }

    /// Sends on each message from `next`, once and in order, until that is impossible.
    pub(super) async fn read(
        &self,
        mut next: u64,
        out: mpsc::Sender<Delivery>,
        progress: &Progress,
    ) -> Error {
        loop {
            match self.consume(&mut next, &out, progress).await {
                Err(Interruption::Fatal(error)) => return error,
                Err(Interruption::Transient) => sleep(PAUSE).await,
            }
        }
    }

    /// The stream, checked to be the same one and to hold `next`.
    async fn inspect(
        &self,
        next: u64,
        progress: &Progress,
    ) -> Result<stream::Stream, Interruption> {
        let mut end = 0;
        for _ in 0..ANSWERS_TO_BELIEVE_A_LOSS {
            let stream = self.stream_with_leader(next, progress).await?;
            let state = &stream.cached_info().state;
            if state.first_sequence > next {
                return Err(gone(next, state.first_sequence));
            }
            end = state.last_sequence;
            if end + 1 >= next {
                progress.send_modify(|status| status.head = status.head.max(end));
                return Ok(stream);
            }
            sleep(PAUSE).await;
        }
        let problem = format!(
            "the stream ends at {end}, so it has lost messages that were applied here; start a \
             new stream from a backup"
        );
        Err(stopped(next, problem))
    }

    /// The stream, checked to have a leader and to be the same one.
    async fn stream_with_leader(
        &self,
        next: u64,
        progress: &Progress,
    ) -> Result<stream::Stream, Interruption> {
        let stream = self.context.get_stream(&self.link.stream).await;
        // Only a leader knows where the stream ends.
        let has_leader = |stream: &stream::Stream| {
            let cluster = stream.cached_info().cluster.as_ref();
            cluster.is_none_or(|cluster| cluster.leader.is_some())
        };
        let stream = stream.ok().filter(has_leader);
        progress.send_modify(|status| status.connected = stream.is_some());
        let stream = stream.ok_or(Interruption::Transient)?;
        if source_of(stream.cached_info()) != self.source {
            let problem = "the stream was deleted and made again; start from a backup of one of \
                           its replicas"
                .into();
            return Err(stopped(next, problem));
        }
        Ok(stream)
    }

    /// Reads through one consumer. It keeps no state worth having: the database holds the position.
    async fn consume(
        &self,
        next: &mut u64,
        out: &mpsc::Sender<Delivery>,
        progress: &Progress,
    ) -> Result<Infallible, Interruption> {
        let config = pull::Config {
            deliver_policy: DeliverPolicy::ByStartSequence {
                start_sequence: *next,
            },
            ack_policy: AckPolicy::None,
            inactive_threshold: CONSUMER_LIFETIME,
            memory_storage: true,
            num_replicas: 1,
            ..pull::Config::default()
        };
        let stream = self.inspect(*next, progress).await?;
        let consumer: PullConsumer = stream.create_consumer(config).await.map_err(transient)?;
        // Where the stream ended after the last request that brought nothing.
        let mut known_end = 0;
        loop {
            let first = *next;
            Self::pull(&consumer, next, out, progress).await?;
            if *next > first {
                continue;
            }
            if known_end >= *next {
                // A whole request went by without a message that was there before it.
                return Err(Interruption::Transient);
            }
            let stream = self.inspect(*next, progress).await?;
            known_end = stream.cached_info().state.last_sequence;
        }
    }

    /// Makes one request for messages, and sends on those that it brings.
    async fn pull(
        consumer: &PullConsumer,
        next: &mut u64,
        out: &mpsc::Sender<Delivery>,
        progress: &Progress,
    ) -> Result<(), Interruption> {
        let request = consumer
            .batch()
            .max_messages(WINDOW)
            .expires(REQUEST_TIMEOUT / 2);
        let mut messages = request.messages().await.map_err(transient)?;
        while let Some(message) = timeout(REQUEST_TIMEOUT, messages.next())
            .await
            .map_err(transient)?
        {
            let message = message.map_err(transient)?;
            let info = message.info().map_err(transient)?;
            let position = info.stream_sequence;
            if position != *next {
                // Only a consumer's first delivery proves a hole. A later one may follow a lost
                // one.
                let is_hole = position > *next && info.consumer_sequence == 1;
                return Err(if is_hole {
                    gone(*next, position)
                } else {
                    Interruption::Transient
                });
            }
            let head = position + info.pending;
            progress.send_modify(|status| status.head = status.head.max(head));
            let delivery = Delivery {
                position,
                message: message.message,
            };
            if out.send(delivery).await.is_err() {
                return Err(Interruption::Fatal(Error::Closed));
            }
            *next += 1;
        }
        Ok(())
    }
}
