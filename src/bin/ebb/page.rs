//! Printing a page of results, as JSON or as tables.

use crate::args::{Audience, Ordering};
use crate::table::{Heading, Table, left, right};
use crate::{facets, fields, highlights, output};
use anyhow::Result;
use ebbdb::{Facet, Hit, Id, Page, Partial, Schema, Stage, Suggestion};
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

/// Adds to `value` what any page has beside its results.
pub(crate) fn with_status<T>(mut value: Value, page: &Page<T>) -> Value {
    value["cursor"] = json!(page.cursor);
    value["complete"] = json!(page.is_complete());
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
    if let Some(total) = page.total {
        value["total"] = json!(total);
    }
    value
}

/// Puts the fields of some facets under `key`, if there are any.
fn list_facets(value: &mut Value, key: &str, page: &Page, is_listed: fn(&&Facet) -> bool) {
    let listed = page.facets.iter().filter(is_listed);
    let fields: Vec<&str> = listed.map(|facet| facet.field.as_str()).collect();
    if !fields.is_empty() {
        value[key] = json!(fields);
    }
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
    if !hit.highlights.is_empty() {
        value["highlights"] = hit.highlights.iter().map(highlights::json).collect();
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

fn suggestion_json(suggestion: &Suggestion) -> Value {
    json!({
        "id": suggestion.item.as_str(),
        "score": suggestion.score,
        "title": suggestion.text,
        "type": type_of(suggestion),
    })
}

/// The hits as a table with the fields of these `names`, each followed by the terms of its score.
pub(crate) fn table(hits: &[Hit], names: &[String]) -> Table {
    let has_text = |hit: &Hit| hit.title().is_some() || !hit.explanation.is_empty();
    let last_heading = if hits.iter().any(has_text) {
        "title"
    } else {
        ""
    };
    let headings = [right("#"), left("id"), right("score"), left(last_heading)];
    let mut table = Table::new(headings.into_iter().chain(field_headings(names)));
    for (at, hit) in hits.iter().enumerate() {
        let rank = (at + 1).to_string();
        let score = output::score(hit.score);
        let title = hit.title().unwrap_or("").to_owned();
        let cells = [rank, hit.id.to_string(), score, title].into_iter();
        table.row(cells.chain(fields::cells(names, &hit.fields)));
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

pub(crate) fn field_headings(names: &[String]) -> impl Iterator<Item = Heading> {
    names.iter().map(|name| left(output::printable(name)))
}

fn note_partial<T>(page: &Page<T>) {
    for reason in &page.partial {
        output::note(format_args!("Incomplete: {reason}."));
    }
}

/// Prints the `table` of a page's results, and their total.
pub(crate) fn print_results<T>(table: &Table, page: &Page<T>) -> Result<()> {
    if !page.items.is_empty() {
        table.print()?;
    } else if page.total.is_none() && page.facets.is_empty() {
        output::note("Nothing found.");
    }
    if let Some(total) = page.total {
        output::line(format_args!("{} in all", output::count(total)))?;
    }
    Ok(())
}

/// Says what a page lacks, and how to go on after it.
pub(crate) fn note_status<T>(page: &Page<T>) {
    note_partial(page);
    if let Some(cursor) = &page.cursor {
        output::note(format_args!("More: --cursor {cursor}"));
    }
}

/// How one command prints its pages of hits.
pub(crate) struct Printer<'a> {
    json: bool,
    /// The fields that were asked for.
    pub(crate) fields: &'a [String],
    schema: &'a Schema,
}

impl<'a> Printer<'a> {
    pub(crate) fn new(audience: &Audience, ordering: &'a Ordering, schema: &'a Schema) -> Self {
        Self {
            json: audience.json,
            fields: &ordering.fields,
            schema,
        }
    }

    /// Prints a page that was made for `user`. In a table, one of several pages has a `heading`, and
    /// no cursor.
    pub(crate) fn print(
        &self,
        page: &Page,
        user: Option<&str>,
        heading: Option<&str>,
    ) -> Result<()> {
        if self.json {
            Ok(output::json(&self.page_json(page, user))?)
        } else {
            self.print_tables(page, heading)
        }
    }

    fn page_json(&self, page: &Page, user: Option<&str>) -> Value {
        let mut items = Vec::with_capacity(page.items.len());
        for hit in &page.items {
            let mut item = hit_json(hit);
            if !self.fields.is_empty() {
                item["fields"] = fields::json_object(&hit.fields);
            }
            items.push(item);
        }
        let mut value = with_status(json!({"user": user, "items": items}), page);
        for facet in &page.facets {
            value["facets"][&facet.field] = facets::json(facet, self.schema);
        }
        list_facets(&mut value, "inexact_facets", page, |facet| !facet.is_exact);
        list_facets(&mut value, "truncated_facets", page, |facet| facet.has_more);
        value
    }

    fn print_tables(&self, page: &Page, heading: Option<&str>) -> Result<()> {
        if let Some(heading) = heading {
            output::line(format_args!(
                "\n{}",
                output::bold(&output::printable(heading))
            ))?;
        }
        print_results(&table(&page.items, self.fields), page)?;
        highlights::print(&page.items)?;
        for facet in &page.facets {
            facets::print(facet)?;
        }
        if let Some(plan) = &page.plan {
            output::note(format_args!("Plan: {plan}."));
        }
        match heading {
            Some(_) => note_partial(page),
            None => note_status(page),
        }
        Ok(())
    }
}

pub(crate) fn print_suggestions(
    page: &Page<Suggestion>,
    user: Option<&str>,
    as_json: bool,
) -> Result<()> {
    if as_json {
        let items: Value = page.items.iter().map(suggestion_json).collect();
        let value = with_status(json!({"user": user, "items": items}), page);
        return Ok(output::json(&value)?);
    }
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
