//! Items in a seeded random order, without drawing a number for each.

use super::Ranked;
use crate::model::{ItemOrd, Ordinal, mix};
use crate::query::filters::HardFilters;

const ROUNDS: u64 = 6;

/// A Feistel network over the least power of four that covers the ordinals.
#[derive(Clone, Copy)]
pub(in crate::query) struct Permutation {
    seed: u64,
    half: u32,
}

impl Permutation {
    pub(in crate::query) fn new(seed: u64, items: u32) -> Self {
        Self {
            seed: mix(seed ^ 0x5eed),
            half: (items.max(16) - 1).ilog2() / 2 + 1,
        }
    }

    fn size(self) -> u64 {
        1 << (2 * self.half)
    }

    /// With the rounds in reverse, this undoes itself.
    fn run(self, value: u64, rounds: impl Iterator<Item = u64>) -> u64 {
        let mask = (1 << self.half) - 1;
        let round = |(left, right): (u64, u64), round: u64| {
            (
                right,
                left ^ mix(self.seed.wrapping_add(round << 32 | right)) & mask,
            )
        };
        let (left, right) = rounds.fold((value >> self.half & mask, value & mask), round);
        right << self.half | left
    }

    fn key_at(self, place: u64) -> f64 {
        1.0 - place as f64 / self.size() as f64
    }

    /// From 1 for the first item, down toward 0.
    pub(in crate::query) fn key(self, item: ItemOrd) -> f64 {
        self.key_at(self.run(item.get().into(), (0..ROUNDS).rev()))
    }
}

pub(in crate::query) struct Shuffle<'s, 'a> {
    pub(in crate::query) filters: &'s HardFilters<'a>,
    pub(in crate::query) order: Permutation,
    pub(in crate::query) place: u64,
}

impl Iterator for Shuffle<'_, '_> {
    type Item = Ranked;

    fn next(&mut self) -> Option<Ranked> {
        while self.place < self.order.size() && !self.filters.context.out_of_time() {
            let ranked = Ranked {
                item: ItemOrd::new(self.order.run(self.place, 0..ROUNDS) as u32),
                key: self.order.key_at(self.place),
            };
            self.place += 1;
            if self.filters.allows_via_bitmap(ranked.item) {
                return Some(ranked);
            }
        }
        None
    }
}
