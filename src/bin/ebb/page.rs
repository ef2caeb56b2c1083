//! Printing a page of results, as JSON or as tables.

use crate::args::{Ordering, Pages};
use crate::table::{Heading, Table, left, right};
use crate::{facets, fields, highlights, json, output};
use anyhow::Result;
use ebbdb::{Db, Hit, Id, Page, Suggestion};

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
    db: &'a Db,
}

impl<'a> Printer<'a> {
    pub(crate) fn new(pages: &Pages, ordering: &'a Ordering, db: &'a Db) -> Self {
        Self {
            json: pages.json,
            fields: &ordering.fields,
            db,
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
            Ok(output::json(&json::Page::new(
                page,
                user,
                self.fields,
                self.db,
            ))?)
        } else {
            self.print_tables(page, heading)
        }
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
        return Ok(output::json(&json::SuggestionPage::new(page, user))?);
    }
    let mut table = Table::new([
        left("suggestion"),
        left("type"),
        right("score"),
        left("item"),
    ]);
    for found in &page.items {
        let score = output::score(found.score);
        table.row([
            &found.text,
            json::suggestion_type(found),
            &score,
            found.item.as_str(),
        ]);
    }
    note_partial(page);
    Ok(table.print()?)
}
