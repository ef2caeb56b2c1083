//! The library's queries, made from the options that the commands and the server share.

use crate::args::{self, At, Mode, Usage};
use crate::facets;
use anyhow::{Result, bail};
use ebbdb::{Db, Filter, History, Item, Profile, Retrieve, Search, Suggest};
use std::cell::LazyCell;

/// What messages call a profile that is only a formula.
const FORMULA: &str = "the formula";

/// Something that a query is about, and the database lacks.
#[derive(Debug, thiserror::Error)]
#[error("there is no {what} {id:?}")]
pub(crate) struct Missing {
    pub(crate) what: &'static str,
    pub(crate) id: String,
}

pub(crate) fn existing_item(db: &Db, id: &str) -> Result<Item> {
    let missing = || Missing {
        what: "item",
        id: id.to_owned(),
    };
    Ok(db.item(id)?.ok_or_else(missing)?)
}

/// The library's queries share these methods and no trait, so a macro applies the options to any of
/// them.
macro_rules! with_audience {
    ($query:expr, $options:expr, $db:expr) => {{
        let options: &args::Audience = $options;
        let mut query = $query.limit(options.limit).exclude(&options.exclude);
        if options.at.is_some() {
            query = query.at(At::resolve(options.at, $db));
        }
        if let Some(user) = &options.user {
            query = query.user(user);
        }
        if let Some(half_life) = options.half_life {
            query = query.half_life(half_life.0);
        }
        if let Some(cohort) = &options.cohort {
            query = query.cohort(cohort);
        }
        if let Some(kind) = &options.with_signal {
            query = query.with_signal(kind);
        }
        if let Some(filter) = &options.filter {
            query = query.filter(Filter::parse(filter)?);
        }
        if options.unseen {
            query = query.unseen();
        }
        query
    }};
}

/// The same, for the options that feeds and searches share.
macro_rules! with_ordering {
    ($query:expr, $options:expr, $db:expr) => {{
        let options: &args::Ordering = $options;
        let mut query = $query
            .seed(options.seed)
            .mmr(options.mmr)
            .fields(&options.fields);
        if let Some(window) = options.window {
            query = query.window(window.0);
        }
        if let Some(most) = options.max_per_creator {
            query = query.max_per_creator(most);
        }
        for (field, most) in &options.max_per {
            query = query.max_per(field, *most);
        }
        if let Some(cursor) = &options.cursor {
            query = query.cursor(cursor);
        }
        if options.creator_discount {
            query = query.creator_discount(true);
        }
        if options.explain {
            query = query.explain();
        }
        for (name, value) in &options.param {
            query = query.param(name, *value);
        }
        if options.total {
            query = query.total();
        }
        for field in &options.facet {
            query = query.facet(field);
        }
        // Most queries have no ranges, and need no copy of the schema.
        let schema = LazyCell::new(|| $db.schema());
        for (field, starts) in &options.facet_ranges {
            let starts = facets::starts(field, starts, &schema)?;
            query = query.facet_ranges(field, starts);
        }
        for field in &options.facet_ignoring_own_filter {
            query = query.facet_ignoring_own_filter(field);
        }
        query
    }};
}

/// Refuses a query for nobody in particular, if it has options that need a user.
pub(crate) fn check_user(audience: &args::Audience, profile: Option<&str>) -> Result<(), Usage> {
    let needs_user =
        audience.unseen || audience.with_signal.is_some() || profile == Some("following");
    if needs_user && audience.user.is_none() {
        return Err(Usage::new(
            "--unseen, --with-signal and --profile following need --user",
        ));
    }
    Ok(())
}

/// The name of the profile that a feed ranks by.
pub(crate) fn profile_name(options: &args::Feed) -> &str {
    match &options.ordering.profile {
        Some(name) => name,
        None if options.ordering.formula.is_some() => FORMULA,
        None if options.item.is_empty() => "trending",
        None => "related",
    }
}

