//! What the log adds up to.

mod backlog;
mod bodies;
mod census;
mod checkpoint;
mod eras;
mod handover;
mod history;
mod id_set;
mod ids;
mod items;
mod numbering;
mod ordinal_set;
mod pages;
mod people;
pub(crate) mod personal;
mod showings;
mod signals;
mod sweep;
mod turnover;
mod user;
mod warm;

#[cfg(feature = "text")]
pub(crate) use backlog::Misleading;
pub(crate) use backlog::{Backlog, FlushTarget};
pub(crate) use bodies::Body;
pub(crate) use checkpoint::{CheckpointTasks, Cut, Expiry};
pub(crate) use eras::{Era, Eras};
pub(crate) use handover::{Handover, HandoverCounts, Handovers, PendingEvent, PendingEvents};
pub(crate) use history::{
    Arrival, Entry, EntryKind, Event, HOURLY_SPAN, History, Moment, Tapped, Unsaved,
};
pub(crate) use id_set::{Digest, Namespace};
pub(crate) use ids::{IdEntry, IdTable};
pub(crate) use items::{ItemHeader, Items, Metadata, OptionalTime, Status};
pub(crate) use numbering::Serial;
pub(crate) use ordinal_set::OrdinalSet;

pub(crate) use pages::{ReadGuard, Sweep, Tier};
pub(crate) use people::{NotedSignal, People};
pub(crate) use showings::{Showing, Showings};
pub(crate) use signals::{
    ColumnKey, ColumnReader, DecayFactors, DecayScale, EventVisitor, HalfLives, Layout, Rows,
    Scope, ScopeSet, SignalCell, SignalTable, WARM_SLACK, WideFloat,
};
pub(crate) use user::{EdgeTo, UserState};
pub(crate) use warm::Warmth;

use crate::lockfree::Guard;
use crate::model::{
    DAY, EdgeKind, Error, Id, ItemOrd, Micros, Ordinal, Result, Sequence, Text, Timestamp, UserOrd,
};
use crate::storage::{CheckpointStore, Table};
use arc_swap::{ArcSwap, ArcSwapOption};
use bodies::Bodies;
use census::Census;
use turnover::Turnover;

use id_set::IdSet;
use parking_lot::{Mutex, MutexGuard, RwLock};
use personal::{Personal, Sampler};
use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, AtomicU64, AtomicUsize, Ordering};
use std::time::Duration;

/// What the allocator adds to a block, in estimates of memory.
const ALLOCATION_OVERHEAD: usize = 16;

/// The memory that a [`Text`] of this length takes outside itself.
fn text_heap_bytes(len: usize) -> usize {
    /// A shared string starts with its reference count and its capacity.
    const HEADER_BYTES: usize = 16;
    if len > Text::INLINE_LIMIT {
        HEADER_BYTES + len + ALLOCATION_OVERHEAD
    } else {
        0
    }
}

/// How long a caller waits for a lock before taking it that something is stuck.
pub(crate) const LOCK_TIMEOUT: Duration = Duration::from_secs(30);

/// What only the writer changes.
///
/// Its mutex is the **writer lock**. Whoever holds that sees the state between two log records, and
/// may change what is derived from it.
pub(crate) struct WriterState {
    /// The last record applied.
    pub(crate) sequence: Sequence,
    /// The generation of the next checkpoint.
    pub(crate) generation: u32,
    /// The latest time of arrival. It never goes back, so replay dedups as the live run did.
    pub(crate) log_time: Timestamp,
    /// How far the log's time is ahead of the clock, after a clock that was far ahead has been put
    /// back.
    pub(crate) clock_offset: Micros,
    /// How far each outside log has been applied.
    pub(crate) positions: BTreeMap<Text, u64>,
    /// Erased users who may still be in the history's files.
    pub(crate) erased: Vec<UserOrd>,
    pub(crate) census: Census,
    pub(crate) handovers: Handovers,
    pub(crate) turnover: Turnover,
    pub(crate) sampler: Sampler,
}

impl WriterState {
    /// Moves an outside log to `position`. Returns false if it has already got that far.
    pub(crate) fn advance_position(&mut self, source: &str, position: u64) -> bool {
        let is_new = self
            .positions
            .get(source)
            .is_none_or(|&reached| reached < position);
        if is_new {
            self.positions.insert(source.into(), position);
        }
        is_new
    }

