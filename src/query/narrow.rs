//! Narrowing a filter to a bitmap of the items that could pass it.
// A wildcard would give a new sort of condition some other sort's answer.
#![deny(clippy::wildcard_enum_match_arm)]

use super::context::QueryContext;
use crate::index::FieldKey;
use crate::model::{CreatorOrd, FieldTest, Interval, ItemBitmap, ItemTest, Predicate, Result};
use std::sync::Arc;

/// A union is not worth making if it would hold more than one item in this many.
const BROAD: u64 = 12;
/// Below this size it always is.
const SMALL: u64 = if cfg!(test) { 16 } else { 4096 };
/// How often a bitmap is made before giving up, when too many items are edited meanwhile.
const ATTEMPTS: usize = 3;

/// How much wider a range of ages is made, in seconds, to allow for rounding.
const AGE_MARGIN: f64 = 1e-4;

/// The items that could pass a filter, or a part of one.
struct FilterBitmap {
    /// Every item that passes is in here.
    items: Arc<ItemBitmap>,
    /// Whether every item in here passes.
    exact: bool,
}

impl FilterBitmap {
    fn exact(items: Arc<ItemBitmap>) -> Self {
        Self { items, exact: true }
    }

    fn superset(items: Arc<ItemBitmap>) -> Self {
        Self {
            items,
            exact: false,
        }
    }
}

