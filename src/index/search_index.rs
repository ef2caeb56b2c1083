//! What the search indexes have in common: they live in files of their own, behind the log.

use crate::model::{CreatorOrd, Result};
use crate::state::{Backlog, FlushTarget, State};
use crate::storage::Directory;

/// How often a caller who waits for an index tries, before being told of the failure.
const ATTEMPTS: usize = 3;

/// Which of the two search indexes is meant.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum SearchKind {
    Text,
    Vector,
}

/// What becomes of the changes that an index has taken in and not saved, when it is closed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum OnClose {
    Save,
    /// The next open takes them in again.
    Discard,
}

/// An index that takes in changed items from a [`Backlog`]. It reads each item as it is now, so
/// taking one in twice does no harm.
pub(crate) trait SearchIndex: Send + Sync {
    fn kind(&self) -> SearchKind;
    fn backlog<'s>(&self, state: &'s State) -> &'s Backlog;
    /// Loads the saved index. If it is missing, damaged or out of step, starts it anew.
    fn open(&self, state: &State, directory: &Directory);
    /// Does a bounded share of the waiting work, and says whether there is more. After a failure,
    /// the index still answers as before, and the work still waits.
    fn step(&self, state: &State, directory: &Directory) -> Result<bool>;
    /// As [`Self::step`], for the items that one flush is waiting for.
    fn step_toward(
        &self,
        state: &State,
        directory: &Directory,
        target: &mut FlushTarget,
    ) -> Result<bool>;
    /// Takes in all that waits now, and makes it searchable.
    fn catch_up(&self, state: &State, directory: &Directory) -> Result<()> {
        let attempt = || {
            let mut target = FlushTarget::default();
            while self.step_toward(state, directory, &mut target)? {}
            Ok(())
        };
        for _ in 1..ATTEMPTS {
            if attempt().is_ok() {
                return Ok(());
            }
        }
        attempt()
    }

    /// Does a step of clearing the ids of `creators`, who have been erased, out of its files. False
    /// once none is left.
    fn erase_creators(&self, _creators: &[CreatorOrd], _: &State, _: &Directory) -> Result<bool> {
        Ok(false)
    }

    /// Lets go of the files.
    fn close(&self, state: &State, directory: &Directory, on_close: OnClose) -> Result<()>;

    /// Checks the saved files. An index that is missing or unfinished is not damaged.
    fn verify(&self, directory: &Directory) -> Result<()>;
    /// Whether it may lack items that are not recent, as it is being made anew or held up by a
    /// failure.
    fn is_incomplete(&self) -> bool;
    /// Frees what memory it can, now or in its next step. It never waits, as writers may be held.
    fn shrink(&self) {}
    fn bytes(&self) -> usize;
}
