//! `retrieve`, `groups`, `search` and `suggest`.

use crate::args::{self, At, Mode};
use crate::input::{Reading, Role, Sheet, Source};
use crate::page::{self, Printer};
use crate::{aging, facets, output, session};
use anyhow::{Context, Result, bail};
use ebbdb::{Db, Filter, Page, Retrieve, Schema, Search, Suggest, Suggestion};

/// How many users' feeds are asked for at once.
const USERS_AT_ONCE: usize = 256;

/// The library's queries share these methods and no trait, so a macro applies the options to any of
/// them.
macro_rules! with_audience {
    ($query:expr, $options:expr, $user:expr, $db:expr) => {{
        let options: &args::Audience = $options;
        let mut query = $query
            .limit(options.limit)
            .at(At::resolve(options.at, $db))
            .exclude(&options.exclude);
        if let Some(user) = $user {
            query = query.user(user);
        }
        if let Some(half_life) = options.half_life {
            query = query.half_life(half_life);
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
    ($query:expr, $options:expr, $schema:expr) => {{
        let options: &args::Ordering = $options;
        let mut query = $query
            .seed(options.seed)
            .mmr(options.mmr)
            .fields(&options.fields);
        if let Some(window) = options.window {
            query = query.window(window);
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
        for (field, starts) in &options.facet_ranges {
            query = query.facet_ranges(field, facets::starts(field, starts, $schema)?);
        }
        for field in &options.facet_ignoring_own_filter {
            query = query.facet_ignoring_own_filter(field);
        }
        query
    }};
}

/// Who each result is for.
fn users(audience: &args::Audience, ordering: &args::Ordering) -> Result<Vec<Option<String>>> {
    let Some(path) = &ordering.users_from else {
        return Ok(vec![audience.user.clone()]);
    };
    let text = Source::open(path, None)?.text()?;
    let ids = text
        .split(['\r', '\n'])
        .map(str::trim)
        .filter(|id| !id.is_empty());
    Ok(ids.map(|id| Some(id.to_owned())).collect())
}

/// Refuses options that cannot work.
fn check_options(
    profile: &str,
    audience: &args::Audience,
    ordering: &args::Ordering,
    db: &Db,
) -> Result<()> {
    let needs_user = audience.unseen || audience.with_signal.is_some() || profile == "following";
    if needs_user && audience.user.is_none() && ordering.users_from.is_none() {
        bail!(args::Usage::new(
            "--unseen, --with-signal and --profile following need --user"
        ));
    }
    At::warn_if_early(audience.at, db);
    Ok(())
}

/// Points out the options that had no effect on `page`. Each is said once, however many pages there
/// are.
fn note_ignored(page: &Page, profile: &str, ordering: &args::Ordering) {
    for &option in &page.ignored {
        output::note_once(match option {
            "window" => {
                format!(
                    "--window has no effect on {profile}: it is for --profile top, hot, best and \
                     controversial."
                )
            }
            "param" => {
                let given: Vec<&str> = ordering.param.iter().map(|(name, _)| &**name).collect();
                format!(
                    "--param has no effect for a name that {profile} lacks: check {}.",
                    given.join(", ")
                )
            }
            "max_per" => "--max-per and --max-per-creator have no effect on groups.".to_owned(),
            "creator_discount" | "mmr" | "fields" => {
                format!("--{} has no effect on groups.", option.replace('_', "-"))
            }
            "every_word" | "highlight" => format!(
                "--{} has no effect on a search with no text.",
                option.replace('_', "-")
            ),
            "typos" => "--no-typos has no effect on a search with no text.".to_owned(),
            "profile.pins" => {
                format!("The pins of {profile} have no effect in a search, or on groups.")
            }
            "profile.candidates" => {
                format!(
                    "The candidates of {profile} have no effect in a search, which ranks its \
                     matches."
                )
            }
            "profile.relevance" => {
                format!(
                    "The relevance in {profile} has no effect outside a search: it counts as 0."
                )
            }
            other => format!("--{} has no effect on {profile}.", other.replace('_', "-")),
        });
    }
}

pub(crate) fn retrieve(args: &args::Retrieve) -> Result<()> {
    print_feeds(&session::open(&args.db)?, &args.feed, None)
}

pub(crate) fn groups(args: &args::Groups) -> Result<()> {
    print_feeds(&session::open(&args.db)?, &args.feed, Some(&args.field))
}

/// Prints a feed for each user: of items, or of the values of the field to `group_by`.
fn print_feeds(db: &Db, args: &args::Feed, group_by: Option<&str>) -> Result<()> {
    let schema = db.schema();
    let default_profile = if args.item.is_empty() {
        "trending"
    } else {
        "related"
    };
    let profile = args.ordering.profile.as_deref().unwrap_or(default_profile);
    if args.item.is_empty() == (profile == "related") {
        bail!(args::Usage::new("--profile related and --item go together"));
    }
    let mut base = with_ordering!(Retrieve::profile(profile), &args.ordering, &schema);
    let mut printer = Printer::new(&args.audience, &args.ordering, db);
    if let Some(field) = group_by {
        base = base.group_by(field);
        printer.fields = &[];
    }
    if args.allow_repeats {
        base = base.allow_repeats();
    }
    for item in &args.item {
        db.item(item)?
            .with_context(|| format!("there is no item {item:?}"))?;
    }
    if !args.item.is_empty() {
        base = base.items(&args.item);
    }
    if let Some(kind) = &args.kind {
        base = base.kind(kind);
    }
    if let Some(candidates) = &args.candidates {
        base = base.candidates(candidates);
    }
    // Personal feeds draw on the vector index, and after a crash, on what replay has still to
    // teach.
    if is_learned(profile, &schema) {
        db.flush()?;
    }
    check_options(profile, &args.audience, &args.ordering, db)?;

    for users in users(&args.audience, &args.ordering)?.chunks(USERS_AT_ONCE) {
        let mut queries = Vec::with_capacity(users.len());
        for user in users {
            queries.push(with_audience!(base.clone(), &args.audience, user, db));
        }
        for (user, page) in users.iter().zip(db.retrieve_batch(queries)) {
            let page = page?;
            let user = user.as_deref();
            note_ignored(&page, profile, &args.ordering);
            let heading = args.ordering.users_from.as_ref().and(user);
            printer.print(&page, user, heading)?;
            aging::note_if_decayed(db, args.audience.at, scores(&page), |latest| {
                let query = with_audience!(base.clone(), &args.audience, user, db);
                Ok(scores(&db.retrieve(query.at(latest))?))
            });
        }
    }
    Ok(())
}

/// Whether a profile ranks by what has been learned.
fn is_learned(profile: &str, schema: &Schema) -> bool {
    let mut custom = schema.profiles.iter();
    matches!(profile, "for_you" | "related")
        || custom.any(|custom| custom.name == profile && custom.score.contains("for_you"))
}

fn scores(page: &Page) -> Vec<f64> {
    page.items.iter().map(|hit| hit.score).collect()
}

pub(crate) fn search(args: &args::Search) -> Result<()> {
    let db = session::open(&args.db)?;
    db.flush()?;
    check_options("search", &args.audience, &args.ordering, &db)?;
    let users = users(&args.audience, &args.ordering)?;
    let schema = db.schema();
    let Some(path) = &args.queries_from else {
        return search_for_each(&db, &schema, args, &users, args.text.as_deref(), None);
    };

    let source = Source::open(path, None)?;
    let sheet = Sheet::open(source, Role::Queries, &Reading::default(), &schema)?;
    sheet.each_row(&indicatif::ProgressBar::hidden(), |row| {
        let row = row.map_err(|bad| sheet.blame(&bad))?;
        let vector = row.vector("vector").map_err(|bad| sheet.blame(&bad))?;
        search_for_each(&db, &schema, args, &users, row.text("text"), vector)
            .with_context(|| sheet.place(row.line()))
    })
}

/// Runs one search for each of `users`.
fn search_for_each(
    db: &Db,
    schema: &Schema,
    args: &args::Search,
    users: &[Option<String>],
    text: Option<&str>,
    vector: Option<Vec<f32>>,
) -> Result<()> {
    let printer = Printer::new(&args.audience, &args.ordering, db);
    let base = search_in_mode(args.mode, text, vector)?.typos(!args.no_typos);
    let mut base = with_ordering!(base, &args.ordering, schema);
    if let Some(profile) = &args.ordering.profile {
        base = base.profile(profile);
    }
    if args.highlight {
        base = base.highlight();
    }
    if let Some(bytes) = args.snippet_bytes {
        base = base.snippet_bytes(bytes);
    }
    if args.every_word {
        base = base.every_word();
    }
    for user in users {
        let page = db.search(with_audience!(base.clone(), &args.audience, user, db))?;
        note_ignored(
            &page,
            args.ordering.profile.as_deref().unwrap_or("a search"),
            &args.ordering,
        );
        let user = user.as_deref();
        let heading = if args.queries_from.is_some() {
            Some(text.unwrap_or("(vector)"))
        } else {
            args.ordering.users_from.as_ref().and(user)
        };
        printer.print(&page, user, heading)?;
        if args.ordering.profile.is_some() {
            aging::note_if_decayed(db, args.audience.at, scores(&page), |latest| {
                let query = with_audience!(base.clone(), &args.audience, user, db);
                Ok(scores(&db.search(query.at(latest))?))
            });
        }
        if page.items.is_empty() && text.is_some_and(has_exclusion) {
            let note = "A minus before a word excludes it, and needs some other word to find. In double quotes, it is plain text.";
            output::note_once(note.to_owned());
        }
    }
    Ok(())
}

fn has_exclusion(text: &str) -> bool {
    let mut rests = text
        .split_whitespace()
        .filter_map(|it| it.strip_prefix('-'));
    rests.any(|rest| rest.starts_with(char::is_alphabetic))
}

/// With no `mode`, a search uses whatever the query has.
fn search_in_mode(
    mode: Option<Mode>,
    text: Option<&str>,
    vector: Option<Vec<f32>>,
) -> Result<Search> {
    if mode == Some(Mode::Hybrid) && (text.is_none() || vector.is_none()) {
        let note = "--mode hybrid has no effect on a query that lacks a text or a vector.";
        output::note_once(note.to_owned());
    }
    let text = text.filter(|_| mode != Some(Mode::Vector));
    let vector = vector.filter(|_| mode != Some(Mode::Text));
    Ok(match (text, vector) {
        (Some(text), Some(vector)) => Search::hybrid(text, vector),
        (None, Some(vector)) => Search::vector(vector),
        (_, None) if mode == Some(Mode::Vector) => {
            bail!("--mode vector needs a query with a vector; give one in --queries-from")
        }
        (text, None) => Search::text(text.unwrap_or("")),
    })
}

pub(crate) fn suggest(args: &args::Suggest) -> Result<()> {
    let db = session::open(&args.db)?;
    db.flush()?;
    let audience = &args.audience;
    let base = Suggest::prefix(&args.prefix).typos(!args.no_typos);
    let query = with_audience!(base, audience, &audience.user, &db);
    let page = db.suggest(query.clone())?;
    page::print_suggestions(&page, audience.user.as_deref(), audience.json)?;
    let scores = |page: Page<Suggestion>| {
        page.items
            .iter()
            .map(|found| found.score)
            .collect::<Vec<f64>>()
    };
    aging::note_if_decayed(&db, audience.at, scores(page), |latest| {
        db.suggest(query.at(latest)).map(scores)
    });
    Ok(())
}
