//! Reading one user's events from the latest to the earliest, without reading them all.
//!
//! They are filed in the order of their arrival. But a user with many has most of them behind links,
//! and each link says which minutes it spans. So they can be read a stretch of time at once.

use super::chunk::{Filing, Threads};
use super::scan::Snapshot;
use super::{Entry, History};
use crate::model::{KindId, MinuteSpan, Ordinal, Result, Timestamp, UserOrd, minute_of};
use std::ops::ControlFlow;

/// A user's events, in stretches of time that go further and further back.
pub(crate) struct Stretches<'h> {
    history: &'h History,
    snapshot: Snapshot,
    /// The last minute of the next stretch. `None` once there are no more.
    until: Option<i64>,
    /// The last minute of each link that has not been read, in rising order.
    link_ends: Vec<i64>,
    /// How many more links the next stretch takes in. It doubles, so that a long way back takes few
    /// passes over the shared chunks.
    links_at_once: usize,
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

    /// The user's events of some sorted `kinds`, up to the minute of `until`.
    pub(crate) fn stretches_of_user(
        &self,
        user: UserOrd,
        kinds: &[KindId],
        until: Timestamp,
    ) -> Result<Stretches<'_>> {
        let until = minute_of(until);
        let snapshot = self.snapshot_of_user(user, kinds)?;
        let spans = self.links(&snapshot)?.into_iter().map(|link| link.span);
        let begun = spans.filter(|span| span.first <= until);
        let mut link_ends: Vec<i64> = begun.map(|span| span.last.min(until)).collect();
        link_ends.sort_unstable();
        link_ends.dedup();
        Ok(Stretches {
            history: self,
            snapshot,
            until: Some(until),
            link_ends,
            links_at_once: 1,
        })
    }
}

impl Stretches<'_> {
    /// The entries of the next stretch, in no order. All later ones have earlier times.
    pub(crate) fn next(&mut self) -> Result<Option<Vec<Entry>>> {
        let Some(last) = self.until else {
            return Ok(None);
        };
        let unread = self.link_ends.len().saturating_sub(self.links_at_once);
        self.link_ends.truncate(unread);
        self.links_at_once *= 2;
        self.until = self.link_ends.last().copied();
        let first = self.until.map_or(i64::MIN, |end| end + 1);
        self.snapshot.span = Some(MinuteSpan { first, last });

        let mut entries = Vec::new();
        self.history.events(&self.snapshot, |entry| {
            entries.push(*entry);
            ControlFlow::Continue(())
        })?;
        Ok(Some(entries))
    }
}
