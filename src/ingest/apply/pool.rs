//! Sharing the updates of cells among the signal writers.
//!
//! The lead writer posts updates as it reads them, and goes on reading. The others apply them
//! meanwhile, and it joins in when it needs them done.

use super::cells::{Update, add_all};
use crate::index::Indexes;
use crate::model::{Error, Ordinal, Result, catch_panic};
use crate::state::{Layout, ReadGuard, State};
use parking_lot::{Condvar, Mutex, MutexGuard};
use std::sync::Arc;

/// With fewer updates than this, waking another thread costs more than it saves.
pub(super) const WORTH_SHARING: usize = if cfg!(test) { 8 } else { 512 };
/// Past this many waiting updates, the lead writer stops reading and helps.
const MAX_WAITING: usize = 64 * WORTH_SHARING;
/// Updates applied together: few enough that their cells are still in cache for the indexes.
const STRETCH: usize = 256;
/// Items that belong to the same shard. A whole checkpoint page, so each page has one writer.
const SHARD_ITEMS: u32 = 64;
/// More shards than writers, so that all can finish at about the same time.
const SHARDS_PER_WRITER: usize = 4;

/// The updates for one share of the items. One writer at a time takes them, which keeps them in
/// order.
#[derive(Default)]
struct Shard {
    waiting: Vec<Update>,
    /// A writer is applying earlier updates, so these must wait.
    taken: bool,
}

#[derive(Default)]
struct WorkQueue {
    shards: Vec<Shard>,
    /// It has a signal table for every waiting update.
    layout: Arc<Layout>,
    failure: Option<Error>,
    closed: bool,
}

struct Shared {
    state: Arc<State>,
    indexes: Arc<Indexes>,
    queue: Mutex<WorkQueue>,
    changed: Condvar,
}

impl WorkQueue {
    fn waiting(&self) -> usize {
        self.shards.iter().map(|shard| shard.waiting.len()).sum()
    }

    fn is_idle(&self) -> bool {
        self.shards
            .iter()
            .all(|shard| !shard.taken && shard.waiting.is_empty())
    }
}

impl Shared {
    fn apply(&self, layout: &Layout, updates: &[Update], guard: &ReadGuard) {
        for updates in updates.chunks(STRETCH) {
            add_all(layout, updates, guard);
            // Every scope counts here, since one signal's updates may be split between two chunks.
            let changed = updates.iter().map(|update| update.item);
            self.indexes
                .signals_changed(&self.state, layout, changed, guard);
        }
    }

    /// Applies the fullest shard that no other writer has taken, or waits for a change. `spare` is
    /// an empty list to swap in.
    fn work(&self, queue: &mut MutexGuard<'_, WorkQueue>, spare: &mut Vec<Update>) {
        let free = queue
            .shards
            .iter_mut()
            .enumerate()
            .filter(|(_, shard)| !shard.taken && !shard.waiting.is_empty());
        let Some((at, shard)) = free.max_by_key(|(_, shard)| shard.waiting.len()) else {
            return self.changed.wait(queue);
        };
        shard.taken = true;
        std::mem::swap(&mut shard.waiting, spare);
        let layout = Arc::clone(&queue.layout);
        let apply = |guard: &ReadGuard| {
            self.apply(&layout, spare, guard);
            Ok(())
        };
        let outcome = MutexGuard::unlocked(queue, || catch_panic(|| ReadGuard::scope(apply)));
        spare.clear();
        queue.shards[at].taken = false;
        if let Err(failure) = outcome {
            queue.failure = Some(failure);
        }
        self.changed.notify_all();
    }
}

/// The pool of signal writers, as the lead writer uses it.
pub(crate) struct ApplyPool {
    shared: Arc<Shared>,
    has_helpers: bool,
    /// Whether anything has been posted since the last [`Self::finish`].
    busy: bool,
    spare: Vec<Update>,
}

impl ApplyPool {
    pub(crate) fn new(state: Arc<State>, indexes: Arc<Indexes>) -> Self {
        let shared = Arc::new(Shared {
            state,
            indexes,
            queue: Mutex::default(),
            changed: Condvar::new(),
        });
        Self {
            shared,
            has_helpers: false,
            busy: false,
            spare: Vec::new(),
        }
    }

    /// Adds a writer, and returns what its thread is to run. That ends when the pool is dropped.
    pub(crate) fn add_worker(&mut self) -> impl FnOnce() + Send + 'static {
        let shared = Arc::clone(&self.shared);
        let mut queue = self.shared.queue.lock();
        let shards = queue.shards.len().max(SHARDS_PER_WRITER) + SHARDS_PER_WRITER;
        queue.shards.resize_with(shards, Shard::default);
        self.has_helpers = true;
        move || {
            let mut queue = shared.queue.lock();
            let mut spare = Vec::new();
            while !queue.closed {
                shared.work(&mut queue, &mut spare);
            }
        }
    }

    /// Has `updates` applied after those posted earlier, perhaps later and on another thread.
    pub(super) fn post(&mut self, layout: &Arc<Layout>, updates: &[Update], guard: &ReadGuard) {
        // While earlier updates are with the pool, these must follow them there.
        let is_small = !self.busy && updates.len() < WORTH_SHARING;
        if !self.has_helpers || is_small {
            return self.shared.apply(layout, updates, guard);
        }
        self.busy = true;
        let mut queue = self.shared.queue.lock();
        queue.layout = Arc::clone(layout);
        let shards = queue.shards.len() as u32;
        for update in updates {
            let shard = update.item.get() / SHARD_ITEMS % shards;
            queue.shards[shard as usize].waiting.push(*update);
        }
        self.shared.changed.notify_all();
        while queue.waiting() > MAX_WAITING {
            self.shared.work(&mut queue, &mut self.spare);
        }
    }

    /// Returns once all that was posted is applied.
    pub(super) fn finish(&mut self) -> Result<()> {
        if !std::mem::take(&mut self.busy) {
            return Ok(());
        }
        let mut queue = self.shared.queue.lock();
        while !queue.is_idle() {
            self.shared.work(&mut queue, &mut self.spare);
        }
        // Otherwise the queue would keep tables alive that a change of schema replaces.
        queue.layout = Arc::default();
        queue.failure.take().map_or(Ok(()), Err)
    }
}

impl Drop for ApplyPool {
    fn drop(&mut self) {
        self.shared.queue.lock().closed = true;
        self.shared.changed.notify_all();
    }
}
