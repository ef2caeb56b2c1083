//! What other users' behaviour says of the items near one user's seeds.

use super::features::ratio;
use super::item_map::ItemMap;
use super::neighbour_list::WIDE_LINKS;
use super::neighbours::{pair_strength, rarity};
use super::seeds::{SHORT_SEEDS, Seed, newest_first};
use super::taste::Engagement;
use super::transitions::TALLIED;
use super::{Tables, Taste};
use crate::model::ItemOrd;
use crate::state::ReadGuard;
use std::cmp::Reverse;

/// In transitions, each seed weighs this much of the one after it.
const TRANSITION_RECENCY: f32 = 0.5;

/// Whether a link with this `count` is only passing through the list of an item with this many
/// `users`. Such an item has had several times more pairs than places, so a count of 1 marks just
/// the latest coincidence. These links are many, and each would cost a read of its item.
#[inline]
fn is_passing(count: u32, users: u32) -> bool {
    count == 1 && users > 64
}

/// What speaks for one item. Most of it is summed from the item's similarity to each seed.
#[derive(Clone, Copy, Default)]
pub(crate) struct Evidence {
    /// The similarities, by the seeds' long weights.
    pub(super) long: f32,
    /// The same by their short weights.
    pub(super) short: f32,
    /// The part of `long` that is from the last sitting.
    pub(super) sitting: f32,
    /// As `long`, with each similarity squared, so that a few strong ones beat many weak.
    pub(super) squares: f32,
    /// The greatest similarity.
    pub(super) closest: f32,
    /// The long weights of the seeds that have it as a neighbour.
    pub(super) support: f32,
    /// The share of each seed's users who have it too, by the seeds' long weights.
    pub(super) shared: f32,
    /// The share of the transitions from the last few seeds that go to it.
    pub(super) after: f32,
    /// The share of those to the same seeds that come from it.
    pub(super) before: f32,
}

impl Evidence {
    fn scale_similarities(&mut self, factor: f32) {
        self.long *= factor;
        self.short *= factor;
        self.sitting *= factor;
        self.squares *= factor * factor;
        self.closest *= factor;
    }
}

/// The evidence for every item that has any, for one user.
pub(crate) struct Neighbourhood {
    items: ItemMap<Evidence>,
    /// The greatest `long`, `short` and `sitting` among the items that the user has not liked.
    pub(super) best: Evidence,
    /// The sums of the seeds' `long` and `short` weights.
    pub(super) weights: Evidence,
}

impl Neighbourhood {
    pub(super) fn new(seeds: &[Seed], taste: &Taste, tables: &Tables, guard: &ReadGuard) -> Self {
        let room = seeds.len() * WIDE_LINKS + seeds.len().min(SHORT_SEEDS) * 2 * TALLIED;
        let mut neighbourhood = Self {
            items: ItemMap::new(room.try_into().unwrap_or(u16::MAX)),
            best: Evidence::default(),
            weights: Evidence::default(),
        };
        let seed_items = seeds.iter().map(|seed| seed.item);
        tables.co_engagement.prefetch_lists(seed_items, guard);
        for seed in seeds {
            neighbourhood.add_neighbours(seed, tables, guard);
        }
        let co_engagement = &tables.co_engagement;
        for &(item, _) in neighbourhood.items.entries() {
            co_engagement.prefetch_users(item);
        }
        for (item, evidence) in neighbourhood.items.values_mut() {
            evidence.scale_similarities(rarity(co_engagement.users_of(item, guard)));
        }
        let mut recency = 1.0;
        for seed in seeds.iter().take(SHORT_SEEDS) {
            let weight = recency * seed.strength as f32;
            neighbourhood.add_transitions(seed.item, weight, tables, guard);
            recency *= TRANSITION_RECENCY;
        }
        neighbourhood.find_best(taste);
        neighbourhood
    }

    /// Adds the similarities to one seed, as yet without each neighbour's own [`rarity`].
    fn add_neighbours(&mut self, seed: &Seed, tables: &Tables, guard: &ReadGuard) {
        let long = seed.long as f32;
        let short = seed.short as f32;
        let sitting = if seed.is_of_last_sitting { long } else { 0.0 };
        self.weights.long += long;
        self.weights.short += short;
        let co_engagement = &tables.co_engagement;
        let users = co_engagement.users_of(seed.item, guard);
        let per_user = 1.0 / users as f32;
        let per_root = per_user.sqrt();
        co_engagement.visit_neighbours(seed.item, guard, |neighbour, count| {
            if is_passing(count, users) {
                return;
            }
            let strength = pair_strength(count);
            let similarity = strength * per_root;
            let Some(evidence) = self.items.entry(neighbour) else {
                return;
            };
            evidence.long += long * similarity;
            evidence.short += short * similarity;
            evidence.sitting += sitting * similarity;
            evidence.squares += long * similarity * similarity;
            evidence.closest = evidence.closest.max(similarity);
            evidence.support += long;
            evidence.shared += long * strength * per_user;
        });
    }

