//! Narrowing a filter to a bitmap of the items that could pass it.
// A wildcard would give a new sort of condition some other sort's answer.
#![deny(clippy::wildcard_enum_match_arm)]

use super::context::QueryContext;
use crate::index::PostingsKey;
use crate::model::{CreatorOrd, FieldTest, Interval, ItemBitmap, ItemTest, Predicate, Result};
use std::sync::Arc;

/// A union is not worth making if it would hold more than one item in this many.
const BROAD: u64 = 12;
/// Below this size it always is.
const SMALL: u64 = if cfg!(test) { 16 } else { 4096 };
/// How often a bitmap is made before giving up, when too many items are edited meanwhile.
const ATTEMPTS: usize = 3;

struct FilterBitmap {
    /// Every item that passes is in here.
    items: Arc<ItemBitmap>,
    /// Whether every item in here passes.
    exact: bool,
}

impl QueryContext<'_> {
    fn is_broad(&self, items: u64) -> bool {
        items > SMALL.max(u64::from(self.state.items.ids.len()) / BROAD)
    }

    fn union(&self, mut parts: Vec<Arc<ItemBitmap>>, exact: bool) -> Option<FilterBitmap> {
        let items = match parts.len() {
            1 => parts.pop()?,
            _ if self.is_broad(parts.iter().map(|part| part.len()).sum()) => return None,
            _ => Arc::new(ItemBitmap::union(parts.iter().map(|part| &**part))),
        };
        Some(FilterBitmap { items, exact })
    }

    fn in_bins(
        &self,
        indexed: PostingsKey,
        intervals: &[Interval],
    ) -> Result<Option<FilterBitmap>> {
        let postings = self.postings(indexed)?;
        let mut bins: Vec<_> = intervals
            .iter()
            .flat_map(|&interval| postings.near(interval))
            .collect();
        bins.dedup_by(|a, b| Arc::ptr_eq(a, b));
        Ok(self.union(bins, false))
    }

    /// The one interval that a condition puts on a number or a date, if it does.
    fn range(&self, predicate: &Predicate) -> Option<(PostingsKey, Interval)> {
        match predicate {
            Predicate::Field(field, FieldTest::Compare(comparison)) => {
                Some((PostingsKey::Field(*field), comparison.cover()))
            }
            Predicate::Item(ItemTest::Created(comparison)) => {
                Some((PostingsKey::StatedCreation, comparison.cover()))
            }
            Predicate::Item(ItemTest::Age(age)) => {
                Some((PostingsKey::Created, self.created_within(*age)))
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
        // A little wider than the ages, which allows for rounding. The sieve has the last word.
        let now = self.now.seconds();
        Interval {
            low: now - age.high - 1e-4,
            high: now - age.low + 1e-4,
        }
    }

    pub(super) fn of_creators(
        &self,
        creators: impl Iterator<Item = CreatorOrd>,
    ) -> Result<Vec<Arc<ItemBitmap>>> {
        let mut creators = creators.peekable();
        let Some(postings) = creators
            .peek()
            .map(|_| self.postings(PostingsKey::Creator))
            .transpose()?
        else {
            return Ok(Vec::new());
        };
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
        Ok(match predicate {
            Predicate::Field(field, FieldTest::Keywords(words)) => {
                let postings = self.postings(PostingsKey::Field(*field))?;
                self.union(
                    words
                        .iter()
                        .filter_map(|word| postings.with(word.as_bytes()))
                        .collect(),
                    true,
                )
            }
            Predicate::Item(ItemTest::Creator(ids)) => self.union(
                self.of_creators(
                    ids.iter()
                        .filter_map(|id| state.people.find_creator(id, self.guard)),
                )?,
                true,
            ),
            Predicate::Item(ItemTest::Id(ids)) => Some(FilterBitmap {
                items: Arc::new(
                    ids.iter()
                        .filter_map(|id| state.items.ids.find(id, self.guard))
                        .collect(),
                ),
                exact: true,
            }),
            Predicate::Field(field, FieldTest::Numbers(numbers)) => {
                let points: Vec<Interval> = numbers
                    .iter()
                    .map(|number| Interval {
                        low: number.nearest,
                        high: number.nearest,
                    })
                    .collect();
                self.in_bins(PostingsKey::Field(*field), &points)?
            }
            Predicate::Field(_, FieldTest::Compare(_))
            | Predicate::Item(ItemTest::Created(_) | ItemTest::Age(_)) => self
                .range(predicate)
                .map_or(Ok(None), |(indexed, interval)| {
                    self.in_bins(indexed, &[interval])
                })?,
            Predicate::All(parts) => {
                // Each end of a range may be broad, and the range narrow.
                let mut ranges: Vec<(PostingsKey, Interval)> = Vec::new();
                let mut known = Vec::new();
                for part in parts {
                    let Some((indexed, interval)) = self.range(part) else {
                        known.extend(self.narrow(part)?);
                        continue;
                    };
                    match ranges.iter_mut().find(|(other, _)| *other == indexed) {
                        Some((_, both)) => {
                            *both = Interval {
                                low: both.low.max(interval.low),
                                high: both.high.min(interval.high),
                            }
                        }
                        None => ranges.push((indexed, interval)),
                    }
                }
                let exact = known.len() == parts.len() && known.iter().all(|part| part.exact);
                for (indexed, interval) in ranges {
                    known.extend(self.in_bins(indexed, &[interval])?);
                }
                known.sort_by_cached_key(|part| part.items.len());
                known
                    .into_iter()
                    .map(|part| part.items)
                    .reduce(|a, b| Arc::new(&*a & &*b))
                    .map(|items| FilterBitmap { items, exact })
            }
            Predicate::Any(parts) => {
                let Some(known) = parts
                    .iter()
                    .map(|part| self.narrow(part))
                    .collect::<Result<Option<Vec<_>>>>()?
                else {
                    return Ok(None);
                };
                let exact = known.iter().all(|part| part.exact);
                self.union(known.into_iter().map(|part| part.items).collect(), exact)
            }
            Predicate::Not(inner) => {
                let all = state.items.ids.len();
                self.narrow(inner)?
                    .filter(|inner| {
                        inner.exact
                            && !self.is_broad(u64::from(all).saturating_sub(inner.items.len()))
                    })
                    .map(|inner| FilterBitmap {
                        items: Arc::new(ItemBitmap::all(all).without(&inner.items)),
                        exact: true,
                    })
            }
            Predicate::Field(_, FieldTest::Exists)
            | Predicate::Item(ItemTest::HasCreator | ItemTest::Signal(..)) => None,
        })
    }
}
