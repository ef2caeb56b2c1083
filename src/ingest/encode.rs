//! Turning a caller's changes into a log record, on the caller's thread.
//!
//! Everything that can be refused is refused here, so a record that reaches the log always applies.

use super::record::{ItemOp, Logged, Op, RecordHeader, SignalOp, UpdateOp};
use crate::ingest::Recount;
use crate::lockfree::pin;
use crate::model::{
    AsGiven, Batch, Change, Cohort, Durability, EdgeChange, EdgeKind, Error, FieldType, Fields, Id,
    Item, Mutation, PUBLISH_AT, Registry, Result, Signal, TAGS, Text, Timestamp, Update, Value,
    limits,
};
use crate::state::{Body, Scope, ScopeSet, State};
use std::collections::BTreeMap;
use std::time::Duration;

// What a record's buffer is sized for at first.
const USUAL_HEADER_BYTES: usize = 48;
const USUAL_CHANGE_BYTES: usize = 20;
const MAX_CHANGES_RESERVED: usize = 1 << 20;
/// About 35,000 years, which keeps the window's length in microseconds within an `i64`.
const MAX_DEDUP_MILLIS: u128 = 1 << 50;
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
}

impl EncodedRecord {
    /// A record from another log, which has passed [`check_record`](super::check_record).
    pub(crate) fn salvaged(bytes: &[u8]) -> Self {
        Self {
            bytes: bytes.to_vec(),
            durability: Durability::Batched,
            cost: bytes.len(),
        }
    }
}

