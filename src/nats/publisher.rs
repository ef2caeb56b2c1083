//! Packing queued batches into messages, and publishing each once.
//!
//! One message is in flight at a time, so a handle's batches reach the stream in order, and what
//! queues up meanwhile shares the next message.

use super::broker::{Broker, PATIENCE, PAUSE, unique};
use super::message;
use crate::model::{Error, Promise};
use async_nats::jetstream::message::PublishMessage;
use std::collections::VecDeque;
use tokio::sync::{OwnedSemaphorePermit, mpsc};
use tokio::time::{Instant, sleep_until, timeout_at};

/// Room for the broker's headers and ours.
const OVERHEAD_BYTES: usize = 256 + message::HEADER_BYTES;
/// Batches share a message up to this size.
const PACKED_BYTES: usize = 256 << 10;

pub(super) struct Queued {
    pub(super) batch: message::Encoded,
    pub(super) deadline: Instant,
    pub(super) promise: Promise<u64>,
    /// Its share of the queue's bound.
    pub(super) _room: OwnedSemaphorePermit,
}

impl Broker {
    /// The size of the largest batch that fits a message.
    pub(super) fn largest_batch(&self) -> usize {
        self.context
            .client()
            .max_payload()
            .saturating_sub(OVERHEAD_BYTES)
    }

    /// Publishes until the queue is closed and empty.
    pub(super) async fn publish(&self, mut queue: mpsc::UnboundedReceiver<Queued>) {
        let sender = format!("{:016x}{:016x}", unique(), unique());
        let mut held = None;
        for serial in 0_u64.. {
            let Some(first) = (if held.is_some() {
                held.take()
            } else {
                queue.recv().await
            }) else {
                return;
            };
            let mut room = PACKED_BYTES
                .min(self.largest_batch())
                .saturating_sub(first.batch.bytes.len());
            let mut packed = VecDeque::from([first]);
            while packed.len() < message::MAX_BATCHES
                && let Ok(queued) = queue.try_recv()
            {
                let Some(left) = room.checked_sub(queued.batch.bytes.len()) else {
                    held = Some(queued);
                    break;
                };
                room = left;
                packed.push_back(queued);
            }
            expire(
                &mut packed,
                "the write was not sent in time, and is not in the stream",
            );
            self.send(packed, &format!("{sender}-{serial}")).await;
        }
    }

    /// Tries until each batch's deadline. The broker drops repeats of `id`.
    async fn send(&self, mut packed: VecDeque<Queued>, id: &str) {
        let payload = message::seal(packed.iter().map(|queued| &queued.batch));
        let publish = PublishMessage::build()
            .payload(payload.into())
            .message_id(id);
        while let Some(deadline) = packed.front().map(|queued| queued.deadline) {
            let attempt = async {
                // The client would keep the message until it reconnects, which may be after the
                // duplicate window.
                if self.context.client().connection_state()
                    != async_nats::connection::State::Connected
                {
                    return Err("not connected".to_owned());
                }
                let sent = self
                    .context
                    .send_publish(self.link.subject(), publish.clone())
                    .await;
                sent.map_err(|error| error.to_string())?
                    .await
                    .map_err(|error| error.to_string())
            };
            let cause = match timeout_at(deadline.min(Instant::now() + PATIENCE), attempt).await {
                Ok(Ok(ack)) => {
                    return packed
                        .into_iter()
                        .for_each(|queued| queued.promise.complete(Ok(ack.sequence)));
                }
                Ok(Err(cause)) => cause,
                Err(_) => "no answer".to_owned(),
            };
            sleep_until(deadline.min(Instant::now() + PAUSE)).await;
            expire(
                &mut packed,
                &format!(
                    "the write was not acknowledged ({cause}), and may or may not be in the stream"
                ),
            );
        }
    }
}

fn expire(packed: &mut VecDeque<Queued>, problem: &str) {
    let now = Instant::now();
    while let Some(queued) = packed.pop_front_if(|queued| queued.deadline <= now) {
        queued.promise.complete(Err(Error::Broker {
            problem: problem.to_owned(),
        }));
    }
}
