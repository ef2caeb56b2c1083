//! What the search indexes have in common: they live in files of their own, behind the log.

use crate::model::Result;
use crate::state::{Backlog, State};
use crate::storage::Directory;

/// An index that takes in changed items from a [`Backlog`]. It reads each item as it is now, so
/// taking one in twice does no harm.
pub(crate) trait Follower: Send + Sync {
    fn name(&self) -> &'static str;
    fn backlog<'s>(&self, state: &'s State) -> &'s Backlog;
    /// Loads the saved index. If it is missing, damaged or out of step, starts it anew.
    fn open(&self, state: &State, directory: &Directory);
    /// Does a bounded share of the waiting work, and says whether there is more.
    fn step(&self, state: &State, directory: &Directory) -> Result<bool>;
    /// Takes in all that waits now, and makes it searchable.
    fn catch_up(&self, state: &State, directory: &Directory) -> Result<()>;
    /// Saves what has been taken in, if `save`, and lets go of the files.
    fn close(&self, state: &State, directory: &Directory, save: bool) -> Result<()>;
    /// The name of its file or directory.
    fn file(&self) -> &'static str;
    /// Checks the saved files.
    fn verify(&self, state: &State, directory: &Directory) -> Result<()>;
    /// Whether it is being made anew, and so lacks items that are not recent.
    fn is_rebuilding(&self) -> bool;
    /// Frees what memory it can.
    fn shrink(&self) {}
    fn bytes(&self) -> usize;
}
