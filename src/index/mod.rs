//! Ways to find candidates. All are derived from the state, and can be made again from it.

mod borrowed;
mod edits;
mod expiry;
#[cfg(any(feature = "text", feature = "vector"))]
mod failures;
mod field_key;
mod followers;
mod numbers;
mod on_demand;
mod posting_list;
mod postings;
mod rank;
mod remembered;
mod search_index;
mod stamps;
mod term_column;
#[cfg(feature = "text")]
pub(crate) mod text;
mod timeline;
#[cfg(feature = "vector")]
pub(crate) mod vector;

pub(crate) use borrowed::Borrowed;
pub(crate) use edits::{EditLog, EditPosition, TooManyEdits};
pub(crate) use field_key::{FieldKey, Term, boolean_term, creator_of_term, creator_term};
pub(crate) use followers::Followers;
pub(crate) use numbers::{ANY_NUMBER, NumberIndex, code_of};
pub(crate) use on_demand::{Index, OnDemand};
pub(crate) use postings::Postings;
pub(crate) use term_column::{Factor, TermColumn, TermTotals};

pub(crate) use rank::{
    CacheExtent, CachedItem, Column, Dormancy, FANOUT, InitialItems, LaneMask, Lanes, Side,
    Sleepers, TOP_K_CAPACITY, TieBreakTree, TopKCache, fill_lanes, greatest, items_under, least,
    root_level,
};
pub(crate) use search_index::{OnClose, SearchIndex, SearchKind};
pub(crate) use timeline::{Grouping, Timeline};

use crate::model::{CreatorOrd, Fields, ItemOrd, Ordinal, Result, UserOrd};
use crate::state::{
    ColumnKey, ColumnReader, ItemHeader, Layout, Metadata, ReadGuard, Rows, Scope, State, Status,
    UserState,
};
use crate::storage::Directory;
use parking_lot::Mutex;
use remembered::Remembered;
use smallvec::SmallVec;
use std::ops::Range;
use std::sync::Arc;

/// The most columns that are kept at once. Each takes 9 bytes an item, and some work on every
/// write.
const COLUMNS: usize = 48;
/// The most fields that have an index of one sort at once.
const FIELDS: usize = 64;
/// There is one timeline for each [`Grouping`].
const TIMELINES: usize = 2;
/// A window's column is dropped after this many rounds of housekeeping without a query.
const WINDOW_IDLE_ROUNDS: u32 = 2;
/// How many items have their cache misses overlapped when a column is updated.
const STRIDE: usize = 32;

/// An item before or after a change.
#[derive(Clone, Copy)]
pub(crate) struct ItemVersion<'a> {
    pub(crate) header: ItemHeader,
    pub(crate) metadata: Option<&'a Metadata>,
}

impl<'a> ItemVersion<'a> {
    /// An item with no date and no metadata.
    pub(crate) fn bare(status: Status) -> Self {
        Self {
            header: ItemHeader::bare(status),
            metadata: None,
        }
    }

    /// Visits `items` as they are now.
    fn visit(
        state: &State,
        items: Range<u32>,
        guard: &ReadGuard,
        mut visit: impl FnMut(ItemOrd, ItemVersion<'_>),
    ) {
        for item in ItemOrd::range(items) {
            let metadata = state.items.get_metadata(item, guard);
            let version = ItemVersion {
                header: state.items.header(item),
                metadata: metadata.as_deref(),
            };
            visit(item, version);
        }
    }

    fn is_live(self) -> bool {
        self.header.status == Status::Live
    }

    /// Its fields, if it is live.
    fn live_fields(self) -> Option<Fields<'a>> {
        self.is_live()
            .then(|| self.metadata.map(Metadata::fields).unwrap_or_default())
    }
}

/// Every index of a database.
///
/// All but the two search indexes are current whenever a write is acknowledged. The methods that
/// change an index need the state's writer lock.
pub(crate) struct Indexes {
    pub(crate) dormancy: Arc<Dormancy>,
    pub(crate) tie_breaks: TieBreakTree,
    pub(crate) edits: EditLog,
    pub(crate) stamps: stamps::Stamps,
    pub(crate) columns: OnDemand<Column>,
    pub(crate) postings: OnDemand<Postings>,
    pub(crate) numbers: OnDemand<NumberIndex>,
    pub(crate) term_columns: OnDemand<TermColumn>,
    pub(crate) timelines: OnDemand<Timeline>,
    pub(crate) followers: OnDemand<Followers>,
    remembered: Mutex<Remembered>,
    #[cfg(feature = "text")]
    pub(crate) text: text::TextIndex,
    #[cfg(feature = "vector")]
    pub(crate) vectors: vector::VectorIndex,
}

