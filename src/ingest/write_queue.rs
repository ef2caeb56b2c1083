//! The queue of requests for the WAL thread, which makes writers wait when the database is behind.

use super::request::Write;
use super::{EncodedRecord, Health, Request};
use crate::model::{Durability, Error, Receipt, Result, Ticket};
use crossbeam_channel::{Receiver, Sender, TrySendError, bounded};
use parking_lot::{Condvar, Mutex, RwLock};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

/// Writers wait once this many checkpoints' worth of log is unsaved, which bounds memory and
/// recovery.
const CHECKPOINTS_BEHIND: usize = 3;
const FULL: Error = Error::Overloaded {
    what: "the write queue",
    remedy: "wait for earlier tickets, then try again",
};

/// Memory is looked at after each this many bytes of log.
const GROWTH_STEP: usize = 1 << 20;

/// What the log's growth calls for.
pub(crate) enum Alert {
    /// It has grown enough for the memory in use to be worth a look.
    Grown,
    CheckpointDue,
}

/// The bounds on a [`WriteQueue`].
#[derive(Clone, Copy)]
pub(crate) struct QueueLimits {
    pub(crate) requests: usize,
    /// The bytes of records that are admitted and not yet applied.
    pub(crate) bytes_in_flight: usize,
    /// A checkpoint is due once the records since the last have this much
    /// [cost](EncodedRecord::cost).
    pub(crate) checkpoint_cost: usize,
}

/// What to do when there is no room.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum WhenFull {
    Wait,
    Refuse,
}

/// The way in to the write path.
///
/// Every atomic is relaxed. The counts are limits that may be passed by one write for each thread.
/// A waiter reads them under the lock `waiting`, which whoever lowers them takes before it
/// notifies.
pub(crate) struct WriteQueue {
    health: Arc<Health>,
    /// Taken away to end the WAL thread.
    sender: RwLock<Option<Sender<Request>>>,
    limits: QueueLimits,
    /// Set when the database starts to shut down.
    refusing: AtomicBool,
    /// Bytes of records that are admitted and not yet applied.
    in_flight: AtomicUsize,

    /// The cost of the records that no checkpoint covers.
    unsaved: AtomicUsize,
    /// Set while memory is being freed.
    held: AtomicBool,
    alert: Box<dyn Fn(Alert) + Send + Sync>,
    /// How many writers are waiting for room.
    waiting: Mutex<usize>,
    has_room: Condvar,
}

impl WriteQueue {
    pub(crate) fn new(
        health: Arc<Health>,
        limits: QueueLimits,
        alert: Box<dyn Fn(Alert) + Send + Sync>,
    ) -> (Self, Receiver<Request>) {
        let (sender, receiver) = bounded(limits.requests);
        let write_queue = Self {
            health,
            sender: RwLock::new(Some(sender)),
            refusing: AtomicBool::new(false),
            in_flight: AtomicUsize::new(0),
            limits,
            unsaved: AtomicUsize::new(0),
            held: AtomicBool::new(false),
            alert,
            waiting: Mutex::new(0),
            has_room: Condvar::new(),
        };
        (write_queue, receiver)
    }

    /// Fails if the database is closing, or has stopped writing.
    #[inline]
    pub(crate) fn check(&self) -> Result<()> {
        if self.refusing.load(Ordering::Relaxed) {
            Err(Error::Closed)
        } else {
            self.health.check()
        }
    }

    /// Whether writers must wait: for memory, for the queued bytes to be applied, or for a
    /// checkpoint that has fallen behind.
    #[inline]
    fn is_full(&self) -> bool {
        self.held.load(Ordering::Relaxed)
            || self.in_flight() >= self.limits.bytes_in_flight
            || self.is_behind_by(CHECKPOINTS_BEHIND)
    }

    /// Whether the log that no checkpoint covers is enough for this many of them.
    #[inline]
    fn is_behind_by(&self, checkpoints: usize) -> bool {
        self.unsaved() / checkpoints >= self.limits.checkpoint_cost
    }

    /// Queues a record. The ticket is settled when it is durable and applied, whatever its
    /// durability.
    pub(crate) fn submit(
        &self,
        record: EncodedRecord,
        when_full: WhenFull,
    ) -> Result<Ticket<Receipt>> {
        self.check()?;
        if self.is_full() {
            if when_full == WhenFull::Refuse {
                return Err(FULL);
            }
            self.wait_for_room()?;
        }
        self.submit_unchecked(record, when_full)
    }

    fn wait_for_room(&self) -> Result<()> {
        let mut waiting = self.waiting.lock();
        loop {
            self.check()?;
            if !self.is_full() {
                return Ok(());
            }
            *waiting += 1;
            self.has_room.wait(&mut waiting);
            *waiting -= 1;
        }
    }

