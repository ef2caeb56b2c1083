//! Lists in one cell: as JSON, Python or Postgres print them, or between separators.

use super::delimited::{Dialect, split_with};
use super::escapes::Escapes;
use super::json;

/// What stands between the values of a list that has no brackets.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Separator {
    Text(String),
    Space,
    /// Each list is in these brackets, with that between its values: `<a><b>`, or `[a, b]`.
    Enclosed(char, &'static str, char),
    /// Each cell is one value.
    None,
}

impl Default for Separator {
    fn default() -> Self {
        Self::Text("|".to_owned())
    }
}

impl Separator {
    /// Reads the argument of `--tag-separator`.
    pub(super) fn parse(text: &str) -> Result<Self, String> {
        Ok(match text {
            "" | "none" => Self::None,
            " " | "space" => Self::Space,
            "tab" | "\\t" => Self::Text("\t".to_owned()),
            "\\n" => Self::Text("\n".to_owned()),
            _ => Self::Text(text.to_owned()),
        })
    }

    pub(super) fn split(&self, text: &str) -> Vec<String> {
        match self {
            Self::Text(separator) if text.contains('\\') => {
                // WooCommerce puts a backslash before a separator that is part of a value.
                let hidden = text.replace(&format!("\\{separator}"), "\0");
                without_blanks(
                    hidden
                        .split(separator)
                        .map(|value| value.replace('\0', separator)),
                )
            }
            Self::Text(separator) => without_blanks(text.split(separator)),
            Self::Enclosed(open, between, close) => match inside(text, *open, *close) {
                Some(inner) => without_blanks(inner.split(between)),
                None => Self::default().split(text),
            },
            Self::Space => without_blanks(text.split_whitespace()),
            Self::None => without_blanks([text]),
        }
    }
}

fn without_blanks(words: impl IntoIterator<Item = impl AsRef<str>>) -> Vec<String> {
    let trimmed = words
        .into_iter()
        .map(|word| word.as_ref().trim().to_owned());
    trimmed.filter(|word| !word.is_empty()).collect()
}

/// The values of any list.
pub(super) fn read_list(text: &str, separator: &Separator) -> Vec<String> {
    bracketed(text).unwrap_or_else(|| separator.split(text))
}

pub(super) fn inside(text: &str, open: char, close: char) -> Option<&str> {
    text.strip_prefix(open)?.strip_suffix(close)
}

/// The values of a list whose brackets or quotes show where they end.
pub(super) fn bracketed(text: &str) -> Option<Vec<String>> {
    if inside(text, '[', ']').is_some() {
        return json::elements(text).or_else(|| json::elements(&python_to_json(text)?));
    }
    if let Some(inner) = inside(text, '{', '}') {
        return Some(keys(text).unwrap_or_else(|| postgres_array(inner)));
    }
    // R writes character(0) or c("a", "b"), and Python a tuple.
    if text == "character(0)" {
        return Some(Vec::new());
    }
    let in_parentheses = inside(text.trim_start_matches('c'), '(', ')');
    let quoted = in_parentheses.unwrap_or(text).trim_end_matches(',');
    let is_list =
        quoted.starts_with(['\'', '"']) && (in_parentheses.is_some() || quoted.contains("', '"));
    is_list.then(|| json::elements(&python_to_json(&format!("[{quoted}]"))?))?
}

/// The keys of an object such as `{'Action': 5}`.
fn keys(text: &str) -> Option<Vec<String>> {
    let object: serde_json::Map<String, serde_json::Value> =
        serde_json::from_str(&python_to_json(text)?).ok()?;
    Some(object.into_iter().map(|(key, _)| key).collect())
}

fn postgres_array(inner: &str) -> Vec<String> {
    let dialect = Dialect {
        escapes: Escapes::Backslash,
        ..Dialect::usual(",")
    };
    let values = split_with(inner, &dialect);
    let present = values.iter().filter(|value| *value != "NULL");
    without_blanks(present.map(|value| value.trim_matches('\'')))
}

/// The strings of a list that JSON or Python has printed into a delimited file.
pub(super) fn of_strings(text: &str) -> Option<Vec<String>> {
    let first = text.strip_prefix('[')?.trim_start_matches(['[', ' ']);
    if !first.starts_with(['"', '\'']) && first != "]" {
        return None;
    }
    bracketed(text)
}

/// Python's values differ from JSON's in their quotes and constants, and NumPy's lists lack commas.
fn python_to_json(text: &str) -> Option<String> {
    let mut json = String::with_capacity(text.len());
    let mut rest = text;
    while let Some(start) = rest.find(['\'', '"']) {
        let between = &rest[..start];
        let follows_string = rest.len() < text.len();
        if follows_string && between.trim().is_empty() {
            json.push(',');
        }
        json.push_str(&python_constants(between));
        let (string, after) = python_string(&rest[start..])?;
        json.push_str(&serde_json::Value::String(string).to_string());
        rest = after;
    }
    json.push_str(&python_constants(rest));
    Some(json)
}

fn python_constants(text: &str) -> String {
    let constants = [
        ("None", "null"),
        ("nan", "null"),
        ("True", "true"),
        ("False", "false"),
    ];
    let mut json = text.to_owned();
    for (python, replacement) in constants {
        json = json.replace(python, replacement);
    }
    json
}

/// The string that `text` starts with, in either kind of quotes, and what follows it.
fn python_string(text: &str) -> Option<(String, &str)> {
    let mut chars = text.chars();
    let quote = chars.next()?;
    let mut string = String::new();
    loop {
        match chars.next()? {
            '\\' => match chars.next()? {
                'n' => string.push('\n'),
                't' => string.push('\t'),
                'x' => {
                    let (digits, after) = chars.as_str().split_at_checked(2)?;
                    string.push(u8::from_str_radix(digits, 16).ok()?.into());
                    chars = after.chars();
                }
                itself @ ('\\' | '\'' | '"') => string.push(itself),
                other => string.extend(['\\', other]),
            },
            c if c == quote => return Some((string, chars.as_str())),
            c => string.push(c),
        }
    }
}
