//! Turning a caller's changes into a log record, on the caller's thread.
//!
//! Everything that can be refused is refused here, so a record that reaches the log always applies.

use super::record::{ItemOp, Op, RecordHeader, SignalOp};
use crate::ingest::Recount;
use crate::lockfree::pin;
use crate::model::FieldOwner;
use crate::model::{
    Batch, Change, Durability, EdgeKind, Error, FieldType, Fields, Item, Registry, Result, Schema,
    Signal, TAGS, Text, Timestamp, Value, limits,
};
use crate::state::{Body, Scope, State};
use std::borrow::Cow;
use std::collections::BTreeMap;
use std::num::NonZeroU64;
use std::time::Duration;

/// Replaying a signal that has a user takes about as long as this many more bytes of log do.
const USER_SIGNAL_COST: usize = 48;

const NO_ROOM: Error = Error::Overloaded {
    what: "the memory budget",
    remedy: "new items, users and vectors are refused until there is room; raise the budget",
};

/// A record that is ready for the log.
pub(crate) struct EncodedRecord {
    pub(super) bytes: Vec<u8>,
    pub(crate) durability: Durability,
    /// What it adds to the work of recovery, in bytes of log.
    pub(super) cost: usize,
    pub(crate) has_event_ids: bool,
}

impl EncodedRecord {
    /// A record from another log, which has passed [`RecordHeader::check`].
    pub(crate) fn salvaged(bytes: &[u8]) -> Self {
        Self {
            bytes: bytes.to_vec(),
            durability: Durability::Batched,
            cost: bytes.len(),
            has_event_ids: false,
        }
    }
}

pub(crate) struct RecordBuilder<'a> {
    registry: &'a Registry,
    now: Timestamp,
    record: EncodedRecord,
    /// If set, changes that would add an item or a user to this state are refused.
    frozen: Option<&'a State>,
}

impl<'a> RecordBuilder<'a> {
    #[inline]
    pub(crate) fn new(
        registry: &'a Registry,
        now: Timestamp,
        dedup_window: Duration,
        position: Option<(&str, u64)>,
        changes: usize,
    ) -> Self {
        let mut bytes = Vec::with_capacity(48 + changes.min(1 << 20) * 20);
        RecordHeader {
            arrival: now,
            dedup_window: dedup_window.as_millis().min(1 << 50) as u64,
            position,
        }
        .encode(&mut bytes);
        // A consumer takes a settled ticket to mean that its position is stored.
        let durability = if position.is_some() {
            Durability::Batched
        } else {
            Durability::Eventual
        };
        Self {
            registry,
            now,
            record: EncodedRecord {
                bytes,
                durability,
                cost: 0,
                has_event_ids: false,
            },
            frozen: None,
        }
    }

    /// Refuses, from here on, whatever would take memory that cannot be evicted.
    pub(crate) fn refuse_growth(&mut self, state: &'a State) {
        self.frozen = Some(state);
    }

