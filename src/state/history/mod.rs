//! The event history: every retained signal, filed by item.
//!
//! Feeds never read it. It serves retraction, windows in the past, time series, export, and the
//! recounts that follow a change of schema.

mod chunk;
mod retention;
mod rollup;
mod scrub;

use crate::state::pages::PageSink;
pub(crate) use chunk::{EntryKind, Event};
pub(crate) use retention::Retention;
pub(crate) use rollup::HOURLY_SPAN;

use super::Items;
use crate::model::codec::{Decoded, Encode, Malformed, Reader};
use crate::model::{ItemOrd, Micros, Ordinal, Registry, Result, Timestamp};
use crate::storage::{CheckpointStore, Table};
use chunk::Chunk;
pub(super) use chunk::ITEMS_PER_PAGE;
use parking_lot::{Mutex, MutexGuard};
use roaring::RoaringBitmap;
use std::ops::ControlFlow;
use std::sync::Arc;

/// The entries that no checkpoint has yet, by page.
pub(crate) struct Unsaved {
    current: Vec<Chunk>,
    /// Being written by a checkpoint.
    cut: Arc<Vec<Chunk>>,
    /// The last generation whose chunks are to be read from disk.
    saved: u32,
    retention: Retention,
    /// Pages with entries that their rollups lack, as of the last cut.
    unrolled: RoaringBitmap,
    /// Pages that the last cut rolls up, until it has committed.
    rolling: RoaringBitmap,
}

impl Unsaved {
    /// Starts loading the place where the item's next entry goes.
    #[inline]
    pub(crate) fn prefetch(&self, item: ItemOrd) {
        let chunk = self.current.get((item.get() / ITEMS_PER_PAGE) as usize);
        if let Some(chunk) = chunk {
            crate::lockfree::prefetch(chunk.bytes.as_ptr_range().end);
        }
    }

    #[inline]
    pub(crate) fn push(&mut self, mark: EntryKind, event: &Event) {
        let page = (event.item.get() / ITEMS_PER_PAGE) as usize;
        if page >= self.current.len() {
            self.current.resize_with(page + 1, Chunk::default);
        }
        self.current[page].push(mark, event);
    }
}

pub(crate) struct History {
    store: Arc<CheckpointStore>,
    unsaved: Mutex<Unsaved>,
}

impl History {
    pub(super) fn new(store: &Arc<CheckpointStore>) -> Self {
        let unsaved = Unsaved {
            current: Vec::new(),
            cut: Arc::default(),
            saved: store.commit().generation,
            retention: Retention::new(Timestamp::BEFORE_ALL, &Registry::default()),
            unrolled: RoaringBitmap::new(),
            rolling: RoaringBitmap::new(),
        };
        Self {
            store: Arc::clone(store),
            unsaved: Mutex::new(unsaved),
        }
    }