    fn add_transitions(&mut self, seed: ItemOrd, weight: f32, tables: &Tables, guard: &ReadGuard) {
        tables.transitions.read(seed, guard, |transitions| {
            let transitions = transitions.read();
            let is_current = |&(item, _): &_| transitions.still_means(seed, item, &tables.eras);
            for (item, share) in transitions.after.shares().filter(is_current) {
                if let Some(evidence) = self.items.entry(item) {
                    evidence.after += weight * share;
                }
            }
            for (item, share) in transitions.before.shares().filter(is_current) {
                if let Some(evidence) = self.items.entry(item) {
                    evidence.before += weight * share;
                }
            }
        });
    }

    fn find_best(&mut self, taste: &Taste) {
        let mut is_liked = vec![false; self.items.entries().len()];
        for liked in taste.liked() {
            if let Some(place) = self.items.place_of(liked.item) {
                is_liked[place] = true;
            }
        }
        for ((_, evidence), is_liked) in self.items.entries().iter().zip(is_liked) {
            if !is_liked {
                self.best.long = self.best.long.max(evidence.long);
                self.best.short = self.best.short.max(evidence.short);
                self.best.sitting = self.best.sitting.max(evidence.sitting);
            }
        }
    }

    #[inline]
    pub(super) fn evidence(&self, item: ItemOrd) -> Option<&Evidence> {
        let (_, evidence) = &self.items.entries()[self.items.place_of(item)?];
        Some(evidence)
    }

    /// How near an item is to the seeds, in the long view and the short alike.
    pub(crate) fn nearness(&self, item: ItemOrd) -> f32 {
        self.evidence(item).map_or(0.0, |evidence| {
            ratio(evidence.long, self.best.long) + ratio(evidence.short, self.best.short)
        })
    }

    /// The `count` items with the most of one `measure`, best first, among those that `screen`
    /// leaves in a list.
    pub(crate) fn leaders(
        &self,
        measure: impl Fn(&Evidence) -> f32,
        count: usize,
        mut screen: impl FnMut(&mut Vec<ItemOrd>),
    ) -> Vec<ItemOrd> {
        // A positive float's bits order as it does, and whole numbers are quicker to compare.
        let mut keys: Vec<(Reverse<u32>, ItemOrd)> = Vec::with_capacity(self.items.entries().len());
        for (item, evidence) in self.items.entries() {
            let amount = measure(evidence);
            if amount > 0.0 {
                keys.push((Reverse(amount.to_bits()), *item));
            }
        }
        // Usually few will be refused, so the rest are sorted only if they are reached.
        let mut leaders = Vec::with_capacity(count);
        let mut rest = &mut keys[..];
        let mut batch_len = count + count / 2;
        while leaders.len() < count && !rest.is_empty() {
            if batch_len < rest.len() {
                rest.select_nth_unstable(batch_len);
            }
            let batch;
            (batch, rest) = rest.split_at_mut(batch_len.min(rest.len()));
            batch.sort_unstable();
            let mut items: Vec<ItemOrd> = batch.iter().map(|&(_, item)| item).collect();
            screen(&mut items);
            leaders.append(&mut items);
            batch_len *= 2;
        }
        leaders.truncate(count);
        leaders
    }
}

/// Whether any of the [`SOURCES`] could give `item`. This is far quicker than finding out.
pub(super) fn may_lead(item: ItemOrd, taste: &Taste, tables: &Tables, guard: &ReadGuard) -> bool {
    let is_neighbour = |seed: &Engagement| {
        let links = &tables.co_engagement.links;
        links.read(seed.item, guard, |links| links.has(item)) == Some(true)
    };
    let comes_after = |seed: &Engagement| {
        let transitions = &tables.transitions;
        let place = transitions.read(seed.item, guard, |entry| entry.read().after.position(item));
        place.flatten().is_some()
    };
    newest_first(taste).any(is_neighbour) || newest_first(taste).take(SHORT_SEEDS).any(comes_after)
}

/// What one seed adds to the `long` evidence for an item.
pub(super) fn tie(seed: &Seed, item: ItemOrd, tables: &Tables, guard: &ReadGuard) -> f32 {
    let co_engagement = &tables.co_engagement;
    let users = co_engagement.users_of(seed.item, guard);
    let mut strength = 0.0;
    co_engagement.visit_neighbours(seed.item, guard, |neighbour, count| {
        if neighbour == item && !is_passing(count, users) {
            strength = pair_strength(count);
        }
    });
    let root = (users as f32).sqrt();
    seed.long as f32 * strength / root * rarity(co_engagement.users_of(item, guard))
}

/// A source of candidates: the measure that picks them, and how many it gives.
pub(crate) type Source = (fn(&Evidence) -> f32, usize);

/// The sources among a user's neighbourhood. Learning and serving both draw from them.
pub(crate) const SOURCES: [Source; 3] = [
    (|evidence| evidence.long, 100),
    (|evidence| evidence.short, 60),
    (|evidence| evidence.after, 40),
];
