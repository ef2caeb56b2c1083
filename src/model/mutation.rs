//! Every change that a caller can make, other than a signal.
//!
//! A mutation is stored in two places. A message to replicas has it as the caller gave it, with
//! names. The log has it checked, with the schema's ids in place of those names. The table below
//! defines each mutation once, and both codecs are generated from it.
//!
//! Signals are not in the table. They are nearly all of the log, so they have a packed layout
//! there.

use super::codec::{Decoded, Malformed, Reader};
use super::{EdgeKind, Id, Item, Schema, Text, Timestamp, Update, Value, Wire};
use std::collections::BTreeMap;
use std::fmt::Debug;

/// Where mutations are stored. Each place has its own codes.
pub(crate) enum Place {
    Log,
    Message,
}

/// The types that a mutation's parts have in one [`Place`].
pub(crate) trait Form {
    const PLACE: Place;
    /// The id of an item, a person or an event.
    type Id: Clone + Debug;
    /// A kind of signal.
    type Kind: Clone + Debug;
    type Item: Clone + Debug;
    type Update: Clone + Debug;
    /// A user's attributes.
    type Attributes: Clone + Debug;
    type Schema: Clone + Debug;
}

/// The form that a [`Batch`](super::Batch) and a message hold. The log's is in `ingest::record`.
#[derive(Clone, Debug)]
pub(crate) struct AsGiven;

impl Form for AsGiven {
    const PLACE: Place = Place::Message;
    type Id = Id;
    type Kind = Text;
    type Item = Box<Item>;
    type Update = Box<Update>;
    type Attributes = BTreeMap<String, Value>;
    type Schema = Box<Schema>;
}

/// Defines [`Mutation`], and encodes each variant as its code followed by its fields in order.
///
/// The row `EraseUser(log = 20, message = 5) { user: F::Id }` makes the variant
/// `Mutation::EraseUser { user }`. The log stores it as the byte 20 and then the id, and a message
/// as the byte 5 and then the id.
macro_rules! mutations {
    ($(
        $(#[$doc:meta])*
        $name:ident(log = $log:literal, message = $message:literal) {
            $($field:ident: $type:ty),+ $(,)?
        }
    )+) => {
        /// A change other than a signal, in the form `F`.
        #[derive(Clone, Debug)]
        pub(crate) enum Mutation<F: Form> {
            $($(#[$doc])* $name { $($field: $type),+ },)+
        }

        impl<'a, F: Form> Wire<'a> for Mutation<F>
        where
            $($($type: Wire<'a>,)+)+
        {
            fn put(&self, out: &mut Vec<u8>) {
                match self {
                    $(Self::$name { $($field),+ } => {
                        out.push(match F::PLACE {
                            Place::Log => $log,
                            Place::Message => $message,
                        });
                        $($field.put(out);)+
                    })+
                }
            }

            fn read(reader: &mut Reader<'a>) -> Decoded<Self> {
                match (F::PLACE, reader.byte()?) {
                    $((Place::Log, $log) | (Place::Message, $message) => Ok(Self::$name {
                        $($field: Wire::read(reader)?),+
                    }),)+
                    _ => Err(Malformed),
                }
            }
        }
    };
}

// Released codes and fields never change. Codes that are taken outside this table are listed in
// `ingest/record.rs` and `nats/message.rs`. The next free ones are 36 in the log and 18 in a
// message.
mutations! {
    /// Takes back the user's last signal of this kind on this item.
    Retract(log = 16, message = 1) { kind: F::Kind, item: F::Id, user: F::Id }

    /// The same, unless the dedup window has the event id.
    RetractWithId(log = 26, message = 8) {
        kind: F::Kind,
        item: F::Id,
        user: F::Id,
        event_id: F::Id,
    }

    /// Adds an item, or replaces all that it holds.
    PutItem(log = 17, message = 2) { item: F::Item }

    /// Replaces some parts of an item that exists.
    UpdateItem(log = 32, message = 14) { update: F::Update }

    /// Archives, restores or deletes an item.
    ActOnItem(log = 18, message = 3) { action: ItemAction, item: F::Id }

    /// Replaces a user's attributes.
    PutUser(log = 19, message = 4) { user: F::Id, attributes: F::Attributes }

    /// Removes all that is known of a user.
    EraseUser(log = 20, message = 5) { user: F::Id }

    /// Gives one user's signals, edges and taste to another.
    MergeUsers(log = 33, message = 15) { from: F::Id, into: F::Id }

    /// Erases a user, and takes their signals out of every score.
    PurgeUser(log = 34, message = 16) { user: F::Id }

    /// Takes the merge or the purge of the person with this serial number so many signals further.
    StepHandover(log = 35, message = 17) { person: u32, signals: u32 }

    /// Adds or removes a follow, block, mute or hide.
    SetEdge(log = 21, message = 6) { edge: EdgeChange<F::Id> }

    /// As given, the definitions to add. In the log, the whole schema from here on.
    Define(log = 22, message = 7) { schema: F::Schema }

    /// Removes a profile or a cohort. The log has the schema that results in its place.
    Undefine(log = 31, message = 12) { definition: Definition, name: Text }

    /// Deletes an item if it still has a time of expiry that is before this one.
    DeleteExpired(log = 29, message = 10) { item: F::Id, before: Timestamp }

    /// Forgets a user who has still done nothing since this time.
    ForgetIdle(log = 30, message = 11) { user: F::Id, before: Timestamp }
}

/// An edge, and whether it is to be there.
#[derive(Clone, Debug)]
pub(crate) struct EdgeChange<I> {
    pub(crate) user: I,
    pub(crate) kind: EdgeKind,
    pub(crate) target: I,
    pub(crate) present: bool,
}

/// What can be done to an item without changing what it holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ItemAction {
    Archive,
    Restore,
    Delete,
}

impl ItemAction {
    /// In the order of their stored codes.
    pub(crate) const ALL: [Self; 3] = [Self::Archive, Self::Restore, Self::Delete];
}

/// The sorts of definition that can be removed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Definition {
    Profile,
    Cohort,
}

impl Definition {
    /// In the order of their stored codes.
    pub(crate) const ALL: [Self; 2] = [Self::Profile, Self::Cohort];
}
