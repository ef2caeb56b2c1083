//! Writing the stream's messages to the database.
//!
//! The database's position is the message's, shifted left by 16 bits, with the batch's place in
//! the message below it. The last batch takes the highest place, so a crash inside a message
//! resumes inside it.

use super::broker::{Delivery, PAUSE, WINDOW};
use super::message;
use super::status::Progress;
use crate::db::Db;
use crate::model::{Batch, Error, Micros, Receipt, Result, Ticket};
use tokio::sync::mpsc;

const LAST_PLACE: u64 = message::MAX_BATCHES as u64 - 1;

/// The last message that `db` holds all of.
pub(super) fn applied(db: &Db, source: &str) -> Result<u64> {
    let stored = db.position(source)?.unwrap_or(LAST_PLACE);
    Ok((stored >> 16).saturating_sub((stored & LAST_PLACE != LAST_PLACE).into()))
}

pub(super) struct Applier {
    pub(super) db: Db,
    pub(super) source: String,
    pub(super) progress: Progress,
}

impl Applier {
    /// Applies messages until there are no more, or one cannot be applied.
    pub(super) fn run(&self, mut deliveries: mpsc::Receiver<Delivery>) -> Result<()> {
        let mut group = Vec::new();
        while deliveries.blocking_recv_many(&mut group, WINDOW) > 0 {
            // The whole group is submitted before any of it is waited for, so it shares syncs.
            let mut submitted = Vec::new();
            let outcome = group.drain(..).try_for_each(|(position, message)| {
                let stop = |problem| Error::ReplicaStopped { position, problem };
                let batches = message::open(&message.payload).map_err(stop)?;
                let published = batches.first().and_then(|batch| batch.arrival);
                let tickets = self.submit_message(position, batches, &deliveries);
                submitted.push((
                    position,
                    published,
                    tickets.map_err(|error| stop(error.to_string()))?,
                ));
                Ok(())
            });
            for (position, published, tickets) in submitted {
                for ticket in tickets {
                    ticket.wait().map(drop)?;
                }
                let delay =
                    published.map_or(Micros::ZERO, |published| self.db.now().since(published));
                self.progress.send_modify(|status| {
                    status.applied = position;
                    status.delay = delay.to_duration();
                });
            }
            outcome?;
        }
        Ok(())
    }

    fn submit_message(
        &self,
        position: u64,
        batches: Vec<Batch>,
        deliveries: &mpsc::Receiver<Delivery>,
    ) -> Result<Vec<Ticket<Receipt>>> {
        let last = batches.len() - 1;
        let submit = |(place, mut batch): (usize, Batch)| {
            batch.position(
                &self.source,
                position << 16
                    | if place == last {
                        LAST_PLACE
                    } else {
                        place as u64
                    },
            );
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
                        tracing::warn!(position, %error, "passing over a batch that is no longer valid");
                        self.progress.send_modify(|status| status.refused += 1);
                        batch.changes.clear();
                    }
                    outcome => return outcome,
                }
            }
        };
        batches.into_iter().enumerate().map(submit).collect()
    }
}
