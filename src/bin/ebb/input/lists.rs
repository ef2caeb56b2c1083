//! Lists in one cell: as JSON, Python or Postgres print them, or between separators.

use super::delimited::{Dialect, split_with};
use super::escapes::Escapes;
use super::json;

/// What stands between the values of a list that has no brackets.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Separator {
    Text(String),
    Space,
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
            _ => Self::Text(text.to_owned()),
        })
    }

    pub(super) fn split(&self, text: &str) -> Vec<String> {
        match self {
            Self::Text(separator) => without_blanks(text.split(separator)),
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

/// The values of a list whose brackets show where they end.
pub(super) fn bracketed(text: &str) -> Option<Vec<String>> {
    let inside = |open: char, close: char| text.strip_prefix(open)?.strip_suffix(close);
    if let Some(inner) = inside('[', ']') {
        // Java prints [rock, pop]. With no comma, the brackets may be the tag's own.
        let unquoted = || {
            (inner.contains(", ") && !inner.contains('|')).then(|| without_blanks(inner.split(',')))
        };
        return json::elements(text)
            .or_else(|| python_list(text))
            .or_else(unquoted);
    }
    if let Some(inner) = inside('{', '}') {
        let postgres = Dialect {
            escapes: Escapes::Backslash,
            ..Dialect::usual(",")
        };
        let values = split_with(inner, &postgres);
        let present = values.iter().filter(|value| *value != "NULL");
        return Some(without_blanks(
            present.map(|value| value.trim_matches('\'')),
        ));
    }
    // Stack Exchange writes <rust><async>.
    let inner = inside('<', '>').filter(|inner| !inner.contains([' ', '|', '/']))?;
    Some(without_blanks(inner.split("><")))
}

/// The strings of a list that JSON or Python has printed into a delimited file.
pub(super) fn of_strings(text: &str) -> Option<Vec<String>> {
    let first = text.strip_prefix('[')?.trim_start_matches(['[', ' ']);
    if !first.starts_with(['"', '\'']) && first != "]" {
        return None;
    }
    json::elements(text).or_else(|| python_list(text))
}

/// Python's lists differ from JSON's in their quotes and constants, and NumPy's lack commas.
fn python_list(text: &str) -> Option<Vec<String>> {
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
    json::elements(&json)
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
