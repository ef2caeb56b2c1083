//! The bytes of a message in the stream. `specs/storage.md` gives the layout.

use crate::model::codec::{Decoded, Encode, Malformed, Reader};
use crate::model::{
    Batch, Change, Edge, EdgeKind, Id, Item, ItemAction, Schema, Signal, Timestamp, User, Value,
};
use std::collections::BTreeMap;
use std::sync::Arc;

const MAGIC: [u8; 4] = *b"EBBM";
/// The newest that this release reads and writes.
const VERSION: u32 = 2;
pub(super) const HEADER_BYTES: usize = 12;
/// A batch's place in its message fills the low 16 bits of a stored position.
pub(super) const MAX_BATCHES: usize = 1 << 16;

/// One batch as bytes.
pub(super) struct Encoded {
    pub(super) bytes: Vec<u8>,
    /// The oldest version of message that can carry it.
    version: u32,
}

/// A message of batches. It has the oldest version that they allow, so that replicas can be
/// upgraded one at a time.
pub(super) fn seal<'a>(batches: impl Iterator<Item = &'a Encoded> + Clone) -> Vec<u8> {
    let version = batches
        .clone()
        .map(|batch| batch.version)
        .max()
        .unwrap_or(1);
    let mut out = [MAGIC, version.to_le_bytes(), [0; 4]].concat();
    for batch in batches {
        out.put_raw(&batch.bytes);
    }
    let checksum = crc32fast::hash(&out[HEADER_BYTES..]);
    out[8..HEADER_BYTES].copy_from_slice(&checksum.to_le_bytes());
    out
}

/// The batches of a message, at least one, or why there are none.
pub(super) fn open(bytes: &[u8]) -> Result<Vec<Batch>, String> {
    let mut reader = Reader(bytes);
    let (Ok(MAGIC), Ok(version), Ok(checksum)) = (reader.array(), reader.array(), reader.array())
    else {
        return Err("the message was not published by ebbdb".into());
    };
    let version = u32::from_le_bytes(version);
    if version > VERSION {
        return Err(format!(
            "the message has version {version}, and this release reads up to {VERSION}; upgrade \
             ebbdb"
        ));
    }
    if version == 0 || crc32fast::hash(reader.0) != u32::from_le_bytes(checksum) {
        return Err("the message is damaged".into());
    }
    let mut batches = Vec::new();
    while batches.is_empty() || !reader.is_empty() {
        let batch = decode(&mut reader)
            .ok()
            .filter(|_| batches.len() < MAX_BATCHES);
        batches.push(batch.ok_or("the message is malformed")?);
    }
    Ok(batches)
}

/// Encodes a valid batch, whose "now" becomes `arrival`.
pub(super) fn encode(batch: &Batch, arrival: Timestamp) -> Encoded {
    let mut out = Vec::with_capacity(16 + batch.len() * 32);
    put_time(&mut out, arrival);
    out.put_list(&batch.changes, put_change);
    Encoded {
        bytes: out,
        version: if batch.changes.iter().any(needs_version_2) {
            2
        } else {
            1
        },
    }
}

/// Whether a replica of the first release would fail to read the change, or would pass over it.
fn needs_version_2(change: &Change) -> bool {
    let has_integer = |values: &BTreeMap<String, Value>| {
        values
            .values()
            .any(|value| matches!(value, Value::Integer(_)))
    };
    match change {
        Change::PutItem(item) => has_integer(&item.fields),
        Change::PutUser(user) => has_integer(&user.attributes),
        // Their text may use terms that it does not know.
        Change::Define(schema) => !schema.profiles.is_empty() || !schema.cohorts.is_empty(),
        Change::Retract { event_id, .. } => event_id.is_some(),
        Change::Signal(signal) => signal.restored.is_some(),
        Change::Item(..) | Change::EraseUser(_) | Change::Edge { .. } => false,
    }
}

fn decode(reader: &mut Reader<'_>) -> Decoded<Batch> {
    Ok(Batch {
        arrival: Some(time(reader)?),
        changes: reader.list(change)?,
        position: None,
    })
}

