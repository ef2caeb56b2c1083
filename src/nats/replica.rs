//! [`Replica`], the handle that publishes writes and waits for them.

use super::broker::Broker;
use super::publisher::Queued;
use super::receipts::Recipient;
use super::status::Progress;
use super::threads::{Connection, Joined, run_network};
use super::{Link, Status, Written, message};
use crate::db::{Db, Publish};
use crate::model::{Batch, Error, Process, Result, Ticket, Timestamp};
use std::sync::{Arc, Weak};
use std::time::Duration;
use tokio::runtime::Handle;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc, oneshot, watch};
use tokio::time::{Instant, timeout};

/// The bound on unacknowledged batches and open waits together.
const QUEUE_BYTES: usize = 64 << 20;
/// What an entry costs beside its bytes.
const ENTRY_BYTES: usize = 256;

/// Publishes writes to a stream, and keeps a database up to date with that stream.
///
/// It brings its own threads, so it needs no async runtime and suits any. Share it by reference or
/// in an `Arc`. Dropping it finishes what was published, and leaves the database a replica.
pub struct Replica {
    process: Process,
    /// Taken only when the handle is dropped.
    running: Option<Running>,
}

struct Running {
    db: Db,
    broker: Arc<Broker>,
    runtime: Handle,
    progress: Progress,
    outbox: Outbox,
    /// The database publishes its own removals, and the steps of merges and purges, through this.
    _publish: Arc<Publish>,
    // Dropped in this order: closing the queue is what ends the thread.
    _queue: mpsc::UnboundedSender<Queued>,
    _thread: Joined,
}

/// The way into the queue of batches to publish. It does not keep that open.
#[derive(Clone)]
struct Outbox {
    broker: Weak<Broker>,
    /// One permit for each byte that may still be queued.
    room: Arc<Semaphore>,
    queue: mpsc::WeakUnboundedSender<Queued>,
}

impl Replica {
    /// Connects, makes `db` a replica of the stream, and starts catching up.
    ///
    /// `db` is new, or a backup of a replica of this stream, or [adopted](Link::adopt). From here
    /// on it refuses direct writes. If the stream no longer holds the next message that `db`
    /// needs, this is [`Error::ReplicaStopped`]. It waits for an election as long as the link's
    /// time-out, and is then [`Error::Broker`], which is worth trying again.
    pub fn start(db: &Db, link: Link) -> Result<Self> {
        db.check_running()?;
        let link = link.anchored()?;
        let (queue, queued) = mpsc::unbounded_channel();
        let progress = Progress::default();
        let (connected, ticket) = Ticket::new();
        let run = {
            let db = db.clone();
            let progress = progress.clone();
            move || {
                run_network(db, link, &progress, queued, connected);
                Ok(())
            }
        };
        let thread = Joined::spawn("ebb-nats", progress.clone(), run)?;
        let Connection { broker, runtime } = ticket.wait()?;
        let outbox = Outbox {
            broker: Arc::downgrade(&broker),
            room: Arc::new(Semaphore::new(QUEUE_BYTES)),
            queue: queue.downgrade(),
        };
        let publish: Arc<Publish> = {
            let outbox = outbox.clone();
            // If a batch is lost, the next round finds the same work. Its time is the
            // earliest, so it leaves the log's time alone.
            Arc::new(move |batch: &Batch| outbox.send(batch, Timestamp::MIN, None).map(drop))
        };
        db.publish_own_changes_with(&publish);
        let running = Running {
            db: db.clone(),
            broker,
            runtime,
            progress,
            outbox,
            _publish: publish,
            _queue: queue,
            _thread: thread,
        };

        Ok(Self {
            process: Process::current(),
            running: Some(running),
        })
    }

    fn running(&self) -> Result<&Running> {
        self.process.check()?;
        self.running.as_ref().ok_or(Error::Closed)
    }

    /// Publishes a batch and waits until it is applied here, so that the next query sees it.
    /// Returns its position.
    pub fn write(&self, batch: &Batch) -> Result<u64> {
        let write = || self.submit(batch)?.wait();
        let written = self.running()?.db.with_handovers(batch, write)?;
        Ok(written.position)
    }

    /// [Publishes](Self::publish) a batch, and returns at once. The ticket is settled when it has
    /// been applied here, and says what it did.
    ///
    /// If an earlier message has made the batch invalid, every replica passes over it, and the
    /// ticket has the reason.
    pub fn submit(&self, batch: &Batch) -> Result<Ticket<Written>> {
        let running = self.running()?;
        let room = running.outbox.reserve(0)?;
        let (recipient, mut receipt) = oneshot::channel();
        let published = running.publish(batch, Some(recipient))?;
        let progress = running.progress.subscribe();
        let limit = running.broker.link.timeout;
        Ok(running.spawn(room, async move {
            let position = published.await?;
            catch_up(progress, position, limit).await?;
            // It is sent before the position moves on.
            let receipt = receipt.try_recv().map_err(|_| Error::Broker {
                problem: "the write was applied, but came back without its id".to_owned(),
            })?;
            let applied = receipt?.applied;
            Ok(Written { position, applied })
        }))
    }

