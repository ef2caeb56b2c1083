//! Top-k caches. For a filter that is asked for again and again, a cache lists every item that
//! passes it and is above some value of a column: the cache's floor.
//!
//! A cache does what a composite index does, for the top of the order alone. So a write costs
//! nothing unless it lifts an item over a floor, and a cache that has filled up is simply dropped.

use crate::index::stamps::Stamp;
use crate::model::{CreatorOrd, Fields, Id, ItemOrd, Ordinal, Predicate, Text, Timestamp};
use crate::state::Serial;
use arc_swap::{ArcSwap, Guard};
use parking_lot::Mutex;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};
use std::sync::{Arc, OnceLock};

/// The most items that a cache starts with, and how many it can then gain.
pub(crate) const TOP_K_CAPACITY: usize = if cfg!(test) { 12 } else { 128 };
/// The most caches that one column can have.
const MAX_CACHES: usize = if cfg!(test) { 4 } else { 256 };
/// A cache costs about three searches to make, so it is made once a query has been asked this
/// often.
const ASKED: u8 = if cfg!(test) { 2 } else { 8 };
/// The most filters whose queries are counted at once.
const MAX_COUNTED: usize = 8 * MAX_CACHES;
/// Roughly what a cache's filter and its entry in the column take.
const OVERHEAD_BYTES: usize = 256;

/// How much of the top of a column a cache covers.
#[derive(Clone, Copy)]
pub(crate) struct CacheExtent {
    /// Every live item that passes the filter and is above this is in the cache. So may others be.
    pub(crate) floor: f64,
    /// How many items the floor was chosen to leave above it.
    pub(crate) depth: usize,
}

/// A copy of what a page needs of an item that was live and passed a cache's filter. The item's own
/// memory would take several cache misses to read.
pub(crate) struct CachedItem {
    pub(crate) item: ItemOrd,
    pub(crate) serial: Serial,
    pub(crate) id: Id,
    pub(crate) title: Option<Text>,
    pub(crate) creator: Option<CreatorOrd>,
    pub(crate) published: Option<Timestamp>,
    pub(crate) expires: Option<Timestamp>,
}

/// The items that a search found after a cache was registered.
pub(crate) struct InitialItems {
    pub(crate) items: Box<[CachedItem]>,
    /// From before that search.
    pub(crate) stamp: Stamp,
}

/// The best items of one column under one filter.
///
/// Relaxed throughout: a write is acknowledged only after its changes here, and a query need not
/// see any other write.
pub(crate) struct TopKCache {
    filter: Predicate,
    pub(crate) extent: CacheExtent,
    /// Until they are set, the cache is not to be read.
    initial_items: OnceLock<InitialItems>,

    /// The items that the writer has added since, and how many there are.
    added: [AtomicU32; TOP_K_CAPACITY],
    len: AtomicU32,
    closed: AtomicBool,
    /// Whether a query has read it since room was last needed.
    used: AtomicBool,
}

impl TopKCache {
    /// Makes the cache ready to read.
    pub(crate) fn set_initial_items(&self, initial_items: InitialItems) {
        self.initial_items.get_or_init(|| initial_items);
    }

    #[inline]
    pub(crate) fn initial_items(&self) -> Option<&InitialItems> {
        self.initial_items.get()
    }

    /// Ends its use, and lets another be made.
    pub(crate) fn close(&self) {
        self.closed.store(true, Ordering::Relaxed);
    }

    fn is_open(&self) -> bool {
        !self.closed.load(Ordering::Relaxed)
    }

