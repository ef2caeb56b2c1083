//! The candidates of a custom profile that ranks only the newest items, or the most trending.

use super::Plan;
use crate::index::Grouping;
use crate::model::{Candidates, DAY, ItemOrd, Result};
use crate::query::evaluator::ScoreEvaluator;
use crate::query::filters::HardFilters;
use crate::query::stream::{Groups, Order, Request};
use crate::state::ColumnKey;

/// Those candidates, all of which are allowed. `None` for any other plan.
pub(in crate::query) fn shortlist(
    filters: &HardFilters<'_>,
    plan: &Plan<'_>,
) -> Result<Option<Vec<ItemOrd>>> {
    let context = filters.context;
    match *plan {
        Plan::Scored(_, Candidates::Newest(count)) => newest_first(filters, |order| {
            Some(first(Request::new(filters, order, count)))
        }),
        Plan::Scored(_, Candidates::Trending(count)) => {
            let column_key =
                ColumnKey::net_decayed(context.half_life.unwrap_or(DAY), context.scope);
            let keys = ScoreEvaluator::column(context, column_key)?;
            Ok(Some(first(Request::top(filters, &keys, count))))
        }
        _ => Ok(None),
    }
}

/// As many different items as the request wants.
fn first(request: Request<'_, '_>) -> Vec<ItemOrd> {
    let mut met = foldhash::HashSet::default();
    let items = request.stream().map(|ranked| ranked.item);
    items
        .filter(|&item| met.insert(item))
        .take(request.wanted)
        .collect()
}

/// Gives `read` the order from newest to oldest.
pub(in crate::query) fn newest_first<'a, T>(
    filters: &HardFilters<'a>,
    read: impl FnOnce(Order<'_, 'a>) -> T,
) -> Result<T> {
    let context = filters.context;
    let is_of_followed = filters.keeps_to_followed();
    // Under a filter, the tree skips what the timeline of all items would have to walk past.
    let is_filtered = filters.filter.is_some() || filters.is_confined();
    if context.sees_dormant || (is_filtered && !is_of_followed) {
        return Ok(read(Order::Score(&ScoreEvaluator::by_creation(context)?)));
    }
    let order = if is_of_followed {
        Order::Timeline(context.timeline(Grouping::ByCreator)?, Groups::Followed)
    } else {
        Order::Timeline(context.timeline(Grouping::Everyone)?, Groups::Everyone)
    };
    Ok(read(order))
}
