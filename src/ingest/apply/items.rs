//! Applying changes to items.

use super::{ApplyResult, GroupApplier};
use crate::index::ItemVersion;
use crate::ingest::record::ItemOp;
use crate::model::{
    CreatorOrd, Fields, ItemAction, ItemOrd, ItemPart, Registry, TAGS, Timestamp, limits,
};
use crate::state::personal::{Sketch, have_same_features};
use crate::state::{Body, ItemHeader, Metadata, OptionalTime, Scope, Status};

/// The time that an item ages from, when it is put at `arrival` with the date `stated`.
///
/// A date in the future would lead every feed until it came. The item keeps the date that it had
/// instead, so that no edit makes it new again, or if it had none, it counts as made on arrival.
fn date_of_creation(
    stated: Timestamp,
    arrival: Timestamp,
    before: ItemHeader,
    old: Option<&Metadata>,
) -> Timestamp {
    let is_unchanged = old.is_some_and(|old| old.postdated.get() == Some(stated));
    let is_ahead = stated.since(arrival) > limits::CLOCK_SKEW;
    if !is_ahead && !is_unchanged {
        return stated;
    }
    // A time of publication that has yet to come is no date to keep.
    let publication = old.and_then(|old| old.fields().publish_at());
    let is_kept = |&date: &Timestamp| date <= arrival || Some(date) != publication;
    before
        .created
        .filter(is_kept)
        .unwrap_or(arrival)
        .min(stated)
}

/// All that an item is to hold.
pub(super) struct Content<'a> {
    pub(super) creator: Option<CreatorOrd>,
    pub(super) created: Option<Timestamp>,
    pub(super) expires: Option<Timestamp>,
    pub(super) title: Option<&'a str>,
    pub(super) fields: Fields<'a>,
    /// `None` if its text and its vector stay as they are.
    pub(super) body: Option<NewBody>,
}

/// An item's next text and vector, and which of the two may differ from the last.
pub(super) struct NewBody {
    pub(super) body: Body,
    pub(super) has_new_text: bool,
    pub(super) has_new_vector: bool,
}

impl NewBody {
    fn whole(body: Body) -> Self {
        Self {
            body,
            has_new_text: true,
            has_new_vector: true,
        }
    }
}

/// Whether the title, the tags and the searchable fields are the same.
fn have_same_short_texts(
    old: Option<&Metadata>,
    new: Option<&Metadata>,
    registry: &Registry,
) -> bool {
    let none = Metadata::default();
    let old = old.unwrap_or(&none);
    let new = new.unwrap_or(&none);
    let is_same = |part: ItemPart| match part {
        ItemPart::Title => old.title == new.title,
        ItemPart::Creator => old.creator == new.creator,
        ItemPart::Field(field) => old.fields().values(field).eq(new.fields().values(field)),
        ItemPart::Text | ItemPart::CreatedAt | ItemPart::ExpiresAt | ItemPart::Vector => true,
    };
    let fields = registry.searched.iter().map(|field| field.part);
    fields
        .chain([ItemPart::Title, ItemPart::Field(TAGS)])
        .all(is_same)
}

impl GroupApplier<'_, '_> {
    /// The item that a signal is for, made bare if it is unknown. `None` if it is deleted.
    pub(super) fn item_for_signal(&mut self, id: &str) -> ApplyResult<Option<ItemOrd>> {
        let item = match self.state.items.ids.find(id, self.guard) {
            Some(item) => item,
            None if self.state.was_deleted(id)? => return Ok(None),
            None => self.add_item(id, Status::Unborn)?,
        };
        match self.state.items.header(item).status {
            Status::Deleted | Status::Awaited => return Ok(None),
            Status::Unborn => self.change_item(item, None, ItemVersion::bare(Status::Live)),
            Status::Live | Status::Archived => {}
        }
        Ok(Some(item))
    }

    /// The ordinal that a hide of `id` refers to, which the item will have if it is put.
    pub(super) fn item_for_hide(&mut self, id: &str) -> ApplyResult<ItemOrd> {
        let items = &self.state.items;
        let status = match items.ids.find(id, self.guard) {
            Some(deleted) if items.header(deleted).status == Status::Deleted => {
                items.release(deleted, self.guard);
                Status::Awaited
            }
            Some(item) => return Ok(item),
            None if self.state.was_deleted(id)? => Status::Awaited,
            None => Status::Unborn,
        };
        self.add_item(id, status)
    }

