//! The elements of a write, as a batch.

use super::body::check_nesting;
use super::error::{ApiError, Result};
use super::limits::{CHANGES, IGNORED_KEYS};
use super::options::{OptionReader, digits};
use super::shapes::{Erasure, Merge, Retraction};
use crate::import::{DEFAULT_KIND, Kinds, event, records};
use crate::input::{ARCHIVED, ObjectParser, Role, Row};
use ebbdb::{Batch, Db, Edge, Item, Schema, Update, User, Validator, Value};
use serde_json::value::RawValue;
use std::collections::BTreeMap;
use std::sync::LazyLock;

static RETRACTIONS: LazyLock<OptionReader<Retraction>> = LazyLock::new(OptionReader::new);
static MERGES: LazyLock<OptionReader<Merge>> = LazyLock::new(OptionReader::new);
static ERASURES: LazyLock<OptionReader<Erasure>> = LazyLock::new(OptionReader::new);

/// What each element of a write is.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Sort {
    Signal,
    Retraction,
    Item,
    Update,
    Archive,
    Restore,
    Delete,
    User,
    Merge,
    Erase,
    Edge,
    RemoveEdge,
    /// An object whose one key says which of the others it holds.
    Any,
}

/// The key of each sort in an element of `/v1/batch`.
const KEYS: [(&str, Sort); 12] = [
    ("signal", Sort::Signal),
    ("retraction", Sort::Retraction),
    ("item", Sort::Item),
    ("update", Sort::Update),
    ("archive", Sort::Archive),
    ("restore", Sort::Restore),
    ("delete", Sort::Delete),
    ("user", Sort::User),
    ("merge", Sort::Merge),
    ("erase", Sort::Erase),
    ("edge", Sort::Edge),
    ("remove_edge", Sort::RemoveEdge),
];

/// A write that has been read.
#[derive(Default)]
pub(super) struct Changes {
    pub(super) batch: Batch,
    /// The keys that had no effect.
    pub(super) ignored: Vec<String>,
    pub(super) has_purges: bool,
}

/// The text of each element of a JSON array.
pub(super) fn elements(body: &str) -> Result<Vec<&RawValue>> {
    check_nesting(body)?;
    if !body.starts_with('[') {
        return Err(ApiError::invalid(
            "the body is not a JSON array; put even one element in [ ]",
        ));
    }
    let elements: Vec<&RawValue> = serde_json::from_str(body)
        .map_err(|error| ApiError::invalid(format_args!("the body is not JSON: {error}")))?;
    if elements.len() > CHANGES {
        return Err(ApiError::too_large(format_args!(
            "the array has {} elements, over the limit of {CHANGES}; split it",
            elements.len()
        )));
    }
    Ok(elements)
}

impl Changes {
    /// Takes kinds as they are written, and leaves it to the database to check the batch.
    pub(super) fn read(db: &Db, sort: Sort, elements: &[&RawValue]) -> Result<Self> {
        let mut reader = Reader::new(db);
        let mut changes = Self::default();
        for (index, element) in elements.iter().enumerate() {
            reader
                .add(sort, element.get(), &mut changes)
                .map_err(|error| error.at(index))?;
        }
        Ok(changes)
    }

    /// Matches kinds without regard to case, and checks each element, so as to say which is at
    /// fault. That costs more than a small write does, so it is for one that has been refused.
    pub(super) fn read_carefully(db: &Db, sort: Sort, elements: &[&RawValue]) -> Result<Self> {
        let schema = db.schema();
        let mut validator = Validator::new(&schema)?;
        let mut reader = Reader {
            kinds: Some(Kinds::new(&schema)),
            ..Reader::new(db)
        };
        let mut changes = Self::default();
        for (index, element) in elements.iter().enumerate() {
            let mut add_checked = || {
                let mut alone = Self::default();
                reader.add(sort, element.get(), &mut alone)?;
                validator.check(&alone.batch, db.now())?;
                reader.add(sort, element.get(), &mut changes)
            };
            add_checked().map_err(|error| error.at(index))?;
        }
        Ok(changes)
    }

