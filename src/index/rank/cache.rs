//! Leaders: for a filter that is asked for again and again, every item above some value of a
//! column.
//!
//! They do what a composite index does, for the top of the order alone. So a write costs nothing
//! unless it lifts an item over a list's floor, and a list that has filled up is simply dropped.

use crate::model::{Fields, ItemOrd, Ordinal, Predicate};
use arc_swap::ArcSwap;
use parking_lot::Mutex;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};
use std::sync::{Arc, OnceLock};

/// The most items that a list starts with, and how many it can then gain.
pub(crate) const TOP_K_CAPACITY: usize = if cfg!(test) { 12 } else { 128 };
/// Lists that one column can have.
const MAX_CACHES: usize = if cfg!(test) { 4 } else { 256 };
/// A list costs about three searches to make, so it is made for the query that is asked this often.
const ASKED: u8 = if cfg!(test) { 2 } else { 8 };
/// Filters whose queries are counted at once.
const MAX_COUNTED: usize = 8 * MAX_CACHES;

/// Relaxed throughout: a write is acknowledged only after its changes here, and a query owes
/// nothing to any other.
pub(crate) struct TopKCache {
    filter: Predicate,
    /// Every live item that passes the filter and is above this is in the list. So may others be.
    pub(crate) floor: f64,
    /// How many items the floor was chosen to leave above it.
    pub(crate) depth: usize,
    /// Those found by a search after the list was enrolled. Until then it is not to be read.
    initial_items: OnceLock<Box<[ItemOrd]>>,
    added: [AtomicU32; TOP_K_CAPACITY],
    len: AtomicU32,
    closed: AtomicBool,
    /// Whether a query has read it since room was last needed.
    used: AtomicBool,
}

impl TopKCache {
    /// Makes the list ready to read.
    pub(crate) fn set_initial_items(&self, initial_items: Vec<ItemOrd>) {
        self.initial_items.get_or_init(|| initial_items.into());
    }

    pub(crate) fn initial_items(&self) -> usize {
        self.initial_items
            .get()
            .map_or(0, |initial_items| initial_items.len())
    }

    /// Ends its use, and lets another be made.
    pub(crate) fn close(&self) {
        self.closed.store(true, Ordering::Relaxed);
    }

    fn is_open(&self) -> bool {
        !self.closed.load(Ordering::Relaxed)
    }

    /// In no order, and perhaps with repeats.
    pub(crate) fn items(&self) -> impl Iterator<Item = ItemOrd> + Clone {
        let added = self
            .added
            .iter()
            .take(self.len.load(Ordering::Relaxed) as usize);
        self.initial_items
            .get()
            .into_iter()
            .flatten()
            .copied()
            .chain(added.map(|item| ItemOrd::new(item.load(Ordering::Relaxed))))
    }

    fn push(&self, item: ItemOrd) {
        let len = self.len.load(Ordering::Relaxed);
        let Some(place) = self.added.get(len as usize) else {
            return self.close();
        };
        place.store(item.get(), Ordering::Relaxed);
        self.len.store(len + 1, Ordering::Relaxed);
    }
}

#[derive(Clone)]
pub(super) struct RegisteredCache {
    floor: f64,
    digest: u64,
    cache: Arc<TopKCache>,
}

/// The lists of one column. The writer's calls, and [`Self::register`], need the column's lock.
#[derive(Default)]
pub(crate) struct TopKCaches {
    /// By rising floor.
    pub(super) caches: ArcSwap<Vec<RegisteredCache>>,
    /// How often each filter with no list has been asked for, by its digest.
    asked: Mutex<foldhash::HashMap<u64, u8>>,
}

impl TopKCaches {
    fn open_cache(&self, filter: &Predicate, digest: u64) -> Option<Arc<TopKCache>> {
        let is_it = |list: &&RegisteredCache| {
            list.digest == digest && list.cache.is_open() && list.cache.filter == *filter
        };
        self.caches
            .load()
            .iter()
            .find(is_it)
            .map(|list| Arc::clone(&list.cache))
    }

    /// The list for a filter with this [digest](Predicate::digest), if one is ready.
    pub(crate) fn find(&self, filter: &Predicate, digest: u64) -> Option<Arc<TopKCache>> {
        let cache = self
            .open_cache(filter, digest)
            .filter(|cache| cache.initial_items.get().is_some())?;
        if !cache.used.load(Ordering::Relaxed) {
            cache.used.store(true, Ordering::Relaxed);
        }
        Some(cache)
    }

    /// Counts a query that had no list, and says whether it is time to make one. It never waits.
    pub(crate) fn deserves_cache(&self, filter: &Predicate, digest: u64) -> bool {
        let Some(mut asked) = self.asked.try_lock() else {
            return false;
        };
        if asked.len() >= MAX_COUNTED {
            asked.clear();
        }
        let count = asked.entry(digest).or_default();
        *count = (*count + 1) % ASKED;
        *count == 0 && self.open_cache(filter, digest).is_none()
    }

    /// Starts a list that hears of every later change. `None` if all the others are in use.
    pub(super) fn register(
        &self,
        filter: &Predicate,
        digest: u64,
        (floor, depth): (f64, usize),
    ) -> Option<Arc<TopKCache>> {
        let mut caches: Vec<RegisteredCache> = self
            .caches
            .load()
            .iter()
            .filter(|list| list.cache.is_open())
            .cloned()
            .collect();
        if caches.len() >= MAX_CACHES {
            caches.retain(|list| list.cache.used.swap(false, Ordering::Relaxed));
        }
        let cache = Arc::new(TopKCache {
            filter: filter.clone(),
            floor,
            depth,
            initial_items: OnceLock::new(),
            added: std::array::from_fn(|_| AtomicU32::new(0)),
            len: AtomicU32::new(0),
            closed: AtomicBool::new(false),
            used: AtomicBool::new(true),
        });
        (caches.len() < MAX_CACHES).then(|| {
            let at = caches.partition_point(|list| list.floor < floor);
            caches.insert(
                at,
                RegisteredCache {
                    floor,
                    digest,
                    cache: Arc::clone(&cache),
                },
            );
            self.caches.store(Arc::new(caches));
            cache
        })
    }

    pub(super) fn bytes(&self) -> usize {
        self.caches.load().len() * (size_of::<TopKCache>() + 4 * TOP_K_CAPACITY + 256)
    }
}

/// The open ones of `caches` whose floor an item passes in going from `old` to `new`.
#[inline]
pub(super) fn crossed(
    caches: &[RegisteredCache],
    old: f64,
    new: f64,
) -> impl Iterator<Item = &TopKCache> + Clone {
    let within = caches
        .first()
        .zip(caches.last())
        .is_some_and(|(low, high)| low.floor < new && old <= high.floor);
    let from = if within {
        &caches[caches.partition_point(|list| list.floor < old)..]
    } else {
        &[]
    };
    from.iter()
        .take_while(move |list| list.floor < new)
        .map(|list| &*list.cache)
        .filter(|cache| cache.is_open())
}

/// Adds an item to those of `caches` whose filter its `fields` pass.
pub(super) fn admit<'l>(
    caches: impl Iterator<Item = &'l TopKCache>,
    item: ItemOrd,
    fields: Fields<'_>,
) {
    // Only a filter on fields alone gets a list, so there is no other condition to ask about.
    for cache in caches.filter(|cache| cache.filter.holds(fields, &|_| true)) {
        cache.push(item);
    }
}
