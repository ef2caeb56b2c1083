//! The ordered set: sorted keys, each with a `u32`, on a lock-free skip list.

use crossbeam_skiplist::SkipMap;
use std::ops::RangeBounds;
use std::sync::atomic::{AtomicU32, Ordering};

/// A sorted set in which a key stays visible throughout an update.
///
/// `SkipMap::insert` unlinks the old node before it links the new one, so a reader can miss the
/// key. Here a node is never replaced: its value changes in place.
pub(crate) struct OrderedSet<K>(SkipMap<K, AtomicU32>);

impl<K> Default for OrderedSet<K> {
    fn default() -> Self {
        Self(SkipMap::new())
    }
}

impl<K: Ord + Send + 'static> OrderedSet<K> {
    /// Adds `key`, or changes its value.
    pub(crate) fn insert(&self, key: K, value: u32) {
        let entry = self.0.get_or_insert(key, AtomicU32::new(value));
        // Relaxed: the value stands alone.
        entry.value().store(value, Ordering::Relaxed);
    }

    /// Inserts in key order, so that each search follows the path that the last one left in cache.
    pub(crate) fn insert_batch(&self, mut entries: Vec<(K, u32)>) {
        entries.sort_by(|(a, _), (b, _)| a.cmp(b));
        let _pinned_once = crossbeam_epoch::pin();
        for (key, value) in entries {
            self.insert(key, value);
        }
    }

    pub(crate) fn remove(&self, key: &K) -> bool {
        self.0.remove(key).is_some()
    }

    /// The entries in `range` as `read` sees them, from either end.
    pub(crate) fn range<'a, T>(
        &'a self,
        range: impl RangeBounds<K> + 'a,
        read: impl Fn(&K, u32) -> T + 'a,
    ) -> impl DoubleEndedIterator<Item = T> + 'a {
        // Relaxed: the value stands alone.
        self.0
            .range(range)
            .map(move |entry| read(entry.key(), entry.value().load(Ordering::Relaxed)))
    }
}
