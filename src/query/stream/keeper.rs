//! What a pass keeps of the items that it scores.

use super::{HeapEntry, Ranked};
use crate::model::ItemOrd;
use crate::query::context::QueryContext;
use crate::state::IdEntry;
use std::cmp::Reverse;
use std::collections::BinaryHeap;

/// Keeps the best of the items that it is offered.
pub(super) trait Keeper {
    /// How many items it has places for.
    fn count(&self) -> usize;

    /// No item with a lower key can be kept.
    fn floor(&self) -> f64;

    /// The item to beat in a tie at the floor, once every place is taken.
    fn last_place(&self) -> Option<&IdEntry>;

    fn offer(&mut self, item: ItemOrd, key: f64);
}

/// Keeps the best `count` items, whatever they are.
pub(super) struct Best<'a> {
    context: &'a QueryContext<'a>,
    count: usize,
    /// The worst is on top.
    kept: BinaryHeap<Reverse<HeapEntry<'a>>>,
    floor: f64,
}

impl<'a> Best<'a> {
    pub(super) fn new(context: &'a QueryContext<'a>, count: usize) -> Self {
        Self {
            context,
            count,
            kept: BinaryHeap::new(),
            floor: f64::NEG_INFINITY,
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
    fn floor(&self) -> f64 {
        self.floor
    }

    #[inline]
    fn last_place(&self) -> Option<&IdEntry> {
        let Reverse(worst) = self.kept.peek()?;
        (self.kept.len() == self.count).then_some(worst.entry)
    }

    #[inline]
    fn offer(&mut self, item: ItemOrd, key: f64) {
        if key < self.floor {
            return;
        }
        let Some(offered) = HeapEntry::of(self.context, Ranked { item, key }) else {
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
            self.floor = worst.ranked.key;
        }
    }
}
