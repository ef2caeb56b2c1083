//! A log record: one atomic write, as a header and a run of operations.
//!
//! An operation starts with a code. Mutations have theirs in `model/mutation.rs`, and the rest are
//! here.

use crate::model::codec::{Decoded, Encode, Malformed, Reader, flag_if};
use crate::model::{
    EdgeChange, Fields, Form, ItemPart, KindId, Micros, Mutation, PUBLISH_AT, Place, Registry,
    Timestamp, Wire, limits, wire_struct,
};
use crate::state::{Body, Scope, ScopeSet};
use std::marker::PhantomData;

// A signal's code is a set of these flags, which say what parts it has.
const HAS_USER: u8 = 1;
const HAS_TIME: u8 = 2;
const HAS_WEIGHT: u8 = 4;
const HAS_EVENT_ID: u8 = 8;
const LAST_SIGNAL_CODE: u8 = HAS_USER | HAS_TIME | HAS_WEIGHT | HAS_EVENT_ID;

const SET_REPLICA_OF: u8 = 23;
const RECOUNT: u8 = 24;
const REWIND: u8 = 25;
/// The scopes of a restored signal follow, and then the signal itself.
const RESTORED: u8 = 27;
const EXPIRE: u8 = 28;

/// One operation of a record. It borrows from the record's bytes.
#[derive(Debug)]
pub(super) enum Op<'a> {
    Signal(SignalOp<'a>),
    Mutation(Mutation<Logged<'a>>),
    /// Makes the database a replica of this outside log, or of none.
    SetReplicaOf(Option<&'a str>),
    /// Follows a repair.
    Recount(Recount),
    /// The clock has been put back to this time, from far ahead of it.
    Rewind(Timestamp),
    /// Retention drops the events before this time.
    Expire(Timestamp),
}

/// The form that the log has mutations in.
#[derive(Clone, Debug)]
pub(super) struct Logged<'a>(PhantomData<&'a [u8]>);

impl<'a> Form for Logged<'a> {
    const PLACE: Place = Place::Log;
    type Id = &'a str;
    /// A [`KindId`], which the limit on kinds keeps within a byte.
    type Kind = u8;
    type Item = ItemOp<'a>;
    type Update = UpdateOp<'a>;
    type Attributes = Fields<'a>;
    type Schema = Box<Registry>;
}

/// An item as the log has it.
#[derive(Clone, Debug)]
pub(super) struct ItemOp<'a> {
    pub(super) id: &'a str,
    pub(super) creator: Option<&'a str>,
    pub(super) created: Option<Timestamp>,
    pub(super) expires: Option<Timestamp>,
    pub(super) title: Option<&'a str>,
    /// Its tags, its other fields and its time of publication.
    pub(super) fields: Fields<'a>,
    /// An encoded [`Body`].
    pub(super) body: &'a [u8],
}

/// An update as the log has it.
#[derive(Clone, Debug)]
pub(super) struct UpdateOp<'a> {
    /// The id and the new values.
    pub(super) item: ItemOp<'a>,
    /// The parts that are to be as that has them.
    pub(super) parts: Vec<ItemPart>,
}

impl Mutation<Logged<'_>> {
    /// What it adds to the [cost](super::EncodedRecord::cost) of its record, beyond its bytes.
    pub(super) fn extra_cost(&self) -> usize {
        /// An update rewrites the item's metadata, as a put of this many more bytes would.
        const OF_UPDATE: usize = 64;
        /// A signal that is handed over makes up to two entries in the history.
        const OF_HANDED_SIGNAL: usize = 128;
        /// About how many of those a visitor has.
        const USUAL_SIGNALS: usize = 16;
        match self {
            Self::UpdateItem { .. } => OF_UPDATE,
            Self::MergeUsers { .. } | Self::PurgeUser { .. } => USUAL_SIGNALS * OF_HANDED_SIGNAL,
            Self::StepHandover { signals, .. } => *signals as usize * OF_HANDED_SIGNAL,
            _ => 0,
        }
    }
}

