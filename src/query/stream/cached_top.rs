//! The top of one column, from a top-k cache for as far as that goes.

use super::{Ranked, Request, Sorted, by_key};
use crate::index::{CacheExtent, Column, TOP_K_CAPACITY, TopKCache};
use crate::model::{Load, Predicate};
use crate::query::evaluator::ScoreEvaluator;
use crate::query::filters::{HardFilters, NO_FILTER};
use crate::query::trace::Method;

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

    /// The items of `request`, which is for this query, if there is a cache to start from.
    pub(in crate::query) fn stream(
        &self,
        request: Request<'s, 'a>,
    ) -> Option<impl Iterator<Item = Ranked>> {
        #[cfg(test)]
        if super::planner::forcing::is_forced() {
            return None;
        }
        let (best, extent) = self.column.caches.read(self.filter, self.digest, |cache| {
            let best = self.in_order(cache);
            // Such a cache still serves this query, and a better one can then take its place.
            let is_too_shallow = cache.extent.depth < self.depth();
            let has_lost_half = best.len() * 2 < cache.initial_len();
            if is_too_shallow || has_lost_half {
                cache.close();
            }
            (best, cache.extent)
        })?;
        let trace = &self.filters.context.trace;
        trace.uses(Method::Cache);
        trace.examine(best.len());

        if self.filters.reads_metadata {
            self.filters
                .prefetch(best.iter().take(self.wanted).map(|ranked| ranked.item));
        }

        let mut best = best.into_iter();
        let has_every_item = extent.floor == f64::NEG_INFINITY;
        // The search below the floor starts only if the cached items run out. It gives them again
        // first, and the page drops repeats.
        let mut search = None;
        Some(std::iter::from_fn(move || {
            let cached = best.find(|ranked| self.filters.allows(ranked.item));
            if cached.is_some() || has_every_item {
                return cached;
            }
            let start = || Box::new(request.stream());
            search.get_or_insert_with(start).next()
        }))
    }

    /// The items of the cache that are above its floor now, best first.
    fn in_order(&self, cache: &TopKCache) -> Vec<Ranked> {
        let mut best = Vec::with_capacity(cache.extent.depth + TOP_K_CAPACITY / 4);
        // A chain is quicker to fold than to step through, as a `for` loop would.
        cache.items().for_each(|item| {
            let key = self.column.value(item);
            best.push(Ranked { item, key });
        });
        best.retain(|ranked| ranked.key > cache.extent.floor);
        let dormancy = &self.filters.context.indexes.dormancy;
        if dormancy.has_any() {
            best.retain(|ranked| !dormancy.has(ranked.item));
        }
        // They were in order once, and this sort is quick on what nearly is.
        best.sort_by(|a, b| by_key(b.key, a.key));
        for ties in best
            .chunk_by_mut(|a, b| a.key == b.key)
            .filter(|ties| ties.len() > 1)
        {
            let sorted = Sorted::new(self.filters, ties.iter().copied());
            for (place, ranked) in ties.iter_mut().zip(sorted) {
                *place = ranked;
            }
        }
        best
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
        match self.top_above(floor, TOO_MANY) {
            Some(found) if found.len() < TOO_MANY && self.filters.context.guard.check().is_ok() => {
                cache.set_initial_items(found.into_iter().map(|ranked| ranked.item).collect());
            }
            _ => cache.close(),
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
