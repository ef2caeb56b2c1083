//! A log record: one atomic write, as a header and a run of operations.

use crate::model::codec::{Decoded, Encode, Malformed, Reader};
use crate::model::{EdgeKind, Fields, ItemAction, KindId, Micros, Registry, Timestamp, limits};
use crate::state::Scope;
use std::num::NonZeroU64;

// An operation starts with one of these. A signal's is below 16, and says which parts it has.
const HAS_USER: u8 = 1;
const HAS_TIME: u8 = 2;
const HAS_WEIGHT: u8 = 4;
const HAS_EVENT_ID: u8 = 8;
const RETRACT: u8 = 16;
const PUT_ITEM: u8 = 17;
const ITEM_ACTION: u8 = 18;
const PUT_USER: u8 = 19;
const ERASE_USER: u8 = 20;
const EDGE: u8 = 21;
const SCHEMA: u8 = 22;
const SET_REPLICA_OF: u8 = 23;
const RECOUNT: u8 = 24;
const REWIND: u8 = 25;
const RETRACT_WITH_ID: u8 = 26;
/// The scopes of a restored signal. The signal itself follows.
const RESTORED: u8 = 27;
const EXPIRE: u8 = 28;

#[derive(Clone, Copy, Debug)]
pub(crate) struct SignalOp<'a> {
    pub(super) kind: KindId,
    pub(super) item: &'a str,
    pub(super) user: Option<&'a str>,
    pub(super) time: Timestamp,
    pub(super) weight: f64,
    pub(super) event_id: Option<&'a str>,
    /// For a restored signal, the scopes that it counts in. That always includes the one of all
    /// signals.
    pub(super) restored: Option<NonZeroU64>,
}

#[derive(Debug)]
pub(crate) struct ItemOp<'a> {
    pub(super) id: &'a str,
    pub(super) creator: Option<&'a str>,
    pub(super) created: Option<Timestamp>,
    pub(super) expires: Option<Timestamp>,
    pub(super) title: Option<&'a str>,
    pub(super) fields: Fields<'a>,
    pub(super) body: &'a [u8],
}