    /// Queues a batch, and returns at once. The ticket gives its position when the broker has
    /// stored it.
    ///
    /// The batch is checked against the schema as this replica has it, so [`write`](Self::write) a
    /// definition before using it. Its time is fixed here. A full queue is [`Error::Overloaded`].
    /// After [`Error::Broker`], send it again with the same event ids.
    pub fn publish(&self, batch: &Batch) -> Result<Ticket<u64>> {
        self.running()?.publish(batch, None)
    }

    /// A ticket that is settled once this replica has applied `position`, which any replica may
    /// have returned.
    pub fn wait_for(&self, position: u64) -> Result<Ticket<()>> {
        let running = self.running()?;
        let room = running.outbox.reserve(0)?;
        let progress = running.progress.subscribe();
        let limit = running.broker.link.timeout;
        Ok(running.spawn(room, catch_up(progress, position, limit)))
    }

    /// How far this replica has got, and whether it has stopped.
    pub fn status(&self) -> Status {
        match self.running() {
            Ok(running) => running.progress.borrow().clone(),
            Err(failure) => Status {
                failure: Some(failure),
                ..Status::default()
            },
        }
    }
}

impl Drop for Replica {
    fn drop(&mut self) {
        // A forked child would wait for ever for threads that it does not have.
        if !self.process.is_current() {
            std::mem::forget(self.running.take());
        }
    }
}

impl Running {
    fn publish(&self, batch: &Batch, recipient: Recipient) -> Result<Ticket<u64>> {
        if let Some(failure) = &self.progress.borrow().failure {
            return Err(failure.clone());
        }
        if batch.position.is_some() {
            return Err(Error::invalid(
                "batch",
                "the stream gives it a position, so it may not have one",
            ));
        }
        let arrival = self.db.check_for_publishing(batch)?;
        self.outbox.send(batch, arrival, recipient)
    }

    /// Runs `wait` on the network thread. It keeps its `room` in the queue until it ends.
    fn spawn<T: Send + 'static>(
        &self,
        room: OwnedSemaphorePermit,
        wait: impl Future<Output = Result<T>> + Send + 'static,
    ) -> Ticket<T> {
        let (promise, ticket) = Ticket::new();
        self.runtime.spawn(async move {
            let outcome = wait.await;
            drop(room);
            promise.complete(outcome);
        });
        ticket
    }
}

/// Waits until `position` has been applied, for no longer than `limit`.
async fn catch_up(
    mut progress: watch::Receiver<Status>,
    position: u64,
    limit: Duration,
) -> Result<()> {
    let reached =
        progress.wait_for(|status| status.applied >= position || status.failure.is_some());
    match timeout(limit, reached).await {
        Ok(Ok(status)) => match &status.failure {
            Some(failure) if status.applied < position => Err(failure.clone()),
            _ => Ok(()),
        },
        _ => Err(Error::TimedOut {
            what: "the replica to catch up",
        }),
    }
}

impl Outbox {
    fn send(&self, batch: &Batch, arrival: Timestamp, recipient: Recipient) -> Result<Ticket<u64>> {
        let broker = self.broker.upgrade().ok_or(Error::Closed)?;
        let batch = message::encode(batch, arrival);
        let largest = broker.largest_batch().min(QUEUE_BYTES / 2);
        Error::bound(
            "a published batch's size in bytes",
            batch.bytes.len(),
            largest,
        )?;
        let (promise, ticket) = Ticket::new();
        let queued = Queued {
            _room: self.reserve(batch.bytes.len())?,
            batch,
            deadline: Instant::now() + broker.link.timeout,
            promise,
            recipient,
        };
        let queue = self.queue.upgrade().ok_or(Error::Closed)?;
        queue.send(queued).map_err(|_| Error::Closed)?;
        Ok(ticket)
    }

    fn reserve(&self, bytes: usize) -> Result<OwnedSemaphorePermit> {
        let permits = (bytes + ENTRY_BYTES) as u32;
        let acquired = Arc::clone(&self.room).try_acquire_many_owned(permits);
        acquired.map_err(|_| Error::Overloaded {
            what: "the replica's queue",
            remedy: "wait for earlier tickets, and check the broker",
        })
    }
}

impl std::fmt::Debug for Replica {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let mut fields = out.debug_struct("Replica");
        if let Some(running) = &self.running {
            fields.field("link", &running.broker.link);
        }
        fields.field("status", &self.status()).finish()
    }
}
