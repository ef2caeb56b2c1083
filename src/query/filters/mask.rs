//! Applying the hard filters to all items at once, which gives a mask with a bit for each.
//!
//! The indexes cannot decide every item. So a mask errs in one direction, which its [`Cover`] says,
//! and the items in doubt are tested one by one when that matters.
// A wildcard would give a new sort of condition some other sort's answer.
#![deny(clippy::wildcard_enum_match_arm)]

use super::HardFilters;
use super::numbers::codes_listed;
use super::threshold::Threshold;
use crate::index::{FieldKey, creator_term};
use crate::model::{
    Comparison, CreatorOrd, EdgeKind, FieldTest, ItemMask, ItemOrd, ItemTest, Number, Operator,
    PUBLISH_AT, Predicate, Result,
};
use std::cell::{Cell, Ref, RefCell};

/// Which way a mask errs.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::query) enum Cover {
    /// It has every item that passes, and perhaps some others.
    Superset,
    /// Every item in it passes, and perhaps some others do.
    Subset,
}

impl Cover {
    fn opposite(self) -> Self {
        match self {
            Self::Superset => Self::Subset,
            Self::Subset => Self::Superset,
        }
    }

    /// Deals with a condition that could not be applied to `mask`.
    fn leave_undecided(self, mask: &mut ItemMask) {
        if self == Self::Subset {
            mask.clear();
        }
    }
}

/// Whether finding the items of so many creators is quicker than testing each item of `mask`.
fn is_worth_looking_up(creators: usize, mask: &ItemMask) -> bool {
    mask.iter().nth(creators.saturating_sub(1)).is_some()
}

/// Every allowed item and few others, from one pass over the indexes.
pub(super) struct FirstPass {
    items: ItemMask,
    /// The only ones of those that may fail the filter. `None` if any may.
    undecided: Option<Vec<ItemOrd>>,
}

