//! Applying changes to items.

use super::{ApplyResult, GroupApplier};
use crate::ingest::record::ItemOp;
use crate::model::{ItemAction, ItemOrd, TAGS, Timestamp, limits};
use crate::state::personal::Sketch;
use crate::state::{Body, ItemHeader, Metadata, OptionalTime, Scope, Status};

/// Whether the learner, which reads only these, could tell the two apart.
fn teach_alike(old: Option<&Metadata>, new: Option<&Metadata>) -> bool {
    let none = Metadata::default();
    let old = old.unwrap_or(&none);
    let new = new.unwrap_or(&none);
    old.creator == new.creator
        && old.sketch == new.sketch
        && old.fields().keywords(TAGS).eq(new.fields().keywords(TAGS))
}

/// The time that an item ranks and ages from, when it is put at `arrival` with the date `stated`.
///
/// A date in the future would lead every feed until it came. The item keeps the date that it had
/// instead, so that no edit makes it new again, or if it had none, it counts as made on arrival.
fn ranking_date(
    stated: Timestamp,
    arrival: Timestamp,
    before: ItemHeader,
    old: Option<&Metadata>,
) -> Timestamp {
    let is_unchanged = old.is_some_and(|old| old.postdated.get() == Some(stated));
    let is_ahead = stated.since(arrival) > limits::CLOCK_SKEW;
    if is_ahead || is_unchanged {
        before.created.unwrap_or(arrival).min(stated)
    } else {
        stated
    }
}

impl GroupApplier<'_, '_> {
    /// The ordinal of `id`, and whether it is new, in which case the item is unborn.
    pub(super) fn intern_item(&self, id: &str) -> ApplyResult<(ItemOrd, bool)> {
        let (item, new) =
            self.state
                .items
                .intern(id, ItemHeader::bare(Status::Unborn), self.guard)?;
        if new {
            self.indexes.tie_breaks.add(&self.state.items.ids, item);
        }
        Ok((item, new))
    }

    /// The item that a signal is for, made bare if it is unknown. `None` if it is deleted.
    pub(super) fn item_for_signal(&mut self, id: &str) -> ApplyResult<Option<ItemOrd>> {
        let (item, _) = self.intern_item(id)?;
        match self.state.items.header(item).status {
            Status::Deleted => return Ok(None),
            Status::Unborn => self.change_item(item, None, (ItemHeader::bare(Status::Live), None)),
            Status::Live | Status::Archived => {}
        }
        Ok(Some(item))
    }

    /// Gives an item its new standing and metadata, in the state and in the indexes.
    fn change_item(
        &mut self,
        item: ItemOrd,
        old: Option<&Metadata>,
        (header, new): (ItemHeader, Option<&Metadata>),
    ) {
        let items = &self.state.items;
        let before = self.state.items.header(item);
        // An item is never live without the metadata that filters need: it gains that first, and
        // loses it last.
        if header.status != Status::Live {
            items.set_header(item, header);
        }
        if old.map(std::ptr::from_ref) != new.map(std::ptr::from_ref) {
            items.set_metadata(item, new.cloned(), self.guard);
        }
        items.set_header(item, header);
        self.state
            .item_count
            .add(i64::from(header.exists()) - i64::from(before.exists()));
        self.indexes.item_changed(
            self.state,
            &self.layout,
            item,
            (before, old),
            (header, new),
            self.guard,
        );
    }

    /// The learner reads metadata as it finds it, so it must get past its examples before that
    /// changes.
    fn finish_examples(&mut self) -> ApplyResult<()> {
        if std::mem::take(&mut self.scratch.example_pending) {
            let learner_queue = &self.state.personal.learner_queue;
            learner_queue.wait_for(learner_queue.add(&mut self.scratch.events)?)?;
        }
        Ok(())
    }

