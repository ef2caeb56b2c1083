//! Serial numbers, which unlike ordinals are never given twice.
//!
//! Items are counted from 0 in the order in which the log brings them. Until an ordinal is reused,
//! an item's serial number is its ordinal, as it always was in format 1. Cursors hold serial
//! numbers, and they tell a reader whether an ordinal still means the item that it did.

use super::eras::{Era, Eras};
use super::pages::{DirtyPages, PageSink};
use crate::lockfree::{Guard, Paged, RadixIndex, pin};
use crate::model::codec::{Decoded, Encode, Malformed, Reader};
use crate::model::{ItemBitmap, ItemOrd, Ordinal, Result};
use crate::storage::Table;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};

const ITEMS_PER_PAGE: u32 = 1024;
/// What an entry of the index takes, on average.
const BYTES_PER_INDEXED: usize = 28;
/// Stored for an item whose serial number is its ordinal.
const AS_ORDINAL: u64 = 0;
/// Stored for an ordinal that is no item's. Any other serial number is stored with 2 added.
const UNNUMBERED: u64 = 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Serial(pub(crate) u64);

/// Each ordinal's serial number and era. Only the holder of the writer lock changes it.
pub(crate) struct Numbering {
    pub(crate) eras: Arc<Eras>,
    stored: Paged<AtomicU64, { ITEMS_PER_PAGE as usize }>,
    /// The items whose serial numbers are not their ordinals.
    index: RadixIndex<u64, ItemOrd>,
    /// Relaxed: an estimate.
    indexed: AtomicUsize,
    /// How many serial numbers have been given. Relaxed: it rises before the item's header is
    /// stored, which publishes it.
    given: AtomicU64,
    /// How many of those items can be found by their ids.
    announced: AtomicU64,
    pub(super) dirty_pages: DirtyPages,
}

impl Numbering {
    pub(super) fn new(generation: u32) -> Self {
        Self {
            eras: Arc::default(),
            stored: Paged::default(),
            index: RadixIndex::default(),
            indexed: AtomicUsize::new(0),
            given: AtomicU64::new(0),
            announced: AtomicU64::new(0),
            dirty_pages: DirtyPages::new(generation),
        }
    }

    #[inline]
    fn word(&self, item: ItemOrd) -> u64 {
        // Acquire: pairs with `store`. A number changes before anything else of its ordinal does,
        // and those changes are read with Acquire too, so whoever has seen one sees the new number.
        self.stored
            .get(item.get())
            .map_or(AS_ORDINAL, |word| word.load(Ordering::Acquire))
    }

    #[inline]
    pub(crate) fn serial(&self, item: ItemOrd) -> Option<Serial> {
        match self.word(item) {
            AS_ORDINAL => Some(Serial(item.get().into())),
            UNNUMBERED => None,
            word => Some(Serial(word - 2)),
        }
    }

    /// The ordinal of the item with this serial number, if it still has one.
    pub(crate) fn ordinal(&self, serial: Serial, guard: &Guard) -> Option<ItemOrd> {
        let same = u32::try_from(serial.0).ok().map(ItemOrd::new);
        let item = self.index.get(&serial.0, guard).copied().or(same)?;
        (serial < self.end() && self.serial(item) == Some(serial)).then_some(item)
    }

    /// Past the serial number of every item that can be found by its id now.
    #[inline]
    pub(crate) fn end(&self) -> Serial {
        // Acquire: pairs with `announce`.
        Serial(self.announced.load(Ordering::Acquire))
    }

    /// Whether an item whose header has been read came after [`Self::end`] gave `end`.
    #[inline]
    pub(crate) fn is_newer(&self, item: ItemOrd, end: Serial) -> bool {
        self.given.load(Ordering::Relaxed) != end.0
            && self.serial(item).is_none_or(|serial| serial >= end)
    }

    /// Gives an ordinal the next serial number. [`Self::announce`] must follow.
    pub(super) fn assign(&self, item: ItemOrd, guard: &Guard) {
        let serial = self.given.load(Ordering::Relaxed);
        self.given.store(serial + 1, Ordering::Relaxed);
        if serial != u64::from(item.get()) || self.word(item) != AS_ORDINAL {
            self.touch(item);
            self.store(item, serial + 2, guard);
        }
    }

    pub(super) fn announce(&self) {
        // Release: publishes the item's place in the index of ids.
        self.announced
            .store(self.given.load(Ordering::Relaxed), Ordering::Release);
    }

    /// Takes away an ordinal's serial number.
    pub(super) fn unassign(&self, item: ItemOrd, guard: &Guard) {
        if let Some(serial) = self.word(item).checked_sub(2) {
            self.index.remove(&serial, guard);
            self.indexed.fetch_sub(1, Ordering::Relaxed);
        }
        self.touch(item);
        self.store(item, UNNUMBERED, guard);
    }

    fn store(&self, item: ItemOrd, word: u64, guard: &Guard) {
        // Release: see `word`.
        self.stored
            .ensure(item.get())
            .store(word, Ordering::Release);
        if let Some(serial) = word.checked_sub(2) {
            self.index.insert(serial, item, guard);
            self.indexed.fetch_add(1, Ordering::Relaxed);
        }
    }

    pub(super) fn begin_era(&self, freed: &ItemBitmap) {
        self.eras.begin_next(freed, |item| self.touch(item));
    }

    fn touch(&self, item: ItemOrd) {
        let page = item.get() / ITEMS_PER_PAGE;
        self.dirty_pages.touch(page, || self.encode_page(page));
    }

    fn encode_page(&self, page: u32) -> Vec<u8> {
        let mut out = Vec::new();
        for place in 0..ITEMS_PER_PAGE {
            let item = ItemOrd::new(page * ITEMS_PER_PAGE + place);
            out.put_varint(self.word(item));
            out.put_varint(self.eras.freed_for(item).0.into());
        }
        out
    }

    /// Hands over the pages that the last cut needs.
    pub(super) fn write_pages(&self, put: &mut PageSink<'_>) -> Result<()> {
        while let Some((page, bytes)) = self.dirty_pages.take(|page| self.encode_page(page)) {
            put(Table::Numbering.page(page), &bytes)?;
        }
        Ok(())
    }

    pub(super) fn load_page(&self, page: u32, bytes: &[u8]) -> Decoded<()> {
        let first = page.checked_mul(ITEMS_PER_PAGE).ok_or(Malformed)?;
        let guard = &pin();
        Reader::whole(bytes, |reader| {
            for place in 0..ITEMS_PER_PAGE {
                let item = ItemOrd::new(first + place);
                self.store(item, reader.varint()?, guard);
                self.eras.load(item, Era(reader.int()?));
            }
            Ok(())
        })
    }

    /// Writes the counts that go in the root page.
    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        out.put_varint(self.end().0);
        out.put_varint(self.eras.current().0.into());
    }

    pub(super) fn load(&self, reader: &mut Reader<'_>) -> Decoded<()> {
        let given: i64 = reader.int()?;
        self.start_at(Serial(given as u64));
        self.eras.set_current(Era(reader.int()?));
        Ok(())
    }

    pub(super) fn start_at(&self, end: Serial) {
        self.given.store(end.0, Ordering::Relaxed);
        self.announce();
    }

    pub(super) fn bytes(&self) -> usize {
        self.stored.bytes()
            + self.eras.bytes()
            + self.indexed.load(Ordering::Relaxed) * BYTES_PER_INDEXED
    }
}
