//! Fields in their stored form, which filters read without decoding them first.

use super::codec::{Decoded, Encode, Malformed, Reader};
use super::{FieldType, Number, Text, Timestamp, Value};
use std::collections::BTreeMap;

/// A field's place in the schema.
pub(crate) type FieldId = u16;

/// The item field that holds its tags.
pub(crate) const TAGS: FieldId = 0;

/// An item's time of publication is stored among its fields under this id, which no schema has. So
/// it takes no room in other items, and is indexed as any time is.
pub(crate) const PUBLISH_AT: FieldId = FieldId::MAX;

/// Each value starts with a head: its field's id, followed by this many bits for its type.
const TYPE_BITS: u32 = 2;
const TYPE_MASK: u64 = (1 << TYPE_BITS) - 1;
const KEYWORD: u64 = 0;
const FLOAT: u64 = 1;
const TIME: u64 = 2;
/// A type whose value starts with one of the four tags below.
const TAGGED: u64 = 3;

const FALSE: u64 = 0;
const TRUE: u64 = 1;
/// An integer of 2⁵³ or more follows.
const UNSIGNED: u64 = 2;
/// An integer of −2⁵³ or less follows.
const SIGNED: u64 = 3;

fn put_head(out: &mut Vec<u8>, field: FieldId, value_type: u64) {
    out.put_varint((u64::from(field) << TYPE_BITS) | value_type);
}

/// One stored value. A keyword list is stored as one of these for each keyword.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum StoredValue<'a> {
    Keyword(&'a [u8]),
    Number(Number),
    Time(Timestamp),
    Boolean(bool),
}

impl<'a> StoredValue<'a> {
    /// The value as a score sees it.
    pub(crate) fn number(self) -> Option<f64> {
        self.exact().map(|number| number.nearest)
    }

    /// The value as a filter sees it.
    #[inline]
    pub(crate) fn exact(self) -> Option<Number> {
        match self {
            Self::Keyword(_) => None,
            Self::Number(number) => Some(number),
            Self::Time(time) => Some(Number::time(time)),
            Self::Boolean(flag) => Some(Number::float(flag.into())),
        }
    }

    pub(crate) fn keyword(self) -> Option<&'a [u8]> {
        if let Self::Keyword(word) = self {
            Some(word)
        } else {
            None
        }
    }
}

/// The encoded fields of one item, or the encoded attributes of one user.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Fields<'a>(pub(crate) &'a [u8]);

impl<'a> Fields<'a> {
    pub(crate) fn put_keywords(out: &mut Vec<u8>, field: FieldId, words: &[String]) {
        for (at, word) in words.iter().enumerate() {
            if !words[..at].contains(word) {
                put_head(out, field, KEYWORD);
                out.put_str(word);
            }
        }
    }

    /// A long integer is stored as one even if a float holds it, to tell it from those that format
    /// 1 rounded.
    fn put_number(out: &mut Vec<u8>, field: FieldId, float: f64, whole: Option<i128>) {
        let long_integer = whole.filter(|&integer| Number::integer(integer).rest.is_some());
        if let Some(integer) = long_integer {
            put_head(out, field, TAGGED);
            out.put_varint(if integer < 0 { SIGNED } else { UNSIGNED });
            out.put_varint(integer as u64);
        } else {
            put_head(out, field, FLOAT);
            out.put_f64(float);
        }
    }

    pub(crate) fn put(out: &mut Vec<u8>, field: FieldId, value: &Value) {
        match value {
            Value::Keyword(word) => Self::put_keywords(out, field, std::slice::from_ref(word)),
            Value::Keywords(words) => Self::put_keywords(out, field, words),
            Value::Number(number) => Self::put_number(out, field, *number, value.as_integer()),
            Value::Integer(integer) => {
                Self::put_number(out, field, *integer as f64, Some(*integer));
            }
            Value::Time(time) => {
                put_head(out, field, TIME);
                out.put_time(*time);
            }
            Value::Boolean(flag) => {
                put_head(out, field, TAGGED);
                out.put_varint(if *flag { TRUE } else { FALSE });
            }
        }
    }

