//! The words that exports write where there is no value.

use super::cells::Form;
use super::columns::squash;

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

/// A word from `--null`.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct NullWord {
    /// The column that it is for, or `None` for all.
    pub(crate) column: Option<String>,
    word: String,
}

impl NullWord {
    /// Reads `WORD` or `COLUMN=WORD`.
    pub(super) fn parse(text: &str) -> Result<Self, String> {
        let (column, word) = match text.split_once('=') {
            Some((column, word)) if !column.is_empty() => (Some(column.to_owned()), word),
            _ => (None, text),
        };
        let word = word.to_owned();
        Ok(Self { column, word })
    }
}

/// Which words are null.
#[derive(Clone, Debug)]
pub(super) struct Nulls {
    pub(super) has_usual: bool,
    /// These are null in JSON too.
    given: Vec<NullWord>,
}

impl Nulls {
    pub(super) const NONE: Self = Self {
        has_usual: false,
        given: Vec::new(),
    };

    /// An empty word turns off the usual ones.
    pub(super) fn new(given: &[NullWord]) -> Self {
        Self {
            has_usual: given.iter().all(|null| !null.word.is_empty()),
            given: given
                .iter()
                .filter(|null| !null.word.is_empty())
                .cloned()
                .collect(),
        }
    }

    /// Whether a cell is null, whatever its field. JSON has its own null, so its strings are text.
    #[inline]
    pub(super) fn include(&self, text: &str, form: Form, column: &str) -> bool {
        let is_given = |null: &NullWord| {
            null.word == text
                && null
                    .column
                    .as_ref()
                    .is_none_or(|name| squash(name) == squash(column))
        };
        (self.has_usual && form == Form::Cell && is_usual(text)) || self.given.iter().any(is_given)
    }

    /// Whether a cell is null where it would name someone or something.
    #[inline]
    pub(super) fn include_as_name(&self, text: &str, form: Form) -> bool {
        self.has_usual && form == Form::Cell && SOMETIMES.contains(&text)
    }
}

/// Whether `text` may be taken for null, though someone could mean it.
pub(super) fn is_doubtful(text: &str) -> bool {
    (is_usual(text) || SOMETIMES.contains(&text)) && !["\\N", "NULL"].contains(&text)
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
