//! Counting a search's matches by the values of a field.

use super::matches::Matches;
use crate::model::{Error, FieldType, ItemBitmap, ItemOrd, Result, StoredValue, Text};
use crate::query::Facet;
use crate::query::filters::HardFilters;

const FIELDS: usize = 16;
/// Values returned for one field.
const VALUES: usize = 100;

/// Counts every allowed match, so a value's count is the size of the result when filtered on that
/// value.
pub(super) fn count(
    filters: &HardFilters<'_>,
    names: &[Text],
    matches: &Matches<'_, '_>,
) -> Result<Vec<Facet>> {
    if names.is_empty() {
        return Ok(Vec::new());
    }
    Error::bound("the number of facets", names.len(), FIELDS)?;
    let context = filters.context;
    let state = filters.context.state;
    let field = |name: &Text| match (name != "creator")
        .then(|| context.layout.registry.field(name))
        .transpose()?
    {
        Some((_, FieldType::Number | FieldType::Time)) => Err(Error::invalid(
            "facet",
            format!("{name:?} is not a keyword or boolean field"),
        )),
        found => Ok((
            found.map(|(field, _)| field),
            foldhash::HashMap::<Vec<u8>, u64>::default(),
        )),
    };
    let mut tallies = names.iter().map(field).collect::<Result<Vec<_>>>()?;
    let mut by_text = ItemBitmap::default();
    matches.each_by_text(|item| {
        by_text.insert(item);
    })?;
    let candidates: &mut dyn Iterator<Item = ItemOrd> = match filters.within() {
        _ if !matches.has_vector() => &mut by_text.iter(),
        Some(within) => &mut within.iter(),
        None => &mut state.items.ids.ordinals(),
    };
    for item in candidates
        .take_while(|_| !context.out_of_time())
        .filter(|&item| filters.allows_via_bitmap(item))
    {
        state.items.metadata(item, context.guard, |metadata| {
            if matches.has_vector() && metadata.sketch.is_none() && !by_text.contains(item) {
                return;
            }
            for (field, tally) in &mut tallies {
                let creator = metadata
                    .creator
                    .filter(|_| field.is_none())
                    .and_then(|creator| state.people.creator_id(creator))
                    .map(|id| id.as_str().as_bytes());
                let spelled = field
                    .iter()
                    .flat_map(|&field| metadata.fields().values(field))
                    .map(|value| {
                        value
                            .keyword()
                            .unwrap_or(if value == StoredValue::Boolean(true) {
                                b"true"
                            } else {
                                b"false"
                            })
                    });
                for value in spelled.chain(creator) {
                    match tally.get_mut(value) {
                        Some(count) => *count += 1,
                        None => tally.extend([(value.to_vec(), 1)]),
                    }
                }
            }
        });
    }
    let facet = |(name, (_, tally)): (&Text, (_, foldhash::HashMap<Vec<u8>, u64>))| {
        let mut counts: Vec<(String, u64)> = tally
            .into_iter()
            .map(|(value, count)| (String::from_utf8_lossy(&value).into_owned(), count))
            .collect();
        counts.sort_unstable_by(|a, b| b.1.cmp(&a.1).then_with(|| a.0.cmp(&b.0)));
        counts.truncate(VALUES);
        Facet {
            field: name.to_string(),
            counts,
        }
    };
    Ok(names.iter().zip(tallies).map(facet).collect())
}
