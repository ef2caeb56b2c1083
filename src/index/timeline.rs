//! Items from newest to oldest: all of them, or each creator's.

use super::ItemVersion;
use super::on_demand::Index;
use crate::lockfree::{OrderedSet, Paged};
use crate::model::{CreatorOrd, Id, ItemOrd, Ordinal, Timestamp};
use crate::state::{ItemHeader, Metadata, ReadGuard, State, Status};
use std::cmp::Reverse;
use std::ops::Range;
use std::sync::atomic::{AtomicI64, AtomicUsize, Ordering};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Grouping {
    Everyone,
    ByCreator,
}

/// The group, and then the order in which ties are broken.
type Key = (u32, Reverse<i64>, Id);

/// The live items.
#[derive(Default)]
pub(crate) struct Timeline {
    items: OrderedSet<Key>,
    /// For each group, no earlier than its newest item, in microseconds after the year 1 began.
    /// Lets a merge of many groups seek only into those that reach the page. Relaxed: it stands
    /// alone.
    newest: Paged<AtomicI64, 1024>,
    /// Relaxed: an estimate.
    entries: AtomicUsize,
}

fn key(
    grouping: Grouping,
    id: &Id,
    header: ItemHeader,
    metadata: Option<&Metadata>,
) -> Option<Key> {
    let group = if grouping == Grouping::Everyone {
        0
    } else {
        metadata?.creator?.get()
    };
    (header.status == Status::Live).then(|| {
        (
            group,
            Reverse(header.created.map_or(i64::MIN, |time| time.0)),
            id.clone(),
        )
    })
}

impl Timeline {
    fn note(&self, (group, Reverse(created), _): &Key) {
        self.newest
            .ensure(*group)
            .fetch_max(created.saturating_sub(Timestamp::MIN.0), Ordering::Relaxed);
        self.entries.fetch_add(1, Ordering::Relaxed);
    }

    /// Moves an item. It takes its new place before it leaves the old, so it is never in neither.
    pub(super) fn shift(
        &self,
        grouping: Grouping,
        item: ItemOrd,
        id: &Id,
        before: ItemVersion<'_>,
        after: ItemVersion<'_>,
    ) {
        let old = key(grouping, id, before.header, before.metadata);
        let new = key(grouping, id, after.header, after.metadata);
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

    /// A time that no item of `group` is newer than. `None` if it is known to have none.
    pub(crate) fn newest(&self, creator: Option<CreatorOrd>) -> Option<Timestamp> {
        let group = creator.map_or(0, CreatorOrd::get);
        self.newest
            .get(group)
            .map(|newest| Timestamp(newest.load(Ordering::Relaxed) + Timestamp::MIN.0))
    }

    /// The items of a creator, or with [`Grouping::Everyone`] of group 0, newest first. Each has
    /// the date that it is filed under, which an edit may since have changed.
    pub(crate) fn items(
        &self,
        creator: Option<CreatorOrd>,
    ) -> impl Iterator<Item = (ItemOrd, Timestamp)> {
        let group = creator.map_or(0, CreatorOrd::get);
        let start = (group, Reverse(i64::MAX), Id::from(""));
        self.items
            .range(start.., |(group, Reverse(created), _), item| {
                (*group, item, *created)
            })
            .take_while(move |(found, ..)| *found == group)
            .map(|(_, item, created)| (ItemOrd::new(item), Timestamp(created).max(Timestamp::MIN)))
    }
}

impl Index for Timeline {
    type Key = Grouping;

    fn new(_: Grouping, _: &State, _: &ReadGuard) -> Self {
        Self::default()
    }

    fn fill(&self, grouping: Grouping, state: &State, items: Range<u32>, guard: &ReadGuard) {
        let entry = |item: ItemOrd| {
            let row = state.items.ids.entry(item)?;
            let metadata = (grouping == Grouping::ByCreator)
                .then(|| state.items.get_metadata(item, guard))
                .flatten();
            Some((
                key(grouping, &row.id, row.header(), metadata.as_deref())?,
                item.get(),
            ))
        };
        self.items.insert_batch(
            ItemOrd::range(items)
                .filter_map(entry)
                .inspect(|(key, _)| self.note(key))
                .collect(),
        );
    }

    fn bytes(&self) -> usize {
        self.entries.load(Ordering::Relaxed) * 80
    }
}
