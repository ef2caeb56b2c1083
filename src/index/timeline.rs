//! Items from newest to oldest: all of them, or each creator's.

use super::on_demand::Index;
use super::{Dormancy, ItemVersion};
use crate::lockfree::{OrderedSet, Paged};
use crate::model::{CreatorOrd, Id, ItemOrd, Ordinal, Timestamp};
use crate::state::{ItemHeader, Metadata, ReadGuard, State, Status, Warmth};
use std::cmp::Reverse;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, AtomicUsize, Ordering};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Grouping {
    Everyone,
    ByCreator,
}

/// Roughly what one item takes, for the memory budget.
const BYTES_PER_ITEM: usize = 80;
/// The one group of a timeline of [`Grouping::Everyone`].
const EVERYONE: u32 = 0;

/// An item's place in a timeline. Within a group, this is the order in which ties are broken.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
struct Key {
    /// A creator's ordinal, or [`EVERYONE`].
    group: u32,
    /// In microseconds. An item with no date has the least number.
    created: Reverse<i64>,
    id: Id,
}

/// The live items, less those that are dormant.
pub(crate) struct Timeline {
    dormancy: Arc<Dormancy>,
    items: OrderedSet<Key>,
    /// For each group, no earlier than its newest item, in microseconds after the year 1 began.
    /// Lets a merge of many groups seek only into those that reach the page. Relaxed: it stands
    /// alone.
    newest: Paged<AtomicI64, 1024>,
    /// Relaxed: an estimate.
    entries: AtomicUsize,
}

/// `None` for an item that is not in the timeline.
fn key(
    grouping: Grouping,
    id: &Id,
    header: ItemHeader,
    metadata: Option<&Metadata>,
) -> Option<Key> {
    if header.status != Status::Live {
        return None;
    }
    let group = match grouping {
        Grouping::Everyone => EVERYONE,
        Grouping::ByCreator => metadata?.creator?.get(),
    };
    let created = header.created.map_or(i64::MIN, |time| time.0);
    Some(Key {
        group,
        created: Reverse(created),
        id: id.clone(),
    })
}

impl Timeline {
    /// Counts an item that is being added.
    fn note(&self, key: &Key) {
        let since_year_1 = key.created.0.saturating_sub(Timestamp::MIN.0);
        self.newest
            .ensure(key.group)
            .fetch_max(since_year_1, Ordering::Relaxed);
        self.entries.fetch_add(1, Ordering::Relaxed);
    }

    /// Moves an item, which has no version while it is dormant. It takes its new place before it
    /// leaves the old, so it is never in neither.
    pub(super) fn shift(
        &self,
        grouping: Grouping,
        item: ItemOrd,
        id: &Id,
        before: Option<ItemVersion<'_>>,
        after: Option<ItemVersion<'_>>,
    ) {
        let old = before.and_then(|before| key(grouping, id, before.header, before.metadata));
        let new = after.and_then(|after| key(grouping, id, after.header, after.metadata));
        if old == new {
            return;
        }
        if let Some(new) = new {
            self.note(&new);
            self.items.insert(new, item.get());
        }
        if old.is_some_and(|old| self.items.remove(&old)) {
            self.entries.fetch_sub(1, Ordering::Relaxed);
        }
    }

    /// A time that no item of `creator`, or of anyone, is newer than. `None` if there are known to
    /// be no items.
    pub(crate) fn newest(&self, creator: Option<CreatorOrd>) -> Option<Timestamp> {
        let group = creator.map_or(EVERYONE, CreatorOrd::get);
        let since_year_1 = self.newest.get(group)?.load(Ordering::Relaxed);
        Some(Timestamp(since_year_1 + Timestamp::MIN.0))
    }

    /// The items of `creator`, or of everyone, newest first. Each has the date that it is filed
    /// under, which an edit may since have changed.
    pub(crate) fn items(
        &self,
        creator: Option<CreatorOrd>,
    ) -> impl Iterator<Item = (ItemOrd, Timestamp)> {
        let group = creator.map_or(EVERYONE, CreatorOrd::get);
        let start = Key {
            group,
            created: Reverse(i64::MAX),
            id: Id::from(""),
        };
        let if_in_group = move |key: &Key, item: u32| {
            let created = Timestamp(key.created.0).max(Timestamp::MIN);
            (key.group == group).then_some((ItemOrd::new(item), created))
        };
        self.items
            .range(start.., if_in_group)
            .map_while(|found| found)
    }

    fn take_in(&self, grouping: Grouping, state: &State, items: Range<u32>, guard: &ReadGuard) {
        let mut batch = Vec::new();
        for item in ItemOrd::range(items).filter(|&item| !self.dormancy.has(item)) {
            let Some(entry) = state.items.ids.entry(item) else {
                continue;
            };
            let metadata = match grouping {
                Grouping::Everyone => None,
                Grouping::ByCreator => state.items.get_metadata(item, guard),
            };
            if let Some(key) = key(
                grouping,
                &entry.id(guard),
                entry.header(),
                metadata.as_deref(),
            ) {
                self.note(&key);
                batch.push((key, item.get()));
            }
        }
        self.items.insert_batch(batch);
    }
}

impl Index for Timeline {
    type Key = Grouping;

    fn reads(grouping: Grouping) -> Option<Warmth> {
        (grouping == Grouping::ByCreator).then_some(Warmth::Metadata)
    }

    fn new(_: Grouping, dormancy: &Arc<Dormancy>) -> Self {
        Self {
            dormancy: Arc::clone(dormancy),
            items: OrderedSet::default(),
            newest: Paged::default(),
            entries: AtomicUsize::new(0),
        }
    }

    fn fill(timelines: &[(Grouping, &Self)], state: &State, items: Range<u32>, guard: &ReadGuard) {
        for &(grouping, timeline) in timelines {
            timeline.take_in(grouping, state, items.clone(), guard);
        }
    }

    fn bytes(&self) -> usize {
        self.entries.load(Ordering::Relaxed) * BYTES_PER_ITEM
    }
}
