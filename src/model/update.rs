//! A change to some parts of an item.

use super::{Error, Id, Item, ItemPart, PUBLISH_AT, Registry, Result, TAGS, Timestamp, Value};
use std::collections::BTreeMap;

/// New values for some parts of an item. The others stay as they are.
///
/// A part is a field, or one of `title`, `text`, `creator`, `tags`, `created_at`, `publish_at`,
/// `expires_at` and `vector`. If the schema has a field called `publish_at`, that name means the
/// field.
///
/// ```
/// # use ebbdb::{Db, Item, Update};
/// # let dir = tempfile::tempdir().unwrap();
/// # let db = Db::open(dir.path())?;
/// db.put_item(Item::new("mug").title("Mug").field("sale_price", 7))?;
/// db.update_item(Update::new("mug").set("stock", 12).unset("sale_price"))?;
/// assert_eq!(db.item("mug")?, Some(Item::new("mug").title("Mug").field("stock", 12)));
/// # Ok::<(), ebbdb::Error>(())
/// ```
#[derive(Clone, Debug, PartialEq)]
pub struct Update {
    pub(crate) id: Id,
    /// `None` removes the part.
    pub(crate) values: BTreeMap<String, Option<Value>>,
    /// It is set after those.
    pub(crate) vector: Option<Vec<f32>>,
}

impl Update {
    /// An update that changes nothing of this item yet.
    pub fn new(id: impl Into<Id>) -> Self {
        Self {
            id: id.into(),
            values: BTreeMap::new(),
            vector: None,
        }
    }

    /// Gives a part a new value. A field's first value fixes its type.
    #[must_use]
    pub fn set(mut self, name: impl Into<String>, value: impl Into<Value>) -> Self {
        self.values.insert(name.into(), Some(value.into()));
        self
    }

    /// Removes a part, if the item has it.
    #[must_use]
    pub fn unset(mut self, name: impl Into<String>) -> Self {
        let name = name.into();
        self.vector.take_if(|_| name == "vector");
        self.values.insert(name, None);
        self
    }

    /// Gives the item a new embedding.
    #[must_use]
    pub fn vector(self, vector: impl Into<Vec<f32>>) -> Self {
        Self {
            vector: Some(vector.into()),
            ..self
        }
    }

    /// An item that has the new values, and the parts that are to be taken from it.
    pub(crate) fn resolve(&self, registry: &Registry) -> Result<(Item, Vec<ItemPart>)> {
        let mut item = Item::new(&self.id);
        let mut parts = Vec::with_capacity(self.values.len() + 1);
        for (name, value) in &self.values {
            let part = match registry.part(name) {
                // No item has had such a field, so there is nothing to remove.
                Err(_) if value.is_none() => continue,
                found => found?,
            };
            if let Some(value) = value {
                set_part(&mut item, part, name, value)?;
            }
            parts.push(part);
        }
        if self.vector.is_some() {
            item.vector.clone_from(&self.vector);
            parts.push(ItemPart::Vector);
        }
        Ok((item, parts))
    }
}

fn set_part(item: &mut Item, part: ItemPart, name: &str, value: &Value) -> Result<()> {
    let refusal = |needed: &str| {
        let problem = format!("{name:?} takes {needed}, and not a {}", value.field_type());
        Error::invalid("update", problem)
    };
    let text = || match value {
        Value::Keyword(text) => Ok(text.clone()),
        _ => Err(refusal("a string")),
    };
    let time = || -> Result<Timestamp> {
        match value {
            Value::Time(time) => Ok(*time),
            _ => Err(refusal("a time")),
        }
    };
    match part {
        ItemPart::Title => item.title = Some(text()?),
        ItemPart::Text => item.text = Some(text()?),
        ItemPart::Creator => {
            let digits = value.as_integer().map(|integer| integer.to_string());
            item.creator = Some(digits.map_or_else(text, Ok)?.into());
        }
        ItemPart::CreatedAt => item.created_at = Some(time()?),
        ItemPart::ExpiresAt => item.expires_at = Some(time()?),
        ItemPart::Vector => return Err(refusal("the components that `Update::vector` sets")),
        ItemPart::Field(PUBLISH_AT) => item.publish_at = Some(time()?),
        ItemPart::Field(TAGS) => match value {
            Value::Keywords(tags) => item.tags.clone_from(tags),
            _ => item.tags = vec![text()?],
        },
        ItemPart::Field(_) => drop(item.fields.insert(name.to_owned(), value.clone())),
    }
    Ok(())
}
