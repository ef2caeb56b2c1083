//! The catalogue in memory: every item's id, date and status, and its metadata.

use super::ids::{ERASED, IdEntry, IdTable};
use super::numbering::{Numbering, Serial};
use super::pages::{Entry, Tier, Tiered};
use super::personal::Sketch;
use super::{ALLOCATION_OVERHEAD, text_heap_bytes};
use crate::lockfree::{Guard, SeqLock};
use crate::model::codec::{Decoded, Encode, Reader, flag_if};
use crate::model::{CreatorOrd, Fields, Id, ItemOrd, Ordinal, Result, Text, Timestamp};
use crate::state::ReadGuard;
use crate::storage::{CheckpointStore, Table};
use smallvec::SmallVec;
use std::borrow::Cow;
use std::cmp::Ordering;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};

/// Where an item is in its life. The order gives the stored codes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Status {
    Live,
    Archived,
    /// Late signals must not bring it back, so they are ignored until it is put again.
    Deleted,
    /// Named by an edge, and by no item or signal yet.
    Unborn,
    /// The id of a deleted item, which someone has hidden since. It holds those hides until it is
    /// put. It is stored as deleted, with the flag of a timed item.
    Awaited,
}

// An item's word has, from its lowest bit: `ERASED`, the status, whether it is timed, and its date.
const STATUS_SHIFT: u32 = 1;
const STATUS_MASK: i64 = 3;
const IS_TIMED: i64 = 1 << 3;
const DATE_SHIFT: u32 = 4;

/// What the word beside an item's id says of it: enough to break ties and pass most items without
/// more reads.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct ItemHeader {
    pub(crate) status: Status,
    /// The time that it ranks and ages from. See [`Metadata::postdated`].
    pub(crate) created: Option<Timestamp>,
    /// Whether its metadata has a time of publication or of expiry.
    pub(crate) is_timed: bool,
}

impl ItemHeader {
    pub(crate) const fn bare(status: Status) -> Self {
        Self {
            status,
            created: None,
            is_timed: false,
        }
    }

    fn pack(self) -> i64 {
        // Microseconds after the year 1 began, plus one. An item with no date has 0, and so sorts
        // as the oldest.
        let date = self.created.map_or(0, |time| time.0 - Timestamp::MIN.0 + 1);
        let (status, is_timed) = match self.status {
            Status::Awaited => (Status::Deleted, true),
            status => (status, self.is_timed),
        };
        let timed = if is_timed { IS_TIMED } else { 0 };
        (date << DATE_SHIFT) | timed | ((status as i64) << STATUS_SHIFT)
    }

    #[inline]
    fn unpack(word: i64) -> Self {
        let status = match (word >> STATUS_SHIFT) & STATUS_MASK {
            0 => Status::Live,
            1 => Status::Archived,
            2 if word & IS_TIMED == 0 => Status::Deleted,
            2 => Status::Awaited,
            _ => Status::Unborn,
        };
        let date = word >> DATE_SHIFT;
        Self {
            status,
            created: (date != 0).then(|| Timestamp(date - 1 + Timestamp::MIN.0)),
            is_timed: word & IS_TIMED != 0,
        }
    }

    /// Whether it is in the catalogue, if perhaps archived.
    pub(crate) fn exists(self) -> bool {
        matches!(self.status, Status::Live | Status::Archived)
    }
}

impl IdEntry {
    #[inline]
    pub(crate) fn header(&self) -> ItemHeader {
        ItemHeader::unpack(self.word())
    }

    /// A number that is greater for a newer item, and 0 for one with no date.
    #[inline]
    pub(crate) fn recency(&self) -> i64 {
        self.word() >> DATE_SHIFT
    }

    /// The order of items with equal scores: the newer is greater, and then the smaller id.
    #[inline]
    pub(crate) fn precedence(&self, other: &Self) -> Ordering {
        let by_date = self.recency().cmp(&other.recency());
        by_date.then_with(|| other.text.compare(&self.text))
    }
}

/// A time or none, in half the room of an `Option`.
#[derive(Clone, Copy, Debug)]
pub(crate) struct OptionalTime(Timestamp);

