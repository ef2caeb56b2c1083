//! Facets: reading the starts of their ranges, and printing their counts.

use crate::args::Usage;
use crate::table::{Table, left, right};
use crate::{fields, output};
use anyhow::Result;
use ebbdb::{Facet, Schema, Value};

/// Reads a list of the values of `field`, such as `0,10,50`.
pub(crate) fn starts(field: &str, list: &str, schema: &Schema) -> Result<Vec<Value>, Usage> {
    let parse = |start: &str| fields::parse(field, start.trim(), schema);
    list.split(',').map(parse).collect()
}

/// Each range with its start, the start of the next, and its count.
pub(crate) fn ranges(facet: &Facet) -> impl Iterator<Item = (&Value, Option<&Value>, u64)> {
    facet.ranges.iter().enumerate().map(|(at, (start, count))| {
        let end = facet.ranges.get(at + 1).map(|(next, _)| next);
        (start, end, *count)
    })
}

pub(crate) fn print(facet: &Facet) -> Result<()> {
    let mut heading = output::printable(&facet.field);
    if let (Some(least), Some(greatest)) = (&facet.least, &facet.greatest) {
        heading += &format!(", {} to {}", fields::text(least), fields::text(greatest));
    }
    let mut table = Table::new([left(heading), right("matches")]);
    for (value, count) in &facet.counts {
        table.row([value, &output::count(*count)]);
    }
    for (start, end, count) in ranges(facet) {
        let start = fields::text(start);
        let label = match end {
            Some(end) => format!("{start} to under {}", fields::text(end)),
            None => format!("from {start}"),
        };
        table.row([label, output::count(count)]);
    }
    output::line("")?;
    table.print()?;
    if facet.has_more {
        let shown = facet.counts.len();
        output::note(format_args!("Those are the {shown} commonest."));
    }
    Ok(())
}
