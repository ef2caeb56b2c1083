//! Printing a page of results, as JSON or as tables.

use crate::output;
use crate::table::{Table, left, right};
use anyhow::Result;
use ebbdb::{Hit, Id, Page, Partial, Stage, Suggestion};
use serde_json::{Value, json};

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

/// Scripts match on these too.
fn stage_name(stage: Stage) -> &'static str {
    match stage {
        Stage::Candidates => "candidates",
        Stage::Facets => "facets",
        Stage::Scoring => "scoring",
        Stage::Diversity => "diversity",
        _ => "other",
    }
}

/// Prints one line of JSON for a page that was made for `user`.
pub(crate) fn print_json<T>(
    user: Option<&str>,
    page: &Page<T>,
    item_json: fn(&T) -> Value,
) -> Result<()> {
    let items: Vec<Value> = page.items.iter().map(item_json).collect();
    let mut value = json!({
        "user": user,
        "items": items,
        "cursor": page.cursor,
        "complete": page.is_complete(),
    });
    if !page.is_complete() {
        value["partial"] = page.partial.iter().map(|&reason| code(reason)).collect();
        value["finished"] = page.finished_stages().into_iter().map(stage_name).collect();
    }
    if let Some(plan) = &page.plan {
        value["plan"] = json!({"methods": plan.methods, "examined": plan.examined});
    }
    if !page.ignored.is_empty() {
        value["ignored"] = json!(page.ignored);
    }
    for facet in &page.facets {
        value["facets"][&facet.field] = Value::from_iter(facet.counts.iter().cloned());
    }
    let inexact = page.facets.iter().filter(|facet| !facet.is_exact);
    let inexact: Vec<&str> = inexact.map(|facet| facet.field.as_str()).collect();
    if !inexact.is_empty() {
        value["inexact_facets"] = json!(inexact);
    }
    Ok(output::json(&value)?)
}

pub(crate) fn hit_json(hit: &Hit) -> Value {
    let mut value = json!({"id": hit.id.as_str(), "score": hit.score, "title": hit.title()});
    if !hit.explanation.is_empty() {
        value["explain"] = hit
            .explanation
            .iter()
            .map(|term| json!({"name": term.name, "value": term.value, "weight": term.weight}))
            .collect();
    }
    if !hit.because.is_empty() {
        value["because"] = hit.because.iter().map(Id::as_str).collect();
    }
    if hit.is_exploration {
        value["exploration"] = json!(true);
    }
    value
}

fn type_of(suggestion: &Suggestion) -> &'static str {
    if suggestion.is_tag { "tag" } else { "title" }
}

pub(crate) fn suggestion_json(suggestion: &Suggestion) -> Value {
    json!({
        "id": suggestion.item.as_str(),
        "score": suggestion.score,
        "title": suggestion.text,
        "type": type_of(suggestion),
    })
}

/// The hits as a table, each followed by the terms of its score.
pub(crate) fn table(hits: &[Hit]) -> Table {
    let has_text = |hit: &Hit| hit.title().is_some() || !hit.explanation.is_empty();
    let last_heading = if hits.iter().any(has_text) {
        "title"
    } else {
        ""
    };
    let mut table = Table::new([right("#"), left("id"), right("score"), left(last_heading)]);
    for (at, hit) in hits.iter().enumerate() {
        let rank = (at + 1).to_string();
        let score = output::score(hit.score);
        table.row([&rank, hit.id.as_str(), &score, hit.title().unwrap_or("")]);
        if !hit.because.is_empty() {
            let causes: Vec<&str> = hit.because.iter().map(Id::as_str).collect();
            table.row(["", "", "", &format!("  because of {}", causes.join(", "))]);
        }
        for term in &hit.explanation {
            let label = match term.weight {
                // Most of the features of `for_you` say nothing about any one item.
                Some(_) if term.value == 0.0 => continue,
                Some(weight) => format!("  {} (weight {weight:.2})", term.name),
                // A formula may start with `0 -`.
                None if term.name == "0" => continue,
                None => format!("  {}", term.name),
            };
            table.row(["", "", &output::score(term.value), &label]);
        }
    }
    table
}

fn note_partial<T>(page: &Page<T>) {
    for reason in &page.partial {
        output::note(format_args!("Incomplete: {reason}."));
    }
}

/// Prints a page for a person to read. One of several pages has a `heading`, and no cursor.
pub(crate) fn print_hits(page: &Page, heading: Option<&str>) -> Result<()> {
    if let Some(heading) = heading {
        output::line(format_args!(
            "\n{}",
            output::bold(&output::printable(heading))
        ))?;
    }
    if page.items.is_empty() {
        output::note("Nothing found.");
    } else {
        table(&page.items).print()?;
    }
    for facet in &page.facets {
        let mut table = Table::new([left(output::printable(&facet.field)), right("matches")]);
        for (value, count) in &facet.counts {
            table.row([value, &output::count(*count)]);
        }
        output::line("")?;
        table.print()?;
        if facet.has_more {
            let shown = facet.counts.len();
            output::note(format_args!("Those are the {shown} commonest."));
        }
    }
    if let Some(plan) = &page.plan {
        output::note(format_args!("Plan: {plan}."));
    }
    note_partial(page);
    if heading.is_none()
        && let Some(cursor) = &page.cursor
    {
        output::note(format_args!("More: --cursor {cursor}"));
    }
    Ok(())
}

pub(crate) fn print_suggestions(page: &Page<Suggestion>) -> Result<()> {
    let mut table = Table::new([
        left("suggestion"),
        left("type"),
        right("score"),
        left("item"),
    ]);
    for found in &page.items {
        let score = output::score(found.score);
        table.row([&found.text, type_of(found), &score, found.item.as_str()]);
    }
    note_partial(page);
    Ok(table.print()?)
}
