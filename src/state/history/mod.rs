//! The event history: every retained signal, filed by item and again by user, and counted by time.
//!
//! Feeds never read it. It serves retraction, windows in the past, time series, export, and the
//! recounts that follow a change of schema. `specs/storage.md` describes its tables.

mod chunk;
mod of_user;
mod refile;
mod retention;
mod retractions;
mod rollup;
mod scan;
mod scrub;
mod tallies;
mod tap;
mod unsaved;

pub(crate) use chunk::{Arrival, Entry, EntryKind, Event, Moment};
pub(crate) use retention::Retention;
pub(crate) use rollup::HOURLY_SPAN;
pub(crate) use tap::Tapped;

pub(super) use chunk::ITEMS_PER_PAGE;
pub(super) use scrub::{Scrub, ScrubRules};

use super::pages::PageSink;
use super::{Era, Eras};
use crate::model::codec::{Decoded, Encode, Reader};
use crate::model::{ItemOrd, Micros, Ordinal, Registry, Result, Timestamp, UserOrd};
use crate::storage::CheckpointStore;
use chunk::Filing;
use parking_lot::{Mutex, MutexGuard};
use refile::Refiling;
use roaring::RoaringBitmap;
use std::sync::Arc;
use tap::Tap;
use unsaved::UnsavedPages;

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

/// The entries that arrived between two cuts.
#[derive(Clone)]
struct Generation {
    by_item: UnsavedPages,
    by_user: UnsavedPages,
    /// The earliest and the latest time of their events.
    earliest: Timestamp,
    latest: Timestamp,
}

impl Default for Generation {
    fn default() -> Self {
        Self {
            by_item: UnsavedPages::new(Filing::ByItem),
            by_user: UnsavedPages::new(Filing::ByUser),
            earliest: Timestamp::MAX,
            latest: Timestamp::MIN,
        }
    }
}

impl Generation {
    fn filed(&self, filing: Filing) -> &UnsavedPages {
        match filing {
            Filing::ByItem => &self.by_item,
            Filing::ByUser => &self.by_user,
        }
    }

    fn append(&mut self, later: Self) {
        self.by_item.append(later.by_item);
        self.by_user.append(later.by_user);
        self.earliest = self.earliest.min(later.earliest);
        self.latest = self.latest.max(later.latest);
    }
}

/// The entries that no checkpoint has yet.
pub(crate) struct Unsaved {
    current: Generation,
    /// Being written by a checkpoint.
    cut: Arc<Generation>,
    /// How many cuts there have been since the opening.
    cuts: u64,
    /// That of the last event that had a user.
    last_arrival: Arrival,
    /// The last generation whose chunks are to be read from disk.
    saved: u32,
    retention: Retention,
    /// The people all of whose events have been retracted by a merge or a purge. A scrub drops their
    /// entries, where it would only untie another erased user's.
    pub(crate) emptied: RoaringBitmap,
    /// Pages with entries that their rollups lack, as of the last cut.
    unrolled: RoaringBitmap,
    /// Pages that the last cut rolls up, until it has committed.
    rolling: RoaringBitmap,
    tap: Option<Tap>,
}

impl Unsaved {
    /// Starts loading the place where the item's next entry goes.
    #[inline]
    pub(crate) fn prefetch_item(&self, item: ItemOrd) {
        self.current.by_item.prefetch(item.get());
    }

    #[inline]
    pub(crate) fn prefetch_user(&self, user: UserOrd) {
        self.current.by_user.prefetch(user.get());
    }

    /// Adds an event that has just arrived.
    #[inline]
    pub(crate) fn push_new(&mut self, event: &Event, era: Era) {
        self.last_arrival.0 += u64::from(event.user.is_some());
        self.push(&Entry {
            kind: EntryKind::Happened,
            event: *event,
            era,
            arrival: self.last_arrival,
        });
    }

    #[inline]
    pub(crate) fn push(&mut self, entry: &Entry) {
        let event = &entry.event;
        let current = &mut self.current;
        current.by_item.push(event.item.get(), entry);
        if let Some(user) = event.user {
            current.by_user.push(user.get(), entry);
        }
        current.earliest = current.earliest.min(event.time);
        current.latest = current.latest.max(event.time);
        if let Some(tap) = &mut self.tap {
            tap.note(entry);
        }
    }
}

