//! Tables for the terminal.

use crate::output::{bold, printable};
use std::io::{self, Write};
use unicode_width::{UnicodeWidthChar, UnicodeWidthStr};

/// How many of the terminal's columns one cell may take.
const WIDEST_CELL: usize = 64;
const GAP: &str = "  ";

/// The title of a column, and the side that its cells keep to.
pub(crate) enum Heading {
    Left(String),
    Right(String),
}

pub(crate) fn left(title: impl Into<String>) -> Heading {
    Heading::Left(title.into())
}

pub(crate) fn right(title: impl Into<String>) -> Heading {
    Heading::Right(title.into())
}

impl Heading {
    fn title(&self) -> &str {
        match self {
            Self::Left(title) | Self::Right(title) => title,
        }
    }
}

/// Rows under a line of headings.
pub(crate) struct Table {
    headings: Vec<Heading>,
    rows: Vec<Vec<String>>,
}

impl Table {
    pub(crate) fn new(headings: impl IntoIterator<Item = Heading>) -> Self {
        Self {
            headings: headings.into_iter().collect(),
            rows: Vec::new(),
        }
    }

    /// Adds a row. Its cells may be users' text.
    pub(crate) fn row(&mut self, cells: impl IntoIterator<Item = impl AsRef<str>>) {
        let cells = cells
            .into_iter()
            .map(|cell| shorten(printable(cell.as_ref())));
        self.rows.push(cells.collect());
    }

    pub(crate) fn print(&self) -> io::Result<()> {
        let titles: Vec<String> = self
            .headings
            .iter()
            .map(|heading| heading.title().to_owned())
            .collect();
        let mut widths: Vec<usize> = titles.iter().map(|title| title.width()).collect();
        for row in &self.rows {
            for (width, cell) in widths.iter_mut().zip(row) {
                *width = cell.width().max(*width);
            }
        }

        let mut text = bold(&self.line(&titles, &widths)) + "\n";
        for row in &self.rows {
            text += &self.line(row, &widths);
            text.push('\n');
        }
        io::stdout().write_all(text.as_bytes())
    }

    fn line(&self, cells: &[String], widths: &[usize]) -> String {
        let mut padded = Vec::with_capacity(cells.len());
        for ((cell, width), heading) in cells.iter().zip(widths).zip(&self.headings) {
            let padding = " ".repeat(width - cell.width());
            padded.push(match heading {
                Heading::Left(_) => format!("{cell}{padding}"),
                Heading::Right(_) => format!("{padding}{cell}"),
            });
        }
        padded.join(GAP).trim_end().to_owned()
    }
}

/// Cuts text that is too wide for a cell, and ends it with an ellipsis.
fn shorten(text: String) -> String {
    if text.width() <= WIDEST_CELL {
        return text;
    }
    let mut short = String::new();
    let mut width = 0;
    for c in text.chars() {
        width += c.width().unwrap_or(0);
        if width >= WIDEST_CELL {
            break;
        }
        short.push(c);
    }
    short.push('…');
    short
}
