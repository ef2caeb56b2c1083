//! Pointing out the words that may or may not stand for no value.

use super::cells::Form;
use super::nulls;
use super::sheet::Sheet;
use super::survey::Look;
use crate::output::{self, quoted};

/// The fields in which a word such as `None` is null.
const NAMES: [&str; 4] = ["user", "creator", "kind", "tags"];

impl Sheet {
    pub(crate) fn remark_on_nulls(&self) {
        let layout = &self.layout;
        let names: Vec<usize> = NAMES
            .iter()
            .filter_map(|field| layout.column_of(field))
            .collect();
        for (column, survey) in self.surveys.iter().enumerate() {
            let Some((word, form)) = survey
                .doubtful_null
                .as_ref()
                .filter(|_| layout.nulls.has_usual)
            else {
                continue;
            };
            let is_name = names.contains(&column) && layout.columns[0] != Some(column);
            let is_used = layout.role.keeps_others() || layout.columns.contains(&Some(column));
            let is_text = is_used && matches!(survey.look(), Look::Text | Look::Empty);
            let is_na = word == "NA"
                && layout.conventions[column].is_na_null
                && !layout.columns.contains(&Some(column));
            let found = format!("{word:?} in column {:?}", layout.header[column]);
            let is_null = *form == Form::Null || (*form == Form::Cell && (is_name || is_na));
            if is_null && (is_name || is_text) {
                output::note_once(format!(
                    "{found} is read as no value; --null '' keeps such words"
                ));
            } else if *form == Form::String && is_name && nulls::is_usual(word) {
                let remedy = format!("if it stands for no value, use --null {}", quoted(word));
                output::warn_once(self.name(), format!("{found} is read as text; {remedy}"));
            }
        }
    }
}
