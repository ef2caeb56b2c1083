//! The operations that the model knows, and what each is in a batch.

use crate::{
    Batch, Edge, FieldType, Filter, Id, Item, Schema, Signal, SignalKind, Update, User, Value,
};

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
    /// Takes the named parts from this item.
    Update(Box<Item>, Vec<&'static str>),
    Archive(Id),
    Restore(Id),
    Delete(Id),
    PutUser(User),
    Erase(Id),
    Purge(Id),
    Merge {
        from: Id,
        into: Id,
    },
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
            Self::Update(item, parts) => batch.update_item(update_of(&item, &parts)),
            Self::Archive(item) => batch.archive_item(item),
            Self::Restore(item) => batch.restore_item(item),
            Self::Delete(item) => batch.delete_item(item),
            Self::PutUser(user) => batch.put_user(user),
            Self::Erase(user) => batch.erase_user(user),
            Self::Purge(user) => batch.purge_user(user),
            Self::Merge { from, into } => batch.merge_users(from, into),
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

/// The value of any part but the vector.
pub(crate) fn value_of(item: &Item, part: &str) -> Option<Value> {
    match part {
        "title" => item.title.as_ref().map(Value::from),
        "text" => item.text.as_ref().map(Value::from),
        "creator" => item.creator.as_ref().map(|id| id.as_str().into()),
        "tags" => (!item.tags.is_empty()).then(|| item.tags.clone().into()),
        "created_at" => item.created_at.map(Value::from),
        "publish_at" => item.publish_at.map(Value::from),
        "expires_at" => item.expires_at.map(Value::from),
        field => item.fields.get(field).cloned(),
    }
}

fn update_of(item: &Item, parts: &[&str]) -> Update {
    let mut update = Update::new(&item.id);
    for &part in parts {
        update = match (value_of(item, part), &item.vector) {
            (Some(value), _) => update.set(part, value),
            (None, Some(vector)) if part == "vector" => update.vector(vector.clone()),
            (None, _) => update.unset(part),
        };
    }
    update
}
