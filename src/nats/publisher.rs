//! Packing queued batches into messages, and publishing each once.
//!
//! One message is in flight at a time, so a handle's batches reach the stream in order, and what
//! queues up meanwhile shares the next message.

use super::broker::{Broker, PAUSE, REQUEST_TIMEOUT};
use super::message;
use super::receipts::Recipient;
use crate::model::{Error, Promise};
use async_nats::connection::State;
use async_nats::jetstream::message::PublishMessage;
use std::collections::VecDeque;
use tokio::sync::{OwnedSemaphorePermit, mpsc};
use tokio::time::{Instant, sleep_until, timeout_at};

/// Room for the broker's headers and ours.
const OVERHEAD_BYTES: usize = 256 + message::HEADER_BYTES;
/// Batches share a message up to this size.
const PACKED_BYTES: usize = 256 << 10;

/// A batch that waits to be published.
pub(super) struct Queued {
    pub(super) batch: message::Encoded,
    pub(super) deadline: Instant,
    pub(super) promise: Promise<u64>,
    pub(super) recipient: Recipient,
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
        // A batch that did not fit the last message.
        let mut left_over = None;
        for serial in 0_u64.. {
            let next = match left_over.take() {
                Some(queued) => Some(queued),
                None => queue.recv().await,
            };
            let Some(first) = next else {
                return;
            };
            let size = PACKED_BYTES.min(self.largest_batch());
            let mut room = size.saturating_sub(first.batch.bytes.len());
            let mut packed = VecDeque::from([first]);
            while packed.len() < message::MAX_BATCHES
                && let Ok(queued) = queue.try_recv()
            {
                if queued.batch.bytes.len() > room {
                    left_over = Some(queued);
                    break;
                }
                room -= queued.batch.bytes.len();
                packed.push_back(queued);
            }
            expire(
                &mut packed,
                "the write was not sent in time, and is not in the stream",
            );
            let recipients = packed.iter_mut().map(|queued| queued.recipient.take());
            let id = self.receipts.expect(serial, recipients.collect());
            self.send(packed, &id).await;
        }
    }

    /// Tries until each batch's deadline. The broker drops repeats of `id`.
    async fn send(&self, mut packed: VecDeque<Queued>, id: &str) {
        let payload = message::seal(packed.iter().map(|queued| &queued.batch));
        let publish = PublishMessage::build()
            .payload(payload.into())
            .message_id(id);
        while let Some(deadline) = packed.front().map(|queued| queued.deadline) {
            let give_up = deadline.min(Instant::now() + REQUEST_TIMEOUT);
            let cause = match timeout_at(give_up, self.send_once(publish.clone())).await {
                Ok(Ok(position)) => {
                    for queued in packed {
                        queued.promise.complete(Ok(position));
                    }
                    return;
                }
                Ok(Err(cause)) => cause,
                Err(_) => "no answer".to_owned(),
            };
            sleep_until(deadline.min(Instant::now() + PAUSE)).await;
            let problem = format!(
                "the write was not acknowledged ({cause}), and may or may not be in the stream"
            );
            expire(&mut packed, &problem);
        }
    }

    /// Returns the message's position, or why it was not acknowledged.
    async fn send_once(&self, publish: PublishMessage) -> Result<u64, String> {
        // The client would keep the message until it reconnects, which may be after the
        // duplicate window.
        if self.context.client().connection_state() != State::Connected {
            return Err("not connected".to_owned());
        }
        let sent = self
            .context
            .send_publish(self.link.subject(), publish)
            .await;
        let acknowledged = sent.map_err(|error| error.to_string())?.await;
        Ok(acknowledged.map_err(|error| error.to_string())?.sequence)
    }
}

/// Fails the batches whose deadlines have passed.
fn expire(packed: &mut VecDeque<Queued>, problem: &str) {
    let now = Instant::now();
    while let Some(queued) = packed.pop_front_if(|queued| queued.deadline <= now) {
        queued.promise.complete(Err(Error::Broker {
            problem: problem.to_owned(),
        }));
    }
}
