//! The lead signal writer: applies durable groups in order, and acknowledges them.

use super::request::CommitGroup;
use super::{Applier, Health, Request, StartedCheckpoint, WriteQueue};
use crate::model::{Error, Receipt, Result};
use crate::storage::RecordError;
use crossbeam_channel::{Receiver, Sender, bounded};
use parking_lot::Mutex;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};

/// Groups that may be durable and not yet applied.
const PIPELINE: usize = 4;
/// A group up to this size costs less to apply than to hand to another thread.
const SMALL_GROUP_BYTES: usize = 1024;

/// A group up to this size is applied by the WAL thread too, if that has nothing else to do.
const MEDIUM_GROUP_BYTES: usize = 16 * SMALL_GROUP_BYTES;

/// Applies each durable group, and answers its writers.
///
/// This is a role that two threads take in turn. `ebb-writer-0` has it for large groups, and the
/// WAL thread for a small one that nothing is ahead of.
pub(crate) struct LeadWriter {
    /// Taken away when the last group has been applied.
    applier: Mutex<Option<Applier>>,
    write_queue: Arc<WriteQueue>,
    health: Arc<Health>,
    /// Taken away to end the lead writer's thread.
    groups: Mutex<Option<Sender<CommitGroup>>>,
    /// Groups handed to the lead writer's thread and not yet applied.
    pending: AtomicUsize,
    /// Relaxed: a statistic.
    syncs: AtomicU64,
    /// Disconnects when the lead writer's thread ends.
    alive: Receiver<()>,
}

/// What the lead writer's thread runs on.
pub(crate) struct GroupReceiver {
    groups: Receiver<CommitGroup>,
    /// Dropping this disconnects [`LeadWriter::alive`].
    _living: Sender<()>,
}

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
        (
            Arc::new(writer),
            GroupReceiver {
                groups: receiver,
                _living: living,
            },
        )
    }

    /// The lead writer's thread.
    pub(crate) fn run(&self, receiver: &GroupReceiver) {
        for group in &receiver.groups {
            self.finish(group);
            // Release: whoever sees no group pending may apply the next one.
            self.pending.fetch_sub(1, Ordering::Release);
        }
        // Dropping it ends the other signal writers.
        *self.applier.lock() = None;
    }

    /// Takes a durable group from the WAL thread, where `waiting` more requests are queued.
    ///
    /// A small group is applied at once, on that thread, since waking another would take longer.
    pub(super) fn hand_over(&self, group: CommitGroup, waiting: usize) {
        if !group.writes.is_empty() {
            self.syncs.fetch_add(1, Ordering::Relaxed);
        }
        let inline_bytes = if waiting == 0 {
            MEDIUM_GROUP_BYTES
        } else {
            SMALL_GROUP_BYTES
        };
        // Acquire: pairs with `run`, so groups are applied in order.
        if group.bytes <= inline_bytes && self.pending.load(Ordering::Acquire) == 0 {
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

    /// Applies a group, frees its room in the queue, and answers its requests.
    fn finish(&self, group: CommitGroup) {
        let mut applier = self.applier.lock();
        let Some(applier) = applier.as_mut() else {
            return;
        };
        // A durable group is applied even if a later one has failed to be logged meanwhile.
        let outcome = group
            .logged
            .clone()
            .and_then(|()| self.health.watch(|| apply(applier, &group)));
        let records = || group.writes.iter().map(|write| &write.record);
        self.write_queue
            .add_unsaved(records().map(|record| record.cost).sum());
        self.write_queue
            .release(records().map(|record| record.bytes.capacity()).sum());

        for (at, write) in group.writes.into_iter().enumerate() {
            let receipt = Receipt {
                applied: applier.applied(at),
            };
            write.promise.complete(outcome.clone().map(|()| receipt));
        }
        match group.then {
            Some(Request::Barrier(promise)) => promise.complete(outcome),
            Some(Request::Cut { tasks, promise }) => {
                let cut = outcome.and_then(|()| self.health.guard(|| applier.cut(tasks)));
                let cost = self.write_queue.unsaved();
                promise.complete(cut.map(|cut| StartedCheckpoint { cut, cost }));
            }
            Some(Request::Write(_)) | None => {}
        }
    }
}

fn apply(applier: &mut Applier, group: &CommitGroup) -> Result<()> {
    let records: smallvec::SmallVec<[&[u8]; 4]> = group.records().collect();
    applier
        .apply(group.first, &records)
        .map_err(|error| match error {
            RecordError::Failed(error) => error,
            RecordError::Malformed => {
                Error::invalid("log record", "it cannot be decoded; this is a bug in ebbdb")
            }
        })
}