wire_struct!(UpdateOp<'a>: item, parts);
wire_struct!(ItemOp<'a>: id, creator, created, expires, title, fields, body);
// A message has these fields in another order. Both orders are released.
wire_struct!(EdgeChange<&'a str>: kind, present, user, target);

/// What a repair has the database work out again, in the order of the stored codes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Recount {
    /// The numbers of signals and users.
    Totals,
    /// Those, and every score, from the history.
    Scores,
}

/// A signal as the log has it.
#[derive(Clone, Copy, Debug)]
pub(super) struct SignalOp<'a> {
    pub(super) kind: KindId,
    pub(super) item: &'a str,
    pub(super) user: Option<&'a str>,
    pub(super) time: Timestamp,
    pub(super) weight: f64,
    pub(super) event_id: Option<&'a str>,
    /// For a restored signal, the scopes that it counts in, which include that of all signals.
    /// Empty for any other.
    pub(super) restored: ScopeSet,
}

impl<'a> SignalOp<'a> {
    /// Whether `registry` has its kind and its cohorts.
    #[inline]
    pub(super) fn fits(&self, registry: &Registry) -> bool {
        let is_known = |scope: Scope| scope == Scope::ALL || scope.cohort_in(registry).is_some();
        registry.has_kind(self.kind) && self.restored.iter().all(is_known)
    }

    /// What it adds to the [cost](super::EncodedRecord::cost) of its record, beyond its bytes.
    #[inline]
    pub(super) fn extra_cost(&self) -> usize {
        /// Replaying a signal that has a user takes about as long as this many more bytes do.
        const OF_USER: usize = 48;
        /// However short an event id is, it waits in memory as a digest.
        const OF_EVENT_ID: usize = 16;
        usize::from(self.user.is_some()) * OF_USER
            + usize::from(self.event_id.is_some()) * OF_EVENT_ID
    }

    /// Leaves out a weight of 1, and a time that is the record's `arrival`.
    #[inline]
    pub(super) fn encode(&self, out: &mut Vec<u8>, arrival: Timestamp) {
        let flags = flag_if(self.user.is_some(), HAS_USER)
            | flag_if(self.time != arrival, HAS_TIME)
            | flag_if(self.weight != 1.0, HAS_WEIGHT)
            | flag_if(self.event_id.is_some(), HAS_EVENT_ID);
        if !self.restored.is_empty() {
            out.push(RESTORED);
            out.put_varint(self.restored.0);
        }
        out.extend_from_slice(&[flags, self.kind as u8]);
        out.put_str(self.item);
        if let Some(user) = self.user {
            out.put_str(user);
        }
        if flags & HAS_TIME != 0 {
            out.put_signed(arrival.since(self.time).0);
        }
        if flags & HAS_WEIGHT != 0 {
            out.put_f64(self.weight);
        }
        if let Some(id) = self.event_id {
            out.put_str(id);
        }
    }

    /// Reads what follows the signal's `flags`.
    #[inline]
    fn decode(
        flags: u8,
        restored: ScopeSet,
        reader: &mut Reader<'a>,
        arrival: Timestamp,
    ) -> Decoded<Self> {
        let kind = reader.byte()?.into();
        let item = reader.str()?;
        let user = reader.only_if(flags & HAS_USER != 0, Reader::str)?;
        let delay = reader.only_if(flags & HAS_TIME != 0, Reader::signed)?;
        let time = delay.map_or(arrival, |delay| arrival.minus(Micros(delay)));
        let weight = reader
            .only_if(flags & HAS_WEIGHT != 0, Reader::f64)?
            .unwrap_or(1.0);
        let event_id = reader.only_if(flags & HAS_EVENT_ID != 0, Reader::str)?;
        let is_sound = (limits::EARLIEST_EVENT..limits::LATEST_EVENT).contains(&time)
            && (0.0..=limits::WEIGHT).contains(&weight);
        if !is_sound {
            return Err(Malformed);
        }
        Ok(Self {
            kind,
            item,
            user,
            time,
            weight,
            event_id,
            restored,
        })
    }
}

impl<'a> Op<'a> {
    pub(super) fn encode(&self, out: &mut Vec<u8>, arrival: Timestamp) {
        match self {
            Self::Signal(signal) => signal.encode(out, arrival),
            Self::Mutation(mutation) => mutation.put(out),
            Self::SetReplicaOf(source) => {
                out.push(SET_REPLICA_OF);
                source.put(out);
            }
            Self::Recount(recount) => out.extend([RECOUNT, *recount as u8]),
            Self::Rewind(time) => {
                out.push(REWIND);
                time.put(out);
            }
            Self::Expire(horizon) => {
                out.push(EXPIRE);
                horizon.put(out);
            }
        }
    }

    #[inline]
    pub(super) fn decode(reader: &mut Reader<'a>, arrival: Timestamp) -> Decoded<Self> {
        match reader.peek()? {
            ..=LAST_SIGNAL_CODE => {
                SignalOp::decode(reader.byte()?, ScopeSet::EMPTY, reader, arrival).map(Self::Signal)
            }
            _ => Self::decode_rare(reader, arrival),
        }
    }

    /// Reads anything but a plain signal.
    fn decode_rare(reader: &mut Reader<'a>, arrival: Timestamp) -> Decoded<Self> {
        let from_code = *reader;
        let op = match reader.byte()? {
            RESTORED => {
                let scopes = ScopeSet(reader.varint()?);
                let flags = reader.byte()?;
                if scopes.is_empty() || flags > LAST_SIGNAL_CODE {
                    return Err(Malformed);
                }
                Self::Signal(SignalOp::decode(flags, scopes, reader, arrival)?)
            }
            SET_REPLICA_OF => Self::SetReplicaOf(reader.option(Reader::str)?),
            RECOUNT => Self::Recount(reader.choice(&[Recount::Totals, Recount::Scores])?),
            REWIND => Self::Rewind(reader.time()?),
            EXPIRE => Self::Expire(reader.time()?),
            _ => {
                *reader = from_code;
                Self::Mutation(Mutation::read(reader)?)
            }
        };
        if op.has_valid_times() {
            Ok(op)
        } else {
            Err(Malformed)
        }
    }

    fn has_valid_times(&self) -> bool {
        let is_valid = |time: Timestamp| time.check("time").is_ok();
        match self {
            Self::Mutation(
                Mutation::PutItem { item }
                | Mutation::UpdateItem {
                    update: UpdateOp { item, .. },
                },
            ) => {
                let times = [item.created, item.fields.publish_at(), item.expires];
                times.into_iter().flatten().all(is_valid)
            }
            Self::Rewind(time) => is_valid(*time),
            _ => true,
        }
    }
}

/// What holds for the whole record. Everything that applying it depends on is here or in the state.
#[derive(Clone, Copy, Debug)]
pub(crate) struct RecordHeader<'a> {
    pub(super) arrival: Timestamp,
    /// How long its event ids are remembered, in milliseconds.
    pub(super) dedup_window: u64,
    /// The name of an outside log, and the position that this record brings it to.
    pub(super) position: Option<(&'a str, u64)>,
}

impl<'a> RecordHeader<'a> {
    #[inline]
    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        out.put_raw(&self.arrival.0.to_le_bytes());
        out.put_varint(self.dedup_window);
        out.put_option(self.position, |out, (source, position)| {
            out.put_str(source);
            out.put_varint(position);
        });
    }

    #[inline]
    pub(super) fn decode(reader: &mut Reader<'a>) -> Decoded<Self> {
        Ok(Self {
            arrival: Timestamp(i64::from_le_bytes(reader.array()?)),
            dedup_window: reader.varint()?,
            position: reader.option(|reader| Ok((reader.str()?, reader.varint()?)))?,
        })
    }
}

