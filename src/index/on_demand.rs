//! Indexes that are built when a query first needs them, and kept up by the writer from then on.
//!
//! So a database pays, in memory and on every write, only for the orders and filters it uses.

use super::Dormancy;
use crate::model::Result;
use crate::state::{ReadGuard, State, Warmth};
use arc_swap::ArcSwap;
use parking_lot::{Mutex, MutexGuard};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};
use std::time::{Duration, Instant};

/// How many items are filled in at once. It is a multiple of the rank trees' fan-out.
const SLICE: u32 = if cfg!(test) { 64 } else { 1024 };
/// Filling goes on for about this long before it lets go of its locks.
const LONGEST_HOLD: Duration = Duration::from_millis(if cfg!(test) { 0 } else { 4 });

pub(crate) trait Index {
    type Key: Copy + PartialEq;

    /// Whether [`Self::fill`] needs the writer lock. If not, it keeps out of the writer's way by
    /// itself.
    const NEEDS_WRITER_LOCK: bool = true;

    /// How many ordinals it is filled from. Those are items' unless it says otherwise.
    fn ordinals(state: &State) -> u32 {
        state.items.ids.len()
    }

    /// The table that filling it reads all of.
    fn reads(key: Self::Key) -> Option<Warmth>;

    fn new(key: Self::Key, dormancy: &Arc<Dormancy>) -> Self;
    /// Has each of `indexes` take in `items` as they are now. The writer may have taken in some of
    /// them already.
    fn fill(indexes: &[(Self::Key, &Self)], state: &State, items: Range<u32>, guard: &ReadGuard);
    fn bytes(&self) -> usize;
}

pub(super) type Shared<T> = Arc<BuiltIndex<<T as Index>::Key, T>>;

/// An index with its key, from the moment that building it starts.
pub(super) struct BuiltIndex<K, T> {
    pub(super) key: K,
    index: T,
    ready: AtomicBool,
    /// How many items have been filled in. It is held by whoever fills in more, so that others wait
    /// instead of repeating the work. Several are locked in the order of their addresses.
    filled: Mutex<u32>,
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

impl<K, T> BuiltIndex<K, T> {
    /// Whether it has every item.
    #[inline]
    fn is_ready(&self) -> bool {
        // Acquire: pairs with the end of `fill_some`, so everything filled in is visible.
        self.ready.load(Ordering::Acquire)
    }
}

/// The indexes of one type that exist now.
pub(crate) struct OnDemand<T: Index> {
    /// Changed only under the writer lock.
    pub(super) all: ArcSwap<Vec<Shared<T>>>,
    /// Past this many, the least recently used is dropped.
    capacity: usize,
    dormancy: Arc<Dormancy>,
    /// Orders the indexes by their last use. It advances with each new index and each round of
    /// housekeeping, and not with each query, so that queries seldom write. Relaxed: only a hint.
    tick: AtomicU32,
}

impl<T: Index> OnDemand<T> {
    pub(super) fn new(capacity: usize, dormancy: &Arc<Dormancy>) -> Self {
        Self {
            all: ArcSwap::default(),
            capacity,
            dormancy: Arc::clone(dormancy),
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

    /// The index for `key` among `indexes`, if it is complete. This counts as a use of it.
    #[inline]
    pub(super) fn ready_among<'i>(&self, indexes: &'i [Shared<T>], key: T::Key) -> Option<&'i T> {
        let built = indexes
            .iter()
            .find(|built| built.key == key && built.is_ready())?;
        let tick = self.tick.load(Ordering::Relaxed);
        if built.used.load(Ordering::Relaxed) != tick {
            built.used.store(tick, Ordering::Relaxed);
            built.idle_rounds.store(0, Ordering::Relaxed);
        }
        Some(&built.index)
    }

    /// Builds those of the indexes that are not complete, in one pass over the items.
    #[cold]
    pub(super) fn build_all(&self, keys: &[T::Key], state: &State) -> Result<Vec<Shared<T>>> {
        let mut group = Vec::new();
        for &key in keys {
            if let Some(warmth) = T::reads(key) {
                state.warm(warmth, || true)?;
            }
            let built = self.start(key, state, 0)?;
            built.idle_rounds.store(0, Ordering::Relaxed);
            group.push(built);
        }
        Self::fill(&group, state, &|| true)?;
        Ok(group)
    }

    /// The step before [`Self::build_ahead`].
    pub(super) fn warm_ahead(
        &self,
        keys: &[(T::Key, u32)],
        state: &State,
        goes_on: &dyn Fn() -> bool,
    ) -> Result<()> {
        for warmth in keys.iter().filter_map(|&(key, _)| T::reads(key)) {
            state.warm(warmth, goes_on)?;
        }
        Ok(())
    }

