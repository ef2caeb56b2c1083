//! The event history: every retained signal, filed by item.
//!
//! Feeds never read it. It serves retraction, windows in the past, time series, export, and the
//! recounts that follow a change of schema.

mod chunk;
mod retention;
mod rollup;
mod scan;
mod scrub;

use super::pages::PageSink;
pub(crate) use chunk::{EntryKind, Event};
pub(crate) use retention::Retention;
pub(crate) use rollup::HOURLY_SPAN;

use crate::model::codec::{Decoded, Encode, Malformed, Reader};
use crate::model::{ItemOrd, Micros, Registry, Result, Timestamp};
use crate::storage::{CheckpointStore, Table};
pub(super) use chunk::ITEMS_PER_PAGE;
use chunk::{Chunk, page_of};
use parking_lot::{Mutex, MutexGuard};
use roaring::RoaringBitmap;
use std::sync::Arc;

/// Which pages a checkpoint is to roll up.
#[derive(Clone, Copy)]
pub(super) enum RollUp {
    Nothing,
    /// Those with entries that their rollups lack.
    Changed,
    /// Those of all of this many items.
    Everything {
        items: u32,
    },
}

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
        if let Some(chunk) = self.current.get(page_of(item) as usize) {
            crate::lockfree::prefetch(chunk.bytes.as_ptr_range().end);
        }
    }

    #[inline]
    pub(crate) fn push(&mut self, entry_kind: EntryKind, event: &Event) {
        let page = page_of(event.item) as usize;
        if page >= self.current.len() {
            self.current.resize_with(page + 1, Chunk::default);
        }
        self.current[page].push(entry_kind, event);
    }
}

/// Every retained event: in the store up to the last checkpoint, and in memory since.
pub(crate) struct History {
    store: Arc<CheckpointStore>,
    unsaved: Mutex<Unsaved>,
}

/// One page of [`Unsaved`], which can be read without its lock.
struct PageSnapshot {
    current: Option<Chunk>,
    cut: Arc<Vec<Chunk>>,
    saved: u32,
    retention: Retention,
}

impl PageSnapshot {
    /// The chunks of `page` that are not on disk, the newer first.
    fn unsaved(&self, page: u32) -> impl Iterator<Item = &Chunk> {
        self.current.iter().chain(self.cut.get(page as usize))
    }
}

/// The chunks that have entries, each with its page.
fn non_empty(chunks: &[Chunk]) -> impl Iterator<Item = (u32, &Chunk)> {
    (0..).zip(chunks).filter(|(_, chunk)| !chunk.is_empty())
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

    /// For the holder of the writer lock.
    pub(crate) fn appender(&self) -> MutexGuard<'_, Unsaved> {
        self.unsaved.lock()
    }

    /// Events before this time have been dropped. See also [`Self::is_whole`].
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

    /// The entries of a chunk of `page`.
    fn decode(&self, page: u32, bytes: &[u8]) -> Result<Vec<(EntryKind, Event)>> {
        Chunk::decode(page, bytes)
            .map_err(|Malformed| self.store.malformed(Table::History.page(page)))
    }

    /// What `page` holds at this moment.
    fn snapshot(&self, page: u32, up_to: UpTo) -> PageSnapshot {
        let unsaved = self.unsaved.lock();
        let current = match up_to {
            UpTo::Now => unsaved.current.get(page as usize).cloned(),
            UpTo::LastCut => None,
        };
        PageSnapshot {
            current,
            cut: Arc::clone(&unsaved.cut),
            saved: unsaved.saved,
            retention: unsaved.retention,
        }
    }

    /// Sets aside the new entries for a checkpoint, and returns the pages that it is to roll up.
    pub(super) fn cut(&self, roll_up: RollUp) -> Result<RoaringBitmap> {
        let unsaved = &mut *self.unsaved.lock();
        // The last cut and its pages to roll up are empty, unless its checkpoint was given up.
        unsaved.unrolled |= std::mem::take(&mut unsaved.rolling);
        let mut chunks = std::mem::take(&mut unsaved.current);
        chunks.resize_with(chunks.len().max(unsaved.cut.len()), Chunk::default);
        for ((page, chunk), earlier) in (0..).zip(&mut chunks).zip(unsaved.cut.iter()) {
            let later = std::mem::replace(chunk, earlier.clone());
            chunk
                .append(&later)
                .map_err(|Malformed| self.store.malformed(Table::History.page(page)))?;
        }
        unsaved
            .unrolled
            .extend(non_empty(&chunks).map(|(page, _)| page));
        unsaved.cut = Arc::new(chunks);

        if let RollUp::Everything { items } = roll_up {
            unsaved
                .unrolled
                .insert_range(0..items.div_ceil(ITEMS_PER_PAGE));
        }
        if !matches!(roll_up, RollUp::Nothing) {
            unsaved.rolling = std::mem::take(&mut unsaved.unrolled);
        }
        Ok(unsaved.rolling.clone())
    }

    pub(crate) fn has_unrolled(&self) -> bool {
        let unsaved = self.unsaved.lock();
        !unsaved.unrolled.is_empty() || !unsaved.rolling.is_empty() || !unsaved.current.is_empty()
    }

    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        let pages: Vec<u32> = self.unsaved.lock().unrolled.iter().collect();
        out.put_list(pages, |out, page| out.put_varint(page.into()));
    }

    pub(super) fn load(&self, reader: &mut Reader<'_>) -> Decoded<()> {
        self.unsaved.lock().unrolled = reader.list(Reader::int::<u32>)?;
        Ok(())
    }

    pub(super) fn write_pages(&self, put: &mut PageSink<'_>) -> Result<()> {
        let cut = Arc::clone(&self.unsaved.lock().cut);
        for (page, chunk) in non_empty(&cut) {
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

/// Which entries a count takes in.
#[derive(Clone, Copy, PartialEq, Eq)]
enum UpTo {
    LastCut,
    Now,
}
