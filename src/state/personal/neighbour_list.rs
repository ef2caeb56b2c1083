//! One item's neighbours: 64 at first, and 256 once it has the users to fill them.

use super::links::{LINKS, Links, quarter_of};
use crate::lockfree::Guard;
use crate::model::ItemOrd;
use crate::model::codec::{Decoded, Encode, Reader};
use crate::state::pages::Entry;
use crate::state::{ALLOCATION_OVERHEAD, Era, Eras};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU32, Ordering};

/// The most neighbours that an item has.
pub(super) const WIDE_LINKS: usize = 4 * LINKS;
/// With this many links, some groups are full and are losing neighbours.
const CROWDED: usize = LINKS / 4 * 3;

/// The items most often paired with one item.
#[derive(Default)]
#[repr(C)]
pub(super) struct NeighbourList {
    /// All the neighbours of a narrow list, or the first [quarter](quarter_of) of a wide one's.
    first: Links,
    /// The other quarters of a wide list.
    others: OnceLock<Box<[Links; 3]>>,
    era: AtomicU32,
}

impl NeighbourList {
    /// Where the fields that every change reads lie, in bytes from the start.
    pub(super) const HEADER: usize = std::mem::offset_of!(Self, others);

    #[inline]
    fn parts(&self) -> impl Iterator<Item = &Links> {
        let others = self.others.get().map_or(&[][..], |others| &others[..]);
        std::iter::once(&self.first).chain(others)
    }

    #[inline(always)]
    fn part_for(&self, item: ItemOrd) -> &Links {
        match (self.others.get(), quarter_of(item)) {
            (Some(others), quarter @ 1..) => &others[quarter - 1],
            _ => &self.first,
        }
    }

    #[inline]
    fn era(&self) -> Era {
        // Acquire: pairs with `drop_freed_items`, so the links are at least as new.
        Era(self.era.load(Ordering::Acquire))
    }

    /// Visits each neighbour of `owner` with its count, less those whose ordinals have been freed.
    #[inline(always)]
    pub(super) fn visit(&self, owner: ItemOrd, eras: &Eras, mut visit: impl FnMut(ItemOrd, u32)) {
        let era = self.era();
        let is_recent = era >= eras.current();
        if !is_recent && !eras.holds(owner, era) {
            return;
        }
        for part in self.parts() {
            part.visit(|item, count| {
                if is_recent || eras.holds(item, era) {
                    visit(item, count);
                }
            });
        }
    }

    pub(super) fn has_freed_items(&self, eras: &Eras) -> bool {
        let era = self.era();
        let mut links = self.parts().flat_map(Links::iter);
        era < eras.current() && links.any(|(item, _)| !eras.holds(item, era))
    }

    /// Brings the list of `owner` into the `current` era.
    #[inline]
    pub(super) fn drop_freed_items(&self, owner: ItemOrd, eras: &Eras, current: Era) {
        let era = self.era();
        if era < current {
            let is_owned = eras.holds(owner, era);
            for part in self.parts() {
                part.retain(|item| is_owned && eras.holds(item, era));
            }
            // Release: publishes the removals.
            self.era.store(current.0, Ordering::Release);
        }
    }

    /// Makes a narrow list wide, if it is short of room. A query that overlaps this may meet a link
    /// twice or miss it.
    pub(super) fn widen_if_crowded(&self) {
        if self.others.get().is_some() || self.first.iter().count() < CROWDED {
            return;
        }
        let links_of = |quarter: usize| self.first.copy_of(|item| quarter_of(item) == quarter);
        self.others
            .get_or_init(|| Box::new([1, 2, 3].map(links_of)));
        self.first.retain(|item| quarter_of(item) == 0);
    }

    /// Counts one more pairing with `item`.
    #[inline(always)]
    pub(super) fn add(&self, item: ItemOrd) {
        self.part_for(item).add(item);
    }

    /// Whether it has a link to this ordinal, which may have been freed since.
    pub(super) fn has(&self, item: ItemOrd) -> bool {
        self.part_for(item).has(item)
    }

    pub(super) fn has_room_for(&self, item: ItemOrd) -> bool {
        self.part_for(item).has_room_for(item)
    }

    pub(super) fn subtract(&self, item: ItemOrd) {
        self.part_for(item).subtract(item);
    }

    /// Starts loading the group of `item`.
    #[inline]
    pub(super) fn prefetch_group(&self, item: ItemOrd) {
        self.part_for(item).prefetch_group(item);
    }

    /// Starts loading every group.
    #[inline]
    pub(super) fn prefetch(&self) {
        for part in self.parts() {
            part.prefetch();
        }
    }

    /// Starts loading the large counts, which is the step after that.
    #[inline]
    pub(super) fn prefetch_counts(&self) {
        for part in self.parts() {
            part.prefetch_counts();
        }
    }
}

/// The first links, the era, and the other links of a wide list.
impl Entry for NeighbourList {
    type Key = ItemOrd;
    const PER_PAGE: u32 = 32;

    fn encode(&self, out: &mut Vec<u8>, _: &Guard) {
        self.first.encode(out);
        // Format 1 ends here.
        let Some(others) = self.others.get() else {
            return self.era().put_last(out);
        };
        out.put_varint(self.era().0.into());
        for part in others.iter() {
            part.encode(out);
        }
    }

    fn decode(reader: &mut Reader<'_>, _: &Guard) -> Decoded<Self> {
        let first = Links::decode(reader)?;
        let era = Era::read_last(reader)?;
        let others = reader.only_if(!reader.is_empty(), |reader| {
            Ok(Box::new([
                Links::decode(reader)?,
                Links::decode(reader)?,
                Links::decode(reader)?,
            ]))
        })?;
        Ok(Self {
            first,
            others: others.map_or_else(OnceLock::new, OnceLock::from),
            era: AtomicU32::new(era.0),
        })
    }

    #[inline]
    fn heap_bytes(&self, _: &Guard) -> usize {
        let of_others = match self.others.get() {
            // Each is taken to have large counts. Looking would be three cache misses.
            Some(_) => 3 * Links::MOST_BYTES + ALLOCATION_OVERHEAD,
            None => 0,
        };
        self.first.heap_bytes() + of_others
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::Ordinal;
    use std::collections::BTreeMap;

    fn counts(list: &NeighbourList) -> BTreeMap<u32, u32> {
        let mut counts = BTreeMap::new();
        list.visit(ItemOrd::new(0), &Eras::default(), |item, count| {
            assert_eq!(counts.insert(item.get(), count), None);
        });
        counts
    }

    #[test]
    fn widening_keeps_every_count_and_makes_room_for_more() {
        let list = NeighbourList::default();
        let mut expected = BTreeMap::new();
        for item in 0..200 {
            let count = 1 + item % 12;
            for _ in 0..count {
                list.add(ItemOrd::new(item));
            }
            expected.insert(item, count);
            list.widen_if_crowded();
            assert_eq!(list.others.get().is_some(), expected.len() >= CROWDED);
            assert_eq!(counts(&list), expected);
        }

        let guard = &crate::lockfree::pin();
        let mut bytes = Vec::new();
        list.encode(&mut bytes, guard);
        let saved = NeighbourList::decode(&mut Reader(&bytes), guard).unwrap();
        assert_eq!(counts(&saved), expected);
    }
}