impl HardFilters<'_> {
    /// Every allowed item, and few others. It is made once, and all of a query's searches share it.
    pub(in crate::query) fn mask(&self) -> Ref<'_, ItemMask> {
        let make = || RefCell::new(self.first_pass().items.clone());
        self.mask.get_or_init(make).borrow()
    }

    /// The mask, if it has been made.
    #[inline]
    pub(in crate::query) fn made_mask(&self) -> Option<Ref<'_, ItemMask>> {
        self.mask.get().map(RefCell::borrow)
    }

    /// About what share of all items the mask has, if it has been made.
    pub(in crate::query) fn mask_share(&self) -> Option<f64> {
        let mask = self.made_mask()?;
        Some(*self.mask_share.get_or_init(|| self.share_of(mask.len())))
    }

    /// Exactly the allowed items. If time runs out, it gives fewer.
    pub(in crate::query) fn allowed(&self) -> ItemMask {
        // The query's own mask is left unmade, since the planner takes that for a sign that walks
        // do not pay.
        let mut items = self.first_pass().items.clone();
        self.settle_doubts(&mut items);
        items
    }

    /// Leaves exactly the allowed ones of `items`, which must all exist. If time runs out, it
    /// leaves fewer.
    pub(in crate::query) fn keep_allowed(&self, items: &mut ItemMask) {
        items.intersect(&self.mask());
        self.settle_doubts(items);
    }

    fn first_pass(&self) -> &FirstPass {
        self.first_pass.get_or_init(|| {
            let mut items = ItemMask::full(self.items);
            self.remove_by_lists(&mut items);
            self.apply_all_but_filter(&mut items, Cover::Superset);
            let Some(filter) = &self.filter else {
                let undecided = Some(Vec::new());
                return FirstPass { items, undecided };
            };
            let is_decided = Cell::new(false);
            let edited = self.apply_despite_edits(&mut items, Cover::Superset, |items| {
                self.restrict(items, filter, Cover::Superset)?;
                is_decided.set(self.is_decided(filter)? && !self.context.has_expired());
                Ok(())
            });
            let undecided = edited.filter(|_| is_decided.get());
            FirstPass { items, undecided }
        })
    }

    /// Leaves exactly the allowed ones of some `items` of the first pass.
    fn settle_doubts(&self, items: &mut ItemMask) {
        let mut doubtful = items.clone();
        self.apply_all_but_filter(items, Cover::Subset);
        if let Some(undecided) = &self.first_pass().undecided {
            for &item in undecided {
                items.remove(item);
            }
        } else if let Some(filter) = &self.filter {
            let restrict = |items: &mut ItemMask| self.restrict(items, filter, Cover::Subset);
            self.apply_despite_edits(items, Cover::Subset, restrict);
        }
        doubtful.subtract(items);
        let in_time = doubtful.iter().take_while(|_| !self.context.out_of_time());
        items.extend(in_time.filter(|&item| self.allows(item)));
    }

    /// Applies the query's and the user's lists of items, which leave nothing in doubt.
    fn remove_by_lists(&self, mask: &mut ItemMask) {
        if let Some(listed) = &self.listed {
            mask.intersect_bitmap(listed);
        }
        let remove = |item: ItemOrd| mask.remove(item);
        let seen = self
            .unseen
            .then(|| self.viewer.seen(self.overlooked_kind))
            .into_iter()
            .flatten();
        let excluded = self.excluded.iter().copied();
        // A chain is much quicker to fold than to step through, as a `for` loop would.
        excluded
            .chain(self.viewer.hidden())
            .chain(seen)
            .for_each(remove);
    }

    fn apply_all_but_filter(&self, mask: &mut ItemMask, cover: Cover) {
        self.remove_dormant(mask, cover);
        if self.may_meet_unpublished() {
            self.apply_despite_edits(mask, cover, |mask| self.remove_unpublished(mask, cover));
        }
        if self.reads_creator {
            self.apply_despite_edits(mask, cover, |mask| self.restrict_creators(mask, cover));
        }
    }

    /// Keeps the items of the creators whom the user follows, and perhaps some others.
    pub(in crate::query) fn keep_followed(&self, mask: &mut ItemMask) {
        if !is_worth_looking_up(self.viewer.edge_count(EdgeKind::Follow), mask) {
            return;
        }
        self.apply_despite_edits(mask, Cover::Superset, |mask| {
            self.restrict_to_followed(mask)
        });
    }

    fn restrict_to_followed(&self, mask: &mut ItemMask) -> Result<()> {
        mask.intersect(&self.mask_of_creators(self.followed())?);
        Ok(())
    }

    /// Lets `restrict` take items out of `mask`. Those that are edited meanwhile stay in doubt, and
    /// it returns them. `None` means that all do.
    fn apply_despite_edits(
        &self,
        mask: &mut ItemMask,
        cover: Cover,
        restrict: impl Fn(&mut ItemMask) -> Result<()>,
    ) -> Option<Vec<ItemOrd>> {
        let restricted = || {
            let mut copy = mask.clone();
            restrict(&mut copy).map(|()| copy)
        };
        // An index that cannot be built only leaves more items to be tested.
        let Some((Ok(mut kept), edited)) = self.despite_edits(restricted) else {
            cover.leave_undecided(mask);
            return None;
        };
        for &item in &edited {
            match cover {
                Cover::Superset if mask.contains(item) => kept.insert(item),
                Cover::Superset | Cover::Subset => kept.remove(item),
            }
        }
        *mask = kept;
        Some(edited)
    }

    fn remove_dormant(&self, mask: &mut ItemMask, cover: Cover) {
        let context = self.context;
        let dormancy = &context.indexes.dormancy;
        let mut unexpired = Vec::new();
        match cover {
            Cover::Superset if context.sees_dormant => {
                let expired = dormancy.expired_after(context.now, self.items);
                unexpired.extend(expired.filter(|&item| mask.contains(item)));
            }
            Cover::Superset => {}
            Cover::Subset => {
                for item in dormancy.expiring_by(self.now, self.items) {
                    mask.remove(item);
                }
            }
        }
        dormancy.remove_from(mask);
        mask.extend(unexpired);
    }

    fn remove_unpublished(&self, mask: &mut ItemMask, cover: Cover) -> Result<()> {
        let later = FieldTest::Compare(Comparison {
            operator: Operator::Above,
            bound: Number::time(self.published_by),
            twin: None,
        });
        let published = Predicate::Not(Box::new(Predicate::Field(PUBLISH_AT, later)));
        self.restrict(mask, &published, cover)
    }

    /// The items of `creators`.
    pub(in crate::query) fn mask_of_creators(
        &self,
        creators: impl Iterator<Item = CreatorOrd>,
    ) -> Result<ItemMask> {
        let mut items = ItemMask::empty(self.items);
        let postings = self.context.postings(FieldKey::Creator)?;
        postings.mark(creators.map(creator_term), &mut items);

        Ok(items)
    }

    /// What [`Self::allows_creator`] does for one item.
    fn restrict_creators(&self, mask: &mut ItemMask, cover: Cover) -> Result<()> {
        let muted = self.viewer.muted().filter(|_| self.rules.honours_mutes);
        let own = self.user.filter(|_| self.rules.is_personal);
        let own = own.map(|user| user.as_creator());
        let refused: Vec<CreatorOrd> = self.viewer.blocked().chain(muted).chain(own).collect();
        let is_needed = |mask: &ItemMask, creators: usize| {
            cover == Cover::Subset || is_worth_looking_up(creators, mask)
        };
        if self.rules.followed_only && is_needed(mask, self.viewer.edge_count(EdgeKind::Follow)) {
            self.restrict_to_followed(mask)?;
        }
        if !refused.is_empty() && is_needed(mask, refused.len()) {
            mask.subtract(&self.mask_of_creators(refused.into_iter())?);
        }
        Ok(())
    }

    /// Keeps the items that pass `predicate`.
    pub(in crate::query) fn restrict(
        &self,
        mask: &mut ItemMask,
        predicate: &Predicate,
        cover: Cover,
    ) -> Result<()> {
        let conjunction = self.conjunction(predicate, cover)?;
        // Postings go first, since the other conditions skip the words that are zero by then.
        let (by_postings, others): (Vec<_>, Vec<_>) =
            conjunction.others.into_iter().partition(|part| match part {
                Predicate::Field(field, test) => self.terms(*field, test).is_some(),
                Predicate::Item(test) => !matches!(test, ItemTest::Signal(..)),
                Predicate::All(_) | Predicate::Any(_) | Predicate::Not(_) => false,
            });

        for part in by_postings {
            self.restrict_by_part(mask, part, cover)?;
        }
        for range in conjunction.ranges {
            range.index.keep_range(mask, &range.codes);
        }
        for part in others {
            self.restrict_by_part(mask, part, cover)?;
        }
        Ok(())
    }

    fn restrict_by_part(&self, mask: &mut ItemMask, part: &Predicate, cover: Cover) -> Result<()> {
        let context = self.context;
        if mask.is_empty() || context.check_time() {
            cover.leave_undecided(mask);
            return Ok(());
        }
        match part {
            Predicate::Any(alternatives) => {
                let mut undecided = mask.clone();
                mask.clear();
                for alternative in alternatives {
                    let mut passing = undecided.clone();
                    self.restrict(&mut passing, alternative, cover)?;
                    undecided.subtract(&passing);
                    mask.unite(&passing);
                    if context.check_time() {
                        cover.leave_undecided(&mut undecided);
                        mask.unite(&undecided);
                        break;
                    }
                }
            }
            Predicate::Not(inner) => {
                let mut refused = mask.clone();
                self.restrict(&mut refused, inner, cover.opposite())?;
                mask.subtract(&refused);
            }
            Predicate::Field(field, test) if let Some(terms) = self.terms(*field, test) => {
                let mut listed = ItemMask::empty(self.items);
                context
                    .postings(FieldKey::Field(*field))?
                    .mark(terms.into_iter(), &mut listed);
                mask.intersect(&listed);
            }

            Predicate::Field(field, FieldTest::Numbers(numbers)) => {
                let index = context.numbers(FieldKey::Field(*field))?;
                index.keep_listed(mask, &codes_listed(index, numbers, cover));
            }
            Predicate::Field(field, FieldTest::Exists) => {
                mask.intersect_bitmap(&context.postings(FieldKey::Field(*field))?.with_any());
            }
            Predicate::Item(ItemTest::HasCreator) => {
                mask.intersect_bitmap(&context.postings(FieldKey::Creator)?.with_any());
                // The postings still have the items of an erased creator.
                if cover == Cover::Subset {
                    mask.subtract(&self.mask_of_creators(context.state.people.nameless())?);
                }
            }
            Predicate::Item(ItemTest::Creator(ids)) => {
                mask.intersect(&self.mask_of_creators(self.find_creators(ids))?);
            }
            Predicate::Item(ItemTest::Id(ids)) => {
                mask.intersect_bitmap(&self.find_ordinals(ids).collect());
            }
            Predicate::Item(ItemTest::Signal(formula, interval)) => match self.threshold(formula) {
                Some(evaluator) => {
                    let trusts_nodes = !context.sees_dormant;
                    Threshold::new(evaluator, *interval, cover, trusts_nodes).apply(mask);
                }
                None => cover.leave_undecided(mask),
            },
            // These have been dealt with above, or by `conjunction`.
            Predicate::All(_)
            | Predicate::Field(_, FieldTest::Keywords(_) | FieldTest::Compare(_))
            | Predicate::Item(ItemTest::Created(_) | ItemTest::Age(_)) => {
                cover.leave_undecided(mask);
            }
        }
        Ok(())
    }
}
