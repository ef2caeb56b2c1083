//! The text of one row's cells, before any of it is read as a value.

use super::nulls::Nulls;
use std::ops::Range;

/// How a cell was written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Form {
    /// In a delimited file, where everything is text and a spreadsheet may have been at it.
    Cell,
    /// In a delimited file, as `="0042"`, which keeps a spreadsheet from taking it for a number.
    Wrapped,
    /// A JSON string.
    String,
    /// A JSON number or boolean.
    Literal,
    /// A JSON array.
    Array,
    /// A word that stands for no value.
    Null,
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

    #[cfg(feature = "formats")]
    pub(super) fn bytes(&self) -> usize {
        self.text.len()
    }

    /// Marks the cells that are null.
    #[inline]
    pub(super) fn mark(&mut self, nulls: &Nulls, header: &[String]) {
        for (cell, column) in self.spans.iter_mut().zip(header) {
            if let Some((span, form)) = cell
                && nulls.include(&self.text[span.clone()], *form, column)
            {
                *form = Form::Null;
            }
        }
    }

    /// A cell that has a value.
    #[inline]
    pub(super) fn get(&self, column: usize) -> Option<(&str, Form)> {
        self.written(column).filter(|(_, form)| *form != Form::Null)
    }

    /// A cell that has a value, or a word for null.
    #[inline]
    pub(super) fn written(&self, column: usize) -> Option<(&str, Form)> {
        let (span, form) = self.spans.get(column)?.as_ref()?;
        Some((&self.text[span.clone()], *form))
    }

    /// The text of a cell, which is empty if the cell is.
    #[inline]
    pub(super) fn text(&self, column: usize) -> &str {
        self.get(column).map_or("", |(text, _)| text)
    }
}
