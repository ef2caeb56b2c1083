//! Leaders: for a filter that is asked for again and again, every item above some value of a column.
//!
//! They do what a composite index does, for the top of the order alone. So a write costs nothing
//! unless it lifts an item over a list's floor, and a list that has filled up is simply dropped.

use crate::model::{Fields, Predicate};
use arc_swap::ArcSwap;
use parking_lot::Mutex;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};
use std::sync::{Arc, OnceLock};

/// The most items that a list starts with, and how many it can then gain.
pub(crate) const LEADERS: usize = if cfg!(test) { 12 } else { 128 };
/// Lists that one column can have.
const MOST_LISTS: usize = if cfg!(test) { 4 } else { 256 };
/// A list costs about three searches to make, so it is made for the query that is asked this often.
const ASKED: u8 = if cfg!(test) { 2 } else { 8 };
/// Filters whose queries are counted at once.
const MOST_COUNTED: usize = 8 * MOST_LISTS;

/// Relaxed throughout: a write is acknowledged only after its changes here, and a query owes nothing to any other.
pub(crate) struct Leaders {
    filter: Predicate,
    /// Every live item that passes the filter and is above this is in the list. So may others be.
    pub(crate) floor: f64,
    /// How many items the floor was chosen to leave above it.
    pub(crate) depth: usize,
    /// Those found by a search after the list was enrolled. Until then it is not to be read.
    founders: OnceLock<Box<[u32]>>,
    risen: [AtomicU32; LEADERS],
    len: AtomicU32,
    closed: AtomicBool,
    /// Whether a query has read it since room was last needed.
    used: AtomicBool,
}

impl Leaders {
    /// Makes the list ready to read.
    pub(crate) fn found(&self, founders: Vec<u32>) {
        self.founders.get_or_init(|| founders.into());
    }

    pub(crate) fn founders(&self) -> usize {
        self.founders.get().map_or(0, |founders| founders.len())
    }

    /// Ends its use, and lets another be made.
    pub(crate) fn close(&self) {
        self.closed.store(true, Ordering::Relaxed);
    }

    fn is_open(&self) -> bool {
        !self.closed.load(Ordering::Relaxed)
    }

    /// In no order, and perhaps with repeats.
    pub(crate) fn items(&self) -> impl Iterator<Item = u32> + Clone {
        let risen = self
            .risen
            .iter()
            .take(self.len.load(Ordering::Relaxed) as usize);
        self.founders
            .get()
            .into_iter()
            .flatten()
            .copied()
            .chain(risen.map(|item| item.load(Ordering::Relaxed)))
    }

    fn push(&self, item: u32) {
        let len = self.len.load(Ordering::Relaxed);
        let Some(place) = self.risen.get(len as usize) else {
            return self.close();
        };
        place.store(item, Ordering::Relaxed);
        self.len.store(len + 1, Ordering::Relaxed);
    }
}

#[derive(Clone)]
pub(super) struct Listed {
    floor: f64,
    digest: u64,
    leaders: Arc<Leaders>,
}

/// The lists of one column. The writer's calls, and [`Self::enrol`], need the column's lock.
#[derive(Default)]
pub(crate) struct Roster {
    /// By rising floor.
    pub(super) lists: ArcSwap<Vec<Listed>>,
    /// How often each filter with no list has been asked for, by its digest.
    asked: Mutex<foldhash::HashMap<u64, u8>>,
}

impl Roster {
    fn open_list(&self, filter: &Predicate, digest: u64) -> Option<Arc<Leaders>> {
        let is_it = |list: &&Listed| {
            list.digest == digest && list.leaders.is_open() && list.leaders.filter == *filter
        };
        self.lists
            .load()
            .iter()
            .find(is_it)
            .map(|list| Arc::clone(&list.leaders))
    }

    /// The list for a filter with this [digest](Predicate::digest), if one is ready.
    pub(crate) fn find(&self, filter: &Predicate, digest: u64) -> Option<Arc<Leaders>> {
        let leaders = self
            .open_list(filter, digest)
            .filter(|leaders| leaders.founders.get().is_some())?;
        if !leaders.used.load(Ordering::Relaxed) {
            leaders.used.store(true, Ordering::Relaxed);
        }
        Some(leaders)
    }

    /// Counts a query that had no list, and says whether it is time to make one. It never waits.
    pub(crate) fn deserves_list(&self, filter: &Predicate, digest: u64) -> bool {
        let Some(mut asked) = self.asked.try_lock() else {
            return false;
        };
        if asked.len() >= MOST_COUNTED {
            asked.clear();
        }
        let count = asked.entry(digest).or_default();
        *count = (*count + 1) % ASKED;
        *count == 0 && self.open_list(filter, digest).is_none()
    }

    /// Starts a list that hears of every later change. `None` if all the others are in use.
    pub(super) fn enrol(
        &self,
        filter: &Predicate,
        digest: u64,
        (floor, depth): (f64, usize),
    ) -> Option<Arc<Leaders>> {
        let mut lists: Vec<Listed> = self
            .lists
            .load()
            .iter()
            .filter(|list| list.leaders.is_open())
            .cloned()
            .collect();
        if lists.len() >= MOST_LISTS {
            lists.retain(|list| list.leaders.used.swap(false, Ordering::Relaxed));
        }
        let leaders = Arc::new(Leaders {
            filter: filter.clone(),
            floor,
            depth,
            founders: OnceLock::new(),
            risen: std::array::from_fn(|_| AtomicU32::new(0)),
            len: AtomicU32::new(0),
            closed: AtomicBool::new(false),
            used: AtomicBool::new(true),
        });
        (lists.len() < MOST_LISTS).then(|| {
            let at = lists.partition_point(|list| list.floor < floor);
            lists.insert(
                at,
                Listed {
                    floor,
                    digest,
                    leaders: Arc::clone(&leaders),
                },
            );
            self.lists.store(Arc::new(lists));
            leaders
        })
    }

    pub(super) fn bytes(&self) -> usize {
        self.lists.load().len() * (size_of::<Leaders>() + 4 * LEADERS + 256)
    }
}

/// The open ones of `lists` whose floor an item passes in going from `old` to `new`.
#[inline]
pub(super) fn crossed(
    lists: &[Listed],
    old: f64,
    new: f64,
) -> impl Iterator<Item = &Leaders> + Clone {
    let within = lists
        .first()
        .zip(lists.last())
        .is_some_and(|(low, high)| low.floor < new && old <= high.floor);
    let from = if within {
        &lists[lists.partition_point(|list| list.floor < old)..]
    } else {
        &[]
    };
    from.iter()
        .take_while(move |list| list.floor < new)
        .map(|list| &*list.leaders)
        .filter(|leaders| leaders.is_open())
}

/// Adds an item to those of `lists` whose filter its `fields` pass.
pub(super) fn admit<'l>(lists: impl Iterator<Item = &'l Leaders>, item: u32, fields: Fields<'_>) {
    // Only a filter on fields alone gets a list, so there is no other condition to ask about.
    for leaders in lists.filter(|leaders| leaders.filter.holds(fields, &|_| true)) {
        leaders.push(item);
    }
}
