//! The parts of an item that a query asks to have with each result.

use super::context::QueryContext;
use crate::model::{Error, Fields, ItemOrd, ItemPart, PUBLISH_AT, Result, Text, Value, limits};
use std::collections::BTreeMap;

/// Those parts, each with its name.
pub(super) struct WantedFields(Vec<(Text, ItemPart)>);

impl WantedFields {
    pub(super) fn new(context: &QueryContext<'_>, names: &[Text]) -> Result<Self> {
        Error::bound(
            "the number of fields in a query",
            names.len(),
            limits::FIELDS,
        )?;
        let mut wanted = Vec::with_capacity(names.len());
        for name in names {
            let part = context.layout.registry.part(name)?;
            if part == ItemPart::Vector {
                let problem = "a result cannot carry its vector; read the item with `Db::item`";
                return Err(Error::invalid("fields", problem));
            }
            wanted.push((name.clone(), part));
        }
        Ok(Self(wanted))
    }

    /// The values that the item has, by name.
    #[inline]
    pub(super) fn of(&self, context: &QueryContext<'_>, item: ItemOrd) -> BTreeMap<String, Value> {
        if self.0.is_empty() {
            return BTreeMap::new();
        }
        self.read(context, item)
    }

    fn read(&self, context: &QueryContext<'_>, item: ItemOrd) -> BTreeMap<String, Value> {
        let state = context.state;
        let guard = context.guard;
        let read_version = || {
            (
                state.items.header(item),
                state.items.get_metadata(item, guard),
            )
        };
        let (header, metadata) = state.items.read_dated(read_version);
        let metadata = metadata.unwrap_or_default();

        let mut stored = Vec::new();
        let is_wanted = |field| {
            self.0
                .iter()
                .any(|(_, part)| *part == ItemPart::Field(field))
        };
        metadata.fields().copy_to(&mut stored, is_wanted);
        let mut values = Fields(&stored).to_map(&context.layout.registry.fields);
        for (name, part) in &self.0 {
            let value = match part {
                ItemPart::Title => metadata.title.as_deref().map(Value::from),
                ItemPart::Text if metadata.has_text => {
                    let body = guard.record(state.bodies.get(item));
                    body.and_then(|body| body.text().map(Value::from))
                }
                ItemPart::Creator => {
                    let id_of = |creator| state.people.creator_id(creator, guard);
                    let id = metadata.creator.and_then(id_of);
                    id.map(|id| id.as_str().into())
                }
                ItemPart::CreatedAt => metadata.stated_creation(header).map(Value::Time),
                ItemPart::ExpiresAt => metadata.expires.get().map(Value::Time),
                ItemPart::Field(PUBLISH_AT) => metadata.fields().publish_at().map(Value::Time),
                ItemPart::Field(_) | ItemPart::Text | ItemPart::Vector => None,
            };
            values.extend(value.map(|value| (name.to_string(), value)));
        }
        values
    }
}
