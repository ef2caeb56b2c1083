//! The bytes of a message in the stream. `specs/storage.md` gives the layout.

use crate::model::codec::{Decoded, Encode, Malformed, Reader};
use crate::model::{
    AsGiven, Batch, Change, EdgeChange, Id, Item, ItemAction, Mutation, Signal, Timestamp, Update,
    Value, Wire, wire_struct,
};
use std::collections::BTreeMap;
use std::sync::Arc;

const MAGIC: [u8; 4] = *b"EBBM";
/// The newest that this release reads and writes. Messages of version 2 go with format version 2.
const VERSION: u32 = 2;
/// The magic, the version and a CRC-32 of the rest, of four bytes each.
pub(super) const HEADER_BYTES: usize = 12;
/// A batch's place in its message fills the low 16 bits of a stored position.
pub(super) const MAX_BATCHES: usize = 1 << 16;

// The codes of the changes that this file defines. Those of mutations are in `model/mutation.rs`.
const SIGNAL: u8 = 0;
const RESTORED_SIGNAL: u8 = 9;
/// An item's time of publication follows, and then the put of that item.
const SCHEDULED_PUT: u8 = 13;

// The codes of the types of a value.
const KEYWORD: u8 = 0;
const KEYWORDS: u8 = 1;
const NUMBER: u8 = 2;
const BOOLEAN: u8 = 3;
const TIME: u8 = 4;
const INTEGER: u8 = 5;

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
    out[HEADER_BYTES - size_of::<u32>()..HEADER_BYTES].copy_from_slice(&checksum.to_le_bytes());
    out
}

/// The batches of a message, at least one, or why there are none.
pub(super) fn open(bytes: &[u8]) -> Result<Vec<Batch>, String> {
    let mut reader = Reader(bytes);
    let (Ok(MAGIC), Ok(version), Ok(checksum)) =
        (reader.array(), reader.fixed_u32(), reader.fixed_u32())
    else {
        return Err("the message was not published by ebbdb".into());
    };

    if version > VERSION {
        return Err(format!(
            "the message has version {version}, and this release reads up to {VERSION}; upgrade \
             ebbdb"
        ));
    }
    if version == 0 || crc32fast::hash(reader.0) != checksum {
        return Err("the message is damaged".into());
    }
    let mut batches = Vec::new();
    while batches.is_empty() || !reader.is_empty() {
        match decode(&mut reader) {
            Ok(batch) if batches.len() < MAX_BATCHES => batches.push(batch),
            _ => return Err("the message is malformed".into()),
        }
    }
    Ok(batches)
}

/// Encodes a valid batch, whose "now" becomes `arrival`.
pub(super) fn encode(batch: &Batch, arrival: Timestamp) -> Encoded {
    const USUAL_CHANGE_BYTES: usize = 32;
    let mut bytes = Vec::with_capacity((batch.len() + 1) * USUAL_CHANGE_BYTES);
    arrival.put(&mut bytes);
    batch.changes.put(&mut bytes);
    let version = batch.changes.iter().map(oldest_version).max();
    Encoded {
        bytes,
        version: version.unwrap_or(1),
    }
}

/// The oldest version of message whose readers would neither fail to read the change nor pass over
/// it.
fn oldest_version(change: &Change) -> u32 {
    let has_integer = |values: &BTreeMap<String, Value>| {
        values
            .values()
            .any(|value| matches!(value, Value::Integer(_)))
    };
    let mutation: &Mutation<AsGiven> = match change {
        Change::Signal(signal) if signal.restored.is_some() => return 2,
        Change::Signal(_) => return 1,
        Change::Mutation(mutation) => mutation,
    };
    match mutation {
        Mutation::RetractWithId { .. }
        | Mutation::UpdateItem { .. }
        | Mutation::MergeUsers { .. }
        | Mutation::PurgeUser { .. }
        | Mutation::StepHandover { .. }
        | Mutation::Undefine { .. }
        | Mutation::DeleteExpired { .. }
        | Mutation::ForgetIdle { .. } => 2,
        Mutation::PutItem { item } if item.publish_at.is_some() || has_integer(&item.fields) => 2,
        Mutation::PutUser { attributes, .. } if has_integer(attributes) => 2,
        // Their text may use terms that version 1 does not know.
        Mutation::Define { schema }
            if !schema.profiles.is_empty() || !schema.cohorts.is_empty() =>
        {
            2
        }
        Mutation::Define { schema } if schema.defines_search() => 2,
        Mutation::ActOnItem { action, .. } => match action {
            ItemAction::Archive | ItemAction::Restore | ItemAction::Delete => 1,
        },
        Mutation::Retract { .. }
        | Mutation::PutItem { .. }
        | Mutation::PutUser { .. }
        | Mutation::EraseUser { .. }
        | Mutation::SetEdge { .. }
        | Mutation::Define { .. } => 1,
    }
}

fn decode(reader: &mut Reader<'_>) -> Decoded<Batch> {
    Ok(Batch {
        arrival: Some(reader.time()?),
        changes: Wire::read(reader)?,
        position: None,
    })
}

wire_struct!(Item: id, title, text, creator, tags, created_at, expires_at, fields, vector; publish_at);
wire_struct!(Update: id, values, vector);
// The log has these fields in another order. Both orders are released.
wire_struct!(EdgeChange<Id>: user, kind, target, present);

