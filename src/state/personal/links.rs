//! Up to 64 of an item's neighbours, each with the number of times that it was paired with the item.
//!
//! Every signal changes twenty of these, most of them out of cache. So a neighbour's hash picks a
//! small group, and counting it touches nothing else. Most counts are small too, and share a word
//! with their item.

use crate::lockfree::{CACHE_LINE, prefetch};
use crate::model::codec::{Decoded, Encode, Malformed, Reader};
use crate::model::{ItemOrd, Ordinal};
use crate::state::ALLOCATION_OVERHEAD;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU32, Ordering};

/// Links in one group.
const WAYS: usize = 8;
const GROUP_BITS: u32 = 3;
const GROUPS: usize = 1 << GROUP_BITS;
/// Links in all groups.
pub(super) const LINKS: usize = WAYS * GROUPS;
/// The bits of a word that the group's number leaves free. They hold the count, up to this.
const SMALL_COUNT: u32 = (1 << GROUP_BITS) - 1;

/// Fibonacci hashing: the product with 2³² over the golden ratio. It is fixed for good, since the
/// stored groups depend on it.
const HASH: u32 = 0x9e37_79b9;
/// Multiplying by this undoes it.
const UNHASH: u32 = 0x144c_bc89;
const _: () = assert!(HASH.wrapping_mul(UNHASH) == 1);

/// An item as a list has it.
#[derive(Clone, Copy)]
struct Link {
    /// The top bits of its hash.
    group: usize,
    /// The other bits, above a count of 0.
    key: u32,
}

impl Link {
    #[inline(always)]
    fn of(item: ItemOrd) -> Self {
        let hash = item.get().wrapping_mul(HASH);
        Self {
            group: (hash >> (u32::BITS - GROUP_BITS)) as usize,
            key: hash << GROUP_BITS,
        }
    }

    #[inline(always)]
    fn item(group: usize, word: u32) -> ItemOrd {
        let hash = ((group as u32) << (u32::BITS - GROUP_BITS)) | (word >> GROUP_BITS);
        ItemOrd::new(hash.wrapping_mul(UNHASH))
    }
}

/// A word for each link, from the oldest to the newest, and then unused places, which are 0.
///
/// Relaxed throughout: there is one writer, and each word stands alone. A query that overlaps the
/// closing of a gap may meet a link twice or miss it, which only moves one candidate's score.
#[derive(Default)]
struct Group([AtomicU32; WAYS]);

impl Group {
    #[inline(always)]
    fn load(&self) -> [u32; WAYS] {
        self.0.each_ref().map(|word| word.load(Ordering::Relaxed))
    }

    #[inline(always)]
    fn set(&self, at: usize, word: u32) {
        self.0[at].store(word, Ordering::Relaxed);
    }

    /// Closes the gap that the word at `at` leaves, and puts `last` at the end.
    #[inline]
    fn remove(&self, words: &[u32; WAYS], at: usize, last: u32) {
        for to in 0..WAYS - 1 {
            self.set(to, words[to + usize::from(to >= at)]);
        }
        self.set(WAYS - 1, last);
    }
}

/// A bit for each word that `wanted` accepts. With no branch, since none could be predicted.
#[inline(always)]
fn matches(words: &[u32; WAYS], wanted: impl Fn(u32) -> bool) -> u32 {
    let mut bits = 0;
    for (at, &word) in words.iter().enumerate() {
        bits |= u32::from(wanted(word)) << at;
    }
    bits
}

/// The first word that `wanted` accepts.
#[inline(always)]
fn first(words: &[u32; WAYS], wanted: impl Fn(u32) -> bool) -> Option<usize> {
    let bits = matches(words, wanted);
    (bits != 0).then(|| bits.trailing_zeros() as usize)
}

#[inline(always)]
fn find(words: &[u32; WAYS], link: Link) -> Option<usize> {
    // What is left of a match is its count, which is never 0.
    first(words, |word| {
        (word ^ link.key).wrapping_sub(1) < SMALL_COUNT
    })
}

#[inline]
fn prefetch_groups(groups: &[Group; GROUPS]) {
    for line in groups.chunks(CACHE_LINE / size_of::<Group>()) {
        prefetch(line.as_ptr());
    }
}

/// The two bits of an item's hash that come after those of its group.
#[inline(always)]
pub(super) fn quarter_of(item: ItemOrd) -> usize {
    (Link::of(item).key >> (u32::BITS - 2)) as usize
}

/// The items that have been counted most often.
#[derive(Default)]
#[repr(C)]
pub(super) struct Links {
    groups: [Group; GROUPS],
    /// How far each link's count is above [`SMALL_COUNT`], once any is.
    excess: OnceLock<Box<[Group; GROUPS]>>,
}

