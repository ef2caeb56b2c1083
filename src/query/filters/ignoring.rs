//! The hard filters of a facet that ignores the conditions on its own field.
// A wildcard would give a new sort of condition some other sort's answer.
#![deny(clippy::wildcard_enum_match_arm)]

use super::{FilterRules, HardFilters};
use crate::index::FieldKey;
use crate::model::{ItemTest, Predicate, Result};
use crate::query::request::CommonOptions;

impl HardFilters<'_> {
    /// The same filters, less the query's own conditions on one field. `None` if it has none.
    pub(in crate::query) fn ignoring(
        &self,
        common: &CommonOptions,
        key: FieldKey,
    ) -> Result<Option<Self>> {
        let rules = FilterRules {
            ignored_field: Some(key),
            ..self.rules
        };
        let wider = Self::new(self.context, common, rules)?;
        Ok((wider.filter != self.filter).then_some(wider))
    }
}

/// Takes out the parts of a conjunction that are about one field alone.
pub(super) fn without_conditions_on(key: FieldKey, predicate: Predicate) -> Predicate {
    if is_only_about(key, &predicate) {
        return Predicate::All(Vec::new());
    }
    let Predicate::All(parts) = predicate else {
        return predicate;
    };
    let rest = parts
        .into_iter()
        .map(|part| without_conditions_on(key, part));
    Predicate::All(rest.collect())
}

fn is_only_about(key: FieldKey, predicate: &Predicate) -> bool {
    match predicate {
        Predicate::All(parts) | Predicate::Any(parts) => {
            !parts.is_empty() && parts.iter().all(|part| is_only_about(key, part))
        }
        Predicate::Not(inner) => is_only_about(key, inner),
        Predicate::Field(field, _) => key == FieldKey::Field(*field),
        Predicate::Item(ItemTest::HasCreator | ItemTest::Creator(_)) => key == FieldKey::Creator,
        Predicate::Item(ItemTest::Created(_) | ItemTest::Age(_)) => key == FieldKey::StatedCreation,
        Predicate::Item(ItemTest::Id(_) | ItemTest::Signal(..)) => false,
    }
}