    /// Queues a record without the checks of [`Self::submit`]. A checkpoint calls this directly,
    /// since its records must go through even while other writes are held or refused.
    pub(crate) fn submit_unchecked(
        &self,
        record: EncodedRecord,
        when_full: WhenFull,
    ) -> Result<Ticket<Receipt>> {
        let (promise, ticket) = Ticket::new();
        let bytes = record.bytes.capacity();
        self.in_flight.fetch_add(bytes, Ordering::Relaxed);
        let request = Request::Write(Write { record, promise });
        if let Err(error) = self.send(request, when_full) {
            self.release(bytes);
            return Err(error);
        }
        Ok(ticket)
    }

    /// Queues a record, and waits until it has been applied. An `Eventual` one is only queued, and
    /// gets an empty receipt.
    pub(crate) fn write(&self, record: EncodedRecord) -> Result<Receipt> {
        let eventual = record.durability == Durability::Eventual;
        let ticket = self.submit(record, WhenFull::Wait)?;
        if eventual {
            Ok(Receipt::default())
        } else {
            ticket.wait()
        }
    }

    /// Queues any request, even if writes are held or refused.
    pub(crate) fn send(&self, request: Request, when_full: WhenFull) -> Result<()> {
        let sender = self.sender.read();
        let sender = sender.as_ref().ok_or(Error::Closed)?;
        match sender.try_send(request) {
            Ok(()) => Ok(()),
            Err(TrySendError::Full(request)) if when_full == WhenFull::Wait => {
                sender.send(request).map_err(|_| Error::Closed)
            }
            Err(TrySendError::Full(_)) => Err(FULL),
            Err(TrySendError::Disconnected(_)) => Err(Error::Closed),
        }
    }

    /// Has waiting writers look again.
    pub(crate) fn wake(&self) {
        if self.has_waiting_writers() {
            self.has_room.notify_all();
        }
    }

    pub(crate) fn has_waiting_writers(&self) -> bool {
        *self.waiting.lock() > 0
    }

    pub(super) fn release(&self, bytes: usize) {
        self.in_flight.fetch_sub(bytes, Ordering::Relaxed);
        self.wake();
    }

    /// Counts records that have been applied, and that no checkpoint covers yet.
    pub(crate) fn add_unsaved(&self, cost: usize) {
        let before = self.unsaved.fetch_add(cost, Ordering::Relaxed);
        if before / GROWTH_STEP != (before + cost) / GROWTH_STEP {
            (self.alert)(Alert::Grown);
        }
        if before < self.limits.checkpoint_cost && before + cost >= self.limits.checkpoint_cost {
            (self.alert)(Alert::CheckpointDue);
        }
    }

    /// Counts records that a checkpoint has now covered.
    pub(crate) fn subtract_unsaved(&self, cost: usize) {
        let left = self.unsaved.fetch_sub(cost, Ordering::Relaxed) - cost;
        if left >= self.limits.checkpoint_cost {
            (self.alert)(Alert::CheckpointDue);
        }
        self.wake();
    }

    pub(crate) fn unsaved(&self) -> usize {
        self.unsaved.load(Ordering::Relaxed)
    }

    pub(crate) fn in_flight(&self) -> usize {
        self.in_flight.load(Ordering::Relaxed)
    }

    /// The number of requests that are queued.
    pub(crate) fn len(&self) -> usize {
        self.sender.read().as_ref().map_or(0, Sender::len)
    }

    /// The share of the queue's places that are taken.
    ///
    /// Bytes do not count toward it: a few large batches are an import, not an overload.
    pub(crate) fn share_in_use(&self) -> f64 {
        self.len() as f64 / self.limits.requests as f64
    }

    pub(crate) fn is_checkpoint_due(&self) -> bool {
        self.is_behind_by(1)
    }

    /// Whether writers are waiting, or soon will be, for the running checkpoint.
    pub(crate) fn is_pressed(&self) -> bool {
        self.held.load(Ordering::Relaxed)
            || self.refusing.load(Ordering::Relaxed)
            || self.is_behind_by(CHECKPOINTS_BEHIND - 1)
    }

    /// Makes writers wait until [`Self::resume`].
    pub(crate) fn hold(&self) {
        self.held.store(true, Ordering::Relaxed);
    }

    pub(crate) fn resume(&self) {
        self.held.store(false, Ordering::Relaxed);
        self.wake();
    }

    /// Refuses writes from now on. Other requests still pass.
    pub(crate) fn refuse(&self) {
        self.refusing.store(true, Ordering::Relaxed);
        self.wake();
    }

    /// Ends the queue. What is in it is still committed.
    pub(crate) fn close(&self) {
        *self.sender.write() = None;
    }
}
