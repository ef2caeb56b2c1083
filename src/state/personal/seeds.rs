//! The liked items that a feed grows from, and how much each counts.

use super::Taste;
use super::taste::SITTING_GAP;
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
    /// Its weight in the user's lasting taste.
    pub(crate) long: f64,
    /// Its weight in what they are doing now.
    pub(super) short: f64,
    pub(super) is_of_last_sitting: bool,
}

/// The seeds of a taste, newest first.
pub(super) fn seeds(taste: &Taste) -> Vec<Seed> {
    let mut seeds: Vec<Seed> = Vec::with_capacity(taste.liked().len().min(SEEDS));
    let mut long = 1.0;
    let mut short = 1.0;
    for liked in taste.liked().iter().rev().take(SEEDS) {
        let is_of_last_sitting = seeds.last().is_none_or(|later| {
            later.is_of_last_sitting && later.minute.abs_diff(liked.minute) <= SITTING_GAP
        });
        seeds.push(Seed {
            item: liked.item,
            minute: liked.minute,
            long,
            short: if seeds.len() < SHORT_SEEDS {
                short
            } else {
                0.0
            },
            is_of_last_sitting,
        });
        long *= LONG_RECENCY;
        short *= SHORT_RECENCY;
    }
    seeds
}