impl Indexes {
    pub(crate) fn new(state: &State) -> Self {
        let tie_breaks = TieBreakTree::default();
        let dormancy = Arc::<Dormancy>::default();
        for item in state.items.ids.ordinals() {
            if dormancy.review(item, state.items.header(item), None) {
                dormancy.set(item, true);
            } else {
                tie_breaks.add(&state.items.ids, item, &dormancy);
            }
        }
        Self {
            tie_breaks,
            edits: EditLog::default(),
            stamps: Default::default(),
            columns: OnDemand::new(COLUMNS, &dormancy),
            postings: OnDemand::new(FIELDS, &dormancy),
            numbers: OnDemand::new(FIELDS, &dormancy),
            term_columns: OnDemand::new(FIELDS, &dormancy),
            timelines: OnDemand::new(TIMELINES, &dormancy),
            followers: OnDemand::new(1, &dormancy),
            remembered: Mutex::default(),
            dormancy,
            #[cfg(feature = "text")]
            text: text::TextIndex::default(),
            #[cfg(feature = "vector")]
            vectors: vector::VectorIndex::default(),
        }
    }

    /// About the memory that opening the saved indexes of `directory` will take.
    pub(crate) fn saved_bytes(directory: &Directory) -> usize {
        #[cfg(feature = "vector")]
        return vector::saved_bytes(directory);
        #[cfg(not(feature = "vector"))]
        {
            let _ = directory;
            0
        }
    }

    /// Takes in new signals, or retractions, on `items`.
    pub(crate) fn signals_changed(
        &self,
        state: &State,
        layout: &Layout,
        items: impl Iterator<Item = ItemOrd>,
        guard: &ReadGuard,
    ) {
        let columns = self.columns.all.load();
        if columns.is_empty() {
            return;
        }
        let columns: SmallVec<[_; 8]> = columns
            .iter()
            .filter(|column| column.key.reads_signals())
            .map(|column| (column, ColumnReader::new(&state.items, layout, column.key)))
            .collect();
        let mut rows = Rows::new(layout, columns.iter().map(|(_, reader)| reader), guard);
        for items in without_most_repeats(items).chunks(STRIDE) {
            rows.prefetch(items);
            for (column, _) in &columns {
                for &item in items {
                    column.prefetch_for_set(item);
                }
            }
            rows.load(items);
            for (column, reader) in &columns {
                let values: SmallVec<[f64; STRIDE]> = rows.read(reader).collect();
                // A cell that could not be read came out as zero. The column keeps what was
                // acknowledged.
                if guard.check().is_err() {
                    return;
                }
                column.update(items.iter().copied().zip(values), &state.items, guard);
            }
        }
    }

    /// Takes in a change to an item itself. For a new item, `before` has the status `Unborn`.
    pub(crate) fn item_changed(
        &self,
        state: &State,
        layout: &Layout,
        item: ItemOrd,
        before: ItemVersion<'_>,
        after: ItemVersion<'_>,
        guard: &ReadGuard,
    ) {
        self.stamps.note_change(item);
        let was_dormant = self.dormancy.has(item);
        let expires = after.metadata.and_then(|metadata| metadata.expires.get());
        let is_dormant = self.dormancy.review(item, after.header, expires);
        let has_new_date = before.header.created != after.header.created;
        if is_dormant != was_dormant {
            self.set_dormant(state, item, is_dormant);
        } else if has_new_date {
            self.tie_breaks
                .review(&state.items.ids, item, &self.dormancy);
        }

        let columns = self.columns.all.load();
        let move_item = || {
            for column in columns.iter().filter(|column| column.key.follows_item()) {
                let value = ColumnReader::new(&state.items, layout, column.key).read(item, guard);
                if guard.check().is_ok() {
                    column.update(std::iter::once((item, value)), &state.items, guard);
                }
            }
            if before.metadata.is_some() || after.metadata.is_some() || has_new_date {
                self.fields_changed(item, before, after);
            }

            self.shift_in_timelines(
                state,
                item,
                (!was_dormant).then_some(before),
                (!is_dormant).then_some(after),
                guard,
            );
        };

        // A query may miss an item that is coming or going, and must not miss one that stays.
        if before.is_live() && after.is_live() {
            self.edits.record(item, move_item);
        } else {
            move_item();
        }
        // This comes last. A top-k cache that is registered too late to hear of it is filled from
        // postings that have the change.
        if let Some(fields) = after.live_fields()
            && (was_dormant || before.live_fields().is_none_or(|old| old.0 != fields.0))
        {
            for column in columns.iter() {
                column.review(item, fields);
            }
        }
    }

    /// Takes in a change to a user's edges to some creators. `after` is the user's new state.
    pub(crate) fn edges_changed(
        &self,
        user: UserOrd,
        after: &UserState,
        creators: impl Iterator<Item = CreatorOrd>,
    ) {
        if let Some(followers) = self.followers.all.load().first() {
            followers.review(user, after, creators);
        }
    }

    fn fields_changed(&self, item: ItemOrd, before: ItemVersion<'_>, after: ItemVersion<'_>) {
        for postings in self.postings.all.load().iter() {
            postings.replace(postings.key, item, before, after);
        }
        for numbers in self.numbers.all.load().iter() {
            if numbers.key.number(before) != numbers.key.number(after) {
                numbers.set(numbers.key, item, after);
            }
        }
        for column in self.term_columns.all.load().iter() {
            if column.key.terms(before) != column.key.terms(after) {
                column.set(column.key, item, after);
            }
        }
    }

