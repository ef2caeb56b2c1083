//! A replica's two threads. One talks to the broker, and starts the other, which writes to the
//! database.

use super::applier::{self, Applier};
use super::broker::{Broker, Delivery, IfMissing, WINDOW};
use super::link::Link;
use super::publisher::Queued;
use super::status::{Progress, fail};
use crate::db::Db;
use crate::model::{Error, Promise, Result, catch_panic};
use crate::runtime::Threads;
use std::sync::Arc;
use tokio::runtime::{self, Handle, Runtime};
use tokio::sync::mpsc;
use tokio::time::Instant;

/// A thread that is waited for when this is dropped.
pub(super) struct Joined(Threads);

impl Joined {
    /// Runs `work` on a thread, whose error or panic stops the replica.
    pub(super) fn spawn(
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

/// What the network thread hands to the replica's handle once it has connected.
pub(super) struct Connection {
    pub(super) broker: Arc<Broker>,
    pub(super) runtime: Handle,
}

/// What the network thread owns while it runs.
struct Network {
    // Dropped in this order.
    _applier: Joined,
    broker: Arc<Broker>,
    runtime: Runtime,
    /// The position of the first message to read.
    next: u64,
}

/// The network thread: connects, settles `connected`, and then publishes and reads until the queue
/// closes.
pub(super) fn run_network(
    db: Db,
    link: Link,
    progress: &Progress,
    queue: mpsc::UnboundedReceiver<Queued>,
    connected: Promise<Connection>,
) {
    let (out, deliveries) = mpsc::channel(WINDOW);
    let network = match start(db, link, progress, deliveries) {
        Ok(network) => network,
        Err(error) => return connected.complete(Err(error)),
    };
    let broker = &network.broker;
    connected.complete(Ok(Connection {
        broker: Arc::clone(broker),
        runtime: network.runtime.handle().clone(),
    }));

    let reading = async {
        match broker.read(network.next, out, progress).await {
            // The applier has gone, and reports why.
            Error::Closed => {}
            error => fail(progress, error),
        }
        // Batches that are already queued are still published.
        std::future::pending::<()>().await;
    };
    network.runtime.block_on(async {
        tokio::select! { () = broker.publish(queue) => {} () = reading => {} }
    });
}

fn start(
    db: Db,
    link: Link,
    progress: &Progress,
    deliveries: mpsc::Receiver<Delivery>,
) -> Result<Network> {
    let runtime = runtime::Builder::new_current_thread().enable_all().build();
    let runtime =
        runtime.map_err(|cause| Error::io("start the runtime of", "ebb-nats".as_ref(), cause))?;
    let broker = Arc::new(runtime.block_on(attach(&db, link, progress))?);
    let next = progress.borrow().applied + 1;
    let applier = Applier {
        db,
        source: broker.source.clone(),
        progress: progress.clone(),
        receipts: Arc::clone(&broker.receipts),
    };
    let applier = Joined::spawn("ebb-apply", progress.clone(), move || {
        applier.run(deliveries)
    })?;
    Ok(Network {
        _applier: applier,
        broker,
        runtime,
        next,
    })
}

/// Connects, and binds `db` to the stream. Nothing is written until all is known to be well.
async fn attach(db: &Db, link: Link, progress: &Progress) -> Result<Broker> {
    let replica_of = db.replica_of();
    if replica_of.is_none() && !link.adopt && !db.is_blank() {
        let problem = "it holds data that other replicas lack; use a new one or a replica's \
                       backup, or see Link::adopt";
        return Err(Error::invalid("database", problem));
    }
    let started = Instant::now();
    // A new stream would not have what an existing replica has applied.
    let if_missing = if replica_of.is_none() {
        IfMissing::Create
    } else {
        IfMissing::Fail
    };
    let broker = Broker::connect(link, if_missing, started).await?;
    if let Some(other) = &replica_of
        && *other != broker.source
    {
        let problem = format!(
            "it is a replica of {other}, and this stream is {}; use a backup of one of its \
             replicas",
            broker.source
        );
        return Err(Error::invalid("database", problem));
    }
    let applied = applier::applied(db, &broker.source)?;
    broker.check_holds(applied + 1, started, progress).await?;
    if replica_of.is_none() {
        db.set_replica_of(Some(&broker.source))?;
    }
    progress.send_modify(|status| status.applied = applied);
    Ok(broker)
}
