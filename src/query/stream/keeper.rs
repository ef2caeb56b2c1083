//! What a pass keeps of the items that it scores.

use super::{HeapEntry, Ranked};
use crate::model::ItemOrd;
use crate::query::context::QueryContext;
use crate::state::IdEntry;
use std::cmp::Reverse;
use std::collections::BinaryHeap;

/// What an item must beat to be kept.
#[derive(Clone, Copy)]
pub(super) struct Bar<'a> {
    /// No item with a lower key can.
    pub(super) floor: f64,
    /// The item to beat in a tie at the floor.
    rival: Option<&'a IdEntry>,
}

impl<'a> Bar<'a> {
    /// The bar while places are free.
    pub(super) const LOWEST: Self = Self {
        floor: f64::NEG_INFINITY,
        rival: None,
    };

    #[inline]
    pub(super) fn at<T>(last: &HeapEntry<'a, T>) -> Self {
        Self {
            floor: last.ranked.key,
            rival: Some(last.entry),
        }
    }

    /// Whether an awake item under an entry of `level` could beat it, if none scores above `bound`.
    #[inline]
    pub(super) fn is_in_reach(
        self,
        context: &QueryContext<'_>,
        bound: f64,
        level: u8,
        entry: u32,
    ) -> bool {
        if bound != self.floor {
            return bound > self.floor;
        }
        let ids = &context.state.items.ids;
        let tie_breaks = &context.indexes.tie_breaks;
        self.rival
            .is_none_or(|rival| tie_breaks.beats(ids, level, entry, rival))
    }
}

/// Keeps the best of the items that it is offered.
pub(super) trait Keeper {
    /// How many items it has places for.
    fn count(&self) -> usize;

    fn bar(&self) -> Bar<'_>;

    /// Takes in an item that is not below the floor.
    fn consider(&mut self, ranked: Ranked);

    #[inline]
    fn offer(&mut self, item: ItemOrd, key: f64) {
        if key >= self.bar().floor {
            self.consider(Ranked { item, key });
        }
    }
}

/// Keeps the best `count` items, whatever they are.
pub(super) struct Best<'a> {
    context: &'a QueryContext<'a>,
    count: usize,
    /// The worst is on top.
    kept: BinaryHeap<Reverse<HeapEntry<'a>>>,
    bar: Bar<'a>,
}

impl<'a> Best<'a> {
    pub(super) fn new(context: &'a QueryContext<'a>, count: usize) -> Self {
        Self {
            context,
            count,
            kept: BinaryHeap::new(),
            bar: Bar::LOWEST,
        }
    }

    pub(super) fn into_worst_first(mut self) -> Vec<Ranked> {
        let worst_first = std::iter::from_fn(|| self.kept.pop());
        worst_first.map(|Reverse(kept)| kept.ranked).collect()
    }
}

impl Keeper for Best<'_> {
    fn count(&self) -> usize {
        self.count
    }

    #[inline]
    fn bar(&self) -> Bar<'_> {
        self.bar
    }

    #[inline]
    fn consider(&mut self, ranked: Ranked) {
        let Some(offered) = HeapEntry::of(self.context, ranked) else {
            return;
        };

        if self.kept.len() < self.count {
            self.kept.push(Reverse(offered));
        } else if let Some(mut worst) = self.kept.peek_mut()
            && offered > worst.0
        {
            *worst = Reverse(offered);
        }
        if self.kept.len() == self.count
            && let Some(Reverse(worst)) = self.kept.peek()
        {
            self.bar = Bar::at(worst);
        }
    }
}