impl Wire<'_> for Change {
    fn put(&self, out: &mut Vec<u8>) {
        match self {
            Self::Signal(signal) => signal.put(out),
            Self::Mutation(mutation) => {
                if let Mutation::PutItem { item } = mutation
                    && let Some(time) = item.publish_at
                {
                    out.push(SCHEDULED_PUT);
                    time.put(out);
                }
                mutation.put(out);
            }
        }
    }

    fn read(reader: &mut Reader<'_>) -> Decoded<Self> {
        match reader.peek()? {
            SIGNAL | RESTORED_SIGNAL => Signal::read(reader).map(Self::Signal),
            SCHEDULED_PUT => {
                reader.byte()?;
                let time = reader.time()?;
                let Mutation::<AsGiven>::PutItem { mut item } = Mutation::read(reader)? else {
                    return Err(Malformed);
                };
                item.publish_at = Some(time);
                Ok(Self::Mutation(Mutation::PutItem { item }))
            }
            _ => Mutation::read(reader).map(Self::Mutation),
        }
    }
}

impl Wire<'_> for Signal {
    fn put(&self, out: &mut Vec<u8>) {
        out.push(if self.restored.is_some() {
            RESTORED_SIGNAL
        } else {
            SIGNAL
        });
        self.kind.put(out);
        self.item.put(out);
        self.user.put(out);
        self.time.put(out);
        (self.weight != 1.0).then_some(self.weight).put(out);
        self.event_id.put(out);
        if let Some(cohorts) = &self.restored {
            cohorts.put(out);
        }
    }

    fn read(reader: &mut Reader<'_>) -> Decoded<Self> {
        let is_restored = reader.byte()? == RESTORED_SIGNAL;
        Ok(Self {
            kind: Wire::read(reader)?,
            item: Wire::read(reader)?,
            user: Wire::read(reader)?,
            time: Wire::read(reader)?,
            weight: reader.option(Reader::f64)?.unwrap_or(1.0),
            event_id: Wire::read(reader)?,
            restored: reader.only_if(is_restored, Wire::read)?.map(Arc::new),
        })
    }
}

/// An item's fields, a user's attributes, or the values of an update.
impl<'a, V: Wire<'a>> Wire<'a> for BTreeMap<String, V> {
    fn put(&self, out: &mut Vec<u8>) {
        out.put_list(self, |out, (name, value)| {
            name.put(out);
            value.put(out);
        });
    }

    fn read(reader: &mut Reader<'a>) -> Decoded<Self> {
        reader.list(|reader| Ok((String::read(reader)?, V::read(reader)?)))
    }
}

impl Wire<'_> for Value {
    fn put(&self, out: &mut Vec<u8>) {
        match self {
            Self::Keyword(word) => {
                out.push(KEYWORD);
                word.put(out);
            }
            Self::Keywords(words) => {
                out.push(KEYWORDS);
                words.put(out);
            }
            Self::Number(number) => {
                out.push(NUMBER);
                number.put(out);
            }
            Self::Boolean(flag) => {
                out.push(BOOLEAN);
                flag.put(out);
            }
            Self::Time(time) => {
                out.push(TIME);
                time.put(out);
            }
            Self::Integer(integer) => {
                out.push(INTEGER);
                out.put_raw(&integer.to_le_bytes());
            }
        }
    }

    fn read(reader: &mut Reader<'_>) -> Decoded<Self> {
        Ok(match reader.byte()? {
            KEYWORD => Self::Keyword(Wire::read(reader)?),
            KEYWORDS => Self::Keywords(Wire::read(reader)?),
            NUMBER => Self::Number(reader.f64()?),
            BOOLEAN => Self::Boolean(reader.flag()?),
            TIME => Self::Time(reader.time()?),
            INTEGER => Self::Integer(i128::from_le_bytes(reader.array()?)),
            _ => return Err(Malformed),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_change_comes_back_as_it_was_sent() {
        let batch = Batch::with_every_change();
        let bytes = encode(&batch, batch.arrival.unwrap());
        let opened = open(&seal([&bytes, &bytes].into_iter())).unwrap();
        assert_eq!(format!("{opened:?}"), format!("{:?}", [&batch, &batch]));
    }

    #[test]
    fn a_schema_needs_the_second_version_only_for_synonyms_or_searchable_fields() {
        use crate::model::Schema;
        for (schema, version) in [
            (Schema::new().language("german"), 1),
            (Schema::new().synonyms([["a", "b"]]), 2),
            (Schema::new().searchable("creator", 1), 2),
        ] {
            let encoded = encode(Batch::new().define(schema), Timestamp(1));
            let message = seal([&encoded].into_iter());
            assert!(message[4] == version && open(&message).is_ok());
        }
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
        let newer = encode(&Batch::with_every_change(), Timestamp(1));
        assert_eq!(seal([&plain, &newer].into_iter())[4], 2);
    }

    #[test]
    fn every_change_keeps_the_bytes_that_replicas_read() {
        let bytes = encode(&Batch::with_every_change(), Timestamp(1)).bytes;
        assert_eq!(bytes.len(), 444);
        assert_eq!(crc32fast::hash(&bytes), 2_568_836_372);
    }

    #[test]
    fn a_cut_or_changed_message_is_refused() {
        let bytes = encode(&Batch::with_every_change(), Timestamp(1));
        let message = seal([&bytes].into_iter());
        for at in 0..message.len() {
            let mut changed = message.clone();
            changed[at] ^= 4;
            assert!(open(&changed).is_err(), "byte {at}");
            assert!(open(&message[..at]).is_err(), "byte {at}");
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
