//! The radix index: a concurrent hash map whose reads are wait-free.
//!
//! The leading bits of a key's hash pick a bucket from a directory. Writes within a bucket are
//! lock-free. A bucket that runs out of slots is frozen, copied into one or two new ones and
//! retired. Only writers of that bucket wait for this, and readers go on using the old one.

// The engine only adds, finds and removes keys; the tests hold the rest of the map to a model.
#![allow(dead_code)]

mod bucket;
mod pool;
mod tags;

use super::retire::retire;
use super::sync::{Arc, AtomicPtr, Guard, Mutex, Ordering};
use bucket::{Bucket, IfPresent, MAX_SLOTS, Rebuild};
use pool::Pool;
use std::hash::{BuildHasher, Hash};
use std::marker::PhantomData;

/// The directory stops doubling at this many pointers a bucket, which only bad hashes reach.
const MAX_POINTERS_PER_BUCKET: usize = 64;
/// The directory uses at most this many leading bits of a hash.
const MAX_DEPTH: u32 = 32;
/// How many lookups are in flight at once in [`RadixIndex::get_each`].
const LOOKAHEAD: usize = 16;

/// 2^depth pointers. A bucket of smaller depth fills an aligned run of them.
struct Directory<B> {
    depth: u32,
    buckets: Box<[AtomicPtr<B>]>,
}

impl<B> Directory<B> {
    #[inline(always)]
    fn place(&self, hash: u64) -> usize {
        // Two shifts, since one of 64 bits would overflow.
        let prefix = hash >> MAX_DEPTH;
        (prefix >> (MAX_DEPTH - self.depth)) as usize
    }

    /// Points the run of a bucket of `depth` that covers `hash` at `bucket`.
    fn publish(&self, hash: u64, depth: u32, bucket: *mut B) {
        let run = 1 << (self.depth - depth);
        let first = self.place(hash) & !(run - 1);
        for pointer in &self.buckets[first..first + run] {
            // Release: publishes the bucket's contents.
            pointer.store(bucket, Ordering::Release);
        }
    }
}

/// How full the index is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct RadixStats {
    pub(crate) entries: usize,
    pub(crate) buckets: usize,
    /// Entries that a lookup finds only by a linear search.
    pub(crate) overflowed: usize,
    pub(crate) bytes: usize,
}

/// A map from `K` to `V`. The default hasher is keyed afresh for each index.
pub(crate) struct RadixIndex<K, V, S = foldhash::fast::RandomState, const SLOTS: usize = MAX_SLOTS>
{
    directory: AtomicPtr<Directory<Bucket<K, V, SLOTS>>>,
    /// Held while a bucket is replaced; counts the buckets.
    growth: Mutex<usize>,
    /// Shared with the buckets that are retired and not yet released.
    pool: Arc<Pool<Bucket<K, V, SLOTS>>>,
    hasher: S,
    /// Entries are shared between threads, and dropped by any of them.
    owns: PhantomData<std::sync::Arc<(K, V)>>,
}

impl<K, V, S: Default, const SLOTS: usize> Default for RadixIndex<K, V, S, SLOTS> {
    fn default() -> Self {
        let pool = Arc::new(Pool::new());
        let first = AtomicPtr::new(pool.hold(Bucket::new(0, std::iter::empty())));
        let directory = Box::new(Directory {
            depth: 0,
            buckets: Box::new([first]),
        });
        Self {
            directory: AtomicPtr::new(Box::into_raw(directory)),
            growth: Mutex::new(1),
            pool,
            hasher: S::default(),
            owns: PhantomData,
        }
    }
}

impl<K, V, S, const SLOTS: usize> RadixIndex<K, V, S, SLOTS>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    S: BuildHasher,
{
    #[inline(always)]
    fn directory<'g>(&'g self, _guard: &'g Guard) -> &'g Directory<Bucket<K, V, SLOTS>> {
        // SAFETY: never null, and freed only after our guard drops. Acquire: pairs with `double`.
        unsafe { &*self.directory.load(Ordering::Acquire) }
    }

    #[inline(always)]
    fn bucket<'g>(&'g self, hash: u64, guard: &'g Guard) -> &'g Bucket<K, V, SLOTS> {
        let directory = self.directory(guard);
        // SAFETY: `place` has `depth` bits. The bucket was linked at some time since we pinned,
        // so it outlives our guard. Acquire: pairs with `publish`.
        unsafe {
            &*directory
                .buckets
                .get_unchecked(directory.place(hash))
                .load(Ordering::Acquire)
        }
    }

    #[inline]
    pub(crate) fn get<'g>(&'g self, key: &K, guard: &'g Guard) -> Option<&'g V> {
        let hash = self.hasher.hash_one(key);
        let bucket = self.bucket(hash, guard);
        bucket.prefetch(hash);
        bucket.get(hash, key)
    }