    /// The items that the writer has added, in no order and perhaps with repeats.
    pub(crate) fn added(&self) -> impl Iterator<Item = ItemOrd> {
        let len = self.len.load(Ordering::Relaxed) as usize;
        let added = self.added.iter().take(len);
        added.map(|item| ItemOrd::new(item.load(Ordering::Relaxed)))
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

/// A cache, beside copies of what is needed to pass over it without following the pointer.
#[derive(Clone)]
pub(super) struct RegisteredCache {
    floor: f64,
    digest: u64,
    cache: Arc<TopKCache>,
}

/// The caches of one column. The writer's calls, and [`Self::register`], need the column's lock.
#[derive(Default)]
pub(crate) struct TopKCaches {
    /// In order of rising floor.
    pub(super) registered: ArcSwap<Vec<RegisteredCache>>,
    /// How often each filter with no cache has been asked for, by its digest.
    asked: Mutex<foldhash::HashMap<u64, u8>>,
}

/// A cache that is lent without a write to its count of references.
pub(crate) struct LentCache {
    registered: Guard<Arc<Vec<RegisteredCache>>>,
    at: usize,
}

impl std::ops::Deref for LentCache {
    type Target = TopKCache;

    fn deref(&self) -> &TopKCache {
        &self.registered[self.at].cache
    }
}

impl TopKCaches {
    #[inline]
    fn open_cache(&self, filter: &Predicate, digest: u64) -> Option<LentCache> {
        let registered = self.registered.load();
        let at = registered.iter().position(|entry| {
            entry.digest == digest && entry.cache.is_open() && entry.cache.filter == *filter
        })?;
        Some(LentCache { registered, at })
    }

    /// The cache for a filter with this [digest](Predicate::digest), if one is ready.
    #[inline]
    pub(crate) fn find(&self, filter: &Predicate, digest: u64) -> Option<LentCache> {
        let cache = self.open_cache(filter, digest)?;
        cache.initial_items.get()?;
        if !cache.used.load(Ordering::Relaxed) {
            cache.used.store(true, Ordering::Relaxed);
        }
        Some(cache)
    }

    /// Counts a query that had no cache, and says whether it is time to make one. It never waits.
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

    /// Starts a cache that hears of every later change. `None` if there is no room, since all the
    /// others are in use.
    pub(super) fn register(
        &self,
        filter: &Predicate,
        digest: u64,
        extent: CacheExtent,
    ) -> Option<Arc<TopKCache>> {
        let mut entries = Vec::clone(&self.registered.load());
        entries.retain(|entry| entry.cache.is_open());
        if entries.len() >= MAX_CACHES {
            entries.retain(|entry| entry.cache.used.swap(false, Ordering::Relaxed));
        }
        if entries.len() >= MAX_CACHES {
            return None;
        }

        let cache = Arc::new(TopKCache {
            filter: filter.clone(),
            extent,
            initial_items: OnceLock::new(),
            added: std::array::from_fn(|_| AtomicU32::new(0)),
            len: AtomicU32::new(0),
            closed: AtomicBool::new(false),
            used: AtomicBool::new(true),
        });
        let entry = RegisteredCache {
            floor: extent.floor,
            digest,
            cache: Arc::clone(&cache),
        };
        let at = entries.partition_point(|other| other.floor < entry.floor);
        entries.insert(at, entry);
        self.registered.store(Arc::new(entries));
        Some(cache)
    }

    pub(super) fn bytes(&self) -> usize {
        let each =
            size_of::<TopKCache>() + size_of::<CachedItem>() * TOP_K_CAPACITY + OVERHEAD_BYTES;
        self.registered.load().len() * each
    }
}

/// The open ones of `caches` whose floor an item passes in going from `old` to `new`.
#[inline]
pub(super) fn crossed(
    caches: &[RegisteredCache],
    old: f64,
    new: f64,
) -> impl Iterator<Item = &TopKCache> + Clone {
    // Most changes are below every floor or above them all, and need no search.
    let may_cross = match (caches.first(), caches.last()) {
        (Some(lowest), Some(highest)) => lowest.floor < new && old <= highest.floor,
        _ => false,
    };
    let first = if may_cross {
        caches.partition_point(|entry| entry.floor < old)
    } else {
        caches.len()
    };
    let passed = caches[first..]
        .iter()
        .take_while(move |entry| entry.floor < new);
    passed
        .map(|entry| &*entry.cache)
        .filter(|cache| cache.is_open())
}

/// Adds an item to those of `caches` whose filter its `fields` pass.
pub(super) fn admit<'l>(
    caches: impl Iterator<Item = &'l TopKCache>,
    item: ItemOrd,
    fields: Fields<'_>,
) {
    // Only a filter on fields alone gets a cache, so there is no other condition to ask about.
    for cache in caches.filter(|cache| cache.filter.holds(fields, &|_| true)) {
        cache.push(item);
    }
}
