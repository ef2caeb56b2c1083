//! A search that is led by relevance. It fetches matches in rounds of growing size, and orders each
//! round by the profile.
//!
//! The rounds are the same whatever the page, so pages agree with each other. Only caps change them,
//! since a round leaves out the groups that are full when it starts.

use super::fusion::Scored;
use super::matches::{Matches, Round};
use crate::model::{Error, ItemMask, ItemOrd, Result, limits};
use crate::query::exclusions::Exclusions;
use crate::query::facets::Counts;
use crate::query::filters::HardFilters;
use crate::query::page::{Page, Partial, Stage};
use crate::query::page_builder::PageBuilder;
use crate::query::profiles::Scorer;
use crate::query::ranking::Ranking;
use crate::query::request::Search;
use crate::query::stream::{Ranked, Sorted};
use std::cell::RefCell;

/// Each round is this many times the size of the one before.
const GROWTH: usize = 4;
/// Rounds grow no further than this for as long as each of them fills a group.
const LARGEST_UNDER_CAPS: usize = 256;

fn first_round_size(query: &Search) -> usize {
    if query.options.profile.is_some() {
        // A named profile's order may have little to do with relevance.
        500
    } else if query.text.is_some() && query.vector.is_some() {
        128
    } else {
        64
    }
}

/// The matches of each round after the first. It ends early if time runs out or a round fails.
struct LaterRounds<'m, 's, 'a> {
    filters: &'m HardFilters<'a>,
    matches: &'m Matches<'s, 'a>,
    /// The size of the last round.
    size: usize,
    may_have_more: bool,
    failure: Option<Error>,
    exclusions: &'m Exclusions,
    /// The matches that are in none of the first `groups_removed` filled groups, once that is
    /// needed.
    open: Option<ItemMask>,
    groups_removed: usize,
}

impl LaterRounds<'_, '_, '_> {
    /// Takes out the groups that have been filled since the last round.
    fn remove_filled(&mut self) -> Result<()> {
        let filters = self.filters;
        let open = match &mut self.open {
            Some(open) => open,
            None => {
                let open = self.open.insert(self.matches.all()?);
                open.intersect(&filters.mask());
                open
            }
        };
        self.exclusions
            .remove_filled(filters, self.groups_removed, open);
        self.groups_removed = self.exclusions.filled_groups();
        Ok(())
    }

    /// Says whether the next round may be larger than the last.
    fn grow(&mut self) -> bool {
        let context = self.filters.context;
        if self.size > limits::CURSOR_DEPTH {
            context.note(Partial::DepthReached);
            return false;
        }
        let before = self.size;
        self.size = context.limit_for_load(before * GROWTH).max(before);
        self.size > before
    }

    fn next_round(&mut self) -> Result<Option<Scored>> {
        if !self.may_have_more || self.filters.context.check_time() {
            return Ok(None);
        }
        if self.exclusions.filled_groups() > self.groups_removed {
            self.remove_filled()?;
            if self.open.as_ref().is_some_and(ItemMask::is_empty) {
                return Ok(None);
            }
            if self.size < LARGEST_UNDER_CAPS {
                self.grow();
            }
        } else if !self.grow() {
            return Ok(None);
        }
        let round = self.matches.best(self.size, self.open.as_ref())?;
        self.may_have_more = round.may_have_more;
        Ok(Some(round.found))
    }
}

impl Iterator for LaterRounds<'_, '_, '_> {
    type Item = Scored;

    fn next(&mut self) -> Option<Scored> {
        self.next_round().unwrap_or_else(|error| {
            self.failure = Some(error);
            None
        })
    }
}

pub(super) fn page<'a>(
    filters: &HardFilters<'a>,
    query: &Search,
    page_builder: PageBuilder<'_, 'a>,
    scorer: &Scorer<'_, 'a>,
    matches: &Matches<'_, 'a>,
) -> Result<Page> {
    let context = filters.context;
    let size = context.limit_for_load(first_round_size(query));
    let Round {
        found: first,
        may_have_more,
    } = matches.best(size, None)?;
    let mut counts = Counts::default();
    if query.options.wants_counts() {
        counts = matches.count(query, &matches.all()?)?;
    }
    let mut later = LaterRounds {
        filters,
        matches,
        size,
        may_have_more,
        failure: None,
        exclusions: page_builder.exclusions,
        open: None,
        groups_removed: 0,
    };

    // A match keeps the relevance that it had in the first round that found it.
    let relevances = RefCell::new(foldhash::HashMap::default());
    let order_new_matches = |mut found: Scored| {
        let mut known = relevances.borrow_mut();
        found.retain(|(item, _)| !known.contains_key(item));
        known.extend(found.iter().copied());
        let ranked = found.into_iter().map(|(item, relevance)| Ranked {
            item,
            key: scorer.key(filters, item, relevance),
        });
        Sorted::new(filters, ranked)
    };
    let relevance_of = |item: ItemOrd| relevances.borrow().get(&item).copied().unwrap_or(0.0);

    context.begin(Stage::Scoring);
    let ranking = Ranking {
        stream: &mut std::iter::once(first)
            .chain(&mut later)
            .flat_map(order_new_matches),
        last_copy: None,
        key_kind: scorer.key_kind(filters),
        key_of: &|item| scorer.key(filters, item, relevance_of(item)),
        explain: &|item| scorer.explain(filters, item, relevance_of(item)),
        causes: &|item| scorer.causes(item),
        exploration: None,
    };
    let page = page_builder.page(ranking, counts);
    match later.failure {
        Some(error) => Err(error),
        None => Ok(page),
    }
}
