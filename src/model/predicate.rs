//! A filter with its names resolved.

use super::{FieldId, Fields, Formula, Text};
use std::hash::{BuildHasher, Hash, Hasher};

/// The most conditions and values in a filter that has a digest.
const SHORT: usize = 32;

/// The numbers from `low` to `high`, both included.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Interval {
    pub(crate) low: f64,
    pub(crate) high: f64,
}

impl Interval {
    pub(crate) const ALL: Self = Self { low: f64::NEG_INFINITY, high: f64::INFINITY };

    #[inline]
    pub(crate) fn contains(self, value: f64) -> bool {
        self.low <= value && value <= self.high
    }
}

/// What a list of keywords is compared with.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Subject {
    Field(FieldId),
    Creator,
    Id,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Predicate {
    All(Vec<Predicate>),
    Any(Vec<Predicate>),
    Not(Box<Predicate>),
    Has(Subject),
    /// The keywords are sorted.
    OneOf(Subject, Vec<Text>),
    /// A number, a time in Unix seconds, or a boolean as 0 or 1, in one of some disjoint, sorted intervals.
    Number(FieldId, Vec<Interval>),
    /// The time of creation in Unix seconds.
    Created(Interval),
    /// Seconds from creation to the query's time.
    Age(Interval),
    Signal(Formula, Interval),
}

impl Predicate {
    /// Evaluates the conditions on `fields`, and asks `other` about the rest.
    pub(crate) fn holds(&self, fields: Fields<'_>, other: &impl Fn(&Self) -> bool) -> bool {
        match self {
            Self::All(parts) => parts.iter().all(|part| part.holds(fields, other)),
            Self::Any(parts) => parts.iter().any(|part| part.holds(fields, other)),
            Self::Not(inner) => !inner.holds(fields, other),
            Self::Has(Subject::Field(field)) => fields.values(*field).next().is_some(),
            Self::OneOf(Subject::Field(field), words) => fields.keywords(*field).any(|word| Self::lists(words, word)),
            Self::Number(field, intervals) => fields.number(*field).is_some_and(|number| {
                intervals
                    .get(intervals.partition_point(|interval| interval.high < number))
                    .is_some_and(|interval| interval.contains(number))
            }),
            _ => other(self),
        }
    }

    /// A hash of a short condition on fields alone, which is quick to test on any item. `None` for any other.
    pub(crate) fn digest(&self) -> Option<u64> {
        let (mut hasher, mut room) = (foldhash::fast::FixedState::default().build_hasher(), SHORT);
        self.feed(&mut hasher, &mut room).map(|()| hasher.finish())
    }

    fn feed(&self, hasher: &mut impl Hasher, room: &mut usize) -> Option<()> {
        std::mem::discriminant(self).hash(hasher);
        let mut spend = |size: usize| room.checked_sub(size.max(1)).map(|left| *room = left);
        match self {
            Self::All(parts) | Self::Any(parts) => {
                spend(1).and_then(|()| parts.iter().try_for_each(|part| part.feed(hasher, room)))
            }
            Self::Not(inner) => spend(1).and_then(|()| inner.feed(hasher, room)),
            Self::Has(Subject::Field(field)) => spend(1).map(|()| field.hash(hasher)),
            Self::OneOf(Subject::Field(field), words) => spend(words.len()).map(|()| (field, words).hash(hasher)),
            Self::Number(field, intervals) => spend(intervals.len()).map(|()| {
                intervals.iter().for_each(|at| (field, at.low.to_bits(), at.high.to_bits()).hash(hasher));
            }),
            _ => None,
        }
    }

    /// Whether the sorted `words` include `word`.
    pub(crate) fn lists(words: &[Text], word: &[u8]) -> bool {
        words.binary_search_by(|listed| listed.as_bytes().cmp(word)).is_ok()
    }
}