impl OptionalTime {
    pub(crate) fn new(time: Option<Timestamp>) -> Self {
        Self(time.unwrap_or(Timestamp::BEFORE_ALL))
    }

    #[inline]
    pub(crate) fn get(self) -> Option<Timestamp> {
        (self.0 != Timestamp::BEFORE_ALL).then_some(self.0)
    }
}

impl Default for OptionalTime {
    fn default() -> Self {
        Self::new(None)
    }
}

// The bits of a stored metadata's flags.
const HAS_TEXT: u8 = 1;
const POSTDATED: u8 = 2;
const UNDATED: u8 = 4;

/// What filters, scores and pages read of an item. Never changed, only replaced.
#[derive(Clone, Debug, Default)]
pub(crate) struct Metadata {
    pub(crate) creator: Option<CreatorOrd>,
    pub(crate) expires: OptionalTime,
    /// The time of creation as it was given, if the item ranks by another: when it was put, for a
    /// date in the future, or when it is published.
    pub(crate) postdated: OptionalTime,
    /// Whether it was given no time of creation, and ranks by when it is published.
    pub(crate) is_undated: bool,
    pub(crate) title: Option<Text>,
    pub(crate) fields: SmallVec<[u8; 40]>,
    pub(crate) has_text: bool,
    /// Present if the item has a vector.
    pub(crate) sketch: Option<Box<Sketch>>,
}

impl Metadata {
    #[inline]
    pub(crate) fn fields(&self) -> Fields<'_> {
        Fields(&self.fields)
    }

    /// The time of creation as it was given, for an item with this metadata and `header`.
    #[inline]
    pub(crate) fn stated_creation(&self, header: ItemHeader) -> Option<Timestamp> {
        self.postdated
            .get()
            .or(header.created)
            .filter(|_| !self.is_undated)
    }

    pub(crate) fn has_body(&self) -> bool {
        self.has_text || self.sketch.is_some()
    }
}

// With what the slot table adds, that is two cache lines.
const _: () = assert!(size_of::<Metadata>() <= 112);

impl Entry for Metadata {
    type Key = ItemOrd;

    fn encode(&self, out: &mut Vec<u8>, _: &Guard) {
        out.put_option(self.creator, Encode::put_ordinal);
        out.put_option(self.expires.get(), Encode::put_time);
        out.put_option(self.title.as_deref(), Encode::put_str);
        out.put_bytes(&self.fields);
        let postdated = self.postdated.get();
        let flags = flag_if(self.has_text, HAS_TEXT)
            | flag_if(postdated.is_some(), POSTDATED)
            | flag_if(self.is_undated, UNDATED);
        out.push(flags);
        if let Some(time) = postdated {
            out.put_time(time);
        }
        out.put_option(self.sketch.as_ref(), |out, sketch| out.put_raw(&sketch.0));
    }

    fn decode(reader: &mut Reader<'_>, _: &Guard) -> Decoded<Self> {
        let creator = reader.option(Reader::ordinal)?;
        let expires = reader.option(Reader::time)?;
        let title = reader.option(Reader::str)?.map(Text::from);
        let fields = SmallVec::from_slice(Fields::decode(reader)?.0);
        let flags = reader.byte()?;
        let postdated = reader.only_if(flags & POSTDATED != 0, Reader::time)?;
        Ok(Self {
            creator,
            expires: OptionalTime::new(expires),
            postdated: OptionalTime::new(postdated),
            is_undated: flags & UNDATED != 0,
            title,
            fields,
            has_text: flags & HAS_TEXT != 0,
            sketch: reader
                .option(Reader::array)?
                .map(|bytes| Box::new(Sketch(bytes))),
        })
    }

    fn heap_bytes(&self, _: &Guard) -> usize {
        let mut bytes = self
            .title
            .as_ref()
            .map_or(0, |title| text_heap_bytes(title.len()));
        if self.sketch.is_some() {
            bytes += size_of::<Sketch>() + ALLOCATION_OVERHEAD;
        }
        if self.fields.spilled() {
            bytes += self.fields.len() + ALLOCATION_OVERHEAD;
        }
        bytes
    }
}

