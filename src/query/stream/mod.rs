//! Streams: candidates in rank order, made only as fast as a page takes them.

mod cached_top;
mod keeper;
mod listed;
mod newest;
mod passes;
mod planned;
mod planner;
mod quota;
mod scan;
mod shuffle;
mod tree;

pub(super) use cached_top::CachedTop;
pub(super) use newest::Groups;
#[cfg(test)]
pub(crate) use planner::forcing::{Forced, with_plan};
pub(super) use planner::{Among, Order, Request};
pub(super) use shuffle::Permutation;

use super::context::QueryContext;
use super::filters::HardFilters;
use crate::model::ItemOrd;
use crate::state::IdEntry;
use std::cmp::Ordering;
use std::collections::BinaryHeap;

/// An item, and what it ranks by.
#[derive(Clone, Copy, Debug)]
pub(super) struct Ranked {
    pub(super) item: ItemOrd,
    pub(super) key: f64,
}

/// What one step of a walk along an order gave. A walk leaves the hard filters to its caller.
enum Step {
    Found(Ranked),
    NotYet,
    End,
}

/// An item in a heap: by key, and then as ties are broken.
pub(super) struct HeapEntry<'a, T = ()> {
    pub(super) ranked: Ranked,
    /// Its id and date, which break ties.
    pub(super) entry: &'a IdEntry,
    /// Whatever else the heap's owner keeps with it.
    pub(super) with: T,
}

/// Keys are never NaN.
#[inline]
fn by_key(a: f64, b: f64) -> Ordering {
    a.partial_cmp(&b).unwrap_or(Ordering::Equal)
}

impl<'a> HeapEntry<'a> {
    /// `None` if there is no such item.
    #[inline]
    fn of(context: &QueryContext<'a>, ranked: Ranked) -> Option<Self> {
        let entry = context.state.items.ids.entry(ranked.item)?;
        Some(Self {
            ranked,
            entry,
            with: (),
        })
    }
}

impl<'a, T> HeapEntry<'a, T> {
    /// The same item, with something else kept beside it.
    fn carrying<U>(&self, with: U) -> HeapEntry<'a, U> {
        HeapEntry {
            ranked: self.ranked,
            entry: self.entry,
            with,
        }
    }

    pub(super) fn compare<U>(&self, other: &HeapEntry<'_, U>) -> Ordering {
        by_key(self.ranked.key, other.ranked.key).then_with(|| self.entry.precedence(other.entry))
    }
}

/// Gives a type the four comparison traits from one function.
macro_rules! ordered_by {
    (impl<$($generic:tt),*> $type:ty, $compare:path) => {
        impl<$($generic),*> Ord for $type {
            #[inline]
            fn cmp(&self, other: &Self) -> std::cmp::Ordering {
                $compare(self, other)
            }
        }

        impl<$($generic),*> PartialOrd for $type {
            #[inline]
            fn partial_cmp(&self, other: &Self) -> Option<std::cmp::Ordering> {
                Some(self.cmp(other))
            }
        }

        impl<$($generic),*> PartialEq for $type {
            fn eq(&self, other: &Self) -> bool {
                self.cmp(other).is_eq()
            }
        }

        impl<$($generic),*> Eq for $type {}
    };
}
use ordered_by;

ordered_by!(impl<'a, T> HeapEntry<'a, T>, HeapEntry::compare);

/// Scored items in rank order. A heap, since a page takes few, and since an item's date may
/// change meanwhile, which a sort is allowed to panic at.
pub(super) struct Sorted<'a>(BinaryHeap<HeapEntry<'a>>);

impl<'a> Sorted<'a> {
    pub(super) fn new(filters: &HardFilters<'a>, scored: impl Iterator<Item = Ranked>) -> Self {
        let entries = scored.filter_map(|ranked| HeapEntry::of(filters.context, ranked));

        Self(entries.collect())
    }
}

impl Iterator for Sorted<'_> {
    type Item = Ranked;

    fn next(&mut self) -> Option<Ranked> {
        self.0.pop().map(|best| best.ranked)
    }
}
