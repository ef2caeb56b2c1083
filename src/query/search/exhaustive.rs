//! A text search whose profile has no use for relevance, which is ranked as a feed of its matches.

use super::matches::Matches;
use crate::model::{ItemMask, Result};
use crate::query::evaluator::ScoreEvaluator;
use crate::query::facets::Counts;
use crate::query::filters::HardFilters;
use crate::query::page_builder::PageBuilder;
use crate::query::profiles::Scorer;
use crate::query::ranking::Ranking;
use crate::query::stream::{Among, Request};
use crate::query::{Page, Search};

/// Whether `scorer` can give the exact top of any set of matches.
pub(super) fn suits(scorer: &Scorer<'_, '_>, query: &Search) -> bool {
    query.vector.is_none()
        && match scorer {
            Scorer::Formula(evaluator, _) => !evaluator.reads_relevance(),
            Scorer::Decayed(..) | Scorer::Created => true,
            Scorer::Shuffle(_) | Scorer::ForYou(_) | Scorer::Blend(..) | Scorer::Related(_) => {
                false
            }
        }
}

pub(super) fn page<'a>(
    filters: &HardFilters<'a>,
    query: &Search,
    page_builder: PageBuilder<'_, 'a>,
    scorer: &Scorer<'_, 'a>,
    matches: &Matches<'_, 'a>,
) -> Result<Page> {
    // This order ignores relevance, so an item with one of the words could outrank an item with
    // them all. Every word is therefore required, unless no live item has them all. The query's
    // own filter plays no part in that test, since a filter must only take matches away.
    let live = HardFilters::allowing_live(filters.context);
    let classes = matches
        .text
        .narrow_to_every_word(filters.items, |item| live.allows(item))?;
    let mut counts = Counts::default();
    if query.options.wants_counts() {
        let mut items = ItemMask::empty(filters.items);
        for class in &classes {
            items.unite(class);
        }
        counts = matches.count(query, &items)?;
    }
    let created;
    let evaluator = match scorer {
        Scorer::Formula(evaluator, _) | Scorer::Decayed(evaluator, ..) => evaluator,
        Scorer::Created => {
            created = ScoreEvaluator::by_creation(filters.context)?;
            &created
        }
        Scorer::Shuffle(_) | Scorer::ForYou(_) | Scorer::Blend(..) | Scorer::Related(_) => {
            unreachable!("`suits` refuses these")
        }
    };
    // For the same reason, the items that need a guess come after all the others.
    let wanted = page_builder.wanted();
    let exclusions = page_builder.exclusions;
    let ranked = |items| {
        let request = Request::top(filters, evaluator, wanted).among(Among::Mask(items));
        request.without(exclusions).stream()
    };
    let ranking = Ranking {
        stream: &mut classes.iter().flat_map(ranked),
        last_copy: None,
        key_kind: scorer.key_kind(filters),
        key_of: &|item| scorer.key(filters, item, 0.0),
        explain: &|item| scorer.explain(filters, item, 0.0),
        causes: &|item| scorer.causes(item),
        exploration: None,
    };
    Ok(page_builder.page(ranking, counts))
}
