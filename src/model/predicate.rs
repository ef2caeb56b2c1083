//! A filter with its names resolved.
// A wildcard would give a new sort of condition some other sort's answer.
#![deny(clippy::wildcard_enum_match_arm)]

use super::{Comparison, FieldId, Fields, Formula, Number, StoredValue, Text};
use std::hash::{BuildHasher, Hash, Hasher};

/// The most conditions and values in a filter that has a digest.
const MAX_DIGEST_SIZE: usize = 32;

/// The numbers from `low` to `high`, both included.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Interval {
    pub(crate) low: f64,
    pub(crate) high: f64,
}

impl Interval {
    pub(crate) const ALL: Self = Self {
        low: f64::NEG_INFINITY,
        high: f64::INFINITY,
    };

    /// The interval that holds `value` alone.
    #[inline]
    pub(crate) const fn point(value: f64) -> Self {
        Self {
            low: value,
            high: value,
        }
    }

    #[inline]
    pub(crate) fn contains(self, value: f64) -> bool {
        self.low <= value && value <= self.high
    }
}

/// A filter, as a tree of conditions.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Predicate {
    All(Vec<Predicate>),
    Any(Vec<Predicate>),
    Not(Box<Predicate>),
    Field(FieldId, FieldTest),
    Item(ItemTest),
}

/// A condition on an item's field or a user's attribute. Without a value for it, each is false.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum FieldTest {
    Exists,
    /// One of these keywords, which are sorted.
    Keywords(Vec<Text>),
    /// One of these numbers, which are sorted. A time is its Unix seconds, and a boolean is 0 or 1.
    Numbers(Vec<Number>),
    Compare(Comparison),
}

/// A condition on something about an item that is not a field.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum ItemTest {
    HasCreator,
    /// Its creator is one of these, which are sorted.
    Creator(Vec<Text>),
    /// Its id is one of these, which are sorted.
    Id(Vec<Text>),
    /// The time of creation as it was given, in Unix seconds.
    Created(Comparison),
    /// Seconds from creation to the query's time.
    Age(Interval),
    Signal(Formula, Interval),
}

impl FieldTest {
    fn holds(&self, field: FieldId, fields: Fields<'_>) -> bool {
        let number = || fields.values(field).next().and_then(StoredValue::exact);
        match self {
            Self::Exists => fields.values(field).next().is_some(),
            Self::Keywords(words) => fields
                .keywords(field)
                .any(|word| Predicate::lists(words, word)),
            Self::Numbers(listed) => number().is_some_and(|number| number.is_among(listed)),
            Self::Compare(comparison) => number().is_some_and(|number| comparison.holds(number)),
        }
    }

    /// Hashes the values that it compares with, and returns how many there are.
    fn hash_into(&self, hasher: &mut impl Hasher) -> usize {
        std::mem::discriminant(self).hash(hasher);
        match self {
            Self::Exists => 0,
            Self::Keywords(words) => {
                words[..words.len().min(MAX_DIGEST_SIZE)].hash(hasher);
                words.len()
            }
            Self::Numbers(listed) => {
                for number in listed.iter().take(MAX_DIGEST_SIZE) {
                    number.nearest.to_bits().hash(hasher);
                }
                listed.len()
            }
            Self::Compare(comparison) => {
                (comparison.operator, comparison.bound.nearest.to_bits()).hash(hasher);
                1
            }
        }
    }
}

impl Predicate {
    /// Evaluates the conditions on `fields`, and asks `meets` about the rest.
    pub(crate) fn holds(&self, fields: Fields<'_>, meets: &impl Fn(&ItemTest) -> bool) -> bool {
        match self {
            Self::All(parts) => parts.iter().all(|part| part.holds(fields, meets)),
            Self::Any(parts) => parts.iter().any(|part| part.holds(fields, meets)),
            Self::Not(inner) => !inner.holds(fields, meets),
            Self::Field(field, test) => test.holds(*field, fields),
            Self::Item(test) => meets(test),
        }
    }

    /// Whether it has a condition on signals.
    pub(crate) fn reads_signals(&self) -> bool {
        match self {
            Self::All(parts) | Self::Any(parts) => parts.iter().any(Self::reads_signals),
            Self::Not(inner) => inner.reads_signals(),
            Self::Item(ItemTest::Signal(formula, _)) => formula.reads_signals(),
            Self::Item(_) | Self::Field(..) => false,
        }
    }

    /// A hash of a short condition on fields alone, which is quick to test on any item. `None` for
    /// any other.
    pub(crate) fn digest(&self) -> Option<u64> {
        let mut hasher = foldhash::fast::FixedState::default().build_hasher();
        let size = self.hash_into(&mut hasher)?;
        (size <= MAX_DIGEST_SIZE).then(|| hasher.finish())
    }

    /// Hashes a condition on fields alone, and returns how many conditions and values it has.
    fn hash_into(&self, hasher: &mut impl Hasher) -> Option<usize> {
        std::mem::discriminant(self).hash(hasher);
        match self {
            Self::All(parts) | Self::Any(parts) => {
                let mut size = 1;
                for part in parts {
                    size += part.hash_into(hasher)?;
                }
                Some(size)
            }
            Self::Not(inner) => Some(1 + inner.hash_into(hasher)?),
            Self::Field(field, test) => {
                field.hash(hasher);
                Some(test.hash_into(hasher).max(1))
            }
            Self::Item(_) => None,
        }
    }

    /// Whether the sorted `words` include `word`.
    pub(crate) fn lists(words: &[Text], word: &[u8]) -> bool {
        words
            .binary_search_by(|listed| listed.as_bytes().cmp(word))
            .is_ok()
    }
}