    /// Replaces what an item holds, which is `old`. `known` says whether anything earlier in the
    /// log can refer to it.
    fn replace_content(
        &mut self,
        item: ItemOrd,
        known: bool,
        old: Option<&Metadata>,
        header: ItemHeader,
        new: Option<&Metadata>,
        body: Body,
    ) -> ApplyResult<()> {
        let state = self.state;
        // The indexes must be told what the item really held.
        self.guard.check()?;
        if known && !teach_alike(old, new) {
            self.finish_examples()?;
        }
        let either = |has: fn(&Metadata) -> bool| old.into_iter().chain(new).any(has);
        if either(Metadata::has_body) {
            state.bodies.set(item, body);
        }
        self.change_item(item, old, (header, new));
        for (backlog, concerned) in [
            (&state.text_backlog, either(Metadata::has_words)),
            (
                &state.vector_backlog,
                either(|metadata| metadata.sketch.is_some()),
            ),
        ] {
            if concerned {
                backlog.mark(item, self.writer.sequence);
                self.items_changed = true;
            }
        }
        Ok(())
    }

    pub(super) fn put_item(&mut self, op: &ItemOp<'_>, arrival: Timestamp) -> ApplyResult<bool> {
        let (mut item, mut new) = self.intern_item(op.id)?;
        if self.state.items.header(item).status == Status::Deleted {
            let deleted = item;
            self.state.items.release(deleted);
            (item, new) = self.intern_item(op.id)?;
            self.pass_on_hides(deleted, item);
        }
        let before = self.state.items.header(item);
        let held = self.state.items.get_metadata(item, self.guard);
        let old = held.as_deref();
        let created = op
            .created
            .map(|stated| ranking_date(stated, arrival, before, old));
        let people = &self.state.people;
        let creator = match op.creator {
            Some(creator) => Some(people.intern_creator(creator, self.guard)?),
            // An erased creator reads back as none. The tie is kept, so that others' blocks outlast
            // an edit.
            None => old
                .and_then(|old| old.creator)
                .filter(|&creator| people.creator_id(creator).is_none()),
        };
        let body = Body::decode(op.body)?;
        let metadata = Metadata {
            creator,
            expires: OptionalTime::new(op.expires),
            postdated: OptionalTime::new(op.created.filter(|_| op.created != created)),
            title: op.title.map(Into::into),
            fields: op.fields.0.into(),
            has_text: body.text().is_some(),
            sketch: body.vector().map(|vector| Box::new(Sketch::of(&vector))),
        };
        let bare = creator.is_none()
            && op.expires.is_none()
            && op.created == created
            && op.title.is_none()
            && op.fields.0.is_empty()
            && body.is_empty();
        let status = if before.status == Status::Archived {
            Status::Archived
        } else {
            Status::Live
        };
        self.replace_content(
            item,
            !new,
            old,
            ItemHeader {
                status,
                created,
                expires: op.expires.is_some(),
            },
            (!bare).then_some(&metadata),
            body,
        )?;
        Ok(true)
    }

    pub(super) fn act_on_item(&mut self, action: ItemAction, id: &str) -> ApplyResult<bool> {
        let Some(item) = self.state.items.find(id, self.guard) else {
            return Ok(false);
        };
        let header = self.state.items.header(item);
        let metadata = self.state.items.get_metadata(item, self.guard);
        self.guard.check()?;
        if action != ItemAction::Delete {
            let status = if action == ItemAction::Archive {
                Status::Archived
            } else {
                Status::Live
            };
            self.change_item(
                item,
                metadata.as_deref(),
                (ItemHeader { status, ..header }, metadata.as_deref()),
            );
            return Ok(status != header.status);
        }
        self.replace_content(
            item,
            true,
            metadata.as_deref(),
            ItemHeader::bare(Status::Deleted),
            None,
            Body::default(),
        )?;
        for table in &self.layout.tables {
            if table.scope == Scope::ALL {
                self.state.signal_count.add(
                    -(table
                        .cells
                        .read(item, self.guard, |cell| cell.count(None, self.guard))
                        .unwrap_or(0) as i64),
                );
            }
            table.cells.remove(item, self.guard);
        }
        self.indexes
            .signals_changed(self.state, &self.layout, std::iter::once(item), self.guard);
        Ok(true)
    }
}
