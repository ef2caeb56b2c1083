//! Keeping state in step with checkpoint pages: which changed, and which live only on disk.

mod dirty_pages;
mod guard;
mod tiered;

pub(crate) use dirty_pages::{DirtyPages, LastCut};
pub(crate) use guard::ReadGuard;
pub(crate) use tiered::{Entry, Sweep, Tier, Tiered};

use crate::model::Result;
use crate::storage::PageKey;

/// Takes the pages of a checkpoint that is being written. Empty bytes remove a page.
pub(crate) type PageSink<'a> = dyn FnMut(PageKey, &[u8]) -> Result<()> + 'a;
