//! Items from newest to oldest, merged from the timelines of any number of creators.

use super::{HeapEntry, Ranked, Step};
use crate::index::{EditPosition, Timeline, TooManyEdits};
use crate::model::{CreatorOrd, ItemOrd, Timestamp};
use crate::query::filters::HardFilters;
use std::collections::BinaryHeap;

/// Items with their dates, newest first.
type Items<'t> = Box<dyn Iterator<Item = (ItemOrd, Timestamp)> + 't>;

/// Which groups of a timeline are merged.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::query) enum Groups {
    Everyone,
    Followed,
}

pub(super) struct Newest<'s, 'a> {
    filters: &'s HardFilters<'a>,
    timeline: &'s Timeline,
    groups: Groups,
    /// Edits before this have been allowed for.
    edits: EditPosition,
    /// Groups not yet looked into, each with a time that none of its items is after.
    unopened: BinaryHeap<(Timestamp, Option<CreatorOrd>)>,
    /// The next item of each group that has been opened, with the rest of that group.
    fronts: BinaryHeap<HeapEntry<'a, Items<'s>>>,
}

impl<'s, 'a> Newest<'s, 'a> {
    /// Every item of `groups`. An item that is edited meanwhile may come twice.
    pub(super) fn new(
        filters: &'s HardFilters<'a>,
        timeline: &'s Timeline,
        groups: Groups,
    ) -> Self {
        let edits = filters.context.indexes.edits.mark();
        let dated = |group: Option<CreatorOrd>| Some((timeline.newest(group)?, group));
        let unopened = match groups {
            Groups::Everyone => dated(None).into_iter().collect(),
            Groups::Followed => filters.followed().map(Some).filter_map(dated).collect(),
        };
        Self {
            filters,
            timeline,
            groups,
            edits,
            unopened,
            fronts: BinaryHeap::new(),
        }
    }

    /// Puts the next of `items` among the fronts.
    fn advance(&mut self, mut items: Items<'s>) {
        let Some((item, created)) = items.next() else {
            return;
        };
        if let Some(entry) = self.filters.context.state.items.ids.entry(item) {
            let ranked = Ranked {
                item,
                key: created.seconds(),
            };
            self.fronts.push(HeapEntry {
                ranked,
                entry,
                with: items,
            });
        }
    }

    /// An edit may have moved an item from ahead of the merge to behind it, so each is merged in by
    /// itself.
    fn add_edited(&mut self) {
        let context = self.filters.context;
        match context.indexes.edits.since(&mut self.edits) {
            Ok(edited) => {
                for item in edited {
                    let created = context.state.items.created(item).unwrap_or(Timestamp::MIN);
                    self.advance(Box::new(std::iter::once((item, created))));
                }
            }
            Err(TooManyEdits) => *self = Self::new(self.filters, self.timeline, self.groups),
        }
    }

    pub(super) fn step(&mut self) -> Step {
        self.add_edited();
        if let Some(&(newest, group)) = self.unopened.peek()
            && self
                .fronts
                .peek()
                .is_none_or(|front| front.ranked.key <= newest.seconds())
        {
            // This group may have an item that comes before every front.
            self.unopened.pop();
            self.advance(Box::new(self.timeline.items(group)));
            return Step::NotYet;
        }
        let Some(front) = self.fronts.pop() else {
            return Step::End;
        };
        self.filters.context.trace.examine(1);
        self.advance(front.with);
        Step::Found(front.ranked)
    }
}