/// Checks that `bytes` are a record whose kinds and fields are in `registry`, which takes in any
/// change of schema.
pub(crate) fn check_record(bytes: &[u8], registry: &mut Registry) -> Decoded<()> {
    let mut reader = Reader(bytes);
    let header = RecordHeader::decode(&mut reader)?;
    while !reader.is_empty() {
        let op = Op::decode(&mut reader, header.arrival)?;
        let fits = match &op {
            Op::Signal(signal) => signal.fits(registry),
            Op::Mutation(mutation) => mutation_fits(mutation, registry),
            Op::SetReplicaOf(_) | Op::Recount(_) | Op::Rewind(_) | Op::Expire(_) => true,
        };
        if !fits {
            return Err(Malformed);
        }
        if let Op::Mutation(Mutation::Define { schema }) = op {
            *registry = *schema;
        }
    }
    Ok(())
}

/// Whether `registry` has every id that `mutation` uses.
fn mutation_fits(mutation: &Mutation<Logged<'_>>, registry: &Registry) -> bool {
    let are_declared = |fields: Fields<'_>, count: usize| {
        fields
            .iter()
            .all(|(field, _)| usize::from(field) < count || field == PUBLISH_AT)
    };
    match mutation {
        Mutation::Retract { kind, .. } | Mutation::RetractWithId { kind, .. } => {
            registry.has_kind((*kind).into())
        }
        Mutation::PutItem { item }
        | Mutation::UpdateItem {
            update: UpdateOp { item, .. },
        } => are_declared(item.fields, registry.fields.len()) && Body::decode(item.body).is_ok(),
        Mutation::PutUser { attributes, .. } => {
            are_declared(*attributes, registry.attributes.len())
        }
        Mutation::Define { schema } => registry.is_extended_by(schema),
        Mutation::Undefine { .. } => false,
        Mutation::ActOnItem { .. }
        | Mutation::EraseUser { .. }
        | Mutation::MergeUsers { .. }
        | Mutation::PurgeUser { .. }
        | Mutation::StepHandover { .. }
        | Mutation::SetEdge { .. }
        | Mutation::DeleteExpired { .. }
        | Mutation::ForgetIdle { .. } => true,
    }
}
