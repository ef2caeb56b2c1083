//! The top of one column, from its list of leaders for as far as that goes.

use super::{Ranked, Sorted, Top, by_key};
use crate::index::{Column, LEADERS, Leaders};
use crate::model::{Load, Predicate};
use crate::query::program::Program;
use crate::query::sieve::Sieve;

static NO_FILTER: Predicate = Predicate::All(Vec::new());

/// A query that leaders can serve: one column under a filter on fields, and not too deep.
pub(in crate::query) struct Leading<'s, 'a> {
    sieve: &'s Sieve<'a>,
    program: &'s Program<'a>,
    wanted: usize,
    column: &'s Column,
    filter: &'s Predicate,
    digest: u64,
}

impl<'s, 'a> Leading<'s, 'a> {
    pub(in crate::query) fn new(
        sieve: &'s Sieve<'a>,
        program: &'s Program<'a>,
        wanted: usize,
    ) -> Option<Self> {
        let filter = sieve.filter.as_ref().unwrap_or(&NO_FILTER);
        let column = program
            .as_column()
            .filter(|_| wanted <= LEADERS && !sieve.is_confined())?;
        Some(Self {
            sieve,
            program,
            wanted,
            column,
            filter,
            digest: filter.digest()?,
        })
    }

    /// How long a list this query should have, leaving room for some of it to be passed over.
    fn depth(&self) -> usize {
        (self.wanted + self.wanted / 4 + LEADERS / 8).min(LEADERS)
    }

    /// What [`Top::new`] gives, if there is a list to start from.
    pub(in crate::query) fn stream(&self) -> Option<impl Iterator<Item = Ranked>> {
        let leaders = self.column.roster.find(self.filter, self.digest)?;
        let best = self.in_order(&leaders);
        let items = &self.sieve.context.state.items;
        if leaders.depth < self.depth() || best.len() * 2 < leaders.founders() {
            leaders.close();
        }
        if self.sieve.reads_metadata {
            for ranked in best.iter().take(self.wanted) {
                items.prefetch(ranked.item);
            }
            for ranked in best.iter().take(self.wanted) {
                items.prefetch_metadata(ranked.item);
            }
        }
        let mut best = best.into_iter();
        let mut rest = None;
        let floor = leaders.floor;
        Some(std::iter::from_fn(move || {
            best.find(|ranked| self.sieve.allows(ranked.item))
                .or_else(|| {
                    let search = || Box::new(Top::new(self.sieve, self.program, self.wanted));
                    (floor > f64::NEG_INFINITY).then(|| rest.get_or_insert_with(search).next())?
                })
        }))
    }

    /// The items of the list that are above its floor now, best first.
    fn in_order(&self, leaders: &Leaders) -> Vec<Ranked> {
        let mut best = Vec::with_capacity(leaders.depth + LEADERS / 4);
        for item in leaders.items() {
            best.push(Ranked {
                item,
                key: self.column.value(item),
            });
        }
        best.retain(|ranked| ranked.key > leaders.floor);
        // They were in order once, and this sort is quick on what nearly is.
        best.sort_by(|a, b| by_key(b.key, a.key));
        for ties in best
            .chunk_by_mut(|a, b| a.key == b.key)
            .filter(|ties| ties.len() > 1)
        {
            let sorted = Sorted::new(self.sieve, ties.iter().copied());
            for (place, ranked) in ties.iter_mut().zip(sorted) {
                *place = ranked;
            }
        }
        best
    }

    /// Notes that there was no list, and makes one if that keeps happening. For after the page is made.
    pub(in crate::query) fn consider(&self) {
        let context = self.sieve.context;
        if context.load != Load::Normal
            || !self.column.roster.deserves_list(self.filter, self.digest)
        {
            return;
        }
        // A new sieve each time, since its bitmap must be no older than the list.
        let top = |count: usize, floor: f64| {
            let sieve = Sieve::of_fields(context, self.filter);
            let above = Top::new(&sieve, self.program, self.depth())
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
        let Some(leaders) = self
            .column
            .enrol(self.filter, self.digest, (floor, self.depth()))
        else {
            return;
        };
        // Only a search that starts now is sure to find what the writer will not add.
        match top(2 * LEADERS, floor).filter(|found| found.len() < 2 * LEADERS) {
            Some(found) if context.guard.check().is_ok() => {
                leaders.found(found.into_iter().map(|ranked| ranked.item).collect());
            }
            _ => leaders.close(),
        }
    }
}
