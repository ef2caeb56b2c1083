//! The items that a search index has yet to take in.
//!
//! A set of ordinals cannot outgrow the catalogue, so this queue is bounded without ever holding
//! up a writer. It is checkpointed, so the log is trimmed whatever state the indexes are in.

use crate::model::Sequence;
use crate::model::codec::{Decoded, Encode, Malformed, Reader};
use parking_lot::Mutex;
use roaring::RoaringBitmap;

#[derive(Default)]
struct Changes {
    /// An index saved at this position or later lacks only the items below.
    base: Sequence,
    /// The record that last changed an item.
    latest: Sequence,
    waiting: RoaringBitmap,
    /// Taken by the index, and not yet saved by it.
    unsaved: RoaringBitmap,
    /// Whether the index has been saved since the last checkpoint.
    advanced: bool,
}

/// What one flush has still to see taken in.
#[derive(Default)]
pub(crate) struct FlushTarget(Option<RoaringBitmap>);

#[derive(Default)]
pub(crate) struct Backlog(Mutex<Changes>);

#[cfg_attr(not(any(feature = "text", feature = "vector")), allow(dead_code))]
impl Backlog {
    pub(crate) fn mark(&self, item: u32, sequence: Sequence) {
        let mut changes = self.0.lock();
        changes.waiting.insert(item);
        changes.latest = sequence;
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
        self.0.lock().waiting.insert_range(0..items);
    }

    /// Takes up to `most` waiting items, the newest first, so that a rebuild holds up no new item.
    ///
    /// With `owed`, only those that waited when it was first given, so that writers cannot keep a flush going.
    pub(crate) fn take(&self, most: usize, owed: Option<&mut FlushTarget>) -> Vec<u32> {
        let changes = &mut *self.0.lock();
        let from = match owed {
            Some(FlushTarget(owed)) => {
                let owed = owed.get_or_insert_with(|| changes.waiting.clone());
                *owed &= &changes.waiting;
                owed
            }
            None => &mut changes.waiting,
        };
        let taken: Vec<u32> = from.iter().rev().take(most).collect();
        if let Some(&last) = taken.last() {
            from.remove_range(last..);
        }
        for &item in &taken {
            changes.waiting.remove(item);
        }
        changes.unsaved.extend(&taken);
        taken
    }

    /// Has `items` wait again, since the index failed to take them in.
    pub(crate) fn put_back(&self, items: &[u32]) {
        self.0.lock().waiting.extend(items);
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
        changes.unsaved.clear();
    }

    /// Whether a checkpoint now would spare the next open some indexing.
    pub(crate) fn has_advanced(&self) -> bool {
        self.0.lock().advanced
    }

    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        let mut changes = self.0.lock();
        changes.advanced = false;
        let mut bitmap = Vec::new();
        let mut owed = &changes.waiting | &changes.unsaved;
        owed.optimize();
        let _infallible = owed.serialize_into(&mut bitmap);
        out.put_varint(changes.base.0);
        out.put_varint(changes.latest.0);
        out.put_bytes(&bitmap);
    }

    pub(super) fn load(&self, reader: &mut Reader<'_>) -> Decoded<()> {
        let base = Sequence(reader.varint()?);
        let latest = Sequence(reader.varint()?);
        let waiting = RoaringBitmap::deserialize_from(reader.bytes()?).map_err(|_| Malformed)?;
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

    #[test]
    fn a_flush_takes_what_waited_when_it_began_and_nothing_later() {
        let backlog = Backlog::default();
        let mut owed = FlushTarget::default();
        for item in 0..5 {
            backlog.mark(item, Sequence(1));
        }
        assert_eq!(backlog.take(2, Some(&mut owed)), [4, 3]);
        assert_eq!(backlog.take(1, None), [2]);
        for item in [4, 9] {
            backlog.mark(item, Sequence(2));
        }
        assert_eq!(
            (backlog.take(5, Some(&mut owed)), backlog.take(5, None)),
            (vec![1, 0], vec![9, 4])
        );
    }
}
