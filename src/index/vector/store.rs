//! Which item has which vector.
//!
//! A node of the graph is keyed by a hash of its vector. So copies of one vector share a node
//! instead of walling off part of the graph, and putting an item again with the same vector costs
//! nothing. A node that no item has any more is passed over until the graph is rebuilt.

use super::graph::{Graph, ScaledQuery, VectorConfig};
use crate::model::{ItemBitmap, ItemOrd, Result, mix};
use arc_swap::ArcSwap;
use parking_lot::RwLock;
use smallvec::SmallVec;
use std::cell::{Cell, RefCell};

/// Up to this many vectors, scoring them all is about as quick as the graph, and exact.
const EXACT: u64 = if cfg!(test) { 100 } else { 2000 };
/// A filter that keeps less than one vector in this many makes the graph slower than that, too.
const SELECTIVE: u64 = 8;

/// A search for the `count` items nearest to `vector` that are `wanted`.
pub(crate) struct VectorQuery<'q> {
    pub(crate) vector: &'q [f32],
    pub(crate) count: usize,
    /// If given, every wanted item is in it.
    pub(crate) within: Option<&'q ItemBitmap>,
    pub(crate) wanted: &'q dyn Fn(ItemOrd) -> bool,
    pub(crate) most_are_wanted: bool,
    /// Counts a step of work, and says whether to stop.
    pub(crate) out_of_time: &'q dyn Fn() -> bool,
}

#[derive(Default)]
pub(super) struct ItemKeys {
    pub(super) keys: foldhash::HashMap<ItemOrd, u64>,
    pub(super) items: foldhash::HashMap<u64, SmallVec<[ItemOrd; 2]>>,
}

impl ItemKeys {
    fn of(&self, key: u64) -> &[ItemOrd] {
        self.items.get(&key).map_or(&[], |items| items)
    }

    fn walk(
        &self,
        graph: &Graph,
        query: &ScaledQuery,
        request: &VectorQuery<'_>,
    ) -> Result<Vec<(ItemOrd, f64)>> {
        if request.most_are_wanted {
            // Asking about every node on the way would add a third to the search.
            let nodes = graph.nearest(query, request.count + request.count / 8, |_| true)?;
            let item_keys = nodes
                .into_iter()
                .flat_map(|(key, near)| self.of(key).iter().map(move |&item| (item, near)));
            let found: Vec<_> = item_keys
                .filter(|&(item, _)| (request.wanted)(item))
                .take(request.count)
                .collect();
            if found.len() == request.count {
                return Ok(found);
            }
        }
        let passed = RefCell::new(Vec::new());
        let late = Cell::new(false);
        let nodes = graph.nearest(query, request.count, |key| {
            // usearch cannot be stopped, but it soon ends if every node will do.
            late.set(late.get() || (request.out_of_time)());
            let owner = || self.of(key).iter().find(|&&item| (request.wanted)(item));
            late.get()
                || owner()
                    .inspect(|&&item| passed.borrow_mut().push((item, key)))
                    .is_some()
        })?;
        if late.get() {
            return graph.measure(query, passed.take().into_iter());
        }
        let item_keys = |(key, similarity): (u64, f64)| {
            // A node with one item has been asked about already.
            let wanted = self
                .of(key)
                .iter()
                .filter(move |&&item| self.of(key).len() == 1 || (request.wanted)(item));
            wanted
                .take(request.count)
                .map(move |&item| (item, similarity))
        };
        Ok(nodes.into_iter().flat_map(item_keys).collect())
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

pub(super) struct VectorStore {
    pub(super) graph: ArcSwap<Graph>,
    /// Every key here is in the graph.
    pub(super) item_keys: RwLock<ItemKeys>,
}

/// Keyed by the database's id, and never `u64::MAX`, which usearch reserves.
pub(super) fn key_of(vector: &[f32], database: u64) -> u64 {
    vector.iter().fold(database, |hash, component| {
        mix(hash.wrapping_add(0x9e37_79b9_7f4a_7c15) ^ u64::from(component.to_bits()))
    }) >> 1
}

impl VectorStore {
    pub(super) fn new(config: VectorConfig, scale: f32) -> Result<Self> {
        Ok(Self {
            graph: ArcSwap::from_pointee(Graph::new(config, scale, None)?),
            item_keys: RwLock::default(),
        })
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
        let few =
            all <= EXACT || within.is_some_and(|within| within.len() <= EXACT.max(all / SELECTIVE));
        let mut found = if few || !query.is_in_range() {
            Vec::new()
        } else {
            item_keys.walk(&graph, &query, request)?
        };
        // The graph may also have no path to the last few that pass.
        let exact = found.len() < count && (few || !out_of_time());
        if exact {
            let with_key = |item: ItemOrd| Some((item, *item_keys.keys.get(&item)?));
            found = match within {
                Some(within) if within.len() < all => graph.measure(
                    &query,
                    within
                        .iter()
                        .take_while(|_| !out_of_time())
                        .filter_map(with_key),
                )?,
                _ => {
                    let every = item_keys
                        .keys
                        .iter()
                        .map(|(&item, &key)| (item, key))
                        .take_while(|_| !out_of_time());
                    graph.measure(&query, every.filter(|&(item, _)| few || wanted(item)))?
                }
            };
        }
        drop(item_keys);
        found.sort_unstable_by(|a, b| b.1.total_cmp(&a.1).then(a.0.cmp(&b.0)));
        Ok(found
            .into_iter()
            .filter(|&(item, _)| !exact || wanted(item))
            .take(count)
            .collect())
    }
}
