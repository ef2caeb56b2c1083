//! The values of an item's searchable fields, as texts.

use crate::model::{ItemPart, StoredValue, Text};
use crate::state::{Metadata, ReadGuard, State};

/// An erased creator has none.
pub(crate) fn texts_of(
    part: ItemPart,
    metadata: &Metadata,
    state: &State,
    guard: &ReadGuard,
) -> Vec<Text> {
    let text = |value: StoredValue<'_>| match value {
        StoredValue::Keyword(word) => Some(Text::from(&*String::from_utf8_lossy(word))),
        StoredValue::Number(number) => match number.long_integer() {
            Some(integer) => Some(integer.to_string().into()),
            None => Some(number.nearest.to_string().into()),
        },
        StoredValue::Time(_) | StoredValue::Boolean(_) => None,
    };
    match part {
        ItemPart::Field(field) => metadata.fields().values(field).filter_map(text).collect(),
        ItemPart::Creator => {
            let id = metadata
                .creator
                .and_then(|it| state.people.creator_id(it, guard));
            id.iter().map(|id| id.as_str().into()).collect()
        }
        // A schema cannot make these searchable.
        ItemPart::Title
        | ItemPart::Text
        | ItemPart::CreatedAt
        | ItemPart::ExpiresAt
        | ItemPart::Vector => Vec::new(),
    }
}
