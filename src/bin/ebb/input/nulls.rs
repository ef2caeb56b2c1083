//! The words that exports write where there is no value.

use super::cells::Form;

/// In a delimited file, these are null in any column.
const ALWAYS: [&str; 15] = [
    "\\N",
    "NULL",
    "null",
    "(null)",
    "<null>",
    "[NULL]",
    "N/A",
    "n/a",
    "#N/A",
    "NaN",
    "nan",
    "NaT",
    "<NA>",
    "undefined",
    "(not set)",
];
/// These are also null as a user, a creator, a kind or a list. They may be a title or a keyword.
const SOMETIMES: [&str; 6] = ["NA", "None", "none", "nil", "Null", "-"];
/// In any case, these are null where a number, a time or a flag is due.
const NO_QUANTITIES: [&str; 10] = [
    "n/a", "na", "#n/a", "nan", "nat", "null", "none", "nil", "\\n", "-",
];
/// The longest of all those.
const LONGEST: usize = 9;

/// Which words are null.
#[derive(Clone, Debug, Default)]
pub(super) enum Nulls {
    #[default]
    Usual,
    /// These alone, in JSON too.
    Given(Vec<String>),
}

impl Nulls {
    pub(super) fn new(given: &[String]) -> Self {
        match given {
            [] => Self::Usual,
            words => Self::Given(words.to_vec()),
        }
    }

    /// Whether a cell is null in whatever column it is. JSON has its own null, so its strings are
    /// text.
    #[inline]
    pub(super) fn include(&self, text: &str, form: Form) -> bool {
        match self {
            Self::Usual => form == Form::Cell && is_usual(text),
            Self::Given(words) => !text.is_empty() && words.iter().any(|word| word == text),
        }
    }

    /// Whether a cell is null where it would name someone or something.
    #[inline]
    pub(super) fn include_as_name(&self, text: &str, form: Form) -> bool {
        matches!(self, Self::Usual) && form == Form::Cell && SOMETIMES.contains(&text)
    }
}

#[inline]
pub(super) fn is_usual(text: &str) -> bool {
    let may_be = text.len() <= LONGEST && !text.starts_with(|c: char| c.is_ascii_digit());
    may_be && ALWAYS.contains(&text)
}

/// Whether `text` stands for a missing number, time or flag.
pub(super) fn is_no_quantity(text: &str) -> bool {
    let is_listed = || {
        NO_QUANTITIES
            .iter()
            .any(|null| null.eq_ignore_ascii_case(text))
    };
    text.is_empty() || is_listed() || is_usual(text)
}
