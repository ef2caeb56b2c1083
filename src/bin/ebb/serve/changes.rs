//! The elements of a write, as a batch.

use super::body::check_shape;
use super::error::{ApiError, Result};
use super::limits::CHANGE_BYTES;
use super::log::Remarks;
use super::options::{OptionReader, digits};
use super::records;
use super::shapes::{Erasure, Merge};
use crate::import::{self, DEFAULT_KIND, Kinds};
use crate::input::{self, ObjectParser, Role};
use ebbdb::{Batch, Db, Edge, Schema, Validator};
use serde_json::value::RawValue;
use std::borrow::Cow;
use std::sync::LazyLock;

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
    pub(super) remarks: Remarks,
    pub(super) has_purges: bool,
}

/// The text of each element of a JSON array.
fn elements(body: &str) -> Result<Vec<&RawValue>> {
    check_shape(body)?;
    if !body.starts_with('[') {
        return Err(ApiError::invalid(
            "the body is not a JSON array; put even one element in [ ]",
        ));
    }
    let elements: Vec<&RawValue> = serde_json::from_str(body)
        .map_err(|error| ApiError::invalid(format_args!("the body is not JSON: {error}")))?;
    if let Some(index) = elements.iter().position(|it| it.get().len() > CHANGE_BYTES) {
        let problem = format!("it is over {} MiB; shorten it", CHANGE_BYTES >> 20);
        return Err(ApiError::too_large(problem).at(index));
    }
    Ok(elements)
}

impl Changes {
    /// Takes kinds as they are written, and leaves it to the database to check the batch.
    pub(super) fn read(db: &Db, sort: Sort, body: &str) -> Result<Self> {
        let mut reader = Reader::new(db);
        let mut changes = Self::default();
        for (index, element) in elements(body)?.into_iter().enumerate() {
            reader
                .add(sort, element.get(), &mut changes)
                .map_err(|error| error.at(index))?;
        }
        Ok(changes)
    }

    /// Matches kinds without regard to case, and checks each element, so as to say which is at
    /// fault. That costs more than a small write does, so it is for one that has been refused.
    pub(super) fn read_carefully(db: &Db, sort: Sort, body: &str) -> Result<Self> {
        let schema = db.schema();
        let mut validator = Validator::new(&schema)?;
        let mut reader = Reader {
            kinds: Some(Kinds::new(&schema)),
            schema: Some(schema),
            ..Reader::new(db)
        };
        let mut changes = Self::default();
        for (index, element) in elements(body)?.into_iter().enumerate() {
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
            Sort::Retraction => self.add_retraction(text, changes)?,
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
        changes.batch.signal(import::event(&row, &kind)?);
        for key in row.other_keys() {
            changes.remarks.ignore(key);
        }
        Ok(())
    }

    fn add_retraction(&mut self, text: &str, changes: &mut Changes) -> Result<()> {
        let row = self.events.parse(text, &[])?;
        let kind = row.required("kind")?;
        let kind = spelling(self.kinds.as_ref(), kind.as_str());
        let item = row.required("item")?;
        let user = row.required("user")?;
        match row.id("id")? {
            Some(id) => changes.batch.retract_with_id(&kind, item, user, id),
            None => changes.batch.retract(&kind, item, user),
        };
        let of_signals = ["time", "weight"]
            .into_iter()
            .filter(|field| row.mentions(field));
        for key in of_signals.chain(row.other_keys()) {
            changes.remarks.ignore(key);
        }
        Ok(())
    }

    /// Adds a whole item, or an update with the parts of one.
    fn add_item(&mut self, sort: Sort, text: &str, changes: &mut Changes) -> Result<()> {
        let declared = &mut self.schema.get_or_insert_with(|| self.db.schema()).fields;
        let row = self.items.parse(text, declared)?;
        if sort == Sort::Update {
            let update = records::update(&row, declared, &mut changes.remarks)?;
            changes.batch.update_item(update);
            return Ok(());
        }
        let item = Box::new(records::item(&row, declared, &mut changes.remarks)?);
        let archived = import::records::is_archived(&row);
        import::Record::Item { item, archived }.add_to(&mut changes.batch);
        Ok(())
    }

    fn add_user(&mut self, text: &str, changes: &mut Changes) -> Result<()> {
        let schema = self.schema.get_or_insert_with(|| self.db.schema());
        let row = self.users.parse(text, &schema.attributes)?;
        let user = records::user(&row, &mut schema.attributes, &mut changes.remarks)?;
        changes.batch.put_user(user);
        Ok(())
    }

    fn edge(&mut self, text: &str, changes: &mut Changes) -> Result<Edge> {
        let row = self.edges.parse(text, &[])?;
        for key in row.other_keys() {
            changes.remarks.ignore(key);
        }
        Ok(import::records::edge(&row)?)
    }
}

fn spelling<'k>(kinds: Option<&Kinds>, kind: &'k str) -> Cow<'k, str> {
    kinds.map_or(kind.into(), |kinds| kinds.spelling(kind))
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
    let members = input::members(text).map_err(ApiError::invalid)?;
    let mut given = members.filter(|&(_, value)| value != "null");
    if let (Some((key, value)), None) = (given.next(), given.next())
        && let Some((_, sort)) = KEYS.into_iter().find(|(known, _)| *known == key)
    {
        return Ok((sort, value));
    }
    let keys = KEYS.map(|(key, _)| key).join(", ");
    Err(ApiError::invalid(format_args!(
        "a change is an object with one of these keys: {keys}"
    )))
}