fn put_change(out: &mut Vec<u8>, change: &Change) {
    match change {
        Change::Signal(signal) => {
            out.push(if signal.restored.is_some() { 9 } else { 0 });
            out.put_str(&signal.kind);
            put_id(out, &signal.item);
            out.put_option(signal.user.as_ref(), put_id);
            out.put_option(signal.time, put_time);
            out.put_option(
                Some(signal.weight).filter(|&weight| weight != 1.0),
                Encode::put_f64,
            );
            out.put_option(signal.event_id.as_ref(), put_id);
            if let Some(cohorts) = signal.restored_cohorts() {
                out.put_list(cohorts, |out, name| out.put_str(name));
            }
        }
        Change::Retract {
            kind,
            item,
            user,
            event_id,
        } => {
            out.push(if event_id.is_some() { 8 } else { 1 });
            out.put_str(kind);
            put_id(out, item);
            put_id(out, user);
            if let Some(id) = event_id {
                put_id(out, id);
            }
        }
        Change::PutItem(item) => {
            out.push(2);
            put_id(out, &item.id);
            out.put_option(item.title.as_deref(), Encode::put_str);
            out.put_option(item.text.as_deref(), Encode::put_str);
            out.put_option(item.creator.as_ref(), put_id);
            out.put_list(&item.tags, |out, tag| out.put_str(tag));
            out.put_option(item.created_at, put_time);
            out.put_option(item.expires_at, put_time);
            put_values(out, &item.fields);
            out.put_option(item.vector.as_deref(), |out, vector| {
                out.put_list(vector.iter().copied(), Encode::put_f32);
            });
        }
        Change::Item(action, item) => {
            out.extend([3, *action as u8]);
            put_id(out, item);
        }
        Change::PutUser(user) => {
            out.push(4);
            put_id(out, &user.id);
            put_values(out, &user.attributes);
        }
        Change::EraseUser(user) => {
            out.push(5);
            put_id(out, user);
        }
        Change::Edge { edge, present } => {
            out.push(6);
            put_id(out, &edge.user);
            out.push(edge.kind as u8);
            put_id(out, &edge.target);
            out.push((*present).into());
        }
        Change::Define(schema) => {
            out.push(7);
            schema.encode(out);
        }
    }
}

fn change(reader: &mut Reader<'_>) -> Decoded<Change> {
    Ok(match reader.byte()? {
        code @ (0 | 9) => Change::Signal(Signal {
            kind: reader.str()?.into(),
            item: id(reader)?,
            user: reader.option(id)?,
            time: reader.option(time)?,
            weight: reader.option(Reader::f64)?.unwrap_or(1.0),
            event_id: reader.option(id)?,
            restored: if code == 9 {
                Some(Arc::new(reader.list(string)?))
            } else {
                None
            },
        }),
        code @ (1 | 8) => Change::Retract {
            kind: reader.str()?.into(),
            item: id(reader)?,
            user: id(reader)?,
            event_id: if code == 8 { Some(id(reader)?) } else { None },
        },
        2 => Change::PutItem(Box::new(Item {
            id: id(reader)?,
            title: reader.option(string)?,
            text: reader.option(string)?,
            creator: reader.option(id)?,
            tags: reader.list(string)?,
            created_at: reader.option(time)?,
            expires_at: reader.option(time)?,
            fields: values(reader)?,
            vector: reader.option(|reader| reader.list(Reader::f32))?,
        })),
        3 => Change::Item(reader.choice(&ItemAction::ALL)?, id(reader)?),
        4 => Change::PutUser(User {
            id: id(reader)?,
            attributes: values(reader)?,
        }),
        5 => Change::EraseUser(id(reader)?),
        6 => Change::Edge {
            edge: Edge {
                user: id(reader)?,
                kind: reader.choice(&EdgeKind::ALL)?,
                target: id(reader)?,
            },
            present: reader.flag()?,
        },
        7 => Change::Define(Box::new(Schema::decode(reader)?)),
        _ => return Err(Malformed),
    })
}

fn put_values(out: &mut Vec<u8>, values: &BTreeMap<String, Value>) {
    out.put_list(values, |out, (name, value)| {
        out.put_str(name);
        match value {
            Value::Keyword(word) => {
                out.push(0);
                out.put_str(word);
            }
            Value::Keywords(words) => {
                out.push(1);
                out.put_list(words, |out, word| out.put_str(word));
            }
            Value::Number(number) => {
                out.push(2);
                out.put_f64(*number);
            }
            Value::Boolean(flag) => out.extend([3, u8::from(*flag)]),
            Value::Time(time) => {
                out.push(4);
                put_time(out, *time);
            }
            Value::Integer(integer) => {
                out.push(5);
                out.put_raw(&integer.to_le_bytes());
            }
        }
    });
}

