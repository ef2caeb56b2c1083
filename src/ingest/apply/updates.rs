//! Applying an update, which replaces some parts of an item.

use super::items::{Content, NewBody};
use super::{ApplyResult, GroupApplier};
use crate::ingest::record::UpdateOp;
use crate::model::{Fields, ItemOrd, ItemPart, Timestamp, limits};
use crate::state::{Body, Metadata};

impl UpdateOp<'_> {
    fn replaces(&self, part: ItemPart) -> bool {
        self.parts.contains(&part)
    }

    /// The value that a part is to have.
    fn choose<T>(&self, part: ItemPart, new: T, old: T) -> T {
        if self.replaces(part) { new } else { old }
    }
}

impl GroupApplier<'_, '_> {
    pub(super) fn update_item(
        &mut self,
        update: &UpdateOp<'_>,
        arrival: Timestamp,
    ) -> ApplyResult<bool> {
        let items = &self.state.items;
        let new = &update.item;
        let Some(item) = items.find(new.id, self.guard) else {
            return Ok(false);
        };
        let stored = items.get_metadata(item, self.guard);
        let stored = stored.as_deref();
        let none = Metadata::default();
        let old = stored.unwrap_or(&none);

        let mut fields = Vec::with_capacity(old.fields.len() + new.fields.0.len());
        let is_kept = |field| !update.replaces(ItemPart::Field(field));
        old.fields().copy_to(&mut fields, is_kept);
        fields.extend_from_slice(new.fields.0);
        if fields.len() > limits::FIELD_BYTES.max(old.fields.len()) {
            return Ok(false);
        }

        let creator = if update.replaces(ItemPart::Creator) {
            self.creator_for_put(new.creator, stored)?
        } else {
            old.creator
        };
        let created = old.stated_creation(items.header(item));
        let content = Content {
            creator,
            created: update.choose(ItemPart::CreatedAt, new.created, created),
            expires: update.choose(ItemPart::ExpiresAt, new.expires, old.expires.get()),
            title: update.choose(ItemPart::Title, new.title, old.title.as_deref()),
            fields: Fields(&fields),
            body: self.updated_body(item, old, update)?,
        };
        self.store_item(item, stored, content, arrival)?;
        Ok(true)
    }

    /// `None` if the update leaves the text and the vector alone, which then need not be read.
    fn updated_body(
        &self,
        item: ItemOrd,
        old: &Metadata,
        update: &UpdateOp<'_>,
    ) -> ApplyResult<Option<NewBody>> {
        let has_new_text = update.replaces(ItemPart::Text);
        let has_new_vector = update.replaces(ItemPart::Vector);
        if !has_new_text && !has_new_vector {
            return Ok(None);
        }
        let before = if old.has_body() {
            self.state.bodies.get(item)?
        } else {
            Body::default()
        };
        let given = Body::decode(update.item.body)?;
        let text = update.choose(ItemPart::Text, &given, &before).text();
        let vector = update.choose(ItemPart::Vector, &given, &before).vector();
        Ok(Some(NewBody {
            body: Body::decode(&Body::encode(text, vector.as_deref()))?,
            has_new_text,
            has_new_vector,
        }))
    }
}