    /// Gives an item its new header and metadata, in the state and in the indexes.
    fn change_item(
        &mut self,
        item: ItemOrd,
        old_metadata: Option<&Metadata>,
        after: ItemVersion<'_>,
    ) {
        let items = &self.state.items;
        let before = ItemVersion {
            header: items.header(item),
            metadata: old_metadata,
        };
        // An item is never live without the metadata that filters need: it gains that first, and
        // loses it last.
        let keeps_its_metadata =
            before.metadata.map(std::ptr::from_ref) == after.metadata.map(std::ptr::from_ref);
        let store = || {
            if after.header.status != Status::Live {
                items.set_header(item, after.header);
            }
            if !keeps_its_metadata {
                items.set_metadata(item, after.metadata.cloned(), self.guard);
            }
            items.set_header(item, after.header);
        };
        if before.header.exists() && before.header.created != after.header.created {
            items.redate(store);
        } else {
            store();
        }

        let added = i64::from(after.header.exists()) - i64::from(before.header.exists());
        self.state.item_count.add(added);
        self.indexes
            .item_changed(self.state, &self.layout, item, before, after, self.guard);
    }

    /// Replaces all that an item holds, and queues it for the search indexes that this concerns.
    fn replace_content(
        &mut self,
        item: ItemOrd,
        old: Option<&Metadata>,
        after: ItemVersion<'_>,
        body: Option<NewBody>,
    ) -> ApplyResult<()> {
        let state = self.state;
        // The indexes must be told what the item really held.
        self.guard.check()?;
        // No example can have an unborn item, since it has had no signal.
        let status = state.items.header(item).status;
        let looks_the_same =
            status == after.header.status && have_same_features(old, after.metadata);
        if status != Status::Unborn && !looks_the_same {
            self.finish_examples()?;
        }
        let before_or_after =
            |has: fn(&Metadata) -> bool| old.is_some_and(has) || after.metadata.is_some_and(has);
        let has_new_text = body.as_ref().is_some_and(|new| new.has_new_text)
            && before_or_after(|metadata| metadata.has_text);
        let has_new_vector = body.as_ref().is_some_and(|new| new.has_new_vector)
            && before_or_after(|metadata| metadata.sketch.is_some());
        if let Some(new) = body.filter(|_| has_new_text || has_new_vector) {
            state.bodies.set(item, new.body);
        }
        self.change_item(item, old, after);
        if has_new_text || !have_same_short_texts(old, after.metadata, &self.layout.registry) {
            state.text_backlog.mark(item, self.writer.sequence);
            self.items_changed = true;
        }
        if has_new_vector {
            state.vector_backlog.mark(item, self.writer.sequence);
            self.items_changed = true;
        }
        Ok(())
    }

    /// The ordinal for an item that is being put. One that was deleted gets a new ordinal.
    fn item_for_put(&mut self, id: &str) -> ApplyResult<ItemOrd> {
        let items = &self.state.items;
        let Some(known) = items.ids.find(id, self.guard) else {
            return self.add_item(id, Status::Unborn);
        };
        match items.header(known).status {
            Status::Deleted => {
                items.release(known, self.guard);
                return self.add_item(id, Status::Unborn);
            }
            Status::Awaited => items.expect(known, self.guard),
            Status::Live | Status::Archived | Status::Unborn => {}
        }
        Ok(known)
    }

    pub(super) fn creator_for_put(
        &mut self,
        given: Option<&str>,
        old: Option<&Metadata>,
    ) -> ApplyResult<Option<CreatorOrd>> {
        let people = &self.state.people;
        if let Some(id) = given {
            return Ok(Some(self.intern_creator(id)?));
        }
        // An erased creator reads back as none. The tie is kept, so that others' blocks outlast an
        // edit.
        let old_creator = old.and_then(|old| old.creator);
        Ok(old_creator.filter(|&creator| people.creator_entry(creator).is_none()))
    }

