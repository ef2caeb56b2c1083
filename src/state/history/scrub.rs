//! Rewriting the saved history without what has expired or been deleted.

use super::chunk::Chunk;
use super::{EntryKind, Event, History, Retention};
use crate::model::{ItemBitmap, ItemOrd, Result, Timestamp, UserOrd};
use std::ops::ControlFlow;

/// The events of one page that are from before the horizon, are kept all the same, and have not
/// been retracted.
struct Lasting {
    page: u32,
    /// By item, user and time.
    events: foldhash::HashMap<(ItemOrd, Option<UserOrd>, Timestamp), Vec<Event>>,
}

impl Lasting {
    /// Whether `event` is one of them. Each answers for one entry only.
    fn claim(&mut self, event: &Event) -> bool {
        let Some(alike) = self.events.get_mut(&(event.item, event.user, event.time)) else {
            return false;
        };
        let Some(at) = alike.iter().position(|other| other == event) else {
            return false;
        };
        alike.swap_remove(at);
        true
    }
}

impl History {
    fn lasting(&self, page: u32, retention: &Retention) -> Result<Lasting> {
        let mut lasting = Lasting {
            page,
            events: Default::default(),
        };
        if retention.has_exceptions() {
            let saved = self.unsaved.lock().saved;
            self.scan_chunks(page, std::iter::empty(), saved, retention, &mut |event| {
                if event.time < retention.horizon {
                    let key = (event.item, event.user, event.time);
                    lasting.events.entry(key).or_default().push(*event);
                }
                ControlFlow::Continue(())
            })?;
        }
        Ok(lasting)
    }

    /// Drops the events of deleted items and those that `retention` does not keep, and passes the
    /// rest through `edit`.
    pub(crate) fn scrub(
        &self,
        deleted: &ItemBitmap,
        retention: &Retention,
        edit: impl Fn(&mut Event) -> Result<()>,
        mut pace: impl FnMut(usize),
    ) -> Result<()> {
        let mut lasting = Lasting {
            page: u32::MAX,
            events: Default::default(),
        };
        self.store.edit_history(|key, bytes| {
            if lasting.page != key.page {
                lasting = self.lasting(key.page, retention)?;
            }
            let mut kept = Chunk::default();
            for (entry_kind, mut event) in self.decode(key.page, bytes)? {
                // Before the horizon, a retraction and the event that it cancels both go.
                let is_needed = event.time >= retention.horizon
                    || (entry_kind == EntryKind::Happened && lasting.claim(&event));
                edit(&mut event)?;
                if is_needed && retention.keeps(&event) && !deleted.contains(event.item) {
                    kept.push(entry_kind, &event);
                }
            }
            pace(bytes.len());
            Ok((kept.bytes != bytes).then_some(kept.bytes))
        })
    }
}