    /// Looks up each key in order, overlapping the cache misses.
    pub(crate) fn get_each<'g>(
        &'g self,
        keys: &[K],
        guard: &'g Guard,
        mut found: impl FnMut(Option<&'g V>),
    ) {
        for keys in keys.chunks(LOOKAHEAD) {
            let mut started = [None; LOOKAHEAD];
            for (key, started) in keys.iter().zip(&mut started) {
                let hash = self.hasher.hash_one(key);
                let bucket = self.bucket(hash, guard);
                bucket.prefetch(hash);
                *started = Some((bucket, hash));
            }
            for (key, (bucket, hash)) in keys.iter().zip(started.into_iter().flatten()) {
                found(bucket.get(hash, key));
            }
        }
    }

    /// Starts loading what an [`Self::insert`] of `key` will need.
    #[inline]
    pub(crate) fn prefetch_for_insert(&self, key: &K, guard: &Guard) {
        let hash = self.hasher.hash_one(key);
        self.bucket(hash, guard).prefetch_for_insert(hash);
    }

    /// Adds the entry, or returns the value that `key` already has.
    pub(crate) fn insert<'g>(&'g self, key: K, value: V, guard: &'g Guard) -> Option<&'g V> {
        self.put((key, value), IfPresent::Keep, guard)
    }

    /// Sets the value of `key`, returning its previous one. The key is never absent meanwhile.
    pub(crate) fn update<'g>(&'g self, key: K, value: V, guard: &'g Guard) -> Option<&'g V> {
        self.put((key, value), IfPresent::Replace, guard)
    }

