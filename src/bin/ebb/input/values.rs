//! Single values that are read the same way in a file and on the command line.

use super::{json, numbers};

/// A JSON array, a list as Python or Postgres prints one, or words between bars.
pub(super) fn read_list(text: &str) -> Vec<String> {
    if let Some(elements) = json::elements(text) {
        return elements;
    }
    let python = || text.strip_prefix("['")?.strip_suffix("']");
    let postgres = || text.strip_prefix('{')?.strip_suffix('}');
    match python().or_else(postgres) {
        Some(inner) => {
            let words = inner.split(',').map(str::trim);
            without_blanks(words.map(|word| word.trim_matches(['\'', '"'])))
        }
        None => without_blanks(text.split('|').map(str::trim)),
    }
}

fn without_blanks<'t>(words: impl Iterator<Item = &'t str>) -> Vec<String> {
    words
        .filter(|word| !word.is_empty())
        .map(str::to_owned)
        .collect()
}

/// In a field that is known to be boolean, 0 and 1 will do too.
pub(super) fn read_boolean(text: &str) -> Result<bool, String> {
    match text {
        "0" => Ok(false),
        "1" => Ok(true),
        _ => numbers::boolean(text).ok_or_else(|| format!("{text:?} is not true or false")),
    }
}

/// Numbers in any brackets or none, with any of the usual separators.
pub(super) fn read_vector(text: &str) -> Result<Vec<f32>, String> {
    let inner = text.trim_matches(['[', ']', '{', '}', '(', ')']);
    let parts = inner.split([',', ';', '|', ' ', '\n', '\r', '\t']);
    let component = |part: &str| {
        part.parse()
            .map_err(|_| format!("{part:?} in the vector is not a number"))
    };
    parts
        .filter(|part| !part.is_empty())
        .map(component)
        .collect()
}
