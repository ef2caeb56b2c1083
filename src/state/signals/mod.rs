//! Scores and counts: one cell for each item, kind and scope that has had a signal.

mod buckets;
mod cell;
mod decay;
mod hot;
mod reader;
mod recount;
mod rows;
mod scope;
mod table;

pub(crate) use buckets::WARM_SLACK;
pub(crate) use cell::SignalCell;
pub(crate) use decay::{DecayFactors, DecayScale, HalfLives, WideFloat};
pub(crate) use reader::{ColumnKey, ColumnReader};
pub(crate) use recount::EventVisitor;
pub(crate) use rows::Rows;
pub(crate) use scope::{Scope, ScopeSet};
pub(crate) use table::{Layout, SignalTable};
