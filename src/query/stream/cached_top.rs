//! The top of one column, from its list of leaders for as far as that goes.

use super::{Ranked, Sorted, TopKSearch, by_key};
use crate::index::{CacheExtent, Column, TOP_K_CAPACITY, TopKCache};
use crate::model::{Load, Predicate};
use crate::query::evaluator::ScoreEvaluator;
use crate::query::filters::HardFilters;

static NO_FILTER: Predicate = Predicate::All(Vec::new());

/// A query that leaders can serve: one column under a filter on fields, and not too deep.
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
        let column = evaluator
            .as_column()
            .filter(|_| wanted <= TOP_K_CAPACITY && !filters.is_confined())?;
        Some(Self {
            filters,
            evaluator,
            wanted,
            column,
            filter,
            digest: filter.digest()?,
        })
    }

    /// How long a list this query should have, leaving room for some of it to be passed over.
    fn depth(&self) -> usize {
        (self.wanted + self.wanted / 4 + TOP_K_CAPACITY / 8).min(TOP_K_CAPACITY)
    }

    /// What [`TopKSearch::new`] gives, if there is a list to start from.
    pub(in crate::query) fn stream(&self) -> Option<impl Iterator<Item = Ranked>> {
        let cache = self.column.caches.find(self.filter, self.digest)?;
        let best = self.in_order(&cache);
        let items = &self.filters.context.state.items;
        if cache.extent.depth < self.depth() || best.len() * 2 < cache.initial_len() {
            cache.close();
        }
        if self.filters.reads_metadata {
            for ranked in best.iter().take(self.wanted) {
                items.prefetch(ranked.item);
            }
            for ranked in best.iter().take(self.wanted) {
                items.prefetch_metadata(ranked.item);
            }
        }
        let mut best = best.into_iter();
        let mut rest = None;
        let floor = cache.extent.floor;
        Some(std::iter::from_fn(move || {
            best.find(|ranked| self.filters.allows(ranked.item))
                .or_else(|| {
                    let search =
                        || Box::new(TopKSearch::new(self.filters, self.evaluator, self.wanted));
                    (floor > f64::NEG_INFINITY).then(|| rest.get_or_insert_with(search).next())?
                })
        }))
    }

    /// The items of the list that are above its floor now, best first.
    fn in_order(&self, cache: &TopKCache) -> Vec<Ranked> {
        let mut best = Vec::with_capacity(cache.extent.depth + TOP_K_CAPACITY / 4);
        for item in cache.items() {
            best.push(Ranked {
                item,
                key: self.column.value(item),
            });
        }
        best.retain(|ranked| ranked.key > cache.extent.floor);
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

    /// Notes that there was no list, and makes one if that keeps happening. For after the page is
    /// made.
    pub(in crate::query) fn consider(&self) {
        let context = self.filters.context;
        if context.load != Load::Normal
            || !self.column.caches.deserves_cache(self.filter, self.digest)
        {
            return;
        }
        // A new sieve each time, since its bitmap must be no older than the list.
        let top = |count: usize, floor: f64| {
            let filters = HardFilters::of_fields(context, self.filter);
            let above = TopKSearch::new(&filters, self.evaluator, self.depth())
                .take(count)
                .take_while(|ranked| ranked.key > floor);
            Some(above.collect::<Vec<Ranked>>()).filter(|_| !context.has_expired())
        };
        let Some(best) = top(self.depth() + 1, f64::NEG_INFINITY) else {
            return;
        };
        let floor = best
            .get(self.depth())
            .map_or(f64::NEG_INFINITY, |ranked| ranked.key);
        let Some(cache) = self.column.register(
            self.filter,
            self.digest,
            CacheExtent {
                floor,
                depth: self.depth(),
            },
        ) else {
            return;
        };
        // Only a search that starts now is sure to find what the writer will not add.
        match top(2 * TOP_K_CAPACITY, floor).filter(|found| found.len() < 2 * TOP_K_CAPACITY) {
            Some(found) if context.guard.check().is_ok() => {
                cache.set_initial_items(found.into_iter().map(|ranked| ranked.item).collect());
            }
            _ => cache.close(),
        }
    }
}
