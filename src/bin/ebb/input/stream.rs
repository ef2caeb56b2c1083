//! Reading JSON objects one at a time, with no view of those to come.

use super::cells::Cells;
use super::columns::Role;
use super::json;
use super::layout::{Conventions, Layout};
use super::row::{BadRow, Row};
use ebbdb::FieldType;

/// Makes rows of the lines of a stream, or the elements of a request.
pub(crate) struct ObjectParser {
    /// The layout of the last object. Most have the same keys as the one before.
    layout: Layout,
    /// Whether a number that would be a time in 1970 is refused, as it is in a file.
    doubts_1970: bool,
    cells: Cells,
}

impl ObjectParser {
    pub(crate) fn new(role: Role) -> Self {
        Self {
            layout: Layout::new(role),
            doubts_1970: true,
            cells: Cells::default(),
        }
    }

    /// The first release took any number in a stream for a Unix time.
    pub(crate) fn for_stream() -> Self {
        Self {
            doubts_1970: false,
            ..Self::new(Role::Events)
        }
    }

    /// `declared` has the schema's fields for this role.
    pub(crate) fn parse(
        &mut self,
        text: &str,
        declared: &[(String, FieldType)],
    ) -> Result<Row<'_>, BadRow> {
        let mut keys = Vec::new();
        json::parse(text, &mut keys, &mut self.cells)
            .map_err(|problem| BadRow::whole(0, problem))?;
        if keys != self.layout.header || self.layout.columns.is_empty() {
            let role = self.layout.role;
            let plain = own_columns(role, &keys).filter(|_| declared.is_empty());
            self.layout.columns = plain.unwrap_or_else(|| role.assign(&keys, &[], declared));
            if self.doubts_1970 {
                self.layout.conventions = vec![Conventions::default(); keys.len()];
            }
            self.layout.header = keys;
        }
        Ok(Row {
            layout: &self.layout,
            cells: &self.cells,
            line: 0,
        })
    }
}

/// The column of each field, if every key is a field's own name. Trying the other spellings would
/// take longer than recording a signal does.
fn own_columns(role: Role, keys: &[String]) -> Option<Vec<Option<usize>>> {
    let column_of = |name: &str| keys.iter().position(|key| key == name);
    let columns: Vec<Option<usize>> = role
        .fields()
        .iter()
        .map(|(name, _)| column_of(name))
        .collect();
    (columns.iter().flatten().count() == keys.len()).then_some(columns)
}

impl Row<'_> {
    /// The keys that are none of the role's fields.
    pub(crate) fn other_keys(&self) -> impl Iterator<Item = &str> {
        self.layout.unassigned().map(|(_, key)| key.as_str())
    }
}
