//! The items that a search index has yet to take in.
//!
//! A set of ordinals cannot outgrow the catalogue, so this queue is bounded without ever holding
//! up a writer. It is checkpointed, so the log is trimmed whatever state the indexes are in.

use crate::model::codec::{Decoded, Encode, Reader};
use crate::model::{CreatorOrd, ItemBitmap, ItemOrd, Sequence};
use parking_lot::Mutex;
use std::sync::Arc;

/// What [`Backlog::misleading`] gave at one moment.
#[derive(Default)]
pub(crate) struct Misleading(Option<Arc<ItemBitmap>>);

#[cfg_attr(not(any(feature = "text", feature = "vector")), allow(dead_code))]
impl Misleading {
    #[inline]
    pub(crate) fn contains(&self, item: ItemOrd) -> bool {
        self.0.as_ref().is_some_and(|items| items.contains(item))
    }

    #[cfg(feature = "text")]
    pub(crate) fn remove_from(&self, mask: &mut crate::model::ItemMask) {
        for item in self.0.iter().flat_map(|items| items.iter()) {
            mask.remove(item);
        }
    }
}

#[derive(Default)]
struct Changes {
    /// An index saved at this position or later lacks only the items below.
    base: Sequence,
    /// The record that last changed an item.
    latest: Sequence,
    waiting: ItemBitmap,
    /// Taken by the index, and not yet saved by it.
    unsaved: ItemBitmap,
    /// Taken by the index, whose searches do not show that yet.
    unpublished: ItemBitmap,
    /// Those of them that were deleted after they were taken, and have been freed.
    freed_since_taken: ItemBitmap,
    /// See [`Backlog::misleading`].
    misleading: Option<Arc<ItemBitmap>>,
    /// Whether the index has been saved since the last checkpoint.
    advanced: bool,
    /// Those whose items have yet to wait because of their erasure. After a restart, the scrub that is
    /// due sees to them.
    erased_creators: Vec<CreatorOrd>,
}

/// What one flush has still to see taken in.
#[derive(Default)]
pub(crate) struct FlushTarget(Option<ItemBitmap>);

/// The items that have changed since one search index last took them in.
#[derive(Default)]
pub(crate) struct Backlog(Mutex<Changes>);

#[cfg_attr(not(any(feature = "text", feature = "vector")), allow(dead_code))]
impl Backlog {
    pub(crate) fn mark(&self, item: ItemOrd, sequence: Sequence) {
        let mut changes = self.0.lock();
        changes.waiting.insert(item);
        changes.latest = sequence;
    }

    /// Notes that the items of `creator` have lost that word.
    pub(crate) fn mark_erased(&self, creator: CreatorOrd) {
        self.0.lock().erased_creators.push(creator);
    }

    #[cfg(feature = "text")]
    pub(crate) fn erased_creators(&self) -> Vec<CreatorOrd> {
        self.0.lock().erased_creators.clone()
    }

    /// Drops the first `count` of those.
    #[cfg(feature = "text")]
    pub(crate) fn forget_erased_creators(&self, count: usize) {
        self.0.lock().erased_creators.drain(..count);
    }

    pub(crate) fn len(&self) -> u64 {
        self.0.lock().waiting.len()
    }

    /// Whether any item has ever had something for this index.
    pub(crate) fn is_used(&self) -> bool {
        self.0.lock().latest > Sequence::ZERO
    }

    /// Whether an index saved at `position` can be brought up to date from this backlog.
    pub(crate) fn reaches(&self, position: Sequence) -> bool {
        let changes = self.0.lock();
        (changes.base..=changes.latest).contains(&position)
    }

    /// Starts over with every one of `items` waiting, for an index that is being made anew.
    pub(crate) fn restart(&self, items: u32) {
        let waiting = &mut self.0.lock().waiting;
        *waiting = ItemBitmap::union([waiting, &ItemBitmap::all(items)]);
    }

    /// Takes up to `most` waiting items, the newest first, so that a rebuild holds up no new item.
    ///
    /// With a `target`, it takes only those that waited when it was first given, so that writers
    /// cannot keep a flush going.
    pub(crate) fn take(&self, most: usize, target: Option<&mut FlushTarget>) -> Vec<ItemOrd> {
        let changes = &mut *self.0.lock();
        let newest_of = |items: &ItemBitmap| items.iter().rev().take(most).collect::<Vec<_>>();
        let taken = match target {
            Some(FlushTarget(target)) => {
                let target = target.get_or_insert_with(|| changes.waiting.clone());
                *target &= &changes.waiting;
                let taken = newest_of(target);
                // One that changes again is no longer this flush's concern.
                for &item in &taken {
                    target.remove(item);
                }
                taken
            }
            None => newest_of(&changes.waiting),
        };
        for &item in &taken {
            changes.waiting.remove(item);
            changes.unsaved.insert(item);
            changes.unpublished.insert(item);
            changes.freed_since_taken.remove(item);
        }
        taken
    }