/// Checks changes one at a time, and adds them to a record.
pub(crate) struct RecordBuilder<'a> {
    registry: &'a Registry,
    now: Timestamp,
    record: EncodedRecord,
    /// If set, changes that would add an item or a user to this state are refused.
    refusing_growth: Option<&'a State>,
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
        let reserved = changes.min(MAX_CHANGES_RESERVED) * USUAL_CHANGE_BYTES;
        let mut bytes = Vec::with_capacity(USUAL_HEADER_BYTES + reserved);
        let header = RecordHeader {
            arrival: now,
            dedup_window: dedup_window.as_millis().min(MAX_DEDUP_MILLIS) as u64,
            position,
        };
        header.encode(&mut bytes);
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
            },
            refusing_growth: None,
        }
    }

    /// Refuses, from here on, whatever would take memory that cannot be evicted.
    pub(crate) fn refuse_growth(&mut self, state: &'a State) {
        self.refusing_growth = Some(state);
    }

    fn push(&mut self, op: &Op<'_>) -> Result<()> {
        self.record.durability = self.record.durability.stricter(Durability::Batched);
        op.encode(&mut self.record.bytes, self.now);
        self.check_size()
    }

    fn push_mutation(&mut self, mutation: Mutation<Logged<'_>>) -> Result<()> {
        self.record.cost += mutation.extra_cost();
        self.push(&Op::Mutation(mutation))
    }

    #[inline]
    fn check_size(&self) -> Result<()> {
        Error::bound(
            "a batch's size in bytes",
            self.record.bytes.len(),
            limits::BATCH_BYTES,
        )
    }

    /// Logs the schema that this builder was given.
    pub(crate) fn schema(&mut self) -> Result<()> {
        let before = self.record.bytes.len();
        let schema = Box::new(self.registry.clone());
        self.push_mutation(Mutation::Define { schema })?;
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
        let adds_item = item.is_some_and(|id| state.items.ids.find(id, guard).is_none());
        let adds_person = person.is_some_and(|id| state.people.ids.find(id, guard).is_none());
        if adds_item || adds_person {
            return Err(NO_ROOM);
        }
        Ok(())
    }

    #[inline]
    fn check_room(&self, item: Option<&str>, person: Option<&str>) -> Result<()> {
        match self.refusing_growth {
            Some(state) => Self::check_known(state, item, person),
            None => Ok(()),
        }
    }

    #[inline]
    pub(crate) fn signal(&mut self, signal: &Signal) -> Result<()> {
        let kind = self.registry.kind_id(&signal.kind)?;
        let time = signal.check(self.now)?;
        let item = signal.item.as_str();
        let user = signal.user.as_ref().map(Id::as_str);
        if let Some(state) = self.refusing_growth
            && !state.was_deleted(item)?
        {
            Self::check_known(state, Some(item), user)?;
        }
        let restored = match signal.restored_cohorts() {
            Some(cohorts) => self.scopes_of(cohorts),
            None => ScopeSet::EMPTY,
        };
        let op = SignalOp {
            kind,
            item,
            user,
            time,
            // Adding zero turns −0 into 0.
            weight: signal.weight + 0.0,
            event_id: signal.event_id.as_ref().map(Id::as_str),
            restored,
        };
        op.encode(&mut self.record.bytes, self.now);
        let durability = self.registry.kinds[usize::from(kind)].durability;
        self.record.durability = self.record.durability.stricter(durability);
        self.record.cost += op.extra_cost();

        self.check_size()
    }

    /// The scope of all signals, and of those `cohorts` that the schema has.
    #[cold]
    fn scopes_of(&self, cohorts: &[String]) -> ScopeSet {
        let is_named = |_, cohort: &Cohort| cohorts.iter().any(|name| cohort.name == *name);
        ScopeSet::cohorts_where(self.registry, is_named).with(Scope::ALL)
    }

    /// Checks an item, and adds the mutation that `make` makes of its logged form.
    fn item(
        &mut self,
        item: &Item,
        make: impl for<'i> FnOnce(ItemOp<'i>) -> Mutation<Logged<'i>>,
    ) -> Result<()> {
        item.check()?;
        let creator = item.creator.as_ref().map(Id::as_str);
        self.check_room(Some(item.id.as_str()), creator)?;
        if let Some(vector) = &item.vector {
            self.registry.settings.check_vector(vector)?;
        }
        if self.refusing_growth.is_some() && item.vector.is_some() {
            return Err(NO_ROOM);
        }
        let mut fields = Vec::new();
        Fields::put_keywords(&mut fields, TAGS, &item.tags);
        put_fields(&mut fields, &self.registry.fields, &item.fields)?;
        if let Some(time) = item.publish_at {
            Fields::put(&mut fields, PUBLISH_AT, &Value::Time(time));
        }
        let body = Body::encode(item.text.as_deref(), item.vector.as_deref());
        let item = ItemOp {
            id: item.id.as_str(),
            creator,
            created: item.created_at,
            expires: item.expires_at,
            title: item.title.as_deref(),
            fields: Fields(&fields),
            body: &body,
        };
        self.push_mutation(make(item))
    }

    fn update(&mut self, update: &Update) -> Result<()> {
        let (item, parts) = update.resolve(self.registry)?;
        self.item(&item, |item| Mutation::UpdateItem {
            update: UpdateOp { item, parts },
        })
    }

    #[inline]
    pub(crate) fn change(&mut self, change: &Change) -> Result<()> {
        match change {
            Change::Signal(signal) => self.signal(signal),
            Change::Mutation(mutation) => self.mutation(mutation),
        }
    }

    /// Adds every change of a batch.
    pub(crate) fn changes(&mut self, batch: &Batch) -> Result<()> {
        for change in &batch.changes {
            self.change(change)?;
        }
        Ok(())
    }

    /// Checks a mutation, and adds it in the form that the log has.
    fn mutation(&mut self, mutation: &Mutation<AsGiven>) -> Result<()> {
        match mutation {
            Mutation::Retract { kind, item, user } => self.push_mutation(Mutation::Retract {
                item: item.checked("item id")?,
                user: user.checked("user id")?,
                kind: self.registry.kind_id(kind)? as u8,
            }),
            Mutation::RetractWithId {
                kind,
                item,
                user,
                event_id,
            } => self.push_mutation(Mutation::RetractWithId {
                item: item.checked("item id")?,
                user: user.checked("user id")?,
                event_id: event_id.checked("event id")?,
                kind: self.registry.kind_id(kind)? as u8,
            }),
            Mutation::PutItem { item } => self.item(item, |item| Mutation::PutItem { item }),
            Mutation::UpdateItem { update } => self.update(update),
            Mutation::ActOnItem { action, item } => self.push_mutation(Mutation::ActOnItem {
                action: *action,
                item: item.checked("item id")?,
            }),
            Mutation::PutUser { user, attributes } => self.user(user, attributes),
            Mutation::EraseUser { user } => self.push_mutation(Mutation::EraseUser {
                user: user.checked("user id")?,
            }),
            Mutation::MergeUsers { from, into } => {
                let into = into.checked("user id")?;
                self.check_room(None, Some(into))?;
                let from = from.checked("user id")?;
                self.push_mutation(Mutation::MergeUsers { from, into })
            }
            Mutation::PurgeUser { user } => self.push_mutation(Mutation::PurgeUser {
                user: user.checked("user id")?,
            }),
            &Mutation::StepHandover { person, signals } => {
                self.push_mutation(Mutation::StepHandover { person, signals })
            }
            Mutation::SetEdge { edge } => self.edge(edge),
            &Mutation::DeleteExpired { ref item, before } => {
                self.push_mutation(Mutation::DeleteExpired {
                    item: item.checked("item id")?,
                    before,
                })
            }
            &Mutation::ForgetIdle { ref user, before } => {
                self.push_mutation(Mutation::ForgetIdle {
                    user: user.checked("user id")?,
                    before,
                })
            }
            // The record starts with the whole schema that results. See `Self::schema`.
            Mutation::Define { .. } | Mutation::Undefine { .. } => Ok(()),
        }
    }

    fn user(&mut self, id: &Id, attributes: &BTreeMap<String, Value>) -> Result<()> {
        let user = id.checked("user id")?;
        self.check_room(None, Some(user))?;
        for (name, value) in attributes {
            value.check(name)?;
        }
        let mut encoded = Vec::new();
        put_fields(&mut encoded, &self.registry.attributes, attributes)?;
        self.push_mutation(Mutation::PutUser {
            user,
            attributes: Fields(&encoded),
        })
    }

    /// No edge is refused for want of memory, so that a block or a hide always works.
    fn edge(&mut self, given: &EdgeChange<Id>) -> Result<()> {
        let target_is = match given.kind {
            EdgeKind::Hide => "item id",
            EdgeKind::Follow | EdgeKind::Block | EdgeKind::Mute => "creator id",
        };
        let edge = EdgeChange {
            user: given.user.checked("user id")?,
            kind: given.kind,
            target: given.target.checked(target_is)?,
            present: given.present,
        };
        self.push_mutation(Mutation::SetEdge { edge })
    }

    #[inline]
    pub(crate) fn finish(mut self) -> EncodedRecord {
        self.record.cost += self.record.bytes.len();
        self.record
    }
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ingest::{HistoryState, check_record, schema_for};
    use crate::model::Batch;

    #[test]
    fn every_operation_keeps_the_bytes_that_logs_hold() {
        let batch = Batch::with_every_change();
        let mut registry = Registry::default();
        let extended = schema_for(&batch, &registry, HistoryState::CanRecount).unwrap();
        let now = Timestamp::from_secs(1_700_000_001);
        let mut builder = RecordBuilder::new(
            &extended,
            now,
            Duration::from_secs(60),
            Some(("log", 7)),
            batch.len(),
        );
        builder.schema().unwrap();
        for change in &batch.changes {
            builder.change(change).unwrap();
        }
        builder.set_replica_of(Some("log")).unwrap();
        builder.recount(Recount::Scores).unwrap();
        builder.expire(Timestamp(5)).unwrap();
        builder.rewind(Timestamp(6)).unwrap();
        let bytes = builder.finish().bytes;

        assert_eq!(bytes.len(), 807);
        assert_eq!(crc32fast::hash(&bytes), 3_603_141_044);
        assert_eq!(check_record(&bytes, &mut registry), Ok(()));
        assert!(registry.kind_id("tip").is_ok());
    }
}
