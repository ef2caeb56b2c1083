//! The liked items that a feed grows from, and how much each counts.

use super::taste::{Engagement, KindBits, SITTING_GAP};
use super::{Strengths, Taste};
use crate::model::ItemOrd;

/// How many of the last liked items are seeds.
const SEEDS: usize = 50;
/// In the long view, each seed weighs this much of the one after it.
pub(super) const LONG_RECENCY: f64 = 0.95;
/// The short view has only this many seeds, and they fall away faster.
pub(super) const SHORT_SEEDS: usize = 8;
const SHORT_RECENCY: f64 = 0.6;

/// One of the items that a user liked last.
#[derive(Clone, Copy)]
pub(crate) struct Seed {
    pub(crate) item: ItemOrd,
    pub(super) minute: i32,
    /// What its kinds of signal make it worth, where the mean of the seeds is 1. The next two
    /// include it.
    pub(super) strength: f64,
    /// Its weight in the user's lasting taste.
    pub(crate) long: f64,
    /// Its weight in what they are doing now.
    pub(super) short: f64,
    pub(super) is_of_last_sitting: bool,
}

/// The liked items that are seeds.
pub(super) fn newest_first(taste: &Taste) -> impl Iterator<Item = &Engagement> {
    taste.liked().iter().rev().take(SEEDS)
}

/// The kinds whose strengths make a difference to the seeds of a taste.
pub(super) fn mixed_kinds(taste: &Taste) -> KindBits {
    KindBits::differing(newest_first(taste).map(|liked| liked.kinds))
}

/// The seeds of a taste, newest first.
pub(super) fn seeds(taste: &Taste, strengths: &Strengths) -> Vec<Seed> {
    let of_each: Vec<f64> = newest_first(taste)
        .map(|liked| strengths.of(liked.kinds))
        .collect();
    let mean = of_each.iter().sum::<f64>() / of_each.len().max(1) as f64;
    let mut seeds: Vec<Seed> = Vec::with_capacity(of_each.len());
    let mut long = 1.0;
    let mut short = 1.0;
    for (liked, strength) in newest_first(taste).zip(of_each) {
        let strength = strength / mean;
        let is_of_last_sitting = seeds.last().is_none_or(|later| {
            later.is_of_last_sitting && later.minute.abs_diff(liked.minute) <= SITTING_GAP
        });
        seeds.push(Seed {
            item: liked.item,
            minute: liked.minute,
            strength,
            long: long * strength,
            short: short * strength,
            is_of_last_sitting,
        });
        long *= LONG_RECENCY;
        short *= if seeds.len() < SHORT_SEEDS {
            SHORT_RECENCY
        } else {
            0.0
        };
    }
    seeds
}
