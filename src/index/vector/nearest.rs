//! Finding the nearest vectors: by a scan of their codes, or by a walk of the graph.
//!
//! A scan takes time in proportion to the vectors that pass the filter. A walk takes about the same
//! time however many vectors there are, but longer the more of them the filter refuses.

use super::graph::{Graph, ScaledQuery};
use super::scan::Scan;
use super::store::VectorStore;
use super::table::Table;
use crate::model::{ItemMask, ItemOrd, Result, mix};
use std::cell::{Cell, RefCell};
use std::cmp::Ordering;

/// A walk with no filter takes about as long as a scan of this many vectors.
pub(super) const WALK_COST: usize = if cfg!(test) { 200 } else { 150_000 };
/// A walk that checks no filter fetches one spare item for every this many that it needs, in case
/// some are refused.
const SPARE_DIVISOR: usize = 8;
/// Under a filter that keeps at least this share, such a walk is tried first.
const BROAD: f64 = 0.5;
/// How many nodes a walk asks about between two looks at the clock.
const NODES_PER_LOOK: u32 = 256;

/// A search for the `count` items nearest to `vector` that are `wanted`.
pub(crate) struct VectorQuery<'q> {
    pub(crate) vector: &'q [f32],
    pub(crate) count: usize,
    /// If given, every wanted item is in it.
    pub(crate) within: Option<&'q ItemMask>,
    pub(crate) wanted: &'q dyn Fn(ItemOrd) -> bool,
    /// Starts loading what `wanted` will read of these items.
    pub(crate) prefetch: &'q dyn Fn(&[ItemOrd]),
    /// Looks at the clock, and says whether to stop.
    pub(crate) out_of_time: &'q dyn Fn() -> bool,
}

impl VectorQuery<'_> {
    fn is_within(&self, item: ItemOrd) -> bool {
        self.within.is_none_or(|within| within.contains(item))
    }

    /// About what share of the rows is within the mask.
    fn share_of(&self, table: &Table) -> f64 {
        const SAMPLE: u64 = 256;
        let rows = table.rows();
        if self.within.is_none() || table.linked_rows() < WALK_COST {
            return 1.0;
        }
        let scattered = (0..SAMPLE).map(|at| &rows[(mix(at) % rows.len() as u64) as usize]);
        scattered.filter(|row| self.is_within(row.item)).count() as f64 / SAMPLE as f64
    }

    fn admits(&self, item: ItemOrd) -> bool {
        self.is_within(item) && (self.wanted)(item)
    }
}

/// What a search found, and how.
#[derive(Default)]
pub(crate) struct Nearest {
    /// The nearest first, with their similarities.
    pub(crate) items: Vec<(ItemOrd, f64)>,
    pub(crate) has_walked: bool,
    /// How many codes were compared.
    pub(crate) scanned: usize,
}

/// The order of items with their similarities.
pub(super) fn nearer_first((a, of_a): &(ItemOrd, f64), (b, of_b): &(ItemOrd, f64)) -> Ordering {
    of_b.total_cmp(of_a).then(a.cmp(b))
}

/// One search of the graph.
struct Walk<'w> {
    table: &'w Table,
    graph: &'w Graph,
    query: &'w ScaledQuery,
    request: &'w VectorQuery<'w>,
}

impl Walk<'_> {
    /// The nearest wanted items, of which the filter keeps `share`. It may find too few.
    fn run(&self, share: f64) -> Result<Vec<(ItemOrd, f64)>> {
        if share >= BROAD {
            let found = self.then_filter(share)?;
            if found.len() == self.request.count {
                return Ok(found);
            }
        }
        self.filtered()
    }

    /// Asking about every node on the way would add a third to the search, so this asks afterwards.
    fn then_filter(&self, share: f64) -> Result<Vec<(ItemOrd, f64)>> {
        let request = self.request;
        let with_spares = request.count + request.count / SPARE_DIVISOR;
        let count = (with_spares as f64 / share) as usize;
        let nodes = self.graph.nearest(self.query, count, |_| true)?;
        let items = nodes.into_iter().flat_map(|(key, similarity)| {
            self.table
                .items_of(key)
                .iter()
                .map(move |&item| (item, similarity))
        });
        let wanted = items.filter(|&(item, _)| request.admits(item));
        Ok(wanted.take(request.count).collect())
    }

    fn filtered(&self) -> Result<Vec<(ItemOrd, f64)>> {
        let request = self.request;
        let is_wanted = |item: &&ItemOrd| request.admits(**item);
        let passed = RefCell::new(Vec::new());
        let asked = Cell::new(0_u32);
        let is_late = Cell::new(false);
        let nodes = self.graph.nearest(self.query, request.count, |key| {
            asked.set(asked.get() + 1);
            if is_late.get()
                || (asked.get().is_multiple_of(NODES_PER_LOOK) && (request.out_of_time)())
            {
                // usearch cannot be stopped, but it soon ends if every node will do.
                is_late.set(true);
                return true;
            }
            let Some(&item) = self.table.items_of(key).iter().find(is_wanted) else {
                return false;
            };
            passed.borrow_mut().push((item, key));
            true
        })?;
        if is_late.get() {
            return self.graph.measure(self.query, passed.take().into_iter());
        }

        let mut found = Vec::with_capacity(nodes.len());
        for (key, similarity) in nodes {
            let items = self.table.items_of(key);
            // A node with one item has been asked about already.
            let wanted = items
                .iter()
                .filter(|item| items.len() == 1 || is_wanted(item));
            found.extend(wanted.take(request.count).map(|&item| (item, similarity)));
        }
        Ok(found)
    }
}

impl VectorStore {
    /// Once time is out, it gives the nearest of those met so far.
    pub(super) fn nearest(&self, request: &VectorQuery<'_>) -> Result<Nearest> {
        let table = &*self.table.read();
        let graph = &**self.graph.load();
        let query = &graph.query(request.vector);
        let share = request.share_of(table);

        let mut nearest = Nearest::default();
        let scan_cost = table.linked_rows() as f64 * share;
        if scan_cost * share >= WALK_COST as f64 && query.is_in_range() {
            nearest.items = Walk {
                table,
                graph,
                query,
                request,
            }
            .run(share)?;
            nearest.has_walked = true;
        }
        // The graph may also have no path to the last few that pass.
        let is_walk_enough =
            nearest.has_walked && (nearest.items.len() >= request.count || (request.out_of_time)());
        let places = if is_walk_enough {
            let is_within = |&place: &u32| request.is_within(table.rows()[place as usize].item);
            table.unlinked().filter(is_within).collect()
        } else {
            nearest.items.clear();
            table.places(request.within)
        };
        nearest.scanned = places.len();
        if !places.is_empty() {
            nearest
                .items
                .extend(Scan::new(table, graph, query, request).run(&places)?);
        }

        // A vector that is being linked may have been found both ways.
        if nearest.has_walked {
            nearest.items.sort_by_key(|&(item, _)| item);
            nearest.items.dedup_by_key(|&mut (item, _)| item);
        }
        nearest.items.sort_unstable_by(nearer_first);
        nearest.items.truncate(request.count);
        Ok(nearest)
    }
}
