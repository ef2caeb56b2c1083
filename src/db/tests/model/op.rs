//! The operations that the model knows, and what each is in a batch.

use crate::{Batch, Edge, FieldType, Filter, Id, Item, Schema, Signal, SignalKind, User};

#[derive(Clone, Debug)]
pub(crate) enum Op {
    Signal(Signal),
    Retract {
        kind: &'static str,
        item: Id,
        user: Id,
        event_id: Option<Id>,
    },
    PutItem(Box<Item>),
    Archive(Id),
    Restore(Id),
    Delete(Id),
    PutUser(User),
    Erase(Id),
    AddEdge(Edge),
    RemoveEdge(Edge),
    DefineKind(SignalKind),
    /// The cohort of the users in a region.
    DefineCohort {
        name: &'static str,
        region: u32,
    },
    RemoveCohort(&'static str),
}

impl Op {
    pub(crate) fn add_to<'b>(&self, batch: &'b mut Batch) -> &'b mut Batch {
        match self.clone() {
            Self::Signal(signal) => batch.signal(signal),
            Self::Retract {
                kind,
                item,
                user,
                event_id,
            } => match event_id {
                Some(id) => batch.retract_with_id(kind, item, user, id),
                None => batch.retract(kind, item, user),
            },
            Self::PutItem(item) => batch.put_item(*item),
            Self::Archive(item) => batch.archive_item(item),
            Self::Restore(item) => batch.restore_item(item),
            Self::Delete(item) => batch.delete_item(item),
            Self::PutUser(user) => batch.put_user(user),
            Self::Erase(user) => batch.erase_user(user),
            Self::AddEdge(edge) => batch.add_edge(edge),
            Self::RemoveEdge(edge) => batch.remove_edge(edge),
            Self::RemoveCohort(name) => batch.remove_cohort(name),
            Self::DefineKind(kind) => batch.define(Schema::new().signal(kind)),
            Self::DefineCohort { name, region } => {
                let schema = Schema::new().attribute("region", FieldType::Number);
                batch.define(schema.cohort(name, Filter::field("region").is(region)))
            }
        }
    }
}
