//! Values that know their own bytes, so that a layout is declared once and serves both ways.

use super::codec::{Decoded, Encode, Reader};
use super::{Definition, EdgeKind, Fields, Id, ItemAction, Registry, Schema, Text, Timestamp};

/// A value with one encoding. What is read may borrow from bytes that live for `'a`.
pub(crate) trait Wire<'a>: Sized {
    fn put(&self, out: &mut Vec<u8>);

    fn read(reader: &mut Reader<'a>) -> Decoded<Self>;
}

/// Implements [`Wire`] for a struct as its fields, one after another in the order given. A field
/// after a semicolon is not stored, and is read as its default.
macro_rules! wire_struct {
    ($type:ty: $($field:ident),+ $(; $absent:ident)?) => {
        impl<'a> $crate::model::Wire<'a> for $type {
            fn put(&self, out: &mut Vec<u8>) {
                $($crate::model::Wire::put(&self.$field, out);)+
            }

            fn read(
                reader: &mut $crate::model::codec::Reader<'a>,
            ) -> $crate::model::codec::Decoded<Self> {
                Ok(Self {
                    $($field: $crate::model::Wire::read(reader)?,)+
                    $($absent: Default::default(),)?
                })
            }
        }
    };
}
pub(crate) use wire_struct;

/// Implements [`Wire`] for each type, from an expression that writes it and one that reads it.
macro_rules! wire_values {
    (|$value:ident, $out:ident, $reader:ident| $($type:ty: $put:expr, $read:expr;)+) => {$(
        impl<'a> Wire<'a> for $type {
            fn put(&self, $out: &mut Vec<u8>) {
                let $value = self;
                $put;
            }

            fn read($reader: &mut Reader<'a>) -> Decoded<Self> {
                $read
            }
        }
    )+};
}

wire_values! {
    |value, out, reader|
    u8: out.push(*value), reader.byte();
    u32: out.put_varint((*value).into()), reader.int();
    bool: out.push(u8::from(*value)), reader.flag();
    f32: out.put_f32(*value), reader.f32();
    f64: out.put_f64(*value), reader.f64();
    &'a [u8]: out.put_bytes(value), reader.bytes();
    &'a str: out.put_str(value), reader.str();
    String: out.put_str(value), reader.str().map(String::from);
    Text: out.put_str(value), reader.str().map(Text::from);
    Id: out.put_str(value.as_str()), reader.str().map(Id::from);
    Timestamp: out.put_time(*value), reader.time();
    ItemAction: out.push(*value as u8), reader.choice(&ItemAction::ALL);
    Definition: out.push(*value as u8), reader.choice(&Definition::ALL);
    EdgeKind: out.push(*value as u8), reader.choice(&EdgeKind::ALL);
    Fields<'a>: out.put_bytes(value.0), Fields::decode(reader);
    Schema: value.encode(out), Schema::decode(reader);
    Registry: value.encode(out), Registry::decode(reader);
}

impl<'a, T: Wire<'a>> Wire<'a> for Option<T> {
    fn put(&self, out: &mut Vec<u8>) {
        out.put_option(self.as_ref(), |out, value| value.put(out));
    }

    fn read(reader: &mut Reader<'a>) -> Decoded<Self> {
        reader.option(T::read)
    }
}

impl<'a, T: Wire<'a>> Wire<'a> for Vec<T> {
    fn put(&self, out: &mut Vec<u8>) {
        out.put_list(self, |out, value| value.put(out));
    }

    fn read(reader: &mut Reader<'a>) -> Decoded<Self> {
        reader.list(T::read)
    }
}

impl<'a, T: Wire<'a>> Wire<'a> for Box<T> {
    fn put(&self, out: &mut Vec<u8>) {
        T::put(self, out);
    }

    fn read(reader: &mut Reader<'a>) -> Decoded<Self> {
        T::read(reader).map(Box::new)
    }
}
