//! The items that get places in a feed whatever their scores.

use super::ForYou;
use crate::model::{ItemOrd, Ordinal, Random, mix};
use crate::query::ranking::Exploration;
use crate::state::Serial;
use crate::state::personal::Popularity;

/// Exploration draws from this many of the items added last.
const RECENTLY_ADDED: u64 = 256;
/// An item is new until its score at the longest half-life reaches this.
const ESTABLISHED: f64 = 5.0;

impl ForYou<'_, '_> {
    /// New items, in an order of this user's own, and discoveries.
    pub(in crate::query) fn exploration(&self, seed: u64) -> Option<Exploration> {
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

        let mut new_items: Vec<ItemOrd> = recently_added
            .filter(|&item| self.is_new(item) && self.is_worth_a_try(item))
            .collect();
        new_items.sort_unstable_by_key(|&item| mix(salt ^ u64::from(item.get())));
        Some(Exploration {
            new_items,
            discoveries: self.discoveries(),
            share,
            phase,
        })
    }

    /// The candidates that are near the user's own items, with the nearest last. The score favours
    /// what is popular, so by that alone most users would be shown the same few items.
    fn discoveries(&self) -> Vec<ItemOrd> {
        // With repeats, each user's own items set their feed apart already.
        if self.filters.allows_repeats() {
            return Vec::new();
        }
        let mut near = Vec::new();
        for &item in self.candidates.get().into_iter().flatten() {
            let nearness = self.interests.neighbourhood.nearness(item);
            if nearness > 0.0 && self.is_worth_a_try(item) {
                near.push((nearness.to_bits(), item));
            }
        }
        // A positive float's bits order as it does.
        near.sort_unstable();
        near.into_iter().map(|(_, item)| item).collect()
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
