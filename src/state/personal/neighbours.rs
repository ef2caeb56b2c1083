//! Co-engagement: for each item, the items most often engaged with near it by the same user.

use super::links::Links;
use super::neighbour_list::NeighbourList;
use crate::lockfree::{CACHE_LINE, Guard};
use crate::model::codec::{Decoded, Encode, Reader};
use crate::model::{BlockOrd, ItemOrd, Ordinal};
use crate::state::pages::{Entry, Tiered};
use crate::state::{Eras, ReadGuard, Tier};
use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{Arc, LazyLock};

/// With this many users in common, `related` takes a pair's similarity at half its value.
const PAIR_PRIOR: f64 = 5.0;
/// An item with fewer users keeps a narrow list, since most of its pairs are coincidences.
const USERS_FOR_WIDE_LIST: u32 = 16;
/// Items whose counts of users share an entry. With what its slot adds, that fills whole cache
/// lines.
const BLOCK: u32 = 62;

/// The cosine similarity of two items that have `shared` of their `users` in common. It is marked
/// down if only a few of those have been `seen`.
pub(crate) fn damped_cosine(shared: f64, seen: u32, users: [f64; 2]) -> f64 {
    let cosine = shared / (users[0] * users[1]).sqrt();
    cosine * f64::from(seen) / (f64::from(seen) + PAIR_PRIOR)
}

/// What a pair's count of users is worth. A small count is marked down, as it may be a coincidence.
#[inline]
pub(super) fn pair_strength(count: u32) -> f32 {
    let count = count as f32;
    count * count / (count + 2.0)
}

/// What a neighbour's own number of users multiplies its similarity by.
///
/// A cosine would have the power −0.5. This favours the less popular a little more, and adds a few
/// users so that being rare does not make an item a close match.
#[inline]
pub(super) fn rarity(users: u32) -> f32 {
    fn worked_out(users: u32) -> f32 {
        (users as f32 + 4.0).powf(-0.6)
    }
    static OF_FEW: LazyLock<Vec<f32>> = LazyLock::new(|| (0..4096).map(worked_out).collect());
    let known = OF_FEW.get(users as usize).copied();
    known.unwrap_or_else(|| worked_out(users))
}

/// The block that has an item's count of users, and the item's place in it.
#[inline]
fn locate(item: ItemOrd) -> (BlockOrd, usize) {
    (
        BlockOrd::new(item.get() / BLOCK),
        (item.get() % BLOCK) as usize,
    )
}

/// How many users have engaged with each of a run of items. Relaxed: each count stands alone.
pub(super) struct UsersPerItem([AtomicU32; BLOCK as usize]);

impl Default for UsersPerItem {
    fn default() -> Self {
        Self(std::array::from_fn(|_| AtomicU32::new(0)))
    }
}

impl Entry for UsersPerItem {
    type Key = BlockOrd;

    fn encode(&self, out: &mut Vec<u8>, _: &Guard) {
        for count in &self.0 {
            out.put_varint(count.load(Ordering::Relaxed).into());
        }
    }

    fn decode(reader: &mut Reader<'_>, _: &Guard) -> Decoded<Self> {
        let users_per_item = Self::default();
        for count in &users_per_item.0 {
            count.store(reader.int()?, Ordering::Relaxed);
        }
        Ok(users_per_item)
    }

    fn heap_bytes(&self, _: &Guard) -> usize {
        0
    }
}

/// Each item's neighbours, and its number of users.
pub(crate) struct CoEngagement {
    pub(super) links: Tiered<NeighbourList>,
    pub(super) users_per_item: Tiered<UsersPerItem>,
    pub(super) eras: Arc<Eras>,
}

impl CoEngagement {
    pub(in crate::state) fn counts_tier(&self) -> &dyn Tier {
        &self.users_per_item
    }

    /// How many users have engaged with the item, and at least one.
    #[inline]
    pub(super) fn users_of(&self, item: ItemOrd, guard: &ReadGuard) -> u32 {
        let (block, place) = locate(item);
        let count = self.users_per_item.read(block, guard, |counts| {
            counts.0[place].load(Ordering::Relaxed)
        });
        count.unwrap_or(0).max(1)
    }

    /// Adds `step` to the item's users, and applies `change` to its pair with each partner, both
    /// ways.
    fn pair(
        &self,
        item: ItemOrd,
        partners: &[ItemOrd],
        step: i32,
        change: impl Fn(&NeighbourList, ItemOrd),
        guard: &ReadGuard,
    ) {
        let (block, place) = locate(item);
        let users = self
            .users_per_item
            .update(block, guard, UsersPerItem::default, |counts| {
                let before = counts.0[place].load(Ordering::Relaxed);
                let after = before.saturating_add_signed(step);
                counts.0[place].store(after, Ordering::Relaxed);
                after
            });
        let era = self.eras.current();
        if !partners.is_empty() {
            for &partner in partners {
                self.links
                    .update(partner, guard, NeighbourList::default, |links| {
                        links.drop_freed_items(partner, &self.eras, era);
                        change(links, item);
                    });
            }
            self.links
                .update(item, guard, NeighbourList::default, |links| {
                    links.drop_freed_items(item, &self.eras, era);
                    if users >= Some(USERS_FOR_WIDE_LIST) {
                        links.widen_if_crowded();
                    }
                    for &partner in partners {
                        change(links, partner);
                    }
                });
        }
    }

