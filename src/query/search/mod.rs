//! Answering `search`: matches, in rounds of growing size, each ordered by the profile.

mod exhaustive;
mod facets;
mod matches;

use super::context::{QueryContext, QueryRunner};
use super::cursor::Fingerprint;
use super::filters::{FilterRules, HardFilters};
use super::ignored::{self, Matching};
use super::page_builder::{PageBuilder, Ranking};
use super::profiles::{Plan, Scorer};
use super::stream::{Ranked, Sorted};
use super::{Page, Search, Stage};
use crate::model::{
    Candidates, DAY, Formula, ItemOrd, KindSet, Measure, Micros, Result, Score, limits,
};
use matches::Matches;
use std::borrow::Cow;
use std::cell::{Cell, RefCell};

/// The most that signals can add to a match's relevance, or take from it, as a share.
const LIFT: f64 = 0.15;
/// The net score that earns half of that.
const HALF_LIFT: f64 = 3.0;
pub(super) const HALF_LIFE: Micros = DAY.times(30);
/// Matches in the first round: for one way of searching, for a hybrid, and for a named profile,
/// whose order may have little to do with relevance.
const FIRST_ROUND: [usize; 3] = [64, 128, 500];

/// What the default order multiplies relevance by, for a net decayed score.
#[cfg(feature = "text")]
fn lift(score: f64) -> f64 {
    1.0 + LIFT * score / (HALF_LIFT + score.abs())
}

/// relevance + relevance × 0.15 × s / (3 + |s|)
fn default_score(half_life: Micros) -> Score {
    let score = || Formula::Leaf(Measure::Decayed(KindSet::Net, half_life));
    let size = Formula::Abs(Box::new(score()));
    let saturated = Formula::Quotient(Box::new([
        score(),
        Formula::Sum(vec![(1.0, Formula::Constant(HALF_LIFT)), (1.0, size)]),
    ]));
    let formula = Formula::Sum(vec![
        (1.0, Formula::Relevance),
        (
            LIFT,
            Formula::Product(Box::new([Formula::Relevance, saturated])),
        ),
    ]);
    Score {
        formula,
        names: vec!["relevance".into(), "signals".into()],
    }
}

impl QueryRunner<'_> {
    pub(crate) fn search(self, query: &Search) -> Result<Page> {
        self.run(&query.common, |context| search(context, query))
    }
}

fn search(context: &QueryContext<'_>, query: &Search) -> Result<Page> {
    let (plan, stored) = match &query.options.profile {
        Some(name) => Plan::of(context, name, &query.options)?,
        None => (
            Plan::Scored(
                Cow::Owned(default_score(context.half_life.unwrap_or(HALF_LIFE))),
                Candidates::All,
            ),
            None,
        ),
    };
    let rules = FilterRules {
        followed_only: plan.is_of_followed(),
        filter: stored.and_then(|stored| stored.filter.as_ref()),
        ..FilterRules::default()
    };
    let filters = &HardFilters::new(context, &query.common, rules)?;
    let mut fingerprint = Fingerprint::new(context.database, &query.common, &query.options);
    fingerprint.add(query.text.as_deref().unwrap_or_default().as_bytes());
    fingerprint.add(
        &query
            .vector
            .iter()
            .flatten()
            .flat_map(|component| component.to_le_bytes())
            .collect::<Vec<u8>>(),
    );
    let page_builder = PageBuilder::new(
        filters,
        &query.options,
        stored.map(|stored| &stored.profile),
        fingerprint.finish(),
    )?
    .without_pins();
    let scorer = Scorer::new(filters, &plan, query.options.seed, None)?;

    let mut matches = Matches::new(filters, query)?;
    let matching = if exhaustive::suits(&scorer, query) {
        Matching::Exhaustive
    } else {
        Matching::ByRelevance
    };
    context
        .ignored
        .set(ignored::in_search(query, &plan, stored, matching, filters));
    if matching == Matching::Exhaustive {
        return exhaustive::page(filters, query, (page_builder, &scorer), matches);
    }
    matches.correct_rare_words()?;
    let round = if query.options.profile.is_some() {
        2
    } else {
        usize::from(query.text.is_some() && query.vector.is_some())
    };
    let mut size = context.limit_for_load(FIRST_ROUND[round]);
    let (first, mut more) = matches.best(size)?;
    let facets = facets::count(filters, &query.facets, &matches)?;

    // The rounds are the same whatever the page, so pages agree with each other.
    let relevance = RefCell::new(foldhash::HashMap::default());
    let failure = Cell::new(None);
    let order = |found: Vec<(ItemOrd, f64)>| {
        let mut known = relevance.borrow_mut();
        let fresh: Vec<(ItemOrd, f64)> = found
            .into_iter()
            .filter(|(item, _)| !known.contains_key(item))
            .collect();
        known.extend(fresh.iter().copied());
        Sorted::new(
            filters,
            fresh.into_iter().map(|(item, relevance)| Ranked {
                item,
                key: scorer.key(filters, item, relevance),
            }),
        )
    };
    let later = std::iter::from_fn(|| {
        if !more
            || size > limits::CURSOR_DEPTH
            || context.check_time()
            || context.limit_for_load(size * 4) <= size
        {
            return None;
        }
        size = context.limit_for_load(size * 4);
        let (found, further) = matches
            .best(size)
            .map_err(|error| failure.set(Some(error)))
            .ok()?;
        more = further;
        Some(found)
    });
    context.begin(Stage::Scoring);
    let relevance_of = |item: ItemOrd| relevance.borrow().get(&item).copied().unwrap_or(0.0);
    let ranking = Ranking {
        stream: &mut std::iter::once(first).chain(later).flat_map(order),
        scale: scorer.scale(filters),
        key_of: &|item| scorer.key(filters, item, relevance_of(item)),
        explain: &|item| scorer.explain(filters, item, relevance_of(item)),
        exploration: None,
    };
    let page = page_builder.page(ranking, facets);
    failure.take().map_or(Ok(page), Err)
}
