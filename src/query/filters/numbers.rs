//! Turning conditions on numbers and dates into the codes of a [`NumberIndex`].
// A wildcard would give a new sort of condition some other sort's answer.
#![deny(clippy::wildcard_enum_match_arm)]

use super::{Cover, HardFilters};
use crate::index::{ANY_NUMBER, FieldKey, NumberIndex, code_of};
use crate::model::{
    Comparison, FieldId, FieldTest, FieldType, Interval, ItemTest, Number, Predicate, Result,
    Timestamp,
};
use std::ops::RangeInclusive;

/// How far the ends of a range of ages may be out through rounding, in seconds.
const AGE_MARGIN: f64 = 1e-4;

/// The codes that one index must have for an item.
pub(super) struct CodeRange<'a> {
    key: FieldKey,
    pub(super) index: &'a NumberIndex,
    pub(super) codes: RangeInclusive<u32>,
}

/// The conditions of a conjunction.
pub(super) struct Conjunction<'p, 'a> {
    /// One for each field, since each end of a range may be broad and the range narrow.
    pub(super) ranges: Vec<CodeRange<'a>>,
    pub(super) others: Vec<&'p Predicate>,
}

/// The times of creation that an interval of ages stands for at the time `now`.
pub(super) fn created_within(age: Interval, now: Timestamp, cover: Cover) -> Interval {
    let margin = match cover {
        Cover::Superset => AGE_MARGIN,
        Cover::Subset => -AGE_MARGIN,
    };
    Interval {
        low: now.seconds() - age.high - margin,
        high: now.seconds() - age.low + margin,
    }
}

/// The codes from one end of `interval` to the other. Each end is in it if it `passes`.
fn codes_between(interval: Interval, passes: impl Fn(u32) -> bool) -> RangeInclusive<u32> {
    let low = code_of(interval.low);
    let high = code_of(interval.high);
    low + u32::from(!passes(low))..=high - u32::from(!passes(high))
}

fn codes_compared(
    index: &NumberIndex,
    comparison: &Comparison,
    cover: Cover,
) -> RangeInclusive<u32> {
    let passes = |code: u32| {
        let verdict = index.verdict(code, |number| comparison.holds(number));
        verdict.unwrap_or(cover == Cover::Superset)
    };
    let mut interval = comparison.cover();
    if cover == Cover::Subset {
        // The bound must be at an end, and not inside the interval for its twin's sake.
        let floats = comparison.floats();
        interval.low = interval.low.max(floats.low);
        interval.high = interval.high.min(floats.high);
    }
    codes_between(interval, passes)
}

/// The sorted codes of the items that have one of the sorted `numbers`.
pub(super) fn codes_listed(index: &NumberIndex, numbers: &[Number], cover: Cover) -> Vec<u32> {
    let mut codes: Vec<u32> = numbers
        .iter()
        .map(|number| code_of(number.nearest))
        .collect();
    codes.dedup();
    codes.retain(|&code| {
        let verdict = index.verdict(code, |number| number.is_among(numbers));
        verdict.unwrap_or(cover == Cover::Superset)
    });
    codes
}

impl<'a> HardFilters<'a> {
    /// Whether the field's values are in postings.
    fn has_terms(&self, field: FieldId) -> bool {
        let with_terms = [FieldType::Keyword, FieldType::Keywords, FieldType::Boolean];
        self.field_type(field)
            .is_some_and(|field_type| with_terms.contains(&field_type))
    }

    /// `None` for a condition that is not one range of a number or a date.
    pub(super) fn code_range(
        &self,
        predicate: &Predicate,
        cover: Cover,
    ) -> Result<Option<CodeRange<'a>>> {
        let context = self.context;
        let range = |key: FieldKey, codes_in: &dyn Fn(&NumberIndex) -> RangeInclusive<u32>| {
            let index = context.numbers(key)?;
            let codes = codes_in(index);
            Ok(Some(CodeRange { key, index, codes }))
        };
        match predicate {
            Predicate::Field(field, FieldTest::Compare(comparison)) => {
                range(FieldKey::Field(*field), &|index| {
                    codes_compared(index, comparison, cover)
                })
            }
            Predicate::Field(field, FieldTest::Exists) if !self.has_terms(*field) => {
                range(FieldKey::Field(*field), &|_| ANY_NUMBER)
            }
            Predicate::Item(ItemTest::Created(comparison)) => {
                range(FieldKey::StatedCreation, &|index| {
                    codes_compared(index, comparison, cover)
                })
            }
            Predicate::Item(ItemTest::Age(age)) => {
                let interval = created_within(*age, context.now, cover);
                range(FieldKey::Created, &|_| {
                    codes_between(interval, |_| cover == Cover::Superset)
                })
            }
            Predicate::Field(
                _,
                FieldTest::Exists | FieldTest::Keywords(_) | FieldTest::Numbers(_),
            )
            | Predicate::Item(
                ItemTest::HasCreator
                | ItemTest::Creator(_)
                | ItemTest::Id(_)
                | ItemTest::Signal(..),
            )
            | Predicate::All(_)
            | Predicate::Any(_)
            | Predicate::Not(_) => Ok(None),
        }
    }

    /// Takes `predicate` as conditions that must all hold. None of the others is a conjunction.
    pub(super) fn conjunction<'p>(
        &self,
        predicate: &'p Predicate,
        cover: Cover,
    ) -> Result<Conjunction<'p, 'a>> {
        let mut ranges: Vec<CodeRange<'a>> = Vec::new();
        let mut others = Vec::new();
        let mut unread = vec![predicate];
        while let Some(part) = unread.pop() {
            if let Predicate::All(parts) = part {
                unread.extend(parts.iter().rev());
                continue;
            }
            let Some(range) = self.code_range(part, cover)? else {
                others.push(part);
                continue;
            };
            match ranges.iter_mut().find(|other| other.key == range.key) {
                Some(CodeRange { codes, .. }) => {
                    let start = *codes.start().max(range.codes.start());
                    let end = *codes.end().min(range.codes.end());
                    *codes = start..=end;
                }
                None => ranges.push(range),
            }
        }
        Ok(Conjunction { ranges, others })
    }
}
