//! Writing the stream's messages to the database.
//!
//! The database's position is the message's, shifted left by 16 bits, with the batch's place in
//! the message below it. The last batch takes the highest place, so a crash inside a message
//! resumes inside it.

use super::broker::{Delivery, PAUSE, WINDOW};
use super::message;
use super::receipts::{Receipts, Recipient};
use super::status::Progress;
use crate::db::Db;
use crate::model::{Batch, Error, Micros, Receipt, Result, Ticket, Timestamp};
use std::sync::Arc;
use tokio::sync::mpsc;

const PLACE_BITS: u32 = message::MAX_BATCHES.ilog2();
const LAST_PLACE: u64 = (1 << PLACE_BITS) - 1;

/// The last message that `db` holds all of.
pub(super) fn applied(db: &Db, source: &str) -> Result<u64> {
    let stored = db.position(source)?.unwrap_or(LAST_PLACE);
    let message = stored >> PLACE_BITS;
    let is_whole = stored & LAST_PLACE == LAST_PLACE;
    Ok(if is_whole {
        message
    } else {
        message.saturating_sub(1)
    })
}

/// A message whose batches have been queued in the database.
struct Submitted {
    position: u64,
    published_at: Option<Timestamp>,
    batches: Vec<SubmittedBatch>,
    recipients: Vec<Recipient>,
}

struct SubmittedBatch {
    ticket: Ticket<Receipt>,
    /// Why it was passed over, if it was.
    refusal: Option<Error>,
}

/// The work of the thread that writes messages to the database.
pub(super) struct Applier {
    pub(super) db: Db,
    pub(super) source: String,
    pub(super) progress: Progress,
    pub(super) receipts: Arc<Receipts>,
}

impl Applier {
    /// Applies messages until there are no more, or one cannot be applied.
    pub(super) fn run(&self, mut deliveries: mpsc::Receiver<Delivery>) -> Result<()> {
        let mut group = Vec::new();
        while deliveries.blocking_recv_many(&mut group, WINDOW) > 0 {
            // The whole group is submitted before any of it is waited for, so it shares syncs.
            let mut submitted = Vec::new();
            let mut failure = None;
            for delivery in group.drain(..) {
                match self.submit_message(&delivery, &deliveries) {
                    Ok(message) => submitted.push(message),
                    Err(problem) => {
                        failure = Some(Error::ReplicaStopped {
                            position: delivery.position,
                            problem,
                        });
                        break;
                    }
                }
            }
            for message in submitted {
                self.wait_for(message)?;
            }
            if let Some(failure) = failure {
                return Err(failure);
            }
        }
        Ok(())
    }

    /// Queues the batches of a message, or says why that is impossible.
    fn submit_message(
        &self,
        delivery: &Delivery,
        deliveries: &mpsc::Receiver<Delivery>,
    ) -> Result<Submitted, String> {
        let position = delivery.position;
        let batches = message::open(&delivery.message.payload)?;
        // A replica's own removals have the earliest time, which says nothing of the delay.
        let mut arrivals = batches.iter().filter_map(|batch| batch.arrival);
        let published_at = arrivals.find(|&arrival| arrival != Timestamp::MIN);
        let last = batches.len() - 1;
        let mut submitted = Vec::with_capacity(batches.len());
        for (at, mut batch) in batches.into_iter().enumerate() {
            let place = if at == last { LAST_PLACE } else { at as u64 };
            batch.position(&self.source, (position << PLACE_BITS) | place);
            let outcome = self.submit_batch(position, batch, deliveries);
            submitted.push(outcome.map_err(|error| error.to_string())?);
        }
        Ok(Submitted {
            position,
            published_at,
            batches: submitted,
            recipients: self.receipts.claim(&delivery.message).unwrap_or_default(),
        })
    }

    /// Queues a batch, trying again while the database is busy and the replica has not been
    /// dropped.
    fn submit_batch(
        &self,
        position: u64,
        mut batch: Batch,
        deliveries: &mpsc::Receiver<Delivery>,
    ) -> Result<SubmittedBatch> {
        let mut refusal = None;
        loop {
            match self.db.submit_batch(&batch) {
                // These depend on this machine, so passing over the batch would split the
                // replicas.
                Err(Error::Overloaded { .. } | Error::TimedOut { .. })
                    if !deliveries.is_closed() =>
                {
                    std::thread::sleep(PAUSE);
                }
                // This depends on the stream alone: two publishers gave one field two types,
                // say.
                Err(error) if !batch.is_empty() && self.db.schema_refuses(&batch) => {
                    tracing::warn!(
                        position,
                        %error,
                        "passing over a batch that is no longer valid"
                    );
                    self.progress.send_modify(|status| status.refused += 1);
                    batch.changes.clear();
                    refusal = Some(error);
                }
                outcome => return outcome.map(|ticket| SubmittedBatch { ticket, refusal }),
            }
        }
    }

    /// Waits until a message is durable and visible, and then reports it as applied.
    fn wait_for(&self, message: Submitted) -> Result<()> {
        let mut recipients = message.recipients.into_iter();
        for batch in message.batches {
            let receipt = batch.ticket.wait()?;
            if let Some(recipient) = recipients.next().flatten() {
                let _may_have_given_up = recipient.send(batch.refusal.map_or(Ok(receipt), Err));
            }
        }
        let delay = message
            .published_at
            .map(|published| self.db.now().since(published));
        self.progress.send_modify(|status| {
            status.applied = message.position;
            status.delay = delay.map_or(status.delay, Micros::to_duration);
        });
        Ok(())
    }
}
