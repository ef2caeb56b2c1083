//! What the page builder will refuse, so that a scan can leave it out instead of offering it.

use super::filters::{Cover, HardFilters};
use crate::index::FieldKey;
use crate::model::{
    CreatorOrd, FieldId, FieldTest, ItemMask, ItemOrd, Number, Predicate, Result, StoredValue, Text,
};
use std::cell::{Cell, Ref, RefCell};
use std::collections::BTreeMap;

/// The items that share a creator or a value.
#[derive(PartialEq)]
pub(super) enum Group {
    Creator(CreatorOrd),
    Keyword(FieldId, Text),
    Number(FieldId, Number),
}

impl Group {
    /// `None` for a value whose items a filter cannot find.
    pub(super) fn of_value(field: FieldId, value: StoredValue<'_>) -> Option<Self> {
        match value.exact() {
            // A filter and a cap disagree on which long integers of format 1 are equal.
            Some(number) if number.rest.is_some() => None,
            Some(number) => Some(Self::Number(field, number)),
            None => {
                let keyword = str::from_utf8(value.keyword()?).ok()?;
                Some(Self::Keyword(field, keyword.into()))
            }
        }
    }
}

/// A limit on how many items may share a creator, or a value of a field.
#[derive(Clone, Copy)]
pub(super) struct GroupLimit {
    pub(super) key: FieldKey,
    pub(super) most: usize,
}

/// The page builder adds to it while a stream reads it. It only spares work: the page builder still
/// tests every item.
#[derive(Default)]
pub(super) struct Exclusions {
    /// The items of earlier pages.
    served: RefCell<Vec<ItemOrd>>,
    /// The groups that a cap has filled, in that order.
    filled: RefCell<Vec<Group>>,
    /// How many items the caps have kept out, and the cap that did so last.
    refusals: Cell<usize>,
    last_refusal: Cell<Option<GroupLimit>>,
}

impl Exclusions {
    pub(super) fn add_served(&self, item: ItemOrd) {
        self.served.borrow_mut().push(item);
    }

    pub(super) fn served(&self) -> Ref<'_, Vec<ItemOrd>> {
        self.served.borrow()
    }

    pub(super) fn add_refusal(&self, cap: GroupLimit) {
        self.refusals.set(self.refusals.get() + 1);
        self.last_refusal.set(Some(cap));
    }

    pub(super) fn refusals(&self) -> usize {
        self.refusals.get()
    }

    pub(super) fn last_refusal(&self) -> Option<GroupLimit> {
        self.last_refusal.get()
    }

    pub(super) fn fill_creator(&self, creator: CreatorOrd) {
        self.filled.borrow_mut().push(Group::Creator(creator));
    }

    pub(super) fn fill_value(&self, field: FieldId, value: StoredValue<'_>) {
        let group = Group::of_value(field, value);
        self.filled.borrow_mut().extend(group);
    }

    pub(super) fn is_filled(&self, group: &Group) -> bool {
        // It is nearly always among the last.
        self.filled.borrow().iter().rev().any(|it| it == group)
    }

    pub(super) fn filled_groups(&self) -> usize {
        self.filled.borrow().len()
    }

    /// Removes from `mask` the items of the filled groups, other than the first `done` of those.
    pub(super) fn remove_filled(
        &self,
        filters: &HardFilters<'_>,
        done: usize,
        mask: &mut ItemMask,
    ) {
        // An index that cannot be built only leaves more for the page builder to refuse.
        let _only_spares_work = remove_groups(filters, &self.filled.borrow()[done..], mask);
    }
}

fn remove_groups(filters: &HardFilters<'_>, groups: &[Group], mask: &mut ItemMask) -> Result<()> {
    let mut creators = Vec::new();
    let mut keywords: BTreeMap<FieldId, Vec<Text>> = BTreeMap::new();
    let mut numbers: BTreeMap<FieldId, Vec<Number>> = BTreeMap::new();
    for group in groups {
        match group {
            Group::Creator(creator) => creators.push(*creator),
            Group::Keyword(field, word) => keywords.entry(*field).or_default().push(word.clone()),
            Group::Number(field, number) => numbers.entry(*field).or_default().push(*number),
        }
    }
    if !creators.is_empty() {
        mask.subtract(&filters.mask_of_creators(creators.into_iter())?);
    }
    let mut remove = |field: FieldId, test: FieldTest| {
        let others = Predicate::Not(Box::new(Predicate::Field(field, test)));
        filters.restrict(mask, &others, Cover::Superset)
    };
    for (field, mut words) in keywords {
        words.sort_unstable();
        remove(field, FieldTest::Keywords(words))?;
    }
    for (field, mut listed) in numbers {
        listed.sort_by(|a, b| a.nearest.total_cmp(&b.nearest));
        remove(field, FieldTest::Numbers(listed))?;
    }
    Ok(())
}