#[derive(Debug)]
pub(crate) enum Op<'a> {
    Signal(SignalOp<'a>),
    Retract {
        kind: KindId,
        item: &'a str,
        user: &'a str,
        event_id: Option<&'a str>,
    },
    PutItem(ItemOp<'a>),
    Item(ItemAction, &'a str),
    PutUser(&'a str, Fields<'a>),
    EraseUser(&'a str),
    Edge {
        user: &'a str,
        kind: EdgeKind,
        target: &'a str,
        present: bool,
    },
    /// The whole schema, as it is from here on.
    Schema(Box<Registry>),
    /// Makes the database a replica of this outside log, or of none.
    SetReplicaOf(Option<&'a str>),
    /// After a repair: works out the totals again, and perhaps every score.
    Recount(Recount),
    /// The clock has been put back to this time, from far ahead of it.
    Rewind(Timestamp),
    /// Retention drops the events before this time.
    Expire(Timestamp),
}

/// What a repair has the database work out again, in the order of the stored codes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Recount {
    /// The numbers of signals and users.
    Totals,
    /// Those, and every score, from the history.
    Scores,
}

/// What holds for the whole record. Everything that applying it depends on is here or in the state.
#[derive(Clone, Copy, Debug)]
pub(crate) struct RecordHeader<'a> {
    pub(super) arrival: Timestamp,
    /// In milliseconds.
    pub(super) dedup_window: u64,
    pub(super) position: Option<(&'a str, u64)>,
}

impl SignalOp<'_> {
    /// Whether `registry` has its kind and its cohorts.
    #[inline]
    pub(super) fn fits(&self, registry: &Registry) -> bool {
        let is_known = |scopes: NonZeroU64| {
            Scope::each(scopes.get())
                .all(|scope| scope == Scope::ALL || scope.cohort_in(registry).is_some())
        };
        usize::from(self.kind) < registry.kinds.len() && self.restored.is_none_or(is_known)
    }

    #[inline]
    pub(super) fn encode(&self, out: &mut Vec<u8>, arrival: Timestamp) {
        let flag = |present: bool, flag: u8| if present { flag } else { 0 };
        let flags = flag(self.user.is_some(), HAS_USER)
            | flag(self.time != arrival, HAS_TIME)
            | flag(self.weight != 1.0, HAS_WEIGHT)
            | flag(self.event_id.is_some(), HAS_EVENT_ID);
        if let Some(scopes) = self.restored {
            out.push(RESTORED);
            out.put_varint(scopes.get());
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
}

impl<'a> Op<'a> {
    pub(super) fn encode(&self, out: &mut Vec<u8>, arrival: Timestamp) {
        let mut start = |code: &[u8], ids: &[&str]| {
            out.extend_from_slice(code);
            for id in ids {
                out.put_str(id);
            }
        };
        match *self {
            Self::Signal(signal) => signal.encode(out, arrival),
            Self::Retract {
                kind,
                item,
                user,
                event_id: None,
            } => start(&[RETRACT, kind as u8], &[item, user]),
            Self::Retract {
                kind,
                item,
                user,
                event_id: Some(id),
            } => start(&[RETRACT_WITH_ID, kind as u8], &[item, user, id]),
            Self::PutItem(ref item) => {
                start(&[PUT_ITEM], &[item.id]);
                out.put_option(item.creator, Encode::put_str);
                for time in [item.created, item.expires] {
                    out.put_option(time.map(|time| time.0), Encode::put_signed);
                }
                out.put_option(item.title, Encode::put_str);
                out.put_bytes(item.fields.0);
                out.put_bytes(item.body);
            }
            Self::Item(action, id) => start(&[ITEM_ACTION, action as u8], &[id]),
            Self::PutUser(id, attributes) => {
                start(&[PUT_USER], &[id]);
                out.put_bytes(attributes.0);
            }
            Self::EraseUser(id) => start(&[ERASE_USER], &[id]),
            Self::Edge {
                user,
                kind,
                target,
                present,
            } => start(&[EDGE, kind as u8, present.into()], &[user, target]),
            Self::Schema(ref registry) => {
                start(&[SCHEMA], &[]);
                registry.encode(out);
            }
            Self::Recount(recount) => start(&[RECOUNT, recount as u8], &[]),
            Self::Rewind(time) => {
                start(&[REWIND], &[]);
                out.put_time(time);
            }
            Self::Expire(horizon) => {
                start(&[EXPIRE], &[]);
                out.put_time(horizon);
            }
            Self::SetReplicaOf(source) => {
                start(&[SET_REPLICA_OF], &[]);
                out.put_option(source, Encode::put_str);
            }
        }
    }

    #[inline]
    pub(super) fn decode(reader: &mut Reader<'a>, arrival: Timestamp) -> Decoded<Self> {
        match reader.byte()? {
            flags @ ..RETRACT => Self::decode_signal(flags, None, reader, arrival),
            RESTORED => {
                let scopes = NonZeroU64::new(reader.varint()?).ok_or(Malformed)?;
                let flags = Some(reader.byte()?)
                    .filter(|&flags| flags < RETRACT)
                    .ok_or(Malformed)?;
                Self::decode_signal(flags, Some(scopes), reader, arrival)
            }
            code => Self::decode_other(code, reader),
        }
    }

    #[inline]
    fn decode_signal(
        flags: u8,
        restored: Option<NonZeroU64>,
        reader: &mut Reader<'a>,
        arrival: Timestamp,
    ) -> Decoded<Self> {
        let kind = reader.byte()?.into();
        let item = reader.str()?;
        let user = if flags & HAS_USER != 0 {
            Some(reader.str()?)
        } else {
            None
        };
        let time = if flags & HAS_TIME != 0 {
            arrival.minus(Micros(reader.signed()?))
        } else {
            arrival
        };
        let weight = if flags & HAS_WEIGHT != 0 {
            reader.f64()?
        } else {
            1.0
        };
        let event_id = if flags & HAS_EVENT_ID != 0 {
            Some(reader.str()?)
        } else {
            None
        };
        let sound = (limits::EARLIEST_EVENT..limits::LATEST_EVENT).contains(&time)
            && (0.0..=limits::WEIGHT).contains(&weight);
        sound
            .then_some(Self::Signal(SignalOp {
                kind,
                item,
                user,
                time,
                weight,
                event_id,
                restored,
            }))
            .ok_or(Malformed)
    }

    fn decode_other(code: u8, reader: &mut Reader<'a>) -> Decoded<Self> {
        let time = |reader: &mut Reader<'_>| reader.time()?.check("time").map_err(|_| Malformed);
        Ok(match code {
            RETRACT | RETRACT_WITH_ID => Self::Retract {
                kind: reader.byte()?.into(),
                item: reader.str()?,
                user: reader.str()?,
                event_id: if code == RETRACT_WITH_ID {
                    Some(reader.str()?)
                } else {
                    None
                },
            },
            PUT_ITEM => Self::PutItem(ItemOp {
                id: reader.str()?,
                creator: reader.option(Reader::str)?,
                created: reader.option(time)?,
                expires: reader.option(time)?,
                title: reader.option(Reader::str)?,
                fields: Fields::decode(reader)?,
                body: reader.bytes()?,
            }),
            ITEM_ACTION => Self::Item(reader.choice(&ItemAction::ALL)?, reader.str()?),
            PUT_USER => Self::PutUser(reader.str()?, Fields::decode(reader)?),
            ERASE_USER => Self::EraseUser(reader.str()?),
            EDGE => Self::Edge {
                kind: reader.choice(&EdgeKind::ALL)?,
                present: reader.flag()?,
                user: reader.str()?,
                target: reader.str()?,
            },
            SCHEMA => Self::Schema(Box::new(Registry::decode(reader)?)),
            SET_REPLICA_OF => Self::SetReplicaOf(reader.option(Reader::str)?),
            REWIND => Self::Rewind(time(reader)?),
            EXPIRE => Self::Expire(reader.time()?),
            RECOUNT => Self::Recount(reader.choice(&[Recount::Totals, Recount::Scores])?),
            _ => return Err(Malformed),
        })
    }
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

    /// Checks that `bytes` are a record whose kinds and fields are in `registry`, which takes in
    /// any change of schema.
    pub(crate) fn check(bytes: &'a [u8], registry: &mut Registry) -> Decoded<()> {
        let mut reader = Reader(bytes);
        let record = Self::decode(&mut reader)?;
        while !reader.is_empty() {
            let declared = |fields: Fields<'_>, count: usize| {
                fields.iter().all(|(field, _)| usize::from(field) < count)
            };
            let known = match Op::decode(&mut reader, record.arrival)? {
                Op::Signal(signal) => signal.fits(registry),
                Op::Retract { kind, .. } => usize::from(kind) < registry.kinds.len(),
                Op::PutItem(item) => {
                    declared(item.fields, registry.fields.len())
                        && crate::state::Body::decode(item.body).is_ok()
                }
                Op::PutUser(_, attributes) => declared(attributes, registry.attributes.len()),
                Op::Schema(next) => registry
                    .is_extended_by(&next)
                    .then(|| *registry = *next)
                    .is_some(),
                _ => true,
            };
            known.then_some(()).ok_or(Malformed)?;
        }
        Ok(())
    }
}
