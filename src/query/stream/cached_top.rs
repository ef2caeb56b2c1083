//! The top of one column, from a top-k cache for as far as that goes.

use super::{HeapEntry, Ranked, Request, by_key};
use crate::index::{CacheExtent, CachedItem, Column, InitialItems, TOP_K_CAPACITY, TopKCache};
use crate::model::{ItemOrd, Load, Predicate};
use crate::query::evaluator::ScoreEvaluator;
use crate::query::exclusions::Exclusions;
use crate::query::filters::{HardFilters, NO_FILTER};
use crate::query::trace::Method;
use std::cell::Cell;
use std::collections::BinaryHeap;
use std::ops::Deref;

/// An item of a cache, with the cache's copy of it if that is current.
#[derive(Clone, Copy)]
struct Entry<'c> {
    ranked: Ranked,
    copy: Option<&'c CachedItem>,
}

/// A query that a top-k cache can serve: one column under a filter on fields, and not too deep.
pub(in crate::query) struct CachedTop<'s, 'a> {
    filters: &'s HardFilters<'a>,
    evaluator: &'s ScoreEvaluator<'a>,
    wanted: usize,
    column: &'s Column,
    filter: &'s Predicate,
    digest: u64,
}

impl<'s, 'a> CachedTop<'s, 'a> {
    pub(in crate::query) fn new(
        filters: &'s HardFilters<'a>,
        evaluator: &'s ScoreEvaluator<'a>,
        wanted: usize,
    ) -> Option<Self> {
        let filter = filters.filter.as_ref().unwrap_or(&NO_FILTER);
        let column = evaluator.as_column().filter(|_| {
            wanted <= TOP_K_CAPACITY && !filters.is_confined() && !filters.context.sees_dormant
        })?;
        Some(Self {
            filters,
            evaluator,
            wanted,
            column,
            filter,
            digest: filter.digest()?,
        })
    }

    /// How many items this query's cache should hold, leaving room for some to be refused.
    fn depth(&self) -> usize {
        let spare = self.wanted / 4 + TOP_K_CAPACITY / 8;
        (self.wanted + spare).min(TOP_K_CAPACITY)
    }

    /// This query's cache, if there is one.
    pub(in crate::query) fn find(&self) -> Option<impl Deref<Target = TopKCache>> {
        #[cfg(test)]
        if super::planner::forcing::is_forced() {
            return None;
        }
        self.column.caches.find(self.filter, self.digest)
    }

