//! Rows as items, users and edges.

use super::checker::Checker;
use super::others::Others;
use crate::input::{ARCHIVED, BadRow, Role, Row, edge_kind};
use crate::output::quoted;
use ebbdb::{Batch, Edge, Error, Id, Item, Signal, User};

/// A generous guess at the size of a signal without its ids.
const SIGNAL_BYTES: usize = 32;
/// The same for any other record, without its text and vector.
const RECORD_BYTES: usize = 512;
/// The fields that the library's errors call by their own names.
const NAMED_FIELDS: [&str; 11] = [
    "user",
    "kind",
    "time",
    "weight",
    "title",
    "text",
    "creator",
    "created_at",
    "publish_at",
    "expires_at",
    "vector",
];

/// One row, ready to be written.
#[derive(Clone)]
pub(crate) enum Record {
    Signal(Signal),
    Item { item: Box<Item>, archived: bool },
    User(User),
    Edge(Edge),
}

impl Record {
    /// The id of an item or a user.
    pub(super) fn id(&self) -> Option<&Id> {
        match self {
            Self::Item { item, .. } => Some(&item.id),
            Self::User(user) => Some(&user.id),
            Self::Signal(_) | Self::Edge(_) => None,
        }
    }

    /// About how many bytes it takes, to keep batches well under their limit.
    pub(crate) fn size(&self) -> usize {
        match self {
            Self::Signal(signal) => {
                let len = |id: &Id| id.as_str().len();
                let user = signal.user.as_ref().map_or(0, len);
                let event_id = signal.event_id.as_ref().map_or(0, len);
                SIGNAL_BYTES + len(&signal.item) + user + event_id
            }
            Self::Item { item, .. } => {
                let text = item.text.as_ref().map_or(0, String::len);
                let vector = item.vector.as_deref().map_or(0, size_of_val);
                RECORD_BYTES + text + vector
            }
            Self::User(_) | Self::Edge(_) => RECORD_BYTES,
        }
    }

    #[inline]
    pub(crate) fn add_to(self, batch: &mut Batch) -> &mut Batch {
        match self {
            Self::Signal(signal) => batch.signal(signal),
            Self::Item { item, archived } if archived => {
                let id = item.id.clone();
                batch.put_item(*item).archive_item(id)
            }
            Self::Item { item, .. } => batch.put_item(*item),
            Self::User(user) => batch.put_user(user),
            Self::Edge(edge) => batch.add_edge(edge),
        }
    }
}

/// A refusal by the library, placed in the column that it is about.
pub(super) fn refusal(row: &Row<'_>, role: Role, error: &Error) -> BadRow {
    let what = match error {
        Error::Invalid { what, .. }
        | Error::TooLarge { what, .. }
        | Error::Unknown { what, .. } => what,
        _ => "time",
    };
    // The library's words for an id, each with the field that holds that id in this role.
    let ids = match role {
        Role::Events => [("event id", "id"), ("item id", "item")],
        Role::Edges => [("creator id", "target"), ("item id", "target")],
        _ => [("user id", "id"), ("item id", "id")],
    };
    let field = match ids.into_iter().find(|(words, _)| what.contains(words)) {
        Some((_, field)) => Some(field),
        // Any other keyword has been found at fault in its own column.
        None if what.contains("keyword") || what.contains("tag") => Some("tags"),
        None => NAMED_FIELDS.into_iter().find(|field| what.contains(field)),
    };
    row.bad(field.unwrap_or(""), error)
}

/// The record of a row that is no event, if a database would take it.
pub(super) fn check(
    row: &Row<'_>,
    role: Role,
    others: &Others,
    checker: &mut Checker,
) -> Result<Record, BadRow> {
    let record = match role {
        Role::Items => {
            let mut item = Box::new(item(row)?);
            item.fields = others.values(row)?;
            let archived = is_archived(row);
            Record::Item { item, archived }
        }
        Role::Users => {
            let mut user = User::new(row.required("id")?);
            user.attributes = others.values(row)?;
            Record::User(user)
        }
        _ => Record::Edge(edge(row)?),
    };
    match checker.check_record(record.clone()) {
        Ok(()) => Ok(record),
        Err(error) => {
            let in_other = refusal_of_other(row, &record, others, checker);
            Err(in_other.unwrap_or_else(|| refusal(row, role, &error)))
        }
    }
}

/// The library's refusal does not say which field is too long, so each is tried alone.
fn refusal_of_other(
    row: &Row<'_>,
    record: &Record,
    others: &Others,
    checker: &mut Checker,
) -> Option<BadRow> {
    others.columns().find_map(|(column, name)| {
        let (alone, may_be_text) = match record {
            Record::Item { item, .. } => {
                let value = item.fields.get(name)?.clone();
                let alone = Box::new(Item::new("id").field(name, value));
                (
                    Record::Item {
                        item: alone,
                        archived: false,
                    },
                    item.text.is_none(),
                )
            }
            Record::User(user) => {
                let value = user.attributes.get(name)?.clone();
                (Record::User(User::new("id").attribute(name, value)), false)
            }
            Record::Signal(_) | Record::Edge(_) => return None,
        };
        let error = checker.check_record(alone).err()?;
        let written = row.column_name(column);
        let mut remedy = format!("leave the column out with --ignore {}", quoted(written));
        if may_be_text {
            remedy = format!(
                "make it the text with --map {}, or {remedy}",
                quoted(&format!("text={written}"))
            );
        }
        Some(row.bad_at(Some(column), format_args!("{error}\nOr {remedy}.")))
    })
}

/// An item without its fields.
pub(crate) fn item(row: &Row<'_>) -> Result<Item, BadRow> {
    let mut item = Item::new(row.required("id")?).tags(row.list("tags"));
    item.title = row.prose("title");
    item.text = row.prose("text");
    item.creator = row.id("creator")?;
    item.created_at = row.time("created_at")?;
    item.publish_at = row.time("publish_at")?;
    item.expires_at = row.time("expires_at")?;
    item.vector = row.vector("vector")?;
    Ok(item)
}

pub(crate) fn is_archived(row: &Row<'_>) -> bool {
    row.text(ARCHIVED)
        .is_some_and(|flag| flag.eq_ignore_ascii_case("true"))
}

pub(crate) fn edge(row: &Row<'_>) -> Result<Edge, BadRow> {
    let user = row.required("user")?;
    let kind = edge_kind(row.kind().unwrap_or("")).map_err(|problem| row.bad("kind", problem))?;
    let target = row.required("target")?;
    Ok(Edge::new(user, kind, target))
}
