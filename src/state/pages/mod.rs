//! Keeping state in step with checkpoint pages: which changed, and which live only on disk.

mod guard;
mod tiered;
mod tracker;

pub(crate) use guard::ReadGuard;
pub(crate) use tiered::{Entry, Sweep, Tier, Tiered};
pub(crate) use tracker::{LastCut, Tracker};
