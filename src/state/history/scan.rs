//! Reading the events that still count, from the last to arrive to the first.

use super::chunk::{
    Chunk, ChunkReader, Filing, ITEMS_PER_PAGE, Line, Link, Moment, Page, Span, Threads, each_entry,
};
use super::retractions::Retractions;
use super::{Entry, EntryKind, Event, History, Retention, Unsaved};
use crate::model::codec::Malformed;
use crate::model::{Error, ItemOrd, KindId, Ordinal, Result, UserOrd};
use crate::state::Items;
use crate::storage::{ChunkRevision, StoredChunk};
use std::ops::ControlFlow;

/// Which entries are read.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum UpTo {
    LastCut,
    Now,
}

/// The moments after one, and up to another.
#[derive(Clone, Copy)]
pub(super) struct Stretch {
    pub(super) after: Moment,
    pub(super) until: Moment,
}

/// The chunks of one page as they were at one moment. It holds no lock and no file.
pub(super) struct Snapshot {
    page: Page,
    wanted: Threads,
    /// The events that are to be read, if not all are.
    pub(super) stretch: Option<Stretch>,
    /// A user whose entries are not to be read.
    left_out: Option<UserOrd>,
    /// From the newest.
    unsaved: Vec<Chunk>,
    /// The last generation that is not among those.
    pub(super) saved: u32,
    /// The shared chunks on disk, from the oldest.
    stored: Vec<StoredChunk>,
    /// The store's revision of its chunks before those were read.
    revision: ChunkRevision,
    retention: Retention,
}

impl Snapshot {
    /// The bytes of the chunks that may have what is to be read, from the newest.
    fn chunks(&self) -> impl Iterator<Item = &[u8]> {
        let unsaved = self
            .unsaved
            .iter()
            .filter(|chunk| self.overlaps(chunk.span));
        let unsaved = unsaved.map(|chunk| &chunk.bytes[..]);
        unsaved.chain(self.stored.iter().rev().map(StoredChunk::bytes))
    }

    #[inline]
    fn covers(&self, entry: &Entry) -> bool {
        let moment = Moment::of(entry);
        let is_left_out = self.left_out.is_some() && self.left_out == entry.event.user;
        !is_left_out
            && self.overlaps(Span {
                first: moment,
                last: moment,
            })
    }

    #[inline]
    fn overlaps(&self, span: Span) -> bool {
        self.stretch
            .is_none_or(|stretch| stretch.after < span.last && span.first <= stretch.until)
    }
}

impl Unsaved {
    /// Whether a scrub drops the event together with any retraction of it.
    fn may_lose_retraction(&self, event: &Event) -> bool {
        let is_emptied = |user: UserOrd| self.emptied.contains(user.get());
        event.time < self.retention.horizon || event.user.is_some_and(is_emptied)
    }

    /// The chunks of `page` that are in memory.
    pub(super) fn snapshot(&self, page: Page, wanted: Threads, up_to: UpTo) -> Snapshot {
        let current = (up_to == UpTo::Now).then_some(&self.current);
        let mut chunks = Vec::new();
        for generation in current.into_iter().chain([&*self.cut]) {
            if let Some(entries) = generation.filed(page.filing).get(page.number) {
                chunks.extend(entries.chunks(&wanted).rev().cloned());
            }
        }
        Snapshot {
            page,
            wanted,
            stretch: None,
            left_out: None,
            unsaved: chunks,
            saved: self.saved,
            stored: Vec::new(),
            revision: ChunkRevision::default(),
            retention: self.retention,
        }
    }
}

impl History {
    pub(super) fn snapshot_unsaved(&self, page: Page, wanted: Threads, up_to: UpTo) -> Snapshot {
        self.unsaved.lock().snapshot(page, wanted, up_to)
    }

    /// Adds the chunks on disk from the generation `first` on. False if the snapshot must be taken
    /// again, since after a checkpoint those may have been merged with the ones that it has.
    pub(super) fn add_stored(&self, snapshot: &mut Snapshot, first: u32) -> Result<bool> {
        let key = snapshot.page.shared_key();
        snapshot.revision = self.store.chunk_revision();
        snapshot.stored = self
            .store
            .chunks(key.at(first)..=key.at(snapshot.saved), usize::MAX)?;
        Ok(self.unsaved.lock().saved == snapshot.saved)
    }

    pub(super) fn snapshot(&self, page: Page, wanted: Threads) -> Result<Snapshot> {
        loop {
            let mut snapshot = self.snapshot_unsaved(page, wanted.clone(), UpTo::Now);
            if self.add_stored(&mut snapshot, 0)? {
                return Ok(snapshot);
            }
        }
    }

