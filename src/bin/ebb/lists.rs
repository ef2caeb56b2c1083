//! `history` and `followers`: the lists that are not ranked.

use crate::table::{Table, left};
use crate::{args, fields, json, output, page, request, session};
use anyhow::Result;

pub(crate) fn history(args: &args::History) -> Result<()> {
    let db = session::open(&args.db)?;
    let page = db.history(request::history(&args.query)?)?;
    let names = &args.query.fields;

    if args.json {
        return Ok(output::json(&json::HistoryPage::new(&page, names))?);
    }
    let headings = ["time", "kind", "item", "title"].map(left).into_iter();
    let mut table = Table::new(headings.chain(page::field_headings(names)));
    for event in &page.items {
        let title = event.title().unwrap_or("").to_owned();
        let cells = [
            event.time.to_string(),
            event.kind.clone(),
            event.item.to_string(),
            title,
        ];
        table.row(cells.into_iter().chain(fields::cells(names, &event.fields)));
    }
    page::print_results(&table, &page)?;
    page::note_status(&page);
    Ok(())
}

pub(crate) fn followers(args: &args::Followers) -> Result<()> {
    let db = session::open(&args.db)?;
    let listing = &args.query.listing;
    let page = db.followers(
        &args.query.creator,
        listing.limit,
        listing.cursor.as_deref(),
    )?;

    if args.json {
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
