//! Reading one user's events from the latest to the earliest, without reading them all.
//!
//! They are filed in the order of their arrival. But a user with many has most of them in small
//! chunks of their own, whose spans are known. So they can be read a stretch of time at once.

use super::chunk::{Filing, Moment, Threads};
use super::scan::{Snapshot, Stretch};
use super::{Entry, History};
use crate::model::{KindId, Ordinal, Result, UserOrd};
use std::ops::ControlFlow;

/// How many entries are read between two looks at the clock.
const ENTRIES_PER_LOOK: usize = if cfg!(test) { 3000 } else { 8192 };

/// A user's events, in stretches of time that go further and further back.
pub(crate) struct Stretches<'h> {
    history: &'h History,
    snapshot: Snapshot,
    /// The end of the next stretch. `None` once there are no more.
    until: Option<Moment>,
    /// The end of each chunk that has not been read, in rising order.
    ends: Vec<Moment>,
    /// How many more chunks the next stretch takes in. It doubles, so that a long way back takes few
    /// passes over the shared ones.
    chunks_at_once: usize,
}

impl History {
    /// The chunks that have the user's events of some `kinds`, which are sorted.
    fn snapshot_of_user(&self, user: UserOrd, kinds: &[KindId]) -> Result<Snapshot> {
        let locate = |kind: KindId| Filing::ByUser.locate(user.get(), kind);
        let (page, _) = locate(0);
        let threads = kinds.iter().map(|&kind| locate(kind).1).collect();
        self.snapshot(page, Threads::Some(threads))
    }

    /// Visits the entries of the user's events of the first so many `kinds`. Those of one kind and
    /// item come from the last to the first.
    pub(in crate::state) fn entries_of_user(
        &self,
        user: UserOrd,
        kinds: usize,
        visit: impl FnMut(&Entry) -> ControlFlow<()>,
    ) -> Result<()> {
        let kinds: Vec<KindId> = (0..kinds as KindId).collect();
        self.events(&self.snapshot_of_user(user, &kinds)?, visit)
    }

    /// The user's events of some sorted `kinds`, up to `until`.
    pub(crate) fn stretches_of_user(
        &self,
        user: UserOrd,
        kinds: &[KindId],
        until: Moment,
    ) -> Result<Stretches<'_>> {
        let snapshot = self.snapshot_of_user(user, kinds)?;
        let begun = self
            .spans(&snapshot)?
            .into_iter()
            .filter(|span| span.first <= until);
        let mut ends: Vec<Moment> = begun.map(|span| span.last.min(until)).collect();
        ends.sort_unstable();
        ends.dedup();
        Ok(Stretches {
            history: self,
            snapshot,
            until: Some(until),
            ends,
            chunks_at_once: 1,
        })
    }
}

impl Stretches<'_> {
    /// The entries of the next stretch, in no order. Those of later stretches are all earlier.
    /// `None` at the end, or once `goes_on` has said to stop.
    pub(crate) fn next(&mut self, goes_on: impl Fn() -> bool) -> Result<Option<Vec<Entry>>> {
        let Some(until) = self.until else {
            return Ok(None);
        };
        self.ends
            .truncate(self.ends.len().saturating_sub(self.chunks_at_once));
        self.chunks_at_once *= 2;
        self.until = self.ends.last().copied();
        let after = self.until.unwrap_or(Moment::FIRST);
        self.snapshot.stretch = Some(Stretch { after, until });

        let mut entries = Vec::new();
        let mut is_whole = true;
        self.history.events(&self.snapshot, |entry| {
            entries.push(*entry);
            is_whole = !entries.len().is_multiple_of(ENTRIES_PER_LOOK) || goes_on();
            if is_whole {
                ControlFlow::Continue(())
            } else {
                ControlFlow::Break(())
            }
        })?;
        Ok(is_whole.then_some(entries))
    }
}
