//! `retrieve`, `search` and `suggest`.

use crate::args::{self, At, Mode};
use crate::input::{Reading, Role, Sheet, Source};
use crate::output::{self, Table};
use crate::session;
use anyhow::{Context, Result, bail};
use ebbdb::{Db, Filter, Hit, Page, Partial, Retrieve, Search, Suggest};
use serde_json::{Value, json};

/// Users whose feeds are asked for at once.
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
        query = $user
            .into_iter()
            .fold(query, |query, user| query.user(user));
        query = options
            .half_life
            .into_iter()
            .fold(query, |query, half_life| query.half_life(half_life));
        query = options
            .cohort
            .iter()
            .fold(query, |query, cohort| query.cohort(cohort));
        query = options
            .filter
            .as_deref()
            .map(Filter::parse)
            .transpose()?
            .into_iter()
            .fold(query, |query, filter| query.filter(filter));
        if options.unseen {
            query.unseen()
        } else {
            query
        }
    }};
}

macro_rules! with_ordering {
    ($query:expr, $options:expr) => {{
        let options: &args::Ordering = $options;
        let mut query = $query.seed(options.seed).mmr(options.mmr);
        query = options
            .window
            .into_iter()
            .fold(query, |query, window| query.window(window));
        query = options
            .max_per_creator
            .into_iter()
            .fold(query, |query, most| query.max_per_creator(most));
        query = options
            .max_per
            .iter()
            .fold(query, |query, (field, most)| query.max_per(field, *most));
        query = options
            .cursor
            .iter()
            .fold(query, |query, cursor| query.cursor(cursor));
        query = if options.creator_discount {
            query.creator_discount(true)
        } else {
            query
        };
        if options.explain {
            query.explain()
        } else {
            query
        }
    }};
}

/// Who each result is for.
fn users(audience: &args::Audience, ordering: &args::Ordering) -> Result<Vec<Option<String>>> {
    let Some(path) = &ordering.users_from else {
        return Ok(vec![audience.user.clone()]);
    };
    let text = Source::open(path, None)?.text()?;
    Ok(text
        .split(['\r', '\n'])
        .map(str::trim)
        .filter(|id| !id.is_empty())
        .map(|id| Some(id.to_owned()))
        .collect())
}

/// Refuses options that cannot work.
fn check_options(
    profile: &str,
    audience: &args::Audience,
    ordering: &args::Ordering,
    db: &Db,
) -> Result<()> {
    if (audience.unseen || profile == "following")
        && audience.user.is_none()
        && ordering.users_from.is_none()
    {
        bail!(args::Usage::new(
            "--unseen and --profile following need --user"
        ));
    }
    At::warn_if_early(audience.at, db);
    Ok(())
}

