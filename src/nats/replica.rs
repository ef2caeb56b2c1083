//! The handle, and the two threads behind it.

use super::applier::{self, Applier};
use super::broker::{Broker, WINDOW};
use super::publisher::Queued;
use super::status::{Progress, fail};
use super::{Link, Status, message};
use crate::db::Db;
use crate::model::{Batch, Error, Process, Promise, Result, Ticket, catch_panic};
use crate::runtime::Threads;
use std::sync::Arc;
use tokio::runtime::{self, Handle};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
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
    room: Arc<Semaphore>,
    // Dropped in this order: closing the queue is what ends the thread.
    queue: mpsc::UnboundedSender<Queued>,
    _thread: Joined,
}

/// A thread that is waited for when this is dropped.
struct Joined(Threads);

impl Joined {
    /// Runs `work` on a thread, whose error or panic stops the replica.
    fn spawn(
        name: &str,
        progress: Progress,
        work: impl FnOnce() -> Result<()> + Send + 'static,
    ) -> Result<Self> {
        let thread = Threads::default();
        thread.spawn(name.into(), None, move || {
            if let Err(error) = catch_panic(work) {
                fail(&progress, error);
            }
        })?;
        Ok(Self(thread))
    }
}

impl Drop for Joined {
    fn drop(&mut self) {
        let _panics_are_caught_inside = self.0.join();
    }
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
        let (started, ticket) = Ticket::new();
        let shared = (db.clone(), progress.clone());
        let thread = Joined::spawn("ebb-nats", progress.clone(), move || {
            serve(shared, link, queued, started)
        })?;
        let (broker, runtime) = ticket.wait()?;
        let room = Arc::new(Semaphore::new(QUEUE_BYTES));
        let running = Running {
            db: db.clone(),
            broker,
            runtime,
            progress,
            room,
            queue,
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
        let position = self.publish(batch)?.wait()?;
        self.wait_for(position)?.wait().map(|()| position)
    }

    /// Queues a batch, and returns at once. The ticket gives its position when the broker has
    /// stored it.
    ///
    /// The batch is checked against the schema as this replica has it, so [`write`](Self::write) a
    /// definition before using it. Its time is fixed here. A full queue is [`Error::Overloaded`].
    /// After [`Error::Broker`], send it again with the same event ids.
    pub fn publish(&self, batch: &Batch) -> Result<Ticket<u64>> {
        let running = self.running()?;
        if let Some(failure) = &running.progress.borrow().failure {
            return Err(failure.clone());
        }
        if batch.position.is_some() {
            return Err(Error::invalid(
                "batch",
                "the stream gives it a position, so it may not have one",
            ));
        }
        let batch = message::encode(batch, running.db.check_for_publishing(batch)?);
        Error::bound(
            "a published batch's size in bytes",
            batch.bytes.len(),
            running.broker.largest_batch().min(QUEUE_BYTES / 2),
        )?;
        let (promise, ticket) = Ticket::new();
        let deadline = Instant::now() + running.broker.link.timeout;
        let queued = Queued {
            _room: running.reserve(batch.bytes.len())?,
            batch,
            deadline,
            promise,
        };
        running
            .queue
            .send(queued)
            .map(|()| ticket)
            .map_err(|_| Error::Closed)
    }

    /// A ticket that is settled once this replica has applied `position`, which any replica may
    /// have returned.
    pub fn wait_for(&self, position: u64) -> Result<Ticket<()>> {
        let running = self.running()?;
        let room = running.reserve(0)?;
        let (promise, ticket) = Ticket::new();
        let mut progress = running.progress.subscribe();
        let limit = running.broker.link.timeout;
        running.runtime.spawn(async move {
            let reached =
                progress.wait_for(|status| status.applied >= position || status.failure.is_some());
            let outcome = match timeout(limit, reached).await {
                Ok(Ok(status)) => status
                    .failure
                    .clone()
                    .filter(|_| status.applied < position)
                    .map_or(Ok(()), Err),
                _ => Err(Error::TimedOut {
                    what: "the replica to catch up",
                }),
            };
            drop(room);
            promise.complete(outcome);
        });
        Ok(ticket)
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
    fn reserve(&self, bytes: usize) -> Result<OwnedSemaphorePermit> {
        Arc::clone(&self.room)
            .try_acquire_many_owned((bytes + ENTRY_BYTES) as u32)
            .map_err(|_| Error::Overloaded {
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

/// Connects, and binds `db` to the stream. Nothing is written until all is known to be well.
async fn attach(db: &Db, link: Link, progress: &Progress) -> Result<Broker> {
    let follows = db.replica_of();
    if follows.is_none() && !link.adopt && !db.is_blank() {
        let problem = "it holds data that other replicas lack; use a new one or a replica's \
                       backup, or see Link::adopt";
        return Err(Error::invalid("database", problem));
    }
    let started = Instant::now();
    let broker = Broker::connect(link, follows.is_none(), started).await?;
    if let Some(other) = follows.as_ref().filter(|&source| *source != broker.source) {
        let problem = format!(
            "it is a replica of {other}, and this stream is {}; use a backup of one of its \
             replicas",
            broker.source
        );
        return Err(Error::invalid("database", problem));
    }
    let applied = applier::applied(db, &broker.source)?;
    broker.check_holds(applied + 1, started, progress).await?;
    if follows.is_none() {
        db.set_replica_of(Some(&broker.source))?;
    }
    progress.send_modify(|status| status.applied = applied);
    Ok(broker)
}

/// The network thread: publishes and reads until the queue closes.
fn serve(
    (db, progress): (Db, Progress),
    link: Link,
    queued: mpsc::UnboundedReceiver<Queued>,
    started: Promise<(Arc<Broker>, Handle)>,
) -> Result<()> {
    let (out, deliveries) = mpsc::channel(WINDOW);
    let start = || {
        let runtime = runtime::Builder::new_current_thread().enable_all().build();
        let runtime = runtime
            .map_err(|cause| Error::io("start the runtime of", "ebb-nats".as_ref(), cause))?;
        let broker = Arc::new(runtime.block_on(attach(&db, link, &progress))?);
        let next = progress.borrow().applied + 1;
        let applier = Applier {
            db,
            source: broker.source.clone(),
            progress: progress.clone(),
        };
        Ok((
            runtime,
            broker,
            next,
            Joined::spawn("ebb-apply", progress.clone(), move || {
                applier.run(deliveries)
            })?,
        ))
    };
    let (runtime, broker, next, _applier) = match start() {
        Ok(running) => running,
        Err(error) => {
            started.complete(Err(error));
            return Ok(());
        }
    };
    started.complete(Ok((Arc::clone(&broker), runtime.handle().clone())));
    let reading = async {
        match broker.read(next, out, &progress).await {
            // The applier has gone, and reports why.
            Error::Closed => {}
            error => fail(&progress, error),
        }
        std::future::pending::<()>().await;
    };
    runtime.block_on(async {
        tokio::select! {
            () = broker.publish(queued) => {}
            () = reading => {}
        }
    });
    Ok(())
}