    fn ignore(&mut self, key: &str) {
        if self.ignored.len() < IGNORED_KEYS && !self.ignored.iter().any(|known| known == key) {
            self.ignored.push(key.to_owned());
        }
    }
}

struct Reader<'d> {
    db: &'d Db,
    /// With the fields of the elements so far. It is fetched when first needed.
    schema: Option<Schema>,
    /// `None` if kinds are taken as they are written.
    kinds: Option<Kinds>,
    events: ObjectParser,
    items: ObjectParser,
    users: ObjectParser,
    edges: ObjectParser,
}

impl<'d> Reader<'d> {
    fn new(db: &'d Db) -> Self {
        Self {
            db,
            schema: None,
            kinds: None,
            events: ObjectParser::new(Role::Events),
            items: ObjectParser::new(Role::Items),
            users: ObjectParser::new(Role::Users),
            edges: ObjectParser::new(Role::Edges),
        }
    }

    fn add(&mut self, sort: Sort, text: &str, changes: &mut Changes) -> Result<()> {
        match sort {
            Sort::Signal => self.add_signal(text, changes)?,
            Sort::Retraction => self.add_retraction(text, &mut changes.batch)?,
            Sort::Item | Sort::Update => self.add_item(sort, text, changes)?,
            Sort::Archive => _ = changes.batch.archive_item(id(text)?),
            Sort::Restore => _ = changes.batch.restore_item(id(text)?),
            Sort::Delete => _ = changes.batch.delete_item(id(text)?),
            Sort::User => self.add_user(text, changes)?,
            Sort::Merge => {
                let Merge { user, into } = MERGES.read(text)?;
                changes.batch.merge_users(user, into);
            }
            Sort::Erase => add_erasure(ERASURES.read(text)?, changes),
            Sort::Edge => {
                let edge = self.edge(text, changes)?;
                changes.batch.add_edge(edge);
            }
            Sort::RemoveEdge => {
                let edge = self.edge(text, changes)?;
                changes.batch.remove_edge(edge);
            }
            Sort::Any => {
                let (sort, inner) = unwrap_change(text)?;
                self.add(sort, inner, changes)?;
            }
        }
        Ok(())
    }

    fn add_signal(&mut self, text: &str, changes: &mut Changes) -> Result<()> {
        let row = self.events.parse(text, &[])?;
        let kind = spelling(
            self.kinds.as_ref(),
            row.text("kind").unwrap_or(DEFAULT_KIND),
        );
        changes.batch.signal(event(&row, &kind)?);
        for key in row.other_keys() {
            changes.ignore(key);
        }
        Ok(())
    }

    fn add_retraction(&self, text: &str, batch: &mut Batch) -> Result<()> {
        let Retraction {
            kind,
            item,
            user,
            id,
        } = RETRACTIONS.read(text)?;
        let kind = spelling(self.kinds.as_ref(), &kind);
        match id {
            Some(id) => batch.retract_with_id(&kind, item, user, id),
            None => batch.retract(&kind, item, user),
        };
        Ok(())
    }

    /// Adds a whole item, or an update with the parts of one.
    fn add_item(&mut self, sort: Sort, text: &str, changes: &mut Changes) -> Result<()> {
        let declared = &mut self.schema.get_or_insert_with(|| self.db.schema()).fields;
        let row = self.items.parse(text, declared)?;
        let mut item = records::item(&row)?;
        let others = row.other_values(declared)?;
        for key in &others.unused {
            changes.ignore(key);
        }
        if sort == Sort::Update {
            if row.mentions(ARCHIVED) {
                changes.ignore(ARCHIVED);
            }
            changes.batch.update_item(update(&row, item, others.values));
            return Ok(());
        }
        let id = item.id.clone();
        item.fields = without_nulls(others.values);
        changes.batch.put_item(item);
        if records::is_archived(&row) {
            changes.batch.archive_item(id);
        }
        Ok(())
    }

