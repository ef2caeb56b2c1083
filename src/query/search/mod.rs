//! Answering `search`: finding the matches, and choosing how to order them.

#[cfg_attr(not(feature = "text"), path = "no_text.rs")]
mod by_text;
mod default_score;
mod exhaustive;
mod fusion;
#[cfg(feature = "text")]
mod highlights;
mod matches;
#[cfg(feature = "text")]
mod popularity;
mod rounds;
#[cfg(feature = "text")]
mod selection;

#[cfg(feature = "text")]
pub(super) use by_text::TextMatches;
pub(super) use default_score::HALF_LIFE;

use super::context::{QueryContext, QueryRunner};
use super::cursor::Fingerprint;
use super::exclusions::Exclusions;
use super::filters::{FilterRules, HardFilters};
use super::ignored::{self, Matching};
use super::page::Page;
use super::page_builder::PageBuilder;
use super::profiles::{Plan, Scorer, compile_unsaved};
use super::request::Search;
use crate::model::{Candidates, Result, limits};
use default_score::default_score;
use matches::Matches;
use std::borrow::Cow;

impl QueryRunner<'_> {
    pub(crate) fn search(self, query: &Search) -> Result<Page> {
        self.run(&query.common, |context| search(context, query))
    }
}

fn search(context: &QueryContext<'_>, query: &Search) -> Result<Page> {
    let unsaved = compile_unsaved(context, &query.options)?;
    let (plan, stored) = match &query.options.profile {
        Some(name) => Plan::of(context, name, unsaved.as_ref(), &query.options)?,
        None => {
            let score = default_score(context.half_life.unwrap_or(HALF_LIFE));
            (Plan::Scored(Cow::Owned(score), Candidates::All), None)
        }
    };
    let rules = FilterRules {
        followed_only: plan.is_of_followed(),
        filter: stored.and_then(|stored| stored.filter.as_ref()),
        ..FilterRules::default()
    };
    let filters = &HardFilters::new(context, &query.common, rules)?;
    let definition = stored.map(|stored| &stored.profile);
    let fingerprint = fingerprint(context, query);
    let exclusions = Exclusions::default();
    let page_builder = PageBuilder::new(
        filters,
        &exclusions,
        &query.options,
        definition,
        fingerprint,
    )?
    .without_pins();
    let scorer = Scorer::new(filters, &plan, query.options.seed, None)?;
    let matches = &Matches::new(filters, query)?;
    let highlighter = query.text_options.snippet_bytes.map(|bytes| {
        move |item| {
            matches
                .text
                .highlights(context, item, bytes.min(limits::SNIPPET_BYTES))
        }
    });
    let page_builder = page_builder.with_highlights(highlighter.as_ref().map(|it| it as _));

    let matching = if exhaustive::suits(&scorer, query) {
        Matching::Exhaustive
    } else {
        Matching::ByRelevance
    };
    context
        .ignored
        .set(ignored::in_search(query, &plan, stored, matching, filters));
    match matching {
        Matching::Exhaustive => exhaustive::page(filters, query, page_builder, &scorer, matches),
        Matching::ByRelevance => rounds::page(filters, query, page_builder, &scorer, matches),
    }
}

/// What ties a cursor to this search.
fn fingerprint(context: &QueryContext<'_>, query: &Search) -> u32 {
    let mut fingerprint = Fingerprint::new(context.database, &query.common, &query.options);
    fingerprint.add(query.text.as_deref().unwrap_or_default().as_bytes());
    let components = query.vector.as_deref().unwrap_or_default().iter();
    let bytes: Vec<[u8; 4]> = components
        .map(|component| component.to_le_bytes())
        .collect();
    fingerprint.add(bytes.as_flattened());
    // The usual options add nothing, so that the first release's cursors stay good.
    if query.text_options.needs_every_word {
        fingerprint.add(b"every_word");
    }
    if query.text_options.refuses_typos {
        fingerprint.add(b"typos");
    }
    fingerprint.finish()
}