    pub(super) fn link(&self, item: ItemOrd, partners: &[ItemOrd], guard: &ReadGuard) {
        self.pair(item, partners, 1, NeighbourList::add, guard);
    }

    pub(super) fn unlink(&self, item: ItemOrd, partners: &[ItemOrd], guard: &ReadGuard) {
        self.pair(item, partners, -1, NeighbourList::subtract, guard);
    }

    /// Raises the counts of an item's `wanted` neighbours to those in `other`, if its list may be
    /// wide. A narrow one has lost nothing that `other` could have kept. The strongest get what room
    /// there is, and no link gives way to them.
    pub(super) fn raise_to(
        &self,
        other: &Self,
        item: ItemOrd,
        wanted: impl Fn(ItemOrd) -> bool,
        guard: &ReadGuard,
    ) {
        if self.users_of(item, guard) < USERS_FOR_WIDE_LIST {
            return;
        }
        let mut found = Vec::new();
        other.visit_neighbours(item, guard, |neighbour, count| {
            found.push((count, neighbour));
        });
        found.sort_unstable_by(|a, b| b.cmp(a));
        self.links.update_existing(item, guard, |links| {
            links.drop_freed_items(item, &self.eras, self.eras.current());
            links.widen_if_crowded();
            let mut counts = foldhash::HashMap::default();
            links.visit(item, &self.eras, |neighbour, count| {
                counts.insert(neighbour, count);
            });
            for (count, neighbour) in found {
                let present = counts.get(&neighbour).copied().unwrap_or(0);
                if wanted(neighbour) && (present > 0 || links.has_room_for(neighbour)) {
                    (present..count).for_each(|_| links.add(neighbour));
                }
            }
        });
    }

    /// Removes an item's list and its count.
    pub(super) fn forget(&self, item: ItemOrd, guard: &ReadGuard) {
        self.links.remove(item, guard);
        let (block, place) = locate(item);
        self.users_per_item.update_existing(block, guard, |counts| {
            counts.0[place].store(0, Ordering::Relaxed);
        });
    }

    /// Starts loading what [`Self::users_of`] reads.
    #[inline]
    pub(super) fn prefetch_users(&self, item: ItemOrd) {
        let (block, place) = locate(item);
        self.users_per_item
            .prefetch_part(block, place * size_of::<u32>());
    }

    /// The first of three steps ahead of [`Self::link`].
    pub(super) fn prefetch_words(&self, item: ItemOrd, partners: &[ItemOrd]) {
        self.prefetch_users(item);
        for &item in partners.iter().chain([&item]) {
            self.links.prefetch_word(item);
        }
    }

    /// Starts loading the groups that [`Self::link`] will change, in lists that are narrow.
    pub(super) fn prefetch(&self, item: ItemOrd, partners: &[ItemOrd]) {
        for &partner in partners {
            self.links.prefetch_part(partner, Links::offset_of(item));
            self.links.prefetch_part(partner, NeighbourList::HEADER);
        }
        for offset in (0..size_of::<NeighbourList>()).step_by(CACHE_LINE) {
            self.links.prefetch_part(item, offset);
        }
    }

    /// The same in those that have turned out to be wide.
    pub(super) fn prefetch_wide(&self, item: ItemOrd, partners: &[ItemOrd], guard: &Guard) {
        for &partner in partners {
            self.links
                .peek(partner, guard, |links| links.prefetch_group(item));
        }
        self.links.peek(item, guard, NeighbourList::prefetch);
    }

    /// Starts loading the whole lists of `items`, one level of pointers at a time.
    pub(super) fn prefetch_lists(
        &self,
        items: impl Iterator<Item = ItemOrd> + Clone,
        guard: &Guard,
    ) {
        for item in items.clone() {
            self.links.prefetch_word(item);
        }
        for item in items.clone() {
            self.links.prefetch_part(item, NeighbourList::HEADER);
        }
        for item in items.clone() {
            self.links.peek(item, guard, NeighbourList::prefetch);
        }
        for item in items {
            self.links.peek(item, guard, NeighbourList::prefetch_counts);
        }
    }

    /// Visits each neighbour of `item`, with the number of times that the two were paired.
    #[inline]
    pub(super) fn visit_neighbours(
        &self,
        item: ItemOrd,
        guard: &ReadGuard,
        visit: impl FnMut(ItemOrd, u32),
    ) {
        self.links
            .read(item, guard, |links| links.visit(item, &self.eras, visit));
    }

    /// The neighbours of one item, each with its [`damped_cosine`].
    pub(crate) fn similar(&self, item: ItemOrd, guard: &ReadGuard) -> Vec<(ItemOrd, f64)> {
        let users = self.users_of(item, guard);
        self.visit_neighbours(item, guard, |other, _| self.prefetch_users(other));
        let mut similar = Vec::new();
        self.visit_neighbours(item, guard, |other, count| {
            let of_each = [users, self.users_of(other, guard)].map(f64::from);
            similar.push((other, damped_cosine(count.into(), count, of_each)));
        });
        similar
    }
}