    /// Has `items` wait again, since the index failed to take them in.
    pub(crate) fn put_back(&self, items: &[ItemOrd]) {
        let mut changes = self.0.lock();
        for &item in items {
            changes.waiting.insert(item);
            changes.unpublished.remove(item);
        }
    }

    /// Notes that searches now show all that has been taken.
    pub(crate) fn published(&self) {
        let changes = &mut *self.0.lock();
        let published = std::mem::take(&mut changes.unpublished);
        if let Some(misleading) = changes.misleading.take() {
            // One that has been taken is shown right, unless it was freed again after that.
            let left = Arc::unwrap_or_clone(misleading)
                .without(&published.without(&changes.freed_since_taken));
            changes.misleading = (!left.is_empty()).then(|| Arc::new(left));
        }
        changes.freed_since_taken = ItemBitmap::default();
    }

    /// Notes that these ordinals may pass to other items.
    pub(super) fn note_freed(&self, freed: &ItemBitmap) {
        let changes = &mut *self.0.lock();
        let waiting = freed & &changes.waiting;
        let taken = freed & &changes.unpublished;
        changes.freed_since_taken =
            ItemBitmap::union([&changes.freed_since_taken, &(&waiting & &taken)]);
        let all = ItemBitmap::union(
            [&waiting, &taken]
                .into_iter()
                .chain(changes.misleading.as_deref()),
        );
        changes.misleading = (!all.is_empty()).then(|| Arc::new(all));
    }

    /// The ordinals under which the index may still have a deleted item, and not the one that has
    /// the ordinal now. A search must ask before it reads the index, and leave these out.
    pub(crate) fn misleading(&self) -> Misleading {
        Misleading(self.0.lock().misleading.clone())
    }

    /// After an opening, takes each waiting item whose ordinal `was_freed` for misleading.
    pub(super) fn doubt(&self, was_freed: impl Fn(ItemOrd) -> bool) {
        let freed = self
            .0
            .lock()
            .waiting
            .iter()
            .filter(|&item| was_freed(item))
            .collect();
        self.note_freed(&freed);
    }

    /// The position to save an index at now. `None` while items are waiting, since the index does
    /// not yet cover any position that it did not before.
    pub(crate) fn position(&self) -> Option<Sequence> {
        let changes = self.0.lock();
        changes.waiting.is_empty().then_some(changes.latest)
    }

    /// Notes that the index, with everything taken, is durable at `position`.
    pub(crate) fn saved(&self, position: Sequence) {
        let mut changes = self.0.lock();
        changes.base = position;
        changes.advanced = true;
        changes.unsaved = ItemBitmap::default();
    }

    /// Whether a checkpoint now would spare the next open some indexing.
    pub(crate) fn has_advanced(&self) -> bool {
        self.0.lock().advanced
    }

    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        let mut changes = self.0.lock();
        changes.advanced = false;

        out.put_varint(changes.base.0);
        out.put_varint(changes.latest.0);
        ItemBitmap::union([&changes.waiting, &changes.unsaved]).encode(out);
    }

    pub(super) fn load(&self, reader: &mut Reader<'_>) -> Decoded<()> {
        let base = Sequence(reader.varint()?);
        let latest = Sequence(reader.varint()?);
        let waiting = ItemBitmap::decode(reader)?;
        *self.0.lock() = Changes {
            base,
            latest,
            waiting,
            ..Changes::default()
        };
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::Ordinal;

    #[test]
    fn a_flush_takes_what_waited_when_it_began_and_nothing_later() {
        let backlog = Backlog::default();
        let mut target = FlushTarget::default();
        for item in 0..5 {
            backlog.mark(ItemOrd::new(item), Sequence(1));
        }
        assert_eq!(backlog.take(2, Some(&mut target)), [4, 3].map(ItemOrd::new));
        assert_eq!(backlog.take(1, None), [2].map(ItemOrd::new));
        for item in [4, 9] {
            backlog.mark(ItemOrd::new(item), Sequence(2));
        }
        assert_eq!(backlog.take(5, Some(&mut target)), [1, 0].map(ItemOrd::new));
        assert_eq!(backlog.take(5, None), [9, 4].map(ItemOrd::new));
    }
}