impl Links {
    const EXCESS_BYTES: usize = size_of::<[Group; GROUPS]>() + ALLOCATION_OVERHEAD;
    /// The memory that one takes once it has a large count.
    pub(super) const MOST_BYTES: usize = size_of::<Self>() + Self::EXCESS_BYTES;

    /// The counts of the links that have these `words`.
    #[inline]
    fn counts(&self, group: usize, words: &[u32; WAYS]) -> [u32; WAYS] {
        let excess = self
            .excess
            .get()
            .map_or([0; WAYS], |excess| excess[group].load());
        std::array::from_fn(|at| (words[at] & SMALL_COUNT).saturating_add(excess[at]))
    }

    /// Sets the link at a place, to `key` with a `count` that is 0 only if the key is too.
    #[inline]
    fn set(&self, group: usize, at: usize, key: u32, count: u32) {
        self.groups[group].set(at, key | count.min(SMALL_COUNT));
        let excess = count.saturating_sub(SMALL_COUNT);
        if excess > 0 || self.excess.get().is_some() {
            self.excess.get_or_init(Box::default)[group].set(at, excess);
        }
    }

    /// Each neighbour, with its count.
    #[inline]
    pub(super) fn iter(&self) -> impl Iterator<Item = (ItemOrd, u32)> {
        (0..GROUPS).flat_map(|group| {
            let words = self.groups[group].load();
            let links = words.into_iter().zip(self.counts(group, &words));
            let used = links.take_while(|&(word, _)| word != 0);
            used.map(move |(word, count)| (Link::item(group, word), count))
        })
    }

    /// The same, and much quicker.
    #[inline(always)]
    pub(super) fn visit(&self, mut visit: impl FnMut(ItemOrd, u32)) {
        for group in 0..GROUPS {
            let words = self.groups[group].load();
            for (word, count) in words.into_iter().zip(self.counts(group, &words)) {
                if word == 0 {
                    break;
                }
                visit(Link::item(group, word), count);
            }
        }
    }

    /// A copy of the links that are `wanted`.
    pub(super) fn copy_of(&self, wanted: impl Fn(ItemOrd) -> bool) -> Self {
        let copy = Self::default();
        for group in 0..GROUPS {
            let words = self.groups[group].load();
            for (at, count) in self.counts(group, &words).into_iter().enumerate() {
                copy.set(group, at, words[at] & !SMALL_COUNT, count);
            }
        }
        copy.retain(wanted);
        copy
    }

    #[cold]
    pub(super) fn retain(&self, is_kept: impl Fn(ItemOrd) -> bool) {
        for group in 0..GROUPS {
            let words = self.groups[group].load();
            let links = words.into_iter().zip(self.counts(group, &words));
            let mut kept = links.filter(|&(word, _)| word != 0 && is_kept(Link::item(group, word)));
            for at in 0..WAYS {
                let (word, count) = kept.next().unwrap_or_default();
                self.set(group, at, word & !SMALL_COUNT, count);
            }
        }
    }

    /// Where the group of `item` lies, in bytes from the start.
    #[inline]
    pub(super) fn offset_of(item: ItemOrd) -> usize {
        Link::of(item).group * size_of::<Group>()
    }

    /// Starts loading the group of `item`, and the way to its large counts.
    #[inline]
    pub(super) fn prefetch_group(&self, item: ItemOrd) {
        prefetch(&self.groups[Link::of(item).group]);
        prefetch(&self.excess);
    }

    /// Starts loading every group, and the way to the large counts.
    #[inline]
    pub(super) fn prefetch(&self) {
        prefetch_groups(&self.groups);
        prefetch(&self.excess);
    }

    #[inline]
    pub(super) fn prefetch_counts(&self) {
        if let Some(excess) = self.excess.get() {
            prefetch_groups(excess);
        }
    }

    /// Counts one more pairing with `item`.
    ///
    /// In a full group, the oldest of the weakest links loses a count, and gives up its place if
    /// that was its last. So frequent pairs stay, and new ones can still get in.
    #[inline(always)]
    pub(super) fn add(&self, item: ItemOrd) {
        let link = Link::of(item);
        let group = &self.groups[link.group];
        let words = group.load();
        let new = link.key | 1;
        if let Some(at) = find(&words, link) {
            if words[at] & SMALL_COUNT < SMALL_COUNT {
                return group.set(at, words[at] + 1);
            }
            let excess = &self.excess.get_or_init(Box::default)[link.group];
            return excess.set(at, excess.0[at].load(Ordering::Relaxed).saturating_add(1));
        }
        if let Some(unused) = first(&words, |word| word == 0) {
            return group.set(unused, new);
        }
        let weakest = first(&words, |word| word & SMALL_COUNT == 1).unwrap_or_else(|| {
            let counts = self.counts(link.group, &words);
            (0..WAYS).min_by_key(|&at| counts[at]).unwrap_or(0)
        });
        self.weaken(link.group, &words, weakest, new);
    }

