//! How the text index is to choose among its matches: by the filters, and by popularity.

use super::popularity::Popularity;
use crate::index::text::MatchSelector;
use crate::model::{ItemMask, Result};
use crate::query::filters::HardFilters;
use crate::state::Misleading;

/// A filter that keeps less than this share is applied to all items first, unless there are more
/// than the next number of items for each match.
const SELECTIVE: f64 = 0.25;
const ITEMS_PER_MATCH: u32 = 128;

pub(super) struct Selection<'s, 'a> {
    pub(super) filters: &'s HardFilters<'a>,
    pub(super) misleading: &'s Misleading,
    /// If given, only these items are wanted.
    pub(super) among: Option<&'s ItemMask>,
    /// About how many items match.
    pub(super) matches: u64,
}

impl Selection<'_, '_> {
    pub(super) fn run<T>(self, find: impl FnOnce(MatchSelector<'_>) -> Result<T>) -> Result<T> {
        let Self { filters, among, .. } = self;
        let context = filters.context;
        let popularity = Popularity::new(context)?;

        // Under a selective filter, few matches are kept, and so the bar that they must pass stays
        // low.
        let is_selective = among.is_none()
            && filters.filter_share() < SELECTIVE
            && self.matches > u64::from(filters.items / ITEMS_PER_MATCH);
        let within = is_selective.then(|| filters.mask().clone());
        find(MatchSelector {
            within: among.or(within.as_ref()),
            lift: &|matches, bar| {
                matches.retain(|it| filters.may_allow(it.item));
                context.trace.examine(matches.len());
                popularity.lift_above(matches, bar);
                for found in matches {
                    context.state.items.prefetch(found.item);
                }
            },
            most_lift: popularity.most_lift,
            wanted: &|item| !self.misleading.contains(item) && filters.test(item),
            out_of_time: &|| context.check_time(),
        })
    }
}