/// Every retained event: in the store up to the last checkpoint, and in memory since.
pub(crate) struct History {
    store: Arc<CheckpointStore>,
    eras: Arc<Eras>,
    unsaved: Mutex<Unsaved>,
    refiling: Mutex<Option<Refiling>>,
}

impl History {
    pub(super) fn new(store: &Arc<CheckpointStore>, eras: &Arc<Eras>) -> Self {
        let unsaved = Unsaved {
            current: Generation::default(),
            cut: Arc::default(),
            cuts: 0,
            last_arrival: Arrival::default(),
            saved: store.commit().generation,
            retention: Retention::new(Timestamp::BEFORE_ALL, &Registry::default()),
            emptied: RoaringBitmap::new(),
            unrolled: RoaringBitmap::new(),
            rolling: RoaringBitmap::new(),
            tap: None,
        };
        Self {
            store: Arc::clone(store),
            eras: Arc::clone(eras),
            unsaved: Mutex::new(unsaved),
            refiling: Mutex::default(),
        }
    }

    /// Whether the entry's ordinal still means the item that it was about.
    #[inline]
    fn is_current(&self, entry: &Entry) -> bool {
        self.eras.holds(entry.event.item, entry.era)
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

    /// Sets aside the new entries for a checkpoint, and returns the pages that it is to roll up.
    pub(super) fn cut(&self, roll_up: RollUp) -> RoaringBitmap {
        let unsaved = &mut *self.unsaved.lock();
        unsaved.cuts += 1;
        // The last cut and its pages to roll up are empty, unless its checkpoint was given up.
        unsaved.unrolled |= std::mem::take(&mut unsaved.rolling);
        Arc::make_mut(&mut unsaved.cut).append(std::mem::take(&mut unsaved.current));
        let changed = unsaved.cut.by_item.non_empty().map(|(page, _)| page.number);
        unsaved.unrolled.extend(changed);
        if let RollUp::Everything { items } = roll_up {
            unsaved
                .unrolled
                .insert_range(0..items.div_ceil(ITEMS_PER_PAGE));
        }
        if !matches!(roll_up, RollUp::Nothing) {
            unsaved.rolling = std::mem::take(&mut unsaved.unrolled);
        }
        unsaved.rolling.clone()
    }

    pub(crate) fn has_unrolled(&self) -> bool {
        let unsaved = self.unsaved.lock();
        !unsaved.unrolled.is_empty()
            || !unsaved.rolling.is_empty()
            || !unsaved.current.by_item.is_empty()
    }

    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        let pages: Vec<u32> = self.unsaved.lock().unrolled.iter().collect();
        out.put_list(pages, |out, page| out.put_varint(page.into()));
    }

    pub(super) fn load(&self, reader: &mut Reader<'_>) -> Decoded<()> {
        self.unsaved.lock().unrolled = reader.list(Reader::int::<u32>)?;
        Ok(())
    }

    pub(super) fn last_arrival(&self) -> Arrival {
        self.unsaved.lock().last_arrival
    }

    pub(super) fn set_last_arrival(&self, arrival: Arrival) {
        self.unsaved.lock().last_arrival = arrival;
    }

    /// Hands over what the last cut adds to the history, as the chunks of `generation`.
    pub(super) fn write_pages(
        &self,
        generation: u32,
        era: Era,
        put: &mut PageSink<'_>,
    ) -> Result<()> {
        let cut = Arc::clone(&self.unsaved.lock().cut);
        cut.by_item.write_pages(generation, put)?;
        cut.by_user.write_pages(generation, put)?;
        let mut refiling = self.refiling.lock();
        let refiled = refiling.as_mut().map(Refiling::take_tallies);
        let mut tallies = refiled.unwrap_or_default();
        for (page, unsaved) in cut.by_item.non_empty() {
            unsaved.each_entry(page, |_, entry| {
                if self.is_current(&entry) {
                    tallies.add(&entry);
                }
            });
            tallies.settle();
        }
        tallies.write_pages(era, put)?;
        refiling
            .as_ref()
            .map_or(Ok(()), |refiling| refiling.write_page(put))
    }

    pub(super) fn committed(&self) {
        let saved = self.store.commit().generation;
        let mut unsaved = self.unsaved.lock();
        let written = std::mem::take(&mut unsaved.cut);
        unsaved.saved = saved;
        unsaved.rolling.clear();
        // Freeing it takes a while, and the writer needs the lock.
        drop(unsaved);
        drop(written);
        self.refiling.lock().take_if(|refiling| refiling.is_done());
    }
}
