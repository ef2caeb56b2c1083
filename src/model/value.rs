//! Values of item fields and user attributes.

use super::number::{INTEGERS, as_written};
use super::{Error, Number, Result, Timestamp, limits};
use std::fmt;

/// The value of an item's field or a user's attribute.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Value {
    /// Text that is matched whole, with case.
    Keyword(String),
    /// Several keywords. A comparison holds if it holds for any of them.
    Keywords(Vec<String>),
    /// A finite number.
    Number(f64),
    /// True or false.
    Boolean(bool),
    /// An instant.
    Time(Timestamp),
    /// An integer from `i64::MIN` to `u64::MAX`, for a field of the type [`FieldType::Number`].
    ///
    /// Conversions and reads give this only for an integer that an `f64` cannot hold, such as
    /// 2⁶⁰ + 1. [`Value::as_integer`] reads either form. Filters compare it exactly, and scores
    /// round it.
    Integer(i128),
}

/// The type of a field, fixed when the field is declared or first used.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum FieldType {
    /// [`Value::Keyword`].
    Keyword,
    /// [`Value::Keywords`]. A single keyword is taken as a list of one.
    Keywords,
    /// [`Value::Number`] or [`Value::Integer`].
    Number,
    /// [`Value::Boolean`].
    Boolean,
    /// [`Value::Time`].
    Time,
}

impl FieldType {
    /// In the order of their stored codes.
    pub(crate) const ALL: [Self; 5] = [
        Self::Keyword,
        Self::Keywords,
        Self::Number,
        Self::Boolean,
        Self::Time,
    ];

    /// Whether its values are compared by size, and not only for equality.
    pub(crate) fn has_order(self) -> bool {
        matches!(self, Self::Number | Self::Time)
    }

    /// Whether a field of this type can take a value of the type `other`.
    pub(crate) fn holds(self, other: Self) -> bool {
        self == other || (self, other) == (Self::Keywords, Self::Keyword)
    }
}

impl fmt::Display for FieldType {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.pad(match self {
            Self::Keyword => "keyword",
            Self::Keywords => "keywords",
            Self::Number => "number",
            Self::Boolean => "boolean",
            Self::Time => "time",
        })
    }
}

impl Value {
    /// The type of field that holds this value.
    pub fn field_type(&self) -> FieldType {
        match self {
            Self::Keyword(_) => FieldType::Keyword,
            Self::Keywords(_) => FieldType::Keywords,
            Self::Number(_) | Self::Integer(_) => FieldType::Number,
            Self::Boolean(_) => FieldType::Boolean,
            Self::Time(_) => FieldType::Time,
        }
    }

    /// The value, if it is a whole number that fits an `i64` or a `u64`.
    pub fn as_integer(&self) -> Option<i128> {
        let whole = match *self {
            Self::Integer(integer) => integer,
            Self::Number(number) if number.fract() == 0.0 => number as i128,
            _ => return None,
        };
        INTEGERS.contains(&whole).then_some(whole)
    }

    pub(crate) fn of_number(number: Number) -> Self {
        number
            .long_integer()
            .map_or(Self::Number(number.nearest), Self::Integer)
    }

    pub(crate) fn check(&self, field: &str) -> Result<()> {
        match self {
            Self::Keyword(word) => check_keywords(std::slice::from_ref(word)),
            Self::Keywords(words) => check_keywords(words),
            Self::Number(number) if !number.is_finite() => Err(Error::invalid(
                "field",
                format!("{field:?} is {number}; give a finite number, or leave it out"),
            )),
            Self::Integer(integer) if !INTEGERS.contains(integer) => Err(Error::invalid(
                "field",
                format!("{field:?} is {integer}, which needs over 64 bits; give it as a keyword"),
            )),
            Self::Time(time) => time.check("field").map(drop),
            Self::Number(_) | Self::Integer(_) | Self::Boolean(_) => Ok(()),
        }
    }
}

pub(super) fn check_keywords(words: &[String]) -> Result<()> {
    Error::bound(
        "the number of keywords in a list",
        words.len(),
        limits::KEYWORDS,
    )?;
    for word in words {
        Error::bound("a keyword's length", word.len(), limits::KEYWORD_BYTES)?;
    }
    Ok(())
}

macro_rules! value_from {
    ($($source:ty),+ => |$value:ident| $made:expr) => {$(
        impl From<$source> for Value {
            fn from($value: $source) -> Self {
                $made
            }
        }
    )+};
}

value_from!(&str, &String => |word| Self::Keyword(word.to_owned()));
value_from!(String => |word| Self::Keyword(word));
value_from!(f64 => |number| Self::Number(number));
// A whole `f32` stays as it is, since its shortest spelling may be another integer.
value_from!(f32 => |number| {
    let is_whole = number.fract() == 0.0;
    Self::Number(if is_whole { number.into() } else { as_written(number) })
});
value_from!(i32, u32 => |number| Self::Number(f64::from(number)));
value_from!(i64, u64, usize => |number| Self::of_number(Number::integer(number as i128)));
value_from!(bool => |flag| Self::Boolean(flag));
value_from!(Timestamp => |time| Self::Time(time));

impl<S: Into<String>> From<Vec<S>> for Value {
    fn from(words: Vec<S>) -> Self {
        Self::Keywords(words.into_iter().map(Into::into).collect())
    }
}

impl<S: Into<String>, const N: usize> From<[S; N]> for Value {
    fn from(words: [S; N]) -> Self {
        Vec::from(words).into()
    }
}