    /// For the gate's holder.
    pub(crate) fn appender(&self) -> MutexGuard<'_, Unsaved> {
        self.unsaved.lock()
    }

    /// Events before this time have been dropped; `i64::MIN` if the history is whole.
    pub(crate) fn horizon(&self) -> Timestamp {
        self.unsaved.lock().retention.horizon
    }

    /// Whether every event is still here.
    pub(crate) fn is_whole(&self) -> bool {
        self.horizon() == Timestamp::BEFORE_ALL
    }

    /// Takes note of which kinds are once per user. It must come before anything reads the history
    /// under `registry`.
    pub(crate) fn follow_schema(&self, registry: &Registry) {
        let retention = &mut self.unsaved.lock().retention;
        *retention = Retention::new(retention.horizon, registry);
    }

    /// Notes that some events are missing, though none for their age.
    pub(crate) fn mark_incomplete(&self) {
        self.raise_horizon(Timestamp::BEFORE_ALL.plus(Micros(1)));
    }

    pub(crate) fn raise_horizon(&self, time: Timestamp) {
        let mut unsaved = self.unsaved.lock();
        unsaved.retention.horizon = unsaved.retention.horizon.max(time);
    }

    /// Visits the events of one item that still count, last to arrive first.
    pub(crate) fn scan_item(
        &self,
        item: ItemOrd,
        mut visit: impl FnMut(&Event) -> ControlFlow<()>,
    ) -> Result<()> {
        self.scan_page(item.get() / ITEMS_PER_PAGE, &mut |event| {
            if event.item == item {
                visit(event)
            } else {
                ControlFlow::Continue(())
            }
        })
    }

    /// Visits the events that still count, of every item that exists.
    pub(crate) fn scan(
        &self,
        items: &Items,
        mut visit: impl FnMut(&Event) -> Result<()>,
    ) -> Result<()> {
        let mut outcome = Ok(());
        for page in 0..items.ids.len().div_ceil(ITEMS_PER_PAGE) {
            self.scan_page(page, &mut |event| {
                outcome = if items.header(event.item).exists() {
                    visit(event)
                } else {
                    Ok(())
                };
                if outcome.is_ok() {
                    ControlFlow::Continue(())
                } else {
                    ControlFlow::Break(())
                }
            })?;
            outcome.clone()?;
        }
        Ok(())
    }

    fn scan_page(&self, page: u32, visit: &mut dyn FnMut(&Event) -> ControlFlow<()>) -> Result<()> {
        let unsaved = self.unsaved.lock();
        let current = unsaved.current.get(page as usize).cloned();
        let cut = Arc::clone(&unsaved.cut);
        let saved = unsaved.saved;
        let retention = unsaved.retention;
        drop(unsaved);
        self.scan_chunks(
            page,
            current.iter().chain(cut.get(page as usize)),
            saved,
            &retention,
            visit,
        )
    }

    /// Visits the events that still count in the `unsaved` chunks, newest first, and then in those
    /// saved up to the generation `saved`.
    fn scan_chunks<'c>(
        &self,
        page: u32,
        unsaved: impl Iterator<Item = &'c Chunk>,
        saved: u32,
        retention: &Retention,
        visit: &mut dyn FnMut(&Event) -> ControlFlow<()>,
    ) -> Result<()> {
        let store = &self.store;
        // Retractions that have not met their event yet, by item and time.
        let mut retracted: foldhash::HashMap<(ItemOrd, Timestamp), Vec<Event>> =
            foldhash::HashMap::default();
        let mut read = |bytes: &[u8]| {
            let entries = Chunk::decode(page, bytes)
                .map_err(|Malformed| store.malformed(Table::History.page(page)))?;
            Ok(entries.iter().rev().try_for_each(|(mark, event)| {
                match mark {
                    _ if !retention.keeps(event) => {}
                    EntryKind::Retracted => retracted
                        .entry((event.item, event.time))
                        .or_default()
                        .push(*event),
                    EntryKind::Happened => match retracted
                        .get_mut(&(event.item, event.time))
                        .and_then(|marks| {
                            Some((marks.iter().position(|mark| mark == event)?, marks))
                        }) {
                        Some((at, marks)) => drop(marks.swap_remove(at)),
                        None => return visit(event),
                    },
                }
                ControlFlow::Continue(())
            }))
        };
        for chunk in unsaved {
            if read(&chunk.bytes)?.is_break() {
                return Ok(());
            }
        }
        store.history(page, 0..=saved, read)
    }

    /// Returns the pages that the checkpoint is to roll up: if it `rolls_up`, those with new
    /// entries, and every page of the first `all` items.
    pub(super) fn cut(&self, rolls_up: bool, all: Option<u32>) -> Result<RoaringBitmap> {
        let Unsaved {
            current,
            cut,
            unrolled,
            rolling,
            ..
        } = &mut *self.unsaved.lock();
        // Both are empty, unless the last checkpoint was given up.
        *unrolled |= std::mem::take(rolling);
        let mut chunks = std::mem::take(current);
        chunks.resize_with(chunks.len().max(cut.len()), Chunk::default);
        for ((page, chunk), earlier) in (0..).zip(&mut chunks).zip(cut.iter()) {
            let later = std::mem::replace(chunk, earlier.clone());
            chunk
                .append(&later)
                .map_err(|Malformed| self.store.malformed(Table::History.page(page)))?;
        }
        *cut = Arc::new(chunks);
        unrolled.extend(
            (0..)
                .zip(cut.iter())
                .filter(|(_, chunk)| !chunk.bytes.is_empty())
                .map(|(page, _)| page),
        );
        unrolled.insert_range(0..all.unwrap_or(0).div_ceil(ITEMS_PER_PAGE));
        if rolls_up {
            *rolling = std::mem::take(unrolled);
        }
        Ok(rolling.clone())
    }

    pub(crate) fn has_unrolled(&self) -> bool {
        let unsaved = self.unsaved.lock();
        !unsaved.unrolled.is_empty() || !unsaved.rolling.is_empty() || !unsaved.current.is_empty()
    }

    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        out.put_list(
            self.unsaved.lock().unrolled.iter().collect::<Vec<_>>(),
            |out, page| out.put_varint(page.into()),
        );
    }

    pub(super) fn load(&self, reader: &mut Reader<'_>) -> Decoded<()> {
        reader
            .list(Reader::int::<u32>)
            .map(|pages| self.unsaved.lock().unrolled = pages)
    }

    pub(super) fn write_pages(&self, put: &mut PageSink<'_>) -> Result<()> {
        let cut = Arc::clone(&self.unsaved.lock().cut);
        for (page, chunk) in (0..)
            .zip(cut.iter())
            .filter(|(_, chunk)| !chunk.bytes.is_empty())
        {
            put(Table::History.page(page), &chunk.bytes)?;
        }
        Ok(())
    }

    pub(super) fn committed(&self) {
        let saved = self.store.commit().generation;
        let mut unsaved = self.unsaved.lock();
        unsaved.cut = Arc::default();
        unsaved.saved = saved;
        unsaved.rolling.clear();
    }
}