    /// The schema that `batch` needs: its own definitions, and the fields that it is first to use.
    pub(crate) fn schema_for<'r>(
        batch: &Batch,
        current: &'r Registry,
        history_is_whole: bool,
    ) -> Result<Cow<'r, Registry>> {
        let mut registry = Cow::Borrowed(current);
        let mut definitions = Vec::new();
        let mut others = false;
        for change in &batch.changes {
            match change {
                Change::Define(schema) => definitions.push(&**schema),
                Change::PutItem(_) | Change::PutUser(_) => others = true,
                _ => {}
            }
        }
        // Declared types come first, then those that values imply, then what is built on fields.
        for schema in &definitions {
            registry.to_mut().extend(&Schema {
                fields: schema.fields.clone(),
                attributes: schema.attributes.clone(),
                settings: schema.settings.clone(),
                ..Schema::new()
            })?;
        }
        for change in batch.changes.iter().filter(|_| others) {
            match change {
                Change::PutItem(item) => {
                    declare(&mut registry, FieldOwner::Item, &item.fields)?;
                    if let Some(vector) = item
                        .vector
                        .as_ref()
                        .filter(|_| registry.settings.dimensions.is_none())
                    {
                        registry
                            .to_mut()
                            .extend(&Schema::new().vector_dimensions(vector.len()))?;
                    }
                }
                Change::PutUser(user) => {
                    declare(&mut registry, FieldOwner::User, &user.attributes)?;
                }
                _ => {}
            }
        }
        for schema in definitions {
            registry.to_mut().extend(schema)?;
        }
        if let Some((kind, _)) = current
            .kinds
            .iter()
            .zip(&registry.kinds)
            .find(|(old, new)| !history_is_whole && old.half_lives != new.half_lives)
        {
            return Err(Error::invalid(
                "half-life",
                format!(
                    "those of {:?} cannot change once retention has dropped events; define a new \
                     kind",
                    kind.name
                ),
            ));
        }
        Ok(registry)
    }

    fn push(&mut self, op: &Op<'_>) -> Result<()> {
        self.record.durability = self.record.durability.stricter(Durability::Batched);
        op.encode(&mut self.record.bytes, self.now);
        self.check_size()
    }

    #[inline]
    fn check_size(&self) -> Result<()> {
        Error::bound(
            "a batch's size in bytes",
            self.record.bytes.len(),
            limits::BATCH_BYTES,
        )
    }

    /// Logs the schema that this encoder was given.
    pub(crate) fn schema(&mut self) -> Result<()> {
        let before = self.record.bytes.len();
        self.push(&Op::Schema(Box::new(self.registry.clone())))?;
        Error::bound(
            "the schema's size in bytes",
            self.record.bytes.len() - before,
            limits::SCHEMA_BYTES,
        )
    }

    pub(crate) fn set_replica_of(&mut self, source: Option<&str>) -> Result<()> {
        self.push(&Op::SetReplicaOf(source))
    }

    pub(crate) fn recount(&mut self, recount: Recount) -> Result<()> {
        self.push(&Op::Recount(recount))
    }

    pub(crate) fn expire(&mut self, horizon: Timestamp) -> Result<()> {
        self.push(&Op::Expire(horizon))
    }

    pub(crate) fn rewind(&mut self, to: Timestamp) -> Result<()> {
        self.push(&Op::Rewind(to.check("the clock")?))
    }

    #[cold]
    fn check_known(state: &State, item: Option<&str>, person: Option<&str>) -> Result<()> {
        let guard = &pin();
        if item.is_some_and(|id| state.items.ids.find(id, guard).is_none())
            || person.is_some_and(|id| state.people.ids.find(id, guard).is_none())
        {
            return Err(NO_ROOM);
        }
        Ok(())
    }

    #[inline]
    fn check_room(&self, item: Option<&str>, person: Option<&str>) -> Result<()> {
        self.frozen
            .map_or(Ok(()), |state| Self::check_known(state, item, person))
    }

    #[inline]
    pub(crate) fn signal(&mut self, signal: &Signal) -> Result<()> {
        let kind = self.registry.kind_id(&signal.kind)?;
        let time = signal.check(self.now)?;
        let item = signal.item.as_str();
        let user = signal.user.as_ref().map(AsRef::as_ref);
        self.check_room(Some(item), user)?;
        // Adding zero turns −0 into 0.
        SignalOp {
            kind,
            item,
            user,
            time,
            weight: signal.weight + 0.0,
            event_id: signal.event_id.as_ref().map(AsRef::as_ref),
            restored: signal
                .restored_cohorts()
                .and_then(|cohorts| self.scopes_of(cohorts)),
        }
        .encode(&mut self.record.bytes, self.now);
        self.record.durability = self
            .record
            .durability
            .stricter(self.registry.kinds[usize::from(kind)].durability);
        self.record.cost += if user.is_some() { USER_SIGNAL_COST } else { 0 };
        self.record.has_event_ids |= signal.event_id.is_some();
        self.check_size()
    }

    /// The scope of all signals, and of those `cohorts` that the schema has.
    #[cold]
    fn scopes_of(&self, cohorts: &[String]) -> Option<NonZeroU64> {
        let named = (0..)
            .zip(&self.registry.cohorts)
            .filter(|(_, cohort)| cohorts.iter().any(|name| cohort.name == *name));
        NonZeroU64::new(named.fold(Scope::ALL.bit(), |scopes, (id, _)| {
            scopes | Scope::cohort(id).bit()
        }))
    }

    fn item(&mut self, item: &Item) -> Result<()> {
        item.check()?;
        let creator = item.creator.as_ref().map(AsRef::as_ref);
        self.check_room(Some(item.id.as_str()), creator)?;
        if let Some(vector) = &item.vector {
            self.registry.settings.check_vector(vector)?;
        }
        if self.frozen.is_some() && item.vector.is_some() {
            return Err(NO_ROOM);
        }
        let mut fields = Vec::new();
        Fields::put_keywords(&mut fields, TAGS, &item.tags);
        put_fields(&mut fields, &self.registry.fields, &item.fields)?;
        let body = Body::encode(item.text.as_deref(), item.vector.as_deref());
        self.push(&Op::PutItem(ItemOp {
            id: item.id.as_str(),
            creator,
            created: item.created_at,
            expires: item.expires_at,
            title: item.title.as_deref(),
            fields: Fields(&fields),
            body: &body,
        }))
    }

    #[inline]
    pub(crate) fn change(&mut self, change: &Change) -> Result<()> {
        match change {
            Change::Signal(signal) => self.signal(signal),
            Change::PutItem(item) => self.item(item),
            Change::Retract {
                kind,
                item,
                user,
                event_id,
            } => {
                item.check("item id").and(user.check("user id"))?;
                event_id
                    .as_ref()
                    .map_or(Ok(()), |id| id.check("event id"))?;
                self.record.has_event_ids |= event_id.is_some();
                let kind = self.registry.kind_id(kind)?;
                let event_id = event_id.as_ref().map(AsRef::as_ref);
                self.push(&Op::Retract {
                    kind,
                    item: item.as_str(),
                    user: user.as_str(),
                    event_id,
                })
            }
            Change::Item(action, id) => id
                .check("item id")
                .and_then(|()| self.push(&Op::Item(*action, id.as_str()))),
            Change::PutUser(user) => {
                user.id.check("user id")?;
                self.check_room(None, Some(user.id.as_str()))?;
                for (name, value) in &user.attributes {
                    value.check(name)?;
                }
                let mut attributes = Vec::new();
                put_fields(&mut attributes, &self.registry.attributes, &user.attributes)?;
                self.push(&Op::PutUser(user.id.as_str(), Fields(&attributes)))
            }
            Change::EraseUser(id) => id
                .check("user id")
                .and_then(|()| self.push(&Op::EraseUser(id.as_str()))),
            // A block or a hide is never refused for want of memory.
            Change::Edge { edge, present } => {
                edge.user.check("user id").and(edge.target.check(
                    if edge.kind == EdgeKind::Hide {
                        "item id"
                    } else {
                        "creator id"
                    },
                ))?;
                self.push(&Op::Edge {
                    user: edge.user.as_str(),
                    kind: edge.kind,
                    target: edge.target.as_str(),
                    present: *present,
                })
            }
            Change::Define(_) => Ok(()),
        }
    }

    #[inline]
    pub(crate) fn finish(mut self) -> EncodedRecord {
        self.record.cost += self.record.bytes.len();
        self.record
    }
}

/// Makes sure that the schema has these fields, copying it only if it must change.
fn declare(
    registry: &mut Cow<'_, Registry>,
    owner: FieldOwner,
    values: &BTreeMap<String, Value>,
) -> Result<()> {
    for (name, value) in values {
        let is_declared = match Registry::find(registry.fields_of(owner), name) {
            // Tags have a setter of their own, so `declare` is left to refuse a field of that name.
            Some((TAGS, _)) if owner == FieldOwner::Item => false,
            Some((_, fixed)) => fixed.holds(value.field_type()),
            None => false,
        };
        if !is_declared {
            registry.to_mut().declare(owner, name, value.field_type())?;
        }
    }
    Ok(())
}

fn put_fields(
    out: &mut Vec<u8>,
    declared: &[(Text, FieldType)],
    values: &BTreeMap<String, Value>,
) -> Result<()> {
    for (name, value) in values {
        let (field, _) =
            Registry::find(declared, name).ok_or_else(|| Error::unknown("field", name, []))?;
        Fields::put(out, field, value);
    }
    Error::bound(
        "the size of one item's fields or one user's attributes",
        out.len(),
        limits::FIELD_BYTES,
    )
}
