//! A map by item, for sums that one query or example builds up.
//!
//! Gathering a user's neighbours takes thousands of lookups, and is the largest part of a feed's
//! time. Unlike a general map, this never grows, and its slots take only two bytes.

use crate::model::{ItemOrd, Ordinal};

/// A slot that leads to no entry.
const EMPTY: u16 = u16::MAX;

/// Values by item, in the order in which the items were first met.
pub(super) struct ItemMap<T> {
    entries: Vec<(ItemOrd, T)>,
    /// Places in `entries`, with linear probing. At least half of them are always empty.
    slots: Vec<u16>,
    /// What leaves a slot's number of a hash.
    shift: u32,
}

impl<T: Default> ItemMap<T> {
    /// A map for up to `room` items.
    pub(super) fn new(room: u16) -> Self {
        let slots = (2 * usize::from(room.max(1))).next_power_of_two();
        Self {
            entries: Vec::with_capacity(usize::from(room) / 4),
            slots: vec![EMPTY; slots],
            shift: u32::BITS - slots.trailing_zeros(),
        }
    }

    /// The place of the item's entry, or else the slot that would lead to it.
    #[inline(always)]
    fn find(&self, item: ItemOrd) -> Result<usize, usize> {
        // Not the hash of neighbour lists, since those give their items in its order.
        let mut slot = (item.get().wrapping_mul(0x85eb_ca6b) >> self.shift) as usize;
        loop {
            let place = usize::from(self.slots[slot]);
            match self.entries.get(place) {
                None => return Err(slot),
                Some((found, _)) if *found == item => return Ok(place),
                Some(_) => slot = (slot + 1) & (self.slots.len() - 1),
            }
        }
    }

    #[inline]
    pub(super) fn place_of(&self, item: ItemOrd) -> Option<usize> {
        self.find(item).ok()
    }

    /// The item's value, which is added if need be. `None` if the map is full.
    #[inline(always)]
    pub(super) fn entry(&mut self, item: ItemOrd) -> Option<&mut T> {
        let place = match self.find(item) {
            Ok(place) => place,
            Err(slot) => {
                let place = self.entries.len();
                if place >= (self.slots.len() / 2).min(EMPTY.into()) {
                    return None;
                }
                self.slots[slot] = place as u16;
                self.entries.push((item, T::default()));
                place
            }
        };
        Some(&mut self.entries[place].1)
    }

    pub(super) fn entries(&self) -> &[(ItemOrd, T)] {
        &self.entries
    }

    pub(super) fn values_mut(&mut self) -> impl Iterator<Item = (ItemOrd, &mut T)> {
        self.entries.iter_mut().map(|(item, value)| (*item, value))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_sums_as_a_plain_list_does_until_it_is_full() {
        let mut rng = fastrand::Rng::with_seed(6);
        let mut map = ItemMap::<u32>::new(256);
        let mut plain: Vec<(ItemOrd, u32)> = Vec::new();
        for _ in 0..5000 {
            let item = ItemOrd::new(rng.u32(..400) << rng.choice([0, 20]).unwrap());
            match plain.iter().position(|(known, _)| *known == item) {
                Some(place) => plain[place].1 += 1,
                None if plain.len() < 256 => plain.push((item, 1)),
                None => assert!(map.entry(item).is_none()),
            }
            if let Some(count) = map.entry(item) {
                *count += 1;
            }
        }
        assert_eq!(map.entries(), plain);
    }
}
