//! The items that get places in a feed whatever their scores.

use super::ForYou;
use crate::model::{ItemOrd, Ordinal, Random, mix};
use crate::query::ranking::Exploration;
use crate::state::Serial;
use crate::state::personal::Popularity;
use std::cmp::Reverse;
use std::collections::BinaryHeap;

/// Exploration draws from this many of the items added last.
const RECENTLY_ADDED: u64 = 256;
/// An item is new until its score at the longest half-life reaches this.
const ESTABLISHED: f64 = 5.0;

impl ForYou<'_, '_> {
    /// New items, in an order of this user's own, and discoveries.
    pub(in crate::query) fn exploration(&self, seed: u64) -> Option<Exploration<'_>> {
        const PHASES: u32 = 1 << 20;
        let context = self.filters.context;
        let share = context.layout.registry.settings.exploration();
        if share == 0.0 {
            return None;
        }
        let user = self
            .filters
            .user
            .map_or(u64::MAX, |user| context.state.people.serial(user).into());
        let mut random = Random(mix(seed) ^ user);
        let phase = f64::from(random.below(PHASES)) / f64::from(PHASES);
        let salt = random.word();

        let numbering = &context.state.items.numbering;
        let last_serials = context.end.0.saturating_sub(RECENTLY_ADDED)..context.end.0;
        let recently_added =
            last_serials.filter_map(|serial| numbering.ordinal(Serial(serial), context.guard));

        let mut shuffled: Vec<ItemOrd> = recently_added.collect();
        shuffled.sort_by_cached_key(|&item| Reverse(mix(salt ^ u64::from(item.get()))));
        let new_items = shuffled.into_iter().filter(|&item| self.is_new(item));
        Some(Exploration {
            new_items: Box::new(new_items.filter(|&item| self.is_worth_a_try(item))),
            discoveries: Box::new(self.discoveries().filter(|&item| self.is_worth_a_try(item))),
            share,
            phase,
        })
    }

    /// The candidates that are near the user's own items, from the nearest. The score favours
    /// what is popular, so by that alone most users would be shown the same few items.
    fn discoveries(&self) -> impl Iterator<Item = ItemOrd> {
        // With repeats, each user's own items set their feed apart already.
        let candidates = self
            .candidates
            .get()
            .filter(|_| !self.filters.allows_repeats());
        let mut near = Vec::new();
        for &item in candidates.into_iter().flatten() {
            let nearness = self.interests.neighbourhood.nearness(item);
            if nearness > 0.0 {
                // A positive float's bits order as it does.
                near.push((nearness.to_bits(), item));
            }
        }
        let mut near = BinaryHeap::from(near);
        std::iter::from_fn(move || near.pop().map(|(_, item)| item))
    }

    /// Whether the user has not met the item lately, and others have no more against it than for it.
    fn is_worth_a_try(&self, item: ItemOrd) -> bool {
        !self.is_repeat(item)
            && !self.interests.was_shown_lately(item)
            && self.popularity[Popularity::YEAR].score(item) >= 0.0
    }

    /// Whether the item is allowed, was put, and has had few signals.
    fn is_new(&self, item: ItemOrd) -> bool {
        let context = self.filters.context;
        let items = &context.state.items;
        // An item that a signal made has had its chance; one that was put may have had none.
        let was_put =
            || items.created(item).is_some() || items.get_metadata(item, context.guard).is_some();
        let popularity = self.popularity[Popularity::YEAR].score(item);
        popularity < ESTABLISHED && was_put() && self.filters.screen_and_test(item)
    }
}