/// Every item's id and header, which are always in memory, and its metadata, which may be cold.
pub(crate) struct Items {
    pub(crate) ids: IdTable<ItemOrd>,
    pub(crate) numbering: Numbering,
    pub(super) metadata: Tiered<Metadata>,
    /// Joins an item's date and its metadata, which are stored apart, into one change.
    redating: SeqLock,
    /// No item has had a later time of publication. Relaxed: it rises before that item's metadata
    /// is stored, which publishes it.
    last_publication: AtomicI64,
}

impl Items {
    pub(super) fn new(store: &Arc<CheckpointStore>, generation: u32) -> Self {
        Self {
            ids: IdTable::new(Table::Items, generation),
            numbering: Numbering::new(generation),
            metadata: Tiered::new(store, Table::Metadata, 0, generation),
            redating: SeqLock::default(),
            last_publication: AtomicI64::new(Timestamp::BEFORE_ALL.0),
        }
    }

    pub(crate) fn tier(&self) -> &dyn Tier {
        &self.metadata
    }

    #[inline]
    pub(crate) fn header(&self, item: ItemOrd) -> ItemHeader {
        self.ids
            .entry(item)
            .map_or(ItemHeader::bare(Status::Unborn), IdEntry::header)
    }

    #[inline]
    pub(crate) fn created(&self, item: ItemOrd) -> Option<Timestamp> {
        self.header(item).created
    }

    /// The ordinal of an item that exists.
    pub(crate) fn find(&self, id: impl AsRef<str>, guard: &Guard) -> Option<ItemOrd> {
        self.ids
            .find(id, guard)
            .filter(|&item| self.header(item).exists())
    }

    /// Reads the item's metadata, if it has any.
    #[inline]
    pub(crate) fn metadata<R>(
        &self,
        item: ItemOrd,
        guard: &ReadGuard,
        read: impl FnOnce(&Metadata) -> R,
    ) -> Option<R> {
        self.metadata.read(item, guard, read)
    }

