//! Telling whether the indexes decide a filter for every item, so that one pass gives exact counts.

// A wildcard would give a new sort of condition some other sort's answer.
#![deny(clippy::wildcard_enum_match_arm)]

use super::numbers::codes_listed;
use super::{Cover, HardFilters};
use crate::index::FieldKey;
use crate::model::{FieldTest, ItemTest, Predicate, Result};

impl HardFilters<'_> {
    /// Whether [`Self::restrict`] keeps the same items under either cover.
    pub(super) fn is_decided(&self, predicate: &Predicate) -> Result<bool> {
        let widest = self.code_range(predicate, Cover::Superset)?;
        if let (Some(widest), Some(narrowest)) =
            (widest, self.code_range(predicate, Cover::Subset)?)
        {
            return Ok(widest.codes == narrowest.codes);
        }
        Ok(match predicate {
            Predicate::All(parts) | Predicate::Any(parts) => self.are_decided(parts)?,
            Predicate::Not(inner) => self.is_decided(inner)?,
            Predicate::Field(field, test) if self.terms(*field, test).is_some() => true,
            Predicate::Field(field, FieldTest::Numbers(numbers)) => {
                let index = self.context.numbers(FieldKey::Field(*field))?;
                let codes = |cover| codes_listed(index, numbers, cover);
                codes(Cover::Superset) == codes(Cover::Subset)
            }
            Predicate::Item(ItemTest::Signal(formula, _)) => {
                let evaluator = self.threshold(formula);
                evaluator.is_some_and(|evaluator| evaluator.has_exact_bounds)
            }
            Predicate::Field(_, FieldTest::Exists)
            | Predicate::Item(ItemTest::Creator(_) | ItemTest::Id(_)) => true,
            Predicate::Field(_, FieldTest::Keywords(_) | FieldTest::Compare(_))
            | Predicate::Item(ItemTest::HasCreator | ItemTest::Created(_) | ItemTest::Age(_)) => {
                false
            }
        })
    }

    fn are_decided(&self, parts: &[Predicate]) -> Result<bool> {
        for part in parts {
            if !self.is_decided(part)? {
                return Ok(false);
            }
        }
        Ok(true)
    }
}
