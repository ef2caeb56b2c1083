//! Reading the events that still count, from the last to arrive to the first.

use super::chunk::{Chunk, ITEMS_PER_PAGE, page_of};
use super::{EntryKind, Event, History, Retention, UpTo};
use crate::model::{ItemOrd, Result, Timestamp};
use crate::state::Items;
use std::ops::ControlFlow;

/// The retractions that a scan has passed and whose events it has not met yet, by item and time.
#[derive(Default)]
struct Retractions(foldhash::HashMap<(ItemOrd, Timestamp), Vec<Event>>);

impl Retractions {
    fn add(&mut self, event: Event) {
        self.0
            .entry((event.item, event.time))
            .or_default()
            .push(event);
    }

    /// Whether one of them is of `event`. If so, it is used up.
    fn cancel(&mut self, event: &Event) -> bool {
        let Some(alike) = self.0.get_mut(&(event.item, event.time)) else {
            return false;
        };
        let Some(at) = alike.iter().position(|retracted| retracted == event) else {
            return false;
        };
        alike.swap_remove(at);
        true
    }
}

impl History {
    /// Visits the events of one item that still count, last to arrive first.
    pub(crate) fn scan_item(
        &self,
        item: ItemOrd,
        mut visit: impl FnMut(&Event) -> ControlFlow<()>,
    ) -> Result<()> {
        self.scan_page(page_of(item), &mut |event| {
            if event.item == item {
                visit(event)
            } else {
                ControlFlow::Continue(())
            }
        })
    }

    /// Visits the events that still count, of every item that exists.
    pub(crate) fn scan<E: From<crate::model::Error>>(
        &self,
        items: &Items,
        mut visit: impl FnMut(&Event) -> Result<(), E>,
    ) -> Result<(), E> {
        for page in 0..items.ids.len().div_ceil(ITEMS_PER_PAGE) {
            let mut failure = None;
            self.scan_page(page, &mut |event| {
                if items.header(event.item).exists()
                    && let Err(error) = visit(event)
                {
                    failure = Some(error);
                    return ControlFlow::Break(());
                }
                ControlFlow::Continue(())
            })?;
            if let Some(error) = failure {
                return Err(error);
            }
        }
        Ok(())
    }

    fn scan_page(&self, page: u32, visit: &mut dyn FnMut(&Event) -> ControlFlow<()>) -> Result<()> {
        let snapshot = self.snapshot(page, UpTo::Now);
        self.scan_chunks(
            page,
            snapshot.unsaved(page),
            snapshot.saved,
            &snapshot.retention,
            visit,
        )
    }

    /// Visits the events that still count in the `unsaved` chunks, newest first, and then in those
    /// saved up to the generation `saved`.
    pub(super) fn scan_chunks<'c>(
        &self,
        page: u32,
        unsaved: impl Iterator<Item = &'c Chunk>,
        saved: u32,
        retention: &Retention,
        visit: &mut dyn FnMut(&Event) -> ControlFlow<()>,
    ) -> Result<()> {
        let mut retractions = Retractions::default();
        let mut read_chunk = |bytes: &[u8]| {
            for (entry_kind, event) in self.decode(page, bytes)?.iter().rev() {
                if !retention.keeps(event) {
                    continue;
                }
                if *entry_kind == EntryKind::Retracted {
                    retractions.add(*event);
                } else if !retractions.cancel(event) && visit(event).is_break() {
                    return Ok(ControlFlow::Break(()));
                }
            }
            Ok(ControlFlow::Continue(()))
        };
        for chunk in unsaved {
            if read_chunk(&chunk.bytes)?.is_break() {
                return Ok(());
            }
        }
        self.store.history(page, 0..=saved, read_chunk)
    }
}
