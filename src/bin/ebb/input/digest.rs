//! A hash of what a file's first rows are read as, which shows whether two readings differ.

use super::columns::TIME_FIELDS;
use super::row::Row;
use super::sheet::Sheet;
use anyhow::Result;
use indicatif::ProgressBar;
use xxhash_rust::xxh3::Xxh3;

const ROWS: u64 = 1000;

/// The value of one of a role's own fields, as text.
fn value_of(row: &Row<'_>, field: &str) -> Option<String> {
    match field {
        "tags" => Some(row.list(field).join("\n")),
        "weight" => row.number(field).ok()?.map(|number| number.to_string()),
        "kind" => row.kind().map(str::to_lowercase),
        "title" | "text" | "vector" => row.text(field).map(str::to_owned),
        _ if TIME_FIELDS.contains(&field) => row
            .time(field)
            .ok()?
            .map(|time| time.as_micros().to_string()),
        _ => row.id(field).ok()?.map(|id| id.to_string()),
    }
}

impl Sheet {
    pub(crate) fn digest(&self) -> Result<u64> {
        let kept = self
            .others()
            .filter(|other| self.role().keeps_others() && !other.is_ignored);
        let others: Vec<_> = kept
            .filter_map(|other| Some((other.column, other.field_type()?)))
            .collect();
        let mut hash = Xxh3::new();
        self.first_rows(ROWS, &ProgressBar::hidden(), |row| {
            let Ok(row) = row else {
                return Ok(());
            };
            for (field, _) in self.role().fields() {
                if let Some(value) = value_of(&row, field) {
                    hash.update(format!("{field}={value}\n").as_bytes());
                }
            }
            for &(column, field_type) in &others {
                hash.update(format!("{:?}", row.value(column, field_type).ok()).as_bytes());
            }
            Ok(())
        })?;
        Ok(hash.digest())
    }
}