/// Points out the options that had no effect on `page`. Each is said once, however many pages there
/// are.
fn note_ignored(page: &Page, profile: &str) {
    for &option in &page.ignored {
        output::note_once(match option {
            "window" => {
                format!(
                    "--window has no effect on {profile}: it is for --profile top, hot, best and \
                     controversial."
                )
            }
            "profile.pins" => format!("The pins of {profile} have no effect in a search."),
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
    let db = session::open(&args.db)?;
    let profile = args
        .ordering
        .profile
        .as_deref()
        .unwrap_or(if args.item.is_some() {
            "related"
        } else {
            "trending"
        });
    if args.item.is_some() != (profile == "related") {
        bail!(args::Usage::new("--profile related and --item go together"));
    } else if let Some(item) = &args.item {
        db.item(item)?
            .with_context(|| format!("there is no item {item:?}"))?;
    }
    // Personal feeds draw on the vector index, and after a crash, on what replay has still to
    // teach.
    if matches!(profile, "for_you" | "related") {
        db.flush()?;
    }
    check_options(profile, &args.audience, &args.ordering, &db)?;
    let mut base = with_ordering!(Retrieve::profile(profile), &args.ordering);
    base = args.item.iter().fold(base, Retrieve::item);
    base = args.candidates.iter().fold(base, Retrieve::candidates);
    for users in users(&args.audience, &args.ordering)?.chunks(USERS_AT_ONCE) {
        let queries = users
            .iter()
            .map(|user| {
                Ok(with_audience!(
                    base.clone(),
                    &args.audience,
                    user.as_ref(),
                    &db
                ))
            })
            .collect::<Result<Vec<_>>>()?;
        for (user, page) in users.iter().zip(db.retrieve_batch(queries)) {
            let page = page?;
            note_ignored(&page, profile);
            print_page(
                user.as_deref(),
                args.ordering.users_from.as_ref().and(user.as_deref()),
                &page,
                args.audience.json,
            )?;
            if profile == "trending"
                && !args.audience.json
                && args.audience.at.is_none()
                && page.items.first().is_some_and(|hit| hit.score.abs() < 1e-6)
                && db.latest_event_time().is_some()
            {
                output::note(
                    "These scores have decayed to nothing, though their order holds. Try --at \
                     latest.",
                );
            }
        }
    }
    Ok(())
}

pub(crate) fn search(args: &args::Search) -> Result<()> {
    let db = session::open(&args.db)?;
    db.flush()?;
    check_options("search", &args.audience, &args.ordering, &db)?;
    let users = users(&args.audience, &args.ordering)?;
    let ask = |text: Option<&str>, vector: Option<Vec<f32>>| -> Result<()> {
        if args.mode == Some(Mode::Hybrid) && (text.is_none() || vector.is_none()) {
            output::note_once(
                "--mode hybrid has no effect on a query that lacks a text or a vector.".to_owned(),
            );
        }
        let base = match (args.mode, text, vector) {
            (None | Some(Mode::Hybrid), Some(text), Some(vector)) => Search::hybrid(text, vector),
            (None | Some(Mode::Text | Mode::Hybrid), Some(text), _) => Search::text(text),
            (None | Some(Mode::Vector | Mode::Hybrid), _, Some(vector)) => Search::vector(vector),
            (Some(Mode::Vector), ..) => {
                bail!("--mode vector needs a query with a vector; give one in --queries-from")
            }
            _ => Search::text(""),
        };
        let base = args
            .ordering
            .profile
            .iter()
            .fold(with_ordering!(base, &args.ordering), |query, name| {
                query.profile(name)
            });
        let base = args
            .facet
            .iter()
            .fold(base, |query, field| query.facet(field));
        users.iter().try_for_each(|user| {
            let page = db.search(with_audience!(
                base.clone(),
                &args.audience,
                user.as_ref(),
                &db
            ))?;
            note_ignored(
                &page,
                args.ordering.profile.as_deref().unwrap_or("a search"),
            );
            let heading = args
                .queries_from
                .as_ref()
                .map(|_| text.unwrap_or("(vector)"))
                .or(args.ordering.users_from.as_ref().and(user.as_deref()));
            print_page(user.as_deref(), heading, &page, args.audience.json)
        })
    };
    let Some(path) = &args.queries_from else {
        return ask(args.text.as_deref(), None);
    };
    let sheet = Sheet::open(
        Source::open(path, None)?,
        Role::Queries,
        &Reading::default(),
        &[],
    )?;
    sheet.each_row(&indicatif::ProgressBar::hidden(), |row| {
        let row = row.map_err(|bad| sheet.blame(&bad))?;
        let place = |line: u64| format!("{} line {line}", sheet.name());
        ask(
            row.text("text"),
            row.vector("vector").map_err(|bad| sheet.blame(&bad))?,
        )
        .with_context(|| place(row.line()))
    })
}

pub(crate) fn suggest(args: &args::Suggest) -> Result<()> {
    let db = session::open(&args.db)?;
    db.flush()?;
    let page = db.suggest(with_audience!(
        Suggest::prefix(&args.prefix),
        &args.audience,
        args.audience.user.as_ref(),
        &db
    ))?;
    let sort = |is_tag: bool| if is_tag { "tag" } else { "title" };
    if args.audience.json {
        let items = page.items.iter().map(|found| json!({"id": found.item.as_str(), "score": found.score, "title": found.text, "type": sort(found.is_tag)}));
        return Ok(output::json(&page_json(
            args.audience.user.as_deref(),
            items.collect(),
            &page,
        ))?);
    }
    let mut table = Table::new(["suggestion", "type", ">score", "item"]);
    for found in &page.items {
        table.row([
            &found.text,
            sort(found.is_tag),
            &output::score(found.score),
            found.item.as_str(),
        ]);
    }
    for reason in &page.partial {
        output::note(format_args!("Incomplete: {reason}."));
    }
    Ok(table.print()?)
}

/// Scripts match on these, so they never change.
fn code(reason: Partial) -> &'static str {
    match reason {
        Partial::LimitClamped => "limit_clamped",
        Partial::DepthReached => "depth_reached",
        Partial::OutOfTime(_) => "out_of_time",
        Partial::Load => "load",
        Partial::Indexing => "indexing",
        Partial::Retention => "retention",
        _ => "other",
    }
}

fn page_json<T>(user: Option<&str>, items: Vec<Value>, page: &Page<T>) -> Value {
    let mut value = json!({"user": user, "items": items, "cursor": page.cursor, "complete": page.is_complete()});
    if !page.is_complete() {
        value["partial"] = page.partial.iter().map(|&reason| code(reason)).collect();
    }
    if !page.ignored.is_empty() {
        value["ignored"] = json!(page.ignored);
    }
    for facet in &page.facets {
        value["facets"][&facet.field] = facet
            .counts
            .iter()
            .map(|(value, count)| (value.clone(), json!(count)))
            .collect();
    }
    value
}

fn hit_json(hit: &Hit) -> Value {
    let mut value = json!({"id": hit.id.as_str(), "score": hit.score, "title": hit.title()});
    if !hit.explanation.is_empty() {
        value["explain"] = hit
            .explanation
            .iter()
            .map(|term| json!({"name": term.name, "value": term.value, "weight": term.weight}))
            .collect();
    }
    value
}

/// The hits as a table, each followed by the terms of its score.
pub(crate) fn table(hits: &[Hit]) -> Table {
    let mut table = Table::new([
        ">#",
        "id",
        ">score",
        if hits
            .iter()
            .any(|hit| hit.title().is_some() || !hit.explanation.is_empty())
        {
            "title"
        } else {
            ""
        },
    ]);
    for (rank, hit) in (1..).zip(hits) {
        table.row([
            &u32::to_string(&rank),
            hit.id.as_str(),
            &output::score(hit.score),
            hit.title().unwrap_or(""),
        ]);
        for term in hit
            .explanation
            .iter()
            .filter(|term| term.value != 0.0 || term.weight.is_none())
        {
            let weight = term
                .weight
                .map(|weight| format!(" (weight {weight:.2})"))
                .unwrap_or_default();
            table.row([
                "",
                "",
                &output::score(term.value),
                &format!("  {}{weight}", term.name),
            ]);
        }
    }
    table
}

fn print_page(user: Option<&str>, heading: Option<&str>, page: &Page, json: bool) -> Result<()> {
    if json {
        return Ok(output::json(&page_json(
            user,
            page.items.iter().map(hit_json).collect(),
            page,
        ))?);
    }
    heading.map_or(Ok(()), |heading| {
        output::line(format_args!(
            "\n{}",
            output::bold(&output::printable(heading))
        ))
    })?;
    if page.items.is_empty() {
        output::note("Nothing found.");
    } else {
        table(&page.items).print()?;
    }
    for facet in &page.facets {
        let mut table = Table::new([output::printable(&facet.field), ">matches".to_owned()]);
        for (value, count) in &facet.counts {
            table.row([value, &output::count(*count)]);
        }
        output::line("")?;
        table.print()?;
    }
    for reason in &page.partial {
        output::note(format_args!("Incomplete: {reason}."));
    }
    for cursor in page.cursor.iter().filter(|_| heading.is_none()) {
        output::note(format_args!("More: --cursor {cursor}"));
    }
    Ok(())
}

/// Whether `db` can search by text in this build.
pub(crate) fn can_search(db: &Db) -> bool {
    db.search(Search::text("")).is_ok()
}
