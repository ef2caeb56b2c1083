//! Finding the options that a query sets and its profile has no use for.
//!
//! They are not errors, since one query is often tried under several profiles. The page lists them.

use super::filters::HardFilters;
use super::profiles::Plan;
use super::request::{CommonOptions, RankOptions, TextOptions};
use super::{Retrieve, Search};
use crate::model::{Candidates, StoredProfile};

/// For each option that does not apply to every query, whether this query uses it.
struct Uses {
    window: bool,
    half_life: bool,
    cohort: bool,
    seed: bool,
    /// Whether it uses every one that was given.
    parameters: bool,
}

impl Uses {
    /// The options that a profile's order and the query's filter use.
    fn of(
        plan: &Plan<'_>,
        stored: Option<&StoredProfile>,
        options: &RankOptions,
        filters: &HardFilters<'_>,
    ) -> Self {
        let built_in = options.profile.as_deref().filter(|_| stored.is_none());
        let ranks_by_signals = match plan {
            Plan::Scored(score, _) => score.formula.reads_signals() || plan.is_personal(),
            Plan::Trending(_) | Plan::ForYou => true,
            Plan::Newest { .. } | Plan::Shuffle | Plan::Related => false,
        };
        let known = stored.map_or(&[][..], |stored| &stored.parameters);
        Self {
            window: matches!(built_in, Some("top" | "hot" | "best" | "controversial")),
            half_life: matches!(built_in, Some("trending" | "rising")),
            cohort: ranks_by_signals || filters.reads_signals(),
            seed: matches!(plan, Plan::Shuffle),
            parameters: options
                .parameters
                .iter()
                .all(|(name, _)| known.contains(name)),
        }
    }

    /// Notes that candidates are chosen by their decayed score.
    fn add_decayed_score(&mut self) {
        self.half_life = true;
        self.cohort = true;
    }

    fn unused(&self, common: &CommonOptions, options: &RankOptions) -> Vec<&'static str> {
        let mut unused = Vec::new();
        if options.window.is_some() && !self.window {
            unused.push("window");
        }
        if common.half_life.is_some() && !self.half_life {
            unused.push("half_life");
        }
        if common.cohort.is_some() && !self.cohort {
            unused.push("cohort");
        }
        if options.seed != 0 && !self.seed {
            unused.push("seed");
        }
        if !self.parameters {
            unused.push("param");
        }
        unused
    }
}

pub(super) fn in_feed(
    query: &Retrieve,
    plan: &Plan<'_>,
    stored: Option<&StoredProfile>,
    filters: &HardFilters<'_>,
) -> Vec<&'static str> {
    let mut uses = Uses::of(plan, stored, &query.options, filters);
    if matches!(plan, Plan::Scored(_, Candidates::Trending(_))) {
        uses.add_decayed_score();
    }
    let settings = &filters.context.layout.registry.settings;
    if matches!(plan, Plan::ForYou) && settings.exploration() > 0.0 {
        uses.seed = true;
    }
    let mut ignored = uses.unused(&query.common, &query.options);
    if query.items.is_some() && !matches!(plan, Plan::Related) {
        ignored.push("item");
    }
    if query.kind.is_some() && !matches!(plan, Plan::Related) {
        ignored.push("kind");
    }
    if query.allows_repeats && !(plan.is_personal() && filters.allows_repeats()) {
        ignored.push("allow_repeats");
    }
    if matches!(plan, Plan::Scored(score, _) if score.formula.reads_relevance()) {
        ignored.push("profile.relevance");
    }
    if query.group_by.is_some() {
        ignored.extend(in_groups(&query.options, stored));
    }
    ignored
}

/// The options that are about single items.
fn in_groups(
    options: &RankOptions,
    stored: Option<&StoredProfile>,
) -> impl Iterator<Item = &'static str> {
    let has_pins = stored.is_some_and(|stored| !stored.profile.pins.is_empty());
    named([
        ("max_per", !options.caps.is_empty()),
        ("creator_discount", options.creator_discount == Some(true)),
        ("mmr", options.mmr != 0.0),
        ("fields", !options.fields.is_empty()),
        ("profile.pins", has_pins),
    ])
}

/// How a search finds the matches that its profile then orders.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Matching {
    /// It takes them all.
    Exhaustive,
    /// It takes the most relevant, in rounds.
    ByRelevance,
}

pub(super) fn in_search(
    query: &Search,
    plan: &Plan<'_>,
    stored: Option<&StoredProfile>,
    matching: Matching,
    filters: &HardFilters<'_>,
) -> Vec<&'static str> {
    let mut uses = Uses::of(plan, stored, &query.options, filters);
    // Signals are part of the default order, and help to choose among a text's matches.
    if query.options.profile.is_none()
        || (matching == Matching::ByRelevance && query.text.is_some())
    {
        uses.add_decayed_score();
    }
    let mut ignored = uses.unused(&query.common, &query.options);
    if stored.is_some_and(|stored| !stored.profile.pins.is_empty()) {
        ignored.push("profile.pins");
    }
    if matches!(
        plan,
        Plan::Scored(_, Candidates::Newest(_) | Candidates::Trending(_))
    ) {
        ignored.push("profile.candidates");
    }
    if query.text.is_none() {
        ignored.extend(of_text(&query.text_options));
    }
    ignored
}

/// The options that are about a search's text.
fn of_text(options: &TextOptions) -> impl Iterator<Item = &'static str> {
    named([
        ("every_word", options.needs_every_word),
        ("typos", options.refuses_typos),
        ("highlight", options.snippet_bytes.is_some()),
    ])
}

/// The names of those options that are given.
fn named<const N: usize>(options: [(&'static str, bool); N]) -> impl Iterator<Item = &'static str> {
    let options = options.into_iter();
    options.filter_map(|(name, is_given)| is_given.then_some(name))
}
