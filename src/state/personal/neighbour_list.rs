//! One item's neighbours, each with the number of times that it was paired with the item.
//!
//! Every signal changes twenty of these, most of them out of cache. So a neighbour's hash picks a
//! group the size of a cache line, and counting it touches nothing else.

use crate::lockfree::{Guard, prefetch};
use crate::model::codec::{Decoded, Encode, Malformed, Reader};
use crate::model::{ItemOrd, Ordinal};
use crate::state::pages::Entry;
use crate::state::{Era, Eras};
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering};

/// Links in one group.
const WAYS: usize = 8;
const GROUPS: usize = 8;
/// Neighbours kept for one item.
pub(super) const LINKS: usize = WAYS * GROUPS;
/// A link is one word: its count, above its item. This is a count of one.
const ONCE: u64 = 1 << 32;

/// From the oldest link to the newest, and then unused places, which are 0.
///
/// Relaxed throughout: there is one writer, and each word stands alone. A query that overlaps the
/// closing of a gap may meet a link twice or miss it, which only moves one candidate's score.
#[derive(Default)]
struct Group([AtomicU64; WAYS]);

/// The first link that `wanted` accepts. With no branch, since none could be predicted.
#[inline]
fn first(links: &[u64; WAYS], wanted: impl Fn(u64) -> bool) -> Option<usize> {
    let mut bits = 0_u32;
    for (at, &link) in links.iter().enumerate() {
        bits |= u32::from(wanted(link)) << at;
    }
    (bits != 0).then(|| bits.trailing_zeros() as usize)
}

#[inline]
fn find(links: &[u64; WAYS], item: ItemOrd) -> Option<usize> {
    first(links, |link| (link as u32 == item.get()) & (link != 0))
}

impl Group {
    #[inline]
    fn load(&self) -> [u64; WAYS] {
        self.0.each_ref().map(|link| link.load(Ordering::Relaxed))
    }

    #[inline]
    fn set(&self, at: usize, link: u64) {
        self.0[at].store(link, Ordering::Relaxed);
    }

    /// Takes one from a link's count. If that was its last, closes the gap and puts `heir` at the
    /// end.
    #[inline]
    fn weaken(&self, links: &[u64; WAYS], at: usize, heir: u64) {
        if links[at] >= 2 * ONCE {
            return self.set(at, links[at] - ONCE);
        }
        for to in 0..WAYS - 1 {
            self.set(to, links[to + usize::from(to >= at)]);
        }
        self.set(WAYS - 1, heir);
    }
}

/// The items most often paired with one item.
#[derive(Default)]
#[repr(C)]
pub(super) struct NeighbourList {
    groups: [Group; GROUPS],
    era: AtomicU32,
}

impl NeighbourList {
    /// Fixed for good, since stored links depend on it.
    #[inline]
    fn place(item: ItemOrd) -> usize {
        // Fibonacci hashing: the top bits of the product with 2³² over the golden ratio.
        let hash = item.get().wrapping_mul(0x9e37_79b9);
        (hash >> (u32::BITS - GROUPS.ilog2())) as usize
    }

    #[inline]
    fn group(&self, item: ItemOrd) -> &Group {
        &self.groups[Self::place(item)]
    }

    /// Each neighbour, with its count.
    #[inline]
    pub(super) fn iter(&self) -> impl Iterator<Item = (ItemOrd, u32)> {
        let links = self
            .groups
            .iter()
            .flat_map(|group| &group.0)
            .map(|link| link.load(Ordering::Relaxed));
        links
            .filter(|&link| link != 0)
            .map(|link| (ItemOrd::new(link as u32), (link / ONCE) as u32))
    }

    #[inline]
    fn era(&self) -> Era {
        // Acquire: pairs with `drop_freed_items`, so the links are at least as new.
        Era(self.era.load(Ordering::Acquire))
    }

    /// As [`Self::iter`] for the list of `owner`, less the items whose ordinals have been freed.
    #[inline]
    pub(super) fn current(
        &self,
        owner: ItemOrd,
        eras: &Eras,
    ) -> impl Iterator<Item = (ItemOrd, u32)> {
        let era = self.era();
        let is_recent = era >= eras.current();
        let is_owned = eras.holds(owner, era);
        self.iter()
            .filter(move |&(item, _)| is_recent || (is_owned && eras.holds(item, era)))
    }