    /// Builds indexes, each of which no query has used for so many rounds, for as long as `goes_on`
    /// allows. Says whether they are complete.
    pub(super) fn build_ahead(
        &self,
        keys: &[(T::Key, u32)],
        state: &State,
        goes_on: &dyn Fn() -> bool,
    ) -> Result<bool> {
        if keys.is_empty() {
            return Ok(true);
        }
        if !goes_on() {
            return Ok(false);
        }
        let mut group = Vec::new();
        for &(key, idle_rounds) in keys {
            group.push(self.start(key, state, idle_rounds)?);
        }
        Self::fill(&group, state, goes_on)
    }

    /// The index for `key`, which is registered if there is none, and may not be complete.
    fn start(&self, key: T::Key, state: &State, idle_rounds: u32) -> Result<Shared<T>> {
        if let Some(built) = self.find(key) {
            return Ok(built);
        }
        let empty = T::new(key, &self.dormancy);
        let _writer = state.try_lock_writer()?;
        Ok(match self.find(key) {
            Some(built) => built,
            None => self.register(key, empty, idle_rounds),
        })
    }

    /// Fills in the items that are left, for as long as `goes_on` allows. Says whether the indexes
    /// are complete.
    fn fill(group: &[Shared<T>], state: &State, goes_on: &dyn Fn() -> bool) -> Result<bool> {
        let mut unfinished: Vec<&Shared<T>> = group.iter().collect();
        unfinished.sort_by_key(|built| Arc::as_ptr(built));
        unfinished.dedup_by_key(|built| Arc::as_ptr(built));
        loop {
            // Another thread may have finished one.
            unfinished.retain(|built| !built.is_ready());
            if unfinished.is_empty() {
                return Ok(true);
            }
            if !goes_on() {
                return Ok(false);
            }
            Self::fill_some(&unfinished, state)?;
        }
    }

    /// Takes those of the indexes that are furthest behind a little further.
    fn fill_some(unfinished: &[&Shared<T>], state: &State) -> Result<()> {
        let mut progress: Vec<MutexGuard<'_, u32>> =
            unfinished.iter().map(|built| built.filled.lock()).collect();
        let writer = T::NEEDS_WRITER_LOCK
            .then(|| state.try_lock_writer())
            .transpose()?;
        let started = Instant::now();
        while let Some(first) = progress.iter().map(|filled| **filled).min() {
            let next = first.saturating_add(SLICE);
            if first >= T::ordinals(state) {
                for built in unfinished {
                    // Release: publishes what was filled in.
                    built.ready.store(true, Ordering::Release);
                }
                break;
            }
            let mut behind = Vec::new();
            for (built, filled) in unfinished.iter().zip(&progress) {
                if **filled == first {
                    behind.push((built.key, &built.index));
                }
            }
            ReadGuard::scope(|guard| {
                T::fill(&behind, state, first..next.min(T::ordinals(state)), guard);
                Ok(())
            })?;
            for filled in &mut progress {
                **filled = next.max(**filled);
            }
            if started.elapsed() >= LONGEST_HOLD {
                break;
            }
        }
        if let Some(writer) = writer {
            MutexGuard::unlock_fair(writer);
        }
        progress.into_iter().for_each(MutexGuard::unlock_fair);
        Ok(())
    }

    /// Has the writer keep up a new, empty index from now on. The writer lock must be held.
    fn register(&self, key: T::Key, index: T, idle_rounds: u32) -> Shared<T> {
        let tick = self.tick.fetch_add(1, Ordering::Relaxed).wrapping_add(1);
        let built = Arc::new(BuiltIndex {
            key,
            index,
            ready: AtomicBool::new(false),
            filled: Mutex::new(0),
            // One that no query has asked for yet must look older, so that the first to do so is
            // noted.
            used: AtomicU32::new(tick.wrapping_sub(idle_rounds.min(1))),
            idle_rounds: AtomicU32::new(idle_rounds),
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

    /// The key of each index, from the oldest, with the rounds since a query used it.
    pub(super) fn in_use(&self) -> Vec<(T::Key, u32)> {
        let with_idle_rounds =
            |built: &Shared<T>| (built.key, built.idle_rounds.load(Ordering::Relaxed));
        self.all.load().iter().map(with_idle_rounds).collect()
    }

    pub(super) fn bytes(&self) -> usize {
        self.all.load().iter().map(|built| built.bytes()).sum()
    }
}