    #[inline]
    fn next(reader: &mut Reader<'a>) -> Decoded<(FieldId, StoredValue<'a>)> {
        let head = reader.varint()?;
        let value = match head & TYPE_MASK {
            KEYWORD => StoredValue::Keyword(reader.bytes()?),
            FLOAT => StoredValue::Number(Number::float(reader.f64()?)),
            TIME => StoredValue::Time(reader.time()?),
            _ => match reader.varint()? {
                FALSE => StoredValue::Boolean(false),
                TRUE => StoredValue::Boolean(true),
                UNSIGNED => StoredValue::Number(Number::integer(reader.varint()?.into())),
                SIGNED => StoredValue::Number(Number::integer((reader.varint()? as i64).into())),
                _ => return Err(Malformed),
            },
        };
        let field = FieldId::try_from(head >> TYPE_BITS).map_err(|_| Malformed)?;
        Ok((field, value))
    }

    /// Reads a length-prefixed run, checking every value in it.
    pub(crate) fn decode(reader: &mut Reader<'a>) -> Decoded<Self> {
        let bytes = reader.bytes()?;
        let mut values = Reader(bytes);
        while !values.is_empty() {
            Self::next(&mut values)?;
        }
        Ok(Self(bytes))
    }

    #[inline]
    pub(crate) fn iter(self) -> impl Iterator<Item = (FieldId, StoredValue<'a>)> {
        let mut reader = Reader(self.0);
        std::iter::from_fn(move || Self::next(&mut reader).ok())
    }

    /// Adds the values of the `wanted` fields to `out`, as they are stored.
    pub(crate) fn copy_to(self, out: &mut Vec<u8>, wanted: impl Fn(FieldId) -> bool) {
        let mut reader = Reader(self.0);
        let mut rest = self.0;
        while let Ok((field, _)) = Self::next(&mut reader) {
            let (value, after) = rest.split_at(rest.len() - reader.0.len());
            if wanted(field) {
                out.extend_from_slice(value);
            }
            rest = after;
        }
    }

    #[inline]
    pub(crate) fn values(self, field: FieldId) -> impl Iterator<Item = StoredValue<'a>> {
        self.iter()
            .filter(move |(id, _)| *id == field)
            .map(|(_, value)| value)
    }

    pub(crate) fn keywords(self, field: FieldId) -> impl Iterator<Item = &'a [u8]> {
        self.values(field).filter_map(StoredValue::keyword)
    }

    pub(crate) fn number(self, field: FieldId) -> Option<f64> {
        self.values(field).next()?.number()
    }

    #[inline]
    pub(crate) fn publish_at(self) -> Option<Timestamp> {
        match self.values(PUBLISH_AT).next()? {
            StoredValue::Time(time) => Some(time),
            _ => None,
        }
    }

    /// The values by name, as callers see them.
    pub(crate) fn to_map(self, declared: &[(Text, FieldType)]) -> BTreeMap<String, Value> {
        let mut map = BTreeMap::new();
        for (id, stored) in self.iter() {
            let Some((name, field_type)) = declared.get(usize::from(id)) else {
                continue;
            };
            let value = match stored {
                StoredValue::Keyword(word) => {
                    let word = String::from_utf8_lossy(word).into_owned();
                    match map.get_mut(name.as_str()) {
                        Some(Value::Keywords(words)) => {
                            words.push(word);
                            continue;
                        }
                        _ if *field_type == FieldType::Keywords => Value::Keywords(vec![word]),
                        _ => Value::Keyword(word),
                    }
                }
                StoredValue::Number(number) => Value::of_number(number),
                StoredValue::Time(time) => Value::Time(time),
                StoredValue::Boolean(flag) => Value::Boolean(flag),
            };
            map.insert(name.to_string(), value);
        }
        map
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::{FieldTest, Predicate};

    #[test]
    fn a_long_integer_that_format_1_rounded_is_still_found_by_its_true_value() {
        const ROUNDED: i128 = 1 << 60;
        let is_found = |stored: &[u8], value: i128| {
            let equal = Predicate::Field(0, FieldTest::Numbers(vec![Number::integer(value)]));
            equal.holds(Fields(stored), &|_| false)
        };
        let format_1 = [&[1][..], &(ROUNDED as f64).to_le_bytes()].concat();
        let mut current = Vec::new();
        Fields::put(&mut current, 0, &Value::Number(ROUNDED as f64));
        let values = [ROUNDED, ROUNDED + 2, ROUNDED + 1000];
        assert_eq!(
            values.map(|value| is_found(&format_1, value)),
            [true, true, false]
        );
        assert_eq!(
            values.map(|value| is_found(&current, value)),
            [true, false, false]
        );
    }
}
