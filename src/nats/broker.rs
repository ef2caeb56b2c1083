//! Finding the stream, and reading it in order through failures of the broker.

use super::link::Link;
use super::status::Progress;
use crate::model::{Error, Result};
use async_nats::jetstream::consumer::{AckPolicy, DeliverPolicy, PullConsumer, pull};
use async_nats::jetstream::{self, Context, stream};
use futures_util::StreamExt;
use std::convert::Infallible;
use std::fmt::Display;
use std::hash::{BuildHasher, RandomState};
use std::time::Duration;
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep, timeout};

/// The messages asked for at once, and the most that wait to be applied.
pub(super) const WINDOW: usize = 64;
/// A request that takes longer is taken as lost.
pub(super) const PATIENCE: Duration = Duration::from_secs(2);
pub(super) const PAUSE: Duration = Duration::from_millis(100);
/// As an election ends, a server that is behind may answer with its own end and the new leader's
/// name.
const ANSWERS_TO_BELIEVE_A_LOSS: usize = 5;
/// Tells a stream from an earlier one of its name.
const ID_KEY: &str = "ebbdb.id";

/// A message, and its position.
pub(super) type Delivery = (u64, async_nats::Message);

pub(super) struct Broker {
    pub(super) link: Link,
    pub(super) context: Context,
    /// The name that the database knows this stream by.
    pub(super) source: String,
}

/// Why reading broke off.
enum Break {
    Transient,
    Fatal(Error),
}

fn broker_error(problem: impl Display) -> Error {
    Error::Broker {
        problem: problem.to_string(),
    }
}

fn source_of(info: &stream::Info) -> String {
    let id = info
        .config
        .metadata
        .get(ID_KEY)
        .map_or(0, |id| crc32fast::hash(id.as_bytes()));
    format!("nats_{}_{id:08x}", info.config.name)
}

/// A number that no other process will pick.
pub(super) fn unique() -> u64 {
    RandomState::new().hash_one(std::process::id())
}

impl Broker {
    /// Connects, and if `create` is set, makes the stream should there be none.
    pub(super) async fn connect(link: Link, create: bool, started: Instant) -> Result<Self> {
        let addresses = link.check()?;
        let deadline = started + link.timeout;
        let client = timeout(link.timeout, link.options().await?.connect(addresses)).await;
        let client = client
            .map_err(|_| broker_error("no server answered"))?
            .map_err(broker_error)?;
        let mut context = jetstream::new(client);
        context.set_timeout(PATIENCE.min(link.timeout));
        let config = stream::Config {
            name: link.stream.clone(),
            subjects: vec![link.subject()],
            num_replicas: link.copies,
            duplicate_window: (link.timeout * 4).max(Duration::from_secs(120)),
            metadata: [(ID_KEY.to_owned(), format!("{:016x}", unique()))].into(),
            ..stream::Config::default()
        };
        // A cluster may be electing, or another replica may be creating the stream.
        let stream = loop {
            let found = if create {
                context
                    .get_or_create_stream(config.clone())
                    .await
                    .map_err(broker_error)
            } else {
                context.get_stream(&link.stream).await.map_err(broker_error)
            };
            match found {
                Err(_) if Instant::now() + PAUSE < deadline => sleep(PAUSE).await,
                found => break found?,
            }
        };
        let info = stream.cached_info();
        if info.config.subjects != [link.subject()]
            || info.config.retention != stream::RetentionPolicy::Limits
        {
            let problem = format!(
                "it must have limits retention and the one subject {}",
                link.subject()
            );
            return Err(Error::invalid("stream", problem));
        }
        if info.config.duplicate_window < link.timeout * 2 {
            return Err(Error::invalid(
                "stream",
                "its duplicate window must be at least twice the link's time-out",
            ));
        }
        Ok(Self {
            source: source_of(info),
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
                Err(Break::Fatal(error)) => return Err(error),
                Err(Break::Transient) if Instant::now() + PAUSE < deadline => sleep(PAUSE).await,
                Err(Break::Transient) => {
                    return Err(broker_error(
                        "the stream has no leader just now, so try again",
                    ));
                }
            }
        }
    }

