//! Items in a seeded random order, without drawing a number for each.

use super::Ranked;
use crate::model::{ItemOrd, Ordinal, mix};

const ROUNDS: u64 = 6;
/// Keeps the order apart from other uses of the same seed.
const SALT: u64 = 0x5eed;
/// With fewer places, the halves would be too narrow to mix well.
const FEWEST_PLACES: u32 = 16;

/// A Feistel network over the least power of four that covers the ordinals.
#[derive(Clone, Copy)]
pub(in crate::query) struct Permutation {
    seed: u64,
    /// The width of each half of a place's number.
    half_bits: u32,
}

impl Permutation {
    pub(in crate::query) fn new(seed: u64, items: u32) -> Self {
        let last_place = items.max(FEWEST_PLACES) - 1;
        Self {
            seed: mix(seed ^ SALT),
            half_bits: last_place.ilog2() / 2 + 1,
        }
    }

    pub(super) fn size(self) -> u64 {
        1 << (2 * self.half_bits)
    }

    /// With the rounds in reverse, this undoes itself.
    fn run(self, value: u64, rounds: impl Iterator<Item = u64>) -> u64 {
        let mask = (1 << self.half_bits) - 1;
        let mut left = (value >> self.half_bits) & mask;
        let mut right = value & mask;
        for round in rounds {
            let noise = mix(self.seed.wrapping_add((round << 32) | right));
            left ^= noise & mask;
            std::mem::swap(&mut left, &mut right);
        }
        (right << self.half_bits) | left
    }

    fn key_at(self, place: u64) -> f64 {
        1.0 - place as f64 / self.size() as f64
    }

    /// From 1 for the first item, down toward 0.
    pub(in crate::query) fn key(self, item: ItemOrd) -> f64 {
        let place = self.run(item.get().into(), (0..ROUNDS).rev());
        self.key_at(place)
    }
}

/// Every number that a permutation covers, in its order. Some are no item's.
pub(super) struct Shuffle {
    order: Permutation,
    /// The next place to look at.
    place: u64,
}

impl Shuffle {
    pub(super) fn new(order: Permutation) -> Self {
        Self { order, place: 0 }
    }
}

impl Iterator for Shuffle {
    type Item = Ranked;

    #[inline]
    fn next(&mut self) -> Option<Ranked> {
        if self.place == self.order.size() {
            return None;
        }
        let ranked = Ranked {
            item: ItemOrd::new(self.order.run(self.place, 0..ROUNDS) as u32),
            key: self.order.key_at(self.place),
        };
        self.place += 1;
        Some(ranked)
    }
}
