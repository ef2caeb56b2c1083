//! Scores and counts: one cell for each item, kind and scope that has had a signal.

mod cell;
mod decay;
mod gauge;
mod hot;
mod track;
mod warm;

pub(crate) use cell::Cell;
pub(crate) use decay::{Dial, HalfLives, Stamp, Wide};
pub(crate) use gauge::{Gauge, Probe};
pub(crate) use track::{Layout, Scope, Track};
pub(crate) use warm::WARM_SLACK;