    fn gone(next: u64, resumes: u64) -> Error {
        let problem = format!(
            "the stream no longer holds it, and resumes at {resumes}; start from a newer backup"
        );
        Error::ReplicaStopped {
            position: next,
            problem,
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
                Err(Break::Fatal(error)) => return error,
                Err(Break::Transient) => sleep(PAUSE).await,
            }
        }
    }

    /// The stream, checked to be the same one and to hold `next`.
    async fn inspect(&self, next: u64, progress: &Progress) -> Result<stream::Stream, Break> {
        let mut end = 0;
        for _ in 0..ANSWERS_TO_BELIEVE_A_LOSS {
            let stream = self.led_stream(next, progress).await?;
            let state = &stream.cached_info().state;
            if state.first_sequence > next {
                return Err(Break::Fatal(Self::gone(next, state.first_sequence)));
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
        Err(Break::Fatal(Error::ReplicaStopped {
            position: next,
            problem,
        }))
    }

    /// The stream, checked to have a leader and to be the same one.
    async fn led_stream(&self, next: u64, progress: &Progress) -> Result<stream::Stream, Break> {
        let stream = self.context.get_stream(&self.link.stream).await;
        // Only a leader knows where the stream ends.
        let led = |stream: &stream::Stream| {
            stream
                .cached_info()
                .cluster
                .as_ref()
                .is_none_or(|it| it.leader.is_some())
        };
        let stream = stream.ok().filter(led);
        progress.send_modify(|status| status.connected = stream.is_some());
        let stream = stream.ok_or(Break::Transient)?;
        if source_of(stream.cached_info()) != self.source {
            let problem = "the stream was deleted and made again; start from a backup of one of \
                           its replicas"
                .into();
            return Err(Break::Fatal(Error::ReplicaStopped {
                position: next,
                problem,
            }));
        }
        Ok(stream)
    }

    /// Reads through one consumer. It keeps no state worth having: the database holds the position.
    async fn consume(
        &self,
        next: &mut u64,
        out: &mpsc::Sender<Delivery>,
        progress: &Progress,
    ) -> Result<Infallible, Break> {
        let config = pull::Config {
            deliver_policy: DeliverPolicy::ByStartSequence {
                start_sequence: *next,
            },
            ack_policy: AckPolicy::None,
            inactive_threshold: Duration::from_secs(30),
            memory_storage: true,
            num_replicas: 1,
            ..pull::Config::default()
        };
        let consumer: PullConsumer = self
            .inspect(*next, progress)
            .await?
            .create_consumer(config)
            .await
            .map_err(|_| Break::Transient)?;
        let mut owed = 0;
        loop {
            let first = *next;
            let messages = consumer
                .batch()
                .max_messages(WINDOW)
                .expires(PATIENCE / 2)
                .messages()
                .await;
            let mut messages = messages.map_err(|_| Break::Transient)?;
            while let Some(message) = timeout(PATIENCE, messages.next())
                .await
                .map_err(|_| Break::Transient)?
            {
                let message = message.map_err(|_| Break::Transient)?;
                let info = message.info().map_err(|_| Break::Transient)?;
                let position = info.stream_sequence;
                let head = info.stream_sequence + info.pending;
                if position != *next {
                    // Only a consumer's first delivery proves a hole. A later one may follow a lost
                    // one.
                    let hole = position > *next && info.consumer_sequence == 1;
                    return Err(if hole {
                        Break::Fatal(Self::gone(*next, position))
                    } else {
                        Break::Transient
                    });
                }
                progress.send_modify(|status| status.head = status.head.max(head));
                out.send((position, message.message))
                    .await
                    .map_err(|_| Break::Fatal(Error::Closed))?;
                *next += 1;
            }
            if *next == first {
                // A whole request went by without a message that was there before it.
                if owed >= *next {
                    return Err(Break::Transient);
                }
                owed = self
                    .inspect(*next, progress)
                    .await?
                    .cached_info()
                    .state
                    .last_sequence;
            }
        }
    }
}
