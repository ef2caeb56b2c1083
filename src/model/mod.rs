//! Plain values: what callers hand in, and the forms in which the engine keeps them.

mod batch;
mod bitmap;
mod clock;
pub(crate) mod codec;
mod duration;
mod error;
mod fields;
mod filter;
mod formula;
mod id;
mod item;
pub(crate) mod limits;
mod load;
mod mask;
mod mutation;
mod number;
mod ordinal;
mod part;
mod predicate;
mod process;
mod random;
mod schema;
mod sequence;
mod signal;
mod syntax;
mod ticket;
mod time;
mod update;
mod user;
mod value;
mod votes;
mod window;
mod wire;

pub use batch::{Batch, Receipt};
pub use clock::{Clock, ManualClock};
pub use duration::{format_duration, parse_duration};
pub use error::{Error, Result};
pub use filter::{Filter, Operand};
pub use id::Id;
pub use item::Item;
pub use load::Load;
pub use schema::{
    Candidates, Durability, Metric, Polarity, Profile, Schema, SignalKind, VectorStorage,
};
pub use signal::Signal;
pub use ticket::Ticket;
pub use time::Timestamp;
pub use update::Update;
pub use user::{Edge, EdgeKind, User};
pub use value::{FieldType, Value};
pub use window::Window;

pub(crate) use batch::Change;
pub(crate) use bitmap::{ItemBitmap, put_roaring, read_roaring};
pub(crate) use clock::SystemClock;
pub(crate) use duration::{DAY, HOUR, MINUTE, Micros, SECOND};
pub(crate) use error::{catch_panic, nearest, os_error};
pub(crate) use fields::{FieldId, Fields, PUBLISH_AT, StoredValue, TAGS};
pub(crate) use formula::{Curve, Formula, KindSet, Measure, Score};
pub(crate) use id::Text;
pub(crate) use mask::{BitList, ItemMask, set_bits};
pub(crate) use mutation::{AsGiven, Definition, EdgeChange, Form, ItemAction, Mutation, Place};
pub(crate) use number::{Comparison, Number, Operator};
pub(crate) use ordinal::{BlockOrd, CreatorOrd, ItemOrd, Ordinal, UserOrd};
pub(crate) use part::ItemPart;
pub(crate) use predicate::{FieldTest, Interval, ItemTest, Predicate};
pub(crate) use process::{Process, count_fork};
pub(crate) use random::{Random, mix};
#[cfg(any(feature = "text", feature = "vector"))]
pub(crate) use schema::Settings;
pub(crate) use schema::{
    Cohort, DEFAULT_HALF_LIVES, DISLIKE, FieldOwner, IMPRESSION, KindId, LIKE, Registry,
    StoredProfile,
};
#[cfg(feature = "text")]
pub(crate) use schema::{SearchedField, TextWeights};
pub(crate) use sequence::Sequence;
pub(crate) use syntax::{parse_filter, parse_score};
pub(crate) use ticket::Promise;
pub(crate) use votes::VoteScore;
pub(crate) use window::{MinuteSpan, minute_of};
pub(crate) use wire::{Wire, wire_struct};