    /// Moves the log's time up to a record's `arrival`, and returns it.
    #[inline]
    pub(crate) fn advance_log_time(&mut self, arrival: Timestamp) -> Timestamp {
        if !self.is_far_ahead_of(arrival) {
            self.clock_offset = Micros::ZERO;
        }
        self.log_time = self.log_time.max(self.on_log_scale(arrival));
        self.log_time
    }

    /// Whether `time` is so far before the log's time that one of the two came from a wrong clock.
    pub(crate) fn is_far_ahead_of(&self, time: Timestamp) -> bool {
        time < self.log_time.minus(DAY)
    }

    /// A clock's `time` on the log's scale, which goes on moving after the clock has been put back.
    pub(crate) fn on_log_scale(&self, time: Timestamp) -> Timestamp {
        if self.is_far_ahead_of(time) {
            time.plus(self.clock_offset)
        } else {
            time
        }
    }
}

/// A count that the holder of the writer lock changes and anyone reads. Accesses are relaxed,
/// because no other data is published through it.
#[derive(Default)]
pub(crate) struct Counter(AtomicU64);

impl Counter {
    pub(crate) fn get(&self) -> u64 {
        self.0.load(Ordering::Relaxed)
    }

    #[inline]
    pub(crate) fn add(&self, change: i64) {
        self.0
            .store(self.get().wrapping_add_signed(change), Ordering::Relaxed);
    }
}

/// The bounds on those parts of the state that have a fixed share of the memory budget.
#[derive(Clone, Copy)]
pub(crate) struct StateBounds {
    /// How many signals the learner may fall behind.
    pub(crate) learner_queue: usize,
    /// The bytes of the filters over the event ids on disk.
    pub(crate) event_id_filters: usize,
    /// The same for the ids of deleted items.
    pub(crate) deleted_id_filters: usize,
}

/// Everything that the log adds up to. Queries read it without locks, and one writer at a time
/// changes it.
pub(crate) struct State {
    pub(crate) store: Arc<CheckpointStore>,
    pub(crate) layout: ArcSwap<Layout>,
    pub(crate) items: Items,
    pub(crate) bodies: Bodies,
    pub(crate) people: People,
    pub(crate) history: History,
    /// The event ids of the dedup window.
    pub(crate) event_ids: IdSet,
    /// The ids of the deleted items that have no ordinal any more.
    pub(crate) deleted_ids: IdSet,
    pub(crate) personal: Personal,
    pub(crate) text_backlog: Backlog,
    pub(crate) vector_backlog: Backlog,
    pub(crate) item_count: Counter,
    pub(crate) user_count: Counter,
    pub(crate) signal_count: Counter,
    pub(crate) handover_counts: Arc<HandoverCounts>,
    /// Shared by whoever goes on reading events for long, and needs their users' ordinals to stay
    /// theirs.
    pub(crate) long_scans: RwLock<()>,
    /// The outside log that this database is a replica of.
    pub(crate) replica_of: ArcSwapOption<Text>,
    /// The time of the newest event. Relaxed: it stands alone.
    latest: AtomicI64,
    /// See [`Self::allow_warming`]. Relaxed: it stands alone.
    warm_bytes: AtomicUsize,
    writer: Mutex<WriterState>,
}

impl State {
    /// An empty state over `store`.
    pub(crate) fn new(store: CheckpointStore, bounds: StateBounds) -> Self {
        let commit = store.commit();
        let store = Arc::new(store);
        let generation = commit.generation.saturating_add(1);
        let items = Items::new(&store, generation);
        let eras = &items.numbering.eras;
        let handover_counts = Arc::default();
        Self {
            layout: ArcSwap::default(),
            bodies: Bodies::new(&store),
            people: People::new(&store, generation, eras),
            history: History::new(&store, eras),
            event_ids: IdSet::new(&store, Table::EventIds, bounds.event_id_filters),
            deleted_ids: IdSet::new(&store, Table::DeletedIds, bounds.deleted_id_filters),
            personal: Personal::new(&store, generation, bounds.learner_queue, eras),
            items,
            text_backlog: Backlog::default(),
            vector_backlog: Backlog::default(),
            item_count: Counter::default(),
            user_count: Counter::default(),
            signal_count: Counter::default(),
            long_scans: RwLock::default(),
            replica_of: ArcSwapOption::empty(),
            latest: AtomicI64::new(Timestamp::BEFORE_ALL.0),
            warm_bytes: AtomicUsize::new(0),
            writer: Mutex::new(WriterState {
                sequence: commit.sequence,
                generation,
                log_time: Timestamp::BEFORE_ALL,
                clock_offset: Micros::ZERO,
                positions: BTreeMap::new(),
                erased: Vec::new(),
                census: Census::default(),
                handovers: Handovers::new(&handover_counts),
                turnover: Turnover::default(),
                sampler: Sampler::default(),
            }),
            handover_counts,
            store,
        }
    }