    /// The entries that a link stands for, in order.
    pub(super) fn linked(&self, page: Page, link: Link) -> Result<Vec<Entry>> {
        let key = page.key_of(link.thread, link.piece);
        // A chunk is gone if a scrub has found nothing in it to keep.
        let bytes = self
            .store
            .chunk(key.at(link.generation))?
            .unwrap_or_default();
        let mut entries = Vec::new();
        each_entry(page, &bytes, |_, entry| entries.push(entry))
            .map_err(|Malformed| self.store.malformed(key))?;
        Ok(entries)
    }

    /// The lines of a chunk that are of the `wanted` threads, in order.
    pub(super) fn lines(&self, page: Page, wanted: &Threads, bytes: &[u8]) -> Result<Vec<Line>> {
        let malformed = |Malformed| self.store.malformed(page.shared_key());
        let mut reader = ChunkReader::new(page, bytes);
        let mut lines = Vec::new();
        while let Some((thread, line)) = reader.next_line().map_err(malformed)? {
            if wanted.contains(thread) {
                lines.push(line);
            }
        }
        Ok(lines)
    }

    /// The spans of a snapshot's links and unsaved chunks.
    pub(super) fn spans(&self, snapshot: &Snapshot) -> Result<Vec<Span>> {
        let mut spans: Vec<Span> = snapshot.unsaved.iter().map(|chunk| chunk.span).collect();
        // Only a checkpoint makes links.
        for chunk in &snapshot.stored {
            for line in self.lines(snapshot.page, &snapshot.wanted, chunk.bytes())? {
                if let Line::Link(link) = line {
                    spans.push(link.span);
                }
            }
        }
        Ok(spans)
    }

    /// Visits the entries of a snapshot, less those whose items' ordinals have been freed. Each
    /// thread's come from the last to the first.
    pub(super) fn entries(
        &self,
        snapshot: &Snapshot,
        mut visit: impl FnMut(&Entry) -> ControlFlow<()>,
    ) -> Result<ControlFlow<()>> {
        let mut visit = |entry: &Entry| {
            if self.is_current(entry) && snapshot.covers(entry) {
                visit(entry)
            } else {
                ControlFlow::Continue(())
            }
        };
        for bytes in snapshot.chunks() {
            for line in self
                .lines(snapshot.page, &snapshot.wanted, bytes)?
                .iter()
                .rev()
            {
                let flow = match *line {
                    Line::Entry(ref entry) => visit(entry),
                    Line::Link(link) if !snapshot.overlaps(link.span) => continue,
                    Line::Link(link) => {
                        let entries = self.linked(snapshot.page, link)?;
                        entries.iter().rev().try_for_each(&mut visit)
                    }
                };
                if flow.is_break() {
                    return Ok(flow);
                }
            }
        }
        Ok(ControlFlow::Continue(()))
    }

    /// Visits the entries of a snapshot's events that are retained and have not been retracted.
    pub(super) fn events(
        &self,
        snapshot: &Snapshot,
        mut visit: impl FnMut(&Entry) -> ControlFlow<()>,
    ) -> Result<()> {
        let mut retractions = Retractions::default();
        let has_run =
            || !snapshot.stored.is_empty() && !self.store.has_same_chunks(snapshot.revision);
        let mut counts = |entry: &Entry| -> Result<bool> {
            let event = &entry.event;
            if !snapshot.retention.keeps(event) {
                return Ok(false);
            }
            if entry.kind == EntryKind::Retracted {
                retractions.add(entry);
                return Ok(false);
            }
            if retractions.cancel(entry, || Ok(has_run() && !self.user_still_has(event)?))? {
                return Ok(false);
            }
            // A scrub may have dropped a retraction that the snapshot only links to.
            let is_doubtful = has_run() && self.unsaved.lock().may_lose_retraction(event);
            Ok(!is_doubtful || self.user_still_has(event)?)
        };
        let mut outcome = Ok(());
        let _stopped_or_not = self.entries(snapshot, |entry| match counts(entry) {
            Ok(true) => visit(entry),
            Ok(false) => ControlFlow::Continue(()),
            Err(cause) => {
                outcome = Err(cause);
                ControlFlow::Break(())
            }
        })?;
        outcome
    }

    /// Whether an event has a user, among whose own events it is still retained and not retracted.
    #[cold]
    fn user_still_has(&self, event: &Event) -> Result<bool> {
        let is_kept = self.unsaved.lock().retention.keeps(event);
        let Some(user) = event.user.filter(|_| is_kept) else {
            return Ok(false);
        };
        let (page, thread) = Filing::ByUser.locate(user.get(), event.kind);
        loop {
            let snapshot = self.snapshot(page, Threads::One(thread))?;
            let mut balance = 0;
            let _never_stopped = self.entries(&snapshot, |entry| {
                match entry.kind {
                    _ if entry.event != *event => {}
                    EntryKind::Happened => balance += 1,
                    EntryKind::Retracted => balance -= 1,
                }
                ControlFlow::Continue(())
            })?;
            if self.store.has_same_chunks(snapshot.revision) {
                return Ok(balance > 0);
            }
            std::thread::yield_now();
        }
    }