    /// The item's metadata as it is now, to keep for as long as the guard.
    #[inline]
    pub(crate) fn get_metadata<'g>(
        &'g self,
        item: ItemOrd,
        guard: &'g ReadGuard,
    ) -> Option<Cow<'g, Metadata>> {
        self.metadata.get(item, guard)
    }

    pub(crate) fn expired_before(&self, item: ItemOrd, time: Timestamp, guard: &ReadGuard) -> bool {
        let header = self.header(item);
        let expires = || {
            self.metadata
                .inspect(item, guard, |metadata| metadata.expires.get())?
        };
        header.exists() && header.is_timed && expires().is_some_and(|expires| expires < time)
    }

    pub(crate) fn published_after(
        &self,
        item: ItemOrd,
        time: Timestamp,
        guard: &ReadGuard,
    ) -> bool {
        let published = || {
            self.metadata
                .inspect(item, guard, |metadata| metadata.fields().publish_at())?
        };
        self.header(item).is_timed && published() > Some(time)
    }

    /// A time by which every item has been published.
    pub(crate) fn last_publication(&self) -> Timestamp {
        Timestamp(self.last_publication.load(Relaxed))
    }

    pub(crate) fn note_publication(&self, time: Timestamp) {
        self.last_publication.fetch_max(time.0, Relaxed);
    }

    /// Starts loading the entry and the way to the metadata.
    #[inline]
    pub(crate) fn prefetch(&self, item: ItemOrd) {
        if let Some(entry) = self.ids.entry(item) {
            crate::lockfree::prefetch(entry);
        }
        self.metadata.prefetch_word(item);
    }

    /// The second step ahead of [`Self::metadata`].
    #[inline]
    pub(crate) fn prefetch_metadata(&self, item: ItemOrd) {
        self.metadata.prefetch(item);
    }

    /// Both steps for each of `items`, in two passes so that their cache misses overlap.
    #[inline]
    pub(crate) fn prefetch_with_metadata(&self, items: impl Iterator<Item = ItemOrd> + Clone) {
        for item in items.clone() {
            self.prefetch(item);
        }
        for item in items {
            self.prefetch_metadata(item);
        }
    }

    /// The third step, for a caller that will read the title.
    #[inline]
    pub(crate) fn prefetch_title(&self, item: ItemOrd, guard: &ReadGuard) {
        self.metadata.peek(item, guard, |metadata| {
            if let Some(title) = &metadata.title {
                crate::lockfree::prefetch(title.as_ptr());
            }
        });
    }

    /// Gives a new id an ordinal, which is `free` if that is given. The item is unborn or awaited.
    pub(crate) fn add(
        &self,
        id: &str,
        status: Status,
        free: Option<ItemOrd>,
        guard: &Guard,
    ) -> Result<ItemOrd> {
        let item = free.unwrap_or(ItemOrd::new(self.ids.len()));
        // An awaited item is numbered when it is put, as it was when it had no ordinal of its own.
        match status {
            Status::Awaited => self.numbering.unassign(item, guard),
            _ => self.numbering.assign(item, guard),
        }
        self.ids
            .place(id, ItemHeader::bare(status).pack(), free, guard)?;
        self.ids.index(id, item, guard);
        self.numbering.announce();
        Ok(item)
    }

    /// Makes an awaited item an unborn one.
    pub(crate) fn expect(&self, item: ItemOrd, guard: &Guard) {
        self.numbering.assign(item, guard);
        self.set_header(item, ItemHeader::bare(Status::Unborn));
        self.numbering.announce();
    }

    /// Frees a deleted item's id. Put again, it is a new item, with a new ordinal.
    pub(crate) fn release(&self, item: ItemOrd, guard: &Guard) {
        let word = ItemHeader::bare(Status::Deleted).pack() | ERASED;
        self.ids.release(item, word, guard);
    }

    /// Leaves nothing of a deleted item at its ordinal.
    pub(super) fn vacate(&self, item: ItemOrd, guard: &Guard) {
        self.numbering.unassign(item, guard);
        self.release(item, guard);
        self.ids.vacate(item, guard);
    }

    /// The item that had this serial number, or if it was deleted lately and put again, the item
    /// that has its id now.
    pub(crate) fn successor(&self, serial: Serial, guard: &Guard) -> Option<ItemOrd> {
        let item = self.numbering.ordinal(serial, guard)?;
        if self.ids.named(item).is_some() {
            return Some(item);
        }
        let id = self.ids.entry(item)?.id(guard);
        let is_still_there = self.numbering.serial(item) == Some(serial);
        is_still_there.then(|| self.find(id, guard).unwrap_or(item))
    }

    /// The id of an item, unless its ordinal has been vacated since [`Numbering::end`] gave `end`.
    /// So an id also vouches for all that was read of the item before it.
    #[inline]
    pub(crate) fn id_as_of(&self, item: ItemOrd, end: Serial, guard: &Guard) -> Option<Id> {
        let id = self.ids.entry(item)?.id(guard);
        self.is_as_of(item, end).then_some(id)
    }

    /// Whether all that has been read at this ordinal is of an item from before `end`.
    #[inline]
    pub(crate) fn is_as_of(&self, item: ItemOrd, end: Serial) -> bool {
        // Acquire: a relaxed read of a cell or an id that saw a later item's value comes before the
        // check.
        std::sync::atomic::fence(std::sync::atomic::Ordering::Acquire);
        self.numbering
            .serial(item)
            .is_some_and(|serial| serial < end)
    }

    /// Runs `read` until no item was given a new date meanwhile, so that it sees the date and the
    /// metadata of one version of an item.
    #[inline]
    pub(crate) fn read_dated<R>(&self, read: impl Fn() -> R) -> R {
        self.redating.read(read)
    }

    /// Runs `change`, which gives an item a new date along with new metadata.
    pub(crate) fn redate(&self, change: impl FnOnce()) {
        self.redating.write(change);
    }

    pub(crate) fn set_header(&self, item: ItemOrd, header: ItemHeader) {
        self.ids.set_word(item, header.pack());
    }

    pub(crate) fn set_metadata(
        &self,
        item: ItemOrd,
        metadata: Option<Metadata>,
        guard: &ReadGuard,
    ) {
        match metadata {
            Some(metadata) => self.metadata.replace(item, metadata, guard),
            None => self.metadata.remove(item, guard),
        }
    }
}