    /// For the database's own threads.
    pub(crate) fn lock_writer(&self) -> MutexGuard<'_, WriterState> {
        self.writer.lock()
    }

    /// For a caller's thread, which gets an error rather than a wait with no end.
    pub(crate) fn try_lock_writer(&self) -> Result<MutexGuard<'_, WriterState>> {
        self.writer
            .try_lock_for(LOCK_TIMEOUT)
            .ok_or(Error::TimedOut {
                what: "the writer to pause",
            })
    }

    /// The time of the newest event.
    #[inline]
    pub(crate) fn latest(&self) -> Option<Timestamp> {
        let latest = Timestamp(self.latest.load(Ordering::Relaxed));
        (latest != Timestamp::BEFORE_ALL).then_some(latest)
    }

    /// For the holder of the writer lock.
    #[inline]
    pub(crate) fn note_event_time(&self, time: Timestamp) {
        if time.0 > self.latest.load(Ordering::Relaxed) {
            self.latest.store(time.0, Ordering::Relaxed);
        }
    }

    /// Notes that someone has acted at this time of the log, and counts them the first time. For
    /// the holder of the writer lock.
    #[inline]
    pub(crate) fn note_activity(&self, person: UserOrd, time: Timestamp) {
        if self.people.note_activity(person, time) {
            self.user_count.add(1);
        }
    }

    /// Whether the buckets in memory are enough to count a window at `time`.
    pub(crate) fn is_warm_at(&self, time: Timestamp) -> bool {
        self.latest()
            .is_none_or(|latest| time >= latest.minus(WARM_SLACK))
    }

    /// The tiered tables that the writer lock guards, in the order of their pages.
    pub(crate) fn tiers<'a>(
        &'a self,
        tables: &'a [Arc<SignalTable>],
    ) -> impl Iterator<Item = &'a dyn Tier> {
        let cells = tables.iter().map(|table| &table.cells as &dyn Tier);
        [self.items.tier(), self.people.tier()]
            .into_iter()
            .chain(cells)
    }

    /// Those, and the learner's tables.
    pub(crate) fn all_tiers<'a>(
        &'a self,
        layout: &'a Layout,
    ) -> impl Iterator<Item = &'a dyn Tier> {
        self.tiers(&layout.tables).chain(self.personal.tiers())
    }

    /// The edge of `kind` to the creator or item `id`, if that id is known. The hides of an item
    /// end when it is deleted.
    pub(crate) fn find_edge(&self, kind: EdgeKind, id: &str, guard: &Guard) -> Option<EdgeTo> {
        let target = match kind {
            EdgeKind::Hide => self
                .items
                .ids
                .find(id, guard)
                .filter(|&item| self.can_be_hidden(item))?
                .get(),
            _ => self.people.find_creator(id, guard)?.get(),
        };
        Some(EdgeTo::new(kind, target))
    }

    fn can_be_hidden(&self, item: ItemOrd) -> bool {
        self.items.header(item).status != Status::Deleted
    }

    /// The targets of a user's edges of `kind`, less those that have been erased or deleted.
    pub(crate) fn targets_of(&self, user: &UserState, kind: EdgeKind, guard: &Guard) -> Vec<Id> {
        let id_of = |edge: EdgeTo| match edge {
            EdgeTo::Follow(creator) | EdgeTo::Block(creator) | EdgeTo::Mute(creator) => {
                self.people.creator_id(creator, guard)
            }
            EdgeTo::Hide(item) => {
                let id = self.items.ids.id(item, guard)?;
                (self.can_be_hidden(item) && user.still_means(item, &self.items.numbering.eras))
                    .then_some(id)
            }
        };
        user.edges(kind).filter_map(id_of).collect()
    }

    pub(crate) fn id_sets(&self) -> [&IdSet; 2] {
        [&self.event_ids, &self.deleted_ids]
    }

    /// Memory held by ids, which are never evicted.
    pub(crate) fn id_bytes(&self) -> usize {
        let of_items = self.items.ids.bytes() + self.items.numbering.bytes();
        of_items + self.deleted_ids.bytes() + self.people.ids.bytes()
    }
}
