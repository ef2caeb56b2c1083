//! The write path: validate and encode, queue, log, apply, acknowledge.

mod admission;
mod apply;
mod committer;
mod encode;
mod health;
mod record;
mod writer;

pub(crate) use admission::{Admission, Alert, Patience};
pub(crate) use apply::{Applier, Crew};
pub(crate) use committer::{Committer, Request};
pub(crate) use encode::{Draft, Encoder};
pub(crate) use health::Health;
pub(crate) use record::Record;
pub(crate) use writer::Writer;