fn values(reader: &mut Reader<'_>) -> Decoded<BTreeMap<String, Value>> {
    reader.list(|reader| {
        let name = string(reader)?;
        let value = match reader.byte()? {
            0 => Value::Keyword(string(reader)?),
            1 => Value::Keywords(reader.list(string)?),
            2 => Value::Number(reader.f64()?),
            3 => Value::Boolean(reader.flag()?),
            4 => Value::Time(time(reader)?),
            5 => Value::Integer(i128::from_le_bytes(reader.array()?)),
            _ => return Err(Malformed),
        };
        Ok((name, value))
    })
}

fn put_id(out: &mut Vec<u8>, id: &Id) {
    out.put_str(id.as_str());
}

fn id(reader: &mut Reader<'_>) -> Decoded<Id> {
    reader.str().map(Id::from)
}

fn put_time(out: &mut Vec<u8>, time: Timestamp) {
    out.put_time(time);
}

fn time(reader: &mut Reader<'_>) -> Decoded<Timestamp> {
    reader.signed().map(Timestamp)
}

fn string(reader: &mut Reader<'_>) -> Decoded<String> {
    reader.str().map(str::to_owned)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::{Profile, SignalKind};

    fn everything() -> Batch {
        let time = Timestamp(1_700_000_000_000_000);
        let item = Item::new("a")
            .title("T")
            .text("x")
            .creator("c")
            .tags(["t"])
            .created_at(time)
            .expires_at(time);
        let item = item
            .field("k", "w")
            .field("n", 1.5)
            .field("b", true)
            .field("t", time)
            .field("i", u64::MAX)
            .vector([1.0, 2.0]);
        let mut batch = Batch::new();
        batch.define(
            Schema::new()
                .signal(SignalKind::new("tip"))
                .profile(Profile::new("p", "count(tip, 1h)")),
        );
        batch
            .put_item(item.field("l", Value::Keywords(vec!["x".into()])))
            .put_user(User::new("u").attribute("age", 3.0));
        batch
            .signal(
                Signal::new("tip", "a")
                    .user("u")
                    .at(time)
                    .weight(2.0)
                    .event_id("e"),
            )
            .retract("tip", "a", "u");
        batch
            .signal(Signal::new("view", "a"))
            .archive_item("a")
            .restore_item("a")
            .delete_item("a")
            .erase_user("u");
        batch
            .retract_with_id("tip", "a", "u", "e")
            .signal(Signal::new("tip", "a").restored(["north"]));
        for kind in EdgeKind::ALL {
            batch
                .add_edge(Edge::new("u", kind, "c"))
                .remove_edge(Edge::new("u", kind, "c"));
        }
        batch.arrived_at(time);
        batch
    }

    #[test]
    fn every_change_comes_back_as_it_was_sent() {
        let batch = everything();
        let bytes = encode(&batch, batch.arrival.unwrap());
        let opened = open(&seal([&bytes, &bytes].into_iter())).unwrap();
        assert_eq!(format!("{opened:?}"), format!("{:?}", [&batch, &batch]));
    }

    #[test]
    fn a_message_that_the_first_release_could_have_sent_keeps_its_version_and_bytes() {
        let plain = encode(
            Batch::new()
                .signal(Signal::new("view", "a"))
                .retract("like", "a", "u"),
            Timestamp(1),
        );
        let message = seal([&plain].into_iter());
        assert_eq!(&message[..8], b"EBBM\x01\0\0\0");
        assert_eq!(
            &message[HEADER_BYTES..],
            b"\x02\x02\0\x04view\x01a\0\0\0\0\x01\x04like\x01a\x01u"
        );
        let newer = encode(&everything(), Timestamp(1));
        assert_eq!(seal([&plain, &newer].into_iter())[4], 2);
    }

    #[test]
    fn a_cut_or_changed_message_is_refused() {
        let bytes = encode(&everything(), Timestamp(1));
        let message = seal([&bytes].into_iter());
        for at in 0..message.len() {
            let mut changed = message.clone();
            changed[at] ^= 4;
            assert!(
                open(&changed).is_err() && open(&message[..at]).is_err(),
                "byte {at}"
            );
        }
        // The checksum is right here, so only the decoder stands in the way.
        let cut = |len: usize| Encoded {
            bytes: bytes.bytes[..len].to_vec(),
            version: VERSION,
        };
        assert!((0..bytes.bytes.len()).all(|len| open(&seal([&cut(len)].into_iter())).is_err()));
        let mut newer = message;
        newer[4] = 3;
        assert!(open(&newer).unwrap_err().contains("upgrade"));
    }
}
