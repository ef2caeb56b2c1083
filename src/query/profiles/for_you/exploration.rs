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
    /// Items that were put lately and have had few signals, in an order of this user's own.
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

        let mut items: Vec<ItemOrd> = recently_added
            .filter(|&item| self.is_worth_exploring(item))
            .collect();
        items.sort_unstable_by_key(|&item| mix(salt ^ u64::from(item.get())));
        (!items.is_empty()).then_some(Exploration {
            items,
            share,
            phase,
        })
    }

    fn is_worth_exploring(&self, item: ItemOrd) -> bool {
        let context = self.filters.context;
        let items = &context.state.items;
        // An item that a signal made has had its chance; one that was put may have had none.
        let was_put =
            || items.created(item).is_some() || items.get_metadata(item, context.guard).is_some();
        let popularity = self.popularity[Popularity::YEAR].score(item);
        (0.0..ESTABLISHED).contains(&popularity) && was_put() && self.filters.screen_and_test(item)
    }
}
