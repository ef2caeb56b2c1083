//! Keeping the best items, but only a few of each group.
//!
//! Where the score follows a capped field, as with the cheapest items and one for each price, the
//! best items all share a few values, and a plain pass finds little that the page can use. A pass
//! with a quota keeps only the best few of each group.
//!
//! The last item that it keeps of a full group is that group's **witness**: every item that the
//! quota left out is behind it. So the items are in their true order up to a witness, and they go
//! on being so if the page can take no more of its group.

use super::keeper::{Bar, Keeper};
use super::{HeapEntry, Ranked};
use crate::index::{FANOUT, FieldKey, NumberIndex, TermColumn, boolean_term, creator_of_term};
use crate::lockfree::prefetch;
use crate::model::{FieldId, FieldType, ItemOrd, Ordinal, StoredValue};
use crate::query::context::QueryContext;
use crate::query::exclusions::Group;
use crate::query::filters::HardFilters;
use std::collections::BinaryHeap;

/// How many items have their groups looked up together.
const LOOKED_UP: usize = if cfg!(test) { 8 } else { 256 };

/// What an index calls a group: a number's code, or a term's id.
type GroupId = u32;

/// Finds the groups of items without reading the items.
#[derive(Clone, Copy)]
pub(super) enum GroupIndex<'a> {
    Creators(&'a TermColumn),
    Keywords(FieldId, &'a TermColumn),
    Booleans(FieldId, &'a TermColumn),
    Numbers(FieldId, &'a NumberIndex),
}

impl<'a> GroupIndex<'a> {
    /// `None` if the index cannot be built.
    pub(super) fn of(filters: &HardFilters<'a>, key: FieldKey) -> Option<Self> {
        let context = filters.context;
        let terms = || context.term_column(key).ok();
        let FieldKey::Field(field) = key else {
            return terms().map(Self::Creators);
        };
        Some(match filters.field_type(field)? {
            FieldType::Keyword | FieldType::Keywords => Self::Keywords(field, terms()?),
            FieldType::Boolean => Self::Booleans(field, terms()?),
            FieldType::Number | FieldType::Time => Self::Numbers(field, context.numbers(key).ok()?),
        })
    }

    /// An item with several values is in the group of its first.
    fn ids(self, items: impl Iterator<Item = ItemOrd>) -> Vec<Option<GroupId>> {
        match self {
            Self::Creators(terms) | Self::Keywords(_, terms) | Self::Booleans(_, terms) => {
                terms.first_ids(items)
            }
            Self::Numbers(_, numbers) => items.map(|item| numbers.code(item)).collect(),
        }
    }

    /// `None` if the items that have `id` may differ in their values.
    fn group(self, id: GroupId) -> Option<Group> {
        match self {
            Self::Creators(terms) => creator_of_term(&terms.term(id)?).map(Group::Creator),
            Self::Keywords(field, terms) => {
                Group::of_value(field, StoredValue::Keyword(&terms.term(id)?))
            }
            Self::Booleans(field, terms) => {
                let flag = *terms.term(id)? == *boolean_term(true);
                Group::of_value(field, StoredValue::Boolean(flag))
            }
            Self::Numbers(field, numbers) => {
                Group::of_value(field, StoredValue::Number(numbers.sole_number(id)?))
            }
        }
    }
}

/// The witnesses of a pass, with their groups.
pub(super) type Witnesses = foldhash::HashMap<ItemOrd, Group>;

/// Keeps the best `count` items, with at most `per_group` of each group.
pub(super) struct Quota<'a> {
    context: &'a QueryContext<'a>,
    index: GroupIndex<'a>,
    count: usize,
    per_group: usize,
    /// Items whose groups have yet to be looked up.
    offered: Vec<Ranked>,
    /// What the last thinning left, best first, and then the items that have been let in since.
    kept: Vec<HeapEntry<'a, Option<GroupId>>>,
    /// The witness of each group that has been full. `None` if the group's items may differ in
    /// value, in which case it has no quota.
    full: foldhash::HashMap<GroupId, Option<HeapEntry<'a, Group>>>,
    bar: Bar<'a>,
}

impl<'a> Quota<'a> {
    pub(super) fn new(
        context: &'a QueryContext<'a>,
        index: GroupIndex<'a>,
        count: usize,
        per_group: usize,
    ) -> Self {
        Self {
            context,
            index,
            count,
            per_group,
            offered: Vec::with_capacity(LOOKED_UP),
            kept: Vec::new(),
            full: Default::default(),
            bar: Bar::LOWEST,
        }
    }

    fn witness(&self, id: Option<GroupId>) -> Option<&HeapEntry<'a, Group>> {
        self.full.get(&id?)?.as_ref()
    }

    /// Whether an item is behind `witness`, as far as can be told without reading the item.
    fn is_plainly_behind(&self, ranked: Ranked, witness: &HeapEntry<'a, Group>) -> bool {
        // The tie-breakers do not speak for dormant items.
        if self.context.sees_dormant {
            return ranked.key < witness.ranked.key;
        }
        let node = ranked.item.get() / FANOUT as u32;
        !Bar::at(witness).is_in_reach(self.context, ranked.key, 1, node)
    }

    /// Lets in the offered items that are ahead of their groups' witnesses.
    fn admit(&mut self) {
        let mut offered = std::mem::take(&mut self.offered);
        let ids = self.index.ids(offered.iter().map(|ranked| ranked.item));
        let mut candidates = Vec::new();
        for (ranked, id) in offered.drain(..).zip(ids) {
            let witness = self.witness(id);
            if !witness.is_some_and(|witness| self.is_plainly_behind(ranked, witness))
                && let Some(candidate) = HeapEntry::of(self.context, ranked)
            {
                prefetch(candidate.entry);
                candidates.push(candidate.carrying(id));
            }
        }
        candidates.retain(|candidate| {
            let witness = self.witness(candidate.with);
            witness.is_none_or(|witness| candidate.compare(witness).is_gt())
        });
        self.kept.append(&mut candidates);
        self.offered = offered;
        if self.kept.len() >= 2 * self.count {
            self.thin();
        }
    }

    /// Makes `last` the witness of the group `id`.
    fn note_full(&mut self, id: GroupId, last: &HeapEntry<'a, Option<GroupId>>) {
        let index = self.index;
        let named = || index.group(id).map(|group| last.carrying(group));
        if let Some(witness) = self.full.entry(id).or_insert_with(named) {
            witness.ranked = last.ranked;
            witness.entry = last.entry;
        }
    }

    /// Drops the items that are past their group's quota or past the last place.
    fn thin(&mut self) {
        let mut candidates = BinaryHeap::from(std::mem::take(&mut self.kept));
        let mut sizes: foldhash::HashMap<GroupId, usize> = Default::default();
        while let Some(best) = candidates.pop() {
            if let Some(id) = best.with {
                let size = sizes.entry(id).or_default();
                *size += 1;
                if *size == self.per_group {
                    self.note_full(id, &best);
                } else if *size > self.per_group && self.witness(best.with).is_some() {
                    continue;
                }
            }
            if self.kept.len() + 1 == self.count {
                self.bar = Bar::at(&best);
                candidates.clear();
            }
            self.kept.push(best);
        }
    }

    /// The items, with the best last.
    pub(super) fn finish(mut self) -> (Vec<Ranked>, Witnesses) {
        self.admit();
        self.thin();
        let worst_first = self.kept.iter().rev().map(|kept| kept.ranked).collect();
        let witnesses = self.full.into_values().flatten();
        let by_item = witnesses.map(|witness| (witness.ranked.item, witness.with));
        (worst_first, by_item.collect())
    }
}

impl Keeper for Quota<'_> {
    fn count(&self) -> usize {
        self.count
    }

    #[inline]
    fn bar(&self) -> Bar<'_> {
        self.bar
    }

    #[inline]
    fn consider(&mut self, ranked: Ranked) {
        self.offered.push(ranked);
        if self.offered.len() == LOOKED_UP {
            self.admit();
        }
    }
}