    /// Visits the events that `retention` keeps in the chunks on disk, up to `generation`.
    pub(super) fn stored_events(
        &self,
        page: Page,
        generation: u32,
        retention: Retention,
        mut visit: impl FnMut(&Entry),
    ) -> Result<()> {
        let mut snapshot = Snapshot {
            page,
            wanted: Threads::All,
            stretch: None,
            left_out: None,
            unsaved: Vec::new(),
            saved: generation,
            stored: Vec::new(),
            revision: ChunkRevision::default(),
            retention,
        };
        self.add_stored(&mut snapshot, 0)?;
        self.events(&snapshot, |entry| {
            visit(entry);
            ControlFlow::Continue(())
        })
    }

    /// Visits an item's events of one kind, last to arrive first.
    pub(crate) fn scan_item(
        &self,
        item: ItemOrd,
        kind: KindId,
        visit: impl FnMut(&Event) -> ControlFlow<()>,
    ) -> Result<()> {
        self.scan_item_without(None, item, kind, visit)
    }

    /// The same, less the events of one user. That is quicker than matching many retractions of
    /// theirs with those events.
    pub(crate) fn scan_item_without(
        &self,
        user: Option<UserOrd>,
        item: ItemOrd,
        kind: KindId,
        mut visit: impl FnMut(&Event) -> ControlFlow<()>,
    ) -> Result<()> {
        let (page, thread) = Filing::ByItem.locate(item.get(), kind);
        let mut snapshot = self.snapshot(page, Threads::One(thread))?;
        snapshot.left_out = user;
        self.events(&snapshot, |entry| visit(&entry.event))
    }

    /// Visits a user's events of one kind. Those on one item come last to arrive first.
    pub(crate) fn scan_user(
        &self,
        user: UserOrd,
        kind: KindId,
        mut visit: impl FnMut(&Event) -> ControlFlow<()>,
    ) -> Result<()> {
        let (page, thread) = Filing::ByUser.locate(user.get(), kind);
        self.events(&self.snapshot(page, Threads::One(thread))?, |entry| {
            visit(&entry.event)
        })
    }

    /// The entry of the last of a user's events of one kind on an item.
    pub(crate) fn last_event(
        &self,
        user: UserOrd,
        kind: KindId,
        item: ItemOrd,
    ) -> Result<Option<Entry>> {
        let find_in = |snapshot: Snapshot| {
            let mut found = None;
            self.events(&snapshot, |entry| {
                found = Some(*entry).filter(|entry| entry.event.item == item);
                match found {
                    Some(_) => ControlFlow::Break(()),
                    None => ControlFlow::Continue(()),
                }
            })?;
            Ok(found)
        };
        // Most signals that are taken back are recent, and then the disk need not be read.
        let (page, thread) = Filing::ByUser.locate(user.get(), kind);
        match find_in(self.snapshot_unsaved(page, Threads::One(thread), UpTo::Now))? {
            None => find_in(self.snapshot(page, Threads::One(thread))?),
            recent => Ok(recent),
        }
    }

    /// Visits the events of every item that exists. Those of one item and kind come last to arrive
    /// first.
    pub(crate) fn scan<E: From<Error>>(
        &self,
        items: &Items,
        mut visit: impl FnMut(&Event) -> Result<(), E>,
    ) -> Result<(), E> {
        let pages = items.ids.len().div_ceil(ITEMS_PER_PAGE);
        (0..pages).try_for_each(|number| self.scan_page(number, items, &mut visit))
    }

    /// The same for one run of [`ITEMS_PER_PAGE`] items.
    pub(in crate::state) fn scan_page<E: From<Error>>(
        &self,
        number: u32,
        items: &Items,
        mut visit: impl FnMut(&Event) -> Result<(), E>,
    ) -> Result<(), E> {
        let mut outcome = Ok(());
        let snapshot = self.snapshot(Filing::ByItem.page(number), Threads::All)?;
        self.events(&snapshot, |Entry { event, .. }| {
            if items.header(event.item).exists() {
                outcome = visit(event);
            }
            match outcome {
                Ok(()) => ControlFlow::Continue(()),
                Err(_) => ControlFlow::Break(()),
            }
        })?;
        outcome
    }
}