    pub(super) fn has(&self, item: ItemOrd) -> bool {
        let link = Link::of(item);
        find(&self.groups[link.group].load(), link).is_some()
    }

    /// Whether a new link to `item` would weaken no other.
    pub(super) fn has_room_for(&self, item: ItemOrd) -> bool {
        self.groups[Link::of(item).group].load().contains(&0)
    }

    pub(super) fn subtract(&self, item: ItemOrd) {
        let link = Link::of(item);
        let words = self.groups[link.group].load();
        if let Some(at) = find(&words, link) {
            self.weaken(link.group, &words, at, 0);
        }
    }

    /// Takes one from a link's count. If that was its last, closes the gap and puts `heir` at the
    /// end.
    #[inline(always)]
    fn weaken(&self, group: usize, words: &[u32; WAYS], at: usize, heir: u32) {
        if words[at] & SMALL_COUNT > 1 {
            let count = self.counts(group, words)[at];
            return self.set(group, at, words[at] & !SMALL_COUNT, count - 1);
        }
        self.groups[group].remove(words, at, heir);
        // Only the links after the gap move, and those are the newer, with the smaller counts.
        let is_large = matches(words, |word| word & SMALL_COUNT == SMALL_COUNT);
        let may_have_excess = is_large >> at != 0;
        if may_have_excess && let Some(excess) = self.excess.get() {
            excess[group].remove(&excess[group].load(), at, 0);
        }
    }

    /// For each group, how many links it has, and then each one's count and item.
    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        for group in 0..GROUPS {
            let words = self.groups[group].load();
            let counts = self.counts(group, &words);
            let used = first(&words, |word| word == 0).unwrap_or(WAYS);
            out.push(used as u8);
            for (&word, count) in words[..used].iter().zip(counts) {
                let [a, b, c, d] = Link::item(group, word).get().to_le_bytes();
                // Nearly every count takes one byte, and then one write does for both.
                match i8::try_from(count) {
                    Ok(count) => out.put_raw(&[count as u8, a, b, c, d]),
                    Err(_) => {
                        out.put_varint(count.into());
                        out.put_raw(&[a, b, c, d]);
                    }
                }
            }
        }
    }

    pub(super) fn decode(reader: &mut Reader<'_>) -> Decoded<Self> {
        let links = Self::default();
        for group in 0..GROUPS {
            for at in 0..usize::from(reader.byte()?) {
                let count: u32 = reader.int()?;
                let link = Link::of(ItemOrd::new(reader.fixed_u32()?));
                if at == WAYS || count == 0 || link.group != group {
                    return Err(Malformed);
                }
                links.set(group, at, link.key, count);
            }
        }
        Ok(links)
    }

    #[inline]
    pub(super) fn heap_bytes(&self) -> usize {
        match self.excess.get() {
            Some(_) => Self::EXCESS_BYTES,
            None => 0,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn frequent_pairs_keep_their_counts_among_many_rare_ones() {
        let links = Links::default();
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

    /// Each group as a plain list of items and counts, from the oldest.
    fn plain_add(group: &mut Vec<(ItemOrd, u32)>, item: ItemOrd) {
        if let Some((_, count)) = group.iter_mut().find(|(known, _)| *known == item) {
            *count += 1;
        } else if group.len() < WAYS {
            group.push((item, 1));
        } else {
            let weakest = (0..WAYS).min_by_key(|&at| group[at].1).unwrap();
            group[weakest].1 -= 1;
            if group[weakest].1 == 0 {
                group.remove(weakest);
                group.push((item, 1));
            }
        }
    }

    #[test]
    fn counts_of_any_size_follow_a_plain_list_through_changes_and_saving() {
        let mut rng = fastrand::Rng::with_seed(1);
        for common in [10, 60, 90, 400] {
            let mut links = Links::default();
            let mut plain = vec![Vec::new(); GROUPS];
            for step in 0..20_000 {
                let number = if rng.u8(..20) == 0 {
                    rng.u32(..)
                } else {
                    rng.u32(..common)
                };
                let item = ItemOrd::new(number);
                let group = &mut plain[Link::of(item).group];
                if rng.u8(..5) > 0 {
                    links.add(item);
                    plain_add(group, item);
                } else {
                    links.subtract(item);
                    for (known, count) in group.iter_mut() {
                        *count -= u32::from(*known == item);
                    }
                    group.retain(|&(_, count)| count > 0);
                }
                if step % 100 == 0 {
                    let mut bytes = Vec::new();
                    links.encode(&mut bytes);
                    links = Links::decode(&mut Reader(&bytes)).unwrap();
                    assert_eq!(links.iter().collect::<Vec<_>>(), plain.concat());
                }
            }
        }
    }
}
