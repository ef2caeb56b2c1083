//! Facets: reading the starts of their ranges, and printing their counts.

use crate::args::Usage;
use crate::table::{Table, left, right};
use crate::{fields, output};
use anyhow::Result;
use ebbdb::{Facet, FieldType, Schema, Value};
use serde_json::{Value as Json, json};

/// Reads a list of the values of `field`, such as `0,10,50`.
pub(crate) fn starts(field: &str, list: &str, schema: &Schema) -> Result<Vec<Value>, Usage> {
    let parse = |start: &str| fields::parse(field, start.trim(), schema);
    list.split(',').map(parse).collect()
}

/// Each range with its start, the start of the next, and its count.
fn ranges(facet: &Facet) -> impl Iterator<Item = (&Value, Option<&Value>, u64)> {
    facet.ranges.iter().enumerate().map(|(at, (start, count))| {
        let end = facet.ranges.get(at + 1).map(|(next, _)| next);
        (start, end, *count)
    })
}

/// Its shape follows the field's type, and not whether any result has a value.
pub(crate) fn json(facet: &Facet, schema: &Schema) -> Json {
    let field_type = fields::type_of(&facet.field, schema);
    if !matches!(field_type, Some(FieldType::Number | FieldType::Time)) {
        return Json::from_iter(facet.counts.iter().cloned());
    }
    let range_json = |(start, end, count): (&Value, Option<&Value>, u64)| json!({"from": fields::json(start), "to": end.map(fields::json), "count": count});
    json!({
        "min": facet.least.as_ref().map(fields::json),
        "max": facet.greatest.as_ref().map(fields::json),
        "ranges": Json::from_iter(ranges(facet).map(range_json)),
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