    fn add_user(&mut self, text: &str, changes: &mut Changes) -> Result<()> {
        let declared = &mut self
            .schema
            .get_or_insert_with(|| self.db.schema())
            .attributes;
        let row = self.users.parse(text, declared)?;
        let mut user = User::new(row.required("id")?);
        let others = row.other_values(declared)?;
        for key in &others.unused {
            changes.ignore(key);
        }
        user.attributes = without_nulls(others.values);
        changes.batch.put_user(user);
        Ok(())
    }

    fn edge(&mut self, text: &str, changes: &mut Changes) -> Result<Edge> {
        let row = self.edges.parse(text, &[])?;
        for key in row.other_keys() {
            changes.ignore(key);
        }
        Ok(records::edge(&row)?)
    }
}

fn spelling<'k>(kinds: Option<&Kinds>, kind: &'k str) -> std::borrow::Cow<'k, str> {
    kinds.map_or(kind.into(), |kinds| kinds.spelling(kind))
}

fn without_nulls(values: BTreeMap<String, Option<Value>>) -> BTreeMap<String, Value> {
    let present = values
        .into_iter()
        .filter_map(|(name, value)| Some((name, value?)));
    present.collect()
}

fn add_erasure(erasure: Erasure, changes: &mut Changes) {
    if erasure.with_signals {
        changes.has_purges = true;
        changes.batch.purge_user(erasure.user);
    } else {
        changes.batch.erase_user(erasure.user);
    }
}

fn id(text: &str) -> Result<String> {
    let id = match serde_json::from_str(text) {
        Ok(serde_json::Value::String(id)) => Some(id),
        Ok(serde_json::Value::Number(number)) => digits(&number),
        _ => None,
    };
    id.ok_or_else(|| ApiError::invalid("give an item's id alone, as a string or an integer"))
}

/// The sort and the contents of an object such as `{"delete":"post-1"}`.
fn unwrap_change(text: &str) -> Result<(Sort, &str)> {
    let members: BTreeMap<String, Option<&RawValue>> =
        serde_json::from_str(text).unwrap_or_default();
    let mut given = members
        .into_iter()
        .filter_map(|(key, value)| Some((key, value?)));
    if let (Some((key, value)), None) = (given.next(), given.next())
        && let Some((_, sort)) = KEYS.into_iter().find(|(known, _)| *known == key)
    {
        return Ok((sort, value.get()));
    }
    let keys = KEYS.map(|(key, _)| key).join(", ");
    Err(ApiError::invalid(format_args!(
        "a change is an object with one of these keys: {keys}"
    )))
}

/// Sets each part that `row` has a value for, and unsets each that is null there.
fn update(row: &Row<'_>, item: Item, fields: BTreeMap<String, Option<Value>>) -> Update {
    let built_in = [
        ("title", item.title.map(Value::from)),
        ("text", item.text.map(Value::from)),
        ("creator", item.creator.map(|id| id.as_str().into())),
        ("tags", (!item.tags.is_empty()).then(|| item.tags.into())),
        ("created_at", item.created_at.map(Value::from)),
        ("publish_at", item.publish_at.map(Value::from)),
        ("expires_at", item.expires_at.map(Value::from)),
        // One that is given is set last.
        ("vector", None),
    ];
    let mentioned = built_in.into_iter().filter(|(name, _)| row.mentions(name));
    let parts = mentioned.map(|(name, value)| (name.to_owned(), value));
    let mut update = Update::new(item.id);
    for (name, value) in parts.chain(fields) {
        update = match value {
            Some(value) => update.set(name, value),
            None => update.unset(name),
        };
    }
    match item.vector {
        Some(vector) => update.vector(vector),
        None => update,
    }
}
