//! Which item has which vector.
//!
//! A node of the graph is keyed by a hash of its vector. So copies of one vector share a node
//! instead of walling off part of the graph, and putting an item again with the same vector costs
//! nothing. A node that no item has any more is passed over until the graph is rebuilt.

use super::config::VectorConfig;
use super::graph::{Graph, ScaledQuery};
use crate::model::{ItemBitmap, ItemOrd, Result, mix};
use arc_swap::ArcSwap;
use parking_lot::RwLock;
use smallvec::SmallVec;
use std::cell::{Cell, RefCell};

/// Up to this many vectors, scoring them all is about as quick as the graph, and exact.
const EXACT: u64 = if cfg!(test) { 100 } else { 2000 };
/// A filter that keeps less than one vector in this many makes the graph slower than that, too.
const SELECTIVE: u64 = 8;

/// A walk that checks no filter fetches one spare item for every this many that it needs, in case
/// some are refused.
const SPARE_DIVISOR: usize = 8;
/// Roughly what an item takes in [`ItemKeys`].
const BYTES_PER_ITEM: usize = 80;

/// A search for the `count` items nearest to `vector` that are `wanted`.
pub(crate) struct VectorQuery<'q> {
    pub(crate) vector: &'q [f32],
    pub(crate) count: usize,
    /// If given, every wanted item is in it.
    pub(crate) within: Option<&'q ItemBitmap>,
    pub(crate) wanted: &'q dyn Fn(ItemOrd) -> bool,
    /// Whether `wanted` is expected to refuse only a few items.
    pub(crate) most_are_wanted: bool,
    /// Counts a step of work, and says whether to stop.
    pub(crate) out_of_time: &'q dyn Fn() -> bool,
}

/// The key of each item's vector, and the items of each key.
#[derive(Default)]
pub(super) struct ItemKeys {
    pub(super) keys: foldhash::HashMap<ItemOrd, u64>,
    pub(super) items: foldhash::HashMap<u64, SmallVec<[ItemOrd; 2]>>,
}

impl ItemKeys {
    fn items_of(&self, key: u64) -> &[ItemOrd] {
        self.items.get(&key).map_or(&[], |items| items)
    }

    /// Searches the graph for the nearest wanted items. It may find too few.
    fn walk(
        &self,
        graph: &Graph,
        query: &ScaledQuery,
        request: &VectorQuery<'_>,
    ) -> Result<Vec<(ItemOrd, f64)>> {
        if request.most_are_wanted {
            let found = self.walk_then_filter(graph, query, request)?;
            if found.len() == request.count {
                return Ok(found);
            }
        }
        self.walk_filtered(graph, query, request)
    }

    /// Asking about every node on the way would add a third to the search, so this asks afterwards.
    fn walk_then_filter(
        &self,
        graph: &Graph,
        query: &ScaledQuery,
        request: &VectorQuery<'_>,
    ) -> Result<Vec<(ItemOrd, f64)>> {
        let count = request.count + request.count / SPARE_DIVISOR;
        let nodes = graph.nearest(query, count, |_| true)?;
        let items = nodes.into_iter().flat_map(|(key, similarity)| {
            self.items_of(key)
                .iter()
                .map(move |&item| (item, similarity))
        });
        let wanted = items.filter(|&(item, _)| (request.wanted)(item));
        Ok(wanted.take(request.count).collect())
    }

    fn walk_filtered(
        &self,
        graph: &Graph,
        query: &ScaledQuery,
        request: &VectorQuery<'_>,
    ) -> Result<Vec<(ItemOrd, f64)>> {
        let is_wanted = |item: &&ItemOrd| (request.wanted)(**item);
        let passed = RefCell::new(Vec::new());
        let is_late = Cell::new(false);
        let nodes = graph.nearest(query, request.count, |key| {
            if is_late.get() || (request.out_of_time)() {
                // usearch cannot be stopped, but it soon ends if every node will do.
                is_late.set(true);
                return true;
            }
            let Some(&item) = self.items_of(key).iter().find(is_wanted) else {
                return false;
            };
            passed.borrow_mut().push((item, key));
            true
        })?;
        if is_late.get() {
            return graph.measure(query, passed.take().into_iter());
        }

        let mut found = Vec::with_capacity(nodes.len());
        for (key, similarity) in nodes {
            let items = self.items_of(key);
            // A node with one item has been asked about already.
            let wanted = items
                .iter()
                .filter(|item| items.len() == 1 || is_wanted(item));
            found.extend(wanted.take(request.count).map(|&item| (item, similarity)));
        }
        Ok(found)
    }

