//! Printing the highlights of a search's hits.

use crate::output;
use ebbdb::{Highlight, Hit};
use std::io;

/// The text on one line, with what matches in bold, or between brackets where there is no bold.
fn marked(highlight: &Highlight) -> String {
    let text = &highlight.text;
    let mut line = String::from(if highlight.start > 0 { "…" } else { "" });
    let mut end = 0;
    for range in &highlight.ranges {
        line += &output::printable(&text[end..range.start]);
        let found = output::printable(&text[range.clone()]);
        line += &if output::has_bold() {
            output::bold(&found)
        } else {
            format!("[{found}]")
        };
        end = range.end;
    }
    line += &output::printable(&text[end..]);
    line + if highlight.has_more { "…" } else { "" }
}

/// Prints those of each hit under its rank. They are too long for a table.
pub(crate) fn print(hits: &[Hit]) -> io::Result<()> {
    for (rank, hit) in (1..)
        .zip(hits)
        .filter(|(_, hit)| !hit.highlights.is_empty())
    {
        output::line(format_args!(
            "\n{rank}. {}",
            output::printable(hit.id.as_str())
        ))?;
        for highlight in &hit.highlights {
            let field = output::printable(&highlight.field);
            output::line(format_args!("   {field}: {}", marked(highlight)))?;
        }
    }
    Ok(())
}
