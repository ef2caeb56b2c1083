//! Co-engagement: for each item, the items most often engaged with near it by the same user.

use super::links::{LINKS, Links};
use super::neighbour_list::NeighbourList;
use crate::lockfree::{CACHE_LINE, Guard};
use crate::model::codec::{Decoded, Encode, Reader};
use crate::model::{BlockOrd, ItemOrd, Ordinal};
use crate::state::pages::{Entry, Tiered};
use crate::state::{Eras, ReadGuard, Tier};
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

/// Users added to a candidate's own, so that being rare does not make it a close match.
const RARITY_PRIOR: f64 = 4.0;
/// With this many users in common, `related` takes a pair's similarity at half its value.
const PAIR_PRIOR: f64 = 5.0;
/// An item with fewer users keeps a narrow list, since most of its pairs are coincidences.
const USERS_FOR_WIDE_LIST: u32 = 16;
/// Items whose counts of users share an entry. With what its slot adds, that fills whole cache
/// lines.
const BLOCK: u32 = 62;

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
    fn users_of(&self, item: ItemOrd, guard: &ReadGuard) -> f64 {
        let (block, place) = locate(item);
        let count = self.users_per_item.read(block, guard, |counts| {
            counts.0[place].load(Ordering::Relaxed)
        });
        count.unwrap_or(0).max(1).into()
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

    /// Removes an item's list and its count.
    pub(super) fn forget(&self, item: ItemOrd, guard: &ReadGuard) {
        self.links.remove(item, guard);
        let (block, place) = locate(item);
        self.users_per_item.update_existing(block, guard, |counts| {
            counts.0[place].store(0, Ordering::Relaxed);
        });
    }

    /// The first of three steps ahead of [`Self::link`].
    pub(super) fn prefetch_words(&self, item: ItemOrd, partners: &[ItemOrd]) {
        let (block, place) = locate(item);
        self.users_per_item
            .prefetch_part(block, place * size_of::<u32>());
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

    /// For each neighbour of the weighted `items`, the weighted sum of its cosine similarity to
    /// them.
    ///
    /// The `items` themselves are left out, and the best of the rest is scaled to 1.
    pub(crate) fn scores(
        &self,
        items: &[(ItemOrd, f64)],
        guard: &ReadGuard,
    ) -> Vec<(ItemOrd, f64)> {
        for &(item, _) in items {
            self.links.prefetch_word(item);
        }
        for &(item, _) in items {
            self.links.prefetch(item);
        }
        for &(item, _) in items {
            self.links.peek(item, guard, NeighbourList::prefetch);
        }
        // Where each neighbour is in `scores`.
        let mut places =
            foldhash::HashMap::with_capacity_and_hasher(items.len() * LINKS, Default::default());
        let mut scores: Vec<(ItemOrd, f64)> = Vec::with_capacity(items.len() * LINKS);
        for &(item, weight) in items {
            let weight = weight / self.users_of(item, guard).sqrt();
            self.links.read(item, guard, |links| {
                links.visit(item, &self.eras, |neighbour, count| {
                    // One user's coincidence counts for half.
                    let count = f64::from(count).powi(2) / (f64::from(count) + 1.0);
                    let place: u32 = *places.entry(neighbour).or_insert(scores.len() as u32);
                    match scores.get_mut(place as usize) {
                        Some((_, score)) => *score += weight * count,
                        None => scores.push((neighbour, weight * count)),
                    }
                });
            });
        }
        for &place in items.iter().filter_map(|(item, _)| places.get(item)) {
            let (_, own_score) = &mut scores[place as usize];
            *own_score = 0.0;
        }
        scores.retain(|&(_, score)| score > 0.0);
        for (item, score) in &mut scores {
            *score /= (self.users_of(*item, guard) + RARITY_PRIOR).sqrt();
        }
        let best = scores.iter().map(|(_, score)| *score).fold(0.0, f64::max);
        for (_, score) in &mut scores {
            *score /= best;
        }
        scores
    }

    /// The neighbours of one item by cosine similarity, marked down where it rests on few users.
    pub(crate) fn similar(&self, item: ItemOrd, guard: &ReadGuard) -> Vec<(ItemOrd, f64)> {
        let users = self.users_of(item, guard);
        let mut similar = Vec::new();
        self.links.read(item, guard, |links| {
            links.visit(item, &self.eras, |other, count| {
                let count = f64::from(count);
                let cosine = count / (users * self.users_of(other, guard)).sqrt();
                similar.push((other, cosine * count / (count + PAIR_PRIOR)));
            });
        });
        similar
    }
}