    fn put<'g>(
        &'g self,
        mut entry: (K, V),
        if_present: IfPresent,
        guard: &'g Guard,
    ) -> Option<&'g V> {
        let hash = self.hasher.hash_one(&entry.0);
        loop {
            let bucket = self.bucket(hash, guard);
            match bucket.put(hash, entry, if_present) {
                Ok(met) => return met,
                Err(Rebuild(returned)) => entry = returned,
            }
            self.rebuild(bucket, hash, &entry.0, guard);
        }
    }

    /// Removes `key`. Its entry is dropped when its bucket is next replaced.
    pub(crate) fn remove<'g>(&'g self, key: &K, guard: &'g Guard) -> Option<&'g V> {
        let hash = self.hasher.hash_one(key);
        loop {
            let bucket = self.bucket(hash, guard);
            match bucket.remove(hash, key) {
                Ok(removed) => return removed,
                Err(Rebuild(())) => self.rebuild(bucket, hash, key, guard),
            }
        }
    }

    /// Replaces `old` with buckets that have a free slot and keep `key` out of the overflow.
    #[cold]
    fn rebuild(&self, old: &Bucket<K, V, SLOTS>, hash: u64, key: &K, guard: &Guard) {
        let mut bucket_count = self.growth.lock();
        if !std::ptr::eq(old, self.bucket(hash, guard)) {
            // Another writer has replaced it already.
            return;
        }
        old.freeze();
        let mut entries = Vec::with_capacity(SLOTS);
        entries.extend(
            old.live()
                .map(|entry| (self.hasher.hash_one(&entry.0), entry)),
        );
        // The first entries get slots, and only the last can overflow.
        if let Some(at) = entries.iter().position(|(_, (found, _))| found == key) {
            entries.swap(0, at);
        }
        // A new bucket of the entries whose hashes have `value` in the bits of `mask`.
        let copy = |depth: u32, mask: u64, value: u64| {
            let share = entries.iter().filter(|(hash, _)| hash & mask == value);
            let copies = share.map(|&(hash, entry)| (hash, entry.clone()));
            self.pool.hold(Bucket::new(depth, copies))
        };

        // The first bit of a hash that the entries may differ in.
        let bit = 1 << (u64::BITS - 1 - old.depth);
        let upper = entries.iter().filter(|(hash, _)| hash & bit != 0).count();
        let worth_splitting = entries.len() > SLOTS * 3 / 4 && 0 < upper && upper < entries.len();
        let mut directory = self.directory(guard);
        let may_double = directory.depth < MAX_DEPTH
            && directory.buckets.len() < *bucket_count * MAX_POINTERS_PER_BUCKET;
        if worth_splitting && old.depth == directory.depth && may_double {
            directory = self.double(guard);
        }
        let unlinked = Self::owner(directory, hash);
        if worth_splitting && old.depth < directory.depth {
            let low = copy(old.depth + 1, bit, 0);
            let high = copy(old.depth + 1, bit, bit);
            directory.publish(hash & !bit, old.depth + 1, low);
            directory.publish(hash | bit, old.depth + 1, high);
            *bucket_count += 1;
        } else {
            directory.publish(hash, old.depth, copy(old.depth, 0, 0));
        }
        // SAFETY: its whole run now points elsewhere, and the lock makes us the only one to retire
        // it.
        unsafe { self.retire_bucket(unlinked, guard) };
    }

    /// # Safety
    /// `bucket` is this index's, is retired once, and cannot be reached by a thread that pins from
    /// now on.
    unsafe fn retire_bucket(&self, bucket: *mut Bucket<K, V, SLOTS>, guard: &Guard) {
        let pool = Arc::clone(&self.pool);
        // The atomic only carries the pointer to another thread.
        let bucket = std::sync::atomic::AtomicPtr::new(bucket);
        // SAFETY: the caller's promise, and by now every earlier reader has unpinned.
        guard.defer(move || unsafe { pool.release(bucket.into_inner()) });
    }

    /// The owning pointer to the bucket of `hash`. The growth lock must be held.
    fn owner(directory: &Directory<Bucket<K, V, SLOTS>>, hash: u64) -> *mut Bucket<K, V, SLOTS> {
        // Relaxed: pointers change only under the growth lock.
        directory.buckets[directory.place(hash)].load(Ordering::Relaxed)
    }

    /// Doubles the directory. The growth lock must be held.
    fn double<'g>(&'g self, guard: &'g Guard) -> &'g Directory<Bucket<K, V, SLOTS>> {
        let old = self.directory(guard);
        // Relaxed: pointers change only under the growth lock.
        let pointer = |place: usize| AtomicPtr::new(old.buckets[place / 2].load(Ordering::Relaxed));
        let doubled = Directory {
            depth: old.depth + 1,
            buckets: (0..old.buckets.len() * 2).map(pointer).collect(),
        };
        // Release: publishes the new directory.
        let unlinked = self
            .directory
            .swap(Box::into_raw(Box::new(doubled)), Ordering::Release);
        // SAFETY: the swap unlinked it. Dropping a directory leaves its buckets alone.
        unsafe { retire(unlinked, guard) };
        self.directory(guard)
    }

    /// Each bucket with its lowest hash. Buckets only ever split, so none is met twice.
    fn buckets<'g>(
        &'g self,
        guard: &'g Guard,
    ) -> impl Iterator<Item = (u64, &'g Bucket<K, V, SLOTS>)> {
        let mut prefix = 0_u64;
        std::iter::from_fn(move || {
            if prefix >= 1 << MAX_DEPTH {
                return None;
            }
            let hash = prefix << MAX_DEPTH;
            let bucket = self.bucket(hash, guard);
            prefix += 1 << (MAX_DEPTH - bucket.depth);
            Some((hash, bucket))
        })
    }

    /// Every entry that is present throughout the iteration, once.
    pub(crate) fn iter<'g>(&'g self, guard: &'g Guard) -> impl Iterator<Item = &'g (K, V)> {
        self.buckets(guard).flat_map(|(_, bucket)| bucket.live())
    }

    /// Makes room for about this many `entries` in an index that has never had any, which spares
    /// it from splitting every bucket again and again. Nobody may write to it meanwhile.
    pub(crate) fn reserve(&self, entries: usize, guard: &Guard) {
        let mut bucket_count = self.growth.lock();
        let depth = (entries / (SLOTS * 3 / 4).max(1))
            .max(1)
            .next_power_of_two()
            .ilog2()
            .min(MAX_DEPTH);
        let mut directory = self.directory(guard);
        if depth == 0 || *bucket_count > 1 || self.bucket(0, guard).live().next().is_some() {
            return;
        }
        while directory.depth < depth {
            directory = self.double(guard);
        }
        let unlinked = Self::owner(directory, 0);
        *bucket_count = directory.buckets.len();
        for pointer in &directory.buckets {
            let empty = self
                .pool
                .hold(Bucket::new(directory.depth, std::iter::empty()));
            // Release: publishes the bucket.
            pointer.store(empty, Ordering::Release);
        }
        // SAFETY: as in `rebuild`.
        unsafe { self.retire_bucket(unlinked, guard) };
    }

    /// Removes every entry, one bucket at a time, and keeps the capacity.
    pub(crate) fn clear(&self, guard: &Guard) {
        let _growth = self.growth.lock();
        let directory = self.directory(guard);
        for (hash, old) in self.buckets(guard) {
            old.freeze();
            let unlinked = Self::owner(directory, hash);
            let empty = self.pool.hold(Bucket::new(old.depth, std::iter::empty()));
            directory.publish(hash, old.depth, empty);
            // SAFETY: as in `rebuild`.
            unsafe { self.retire_bucket(unlinked, guard) };
        }
    }

    pub(crate) fn stats(&self, guard: &Guard) -> RadixStats {
        let mut stats = RadixStats {
            bytes: size_of_val(&*self.directory(guard).buckets),
            ..RadixStats::default()
        };
        for (_, bucket) in self.buckets(guard) {
            stats.entries += bucket.live().count();
            stats.buckets += 1;
            stats.overflowed += bucket.overflow_len();
            stats.bytes += size_of_val(bucket) + bucket.overflow_len() * size_of::<(K, V)>();
        }
        stats
    }
}

impl<K, V, S, const SLOTS: usize> Drop for RadixIndex<K, V, S, SLOTS> {
    fn drop(&mut self) {
        // SAFETY: we own the current directory. Relaxed: `&mut self` excludes other threads.
        let directory = unsafe { Box::from_raw(self.directory.load(Ordering::Relaxed)) };
        let mut place = 0;
        while let Some(pointer) = directory.buckets.get(place) {
            let bucket = pointer.load(Ordering::Relaxed);
            // SAFETY: stepping over whole runs visits each linked bucket once. Relaxed: as above.
            unsafe {
                place += 1 << (directory.depth - (*bucket).depth);
                self.pool.release(bucket);
            }
        }
    }
}
