//! How popular and how new the items are that a user tends to take.

use super::Popularity;
use super::features::log_age;
use super::seeds::Seed;
use crate::model::ItemOrd;

/// The seeds that count. Each takes a read of its popularity, and the older weigh little.
const SEEDS_USED: usize = 20;

/// Means over one user's seeds.
#[derive(Clone, Copy, Default)]
pub(super) struct Usual {
    /// Of popularity at the longest half-life, by the seeds' short weights.
    pub(super) popularity: f64,
    /// Of [momentum](Popularity::momentum), by their long weights.
    pub(super) momentum: f64,
    /// Of the [logarithm of the age](log_age) that each had when it was liked, by the same.
    pub(super) age: f64,
}

impl Usual {
    /// `None` with no seeds. `first_signal` gives the minute of an item's first signal.
    pub(super) fn of(
        seeds: &[Seed],
        popularity_of: impl Fn(ItemOrd) -> Popularity,
        first_signal: impl Fn(ItemOrd) -> i32,
    ) -> Option<Self> {
        let seeds = &seeds[..seeds.len().min(SEEDS_USED)];
        let short_total: f64 = seeds.iter().map(|seed| seed.short).sum();
        let long_total: f64 = seeds.iter().map(|seed| seed.long).sum();
        let mut usual = Self::default();
        for seed in seeds {
            let popularity = popularity_of(seed.item);
            let long = seed.long / long_total;
            usual.popularity += seed.short / short_total * popularity.at(Popularity::YEAR);
            usual.momentum += long * popularity.momentum();
            usual.age += long * log_age(first_signal(seed.item), seed.minute);
        }
        (!seeds.is_empty()).then_some(usual)
    }
}
