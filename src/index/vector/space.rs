//! Which item has which vector.
//!
//! A node of the graph is keyed by a hash of its vector. So copies of one vector share a node
//! instead of walling off part of the graph, and putting an item again with the same vector costs
//! nothing. A node that no item has any more is passed over until the graph is rebuilt.

use super::graph::{Graph, Query, Shape};
use crate::model::{Result, mix};
use arc_swap::ArcSwap;
use parking_lot::RwLock;
use roaring::RoaringBitmap;
use smallvec::SmallVec;
use std::cell::{Cell, RefCell};

/// Up to this many vectors, scoring them all is about as quick as the graph, and exact.
const EXACT: u64 = if cfg!(test) { 100 } else { 2000 };
/// A filter that keeps less than one vector in this many makes the graph slower than that, too.
const SELECTIVE: u64 = 8;

/// A search for the `count` items nearest to `vector` that are `wanted`.
pub(crate) struct Quest<'q> {
    pub(crate) vector: &'q [f32],
    pub(crate) count: usize,
    /// If given, every wanted item is in it.
    pub(crate) within: Option<&'q RoaringBitmap>,
    pub(crate) wanted: &'q dyn Fn(u32) -> bool,
    pub(crate) most_are_wanted: bool,
    /// Counts a step of work, and says whether to stop.
    pub(crate) out_of_time: &'q dyn Fn() -> bool,
}

#[derive(Default)]
pub(super) struct Owners {
    pub(super) keys: foldhash::HashMap<u32, u64>,
    pub(super) items: foldhash::HashMap<u64, SmallVec<[u32; 2]>>,
}

impl Owners {
    fn of(&self, key: u64) -> &[u32] {
        self.items.get(&key).map_or(&[], |items| items)
    }

    fn walk(&self, graph: &Graph, query: &Query, quest: &Quest<'_>) -> Result<Vec<(u32, f64)>> {
        if quest.most_are_wanted {
            // Asking about every node on the way would add a third to the search.
            let nodes = graph.nearest(query, quest.count + quest.count / 8, |_| true)?;
            let owners = nodes
                .into_iter()
                .flat_map(|(key, near)| self.of(key).iter().map(move |&item| (item, near)));
            let found: Vec<_> = owners
                .filter(|&(item, _)| (quest.wanted)(item))
                .take(quest.count)
                .collect();
            if found.len() == quest.count {
                return Ok(found);
            }
        }
        let passed = RefCell::new(Vec::new());
        let late = Cell::new(false);
        let nodes = graph.nearest(query, quest.count, |key| {
            // usearch cannot be stopped, but it soon ends if every node will do.
            late.set(late.get() || (quest.out_of_time)());
            let owner = || self.of(key).iter().find(|&&item| (quest.wanted)(item));
            late.get()
                || owner()
                    .inspect(|&&item| passed.borrow_mut().push((item, key)))
                    .is_some()
        })?;
        if late.get() {
            return graph.measure(query, passed.take().into_iter());
        }
        let owners = |(key, similarity): (u64, f64)| {
            // A node with one item has been asked about already.
            let wanted = self
                .of(key)
                .iter()
                .filter(move |&&item| self.of(key).len() == 1 || (quest.wanted)(item));
            wanted
                .take(quest.count)
                .map(move |&item| (item, similarity))
        };
        Ok(nodes.into_iter().flat_map(owners).collect())
    }

    pub(super) fn set(&mut self, item: u32, key: Option<u64>) {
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

pub(super) struct Space {
    pub(super) graph: ArcSwap<Graph>,
    /// Every key here is in the graph.
    pub(super) owners: RwLock<Owners>,
}

/// Keyed by the database's id, and never `u64::MAX`, which usearch reserves.
pub(super) fn key_of(vector: &[f32], database: u64) -> u64 {
    vector.iter().fold(database, |hash, component| {
        mix(hash.wrapping_add(0x9e37_79b9_7f4a_7c15) ^ u64::from(component.to_bits()))
    }) >> 1
}

impl Space {
    pub(super) fn new(shape: Shape, scale: f32) -> Result<Self> {
        Ok(Self {
            graph: ArcSwap::from_pointee(Graph::new(shape, scale, None)?),
            owners: RwLock::default(),
        })
    }

    pub(super) fn shape(&self) -> Shape {
        self.graph.load().shape
    }

    /// The nearest items first. Once time is out, the nearest of those met so far.
    pub(super) fn nearest(&self, quest: &Quest<'_>) -> Result<Vec<(u32, f64)>> {
        let Quest {
            count,
            within,
            wanted,
            out_of_time,
            ..
        } = *quest;
        let owners = self.owners.read();
        let graph = self.graph.load_full();
        let all = owners.keys.len() as u64;
        let query = graph.query(quest.vector);
        let few =
            all <= EXACT || within.is_some_and(|within| within.len() <= EXACT.max(all / SELECTIVE));
        let mut found = if few || !query.is_in_range() {
            Vec::new()
        } else {
            owners.walk(&graph, &query, quest)?
        };
        // The graph may also have no path to the last few that pass.
        let exact = found.len() < count && (few || !out_of_time());
        if exact {
            let with_key = |item: u32| Some((item, *owners.keys.get(&item)?));
            found = match within {
                Some(within) if within.len() < all => graph.measure(
                    &query,
                    within
                        .iter()
                        .take_while(|_| !out_of_time())
                        .filter_map(with_key),
                )?,
                _ => {
                    let every = owners
                        .keys
                        .iter()
                        .map(|(&item, &key)| (item, key))
                        .take_while(|_| !out_of_time());
                    graph.measure(&query, every.filter(|&(item, _)| few || wanted(item)))?
                }
            };
        }
        drop(owners);
        found.sort_unstable_by(|a, b| b.1.total_cmp(&a.1).then(a.0.cmp(&b.0)));
        Ok(found
            .into_iter()
            .filter(|&(item, _)| !exact || wanted(item))
            .take(count)
            .collect())
    }
}