    pub(super) fn set(&mut self, item: ItemOrd, key: Option<u64>) {
        if let Some(old) = self.keys.remove(&item)
            && let Some(items) = self.items.get_mut(&old)
        {
            items.retain(|owner| *owner != item);
            if items.is_empty() {
                self.items.remove(&old);
            }
        }
        if let Some(key) = key {
            self.keys.insert(item, key);
            self.items.entry(key).or_default().push(item);
        }
    }
}

/// A graph, and the items that its nodes stand for.
pub(super) struct VectorStore {
    pub(super) graph: ArcSwap<Graph>,
    /// Every key here is in the graph.
    pub(super) item_keys: RwLock<ItemKeys>,
}

/// A hash of a vector, seeded by the database's id.
pub(super) fn key_of(vector: &[f32], database: u64) -> u64 {
    /// 2^64 over the golden ratio, which keeps a run of zeros from hashing to zero.
    const INCREMENT: u64 = 0x9e37_79b9_7f4a_7c15;
    let mut hash = database;
    for component in vector {
        hash = mix(hash.wrapping_add(INCREMENT) ^ u64::from(component.to_bits()));
    }
    // usearch reserves `u64::MAX`.
    hash >> 1
}

impl VectorStore {
    pub(super) fn new(graph: Graph, item_keys: ItemKeys) -> Self {
        Self {
            graph: ArcSwap::from_pointee(graph),
            item_keys: RwLock::new(item_keys),
        }
    }

    pub(super) fn empty(config: VectorConfig, scale: f32) -> Result<Self> {
        Ok(Self::new(
            Graph::new(config, scale, None)?,
            ItemKeys::default(),
        ))
    }

    pub(super) fn bytes(&self) -> usize {
        self.graph.load().bytes() + self.item_keys.read().keys.len() * BYTES_PER_ITEM
    }

    pub(super) fn config(&self) -> VectorConfig {
        self.graph.load().config
    }

    /// The nearest items first. Once time is out, the nearest of those met so far.
    pub(super) fn nearest(&self, request: &VectorQuery<'_>) -> Result<Vec<(ItemOrd, f64)>> {
        let VectorQuery {
            count,
            within,
            wanted,
            out_of_time,
            ..
        } = *request;
        let item_keys = self.item_keys.read();
        let graph = self.graph.load_full();
        let all = item_keys.keys.len() as u64;
        let query = graph.query(request.vector);
        let is_selective = within.is_some_and(|within| within.len() <= EXACT.max(all / SELECTIVE));
        let are_few = all <= EXACT || is_selective;
        let mut found = Vec::new();
        if !are_few && query.is_in_range() {
            found = item_keys.walk(&graph, &query, request)?;
        }
        // The graph may also have no path to the last few that pass.
        let must_scan = found.len() < count && (are_few || !out_of_time());
        if must_scan {
            let with_key = |item: ItemOrd| Some((item, *item_keys.keys.get(&item)?));
            found = match within {
                Some(within) if within.len() < all => {
                    let in_time = within.iter().take_while(|_| !out_of_time());
                    graph.measure(&query, in_time.filter_map(with_key))?
                }
                _ => {
                    let every = item_keys
                        .keys
                        .iter()
                        .map(|(&item, &key)| (item, key))
                        .take_while(|_| !out_of_time());
                    graph.measure(&query, every.filter(|&(item, _)| are_few || wanted(item)))?
                }
            };
        }
        drop(item_keys);

        found.sort_unstable_by(|(a, of_a), (b, of_b)| of_b.total_cmp(of_a).then(a.cmp(b)));
        // A walk has asked about its items already. A scan asks only about the nearest.
        let allowed = found
            .into_iter()
            .filter(|&(item, _)| !must_scan || wanted(item));
        Ok(allowed.take(count).collect())
    }
}
