//! Co-engagement: for each item, the items most often engaged with near it by the same user.

use super::neighbour_list::{LINKS, NeighbourList};
use crate::lockfree::Guard;
use crate::model::codec::{Decoded, Encode, Malformed, Reader};
use crate::model::{BlockOrd, ItemOrd, Ordinal};
use crate::state::ReadGuard;
use crate::state::pages::{Entry, Placement, Tiered};
use crate::storage::{CheckpointStore, PageKey, Table};
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

/// Users added to a candidate's own, so that being rare does not make it a close match.
const DOUBT: f64 = 4.0;
/// Items whose totals share an entry.
const BLOCK: u32 = 62;

/// How many users have engaged with each of a run of items. Relaxed: each count stands alone.
pub(super) struct UserCounts([AtomicU32; BLOCK as usize]);

impl Default for UserCounts {
    fn default() -> Self {
        Self(std::array::from_fn(|_| AtomicU32::new(0)))
    }
}

impl Entry for UserCounts {
    type Key = BlockOrd;

    fn encode(&self, out: &mut Vec<u8>, _: &Guard) {
        for total in &self.0 {
            out.put_varint(total.load(Ordering::Relaxed).into());
        }
    }

    fn decode(reader: &mut Reader<'_>, _: &Guard) -> Decoded<Self> {
        let user_counts = Self::default();
        user_counts.0.iter().try_for_each(|total| {
            reader
                .int()
                .map(|read| total.store(read, Ordering::Relaxed))
        })?;
        Ok(user_counts)
    }

    fn heap_bytes(&self, _: &Guard) -> usize {
        0
    }
}

pub(crate) struct CoEngagement {
    pub(super) links: Tiered<NeighbourList>,
    pub(super) user_counts: Tiered<UserCounts>,
}

// The parts of the ledger's table of neighbours.
const LINKS_PART: u32 = 0;
const USER_COUNTS_PART: u32 = 1;

impl CoEngagement {
    pub(super) fn new(store: &Arc<CheckpointStore>, generation: u32) -> Self {
        Self {
            links: Tiered::new(store, Table::Neighbours, LINKS_PART, generation),
            user_counts: Tiered::new(store, Table::Neighbours, USER_COUNTS_PART, generation),
        }
    }

    /// Takes in a checkpoint page, for a catalogue of this many `items`.
    pub(in crate::state) fn load(
        &self,
        key: PageKey,
        bytes: &[u8],
        items: u32,
        placement: Placement,
        guard: &ReadGuard,
    ) -> Decoded<()> {
        match key.part {
            LINKS_PART => self.links.load(key.page, bytes, items, placement, guard),
            // These are small, and every score needs many of them.
            USER_COUNTS_PART => {
                self.user_counts
                    .load(key.page, bytes, items, Placement::Hot, guard)
            }
            _ => Err(Malformed),
        }
    }

    fn total(&self, item: ItemOrd, guard: &ReadGuard) -> f64 {
        f64::from(
            self.user_counts
                .read(BlockOrd::new(item.get() / BLOCK), guard, |user_counts| {
                    user_counts.0[(item.get() % BLOCK) as usize].load(Ordering::Relaxed)
                })
                .unwrap_or(0)
                .max(1),
        )
    }

    fn pair(
        &self,
        item: ItemOrd,
        partners: &[ItemOrd],
        step: i32,
        change: impl Fn(&NeighbourList, ItemOrd),
        guard: &ReadGuard,
    ) {
        self.user_counts.update(
            BlockOrd::new(item.get() / BLOCK),
            guard,
            UserCounts::default,
            |user_counts| {
                let total = &user_counts.0[(item.get() % BLOCK) as usize];
                total.store(
                    total.load(Ordering::Relaxed).saturating_add_signed(step),
                    Ordering::Relaxed,
                );
            },
        );
        if !partners.is_empty() {
            for &partner in partners {
                self.links
                    .update(partner, guard, NeighbourList::default, |links| {
                        change(links, item);
                    });
            }
            self.links
                .update(item, guard, NeighbourList::default, |links| {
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

    /// The first of two steps ahead of [`Self::link`].
    pub(super) fn prefetch_words(&self, item: ItemOrd, partners: &[ItemOrd]) {
        self.user_counts.prefetch_part(
            BlockOrd::new(item.get() / BLOCK),
            (item.get() % BLOCK) as usize * size_of::<u32>(),
        );
        for &item in partners.iter().chain([&item]) {
            self.links.prefetch_word(item);
        }
    }

    /// Starts loading the groups that [`Self::link`] will change.
    pub(super) fn prefetch(&self, item: ItemOrd, partners: &[ItemOrd]) {
        for &partner in partners {
            self.links
                .prefetch_part(partner, NeighbourList::offset_of(item));
            self.links
                .prefetch_part(item, NeighbourList::offset_of(partner));
        }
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
        let ordinals: Vec<ItemOrd> = items.iter().map(|(item, _)| *item).collect();
        for &item in &ordinals {
            self.links.prefetch_word(item);
        }
        for &item in &ordinals {
            self.links.prefetch(item);
        }
        for &item in &ordinals {
            self.links.peek(item, guard, NeighbourList::prefetch);
        }
        let mut places =
            foldhash::HashMap::with_capacity_and_hasher(items.len() * LINKS, Default::default());
        let mut scores: Vec<(ItemOrd, f64)> = Vec::with_capacity(items.len() * LINKS);
        for &(item, weight) in items {
            let weight = weight / self.total(item, guard).sqrt();
            self.links.read(item, guard, |links| {
                for (neighbour, count) in links.iter() {
                    // One user's coincidence counts for half.
                    let count = f64::from(count).powi(2) / (f64::from(count) + 1.0);
                    let place: u32 = *places.entry(neighbour).or_insert(scores.len() as u32);
                    match scores.get_mut(place as usize) {
                        Some((_, score)) => *score += weight * count,
                        None => scores.push((neighbour, weight * count)),
                    }
                }
            });
        }
        for &place in ordinals.iter().filter_map(|item| places.get(item)) {
            scores[place as usize].1 = 0.0;
        }
        scores.retain(|&(_, score)| score > 0.0);
        for (item, score) in &mut scores {
            *score /= (self.total(*item, guard) + DOUBT).sqrt();
        }
        let best = scores.iter().map(|(_, score)| *score).fold(0.0, f64::max);
        for (_, score) in &mut scores {
            *score /= best;
        }
        scores
    }

    /// The neighbours of one item by cosine similarity, marked down where it rests on few users.
    pub(crate) fn similar(&self, item: ItemOrd, guard: &ReadGuard) -> Vec<(ItemOrd, f64)> {
        let similarity = |(other, count): (ItemOrd, u32)| {
            let count = f64::from(count);
            (
                other,
                count / (self.total(item, guard) * self.total(other, guard)).sqrt() * count
                    / (count + 5.0),
            )
        };
        self.links
            .read(item, guard, |links| links.iter().map(similarity).collect())
            .unwrap_or_default()
    }
}
