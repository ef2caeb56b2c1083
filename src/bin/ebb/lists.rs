//! `history` and `followers`: the lists that are not ranked.

use crate::table::{Table, left};
use crate::{args, fields, output, page, session};
use anyhow::Result;
use ebbdb::{Event, Filter, History, Id};
use serde_json::{Value, json};

pub(crate) fn history(args: &args::History) -> Result<()> {
    let db = session::open(&args.db)?;
    let listing = &args.listing;
    let mut query = History::of(&args.user)
        .limit(listing.limit)
        .fields(&args.fields);
    for kind in &args.kind {
        query = query.kind(kind);
    }
    if let Some(filter) = &args.filter {
        query = query.filter(Filter::parse(filter)?);
    }
    if let Some(cursor) = &listing.cursor {
        query = query.cursor(cursor);
    }
    let page = db.history(query)?;

    if listing.json {
        let as_json = |event| event_json(event, &args.fields);
        let events: Value = page.items.iter().map(as_json).collect();
        return Ok(output::json(&page::with_status(
            json!({"events": events}),
            &page,
        ))?);
    }
    let headings = ["time", "kind", "item", "title"].map(left).into_iter();
    let mut table = Table::new(headings.chain(page::field_headings(&args.fields)));
    for event in &page.items {
        let title = event.title().unwrap_or("").to_owned();
        let cells = [
            event.time.to_string(),
            event.kind.clone(),
            event.item.to_string(),
            title,
        ];
        table.row(
            cells
                .into_iter()
                .chain(fields::cells(&args.fields, &event.fields)),
        );
    }
    page::print_results(&table, &page)?;
    page::note_status(&page);
    Ok(())
}

fn event_json(event: &Event, field_names: &[String]) -> Value {
    let mut value = json!({
        "item": event.item.as_str(),
        "kind": event.kind,
        "time": event.time.to_string(),
        "weight": event.weight,
        "title": event.title(),
    });
    if !field_names.is_empty() {
        value["fields"] = fields::json_object(&event.fields);
    }
    value
}

pub(crate) fn followers(args: &args::Followers) -> Result<()> {
    let db = session::open(&args.db)?;
    let listing = &args.listing;
    let page = db.followers(&args.creator, listing.limit, listing.cursor.as_deref())?;

    if listing.json {
        let ids: Value = page.items.iter().map(Id::as_str).collect();
        return Ok(output::json(&page::with_status(
            json!({"followers": ids}),
            &page,
        ))?);
    }
    let mut table = Table::new([left("follower")]);
    for follower in &page.items {
        table.row([follower.as_str()]);
    }
    page::print_results(&table, &page)?;
    page::note_status(&page);
    Ok(())
}
