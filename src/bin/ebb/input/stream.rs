//! Reading events one JSON line at a time, with no view of the lines to come.

use super::cells::Cells;
use super::columns::Role;
use super::json;
use super::layout::Layout;
use super::row::Row;
use crate::output;

/// Makes rows of the lines of a stream.
pub(crate) struct LineParser {
    /// Whether a key that is no field has been pointed out. Only the first is, as a stream may be
    /// endless.
    has_warned: bool,
    /// The layout of the last line. Most lines have the same keys as the one before.
    layout: Layout,
    cells: Cells,
}

impl LineParser {
    pub(crate) fn new() -> Self {
        Self {
            has_warned: false,
            layout: Layout::new(Role::Events),
            cells: Cells::default(),
        }
    }

    pub(crate) fn parse(&mut self, text: &str) -> anyhow::Result<Row<'_>> {
        let mut keys = Vec::new();
        json::parse(text, &mut keys, &mut self.cells).map_err(anyhow::Error::msg)?;
        if keys != self.layout.header || self.layout.columns.is_empty() {
            self.layout.columns = Role::Events.assign(&keys, &[], &[]);
            self.layout.header = keys;
            self.warn_of_unused_keys();
        }
        Ok(Row {
            layout: &self.layout,
            cells: &self.cells,
            line: 0,
        })
    }

    fn warn_of_unused_keys(&mut self) {
        if self.has_warned {
            return;
        }
        let unused: Vec<&String> = self.layout.unassigned().map(|(_, key)| key).collect();
        if !unused.is_empty() {
            self.has_warned = true;
            output::note(format_args!("unused keys: {unused:?}"));
        }
    }
}
