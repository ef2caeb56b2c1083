//! Dropping the writes whose event ids have been seen before.

use super::{ApplyResult, GroupApplier, Queued};
use crate::model::Timestamp;
use crate::state::{Digest, Namespace};
use smallvec::SmallVec;

/// Event ids whose cache misses are overlapped.
const STRIDE: usize = 16;

/// When a record arrived by the log's time, and until when its event ids are remembered.
#[derive(Clone, Copy)]
pub(super) struct DedupWindow {
    pub(super) now: Timestamp,
    pub(super) expires: Timestamp,
}

impl GroupApplier<'_, '_> {
    /// Takes the retries out of a run of signals, and remembers the event ids of the rest.
    pub(super) fn drop_retries(&self, run: &mut Vec<Queued<'_>>) -> ApplyResult<()> {
        if run.iter().all(|queued| queued.signal.event_id.is_none()) {
            return Ok(());
        }
        let event_ids = &self.state.event_ids;
        let digest_of = |queued: &Queued<'_>| {
            Some(event_ids.digest(Namespace::Signal, queued.signal.event_id?))
        };
        let mut seen = event_ids.lock()?;
        let mut kept = 0;
        for first in (0..run.len()).step_by(STRIDE) {
            let digests: SmallVec<[Option<Digest>; STRIDE]> =
                run[first..].iter().take(STRIDE).map(digest_of).collect();
            for &digest in digests.iter().flatten() {
                seen.prefetch(digest);
            }
            for (at, digest) in (first..).zip(digests) {
                let DedupWindow { now, expires } = run[at].window;
                let is_new = match digest {
                    Some(digest) => seen.admit(digest, now, expires)?,
                    None => true,
                };
                if is_new {
                    if kept != at {
                        run.swap(kept, at);
                    }
                    kept += 1;
                }
            }
        }
        run.truncate(kept);
        Ok(())
    }

    /// Whether a retraction has come with this event id before. If not, the id is remembered.
    pub(super) fn is_retried_retraction(&self, id: &str, window: DedupWindow) -> ApplyResult<bool> {
        let event_ids = &self.state.event_ids;
        let digest = event_ids.digest(Namespace::Retraction, id);
        let is_new = event_ids
            .lock()?
            .admit(digest, window.now, window.expires)?;
        Ok(!is_new)
    }
}
