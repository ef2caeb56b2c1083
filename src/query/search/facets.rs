//! Counting a search's matches by the values of a field.

use super::matches::Matches;
use crate::index::{FieldKey, Term, TermColumn, TermCounts, creator_of_term};
use crate::model::{Error, FieldType, ItemMask, Registry, Result, Text};
use crate::query::context::QueryContext;
use crate::query::filters::HardFilters;
use crate::query::{Facet, Stage};
use std::cmp::Reverse;
use std::collections::BinaryHeap;

/// The most facets in one search.
const FIELDS: usize = 16;
/// The most values returned for one field.
const VALUES: usize = 100;
/// One more is kept, to tell whether there are others.
const KEPT: usize = VALUES + 1;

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

/// The commonest values so far. Among equally common ones, those that sort first.
#[derive(Default)]
struct Commonest {
    /// The one that would go first is on top.
    kept: BinaryHeap<(Reverse<u64>, Term)>,
}

impl Commonest {
    /// The count and the value to beat, once every place is taken.
    fn last_place(&self) -> Option<(Reverse<u64>, &[u8])> {
        let (count, value) = self.kept.peek().filter(|_| self.kept.len() == KEPT)?;
        Some((*count, value))
    }

    fn offer(&mut self, value: &[u8], count: u64) {
        if let Some(last) = self.last_place() {
            if (Reverse(count), value) >= last {
                return;
            }
            self.kept.pop();
        }
        self.kept.push((Reverse(count), Term::from_slice(value)));
    }

    fn into_counts(self) -> Vec<(String, u64)> {
        let mut counts = Vec::with_capacity(self.kept.len());
        for (Reverse(count), value) in self.kept.into_sorted_vec() {
            counts.push((String::from_utf8_lossy(&value).into_owned(), count));
        }
        counts
    }
}

impl Faceted<'_> {
    /// Gives `read` the value that a term stands for. An erased creator has none.
    fn with_value(&self, context: &QueryContext<'_>, term: &[u8], read: impl FnOnce(&[u8])) {
        if self.key != FieldKey::Creator {
            return read(term);
        }
        let people = &context.state.people;
        if let Some(entry) = creator_of_term(term).and_then(|it| people.creator_entry(it)) {
            entry.with_id(context.guard, read);
        }
    }

    fn facet(&self, context: &QueryContext<'_>, counts: &TermCounts<'_>, has_all: bool) -> Facet {
        let goes_on = || !context.check_time();
        let mut commonest = Commonest::default();
        let offer = |term: &[u8], count: u64| {
            self.with_value(context, term, |value| commonest.offer(value, count));
            commonest
                .last_place()
                .map_or(0, |(Reverse(least), _)| least)
        };
        let has_every_value = counts.offer_terms(offer, goes_on);
        let mut values = commonest.into_counts();
        let has_more = values.len() > VALUES;
        values.truncate(VALUES);
        Facet {
            field: self.name.to_owned(),
            counts: values,
            has_more,
            is_exact: has_all && counts.is_complete && has_every_value,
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
    let columns = facets.iter().map(|facet| facet.column);
    let counts = TermColumn::count(columns, &items, || !context.check_time());
    let counted = facets.iter().zip(&counts);
    Ok(counted
        .map(|(faceted, counts)| faceted.facet(context, counts, has_all))
        .collect())
}
