//! `retrieve`, `groups`, `search` and `suggest`.

use crate::args::{self, At, Mode};
use crate::input::{Reading, Role, Sheet, Source};
use crate::page::{self, Printer};
use crate::request::{self, Sought};
use crate::{aging, output, session};
use anyhow::{Context, Result, ensure};
use ebbdb::{Db, Page, Suggestion};

/// How many users' feeds are asked for at once.
const USERS_AT_ONCE: usize = 256;

/// Who each result is for. `profile` is that of a feed.
fn users(
    audience: &args::Audience,
    pages: &args::Pages,
    profile: Option<&str>,
) -> Result<Vec<Option<String>>> {
    let Some(path) = &pages.users_from else {
        request::check_user(audience, profile)?;
        return Ok(vec![audience.user.clone()]);
    };
    let text = Source::open(path, None)?.text()?;
    let ids = text
        .split(['\r', '\n'])
        .map(str::trim)
        .filter(|id| !id.is_empty());
    Ok(ids.map(|id| Some(id.to_owned())).collect())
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
    print_feeds(&session::open(&args.db)?, &args.feed, &args.pages, None)
}

pub(crate) fn groups(args: &args::Groups) -> Result<()> {
    let db = session::open(&args.db)?;
    print_feeds(&db, &args.query.feed, &args.pages, Some(&args.query.field))
}

/// Prints a feed for each user: of items, or of the values of the field to `group_by`.
fn print_feeds(
    db: &Db,
    args: &args::Feed,
    pages: &args::Pages,
    group_by: Option<&str>,
) -> Result<()> {
    let profile = request::profile_name(args);
    let mut base = request::feed(db, args)?;
    let mut printer = Printer::new(pages, &args.ordering, db);
    if let Some(field) = group_by {
        base = base.group_by(field);
        printer.fields = &[];
    }
    // Personal feeds draw on the vector index, and after a crash, on what replay has still to
    // teach.
    if is_learned(profile, &args.ordering, db) {
        db.flush()?;
    }
    At::warn_if_early(args.audience.at, db);

    let query_for = |user: &Option<String>| match user {
        Some(user) => base.clone().user(user),
        None => base.clone(),
    };
    for users in users(&args.audience, pages, Some(profile))?.chunks(USERS_AT_ONCE) {
        for (user, page) in users
            .iter()
            .zip(db.retrieve_batch(users.iter().map(query_for)))
        {
            let page = page?;
            note_ignored(&page, profile, &args.ordering);
            let heading = pages.users_from.as_ref().and(user.as_deref());
            printer.print(&page, user.as_deref(), heading)?;
            aging::note_if_decayed(db, args.audience.at, scores(&page), |latest| {
                Ok(scores(&db.retrieve(query_for(user).at(latest))?))
            });
        }
    }
    Ok(())
}

/// Whether a feed ranks by what has been learned.
fn is_learned(profile: &str, ordering: &args::Ordering, db: &Db) -> bool {
    let mut profiles = db.schema().profiles.into_iter();
    let saved = profiles.find(|custom| custom.name == profile);
    let score = ordering
        .formula
        .clone()
        .or(saved.map(|custom| custom.score));
    matches!(profile, "for_you" | "related") || score.is_some_and(|it| it.contains("for_you"))
}

fn scores(page: &Page) -> Vec<f64> {
    page.items.iter().map(|hit| hit.score).collect()
}

pub(crate) fn search(args: &args::Search) -> Result<()> {
    let db = session::open(&args.db)?;
    db.flush()?;
    At::warn_if_early(args.matching.audience.at, &db);
    let users = users(&args.matching.audience, &args.pages, None)?;
    let Some(path) = &args.queries_from else {
        let text = args.text.as_deref();
        return search_for_each(&db, args, &users, Sought { text, vector: None });
    };

    let source = Source::open(path, None)?;
    let sheet = Sheet::open(source, Role::Queries, &Reading::default(), &db.schema())?;
    sheet.each_row(&indicatif::ProgressBar::hidden(), |row| {
        let row = row.map_err(|bad| sheet.blame(&bad))?;
        let text = row.text("text");
        let vector = row.vector("vector").map_err(|bad| sheet.blame(&bad))?;
        search_for_each(&db, args, &users, Sought { text, vector })
            .with_context(|| sheet.place(row.line()))
    })
}

/// Runs one search for each of `users`.
fn search_for_each(
    db: &Db,
    args: &args::Search,
    users: &[Option<String>],
    sought: Sought<'_>,
) -> Result<()> {
    let args::Matching {
        mode,
        ordering,
        audience,
        ..
    } = &args.matching;
    ensure!(
        *mode != Some(Mode::Vector) || sought.vector.is_some(),
        "--mode vector needs a query with a vector; give one in --queries-from"
    );
    if sought.ignores(*mode) {
        let note = "--mode hybrid has no effect on a query that lacks a text or a vector.";
        output::note_once(note.to_owned());
    }
    let text = sought.text;
    let printer = Printer::new(&args.pages, ordering, db);
    let base = request::search(db, &args.matching, sought)?;
    for user in users {
        let query = || match user {
            Some(user) => base.clone().user(user),
            None => base.clone(),
        };
        let page = db.search(query())?;
        note_ignored(
            &page,
            ordering.profile.as_deref().unwrap_or("a search"),
            ordering,
        );
        let user = user.as_deref();
        let heading = if args.queries_from.is_some() {
            Some(text.unwrap_or("(vector)"))
        } else {
            args.pages.users_from.as_ref().and(user)
        };
        printer.print(&page, user, heading)?;
        if ordering.profile.is_some() || ordering.formula.is_some() {
            aging::note_if_decayed(db, audience.at, scores(&page), |latest| {
                Ok(scores(&db.search(query().at(latest))?))
            });
        }
        if page.items.is_empty() && text.is_some_and(has_exclusion) {
            let note = "A minus before a word excludes it, and needs some other word to find. In \
                        double quotes, it is plain text.";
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

pub(crate) fn suggest(args: &args::Suggest) -> Result<()> {
    let db = session::open(&args.db)?;
    db.flush()?;
    let audience = &args.query.audience;
    let query = request::suggest(&db, &args.query)?;
    let page = db.suggest(query.clone())?;
    page::print_suggestions(&page, audience.user.as_deref(), args.json)?;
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
