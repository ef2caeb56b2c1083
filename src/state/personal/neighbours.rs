//! Co-engagement: for each item, the items most often engaged with near it by the same user.

use crate::lockfree::{Guard, prefetch};
use crate::model::codec::{Decoded, Malformed, Put, Reader};
use crate::state::pages::{Backing, Entry, Tiered};
use crate::storage::Table;
use parking_lot::RwLock;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

/// Neighbours kept for one item.
const LINKS: usize = 64;
/// Users added to a candidate's own, so that being rare does not make it a close match.
const DOUBT: f64 = 4.0;
/// Items whose totals share an entry.
const BLOCK: u32 = 62;

/// The neighbours and then their counts, in one allocation, so that each is scanned as a vector.
#[derive(Default)]
pub(super) struct Links {
    words: Box<[u32]>,
    len: u8,
}

impl Links {
    fn parts(&self) -> (&[u32], &[u32]) {
        let (items, counts) = self.words.split_at(self.words.len() / 2);
        (&items[..self.len.into()], &counts[..self.len.into()])
    }

    fn parts_mut(&mut self) -> (&mut [u32], &mut [u32]) {
        let (items, counts) = self.words.split_at_mut(self.words.len() / 2);
        (&mut items[..self.len.into()], &mut counts[..self.len.into()])
    }

    fn with_room(items: &[u32], counts: &[u32], room: usize) -> Self {
        let mut words = vec![0; room * 2].into_boxed_slice();
        words[..items.len()].copy_from_slice(items);
        words[room..room + counts.len()].copy_from_slice(counts);
        Self { words, len: items.len() as u8 }
    }

    /// Counts one more pairing with `item`.
    ///
    /// A full list gives up its oldest link that was seen only once; if it has none, its weakest
    /// link loses a count. So frequent pairs stay, and new ones can still get in.
    fn add(&mut self, item: u32) {
        let (items, counts) = self.parts_mut();
        if let Some(at) = position(items, item) {
            counts[at] = counts[at].saturating_add(1);
            return;
        }
        if items.len() == LINKS {
            let Some(at) = position(counts, 1) else {
                let least = counts.iter().copied().min().unwrap_or(0);
                return position(counts, least).into_iter().for_each(|at| counts[at] -= 1);
            };
            self.remove(at);
        } else if items.len() == self.words.len() / 2 {
            let (items, counts) = self.parts();
            *self = Self::with_room(items, counts, (items.len() + 20).next_multiple_of(8).min(LINKS));
        }
        let at = usize::from(self.len);
        self.len += 1;
        let (items, counts) = self.parts_mut();
        (items[at], counts[at]) = (item, 1);
    }

    fn remove(&mut self, at: usize) {
        let (items, counts) = self.parts_mut();
        items.copy_within(at + 1.., at);
        counts.copy_within(at + 1.., at);
        self.len -= 1;
    }

    fn subtract(&mut self, item: u32) {
        let (items, counts) = self.parts_mut();
        match position(items, item) {
            Some(at) if counts[at] > 1 => counts[at] -= 1,
            Some(at) => self.remove(at),
            None => {}
        }
    }
}

/// Tests sixteen words at a time without branching, which compiles to vector instructions.
#[inline]
fn position(words: &[u32], wanted: u32) -> Option<usize> {
    let (blocks, _) = words.as_chunks::<16>();
    let skipped = 16
        * blocks.iter().take_while(|block| !block.iter().fold(false, |found, &word| found | (word == wanted))).count();
    words[skipped..].iter().position(|&word| word == wanted).map(|at| skipped + at)
}

impl Entry for RwLock<Links> {
    const PER_PAGE: u32 = 32;

    fn encode(&self, out: &mut Vec<u8>, _: &Guard) {
        let links = self.read();
        let (items, counts) = links.parts();
        out.push(links.len);
        out.extend(items.iter().flat_map(|item| item.to_le_bytes()));
        if counts.iter().fold(0, |all, count| all | count) < 0x80 {
            out.extend(counts.iter().map(|&count| count as u8));
        } else {
            counts.iter().for_each(|&count| out.put_varint(count.into()));
        }
    }

    fn decode(reader: &mut Reader<'_>, _: &Guard) -> Decoded<Self> {
        let len = Some(reader.byte()?).filter(|&len| usize::from(len) <= LINKS).ok_or(Malformed)?;
        let mut links = Links { words: vec![0; usize::from(len) * 2].into(), len };
        let (items, counts) = links.parts_mut();
        items.iter_mut().try_for_each(|item| reader.array().map(|bytes| *item = u32::from_le_bytes(bytes)))?;
        counts.iter_mut().try_for_each(|count| reader.int().map(|read: u32| *count = read.max(1)))?;
        Ok(Self::new(links))
    }

    fn heap_bytes(&self, _: &Guard) -> usize {
        self.read().words.len() * 4 + 16
    }
}

/// How many users have engaged with each of a run of items. Relaxed: each count stands alone.
pub(super) struct Totals([AtomicU32; BLOCK as usize]);

