//! Transitions: for each item, what users took just after it, and just before.
//!
//! Co-engagement has no direction, so it cannot tell that the second episode follows the first.

use crate::lockfree::{CACHE_LINE, Guard, prefetch};
use crate::model::ItemOrd;
use crate::model::codec::{Decoded, Encode, Malformed, Reader};
use crate::state::pages::Entry;
use crate::state::{ALLOCATION_OVERHEAD, Era, Eras};
use parking_lot::RwLock;

/// What a transition weighs from the item just before, from the one before that, and so on.
pub(super) const STEP_WEIGHTS: [u32; 3] = [4, 2, 1];
/// Items in one tally.
pub(super) const TALLIED: usize = 32;
/// A tally is halved when its total reaches this, so that it can follow a change of habits.
const MAX_TOTAL: u32 = 1 << 14;
/// Added to a total, so that a few transitions are not taken for a rule.
const TOTAL_PRIOR: f32 = 16.0;

/// The items that have weighed most on one side of an item.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Tally {
    /// Each with its weight, which is never 0.
    items: Vec<(ItemOrd, u32)>,
    /// The weight of all transitions, those to items that have no place included.
    total: u32,
}

impl Tally {
    /// Each item, with its share of the transitions.
    pub(super) fn shares(&self) -> impl Iterator<Item = (ItemOrd, f32)> {
        let total = self.total as f32 + TOTAL_PRIOR;
        let share = move |&(item, weight): &(ItemOrd, u32)| (item, weight as f32 / total);
        self.items.iter().map(share)
    }

    pub(super) fn prefetch(&self) {
        for line in self.items.chunks(CACHE_LINE / size_of::<(ItemOrd, u32)>()) {
            prefetch(line.as_ptr());
        }
    }

    pub(super) fn position(&self, wanted: ItemOrd) -> Option<usize> {
        self.items.iter().position(|&(item, _)| item == wanted)
    }

    pub(super) fn add(&mut self, item: ItemOrd, weight: u32) {
        self.total += weight;
        match self.position(item) {
            Some(at) => self.items[at].1 += weight,
            None if self.items.len() < TALLIED => self.items.push((item, weight)),
            None => self.challenge_weakest(item, weight),
        }
        if self.total >= MAX_TOTAL {
            self.total /= 2;
            self.items.retain_mut(|(_, weight)| {
                *weight /= 2;
                *weight > 0
            });
        }
    }

    /// The oldest of the weakest items loses `weight`, and gives up its place if it has no more.
    fn challenge_weakest(&mut self, item: ItemOrd, weight: u32) {
        let weights = self.items.iter().map(|&(_, weight)| weight);
        let Some((weakest, least)) = weights.enumerate().min_by_key(|&(_, weight)| weight) else {
            return;
        };
        if least > weight {
            self.items[weakest].1 -= weight;
        } else {
            self.items.remove(weakest);
            self.items.push((item, weight));
        }
    }

    pub(super) fn subtract(&mut self, item: ItemOrd, weight: u32) {
        let Some(at) = self.position(item) else {
            return;
        };
        let (_, held) = &mut self.items[at];
        let taken = weight.min(*held);
        *held -= taken;
        self.total = self.total.saturating_sub(taken);
        if *held == 0 {
            self.items.remove(at);
        }
    }

    /// Becomes the `other` tally, with only its `wanted` items, if that has counted more.
    pub(super) fn raise_to(&mut self, other: Self, wanted: impl Fn(ItemOrd) -> bool) {
        if other.total > self.total {
            *self = other;
            self.items.retain(|&(item, _)| wanted(item));
        }
    }

    fn encode(&self, out: &mut Vec<u8>) {
        out.put_varint(self.total.into());
        out.put_list(&self.items, |out, &(item, weight)| {
            out.put_ordinal(item);
            out.put_varint(weight.into());
        });
    }

    fn decode(reader: &mut Reader<'_>) -> Decoded<Self> {
        let total = reader.int()?;
        let mut items: Vec<(ItemOrd, u32)> =
            reader.list(|reader| Ok((reader.ordinal()?, reader.int()?)))?;
        items.shrink_to_fit();
        let is_possible = |&(_, weight): &(ItemOrd, u32)| (1..MAX_TOTAL).contains(&weight);
        if total >= MAX_TOTAL || items.len() > TALLIED || !items.iter().all(is_possible) {
            return Err(Malformed);
        }
        Ok(Self { items, total })
    }

    fn heap_bytes(&self) -> usize {
        match self.items.capacity() {
            0 => 0,
            room => room * size_of::<(ItemOrd, u32)>() + ALLOCATION_OVERHEAD,
        }
    }
}

/// What came after one item, and what came before it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Transitions {
    pub(super) after: Tally,
    pub(super) before: Tally,
    era: Era,
}

impl Transitions {
    pub(super) fn has_freed_items(&self, eras: &Eras) -> bool {
        let mut items = self.after.items.iter().chain(&self.before.items);
        self.era < eras.current() && items.any(|&(item, _)| !eras.holds(item, self.era))
    }

    /// Whether an ordinal in the tallies of `owner` still means the item that it did.
    #[inline]
    pub(super) fn still_means(&self, owner: ItemOrd, item: ItemOrd, eras: &Eras) -> bool {
        self.era >= eras.current() || (eras.holds(owner, self.era) && eras.holds(item, self.era))
    }

    /// Brings it into the current era.
    #[inline]
    pub(super) fn drop_freed_items(&mut self, eras: &Eras) {
        let current = eras.current();
        if self.era < current {
            let era = std::mem::replace(&mut self.era, current);
            for tally in [&mut self.after, &mut self.before] {
                tally.items.retain(|&(item, _)| eras.holds(item, era));
            }
        }
    }
}

impl Entry for RwLock<Transitions> {
    type Key = ItemOrd;
    const PER_PAGE: u32 = 32;

    fn encode(&self, out: &mut Vec<u8>, _: &Guard) {
        let transitions = self.read();
        transitions.after.encode(out);
        transitions.before.encode(out);
        transitions.era.put_last(out);
    }

    fn decode(reader: &mut Reader<'_>, _: &Guard) -> Decoded<Self> {
        Ok(Self::new(Transitions {
            after: Tally::decode(reader)?,
            before: Tally::decode(reader)?,
            era: Era::read_last(reader)?,
        }))
    }

    fn heap_bytes(&self, _: &Guard) -> usize {
        let transitions = self.read();
        transitions.after.heap_bytes() + transitions.before.heap_bytes()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::Ordinal;

    #[test]
    fn a_tally_keeps_its_bound_and_its_common_items_and_follows_a_change_of_habits() {
        let mut rng = fastrand::Rng::with_seed(4);
        let mut tally = Tally::default();
        for favourite in [1, 2] {
            for _ in 0..40_000 {
                let number = if rng.bool() { favourite } else { rng.u32(10..) };
                tally.add(ItemOrd::new(number), STEP_WEIGHTS[rng.usize(..3)]);
            }
            assert_eq!(tally.items.len(), TALLIED);
            for (item, share) in tally.shares() {
                let expected = if item.get() == favourite { 0.5 } else { 0.0 };
                assert!((share - expected).abs() < 0.03, "{item:?}: {share}");
            }
            assert!(tally.position(ItemOrd::new(favourite)).is_some());
            let mut bytes = Vec::new();
            tally.encode(&mut bytes);
            assert_eq!(Tally::decode(&mut Reader(&bytes)), Ok(tally.clone()));
        }
    }
}
