//! Counting a search's matches by the values of a field.

use super::matches::Matches;
use crate::lockfree::Guard;
use crate::model::{
    Error, FieldId, FieldType, ItemBitmap, ItemOrd, Registry, Result, StoredValue, Text,
};
use crate::query::Facet;
use crate::query::filters::HardFilters;
use crate::state::{Metadata, State};

/// The most facets in one search.
const FIELDS: usize = 16;
/// The most values returned for one field.
const VALUES: usize = 100;

/// What a facet counts by.
enum Faceted {
    Creator,
    Field(FieldId),
}

/// The counts of one facet so far.
struct Tally<'n> {
    name: &'n str,
    faceted: Faceted,
    counts: foldhash::HashMap<Vec<u8>, u64>,
}

impl<'n> Tally<'n> {
    fn new(name: &'n str, registry: &Registry) -> Result<Self> {
        let faceted = if name == "creator" {
            Faceted::Creator
        } else {
            let (field, field_type) = registry.field(name)?;
            if matches!(field_type, FieldType::Number | FieldType::Time) {
                let problem = format!("{name:?} is not a keyword or boolean field");
                return Err(Error::invalid("facet", problem));
            }
            Faceted::Field(field)
        };
        Ok(Self {
            name,
            faceted,
            counts: Default::default(),
        })
    }

    #[inline]
    fn add_item(&mut self, metadata: &Metadata, state: &State, guard: &Guard) {
        match self.faceted {
            Faceted::Creator => {
                if let Some(creator) = metadata
                    .creator
                    .and_then(|creator| state.people.creator_entry(creator))
                {
                    creator.with_id(guard, |id| self.add_value(id));
                }
            }

            Faceted::Field(field) => {
                for value in metadata.fields().values(field) {
                    let spelling = match value.keyword() {
                        Some(keyword) => keyword,
                        None if value == StoredValue::Boolean(true) => b"true",
                        None => b"false",
                    };
                    self.add_value(spelling);
                }
            }
        }
    }

    #[inline]
    fn add_value(&mut self, value: &[u8]) {
        // Looking first spares a copy of the value for every item.
        match self.counts.get_mut(value) {
            Some(count) => *count += 1,
            None => {
                self.counts.insert(value.to_vec(), 1);
            }
        }
    }

    fn finish(self) -> Facet {
        let mut counts: Vec<(String, u64)> = self
            .counts
            .into_iter()
            .map(|(value, count)| (String::from_utf8_lossy(&value).into_owned(), count))
            .collect();
        counts.sort_unstable_by(|(a, of_a), (b, of_b)| of_b.cmp(of_a).then_with(|| a.cmp(b)));
        counts.truncate(VALUES);
        Facet {
            field: self.name.to_owned(),
            counts,
        }
    }
}

/// Counts every allowed match, so a value's count is the size of the result when filtered on that
/// value. `by_text` has the items that the search's text matches.
pub(super) fn count(
    filters: &HardFilters<'_>,
    names: &[Text],
    matches: &Matches<'_, '_>,
    by_text: &ItemBitmap,
) -> Result<Vec<Facet>> {
    if names.is_empty() {
        return Ok(Vec::new());
    }
    Error::bound("the number of facets", names.len(), FIELDS)?;
    let context = filters.context;
    let state = context.state;
    let mut tallies = Vec::with_capacity(names.len());
    for name in names {
        tallies.push(Tally::new(name, &context.layout.registry)?);
    }

    // Every item that has a vector matches a search by vector.
    let candidates: &mut dyn Iterator<Item = ItemOrd> = match filters.within() {
        _ if !matches.has_vector() => &mut by_text.iter(),
        Some(within) => &mut within.iter(),
        None => &mut state.items.ids.ordinals(),
    };
    for item in candidates {
        if context.out_of_time() {
            break;
        }
        if !filters.allows_via_bitmap(item) {
            continue;
        }
        state.items.metadata(item, context.guard, |metadata| {
            let is_match =
                !matches.has_vector() || metadata.sketch.is_some() || by_text.contains(item);
            if is_match {
                for tally in &mut tallies {
                    tally.add_item(metadata, state, context.guard);
                }
            }
        });
    }
    Ok(tallies.into_iter().map(Tally::finish).collect())
}
