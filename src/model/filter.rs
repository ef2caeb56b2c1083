//! Building filters. A filter is kept as its text form, which is also how it is stored.

use super::{Result, Value, Window, format_duration, syntax};
use std::fmt::{self, Write};
use std::time::Duration;

/// How tightly a filter's outermost operator binds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
enum Binding {
    Or,
    And,
    Single,
}

/// A condition on items, or for a cohort, on users.
///
/// Values given to the builder are always data, whatever characters they hold. Names are checked
/// against the schema when the filter is used.
///
/// ```
/// # use ebbdb::Filter;
/// let built = Filter::field("tags")
///     .is("jazz")
///     .and(Filter::field("year").at_least(1990));
/// let parsed = Filter::parse(r#"tags = "jazz" and year >= 1990"#)?;
/// assert_eq!(built.to_string(), parsed.to_string());
/// # Ok::<(), ebbdb::Error>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Filter {
    text: String,
    binding: Binding,
}

impl Filter {
    /// Takes the text form, and checks its quotes and parentheses. The rest is checked against the
    /// schema when the filter is used.
    pub fn parse(text: &str) -> Result<Self> {
        syntax::check_balance(text)?;
        Ok(Self {
            text: text.to_owned(),
            binding: Binding::Or,
        })
    }

    /// A field or attribute, or one of `id`, `creator`, `tags`, `created_at` and `publish_at`.
    pub fn field(name: &str) -> Operand {
        Operand(syntax::spell_name(name))
    }

    /// The number of signals of a kind in a window.
    pub fn count(kind: &str, window: Window) -> Operand {
        Operand(format!("count({}, {window})", syntax::spell_name(kind)))
    }

    /// The decayed score of a kind.
    pub fn decayed(kind: &str, half_life: Duration) -> Operand {
        Operand(format!(
            "decayed({}, {})",
            syntax::spell_name(kind),
            format_duration(half_life)
        ))
    }

    /// Items created less than `age` before the query's time.
    pub fn newer_than(age: Duration) -> Self {
        Self::single(format!("age < {}", format_duration(age)))
    }

    /// Items created at least `age` before the query's time.
    pub fn older_than(age: Duration) -> Self {
        Self::single(format!("age >= {}", format_duration(age)))
    }

    /// Both conditions.
    #[must_use]
    pub fn and(self, other: Self) -> Self {
        self.join("and", other, Binding::And)
    }

    /// Either condition.
    #[must_use]
    pub fn or(self, other: Self) -> Self {
        self.join("or", other, Binding::Or)
    }

    pub(crate) fn as_str(&self) -> &str {
        &self.text
    }

    pub(super) fn single(text: String) -> Self {
        Self {
            text,
            binding: Binding::Single,
        }
    }

    /// The text as an operand of an operator with this `binding`, in parentheses if it needs them.
    fn into_operand(self, binding: Binding) -> String {
        if self.binding < binding {
            format!("({})", self.text)
        } else {
            self.text
        }
    }

    fn join(self, word: &str, other: Self, binding: Binding) -> Self {
        Self {
            text: self.into_operand(binding) + " " + word + " " + &other.into_operand(binding),
            binding,
        }
    }
}

impl std::ops::Not for Filter {
    type Output = Self;

    fn not(self) -> Self {
        Self::single(format!("not {}", self.into_operand(Binding::Single)))
    }
}

impl std::str::FromStr for Filter {
    type Err = super::Error;

    fn from_str(text: &str) -> Result<Self> {
        Self::parse(text)
    }
}

impl fmt::Display for Filter {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.text)
    }
}

/// The left side of a comparison. An item with no value for it fails the comparison.
#[derive(Clone, Debug)]
pub struct Operand(String);

impl Operand {
    /// It equals `value`. For a keyword list, one of its keywords does.
    pub fn is(self, value: impl Into<Value>) -> Filter {
        match value.into() {
            Value::Keywords(words) => self.one_of(words),
            value => self.compare("=", &value),
        }
    }

    /// It equals one of `values`.
    pub fn one_of(self, values: impl IntoIterator<Item = impl Into<Value>>) -> Filter {
        let literals = values.into_iter().map(|value| literal(&value.into()));
        // An empty list of keywords adds nothing.
        let values: Vec<String> = literals.filter(|text| !text.is_empty()).collect();
        Filter::single(format!("{} in [{}]", self.0, values.join(", ")))
    }

    /// It is less than `value`.
    pub fn below(self, value: impl Into<Value>) -> Filter {
        self.compare("<", &value.into())
    }

    /// It is no more than `value`.
    pub fn at_most(self, value: impl Into<Value>) -> Filter {
        self.compare("<=", &value.into())
    }

    /// It is more than `value`.
    pub fn above(self, value: impl Into<Value>) -> Filter {
        self.compare(">", &value.into())
    }

    /// It is no less than `value`.
    pub fn at_least(self, value: impl Into<Value>) -> Filter {
        self.compare(">=", &value.into())
    }

    /// It has a value.
    pub fn exists(self) -> Filter {
        Filter::single(format!("has({})", self.0))
    }

    fn compare(mut self, operator: &str, value: &Value) -> Filter {
        let _infallible = write!(self.0, " {operator} {}", literal(value));
        Filter::single(self.0)
    }
}

fn literal(value: &Value) -> String {
    match value {
        Value::Keyword(word) => syntax::quote(word, '"'),
        Value::Keywords(words) => {
            let quoted: Vec<String> = words.iter().map(|word| syntax::quote(word, '"')).collect();
            quoted.join(", ")
        }
        // The shortest spelling of a large float is another integer.
        Value::Number(number) if number.fract() == 0.0 => format!("{number:.0}"),
        Value::Number(number) => number.to_string(),
        Value::Integer(integer) => integer.to_string(),
        Value::Boolean(flag) => flag.to_string(),
        Value::Time(time) => format!("\"{time}\""),
    }
}
