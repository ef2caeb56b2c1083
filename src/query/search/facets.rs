//! Counting a search's matches by the values of a field.

use super::matches::Matches;
use crate::index::{FieldKey, Term, TermColumn, creator_of_term};
use crate::model::{Error, FieldType, ItemMask, Registry, Result, Text};
use crate::query::context::QueryContext;
use crate::query::filters::HardFilters;
use crate::query::{Facet, Stage};

/// The most facets in one search.
const FIELDS: usize = 16;
/// The most values returned for one field.
const VALUES: usize = 100;

fn key_of(name: &str, registry: &Registry) -> Result<FieldKey> {
    if name == "creator" {
        return Ok(FieldKey::Creator);
    }
    let (field, field_type) = registry.field(name)?;
    if matches!(field_type, FieldType::Number | FieldType::Time) {
        let problem = format!("{name:?} is not a keyword or boolean field");
        return Err(Error::invalid("facet", problem));
    }
    Ok(FieldKey::Field(field))
}

/// What one facet counts by.
struct Faceted<'c> {
    name: &'c str,
    key: FieldKey,
    column: &'c TermColumn,
}

impl Faceted<'_> {
    /// `None` for an erased creator.
    fn value_of(&self, context: &QueryContext<'_>, term: &[u8]) -> Option<String> {
        if self.key != FieldKey::Creator {
            return Some(String::from_utf8_lossy(term).into_owned());
        }
        let id = context
            .state
            .people
            .creator_id(creator_of_term(term)?, context.guard)?;
        Some(id.as_str().to_owned())
    }

    fn count(&self, context: &QueryContext<'_>, items: &ItemMask, has_all: bool) -> Facet {
        let mut most = VALUES;
        let (mut counts, is_complete) = loop {
            let found = self.column.commonest(items, most, || !context.check_time());
            let named = |(term, count): &(Term, u64)| Some((self.value_of(context, term)?, *count));
            let counts: Vec<(String, u64)> = found.counts.iter().filter_map(named).collect();
            // Erased creators must not take the places of others.
            if counts.len() >= VALUES || found.counts.len() < most || !found.is_complete {
                break (counts, found.is_complete);
            }
            most *= 4;
        };

        counts.sort_unstable_by(|(a, of_a), (b, of_b)| of_b.cmp(of_a).then_with(|| a.cmp(b)));
        counts.truncate(VALUES);
        Facet {
            field: self.name.to_owned(),
            counts,
            is_exact: has_all && is_complete,
        }
    }
}

/// Counts every allowed match, so a value's count is the size of the result when filtered on that
/// value. `by_text` has the items that the search's text matches.
pub(super) fn count(
    filters: &HardFilters<'_>,
    names: &[Text],
    matches: &Matches<'_, '_>,
    by_text: &ItemMask,
) -> Result<Vec<Facet>> {
    if names.is_empty() {
        return Ok(Vec::new());
    }
    Error::bound("the number of facets", names.len(), FIELDS)?;
    let context = filters.context;
    let mut facets = Vec::with_capacity(names.len());
    for name in names {
        let key = key_of(name, &context.layout.registry)?;
        let column = context.term_column(key)?;
        facets.push(Faceted { name, key, column });
    }

    context.begin(Stage::Facets);
    let mut items = matches.with_vectors(by_text)?;
    filters.keep_allowed(&mut items);
    let has_all = !context.has_expired();
    let count = |facet: &Faceted<'_>| facet.count(context, &items, has_all);
    Ok(facets.iter().map(count).collect())
}
