//! One item's neighbours, each with the number of times that it was paired with the item.
//!
//! Every signal changes twenty of these, most of them out of cache. So a neighbour's hash picks a
//! group the size of a cache line, and counting it touches nothing else.

use crate::lockfree::{Guard, prefetch};
use crate::model::codec::{Decoded, Malformed, Put, Reader};
use crate::state::pages::Entry;
use parking_lot::RwLock;

const WAYS: usize = 8;
const MOST_GROUPS: usize = 8;
/// Neighbours kept for one item.
pub(super) const LINKS: usize = WAYS * MOST_GROUPS;

/// From the oldest link to the newest, and then unused places, whose count is 0.
#[derive(Clone, Copy, Default)]
struct Group {
    items: [u32; WAYS],
    counts: [u32; WAYS],
}

/// One bit for each word that is `wanted`. With no branch, it compiles to vector instructions.
#[inline]
fn matching(words: &[u32; WAYS], wanted: u32) -> u32 {
    words.iter().enumerate().fold(0, |bits, (at, &word)| bits | u32::from(word == wanted) << at)
}

#[inline]
fn first(bits: u32) -> Option<usize> {
    (bits != 0).then(|| bits.trailing_zeros() as usize)
}

impl Group {
    #[inline]
    fn find(&self, item: u32) -> Option<usize> {
        first(matching(&self.items, item) & !matching(&self.counts, 0))
    }

    /// False if there is no room.
    #[inline]
    fn push(&mut self, item: u32, count: u32) -> bool {
        first(matching(&self.counts, 0)).inspect(|&at| (self.items[at], self.counts[at]) = (item, count)).is_some()
    }

    /// Takes one from a link's count, and closes the gap if that was its last.
    #[inline]
    fn weaken(&mut self, at: usize) {
        self.counts[at] -= 1;
        if self.counts[at] == 0 {
            let close = |words: [u32; WAYS]| {
                std::array::from_fn(|to| words.get(to + usize::from(to >= at)).copied().unwrap_or(0))
            };
            *self = Self { items: close(self.items), counts: close(self.counts) };
        }
    }
}

/// No groups, or a power of two of them.
#[derive(Default)]
pub(super) struct Links(Box<[Group]>);

impl Links {
    /// Fixed for good, since stored links depend on it. Doubling the groups splits each in two.
    #[inline]
    fn place(&self, item: u32) -> usize {
        ((u64::from(item.wrapping_mul(0x9e37_79b9)) * self.0.len() as u64) >> 32) as usize
    }

    /// `None` if the links do not fit.
    fn of(groups: usize, mut links: impl Iterator<Item = (u32, u32)>) -> Option<Self> {
        let mut made = Self(vec![Group::default(); groups].into());
        links
            .all(|(item, count)| made.0.get_mut(made.place(item)).is_some_and(|group| group.push(item, count)))
            .then_some(made)
    }

    /// Each neighbour, with its count.
    #[inline]
    pub(super) fn iter(&self) -> impl Iterator<Item = (u32, u32)> {
        self.0.iter().flat_map(|group| group.items.into_iter().zip(group.counts)).filter(|&(_, count)| count > 0)
    }

    /// Starts loading the group of `item`, or with none, every group.
    #[inline]
    pub(super) fn prefetch(&self, item: Option<u32>) {
        let groups = item.map_or(&self.0[..], |item| self.0.get(self.place(item)).map_or(&[], std::slice::from_ref));
        groups.iter().for_each(|group| prefetch(&group.items[0]));
        groups.last().into_iter().for_each(|group| prefetch(&group.counts[WAYS - 1]));
    }

    /// Counts one more pairing with `item`.
    ///
    /// In a full group, the oldest of the weakest links loses a count, and gives up its place if
    /// that was its last. So frequent pairs stay, and new ones can still get in.
    #[inline]
    pub(super) fn add(&mut self, item: u32) {
        loop {
            let (place, groups) = (self.place(item), self.0.len());
            if let Some(group) = self.0.get_mut(place) {
                if let Some(at) = group.find(item) {
                    group.counts[at] = group.counts[at].saturating_add(1);
                    return;
                }
                let least = group.counts.into_iter().min().unwrap_or(0);
                if least > 0 && groups == MOST_GROUPS {
                    first(matching(&group.counts, least)).into_iter().for_each(|at| group.weaken(at));
                }
                if group.push(item, 1) || groups == MOST_GROUPS {
                    return;
                }
            }
            let Some(grown) = Self::of((groups * 2).max(1), self.iter()) else { return };
            *self = grown;
        }
    }

    pub(super) fn subtract(&mut self, item: u32) {
        if let Some(group) = self.0.get_mut(self.place(item)) {
            group.find(item).into_iter().for_each(|at| group.weaken(at));
        }
    }
}

impl Entry for RwLock<Links> {
    const PER_PAGE: u32 = 32;

    fn encode(&self, out: &mut Vec<u8>, _: &Guard) {
        let links = self.read();
        out.push(links.0.len() as u8);
        links.iter().for_each(|(item, count)| {
            out.put_varint(count.into());
            out.put_raw(&item.to_le_bytes());
        });
        out.push(0);
    }

    fn decode(reader: &mut Reader<'_>, _: &Guard) -> Decoded<Self> {
        let groups = usize::from(reader.byte()?);
        let mut links = smallvec::SmallVec::<[(u32, u32); LINKS]>::new();
        while let count @ 1.. = reader.int::<u32>()? {
            links.push((u32::from_le_bytes(reader.array()?), count));
        }
        let sound = groups == 0 || groups.is_power_of_two() && groups <= MOST_GROUPS;
        Links::of(groups, links.into_iter()).filter(|_| sound).map(Self::new).ok_or(Malformed)
    }

    fn heap_bytes(&self, _: &Guard) -> usize {
        size_of_val(&*self.read().0) + 16
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn frequent_pairs_keep_their_counts_among_many_rare_ones() {
        let mut links = Links::default();
        for round in 0..500 {
            (0..10).chain([1000 + round]).for_each(|item| links.add(item));
        }
        links.subtract(3);
        let mut strong: Vec<_> = links.iter().filter(|&(_, count)| count > 1).collect();
        strong.sort_unstable();
        assert_eq!(strong, (0..10).map(|item| (item, if item == 3 { 499 } else { 500 })).collect::<Vec<_>>());
        assert!(links.iter().count() == LINKS && links.iter().any(|link| link == (1499, 1)));
    }
}