impl QueryContext<'_> {
    fn is_broad(&self, items: u64) -> bool {
        items > SMALL.max(u64::from(self.state.items.ids.len()) / BROAD)
    }

    /// `None` if the union would be too broad to be worth making.
    fn union(&self, mut parts: Vec<Arc<ItemBitmap>>) -> Option<Arc<ItemBitmap>> {
        if parts.len() == 1 {
            return parts.pop();
        }
        if self.is_broad(parts.iter().map(|part| part.len()).sum()) {
            return None;
        }
        Some(Arc::new(ItemBitmap::union(
            parts.iter().map(|part| &**part),
        )))
    }

    /// The items in the bins that `intervals` touch.
    fn in_bins(&self, key: FieldKey, intervals: &[Interval]) -> Result<Option<FilterBitmap>> {
        let postings = self.postings(key)?;
        let mut bins: Vec<_> = intervals
            .iter()
            .flat_map(|&interval| postings.near(interval))
            .collect();
        bins.dedup_by(|a, b| Arc::ptr_eq(a, b));
        Ok(self.union(bins).map(FilterBitmap::superset))
    }

    /// The one interval that a condition puts on a number or a date, if it does.
    fn range(&self, predicate: &Predicate) -> Option<(FieldKey, Interval)> {
        match predicate {
            Predicate::Field(field, FieldTest::Compare(comparison)) => {
                Some((FieldKey::Field(*field), comparison.cover()))
            }
            Predicate::Item(ItemTest::Created(comparison)) => {
                Some((FieldKey::StatedCreation, comparison.cover()))
            }
            Predicate::Item(ItemTest::Age(age)) => {
                Some((FieldKey::Created, self.created_within(*age)))
            }
            Predicate::Field(
                _,
                FieldTest::Exists | FieldTest::Keywords(_) | FieldTest::Numbers(_),
            )
            | Predicate::Item(
                ItemTest::HasCreator
                | ItemTest::Creator(_)
                | ItemTest::Id(_)
                | ItemTest::Signal(..),
            )
            | Predicate::All(_)
            | Predicate::Any(_)
            | Predicate::Not(_) => None,
        }
    }

    /// The times of creation that an interval of ages stands for.
    pub(super) fn created_within(&self, age: Interval) -> Interval {
        let now = self.now.seconds();
        Interval {
            low: now - age.high - AGE_MARGIN,
            high: now - age.low + AGE_MARGIN,
        }
    }

    /// The items of each of `creators` who has any.
    pub(super) fn of_creators(
        &self,
        creators: impl Iterator<Item = CreatorOrd>,
    ) -> Result<Vec<Arc<ItemBitmap>>> {
        let mut creators = creators.peekable();
        // With no creators, the index need not be built.
        if creators.peek().is_none() {
            return Ok(Vec::new());
        }
        let postings = self.postings(FieldKey::Creator)?;
        Ok(creators
            .filter_map(|creator| postings.of_creator(creator))
            .collect())
    }

    /// A bitmap that has every item which passes `predicate`. `None` if no small one is to be had
    /// cheaply, and the filter is then only checked item by item.
    pub(super) fn passing(&self, predicate: &Predicate) -> Result<Option<Arc<ItemBitmap>>> {
        self.despite_edits(|| Ok(self.narrow(predicate)?.map(|narrowed| narrowed.items)))
    }

    /// The bitmap that `combine` makes from postings, with the items that were edited while it read
    /// them.
    pub(super) fn despite_edits(
        &self,
        combine: impl Fn() -> Result<Option<Arc<ItemBitmap>>>,
    ) -> Result<Option<Arc<ItemBitmap>>> {
        let edits = &self.indexes.edits;
        for _ in 0..ATTEMPTS {
            let mut mark = edits.mark();
            let Some(mut items) = combine()? else { break };
            let Ok(edited) = edits.since(&mut mark) else {
                continue;
            };
            for item in edited {
                // Asked first, since a change copies a bitmap that the index shares.
                if !items.contains(item) {
                    Arc::make_mut(&mut items).insert(item);
                }
            }
            return Ok(Some(items));
        }
        Ok(None)
    }

    fn narrow(&self, predicate: &Predicate) -> Result<Option<FilterBitmap>> {
        let state = self.state;
        match predicate {
            Predicate::Field(field, FieldTest::Keywords(words)) => {
                let postings = self.postings(FieldKey::Field(*field))?;
                let parts = words
                    .iter()
                    .filter_map(|word| postings.with(word.as_bytes()));
                Ok(self.union(parts.collect()).map(FilterBitmap::exact))
            }
            Predicate::Item(ItemTest::Creator(ids)) => {
                let creators = ids
                    .iter()
                    .filter_map(|id| state.people.find_creator(id, self.guard));
                let parts = self.of_creators(creators)?;
                Ok(self.union(parts).map(FilterBitmap::exact))
            }
            Predicate::Item(ItemTest::Id(ids)) => {
                let items = ids
                    .iter()
                    .filter_map(|id| state.items.ids.find(id, self.guard));
                Ok(Some(FilterBitmap::exact(Arc::new(items.collect()))))
            }
            Predicate::Field(field, FieldTest::Numbers(numbers)) => {
                let points: Vec<Interval> = numbers
                    .iter()
                    .map(|number| Interval::point(number.nearest))
                    .collect();
                self.in_bins(FieldKey::Field(*field), &points)
            }
            Predicate::Field(_, FieldTest::Compare(_))
            | Predicate::Item(ItemTest::Created(_) | ItemTest::Age(_)) => {
                match self.range(predicate) {
                    Some((key, interval)) => self.in_bins(key, &[interval]),
                    None => Ok(None),
                }
            }
            Predicate::All(parts) => self.narrow_all(parts),
            Predicate::Any(parts) => self.narrow_any(parts),
            Predicate::Not(inner) => self.narrow_not(inner),
            Predicate::Field(_, FieldTest::Exists)
            | Predicate::Item(ItemTest::HasCreator | ItemTest::Signal(..)) => Ok(None),
        }
    }

    /// Intersects the bitmaps of those parts that have one.
    fn narrow_all(&self, parts: &[Predicate]) -> Result<Option<FilterBitmap>> {
        // Each end of a range may be broad and the range narrow, so conditions on one field are
        // joined first.
        let mut ranges: Vec<(FieldKey, Interval)> = Vec::new();
        let mut bitmaps = Vec::new();
        for part in parts {
            let Some((key, interval)) = self.range(part) else {
                bitmaps.extend(self.narrow(part)?);
                continue;
            };
            match ranges.iter_mut().find(|(other, _)| *other == key) {
                Some((_, joined)) => {
                    joined.low = joined.low.max(interval.low);
                    joined.high = joined.high.min(interval.high);
                }
                None => ranges.push((key, interval)),
            }
        }
        let exact = bitmaps.len() == parts.len() && bitmaps.iter().all(|part| part.exact);
        for (key, interval) in ranges {
            bitmaps.extend(self.in_bins(key, &[interval])?);
        }

        bitmaps.sort_by_cached_key(|part| part.items.len());
        let smallest_first = bitmaps.into_iter().map(|part| part.items);
        let intersection = smallest_first.reduce(|a, b| Arc::new(&*a & &*b));
        Ok(intersection.map(|items| FilterBitmap { items, exact }))
    }

    /// Unites the bitmaps of the parts, if every part has one.
    fn narrow_any(&self, parts: &[Predicate]) -> Result<Option<FilterBitmap>> {
        let mut bitmaps = Vec::with_capacity(parts.len());
        let mut exact = true;
        for part in parts {
            let Some(bitmap) = self.narrow(part)? else {
                return Ok(None);
            };
            exact &= bitmap.exact;
            bitmaps.push(bitmap.items);
        }
        Ok(self
            .union(bitmaps)
            .map(|items| FilterBitmap { items, exact }))
    }

    /// Only an exact bitmap has a complement that holds every item which passes.
    fn narrow_not(&self, inner: &Predicate) -> Result<Option<FilterBitmap>> {
        let all = self.state.items.ids.len();
        let Some(refused) = self.narrow(inner)? else {
            return Ok(None);
        };
        if !refused.exact || self.is_broad(u64::from(all).saturating_sub(refused.items.len())) {
            return Ok(None);
        }
        let items = ItemBitmap::all(all).without(&refused.items);
        Ok(Some(FilterBitmap::exact(Arc::new(items))))
    }
}
