//! The bounded queue between the writer and the thread that learns from its events.

use super::LearnerEvent;
use crate::model::{Error, Result};
use parking_lot::{Condvar, Mutex};

#[derive(Default)]
struct Queue {
    events: Vec<LearnerEvent>,
    /// How many events have ever been added.
    added: u64,
    /// How many of those the learner has finished.
    finished: u64,
    /// Someone is waiting for this many to be finished, so they may not be put off.
    wanted: u64,
    deferring: bool,
    /// Why no more will be finished.
    closed: Option<Error>,
}

/// Carries events from the writer to the learner. The writer waits while the learner is more than
/// `capacity` events behind, and then adds a whole group, so the queue can run over by one group.
pub(crate) struct LearnerQueue {
    queue: Mutex<Queue>,
    capacity: u64,
    has_work: Condvar,
    progressed: Condvar,
}

impl LearnerQueue {
    pub(super) fn new(capacity: usize) -> Self {
        Self {
            queue: Mutex::default(),
            capacity: capacity as u64,
            has_work: Condvar::new(),
            progressed: Condvar::new(),
        }
    }

    /// Adds `events`, first waiting for room. Returns the count to wait for to see them finished.
    pub(crate) fn add(&self, events: &mut Vec<LearnerEvent>) -> Result<u64> {
        let added = self.queue.lock().added;
        if events.is_empty() {
            return Ok(added);
        }
        let finished_when_room = added.saturating_sub(self.capacity);
        self.wait_for(finished_when_room)?;
        let mut queue = self.queue.lock();
        queue.added += events.len() as u64;
        queue.events.append(events);
        self.has_work.notify_one();
        Ok(queue.added)
    }

    /// Waits until `count` events are finished.
    pub(crate) fn wait_for(&self, count: u64) -> Result<()> {
        let mut queue = self.queue.lock();
        while queue.finished < count {
            if let Some(cause) = &queue.closed {
                return Err(cause.clone());
            }
            queue.wanted = queue.wanted.max(count);
            self.has_work.notify_one();
            self.progressed.wait(&mut queue);
        }
        Ok(())
    }

    /// Waits until every event added so far is finished.
    pub(crate) fn wait(&self) -> Result<()> {
        let added = self.queue.lock().added;
        self.wait_for(added)
    }

    /// Waits for events to take in. `None` once closed.
    pub(crate) fn take(&self) -> Option<Vec<LearnerEvent>> {
        let mut queue = self.queue.lock();
        while queue.closed.is_none() {
            if !queue.events.is_empty() && (!queue.deferring || queue.wanted > queue.finished) {
                return Some(std::mem::take(&mut queue.events));
            }
            self.has_work.wait(&mut queue);
        }
        None
    }

    /// Reports progress, and says whether to go on.
    pub(crate) fn finish(&self, count: usize) -> bool {
        let mut queue = self.queue.lock();
        queue.finished += count as u64;
        self.progressed.notify_all();
        queue.closed.is_none()
    }

    /// While deferring, events are taken in only to make room or to end someone's wait.
    pub(crate) fn defer(&self, deferring: bool) {
        self.queue.lock().deferring = deferring;
        self.has_work.notify_one();
    }

    pub(crate) fn close(&self, cause: Error) {
        self.queue.lock().closed.get_or_insert(cause);
        self.has_work.notify_all();
        self.progressed.notify_all();
    }

    /// The events that have not been learned from yet.
    pub(crate) fn lag(&self) -> u64 {
        let queue = self.queue.lock();
        queue.added - queue.finished
    }
}
