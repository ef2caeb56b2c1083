//! The way from a deleted item to a free ordinal.
//!
//! 1. A **deleted** item keeps its id for the next thousand deletions, so that a cursor which has
//!    served it can find the item that is put in its place.
//! 2. Its ordinal is then **vacated**. Only a digest of its id is kept, to ignore late signals by.
//! 3. Once enough are vacant, they are **freed** together, which begins an [era](super::eras).
//!
//! Each step is taken by the record that makes it due, so replay and replicas take the same ones.

use super::{Namespace, ReadGuard, State};
use crate::model::codec::{Decoded, Encode, Malformed, Reader};
use crate::model::{ItemBitmap, ItemOrd, Ordinal, Result, Timestamp};
use std::collections::VecDeque;

/// How many deleted items keep their ids.
const KEPT_IDS: usize = if cfg!(test) { 5 } else { 1024 };
/// An era begins when this part of all ordinals is vacant: a sixteenth. Each era costs a pass over
/// every set and list that is used in it.
const VACANT_PART: u32 = 16;
const FEWEST_FREED: u32 = if cfg!(test) { 2 } else { 256 };

/// The ordinals at each step.
#[derive(Default)]
pub(crate) struct Turnover {
    /// From the oldest.
    deleted: VecDeque<ItemOrd>,
    vacated: ItemBitmap,
    free: ItemBitmap,
    /// Whether an item has been deleted since the last scrub of the history.
    pub(super) needs_scrub: bool,
}

impl Turnover {
    pub(crate) fn note_deleted(&mut self, item: ItemOrd) {
        self.deleted.push_back(item);
        self.needs_scrub = true;
    }

    /// The lowest free ordinal, which is then no longer free.
    pub(crate) fn take_free(&mut self) -> Option<ItemOrd> {
        let lowest = self.free.iter().next()?;
        self.free.remove(lowest);
        Some(lowest)
    }

    /// Whether enough of this many `ordinals` are vacant to begin an era.
    #[inline]
    pub(crate) fn is_era_due(&self, ordinals: u32) -> bool {
        !self.vacated.is_empty()
            && self.vacated.len() >= FEWEST_FREED.max(ordinals / VACANT_PART).into()
    }

    /// The deleted items whose ordinals have not been freed.
    pub(super) fn unfreed(&self) -> ItemBitmap {
        let mut items = self.vacated.clone();
        items.extend(self.deleted.iter().copied());
        items
    }

    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        out.put_list(&self.deleted, |out, &item| out.put_ordinal(item));
        self.vacated.clone().encode(out);
        self.free.clone().encode(out);
        out.push(self.needs_scrub.into());
    }

    /// For a table of this many `ordinals`.
    pub(super) fn decode(reader: &mut Reader<'_>, ordinals: u32) -> Decoded<Self> {
        let turnover = Self {
            deleted: reader.list(Reader::ordinal::<ItemOrd>)?,
            vacated: ItemBitmap::decode(reader)?,
            free: ItemBitmap::decode(reader)?,
            needs_scrub: reader.flag()?,
        };
        let highest = [
            turnover.unfreed().iter().next_back(),
            turnover.free.iter().next_back(),
        ];
        if highest
            .into_iter()
            .flatten()
            .any(|item| item.get() >= ordinals)
        {
            return Err(Malformed);
        }
        Ok(turnover)
    }
}

impl State {
    /// Whether an id that has no ordinal is that of a deleted item.
    pub(crate) fn was_deleted(&self, id: &str) -> Result<bool> {
        let digest = self.deleted_ids.digest(Namespace::Item, id);
        self.deleted_ids.lock()?.has(digest, Timestamp::MIN)
    }

    /// Vacates the ordinal of the oldest deleted item, if it has kept its id for long enough.
    pub(crate) fn vacate_oldest(&self, turnover: &mut Turnover, guard: &ReadGuard) -> Result<()> {
        let is_due = turnover.deleted.len() > KEPT_IDS;
        let Some(item) = turnover.deleted.pop_front_if(|_| is_due) else {
            return Ok(());
        };
        // It has none if the id has since been put or hidden, which gave it another ordinal.
        if let Some(id) = self.items.ids.id(item, guard) {
            let digest = self.deleted_ids.digest(Namespace::Item, id.as_str());
            self.deleted_ids.lock()?.insert(digest, Timestamp::MAX);
        }
        self.items.vacate(item, guard);
        turnover.vacated.insert(item);
        Ok(())
    }

    /// Frees the vacated ordinals, and returns them. The learner must have caught up.
    pub(crate) fn begin_era(&self, turnover: &mut Turnover) -> ItemBitmap {
        let freed = std::mem::take(&mut turnover.vacated);
        self.text_backlog.note_freed(&freed);
        self.vector_backlog.note_freed(&freed);
        self.items.numbering.begin_era(&freed);
        turnover.free = ItemBitmap::union([&turnover.free, &freed]);
        freed
    }
}