    /// Gives `fill` the allowed items, best first, and the place where the cache's copy of the last
    /// one is left.
    pub(in crate::query) fn read<T>(
        &self,
        cache: &TopKCache,
        exclusions: &Exclusions,
        fill: impl FnOnce(&mut dyn Iterator<Item = Ranked>, &Cell<Option<&CachedItem>>) -> T,
    ) -> T {
        let initial = cache
            .initial_items()
            .map_or(&[][..], |initial| &initial.items);

        let best = self.in_order(cache);
        // Such a cache still serves this query, and a better one can then take its place.
        let is_too_shallow = cache.extent.depth < self.depth();
        let has_lost_half = best.len() * 2 < initial.len();
        if is_too_shallow || has_lost_half {
            cache.close();
        }
        let filters = self.filters;
        filters.context.trace.uses(Method::Cache);
        filters.context.trace.examine(best.len());
        let uncopied = best
            .iter()
            .take(self.wanted)
            .filter(|entry| entry.copy.is_none());
        filters.prefetch(uncopied.map(|entry| entry.ranked.item));

        let mut best = best.into_iter();
        let is_allowed = |entry: &Entry<'_>| match entry.copy {
            Some(copy) => filters.allows_copy(copy),
            None => filters.allows(entry.ranked.item),
        };
        let has_every_item = cache.extent.floor == f64::NEG_INFINITY;
        let last_copy = Cell::new(None);
        // The search below the floor starts only if the cached items run out. It gives them again
        // first, and the page drops repeats.
        let mut search = None;
        let mut stream = std::iter::from_fn(|| {
            let cached = best.find(is_allowed);
            last_copy.set(cached.and_then(|entry| entry.copy));
            if cached.is_some() || has_every_item {
                return cached.map(|entry| entry.ranked);
            }
            let request = Request::top(filters, self.evaluator, self.wanted).without(exclusions);
            search
                .get_or_insert_with(|| Box::new(request.stream()))
                .next()
        });
        fill(&mut stream, &last_copy)
    }

    /// The items of the cache that are above its floor now, best first.
    fn in_order<'c>(&self, cache: &'c TopKCache) -> Vec<Entry<'c>> {
        let Some(initial) = cache.initial_items() else {
            return Vec::new();
        };
        let indexes = self.filters.context.indexes;
        let entry = |item: ItemOrd, copy: Option<&'c CachedItem>| {
            let key = self.column.value(item);
            Entry {
                ranked: Ranked { item, key },
                copy,
            }
        };
        let if_current = |copy: &'c CachedItem| {
            indexes
                .stamps
                .is_unchanged(copy.item, initial.stamp)
                .then_some(copy)
        };
        let mut best = Vec::with_capacity(initial.items.len() + TOP_K_CAPACITY / 4);
        best.extend(
            initial
                .items
                .iter()
                .map(|copy| entry(copy.item, if_current(copy))),
        );
        best.extend(cache.added().map(|item| entry(item, None)));
        best.retain(|entry| entry.ranked.key > cache.extent.floor);
        if indexes.dormancy.has_any() {
            best.retain(|entry| !indexes.dormancy.has(entry.ranked.item));
        }
        // They were in order once, and this sort is quick on what nearly is.
        best.sort_by(|a, b| by_key(b.ranked.key, a.ranked.key));
        for ties in best.chunk_by_mut(|a, b| a.ranked.key == b.ranked.key) {
            if ties.len() > 1 {
                self.break_ties(ties);
            }
        }
        best
    }

    fn break_ties(&self, ties: &mut [Entry<'_>]) {
        let ids = &self.filters.context.state.items.ids;

        let mut heap = BinaryHeap::with_capacity(ties.len());
        for tie in &*ties {
            heap.extend(ids.entry(tie.ranked.item).map(|entry| HeapEntry {
                ranked: tie.ranked,
                entry,
                with: tie.copy,
            }));
        }
        for (place, best) in ties.iter_mut().zip(std::iter::from_fn(|| heap.pop())) {
            *place = Entry {
                ranked: best.ranked,
                copy: best.with,
            };
        }
    }

    /// `None` if the item has been deleted.
    fn copy(&self, item: ItemOrd) -> Option<CachedItem> {
        let context = self.filters.context;
        let items = &context.state.items;
        let metadata = items.get_metadata(item, context.guard).unwrap_or_default();
        Some(CachedItem {
            item,
            serial: items.numbering.serial(item)?,
            id: items.ids.id(item, context.guard)?,
            title: metadata.title.clone(),
            creator: metadata.creator,
            published: metadata.fields().publish_at(),
            expires: metadata.expires.get(),
        })
    }

    /// Notes that there was no cache, and makes one if that keeps happening. Call it after the page
    /// is made.
    pub(in crate::query) fn note_miss(&self) {
        let context = self.filters.context;
        if context.load == Load::Normal
            && self.column.caches.deserves_cache(self.filter, self.digest)
        {
            self.make_cache();
        }
    }

    fn make_cache(&self) {
        /// A cache that would start with this many items is given up.
        const TOO_MANY: usize = 2 * TOP_K_CAPACITY;

        let depth = self.depth();
        // The first search only finds the floor, which is the key of the best item left out.
        let Some(leaders) = self.top_above(f64::NEG_INFINITY, depth + 1) else {
            return;
        };
        let best_left_out = leaders.get(depth);
        let floor = best_left_out.map_or(f64::NEG_INFINITY, |ranked| ranked.key);
        let extent = CacheExtent { floor, depth };
        let Some(cache) = self.column.register(self.filter, self.digest, extent) else {
            return;
        };

        // Only a search that starts now is sure to find what the writer will not add.
        let context = self.filters.context;
        let stamp = context.indexes.stamps.now();
        let Some(found) = self
            .top_above(floor, TOO_MANY)
            .filter(|found| found.len() < TOO_MANY)
        else {
            return cache.close();
        };
        let items = found
            .iter()
            .filter_map(|ranked| self.copy(ranked.item))
            .collect();
        match context.guard.check() {
            Ok(()) => cache.set_initial_items(InitialItems { items, stamp }),
            Err(_) => cache.close(),
        }
    }

    /// Up to `count` of the best items above `floor` that pass the filter, whoever asks. `None` if
    /// time ran out.
    fn top_above(&self, floor: f64, count: usize) -> Option<Vec<Ranked>> {
        let context = self.filters.context;
        // These are made anew each time, since their bitmap must be no older than the cache.
        let filters = HardFilters::of_fields(context, self.filter);
        let search = Request::top(&filters, self.evaluator, self.depth() + 1).stream();
        let found = search
            .take(count)
            .take_while(|ranked| ranked.key > floor)
            .collect();
        (!context.has_expired()).then_some(found)
    }
}
