//! Rows as items, users and edges.

use crate::input::{BadRow, Role, Row, Sheet};
use anyhow::{Result, bail};
use ebbdb::{
    Batch, Edge, EdgeKind, Error, FieldType, Item, Schema, Signal, Timestamp, User, Validator,
    Value,
};
use std::collections::BTreeMap;

/// The column in which an export marks archived items.
pub(crate) const ARCHIVED: &str = "ebb:archived";
pub(crate) const EDGE_KINDS: [(&str, EdgeKind); 4] = [
    ("follow", EdgeKind::Follow),
    ("block", EdgeKind::Block),
    ("mute", EdgeKind::Mute),
    ("hide", EdgeKind::Hide),
];

pub(crate) fn edge_kind(name: &str) -> Result<EdgeKind, String> {
    let found = EDGE_KINDS
        .iter()
        .find(|(known, _)| known.eq_ignore_ascii_case(name.trim().trim_end_matches(['s', 'S'])));
    found
        .map(|(_, kind)| *kind)
        .ok_or_else(|| format!("{name:?} is not follow, block, mute or hide"))
}

#[derive(Clone)]
pub(crate) enum Record {
    Signal(Signal),
    Item { item: Box<Item>, archived: bool },
    User(User),
    Edge(Edge),
}

impl Record {
    /// About how many bytes it takes, to keep batches well under their limit.
    pub(crate) fn size(&self) -> usize {
        match self {
            Self::Signal(signal) => {
                32 + signal.item.as_str().len()
                    + signal
                        .user
                        .iter()
                        .chain(&signal.event_id)
                        .map(|id| id.as_str().len())
                        .sum::<usize>()
            }
            Self::Item { item, .. } => {
                512 + item.text.as_ref().map_or(0, String::len)
                    + item.vector.as_ref().map_or(0, |vector| 4 * vector.len())
            }
            Self::User(_) | Self::Edge(_) => 512,
        }
    }

    #[inline]
    pub(crate) fn add_to(self, batch: &mut Batch) -> &mut Batch {
        match self {
            Self::Signal(signal) => batch.signal(signal),
            Self::Item {
                item,
                archived: true,
            } => batch.put_item((*item).clone()).archive_item(item.id),
            Self::Item {
                item,
                archived: false,
            } => batch.put_item(*item),
            Self::User(user) => batch.put_user(user),
            Self::Edge(edge) => batch.add_edge(edge),
        }
    }
}

pub(super) fn declared(schema: &Schema, role: Role) -> &[(String, FieldType)] {
    match role {
        Role::Items => &schema.fields,
        Role::Users => &schema.attributes,
        _ => &[],
    }
}

/// The columns that become fields or attributes: each with its place, name and type.
pub(super) struct Others(pub(super) Vec<(usize, String, FieldType)>);

impl Others {
    /// A type that the schema has comes before the one that the values suggest.
    pub(super) fn of(sheet: &Sheet, schema: &Schema) -> Result<Self> {
        let role = sheet.role();
        let mut others = Vec::<(usize, String, FieldType)>::new();
        for (column, written, name, suggested) in sheet
            .others()
            .filter(|(_, _, name, _)| role.keeps_others() && !name.is_empty())
        {
            let fixed = declared(schema, role)
                .iter()
                .find(|(known, _)| *known == name)
                .map(|(_, field_type)| *field_type);
            // A column that has a built-in field's name and was not mapped to it is left unused.
            let Some(field_type) = fixed.or(suggested.filter(|_| role.mapped(&name).is_none()))
            else {
                continue;
            };
            if others.iter().any(|(_, known, _)| *known == name) {
                bail!(
                    "{}: {written:?} and an earlier column would both be the field {name:?}; \
                     rename one",
                    sheet.name()
                );
            }
            others.push((column, name, field_type));
        }
        Ok(Self(others))
    }

    /// A field's type is for good, so one that a few odd values have decided is pointed out.
    pub(super) fn warn_of_doubts(&self, sheet: &Sheet, declared: &[(String, FieldType)]) {
        for (column, name, _) in self
            .0
            .iter()
            .filter(|(_, name, _)| declared.iter().all(|(known, _)| known != name))
        {
            if let Some(odd) = sheet.odd_one_among_numbers(*column) {
                crate::output::note(format_args!(
                    "{}: {name} is mostly numbers, but is read as keywords because of values such \
                     as {odd:?}; a schema file can make it a number",
                    sheet.name()
                ));
            }
        }
    }

    pub(super) fn declare(&self, role: Role, schema: &mut Schema) {
        let list = if role == Role::Users {
            &mut schema.attributes
        } else {
            &mut schema.fields
        };
        list.extend(
            self.0
                .iter()
                .map(|(_, name, field_type)| (name.clone(), *field_type)),
        );
    }

    fn values(&self, row: &Row<'_>) -> Result<BTreeMap<String, Value>, BadRow> {
        self.0
            .iter()
            .filter_map(|(column, name, field_type)| {
                Some(
                    row.value(*column, *field_type)
                        .transpose()?
                        .map(|value| (name.clone(), value)),
                )
            })
            .collect()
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
    let own = match role {
        Role::Events => [("event id", "id"), ("item id", "item")],
        Role::Edges => [("creator id", "target"), ("item id", "target")],
        _ => [("user id", "id"), ("item id", "id")],
    };
    let common = [
        "user",
        "kind",
        "time",
        "weight",
        "title",
        "text",
        "creator",
        "created_at",
        "expires_at",
        "vector",
    ]
    .map(|field| (field, field));
    row.bad(
        own.into_iter()
            .chain(common)
            .find(|(word, _)| what.contains(word))
            .map_or("", |(_, field)| field),
        error,
    )
}

/// The row's record, if a database would take it.
pub(super) fn check(
    row: &Row<'_>,
    role: Role,
    others: &Others,
    validator: &mut Validator,
    now: Timestamp,
) -> Result<Record, BadRow> {
    let record = match role {
        Role::Items => {
            let mut item = Item::new(row.required("id")?).tags(row.list("tags"));
            item.title = row.text("title").map(str::to_owned);
            item.text = row.text("text").map(str::to_owned);
            item.creator = row.id("creator")?;
            item.created_at = row.time("created_at")?;
            item.expires_at = row.time("expires_at")?;
            item.vector = row.vector("vector")?;
            item.fields = others.values(row)?;
            Record::Item {
                item: Box::new(item),
                archived: row
                    .text(ARCHIVED)
                    .is_some_and(|flag| flag.eq_ignore_ascii_case("true")),
            }
        }
        Role::Users => {
            let mut user = User::new(row.required("id")?);
            user.attributes = others.values(row)?;
            Record::User(user)
        }
        _ => Record::Edge(Edge::new(
            row.required("user")?,
            edge_kind(row.text("kind").unwrap_or(""))
                .map_err(|problem| row.bad("kind", problem))?,
            row.required("target")?,
        )),
    };
    validator
        .check(record.clone().add_to(&mut Batch::new()), now)
        .map(|()| record)
        .map_err(|error| refusal(row, role, &error))
}
