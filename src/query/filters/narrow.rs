//! Narrowing a filter on keywords to a bitmap of the items that could pass it.
//!
//! This takes time in proportion to the items that it finds, so it suits a filter that keeps few. A
//! [mask](super::mask) can be made of any filter, and takes time in proportion to all items.
// A wildcard would give a new sort of condition some other sort's answer.
#![deny(clippy::wildcard_enum_match_arm)]

use super::HardFilters;
use crate::index::{FieldKey, creator_term};
use crate::model::{CreatorOrd, ItemBitmap, ItemOrd, ItemTest, Predicate, Result, Text};
use std::sync::Arc;

/// Bitmaps are united only if one item in this many is in them, or fewer.
const NARROW: u64 = 256;
/// Up to this size they always are.
const SMALL: u64 = if cfg!(test) { 64 } else { 1024 };
/// An intersection is worth making of this many times as many items as a union is.
const INTERSECTED_PER_UNITED: u64 = 16;
/// How often the indexes are read before giving up, when too many items are edited meanwhile.
const ATTEMPTS: usize = 3;

type Narrowed = Option<Arc<ItemBitmap>>;

impl HardFilters<'_> {
    /// A bitmap that has every allowed item, if one is to be had cheaply.
    #[inline]
    pub(in crate::query) fn within(&self) -> Option<&ItemBitmap> {
        self.within.get_or_init(|| self.make_bitmap()).as_deref()
    }

    fn make_bitmap(&self) -> Narrowed {
        if let Some(listed) = &self.listed {
            return Some(Arc::clone(listed));
        }
        let filter = self.filter.as_ref()?;
        // An index that cannot be built only leaves more items to be tested.
        self.bitmap_despite_edits(|| self.narrow(filter).ok()?)
    }

    /// The items of the creators whom the user follows, if they are few.
    pub(in crate::query) fn few_of_followed(&self) -> Option<&ItemBitmap> {
        let read = || self.of_creators(self.followed()).ok()?;
        let make = || self.bitmap_despite_edits(read);
        self.few_of_followed.get_or_init(make).as_deref()
    }

    /// What `read` makes of the indexes, and the items that were edited meanwhile, about which it
    /// may be wrong. `None` if there were too many each time.
    pub(super) fn despite_edits<T>(&self, read: impl Fn() -> T) -> Option<(T, Vec<ItemOrd>)> {
        let edits = &self.context.indexes.edits;
        (0..ATTEMPTS).find_map(|_| {
            let mut mark = edits.mark();
            let made = read();
            Some((made, edits.since(&mut mark).ok()?))
        })
    }

    fn bitmap_despite_edits(&self, read: impl Fn() -> Narrowed) -> Narrowed {
        let (items, edited) = self.despite_edits(read)?;
        let mut items = items?;
        for item in edited {
            // Asked first, since a change copies a bitmap that the index shares.
            if !items.contains(item) {
                Arc::make_mut(&mut items).insert(item);
            }
        }
        Some(items)
    }

    fn most_combined(&self) -> u64 {
        SMALL.max(u64::from(self.items) / NARROW)
    }

    /// Those of `ids` who are creators.
    pub(super) fn find_creators(&self, ids: &[Text]) -> impl Iterator<Item = CreatorOrd> {
        let context = self.context;
        ids.iter()
            .filter_map(|id| context.state.people.find_creator(id, context.guard))
    }

    /// Those of `ids` that have ordinals.
    pub(super) fn find_ordinals(&self, ids: &[Text]) -> impl Iterator<Item = ItemOrd> {
        let context = self.context;
        ids.iter()
            .filter_map(|id| context.state.items.ids.find(id, context.guard))
    }

    fn of_creators(&self, creators: impl Iterator<Item = CreatorOrd>) -> Result<Narrowed> {
        let postings = self.context.postings(FieldKey::Creator)?;
        Ok(postings.union(creators.map(creator_term), self.most_combined()))
    }

    fn narrow(&self, predicate: &Predicate) -> Result<Narrowed> {
        match predicate {
            Predicate::Field(field, test) => {
                let Some(terms) = self.terms(*field, test) else {
                    return Ok(None);
                };
                let postings = self.context.postings(FieldKey::Field(*field))?;
                Ok(postings.union(terms.into_iter(), self.most_combined()))
            }

            Predicate::Item(ItemTest::Creator(ids)) => self.of_creators(self.find_creators(ids)),
            Predicate::Item(ItemTest::Id(ids)) => {
                Ok(Some(Arc::new(self.find_ordinals(ids).collect())))
            }
            Predicate::All(parts) => self.narrow_all(parts),
            Predicate::Any(parts) => self.narrow_any(parts),
            Predicate::Not(_)
            | Predicate::Item(
                ItemTest::HasCreator
                | ItemTest::Created(_)
                | ItemTest::Age(_)
                | ItemTest::Signal(..),
            ) => Ok(None),
        }
    }

    /// The smallest of the parts' bitmaps, less what the others lack if that is cheap to take out.
    fn narrow_all(&self, parts: &[Predicate]) -> Result<Narrowed> {
        let mut bitmaps = Vec::new();
        for part in parts {
            bitmaps.extend(self.narrow(part)?);
        }
        bitmaps.sort_by_cached_key(|bitmap| bitmap.len());
        let intersect = |smaller: Arc<ItemBitmap>, other: Arc<ItemBitmap>| {
            if smaller.len() > INTERSECTED_PER_UNITED * self.most_combined() {
                return smaller;
            }
            Arc::new(&*smaller & &*other)
        };
        Ok(bitmaps.into_iter().reduce(intersect))
    }

    /// Unites the bitmaps of the parts, if every part has a small one.
    fn narrow_any(&self, parts: &[Predicate]) -> Result<Narrowed> {
        let mut bitmaps = Vec::with_capacity(parts.len());
        let mut items = 0;
        for part in parts {
            let Some(bitmap) = self.narrow(part)? else {
                return Ok(None);
            };
            items += bitmap.len();
            if items > self.most_combined() {
                return Ok(None);
            }
            bitmaps.push(bitmap);
        }
        let union = ItemBitmap::union(bitmaps.iter().map(Arc::as_ref));
        Ok(Some(Arc::new(union)))
    }
}