    fn set_dormant(&self, state: &State, item: ItemOrd, is_dormant: bool) {
        let levels = self.dormancy.set(item, is_dormant);
        self.tie_breaks
            .review(&state.items.ids, item, &self.dormancy);
        for column in self.columns.all.load().iter() {
            column.follow_dormancy(item, levels);
        }
    }

    fn shift_in_timelines(
        &self,
        state: &State,
        item: ItemOrd,
        before: Option<ItemVersion<'_>>,
        after: Option<ItemVersion<'_>>,
        guard: &ReadGuard,
    ) {
        let Some(entry) = state.items.ids.entry(item) else {
            return;
        };
        for timeline in self.timelines.all.load().iter() {
            timeline.shift(timeline.key, item, &entry.id(guard), before, after);
        }
    }

    /// Drops the columns of the scopes that a change of kinds or cohorts has made stale.
    pub(crate) fn tables_redefined(&self, is_stale: impl Fn(Scope) -> bool) {
        self.columns
            .retain(|column_key, _| !column_key.reads_signals() || !is_stale(column_key.scope()));
    }

    /// Starts a round of housekeeping, dropping the indexes that no query has used for `rounds`.
    pub(crate) fn age(&self, rounds: u32) {
        self.columns.age(rounds);
        self.postings.age(rounds);
        self.numbers.age(rounds);
        self.term_columns.age(rounds);
        self.timelines.age(rounds);
        self.followers.age(rounds);
    }

    /// The keys of all the on-demand indexes, as sorted text.
    #[cfg(test)]
    pub(crate) fn keys(&self) -> Vec<String> {
        let in_use = self.in_use().into_iter();
        let mut keys: Vec<String> = in_use.map(|(key, _)| format!("{key:?}")).collect();
        keys.sort();
        keys
    }

    #[cfg(test)]
    pub(crate) fn has_column(&self, column_key: ColumnKey) -> bool {
        let columns = self.columns.all.load();
        columns.iter().any(|column| column.key == column_key)
    }

    /// Drops the columns of windows that are no longer asked for, as happens when a window's start
    /// moves on.
    pub(crate) fn expire_windows(&self) {
        self.columns.retain(|column_key, idle| {
            !matches!(column_key, ColumnKey::WindowCount(..)) || idle < WINDOW_IDLE_ROUNDS
        });
    }

    /// Drops the columns of the same window as `column_key` that ended sooner. They would crowd out
    /// other columns long before [`Self::expire_windows`] came to them.
    pub(crate) fn drop_windows_before(&self, column_key: ColumnKey, state: &State) -> Result<()> {
        let is_earlier = |other: ColumnKey| other.is_earlier_window_than(column_key);
        if self
            .columns
            .all
            .load()
            .iter()
            .any(|column| is_earlier(column.key))
        {
            let _writer = state.try_lock_writer()?;
            self.columns.retain(|other, _| !is_earlier(other));
        }
        Ok(())
    }

    /// How many vectors wait to be linked into the graph.
    pub(crate) fn unlinked_vectors(&self) -> usize {
        #[cfg(feature = "vector")]
        return self.vectors.unlinked();
        #[cfg(not(feature = "vector"))]
        0
    }

    /// The indexes that follow behind the log.
    pub(crate) fn search_indexes(&self) -> Vec<&dyn SearchIndex> {
        vec![
            #[cfg(feature = "text")]
            &self.text,
            #[cfg(feature = "vector")]
            &self.vectors,
        ]
    }

    /// `None` if the crate was built without that index's feature.
    pub(crate) fn search_index(&self, kind: SearchKind) -> Option<&dyn SearchIndex> {
        self.search_indexes()
            .into_iter()
            .find(|index| index.kind() == kind)
    }

    pub(crate) fn bytes(&self) -> usize {
        self.columns.bytes()
            + self.postings.bytes()
            + self.numbers.bytes()
            + self.term_columns.bytes()
            + self.timelines.bytes()
            + self.followers.bytes()
            + self.dormancy.bytes()
            + self.tie_breaks.bytes()
            + self.stamps.bytes()
    }
}

/// Drops most repeats from `items`, in which popular ones come many times over.
#[inline]
fn without_most_repeats(items: impl Iterator<Item = ItemOrd>) -> SmallVec<[ItemOrd; STRIDE]> {
    /// The size of a table that remembers the last item in each slot. It is a prime.
    const SLOTS: usize = 251;
    let mut recent = [ItemOrd::new(u32::MAX); SLOTS];
    let is_new = |&item: &ItemOrd| {
        let slot = &mut recent[item.get() as usize % SLOTS];
        std::mem::replace(slot, item) != item
    };
    items.filter(is_new).collect()
}
