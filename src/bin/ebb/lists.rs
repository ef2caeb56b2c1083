//! `history` and `followers`: the lists that are not ranked.

use crate::table::{Table, left};
use crate::{args, fields, json, output, page, session};
use anyhow::Result;
use ebbdb::{Filter, History};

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
        return Ok(output::json(&json::HistoryPage::new(&page, &args.fields))?);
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

pub(crate) fn followers(args: &args::Followers) -> Result<()> {
    let db = session::open(&args.db)?;
    let listing = &args.listing;
    let page = db.followers(&args.creator, listing.limit, listing.cursor.as_deref())?;

    if listing.json {
        return Ok(output::json(&json::FollowerPage::new(&page))?);
    }
    let mut table = Table::new([left("follower")]);
    for follower in &page.items {
        table.row([follower.as_str()]);
    }
    page::print_results(&table, &page)?;
    page::note_status(&page);
    Ok(())
}
