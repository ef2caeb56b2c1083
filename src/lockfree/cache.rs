//! The sharded cache: entries with metadata, cleaned up one shard at a time.

use dashmap::DashMap;
use std::borrow::Borrow;
use std::hash::{BuildHasher, Hash};
use std::sync::atomic::{AtomicUsize, Ordering};

/// What a reader makes of an entry's metadata.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Verdict {
    /// Use the value.
    Accept,
    /// Treat it as a miss, and keep the entry.
    Reject,
    /// Treat it as a miss, and remove the entry.
    Invalidate,
}

struct Entry<V, M> {
    value: V,
    metadata: M,
}

type Shard<K, V, M, S> = DashMap<K, Entry<V, M>, S>;

/// A map from `K` to `V`, with metadata `M` that says whether an entry is still good.
pub(crate) struct ShardedCache<K, V, M, S = foldhash::fast::RandomState> {
    shards: Box<[Shard<K, V, M, S>]>,
    /// Picks the shard. Keyed apart from the shards' own hashers, so that each fills evenly.
    router: S,
    next_to_clean: AtomicUsize,
}

impl<K: Hash + Eq + Clone, V: Clone, M, S: BuildHasher + Clone + Default> ShardedCache<K, V, M, S> {
    pub(crate) fn new(shards: usize) -> Self {
        // DashMap exposes its own shards only through `unsafe`, so each of ours is its smallest
        // map.
        let shard = |_| DashMap::with_hasher_and_shard_amount(S::default(), 2);
        Self {
            shards: (0..shards.max(1)).map(shard).collect(),
            router: S::default(),
            next_to_clean: AtomicUsize::new(0),
        }
    }

    fn shard<Q: Hash + ?Sized>(&self, key: &Q) -> &Shard<K, V, M, S> {
        // Scales 32 bits of the hash to the number of shards, which is quicker than a remainder.
        let fraction = u64::from((self.router.hash_one(key) >> 16) as u32);
        let index = (fraction * self.shards.len() as u64) >> 32;
        &self.shards[index as usize]
    }

    pub(crate) fn shard_count(&self) -> usize {
        self.shards.len()
    }

    /// Stores an entry, and says whether its key is new.
    pub(crate) fn put(&self, key: K, value: V, metadata: M) -> bool {
        self.shard(&key)
            .insert(key, Entry { value, metadata })
            .is_none()
    }

    /// The value of `key`, if `judge` accepts its metadata.
    pub(crate) fn get<Q>(&self, key: &Q, judge: impl Fn(&M) -> Verdict) -> Option<V>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        let shard = self.shard(key);
        let entry = shard.get(key)?;
        match judge(&entry.metadata) {
            Verdict::Accept => return Some(entry.value.clone()),
            Verdict::Reject => return None,
            Verdict::Invalidate => drop(entry),
        }
        // Judged again under the write lock: it may have been refreshed in between.
        shard.remove_if(key, |_, entry| {
            judge(&entry.metadata) == Verdict::Invalidate
        });
        None
    }

    /// Removes the stale entries of the next shard in turn, and counts them.
    pub(crate) fn clean_next(&self, stale: impl Fn(&M) -> bool) -> usize {
        let (shard, keys) = self.find_stale(&stale);
        self.remove_stale(shard, &keys, &stale)
    }

    /// The first half of cleaning, under the read lock. It returns the shard's number and its stale
    /// keys.
    pub(super) fn find_stale(&self, stale: &impl Fn(&M) -> bool) -> (usize, Vec<K>) {
        // Relaxed: only spreads the work.
        let shard = self.next_to_clean.fetch_add(1, Ordering::Relaxed) % self.shards.len();
        let entries = self.shards[shard].iter();
        let stale_entries = entries.filter(|entry| stale(&entry.metadata));
        let keys = stale_entries.map(|entry| entry.key().clone()).collect();
        (shard, keys)
    }

    /// The second half. It takes a short write lock for each key, under which the entry must still
    /// be stale.
    pub(super) fn remove_stale(
        &self,
        shard: usize,
        keys: &[K],
        stale: &impl Fn(&M) -> bool,
    ) -> usize {
        let shard = &self.shards[shard];
        let mut removed = 0;
        for key in keys {
            if shard
                .remove_if(key, |_, entry| stale(&entry.metadata))
                .is_some()
            {
                removed += 1;
            }
        }
        if shard.len() < shard.capacity() / 4 {
            shard.shrink_to_fit();
        }
        removed
    }

    #[cfg(test)]
    pub(crate) fn len(&self) -> usize {
        self.shards.iter().map(DashMap::len).sum()
    }
}