    pub(super) fn put_item(&mut self, op: &ItemOp<'_>, arrival: Timestamp) -> ApplyResult<bool> {
        let item = self.item_for_put(op.id)?;
        let old = self.state.items.get_metadata(item, self.guard);
        let old = old.as_deref();
        let content = Content {
            creator: self.creator_for_put(op.creator, old)?,
            created: op.created,
            expires: op.expires,
            title: op.title,
            fields: op.fields,
            body: Some(NewBody::whole(Body::decode(op.body)?)),
        };
        self.store_item(item, old, content, arrival)?;
        Ok(true)
    }

    /// Gives an item, whose metadata is `old`, the content of a put or an update.
    pub(super) fn store_item(
        &mut self,
        item: ItemOrd,
        old: Option<&Metadata>,
        content: Content<'_>,
        arrival: Timestamp,
    ) -> ApplyResult<()> {
        let before = self.state.items.header(item);
        let published = content.fields.publish_at();
        if let Some(time) = published {
            self.state.items.note_publication(time);
        }
        let made = content
            .created
            .map(|stated| date_of_creation(stated, arrival, before, old));
        let created = made.max(published);
        let is_postdated = content.created != created;
        let (has_text, sketch) = match &content.body {
            Some(NewBody { body, .. }) => (
                body.text().is_some(),
                body.vector().map(|vector| Box::new(Sketch::of(&vector))),
            ),
            None => old.map_or((false, None), |old| (old.has_text, old.sketch.clone())),
        };
        let metadata = Metadata {
            creator: content.creator,
            expires: OptionalTime::new(content.expires),
            postdated: OptionalTime::new(content.created.filter(|_| is_postdated)),
            is_undated: is_postdated && content.created.is_none(),
            title: content.title.map(Into::into),
            fields: content.fields.0.into(),
            has_text,
            sketch,
        };
        let has_metadata = content.creator.is_some()
            || content.expires.is_some()
            || is_postdated
            || content.title.is_some()
            || !content.fields.0.is_empty()
            || metadata.has_body();
        let status = match before.status {
            Status::Archived => Status::Archived,
            _ => Status::Live,
        };
        let after = ItemVersion {
            header: ItemHeader {
                status,
                created,
                is_timed: published.is_some() || content.expires.is_some(),
            },
            metadata: has_metadata.then_some(&metadata),
        };
        self.replace_content(item, old, after, content.body)
    }

    pub(super) fn act_on_item(&mut self, action: ItemAction, id: &str) -> ApplyResult<bool> {
        let Some(item) = self.state.items.find(id, self.guard) else {
            return Ok(false);
        };
        let metadata = self.state.items.get_metadata(item, self.guard);
        let metadata = metadata.as_deref();
        self.guard.check()?;
        match action {
            ItemAction::Archive => self.set_status(item, metadata, Status::Archived),
            ItemAction::Restore => self.set_status(item, metadata, Status::Live),
            ItemAction::Delete => {
                self.replace_content(
                    item,
                    metadata,
                    ItemVersion::bare(Status::Deleted),
                    Some(NewBody::whole(Body::default())),
                )?;
                self.remove_cells(item);
                self.retire(item)?;
                Ok(true)
            }
        }
    }

    pub(super) fn delete_expired(&mut self, id: &str, before: Timestamp) -> ApplyResult<bool> {
        let items = &self.state.items;
        if items
            .find(id, self.guard)
            .is_some_and(|item| items.expired_before(item, before, self.guard))
        {
            self.act_on_item(ItemAction::Delete, id)
        } else {
            Ok(false)
        }
    }

    /// Returns whether the item had another status.
    fn set_status(
        &mut self,
        item: ItemOrd,
        metadata: Option<&Metadata>,
        status: Status,
    ) -> ApplyResult<bool> {
        self.finish_examples()?;
        let before = self.state.items.header(item);
        let header = ItemHeader { status, ..before };
        self.change_item(item, metadata, ItemVersion { header, metadata });
        Ok(status != before.status)
    }

    fn remove_cells(&self, item: ItemOrd) {
        for table in &self.layout.tables {
            if table.scope == Scope::ALL {
                let signals = table.count(item, None, self.guard);
                self.state.signal_count.add(-(signals as i64));
            }
            table.cells.remove(item, self.guard);
        }
        self.indexes
            .signals_changed(self.state, &self.layout, std::iter::once(item), self.guard);
    }
}
