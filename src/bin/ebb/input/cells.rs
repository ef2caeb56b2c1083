//! The text of one row's cells, before any of it is read as a value.

use std::ops::Range;

/// How a cell was written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Form {
    /// In a delimited file, where everything is text and a spreadsheet may have been at it.
    Cell,
    /// A JSON string.
    String,
    /// A JSON number or boolean.
    Literal,
    /// A JSON array.
    Array,
}

/// The cells of one row, in one buffer that every row reuses.
#[derive(Default)]
pub(super) struct Cells {
    text: String,
    spans: Vec<Option<(Range<usize>, Form)>>,
}

impl Cells {
    pub(super) fn clear(&mut self) {
        self.text.clear();
        self.spans.clear();
    }

    #[inline]
    pub(super) fn set(&mut self, column: usize, text: &str, form: Form) {
        self.spans.resize(self.spans.len().max(column + 1), None);
        self.spans[column] = Some((self.text.len()..self.text.len() + text.len(), form));
        self.text.push_str(text);
    }

    #[inline]
    pub(super) fn get(&self, column: usize) -> Option<(&str, Form)> {
        let (span, form) = self.spans.get(column)?.as_ref()?;
        Some((&self.text[span.clone()], *form))
    }

    /// The text of a cell, which is empty if the cell is.
    #[inline]
    pub(super) fn text(&self, column: usize) -> &str {
        self.get(column).map_or("", |(text, _)| text)
    }
}
