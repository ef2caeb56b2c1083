//! Indexes that are built when a query first needs them, and kept up by the writer from then on.
//!
//! So a database pays, in memory and on every write, only for the orders and filters it uses.

use crate::model::Result;
use crate::state::{ReadGuard, State};
use arc_swap::ArcSwap;
use parking_lot::{Mutex, MutexGuard};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};

/// How many items are filled in before the writer gets its lock back. It is a multiple of the rank
/// trees' fan-out.
const SLICE: u32 = if cfg!(test) { 64 } else { 16_384 };

pub(super) trait Index {
    type Key: Copy + PartialEq;

    fn new(key: Self::Key, state: &State, guard: &ReadGuard) -> Self;
    /// Takes in `items` as they are now. The writer may have taken in some of them already.
    fn fill(&self, key: Self::Key, state: &State, items: Range<u32>, guard: &ReadGuard);
    fn bytes(&self) -> usize;
}

type Shared<T> = Arc<BuiltIndex<<T as Index>::Key, T>>;

/// An index that a query has asked for.
pub(crate) struct Fetched<T> {
    pub(crate) index: T,
    /// Whether the query had to wait for it to be built.
    pub(crate) was_built: bool,
}

/// An index with its key, from the moment that building it starts.
pub(crate) struct BuiltIndex<K, T> {
    pub(super) key: K,
    index: T,
    ready: AtomicBool,
    /// Held by the query that fills it, so that others wait instead of repeating the work.
    filling: Mutex<()>,
    /// The value of [`OnDemand::tick`] when a query last used it. Relaxed: only a hint.
    used: AtomicU32,
    /// The rounds of housekeeping since then. Relaxed: only a hint.
    idle_rounds: AtomicU32,
}

impl<K, T> std::ops::Deref for BuiltIndex<K, T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.index
    }
}

/// The indexes of one type that exist now.
pub(super) struct OnDemand<T: Index> {
    /// Changed only under the writer lock.
    pub(super) all: ArcSwap<Vec<Shared<T>>>,
    /// Past this many, the least recently used is dropped.
    capacity: usize,
    /// Orders the indexes by their last use. It advances with each new index and each round of
    /// housekeeping, and not with each query, so that queries seldom write. Relaxed: only a hint.
    tick: AtomicU32,
}

impl<T: Index> OnDemand<T> {
    pub(super) fn new(capacity: usize) -> Self {
        Self {
            all: ArcSwap::default(),
            capacity,
            tick: AtomicU32::new(0),
        }
    }

    #[inline]
    fn find(&self, key: T::Key) -> Option<Shared<T>> {
        self.all
            .load()
            .iter()
            .find(|built| built.key == key)
            .cloned()
    }

    /// The index for `key`, complete as of some moment during this call.
    #[inline]
    pub(super) fn get(&self, key: T::Key, state: &State) -> Result<Fetched<Shared<T>>> {
        // Acquire: pairs with the end of `build`, so everything filled in is visible.
        let Some(built) = self
            .find(key)
            .filter(|built| built.ready.load(Ordering::Acquire))
        else {
            return Ok(Fetched {
                index: self.build(key, state)?,
                was_built: true,
            });
        };
        let tick = self.tick.load(Ordering::Relaxed);
        if built.used.load(Ordering::Relaxed) != tick {
            built.used.store(tick, Ordering::Relaxed);
            built.idle_rounds.store(0, Ordering::Relaxed);
        }
        Ok(Fetched {
            index: built,
            was_built: false,
        })
    }

    #[cold]
    fn build(&self, key: T::Key, state: &State) -> Result<Shared<T>> {
        let writer = state.try_lock_writer()?;
        let built = match self.find(key) {
            Some(built) => built,
            None => {
                let empty = ReadGuard::scope(|guard| Ok(T::new(key, state, guard)))?;
                self.register(key, empty)
            }
        };
        drop(writer);
        let filling = built.filling.lock();
        // Relaxed: the lock orders it.
        if built.ready.load(Ordering::Relaxed) {
            drop(filling);
            return Ok(built);
        }
        let mut next = 0;
        while next < state.items.ids.len() {
            let writer = state.try_lock_writer()?;
            let end = next.saturating_add(SLICE).min(state.items.ids.len());
            ReadGuard::scope(|guard| {
                built.fill(key, state, next..end, guard);
                Ok(())
            })?;
            next = next.saturating_add(SLICE);
            MutexGuard::unlock_fair(writer);
        }

        // Release: publishes what was filled in.
        built.ready.store(true, Ordering::Release);
        drop(filling);
        Ok(built)
    }

    /// Has the writer keep up a new, empty index from now on. The writer lock must be held.
    fn register(&self, key: T::Key, index: T) -> Shared<T> {
        let tick = self.tick.fetch_add(1, Ordering::Relaxed).wrapping_add(1);
        let built = Arc::new(BuiltIndex {
            key,
            index,
            ready: AtomicBool::new(false),
            filling: Mutex::new(()),
            used: AtomicU32::new(tick),
            idle_rounds: AtomicU32::new(0),
        });
        let mut all = Vec::clone(&self.all.load());
        all.sort_by_cached_key(|built| std::cmp::Reverse(built.used.load(Ordering::Relaxed)));
        all.truncate(self.capacity - 1);
        all.push(Arc::clone(&built));
        self.all.store(Arc::new(all));
        built
    }

    /// Drops those that `keep` refuses, given their key and the rounds since they were used. The
    /// writer lock must be held.
    pub(super) fn retain(&self, keep: impl Fn(T::Key, u32) -> bool) {
        let all = self.all.load();
        let kept = all
            .iter()
            .filter(|built| keep(built.key, built.idle_rounds.load(Ordering::Relaxed)));
        self.all.store(Arc::new(kept.cloned().collect()));
    }

    /// Starts a round of housekeeping, dropping those unused for `rounds`. The writer lock must be
    /// held.
    pub(super) fn age(&self, rounds: u32) {
        self.retain(|_, idle| idle < rounds);
        for built in self.all.load().iter() {
            built.idle_rounds.fetch_add(1, Ordering::Relaxed);
        }
        self.tick.fetch_add(1, Ordering::Relaxed);
    }

    pub(super) fn bytes(&self) -> usize {
        self.all.load().iter().map(|built| built.bytes()).sum()
    }
}
