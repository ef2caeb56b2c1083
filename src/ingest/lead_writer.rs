//! The lead signal writer: applies durable groups in order, and acknowledges them.

use super::{Applier, EncodedRecord, Health, Request, WriteQueue};
use crate::model::{Error, Promise, Receipt, Result, Sequence};
use crate::storage::RecordError;
use crossbeam_channel::{Receiver, Sender, bounded};
use parking_lot::Mutex;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};

/// Groups that may be durable and not yet applied.
const PIPELINE: usize = 4;
/// A group up to this size costs less to apply than to hand to another thread.
const SMALL_GROUP_BYTES: usize = 1024;

/// Writes that share a sync.
pub(crate) struct CommitGroup {
    pub(super) writes: Vec<(EncodedRecord, Promise<Receipt>)>,
    /// The barrier or cut that ended the group.
    pub(super) then: Option<Request>,
    /// The sequence number of the first write.
    pub(super) first: Sequence,
    pub(super) logged: Result<()>,
    pub(super) bytes: usize,
}

pub(crate) struct LeadWriter {
    applier: Mutex<Option<Applier>>,
    write_queue: Arc<WriteQueue>,
    health: Arc<Health>,
    groups: Mutex<Option<Sender<CommitGroup>>>,
    /// Groups handed to the lead writer's thread and not yet applied.
    pending: AtomicUsize,
    /// Relaxed: a statistic.
    syncs: AtomicU64,
    /// Disconnects when the lead writer's thread ends.
    alive: Receiver<()>,
}

/// What the lead writer's thread runs on.
pub(crate) struct GroupReceiver(
    Receiver<CommitGroup>,
    #[expect(dead_code, reason = "held to be dropped")] Sender<()>,
);

impl LeadWriter {
    pub(crate) fn new(
        applier: Applier,
        write_queue: Arc<WriteQueue>,
        health: Arc<Health>,
    ) -> (Arc<Self>, GroupReceiver) {
        let (sender, receiver) = bounded(PIPELINE);
        let (living, alive) = bounded(0);
        let writer = Self {
            applier: Mutex::new(Some(applier)),
            write_queue,
            health,
            groups: Mutex::new(Some(sender)),
            pending: AtomicUsize::new(0),
            syncs: AtomicU64::new(0),
            alive,
        };
        (Arc::new(writer), GroupReceiver(receiver, living))
    }

    /// The lead writer's thread.
    pub(crate) fn run(&self, groups: &GroupReceiver) {
        for group in &groups.0 {
            self.finish(group);
            // Release: whoever sees no group pending may apply the next one.
            self.pending.fetch_sub(1, Ordering::Release);
        }
        // Dropping it ends the other signal writers.
        *self.applier.lock() = None;
    }

    /// From the WAL thread, which applies the group itself if it has nothing better to do.
    pub(super) fn hand_over(&self, group: CommitGroup, idle: bool) {
        self.syncs
            .fetch_add(u64::from(!group.writes.is_empty()), Ordering::Relaxed);
        // Acquire: pairs with `run`, so groups are applied in order.
        if (idle || group.bytes <= SMALL_GROUP_BYTES)
            && group.bytes <= 16 * SMALL_GROUP_BYTES
            && self.pending.load(Ordering::Acquire) == 0
        {
            return self.finish(group);
        }
        // Relaxed: only this thread raises it, and only this thread acts on what it reads.
        self.pending.fetch_add(1, Ordering::Relaxed);
        if let Some(groups) = &*self.groups.lock() {
            let _dropped_with_errors = groups.send(group);
        }
    }

    pub(crate) fn close(&self) {
        *self.groups.lock() = None;
    }

    /// Waits until the last group has been applied.
    pub(crate) fn wait_until_closed(&self) {
        let _disconnected = self.alive.recv();
    }

    pub(crate) fn syncs(&self) -> u64 {
        self.syncs.load(Ordering::Relaxed)
    }

    fn finish(&self, group: CommitGroup) {
        let mut applier = self.applier.lock();
        let Some(applier) = applier.as_mut() else {
            return;
        };
        let records: smallvec::SmallVec<[&[u8]; 4]> = group
            .writes
            .iter()
            .map(|(record, _)| &record.bytes[..])
            .collect();
        // A durable group is applied even if a later one has failed to be logged meanwhile.
        let apply = || {
            applier
                .apply(group.first, &records)
                .map_err(|error| match error {
                    RecordError::Failed(error) => error,
                    RecordError::Malformed => {
                        Error::invalid("log record", "it cannot be decoded; this is a bug in ebbdb")
                    }
                })
        };
        let outcome = group.logged.and_then(|()| self.health.watch(apply));
        drop(records);
        let (bytes, cost) = group
            .writes
            .iter()
            .fold((0, 0), |(bytes, cost), (record, _)| {
                (bytes + record.bytes.capacity(), cost + record.cost)
            });
        self.write_queue.logged(cost);
        self.write_queue.release(bytes);
        for (at, (_, promise)) in group.writes.into_iter().enumerate() {
            promise.complete(outcome.clone().map(|()| Receipt {
                applied: applier.applied(at),
            }));
        }
        match group.then {
            Some(Request::Barrier(promise)) => promise.complete(outcome),
            Some(Request::Cut { tasks, promise }) => promise.complete(outcome.and_then(|()| {
                self.health
                    .guard(|| Ok((applier.cut(tasks)?, self.write_queue.unsaved())))
            })),
            Some(Request::Write(..)) | None => {}
        }
    }
}