/// The profile that `--formula` makes, if it is given.
fn unsaved_profile(db: &Db, options: &args::Ordering) -> Result<Option<Profile>, Usage> {
    let Some(formula) = &options.formula else {
        return Ok(None);
    };
    let Some(name) = &options.profile else {
        return Ok(Some(Profile::new(FORMULA, formula)));
    };
    let mut saved = db.schema().profiles.into_iter();
    let Some(mut profile) = saved.find(|profile| profile.name == *name) else {
        return Err(Usage::new(format!(
            "{name:?} is no custom profile, so --formula cannot replace its score; give the \
             formula alone"
        )));
    };
    profile.score.clone_from(formula);
    Ok(Some(profile))
}

pub(crate) fn feed(db: &Db, options: &args::Feed) -> Result<Retrieve> {
    let profile = profile_name(options);
    if options.item.is_empty() == (profile == "related") {
        bail!(Usage::new("--profile related and --item go together"));
    }
    let query = match unsaved_profile(db, &options.ordering)? {
        Some(unsaved) => Retrieve::unsaved_profile(unsaved),
        None => Retrieve::profile(profile),
    };
    let mut query = with_ordering!(query, &options.ordering, db);
    if options.allow_repeats {
        query = query.allow_repeats();
    }
    for item in &options.item {
        existing_item(db, item)?;
    }
    if !options.item.is_empty() {
        query = query.items(&options.item);
    }
    if let Some(kind) = &options.kind {
        query = query.kind(kind);
    }
    if let Some(candidates) = &options.candidates {
        query = query.candidates(candidates);
    }
    Ok(with_audience!(query, &options.audience, db))
}

/// What a search looks for.
pub(crate) struct Sought<'t> {
    pub(crate) text: Option<&'t str>,
    pub(crate) vector: Option<Vec<f32>>,
}

impl Sought<'_> {
    /// Whether `mode` asks for both, and one is lacking.
    pub(crate) fn ignores(&self, mode: Option<Mode>) -> bool {
        mode == Some(Mode::Hybrid) && (self.text.is_none() || self.vector.is_none())
    }

    /// With no `mode`, a search uses whatever there is.
    fn in_mode(self, mode: Option<Mode>) -> Search {
        let text = self.text.filter(|_| mode != Some(Mode::Vector));
        let vector = self.vector.filter(|_| mode != Some(Mode::Text));
        match (text, vector) {
            (Some(text), Some(vector)) => Search::hybrid(text, vector),
            (None, Some(vector)) => Search::vector(vector),
            (text, None) => Search::text(text.unwrap_or("")),
        }
    }
}

pub(crate) fn search(db: &Db, options: &args::Matching, sought: Sought<'_>) -> Result<Search> {
    let query = sought.in_mode(options.mode).typos(!options.no_typos);
    let mut query = with_ordering!(query, &options.ordering, db);
    if let Some(unsaved) = unsaved_profile(db, &options.ordering)? {
        query = query.unsaved_profile(unsaved);
    } else if let Some(profile) = &options.ordering.profile {
        query = query.profile(profile);
    }
    if options.highlight {
        query = query.highlight();
    }
    if let Some(bytes) = options.snippet_bytes {
        query = query.snippet_bytes(bytes);
    }
    if options.every_word {
        query = query.every_word();
    }
    Ok(with_audience!(query, &options.audience, db))
}

pub(crate) fn suggest(db: &Db, options: &args::SuggestQuery) -> Result<Suggest> {
    let query = Suggest::prefix(&options.prefix).typos(!options.no_typos);
    Ok(with_audience!(query, &options.audience, db))
}

pub(crate) fn history(options: &args::HistoryQuery) -> Result<History> {
    let mut query = History::of(&options.user)
        .limit(options.listing.limit)
        .fields(&options.fields);
    for kind in &options.kind {
        query = query.kind(kind);
    }
    if let Some(filter) = &options.filter {
        query = query.filter(Filter::parse(filter)?);
    }
    if let Some(cursor) = &options.listing.cursor {
        query = query.cursor(cursor);
    }
    Ok(query)
}