impl Default for Totals {
    fn default() -> Self {
        Self(std::array::from_fn(|_| AtomicU32::new(0)))
    }
}

impl Entry for Totals {
    fn encode(&self, out: &mut Vec<u8>, _: &Guard) {
        self.0.iter().for_each(|total| out.put_varint(total.load(Ordering::Relaxed).into()));
    }

    fn decode(reader: &mut Reader<'_>, _: &Guard) -> Decoded<Self> {
        let totals = Self::default();
        totals.0.iter().try_for_each(|total| reader.int().map(|read| total.store(read, Ordering::Relaxed)))?;
        Ok(totals)
    }

    fn heap_bytes(&self, _: &Guard) -> usize {
        0
    }
}

pub(crate) struct CoEngagement {
    pub(super) links: Tiered<RwLock<Links>>,
    pub(super) totals: Tiered<Totals>,
}

impl CoEngagement {
    pub(super) fn new(backing: &Arc<Backing>, generation: u32) -> Self {
        Self {
            links: Tiered::new(backing, Table::Neighbours, 0, generation),
            totals: Tiered::new(backing, Table::Neighbours, 1, generation),
        }
    }

    fn total(&self, item: u32, guard: &Guard) -> f64 {
        f64::from(
            self.totals
                .read(item / BLOCK, guard, |totals| totals.0[(item % BLOCK) as usize].load(Ordering::Relaxed))
                .unwrap_or(0)
                .max(1),
        )
    }

    fn pair(&self, item: u32, partners: &[u32], step: i32, change: impl Fn(&mut Links, u32), guard: &Guard) {
        self.totals.update(item / BLOCK, guard, Totals::default, |totals| {
            let total = &totals.0[(item % BLOCK) as usize];
            total.store(total.load(Ordering::Relaxed).saturating_add_signed(step), Ordering::Relaxed);
        });
        if !partners.is_empty() {
            self.links.prefetch(item);
            for &partner in partners {
                self.links.update(partner, guard, RwLock::default, |links| change(&mut links.write(), item));
            }
            self.links.update(item, guard, RwLock::default, |links| {
                let mut links = links.write();
                partners.iter().for_each(|&partner| change(&mut links, partner));
            });
        }
    }

    pub(super) fn link(&self, item: u32, partners: &[u32], guard: &Guard) {
        self.pair(item, partners, 1, Links::add, guard);
    }

    pub(super) fn unlink(&self, item: u32, partners: &[u32], guard: &Guard) {
        self.pair(item, partners, -1, Links::subtract, guard);
    }

    /// Stages 0, 1 and 2 each follow one more pointer toward the lists of `items`.
    pub(super) fn prefetch(&self, items: &[u32], stage: usize, guard: &Guard) {
        for &item in items {
            match stage {
                0 => self.links.prefetch_word(item),
                1 => self.links.prefetch(item),
                _ => self
                    .links
                    .peek(item, guard, |links| links.read().words.chunks(16).for_each(|line| prefetch(line.as_ptr()))),
            }
        }
    }

    /// For each neighbour of the weighted `items`, the weighted sum of its cosine similarity to them.
    ///
    /// The `items` themselves are left out, and the best of the rest is scaled to 1.
    pub(crate) fn scores(&self, items: &[(u32, f64)], guard: &Guard) -> Vec<(u32, f64)> {
        let ordinals: Vec<u32> = items.iter().map(|(item, _)| *item).collect();
        (0..3).for_each(|stage| self.prefetch(&ordinals, stage, guard));
        let mut places = foldhash::HashMap::with_capacity_and_hasher(items.len() * LINKS, Default::default());
        let mut scores: Vec<(u32, f64)> = Vec::with_capacity(items.len() * LINKS);
        for &(item, weight) in items {
            let weight = weight / self.total(item, guard).sqrt();
            self.links.read(item, guard, |links| {
                let links = links.read();
                let (neighbours, counts) = links.parts();
                for (&neighbour, &count) in neighbours.iter().zip(counts) {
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
        ordinals.iter().filter_map(|item| places.get(item)).for_each(|&place| scores[place as usize].1 = 0.0);
        scores.retain(|&(_, score)| score > 0.0);
        scores.iter_mut().for_each(|(item, score)| *score /= (self.total(*item, guard) + DOUBT).sqrt());
        let best = scores.iter().map(|(_, score)| *score).fold(0.0, f64::max);
        scores.iter_mut().for_each(|(_, score)| *score /= best);
        scores
    }

    /// The neighbours of one item by cosine similarity, marked down where it rests on few users.
    pub(crate) fn similar(&self, item: u32, guard: &Guard) -> Vec<(u32, f64)> {
        let similarity = |(&other, &count): (&u32, &u32)| {
            let count = f64::from(count);
            (other, count / (self.total(item, guard) * self.total(other, guard)).sqrt() * count / (count + 5.0))
        };
        let of = |links: &RwLock<Links>| {
            let links = links.read();
            links.parts().0.iter().zip(links.parts().1).map(similarity).collect()
        };
        self.links.read(item, guard, of).unwrap_or_default()
    }
}