    pub(super) fn has_freed_items(&self, eras: &Eras) -> bool {
        let era = self.era();
        era < eras.current() && self.iter().any(|(item, _)| !eras.holds(item, era))
    }

    /// Brings the list of `owner` into the `current` era.
    #[inline]
    pub(super) fn drop_freed_items(&self, owner: ItemOrd, eras: &Eras, current: Era) {
        let era = self.era();
        if era >= current {
            return;
        }
        let is_owned = eras.holds(owner, era);
        let is_kept =
            |&link: &u64| link != 0 && is_owned && eras.holds(ItemOrd::new(link as u32), era);
        for group in &self.groups {
            let mut kept = group.load().into_iter().filter(is_kept);
            for at in 0..WAYS {
                group.set(at, kept.next().unwrap_or(0));
            }
        }
        // Release: publishes the removals.
        self.era.store(current.0, Ordering::Release);
    }

    /// Where the group of `item` lies in the list, in bytes.
    #[inline]
    pub(super) fn offset_of(item: ItemOrd) -> usize {
        Self::place(item) * size_of::<Group>()
    }

    /// Starts loading every group.
    #[inline]
    pub(super) fn prefetch(&self) {
        for group in &self.groups {
            prefetch(group);
        }
    }

    /// Counts one more pairing with `item`.
    ///
    /// In a full group, the oldest of the weakest links loses a count, and gives up its place if
    /// that was its last. So frequent pairs stay, and new ones can still get in.
    #[inline]
    pub(super) fn add(&self, item: ItemOrd) {
        let group = self.group(item);
        let new = ONCE | u64::from(item.get());
        let links = group.load();
        if let Some(at) = find(&links, item) {
            return group.set(at, links[at].checked_add(ONCE).unwrap_or(links[at]));
        }
        let least = links
            .iter()
            .fold(u64::MAX, |least, link| least.min(link / ONCE));
        let Some(weakest) = first(&links, |link| link / ONCE == least) else {
            return;
        };
        let is_unused = least == 0;
        if is_unused {
            group.set(weakest, new);
        } else {
            group.weaken(&links, weakest, new);
        }
    }

    pub(super) fn subtract(&self, item: ItemOrd) {
        let group = self.group(item);
        let links = group.load();
        if let Some(at) = find(&links, item) {
            group.weaken(&links, at, 0);
        }
    }
}

/// For each group, how many links it has, and then each one's count and item.
impl Entry for NeighbourList {
    type Key = ItemOrd;

    const PER_PAGE: u32 = 32;

    fn encode(&self, out: &mut Vec<u8>, _: &Guard) {
        for links in self.groups.iter().map(Group::load) {
            let used = first(&links, |link| link == 0).unwrap_or(WAYS);
            out.put_list(&links[..used], |out, &link| {
                out.put_varint(link / ONCE);
                out.put_raw(&(link as u32).to_le_bytes());
            });
        }
        self.era().put_last(out);
    }

    fn decode(reader: &mut Reader<'_>, _: &Guard) -> Decoded<Self> {
        let links = Self::default();
        for group in &links.groups {
            let used = usize::from(reader.byte()?);
            for place in group.0.get(..used).ok_or(Malformed)? {
                let count = std::num::NonZeroU32::new(reader.int()?).ok_or(Malformed)?;
                let link = u64::from(count.get()) * ONCE + u64::from(reader.fixed_u32()?);
                place.store(link, Ordering::Relaxed);
            }
        }
        links
            .era
            .store(Era::read_last(reader)?.0, Ordering::Relaxed);
        Ok(links)
    }

    #[inline]
    fn heap_bytes(&self, _: &Guard) -> usize {
        0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn frequent_pairs_keep_their_counts_among_many_rare_ones() {
        let links = NeighbourList::default();
        for round in 0..500 {
            for item in (0..10).chain([1000 + round]) {
                links.add(ItemOrd::new(item));
            }
        }
        links.subtract(ItemOrd::new(3));
        let mut strong: Vec<_> = links.iter().filter(|&(_, count)| count > 1).collect();
        strong.sort_unstable();
        assert_eq!(
            strong,
            (0..10)
                .map(|item| (ItemOrd::new(item), if item == 3 { 499 } else { 500 }))
                .collect::<Vec<_>>()
        );
        assert_eq!(links.iter().count(), LINKS);
        assert!(links.iter().any(|link| link == (ItemOrd::new(1499), 1)));
    }
}
